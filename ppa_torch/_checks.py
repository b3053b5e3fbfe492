"""Argument checks. Each message names the argument, what came and what is expected."""

import inspect
import math
import os
import sys
import traceback
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ._modes import readable, unusual


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it reached its tolerance.

    Examples:
        >>> import warnings, ppa_torch as ppa
        >>> with warnings.catch_warnings(action="error", category=ppa.ConvergenceWarning):
        ...     x = ppa.TVDenoise(0.1)(ppa.kernels.disk(4))  # It would raise if it fell short.
    """


class NoGuaranteeWarning(UserWarning):
    """No theorem says that this method converges on this problem. ``unchecked=True`` silences it.

    Examples:
        >>> import warnings, torch, ppa_torch as ppa
        >>> problem = ppa.models.boolean_least_squares(torch.eye(2), torch.tensor([0.9, 0.1]))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     solution = ppa.solve(problem)
        >>> caught[0].category is ppa.NoGuaranteeWarning
        True
    """


class InputWarning(UserWarning):
    """Something about an image, a kernel or a file was guessed, adjusted or could not be kept.

    Examples:
        >>> import warnings, torch, ppa_torch as ppa
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     kernel = ppa.estimate_kernel(torch.zeros(64, 64))
        >>> caught[0].category is ppa.InputWarning
        True
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the library, however deep the call has gone."""
    inside = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def pass_on_signals(error: BaseException | None) -> None:
    """Raise what a signal's handler raised, if ``error`` is that or came of it.

    Call it wherever every exception is caught, since a time limit's can arrive anywhere. A handler
    is known by its argument, which is the frame that it has interrupted.
    """
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        for frame, _ in traceback.walk_tb(error.__traceback__):
            given = inspect.getargvalues(frame)
            values = [given.locals.get(name) for name in given.args]
            rest = given.locals.get(given.varargs or "")
            values += rest if isinstance(rest, tuple) else ()
            if frame.f_back is not None and any(value is frame.f_back for value in values):
                raise error
        error = error.__cause__ or error.__context__


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, choices))}")


def integer(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}; expected an integer")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; expected at least {least}")


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> None:
    """Check ``low < value < high``; ``closed`` also admits ``low``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}; expected a number")
    if not (low < float(value) < high or (closed and value == low)):
        interval = f"{'[' if closed else '('}{low:g}, {high:g})"
        raise ValueError(f"{name} is {value}; expected a number in {interval}")


def setting(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> None:
    """Check a method's setting. ``None`` is self-chosen, and tensors are not read."""
    if value is not None and not isinstance(value, Tensor):
        for item in value if isinstance(value, (tuple, list)) else (value,):
            number(name, item, low, high)


def floating(name: str, value: Any, *, or_complex: bool = False) -> None:
    if not isinstance(value, Tensor) and (hasattr(value, "adjoint") or hasattr(value, "A_adjoint")):
        raise TypeError(
            f"{name} is an operator, a {type(value).__name__}; expected a torch.Tensor "
            "(ppa.Reconstruct is the layer for operators)"
        )
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} is a {type(value).__name__}; expected a torch.Tensor "
            f"(convert it with torch.as_tensor({name}))"
        )
    if value.is_complex() and or_complex:
        return
    if value.is_complex():
        raise TypeError(f"{name} has dtype {value.dtype}; expected a real floating-point tensor")
    if not value.is_floating_point():
        full_scale = {torch.uint8: " / 255", torch.uint16: " / 65535"}.get(value.dtype, "")
        raise TypeError(
            f"{name} has dtype {value.dtype}; expected a floating-point tensor "
            f"(convert it with {name}.float(){full_scale})"
        )


def same_device(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    if value.device != other.device:
        raise ValueError(
            f"{name} is on {value.device} but {other_name} is on {other.device}; "
            "expected one device (move the layer or the tensor with .to())"
        )


def finite(name: str, value: Tensor) -> None:
    if readable(value) and unusual(~value.sum().isfinite()) and not value.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinite values; expected finite ones")


def non_negative(name: str, value: Tensor) -> None:
    if readable(value) and unusual(value < 0):
        least = float(value.detach().min())
        raise ValueError(f"{name} holds {least:g}; expected no negative values")


def broadcasts(shape: Collection[int], target: Collection[int]) -> bool:
    """Whether ``shape`` broadcasts to ``target`` without enlarging it."""
    pairs = zip(tuple(shape)[::-1], tuple(target)[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)


def sizes(name: str, value: Any) -> tuple[int, ...]:
    """``value`` as the sizes of one or more axes."""
    if isinstance(value, str) or not isinstance(value, Collection) or not len(value):
        raise TypeError(f"{name} is {value!r}; expected a size for each axis, such as (64, 64)")
    for size in value:
        integer(f"an entry of {name}", size)
    return tuple(map(int, value))


def last_axes(name: str, value: Tensor, expected: tuple[int, ...]) -> None:
    if tuple(value.shape[-len(expected) :]) != expected:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; expected last axes {expected}")
