"""The learned prior's penalty and conditioning at each step, from the operator and the noise."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch import added, along, dot, seeded_noise, squared_norm, table_of, tiny
from ..operators import Gradient, Identity, NormalEquations, Operator
from ._network import Network
from ._stages import Denoise

LEAST_NOISE = 0.002
"""The least noise in training, as a share of the image's range."""


class Scene(NamedTuple):
    """What is known of each sample, as ``(N,)`` tensors."""

    span: Tensor
    """The distance from black to white in the image."""
    noise: Tensor
    """The noise in the measurements, over the operator's norm and the span."""
    gain: Tensor
    """The operator's norm."""
    uncertainty: Tensor
    """1 if the operator is only an estimate, and 0 if it is known."""


def _denoised(network: Network, v: Tensor, unit: Tensor, told: Tensor, views: range) -> Tensor:
    """Three real channels are a colour image. Any others, and complex parts, are grey planes."""
    if v.is_complex():
        parts = torch.cat([v.real, v.imag], 1)
        return torch.complex(*_denoised(network, parts, unit, told, views).chunk(2, 1))
    planes = v
    if v.shape[1] not in (1, 3):
        planes = v.flatten(0, 1).unsqueeze(1)
        unit, told = (t.repeat_interleave(v.shape[1], 0) for t in (unit, told))
    total = added([network(planes, unit, told, view) for view in views])
    return total.reshape(v.shape) / len(views)


def denoised(network: Network, y: Tensor, scene: Scene) -> Tensor:
    """Denoise in one step, as there is no operator to invert. Evaluation averages eight views."""
    level = (scene.noise / 0.01).log() / 2
    told = torch.cat(
        [level.unsqueeze(1), table_of(level, (0, -1, 0, 1, 0, 1)).expand(len(y), 6)], 1
    )
    return _denoised(
        network, y, scene.noise * scene.span, told, range(1 if network.training else 8)
    )


def _probed(A: Operator, like: Tensor, rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a data step at penalty ``rho``: the share of an error that it keeps, its gain on the
    noise, and the roughness of the error that it keeps. One solve with white noise estimates all
    three.
    """
    white = seeded_noise(like)
    solve = NormalEquations([A, Identity()], like).solver([torch.ones_like(rho), rho])
    kept, size = solve(white * along(rho, white)), squared_norm(white)
    unseen, twice = dot(white, kept) / size, squared_norm(kept) / size
    rough = squared_norm(Gradient()(kept)) / (4 * size * twice).clamp_min(tiny(like))
    return unseen, ((unseen - twice) / rho).clamp_min(tiny(like)).sqrt(), rough


def steps_for(
    network: Network, A: Operator, x0: Tensor, scene: Scene, count: int
) -> list[tuple[Tensor, Denoise]]:
    """Each step's penalty and denoiser. Evaluation averages two views in the last."""
    level, colour = (scene.noise / 0.01).log(), x0.shape[1] == 3 and not x0.is_complex()
    middle = 0.06 * scene.gain**2 * torch.exp(1.3 * level)
    unseen, passed, rough = _probed(A, x0, middle)
    passed = passed * scene.gain
    unit = scene.span * torch.hypot(1.5 * passed * scene.noise, 0.015 * unseen)
    known = [level / 2, passed.clamp_min(0.1).log(), 2 * unseen - 1, 2 * rough - 2]
    steps: list[tuple[Tensor, Denoise]] = []
    for k in range(count):
        stage = torch.full_like(level, 2 * (k + 1) / count - 1)
        told = torch.stack([*known, stage, scene.uncertainty, 0 * level], 1)
        rho = middle * 4 ** (k / count - 0.5) * network.penalty_factor(told, colour)
        views = range(k, k + 1 + (k == count - 1 and not network.training) * 3, 3)
        steps.append((rho, partial(_denoised, network, unit=unit, told=told, views=views)))
    return steps
