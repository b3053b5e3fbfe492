"""Several guesses at a shake, and the choice among them."""

import math
from operator import attrgetter
from typing import NamedTuple

from torch import Tensor

from ._evidence import Evidence
from ._pyramid import FOR_FINISH, FOR_GRAIN, FOR_POLISH, LONG, RATIO, Pyramid, Temper
from ._support import Shape, cleaned, enlarged, halved, radius

_MORE_PASSES = 4
_LEVELLED_WIDTH = 16
"""The width in pixels at which a second start cuts a kernel's bright spot down."""
_HALF = 2
"""The depth, of half resolution, at which the tempers are compared."""
SHARP, SOFT = 0.88, 1.3
"""Radii. Any lens blurs by the first, and many a sharp photograph by the second."""
CONVINCING, CERTAIN = 0.004, 0.02
"""The evidence that a kernel needs, for each pixel, and what puts it beyond doubt."""


class _Guess(NamedTuple):
    score: float
    kernel: Tensor
    temper: Temper


_score = attrgetter("score")


def _promise(guess: _Guess) -> float:
    """A halo fits the scene too, so some of its evidence is not the blur's."""
    return guess.score * (0.7 if Shape.of(guess.kernel).has_halo else 1.0)


class _Judge(NamedTuple):
    """A camera's noise can drown the evidence at full resolution, and a small kernel has none at
    half. So each resolution may speak for a kernel, and neither against it."""

    fine: Evidence
    coarse: Evidence

    def __call__(self, kernel: Tensor) -> float:
        coarse = self.coarse(halved(kernel)) if radius(kernel) > 1.25 * SOFT else 0.0
        return max(self.fine(kernel), 0) + max(coarse, 0)


def _pruned(judge: _Judge, kernel: Tensor) -> tuple[float, Tensor]:
    """A haze around the kernel does much harm, so it goes unless the evidence plainly wants it."""
    best = judge(kernel)
    chosen = best, kernel
    for floor in (0.12, 0.25):
        score = judge(leaner := cleaned(kernel, floor))
        if score <= 0.996 * best:
            break
        best, chosen = max(best, score), (score, leaner)
    return chosen


def _settled(pyramid: Pyramid, evidence: Evidence | _Judge, depth: int, guess: _Guess) -> _Guess:
    """Further passes at one depth, for as long as they help much. Print needs them."""
    for _ in range(_MORE_PASSES if guess.score > CONVINCING else 0):
        kernel, before = pyramid.improved(guess.kernel, depth, guess.temper), guess.score
        guess = max(guess, _Guess(evidence(kernel), kernel, guess.temper), key=_score)
        if guess.score < 1.08 * before:
            break
    return guess


def _second_start(pyramid: Pyramid, depth: int, guess: _Guess) -> Tensor:
    """Once one spot of a kernel is too bright, the cartoon keeps the blur and the spot only grows.
    So the search is run again, and the spot is cut down while the kernel is still small."""
    temper, deepest = guess.temper, pyramid.deepest(guess.temper)
    coarser = round(math.log(max(guess.kernel.shape) / _LEVELLED_WIDTH, RATIO))
    turn = min(depth + max(coarser, 0), deepest)
    kernel = pyramid.refined(None, range(deepest, turn - 1, -1), temper)
    for _ in range(3):
        kernel = kernel.clamp_max(kernel[kernel > 0].quantile(0.8))
        kernel = pyramid.improved(kernel / kernel.sum(), turn, temper)
    return pyramid.refined(kernel, range(turn - 1, depth - 1, -1), temper)


def _polished(pyramid: Pyramid, judge: _Judge, guess: _Guess) -> _Guess:
    """Where the camera rested, the search keeps the faint rest of the path as the scene's detail.
    This gives it back, but only to a long blur, since a bold cartoon finds one in any image."""
    if guess.score < CONVINCING or radius(guess.kernel) < LONG:
        return guess
    for temper in FOR_POLISH:
        for _ in range(_MORE_PASSES):
            kernel, before = pyramid.improved(guess.kernel, 0, temper), guess.score
            if (score := judge(kernel)) > 0.95 * before:
                guess = _Guess(score, kernel, temper)
            if score < 1.1 * before:
                break
    return guess


def finished(pyramid: Pyramid, judge: _Judge, guess: _Guess) -> _Guess:
    """A last, faithful pass. Doubtful light around a peak is cut off first, and must grow back:
    a camera's path does, and what the scene put there does not."""

    def passed(kernel: Tensor, count: int) -> _Guess:
        for _ in range(count):
            kernel = pyramid.improved(kernel, 0, FOR_FINISH)
        return _Guess(judge(kernel), kernel, FOR_FINISH)

    shape = Shape.of(guess.kernel)
    if not shape.has_halo or guess.score > 5 * CERTAIN:
        last = passed(guess.kernel, 1 if shape.radius > LONG else 2)
        sound = last.score > 0.87 * guess.score and not Shape.of(last.kernel).is_point
        if sound or shape.radius < LONG:
            return last._replace(score=guess.score)
        if not shape.is_peaked or last.score > 0.6 * guess.score:
            return guess
    return passed(cleaned(guess.kernel, 0.5), 2)


def best_shake(pyramid: Pyramid) -> tuple[_Judge, _Guess]:
    """The tempers race to half resolution, and the best goes on.

    Where a camera's grain passes for detail, the kernel shrinks on the way and loses the evidence
    that it had. A much bolder cartoon is tried then, and last the kernel as it was.
    """
    depth = min(_HALF, *map(pyramid.deepest, pyramid.tempers))
    kernels = {
        temper: pyramid.refined(None, range(pyramid.deepest(temper), depth - 1, -1), temper)
        for temper in pyramid.tempers
    }
    width = max(max(kernel.shape) for kernel in kernels.values())
    judge = _Judge(pyramid.evidence(0, 2 * width), pyramid.evidence(_HALF, width))
    evidence = judge.coarse if depth == _HALF else pyramid.evidence(depth, width)
    guesses = [_Guess(evidence(kernel), kernel, temper) for temper, kernel in kernels.items()]
    lead, found = _settled(pyramid, evidence, depth, max(guesses, key=_promise)), []
    if (shape := Shape.of(lead.kernel)).is_peaked and shape.radius > LONG:
        kernel = _second_start(pyramid, depth, lead)
        score = evidence(kernel)
        if score > max(1.3 * lead.score, CERTAIN) and not Shape.of(kernel).is_peaked:
            lead = _settled(pyramid, evidence, depth, _Guess(score, kernel, lead.temper))
    for temper in (lead.temper, FOR_GRAIN):
        kernel = pyramid.refined(lead.kernel, range(depth - 1, -1, -1), temper)
        if temper is FOR_GRAIN and (score := judge(kernel)) > 2 * lead.score:
            kernel = _settled(pyramid, judge, 0, _Guess(score, kernel, temper)).kernel
        found.append(_Guess(*_pruned(judge, kernel), temper))
        if found[-1].score > max(0.6 * lead.score, CONVINCING) or radius(lead.kernel) < SOFT:
            break
    else:
        kernel = cleaned(enlarged(lead.kernel, RATIO**depth) ** 1.25)
        found.append(_Guess(judge(kernel), kernel, lead.temper))
    return judge, _polished(pyramid, judge, max(found, key=_score))
