"""Per-sample arithmetic.

Inside the library the first axis of a variable is the batch, and a per-sample number is a tensor
of shape ``(N,)``, or ``(1,)`` when all samples share it.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from . import _modes

Scalar = float | Tensor
_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def real_dtype(like: Tensor) -> torch.dtype:
    """The precision of a real or complex tensor."""
    return _REAL.get(like.dtype, like.dtype)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """Unlike ``dtype.to_complex()``, the compiler can follow this."""
    return torch.promote_types(dtype, torch.complex64)


def as_complex(x: Tensor) -> Tensor:
    return x.to(complex_dtype(x.dtype))


def _filled(like: Tensor, value: float) -> Tensor:
    return torch.full((1,), value, dtype=real_dtype(like), device=like.device)


_filled_once = _modes.cached(_filled, 64)


def constant(value: Scalar, like: Tensor) -> Tensor:
    """``value`` as a real tensor with at least one axis, in ``like``'s precision and device.

    It may be shared, so it must not be changed in place.
    """
    if isinstance(value, Tensor):
        value = value.to(like.device, real_dtype(like))
        return value if value.ndim else value.unsqueeze(0)
    return _filled(like, value) if _modes.on_host(like) else _filled_once(like, value)


def along(values: Tensor, like: Tensor) -> Tensor:
    """Per-sample ``values``, shaped to broadcast against ``like``."""
    return values.reshape(values.shape[:1] + (1,) * (like.ndim - 1))


def with_axes(x: Tensor, count: int) -> Tensor:
    """``x`` with unit axes in front, to make ``count``."""
    return x if x.ndim >= count else x.reshape((1,) * (count - x.ndim) + tuple(x.shape))


def total(x: Tensor) -> Tensor:
    """The sum over each sample."""
    return x.sum(tuple(range(1, x.ndim)))


def mean_of(x: Tensor) -> Tensor:
    """The mean over each sample."""
    x = x.flatten(1)
    return x.squeeze(1) if x.shape[1] == 1 else x.mean(1)


def as_rows(parts: Sequence[Tensor]) -> Tensor:
    """``torch.stack``, which for a single part copies nothing."""
    return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(tuple(parts))


def as_columns(parts: Sequence[Tensor]) -> Tensor:
    """Per-sample numbers side by side, as ``(..., N, parts)``."""
    return parts[0].unsqueeze(-1) if len(parts) == 1 else torch.stack(tuple(parts), -1)


def dot(x: Tensor, y: Tensor) -> Tensor:
    """The real inner product of each pair of samples."""
    if x.is_complex() and y.is_complex():
        x, y = (torch.view_as_real(t.resolve_conj()) for t in (x, y))
    return total((x.conj() * y).real if x.is_complex() else x * y)


def squared_norm(x: Tensor) -> Tensor:
    """The squared Euclidean norm of each sample."""
    return dot(x, x)


def added(tensors: Iterable[Tensor]) -> Tensor:
    """``sum`` without the pass that adds the first tensor to zero."""
    return reduce(add, tensors)


def tiny(like: Tensor) -> float:
    """A floor for denominators whose reciprocal can still be squared."""
    return float(torch.finfo(real_dtype(like)).tiny ** 0.5)


def least_square(like: Tensor) -> float:
    """Squared lengths below this count as zero."""
    return tiny(like) ** 1.8


def safe_sqrt(x: Tensor) -> Tensor:
    """A square root with zero slope, not infinite slope, at zero."""
    zero = x <= 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, x).sqrt())


def snap(x: Tensor, per_octave: int = 8) -> Tensor:
    """Round positive ``x`` up to a geometric grid, and detach it.

    Every self-chosen step size goes through here. It is then constant near almost every input, so
    the unrolled gradient is exact although no gradient flows through the rule that chose the step.
    The grid avoids round numbers, which are common inputs.
    """
    index = torch.ceil(torch.log2(x.detach()) * per_octave - 0.137)
    return torch.exp2((index + 0.137) / per_octave)


def flatten_batch(x: Tensor, ndim: int, name: str) -> tuple[Tensor, tuple[int, ...]]:
    """Merge all but the last ``ndim`` axes into one; also return the shape they had."""
    if x.ndim < ndim:
        raise ValueError(f"{name} has shape {tuple(x.shape)}; expected at least {ndim} axes")
    split = x.ndim - ndim
    batch_shape = tuple(x.shape[:split])
    return (x.flatten(0, split - 1) if split else x.unsqueeze(0)), batch_shape


@_modes.uploaded
def _noise(dtype: torch.dtype, shape: torch.Size, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=dtype, device="cpu")


def seeded_noise(like: Tensor, seed: int = 0) -> Tensor:
    """White noise that is the same for every sample, on every device and in every call."""
    # The FFT of torch 2.6 fails on an expanded tensor.
    return _noise(like, like.shape[1:], seed).expand_as(like).contiguous()


@_modes.uploaded
def table_of(dtype: torch.dtype, values: tuple[Any, ...]) -> Tensor:
    """Called as ``table_of(like, values)``: nested tuples of numbers, as a tensor like ``like``."""
    return torch.tensor(values, dtype=dtype, device="cpu")


def medians(rows: Tensor) -> Tensor:
    """The lower median along the last axis, leaving out NaN.

    Under ``torch.use_deterministic_algorithms`` CUDA refuses its own, which also gives an index.
    """
    if _modes.on_host(rows):
        return rows.nanmedian(-1).values
    middle = ((~rows.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return rows.sort(-1).values.gather(-1, middle).squeeze(-1)


def widened(x: Tensor) -> Tensor:
    """A real or complex ``x`` in double precision, and so on the CPU if its device has none."""
    x = x.cpu() if x.is_mps else x
    return (
        x.to(torch.promote_types(x.dtype, torch.float64))
        if x.is_floating_point() or x.is_complex()
        else x
    )


def relative(change: Tensor, size: Tensor) -> Tensor:
    """A scale-free residual from two squared norms; NaN if the size has overflowed."""
    return (change / (size + tiny(size) ** 1.9)).sqrt() + 0 * size
