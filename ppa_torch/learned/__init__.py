"""The shipped models' parts: networks, the unrolled schemes around them, and the weights."""

from ._deblurring import deblurred
from ._shrinkage import Shrinkage
from ._weights import read_weights

__all__ = ["Shrinkage", "deblurred", "read_weights"]
