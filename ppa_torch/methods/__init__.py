"""The iterative methods."""

from ._admm import ADMM
from ._base import Method
from ._primal_dual import CPPA, PDHG

__all__ = ["ADMM", "CPPA", "PDHG", "Method"]
