"""Brightness and two colour differences. Being orthogonal, the change leaves white noise white."""

import torch
from torch import Tensor

_OPPONENT = ((3**-0.5,) * 3, (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))


def to_opponent(images: Tensor) -> Tensor:
    return torch.einsum("dc,nchw->ndhw", images.new_tensor(_OPPONENT), images)


def from_opponent(images: Tensor) -> Tensor:
    return torch.einsum("dc,ndhw->nchw", images.new_tensor(_OPPONENT), images)
