"""Searches for a motion kernel with several presets, and chooses among the results."""

import math
from operator import attrgetter

from torch import Tensor

from ._evidence import Evidence
from ._pyramid import FOR_FINISH, FOR_GRAIN, FOR_POLISH, LONG, RATIO, Pyramid
from ._support import Shape, cleaned, enlarged, radius
from ._verdict import CERTAIN, CONVINCING, SOFT, Guess, Scorer

_MORE_PASSES = 4
_LEVELLED_WIDTH = 16
"""The kernel's width in pixels at which a second start clips its brightest spot."""
_HALF = 2
"""The depth of half resolution, at which the presets are compared."""
_score = attrgetter("score")


def _pruned(scorer: Scorer, kernel: Tensor) -> tuple[float, Tensor]:
    """Drop the kernel's faint entries, which do much harm, unless that clearly lowers its score."""
    best = scorer(kernel)
    chosen = best, kernel
    for floor in (0.12, 0.25):
        score = scorer(leaner := cleaned(kernel, floor))
        if score <= 0.996 * best:
            break
        best, chosen = max(best, score), (score, leaner)
    return chosen


def _settled(pyramid: Pyramid, evidence: Evidence | Scorer, depth: int, guess: Guess) -> Guess:
    """Repeat passes at one depth for as long as the score rises much. Print needs this."""
    for _ in range(_MORE_PASSES if guess.score > CONVINCING else 0):
        kernel, before = pyramid.improved(guess.kernel, depth, guess.preset), guess.score
        guess = max(guess, Guess(evidence(kernel), kernel, guess.preset), key=_score)
        if guess.score < 1.08 * before:
            break
    return guess


def _second_start(pyramid: Pyramid, depth: int, guess: Guess) -> Tensor:
    """Search again, and clip the kernel's brightest spot while the kernel is still small. Once one
    spot is too bright, the latent image keeps the blur and the spot only grows.
    """
    preset, deepest = guess.preset, pyramid.deepest(guess.preset)
    coarser = round(math.log(max(guess.kernel.shape) / _LEVELLED_WIDTH, RATIO))
    turn = min(depth + max(coarser, 0), deepest)
    kernel = pyramid.refined(None, range(deepest, turn - 1, -1), preset)
    for _ in range(3):
        kernel = kernel.clamp_max(kernel[kernel > 0].quantile(0.8))
        kernel = pyramid.improved(kernel / kernel.sum(), turn, preset)
    return pyramid.refined(kernel, range(turn - 1, depth - 1, -1), preset)


def _polished(pyramid: Pyramid, scorer: Scorer, guess: Guess) -> Guess:
    """Recover the faint ends of a path, which the search takes for the scene's detail if the camera
    rested. Only a long kernel is polished, since strong smoothing finds such ends in any image.
    """
    if guess.score < CONVINCING or radius(guess.kernel) < LONG:
        return guess
    for preset in FOR_POLISH:
        for _ in range(_MORE_PASSES):
            kernel, before = pyramid.improved(guess.kernel, 0, preset), guess.score
            if (score := scorer(kernel)) > 0.95 * before:
                guess = Guess(score, kernel, preset)
            if score < 1.1 * before:
                break
    return guess


def finished(pyramid: Pyramid, scorer: Scorer, guess: Guess) -> Guess:
    """Take the last pass, with weak smoothing. A halo around a peak is cut off first: if it is part
    of the camera's path it grows back, and if it came from the scene it does not.
    """

    def passed(kernel: Tensor, count: int) -> Tensor:
        for _ in range(count):
            kernel = pyramid.improved(kernel, 0, FOR_FINISH)
        return kernel

    shape = Shape.of(guess.kernel)
    if not shape.has_halo:
        if shape.radius < LONG:
            return guess._replace(kernel=passed(guess.kernel, 2))
        retained = scorer(kernel := passed(guess.kernel, 1)) / guess.score
        if retained > 0.87 and not Shape.of(kernel).is_point:
            return guess._replace(kernel=kernel)
        if not shape.is_peaked or retained > 0.6:
            return guess
    kernel = passed(cleaned(guess.kernel, 0.5), 2)
    return Guess(scorer(kernel), kernel, FOR_FINISH)


def best_motion_kernel(pyramid: Pyramid) -> tuple[Scorer, Guess]:
    """Run every preset down to half resolution, and continue with the best.

    If a camera's grain passes for detail, the kernel then shrinks and its score falls. In that case
    much stronger smoothing is tried, and lastly the half-resolution kernel enlarged.
    """
    depth = min(_HALF, *map(pyramid.deepest, pyramid.presets))
    kernels = {
        preset: pyramid.refined(None, range(pyramid.deepest(preset), depth - 1, -1), preset)
        for preset in pyramid.presets
    }
    width = max(max(kernel.shape) for kernel in kernels.values())
    scorer = Scorer(pyramid.evidence(0, 2 * width), pyramid.evidence(_HALF, width))
    evidence = scorer.coarse if depth == _HALF else pyramid.evidence(depth, width)
    guesses = [Guess(evidence(kernel), kernel, preset) for preset, kernel in kernels.items()]
    lead, found = (
        _settled(pyramid, evidence, depth, max(guesses, key=attrgetter("discounted_score"))),
        [],
    )
    if (shape := Shape.of(lead.kernel)).is_peaked and shape.radius > LONG:
        kernel = _second_start(pyramid, depth, lead)
        score = evidence(kernel)
        if score > max(1.3 * lead.score, CERTAIN) and not Shape.of(kernel).is_peaked:
            lead = _settled(pyramid, evidence, depth, Guess(score, kernel, lead.preset))
    for preset in (lead.preset, FOR_GRAIN):
        kernel = pyramid.refined(lead.kernel, range(depth - 1, -1, -1), preset)
        if preset is FOR_GRAIN and (score := scorer(kernel)) > 2 * lead.score:
            kernel = _settled(pyramid, scorer, 0, Guess(score, kernel, preset)).kernel
        found.append(Guess(*_pruned(scorer, kernel), preset))
        if found[-1].score > max(0.6 * lead.score, CONVINCING) or radius(lead.kernel) < SOFT:
            break
    else:
        kernel = cleaned(enlarged(lead.kernel, RATIO**depth) ** 1.25)
        found.append(Guess(scorer(kernel), kernel, lead.preset))
    return scorer, _polished(pyramid, scorer, max(found, key=_score))
