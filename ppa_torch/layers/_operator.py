"""An operator inside a layer: its tensors move, are stored and are learned with the layer."""

from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._batch import as_complex, complex_dtype
from .._modes import free_to_read
from .._tree import changed, is_ours, nodes
from ..operators import Diagonal, Identity, Operator, as_operator, is_foreign, is_physics, vetted
from ..problems import as_images, split_shape
from ._base import working
from ._scalars import convert_scalars


def checked_operator(value: Any) -> Operator:
    if isinstance(value, Tensor):
        raise TypeError(
            "operator is a Tensor; expected an Operator, such as ppa.operators.Convolution for a "
            "kernel or ppa.operators.Matrix for a matrix"
        )
    return as_operator(value)


def for_data(A: Operator, y: Tensor, sources: dict[str, Tensor] | None = None) -> Operator:
    """``A``, computed anew from its tensors in ``y``'s precision, so that nothing in it is
    stale. It warns if ``y`` seems to follow other conventions."""
    cast, real = {}, y.real.dtype
    for name, tensor in (A._source_tensors() if sources is None else sources).items():
        if tensor.ndim:
            _checks.same_device(f"the operator's {name}", tensor, "y", y)
        cast[name] = tensor.to(complex_dtype(real) if tensor.is_complex() else real).to(y.device)
    fresh = A._for_data(y, cast)
    if cast and free_to_read(y) and (doubt := changed(A, **cast)._doubt(y.detach())):
        _checks.warn(doubt, _checks.InputWarning)
    if not is_foreign(fresh):
        return fresh
    with torch.no_grad():
        like = fresh.adjoint(y)
    return vetted(fresh, like)


def as_batch(y: Tensor, A: Operator, ndim: int) -> tuple[Tensor, tuple[int, ...]]:
    """``y`` with one batch axis, and the shape that the batch had.

    An operator between images also takes one image. Of any other, the first axis is the batch.
    """
    if is_ours(A) and not is_foreign(A) and (A._data_axes or isinstance(A, (Identity, Diagonal))):
        axes = A._data_axes or ndim
        return as_images(y, axes), split_shape(y, axes)[0]
    if y.ndim < 2:
        raise ValueError(f"y has shape {tuple(y.shape)}; expected (N, ...), with the batch first")
    return y, (len(y),)


def in_range(y: Tensor, A: Operator) -> Tensor:
    """``y``, made complex if the operator's results are."""
    return as_complex(y) if A._complex_data else y


class HeldOperator(nn.Module):
    """Holds each of the operator's tensors under its own name, and a physics as ``physics``."""

    def __init__(self, operator: Any, learned: bool) -> None:
        super().__init__()
        A = checked_operator(operator)
        self._pairs: dict[str, bool] = {}
        """Each tensor's name, and whether it is complex: ``.to(dtype)`` would cut such a buffer."""
        made: dict[int, nn.Parameter] = {}  # A tensor that two parts share is one parameter.
        for name, given in A._source_tensors().items():
            self._pairs[name] = given.is_complex() and not isinstance(given, nn.Parameter)
            tensor = torch.view_as_real(given.resolve_conj()) if self._pairs[name] else given
            if learned and not isinstance(tensor, nn.Parameter):
                start = nn.Parameter(torch.atleast_1d(tensor.detach() * 1.0))
                tensor = made.setdefault(id(given), start)
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)
        if learned and not self._pairs:
            raise ValueError(
                f'learn has "operator", but a {type(operator).__name__} shows no tensors; expected '
                "a built-in operator, or else give your own parameters to the optimiser"
            )
        self.physics = operator if is_physics(operator) else None
        self._template = None if self.physics is not None else A._bare()
        inner = [getattr(part, "physics", None) for part in nodes(self._template)]
        if modules := [each for each in inner if isinstance(each, nn.Module)]:
            self.parts = nn.ModuleList(modules)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        names = [name for name in self._pairs if getattr(self, name).shape == (1,)]
        convert_scalars(self, names, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def sources(self) -> dict[str, Tensor]:
        sources = {}
        for name, paired in self._pairs.items():
            tensor = getattr(self, name)
            sources[name] = torch.complex(*working(tensor).unbind(-1)) if paired else tensor
        return sources

    @property
    def kind(self) -> Operator:
        """The operator, perhaps without its tensors."""
        return self._template or as_operator(self.physics)

    def extra_repr(self) -> str:
        return type(self.kind).__name__
