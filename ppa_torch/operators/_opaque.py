"""Linear maps that a kernel or another library computes, out of torch's sight.

The derivative of a linear map is the map, and its backward pass is the adjoint. That serves every
order and mode of differentiation, but gives no gradient to the map's own tables.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._modes import batched, differentiated

Map = Callable[..., Tensor]
"""``(x, *tables) ↦`` the result."""
Projection = Callable[[Tensor, Tensor, Sequence[int], bool], Tensor]
"""``(planes, table, size, adjoint) ↦`` the result; `projected` explains them."""

kernel_finders: list[Callable[[str, Tensor], Any]] = []
"""`backends` enters itself here, so that the operators need not import it."""
PROJECTIONS: dict[str, Projection] = {}


def kernel_for(name: str, like: Tensor) -> Any:
    """The backend's kernel of that name, or ``None`` if none can run on ``like``. The kernel itself
    gives ``None`` if it fails."""
    return None if batched(like) or not kernel_finders else kernel_finders[0](name, like)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(there: Map, back: Map, x: Tensor, *tables: Tensor) -> Tensor:
        return there(x, *tables)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.maps = inputs[:2]
        ctx.save_for_backward(*inputs[3:])
        ctx.save_for_forward(*inputs[3:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        (there, back), tables = ctx.maps, ctx.saved_tensors
        return None, None, linear(back, there, grad, *tables), *[None] * len(tables)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return linear(*ctx.maps, tangents[2], *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, axes: Any, there: Map, back: Map, *given: Tensor) -> tuple[Tensor, int]:
        columns = [
            [each] * info.batch_size if axis is None else each.unbind(axis)
            for each, axis in zip(given, axes[2:], strict=True)
        ]
        return torch.stack([linear(there, back, *row) for row in zip(*columns, strict=True)]), 0


def linear(there: Map, back: Map, x: Tensor, *tables: Tensor) -> Tensor:
    """``there(x, *tables)``, differentiable in ``x``. Its adjoint is ``back``."""
    return _Linear.apply(there, back, x, *tables) if differentiated(x) else there(x, *tables)


def projected(name: str, x: Tensor, table: Tensor, size: Sequence[int], adjoint: bool) -> Tensor:
    """One of `PROJECTIONS`, which take planes ``(P, *size)`` to one number for each row of
    ``table``, or its ``adjoint``. To a compiler it is one operation."""
    if torch.compiler.is_compiling():
        return torch.ops.ppa_torch.project(x, table.detach(), name, list(size), adjoint)
    there, back = (partial(_call, name, list(size), way) for way in (adjoint, not adjoint))
    return linear(there, back, x, table.detach())


def _call(name: str, size: list[int], adjoint: bool, x: Tensor, table: Tensor) -> Tensor:
    return torch.ops.ppa_torch.project(x, table, name, size, adjoint)


def _project(x: Tensor, table: Tensor, name: str, size: list[int], adjoint: bool) -> Tensor:
    x = x.detach().resolve_conj().contiguous()
    return PROJECTIONS[name](x, table.contiguous(), size, adjoint)


def _fake(x: Tensor, table: Tensor, name: str, size: list[int], adjoint: bool) -> Tensor:
    return x.new_empty([x.shape[0], *(size if adjoint else table.shape[:1])])


def _remember(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.settings = inputs[2:]


def _transposed(ctx: Any, grad: Tensor) -> Any:
    name, size, adjoint = ctx.settings
    return _call(name, size, not adjoint, grad, *ctx.saved_tensors), None, None, None, None


_library = torch.library.Library("ppa_torch", "FRAGMENT")
_library.define("project(Tensor x, Tensor table, str name, SymInt[] size, bool adjoint) -> Tensor")
_library.impl("project", _project, "CompositeExplicitAutograd")
torch.library.register_fake("ppa_torch::project", _fake, lib=_library)
torch.library.register_autograd(
    "ppa_torch::project", _transposed, setup_context=_remember, lib=_library
)
