"""Several guesses at a shake, and the choice among them."""

import math
from operator import attrgetter

from torch import Tensor

from ._evidence import Evidence
from ._pyramid import FOR_FINISH, FOR_GRAIN, FOR_POLISH, LONG, RATIO, Pyramid
from ._support import Shape, cleaned, enlarged, radius
from ._verdict import CERTAIN, CONVINCING, SOFT, Guess, Judge

_MORE_PASSES = 4
_LEVELLED_WIDTH = 16
"""The width in pixels at which a second start cuts a kernel's bright spot down."""
_HALF = 2
"""The depth, of half resolution, at which the tempers are compared."""
_score = attrgetter("score")


def _pruned(judge: Judge, kernel: Tensor) -> tuple[float, Tensor]:
    """A haze around the kernel does much harm, so it goes unless the evidence plainly wants it."""
    best = judge(kernel)
    chosen = best, kernel
    for floor in (0.12, 0.25):
        score = judge(leaner := cleaned(kernel, floor))
        if score <= 0.996 * best:
            break
        best, chosen = max(best, score), (score, leaner)
    return chosen


def _settled(pyramid: Pyramid, evidence: Evidence | Judge, depth: int, guess: Guess) -> Guess:
    """Further passes at one depth, for as long as they help much. Print needs them."""
    for _ in range(_MORE_PASSES if guess.score > CONVINCING else 0):
        kernel, before = pyramid.improved(guess.kernel, depth, guess.temper), guess.score
        guess = max(guess, Guess(evidence(kernel), kernel, guess.temper), key=_score)
        if guess.score < 1.08 * before:
            break
    return guess


def _second_start(pyramid: Pyramid, depth: int, guess: Guess) -> Tensor:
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


def _polished(pyramid: Pyramid, judge: Judge, guess: Guess) -> Guess:
    """Where the camera rested, the search keeps the faint rest of the path as the scene's detail.
    This gives it back, but only to a long blur, since a bold cartoon finds one in any image."""
    if guess.score < CONVINCING or radius(guess.kernel) < LONG:
        return guess
    for temper in FOR_POLISH:
        for _ in range(_MORE_PASSES):
            kernel, before = pyramid.improved(guess.kernel, 0, temper), guess.score
            if (score := judge(kernel)) > 0.95 * before:
                guess = Guess(score, kernel, temper)
            if score < 1.1 * before:
                break
    return guess


def finished(pyramid: Pyramid, judge: Judge, guess: Guess) -> Guess:
    """A last, faithful pass. Doubtful light around a peak is cut off first, and must grow back:
    a camera's path does, and what the scene put there does not."""

    def passed(kernel: Tensor, count: int) -> Tensor:
        for _ in range(count):
            kernel = pyramid.improved(kernel, 0, FOR_FINISH)
        return kernel

    shape = Shape.of(guess.kernel)
    if not shape.has_halo:
        if shape.radius < LONG:
            return guess._replace(kernel=passed(guess.kernel, 2))
        kept = judge(kernel := passed(guess.kernel, 1)) / guess.score
        if kept > 0.87 and not Shape.of(kernel).is_point:
            return guess._replace(kernel=kernel)
        if not shape.is_peaked or kept > 0.6:
            return guess
    kernel = passed(cleaned(guess.kernel, 0.5), 2)
    return Guess(judge(kernel), kernel, FOR_FINISH)


def best_shake(pyramid: Pyramid) -> tuple[Judge, Guess]:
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
    judge = Judge(pyramid.evidence(0, 2 * width), pyramid.evidence(_HALF, width))
    evidence = judge.coarse if depth == _HALF else pyramid.evidence(depth, width)
    guesses = [Guess(evidence(kernel), kernel, temper) for temper, kernel in kernels.items()]
    lead, found = _settled(pyramid, evidence, depth, max(guesses, key=attrgetter("promise"))), []
    if (shape := Shape.of(lead.kernel)).is_peaked and shape.radius > LONG:
        kernel = _second_start(pyramid, depth, lead)
        score = evidence(kernel)
        if score > max(1.3 * lead.score, CERTAIN) and not Shape.of(kernel).is_peaked:
            lead = _settled(pyramid, evidence, depth, Guess(score, kernel, lead.temper))
    for temper in (lead.temper, FOR_GRAIN):
        kernel = pyramid.refined(lead.kernel, range(depth - 1, -1, -1), temper)
        if temper is FOR_GRAIN and (score := judge(kernel)) > 2 * lead.score:
            kernel = _settled(pyramid, judge, 0, Guess(score, kernel, temper)).kernel
        found.append(Guess(*_pruned(judge, kernel), temper))
        if found[-1].score > max(0.6 * lead.score, CONVINCING) or radius(lead.kernel) < SOFT:
            break
    else:
        kernel = cleaned(enlarged(lead.kernel, RATIO**depth) ** 1.25)
        found.append(Guess(judge(kernel), kernel, lead.temper))
    return judge, _polished(pyramid, judge, max(found, key=_score))
