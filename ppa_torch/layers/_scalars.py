"""Learned numbers. FSDP refuses a parameter with no axes, so each is held with shape ``(1,)``.

Format 1 held them with no axes. Such a ``state_dict`` is converted as it loads, and so is the state
of the optimiser that was stored beside it.
"""

import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

_COUNTERS = ("step", "mu_product", "eta", "mu")
"""What torch's optimisers keep with no axes, whatever the parameter's shape."""

_converted = WeakIdKeyDictionary()


def _convert_optimiser(optimiser: torch.optim.Optimizer, *_: Any) -> None:
    for parameter in list(_converted):
        state = optimiser.state.get(parameter, {})
        for name, value in state.items():
            if isinstance(value, Tensor) and not value.ndim and name not in _COUNTERS:
                state[name] = value.reshape(1)


@functools.cache
def _watch_optimisers() -> None:
    """Convert the state of optimisers too. Torch loads it without checking shapes, and would fail
    at the next step.
    """
    register_optimizer_step_pre_hook(_convert_optimiser)


def convert_scalars(module: nn.Module, names: Iterable[str], state_dict: Any, prefix: str) -> None:
    """Give an axis to the entries of ``state_dict`` for these parameters, if they have none."""
    for name in names:
        value = state_dict.get(prefix + name)
        if isinstance(value, Tensor) and not value.ndim:
            state_dict[prefix + name] = value.reshape(1)
            _converted[functools.reduce(getattr, name.split("."), module)] = True
            _watch_optimisers()
