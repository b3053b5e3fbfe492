"""What the backward passes of all kernels share."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._modes import batched


def tracked(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def dense(grad: Tensor) -> Tensor:
    """``grad`` as a contiguous tensor. Autograd may hand on a lazy zero or a lazy negation."""
    return grad.resolve_neg().contiguous() if grad.data_ptr() else grad.clone().contiguous()


def needs_torch(*grads: Tensor | None) -> bool:
    """Whether this backward pass is itself recorded, or is batched. A kernel can do neither."""
    return torch.is_grad_enabled() or batched(*grads)


def torch_gradients(
    plain: Callable[..., Any], inputs: Sequence[Any], given: Sequence[Any], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """The ``wanted`` gradients of the first results of ``plain(*inputs)``, by autograd."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep a gradient from also flowing from one input to another that it came from.
        inputs = [t.view_as(t) if keep else t for t, keep in zip(inputs, wanted, strict=True)]
        pairs = [pair for pair in zip(plain(*inputs), given, strict=False) if tracked(pair[0])]
    outputs, grads = zip(*pairs, strict=True)
    chosen = list(itertools.compress(inputs, wanted))
    found = iter(torch.autograd.grad(outputs, chosen, grads, create_graph=again, allow_unused=True))
    return [next(found) if keep else None for keep in wanted]


def only(grads: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    return [grad if keep else None for grad, keep in zip(grads, wanted, strict=True)]
