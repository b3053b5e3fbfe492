"""An operator inside a layer: its tensors move, are stored and are learned with the layer."""

from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._batch import with_axes
from .._tree import changed
from ..operators import Operator, as_operator, is_foreign, is_physics, vetted
from ._base import working
from ._scalars import convert_scalars


def checked_operator(value: Any) -> Operator:
    if isinstance(value, Tensor):
        raise TypeError(
            "operator is a Tensor; expected an Operator, such as ppa.operators.Convolution for a "
            "kernel or ppa.operators.Matrix for a matrix"
        )
    return as_operator(value)


def sources_of(A: Operator) -> dict[str, Tensor]:
    return {name: getattr(A, name) for name in A._sources if getattr(A, name) is not None}


def for_data(A: Operator, y: Tensor, sources: dict[str, Tensor] | None = None) -> Operator:
    """``A``, computed anew from its tensors in ``y``'s precision, so that nothing in it is
    stale."""
    cast = {}
    for name, tensor in (sources_of(A) if sources is None else sources).items():
        _checks.same_device(f"the operator's {name}", tensor, "y", y)
        real = y.real.dtype
        tensor = tensor.to(real.to_complex() if tensor.is_complex() else real)
        cast[name] = with_axes(tensor, y.ndim)
    A = A._rebuilt(y, **cast)
    if not is_foreign(A):
        return A
    with torch.no_grad():
        like = A.adjoint(y)
    return vetted(A, like)


class HeldOperator(nn.Module):
    """Holds each of the operator's tensors under its own name, and a physics as ``physics``."""

    def __init__(self, operator: Any, learned: bool) -> None:
        super().__init__()
        A = checked_operator(operator)
        self._pairs: dict[str, bool] = {}
        """Each tensor's name, and whether it is complex: ``.to(dtype)`` would cut such a buffer."""
        for name in A._sources:
            if (tensor := getattr(A, name)) is None:
                continue
            self._pairs[name] = tensor.is_complex() and not isinstance(tensor, nn.Parameter)
            tensor = torch.view_as_real(tensor.resolve_conj()) if self._pairs[name] else tensor
            if learned and not isinstance(tensor, nn.Parameter):
                tensor = nn.Parameter(torch.atleast_1d(tensor.detach() * 1.0))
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
        bare = {name: None for name, value in vars(A).items() if isinstance(value, Tensor)}
        self._template = (
            None if self.physics is not None else changed(A, **bare) if A._sources else A
        )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        names = [name for name in self._pairs if getattr(self, name).shape == (1,)]
        convert_scalars(self, names, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def forward(self, y: Tensor) -> Operator:
        """The operator as it now stands, for the data ``y``."""
        return for_data(self.kind, y, self.sources())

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
