"""Weights as safetensors files that carry their format's name."""

import os
from importlib import resources

import safetensors
from torch import Tensor


def read_weights(
    path: str | os.PathLike[str] | None, shipped: str, expected: str
) -> dict[str, Tensor]:
    """The tensors at ``path``, or else in the ``shipped`` file, if they have the right format."""
    with resources.as_file(resources.files(__package__) / shipped) as default:
        try:
            with safetensors.safe_open(path or default, "pt") as file:
                found = (file.metadata() or {}).get("format")
                weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except safetensors.SafetensorError as error:
            raise ValueError(f"path {path} is not a safetensors file: {error}") from error
    if found != expected:
        raise ValueError(f"path {path} has format {found!r}; this release reads {expected!r}")
    return weights
