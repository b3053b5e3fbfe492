"""A window of an image."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from .. import _checks
from .._batch import along, constant
from ._base import Operator


class Crop(Operator):
    """The central ``size`` of images of ``shape``. Its adjoint pads with zeros.

    The window begins at index ``(shape − size) // 2``.

    Shape:
        ``(N, ..., *shape)`` to ``(N, ..., *size)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.operators.Crop([5], [2])(torch.arange(5.0).view(1, 5))
        tensor([[1., 2.]])
    """

    def __init__(self, shape: Sequence[int], size: Sequence[int]) -> None:
        self.shape, self.size = _checks.sizes("shape", shape), _checks.sizes("size", size)
        self.ndim = len(self.shape)
        if len(self.size) != self.ndim or any(map(int.__gt__, self.size, self.shape)):
            raise ValueError(f"size is {self.size}; expected one that fits in shape={self.shape}")

    def _margins(self) -> list[int]:
        """What is cut off at each end of each axis, in the order of ``pad``."""
        extra = [whole - kept for whole, kept in zip(self.shape, self.size, strict=True)]
        return [side for cut in extra[::-1] for side in (cut // 2, cut - cut // 2)]

    def __call__(self, x: Tensor) -> Tensor:
        _checks.last_axes("x", x, self.shape)
        return pad(x, [-side for side in self._margins()])

    def adjoint(self, y: Tensor) -> Tensor:
        _checks.last_axes("y", y, self.size)
        return pad(y, self._margins())

    def _behind(self, size: list[int], is_complex: bool) -> tuple[list[int], bool]:
        return [*size[: -self.ndim], *self.shape], is_complex

    def norm(self, like: Tensor) -> Tensor:
        return constant(1.0, like)

    def gram_diagonal(self, like: Tensor) -> Tensor:
        return self.adjoint(like.real.new_ones(self.size))

    def gram_bound(self, like: Tensor) -> Tensor:
        return along(self.norm(like), like)
