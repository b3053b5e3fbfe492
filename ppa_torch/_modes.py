"""What PyTorch is doing around the call: tracing, transforming or plain eager execution."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def transformed() -> bool:
    """Whether a ``torch.func`` transform or the compiler is watching."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def forward_mode() -> bool:
    """Whether forward-mode differentiation is on."""
    return forward_ad._current_level >= 0


def differentiated(x: Tensor) -> bool:
    """Whether a derivative with respect to ``x`` may be asked for."""
    if torch.compiler.is_compiling():
        return x.requires_grad
    return (x.requires_grad and torch.is_grad_enabled()) or transformed() or forward_mode()


def readable(x: Tensor) -> bool:
    """Whether ``x`` is an ordinary tensor with memory behind it."""
    return not transformed() and type(x) in (Tensor, torch.nn.Parameter) and not x.is_meta


def recorded() -> bool:
    """Whether something follows each torch operation, and so would miss work done elsewhere."""
    if transformed() or forward_mode():
        return True
    return torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0


def free_to_read(x: Tensor) -> bool:
    """Whether looking at ``x`` neither waits for a device nor fixes a branch in a trace."""
    return not recorded() and readable(x) and x.is_cpu


def perturbation(x: Tensor) -> Tensor:
    """Zero, with the derivatives of ``x``."""
    return x - x.detach()


class _AnyAcrossVmap(torch.autograd.Function):
    """``any`` that also reduces over ``vmap``'s hidden axes, so that Python can branch on it."""

    @staticmethod
    def forward(flags: Tensor) -> Tensor:
        return flags.any()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: Any, flags: Tensor) -> tuple[Tensor, None]:
        return _AnyAcrossVmap.apply(flags), None


def any_true(flags: Tensor) -> bool:
    """Read on the host whether any flag is set; works under ``vmap``."""
    return bool(_AnyAcrossVmap.apply(flags) if transformed() else flags.any())
