"""Values that may differ from step to step, and from sample to sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks

Schedule = float | Sequence[float] | Sequence[Tensor] | Tensor


def checked_schedule(name: str, value: Any) -> Any:
    """A constructor's schedule as a number or a tuple of them. A parameter stays as it is."""
    if value is None or isinstance(value, nn.Parameter):
        return value
    plain = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
    values = plain if isinstance(plain, Sequence) else [plain]
    values = [each.tolist() if isinstance(each, Tensor) else each for each in values]
    for each in values:
        _checks.number(name, each, closed=name == "sigma")
    return tuple(map(float, values)) if isinstance(plain, Sequence) else plain


def _has_steps(value: Any) -> bool:
    return isinstance(value, Sequence) or (isinstance(value, Tensor) and value.ndim > 0)


def steps_in(value: Any) -> int:
    return len(value) if _has_steps(value) else 1


def by_step(name: str, value: Any, steps: int) -> list[Any]:
    """One entry, or one for each of the ``steps``."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    values = list(value) if _has_steps(value) else [value]
    if len(values) not in (1, steps):
        raise ValueError(
            f"{name} has {len(values)} values; expected one, or one for each of the {steps} steps "
            "(one for each sample has the shape (1, N))"
        )
    for each in [] if torch.compiler.is_compiling() else values:
        if not isinstance(each, Tensor | None):
            _checks.number(name, each, closed=name == "sigma")
    return values
