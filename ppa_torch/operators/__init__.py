"""Linear maps with exact adjoints. Each acts on a batch: the first axis counts samples."""

from ._base import Diagonal, Fit, Identity, JointSolver, Operator, Solver, is_identity, rounded_up
from ._blocks import Column, Packing, Row
from ._bound import bound_of, is_circulant, probed, rank_of
from ._broadcast import on_domain
from ._compound import Adjoint, Product, Stack, Sum, adjoint_of
from ._crop import Crop
from ._custom import LinearMap, is_foreign, is_physics, vetted
from ._downsampling import Downsampling, aliases_of
from ._encoding import ADJOINT, FORWARD, NORMAL
from ._filters import Filters
from ._fourier import (
    Convolution,
    Difference,
    Gradient,
    difference_symbols,
    fast_size,
    filtered,
    last_axes,
    negated,
    pad_end,
    power_of,
    spectrum_of,
)
from ._gain import with_unit_gain
from ._iterative import Budget, conjugate_gradients, with_gradient
from ._layout import Layout, in_layout
from ._masked_fourier import MaskedFourier
from ._matrix import (
    CentredSparse,
    Factorisation,
    Flattened,
    Matrix,
    SparseMatrix,
    Unfactorised,
    as_operator,
    factorise,
    from_scipy,
    times,
)
from ._normal import NormalEquations
from ._nufft import NUFFT
from ._opaque import kernel_finders, linear
from ._radon import Radon
from ._structure import Decimation, Differences, Filter, FilterBank, Sampling, TGVOrder
from ._varying import Framed, VaryingConvolution
from ._wavelet import Wavelet
from ._wavelet_filters import filters_of

__all__ = [
    "NUFFT",
    "Convolution",
    "Crop",
    "Diagonal",
    "Difference",
    "Downsampling",
    "Gradient",
    "Identity",
    "LinearMap",
    "MaskedFourier",
    "Matrix",
    "Operator",
    "Radon",
    "SparseMatrix",
    "Stack",
    "VaryingConvolution",
    "Wavelet",
]
