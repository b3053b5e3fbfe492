"""Linear maps with exact adjoints. Each acts on a batch: the first axis counts samples."""

from ._base import Diagonal, Identity, Operator
from ._custom import LinearMap
from ._fourier import Convolution, Difference, Gradient
from ._matrix import Matrix, SparseMatrix

__all__ = [
    "Convolution",
    "Diagonal",
    "Difference",
    "Gradient",
    "Identity",
    "LinearMap",
    "Matrix",
    "Operator",
    "SparseMatrix",
]
