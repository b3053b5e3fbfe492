"""Searches a photograph's edges for its kernel."""

from typing import NamedTuple

from torch import Tensor

from ...kernels import disk
from ._evidence import Evidence
from ._pyramid import (
    FOR_A_REST,
    FOR_FINISH,
    FOR_POLISH,
    FOR_SCENES,
    HALF,
    LONG,
    RATIO,
    Preset,
    Pyramid,
)
from ._support import SAME, cleaned, enlarged, halved, likeness, radius

_MORE_PASSES, _RISE = 4, 1.08
"""Passes are repeated while each raises the evidence by this factor. Print needs them."""
_CONVINCING = 0.004
"""A short kernel changes too little for the critic to judge, and needs this much evidence."""


class Found(NamedTuple):
    likely: list[Tensor]
    spare: list[Tensor]
    """These are tried only if no likely kernel helps."""


def _finished(
    pyramid: Pyramid, lead: Tensor, depth: int, preset: Preset, evidence: Evidence | None = None
) -> Found:
    """Take a kernel from its ``depth`` to full resolution. A camera's grain can pass for detail and
    shrink it on the way, so if it changes much, the plain enlargement is kept as a spare."""
    rough = kernel = pyramid.refined(lead, range(depth - 1, -1, -1), preset)
    for _ in range(1 + (radius(rough) < LONG)):
        kernel = pyramid.improved(kernel, 0, FOR_FINISH)
    if evidence is not None and radius(rough) > LONG:
        # Strong smoothing recovers a path's faint ends, but can also add the scene's shading.
        polished = pyramid.improved(pyramid.improved(rough, 0, FOR_POLISH), 0, FOR_FINISH)
        kernel = polished if evidence(polished) > max(evidence(kernel) / _RISE, 0) else kernel
    coarse = cleaned(enlarged(lead, RATIO**depth))
    return Found([kernel], [coarse] if likeness(kernel, coarse) < SAME else [])


def long_ones(kernels: list[Tensor]) -> list[Tensor]:
    return [kernel for kernel in kernels if radius(kernel) > LONG]


def searched(pyramid: Pyramid) -> Found:
    """A shake, by the preset with the most evidence, and a defocus if there may be one."""
    depth = min(HALF, *map(pyramid.deepest, pyramid.presets))
    kernels = {preset: pyramid.started(depth, preset) for preset in (*pyramid.presets, FOR_A_REST)}
    width = max(max(kernel.shape) for kernel in kernels.values())
    evidence = pyramid.evidence(depth, width)
    score, preset = max((evidence(kernel), preset) for preset, kernel in kernels.items())
    lead = kernels[preset]
    for _ in range(_MORE_PASSES if score > _CONVINCING else 0):
        kernel, before = pyramid.improved(lead, depth, preset), score
        if (score := evidence(kernel)) > before:
            lead = kernel
        if score < _RISE * before:
            break
    fine = pyramid.evidence(0, 2 * width)
    (shake,), spare = _finished(pyramid, lead, depth, preset, fine)
    with lead.device:
        defocus = disk(fine.likeliest_disk(max(pyramid.largest / 2, 2))).to(lead)
    of_shake, of_defocus = fine(shake), fine(defocus, fitted=False)
    likely = [shake] if of_shake > _CONVINCING else long_ones([shake])
    if of_defocus > max(of_shake, _CONVINCING):
        return Found([defocus, *likely], long_ones(spare))
    return Found(likely, long_ones([*spare, defocus]))  # A wide defocus leaves no evidence.


def searched_quickly(pyramid: Pyramid, turn: int) -> Found:
    """A shake, by whichever preset has this ``turn``."""
    preset = pyramid.presets[turn % len(pyramid.presets)]
    depth = min(HALF, pyramid.deepest(preset))
    return Found(*map(long_ones, _finished(pyramid, pyramid.started(depth, preset), depth, preset)))


def adapted(pyramid: Pyramid, kernel: Tensor) -> Tensor:
    """The kernel that fits this image, found by starting from that of a nearby place."""
    lead = pyramid.improved(cleaned(halved(kernel).relu()), HALF, FOR_SCENES[0])
    return _finished(pyramid, lead, HALF, FOR_SCENES[0]).likely[0]
