"""Linear maps with exact adjoints. Each acts on a batch: the first axis counts samples."""

from ._base import Diagonal, Identity, Operator
from ._custom import LinearMap
from ._downsampling import Downsampling
from ._fourier import Convolution, Difference, Gradient
from ._masked_fourier import MaskedFourier
from ._matrix import Matrix, SparseMatrix
from ._varying import VaryingConvolution
from ._wavelet import Wavelet

__all__ = [
    "Convolution",
    "Diagonal",
    "Difference",
    "Downsampling",
    "Gradient",
    "Identity",
    "LinearMap",
    "MaskedFourier",
    "Matrix",
    "Operator",
    "SparseMatrix",
    "VaryingConvolution",
    "Wavelet",
]
