"""Brightness and two colour differences. Being orthogonal, the change leaves white noise white."""

import torch
from torch import Tensor

from .._batch import table_of

_OPPONENT = ((3**-0.5,) * 3, (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))


def to_opponent(images: Tensor) -> Tensor:
    return torch.einsum("dc,nchw->ndhw", table_of(images, _OPPONENT), images)


def from_opponent(images: Tensor) -> Tensor:
    return torch.einsum("dc,ndhw->nchw", table_of(images, _OPPONENT), images)
