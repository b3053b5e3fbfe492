"""Weights as safetensors files that carry their format's name."""

import os
from collections.abc import Callable
from importlib import resources
from typing import TypeVar

import safetensors
import torch
from torch import Tensor, nn

from .._modes import default_device

M = TypeVar("M", bound=nn.Module)


def read_weights(
    path: str | os.PathLike[str] | None, shipped: str, expected: str
) -> dict[str, Tensor]:
    """The tensors at ``path``, or else in the ``shipped`` file, if they have the right format."""
    with resources.as_file(resources.files(__package__) / shipped) as default:
        try:
            with torch.device("cpu"), safetensors.safe_open(path or default, "pt") as file:
                found = (file.metadata() or {}).get("format")
                weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except safetensors.SafetensorError as error:
            raise ValueError(f"path {path} is not a safetensors file: {error}") from error
    if found != expected:
        raise ValueError(f"path {path} has format {found!r}; this release reads {expected!r}")
    return weights


def with_weights(build: Callable[[], M], weights: dict[str, Tensor]) -> M:
    """The module that ``build`` makes, with ``weights``, frozen and on the default device."""
    # The initial weights draw random numbers, which must not move the caller's generators.
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        model = build()
    model.load_state_dict(weights)
    return model.to(default_device()).requires_grad_(False).eval()
