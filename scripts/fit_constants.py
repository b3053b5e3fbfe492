"""Refit the constants in ppa_torch/tuning/_constants.py, on problems of our own making.

python scripts/fit_constants.py stop                   # the margins; about ten minutes
python scripts/fit_constants.py stop --seed 1 --check  # today's margins, on other problems
python scripts/fit_constants.py rules                  # the step rules
"""

import argparse
import functools
import itertools
import pickle
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from fit_problems import FAMILIES

import ppa_torch as ppa
from ppa_torch.tuning import Spacing, _constants, _criterion

GOAL, MOST = 1e-3, 2000
METHODS = [None, "cppa", None, None, "pdhg", None, None]
BATCHES = {
    "plain": 150,
    "large": 30,
    "lasso": 60,
    "tv": 160,
    "conv": 24,
    "large conv": 14,
    "masked conv": 20,
    "exact": 30,
    "bounded": 20,
    "tgv": 14,
    "exact tgv": 40,
    "wavelet": 14,
}


class Trace(NamedTuple):
    """One sample at each of its tests: what the stop sees, and the true relative error."""

    group: str
    label: str
    age: np.ndarray
    slack: np.ndarray
    change: np.ndarray
    error: np.ndarray

    def outcome(self, margins: tuple[float, ...]) -> tuple[float, float]:
        """The error where these margins stop, and the steps over those that hindsight takes."""
        residual = _criterion.estimate(margins, self.slack, self.change, self.age)
        stop, needed = (
            np.append(each[:-1] <= GOAL, True).argmax() for each in (residual, self.error)
        )
        return self.error[stop], self.age[stop] / self.age[needed]


def traces(family: str, seed: int) -> list[Trace]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ppa.ConvergenceWarning)
    label, build = FAMILIES[family](np.random.default_rng(seed))
    problem, rows, parts = build(torch.float32), [], []
    method = METHODS[seed % len(METHODS)] or problem.advice.method
    best = ppa.solve(build(torch.float64), tol=1e-4, max_iter=MOST).objective
    stop = problem.advice.stop

    def estimate(margins: Any, *arguments: Any) -> Any:
        parts[:] = (np.array(each, ndmin=1) for each in arguments[:2])
        return real(margins, *arguments)

    def watch(progress: ppa.Progress) -> bool:
        if not Spacing(stop.every, stop.widest, stop.first).is_due(progress.iteration):
            return False
        residual, x = progress.residual, progress._reader.primal(progress.state)
        error = problem.objective(x) / best - 1
        rows.append([np.full(len(best), progress.iteration), *parts, error.numpy()])
        return bool((residual < 0.7 * GOAL).all() and (error < GOAL / 2).all())

    real = _criterion.estimate
    with mock.patch.object(_criterion, "estimate", estimate):
        ppa.solve(problem, method, tol=0, max_iter=MOST, callback=watch)
    group = next(name for name, margins in _constants.MARGINS.items() if margins is stop.margins)
    columns = np.array(rows).transpose(2, 1, 0)
    return [Trace(group, f"{method} {label} #{seed}", *each) for each in columns]


def report(name: str, margins: tuple[float, ...], group: list[Trace]) -> None:
    errors, ratios = np.array([trace.outcome(margins) for trace in group]).T
    print(
        f"{name}: {tuple(margins)} on {len(group)} samples. Error: median {np.median(errors):.1e}, "
        f"worst {errors.max():.2e} ({group[errors.argmax()].label}), {(errors > GOAL).sum()} over. "
        f"Steps over hindsight: median {np.median(ratios):.2f}, mean {ratios.mean():.2f}, "
        f"worst {ratios.max():.1f}."
    )


def fit(group: list[Trace], goal: float) -> tuple[float, ...]:
    """The margins that take the fewest steps, of those that let at most 1 sample in 500 miss."""
    tails = [(0, 1e9), (1, 1e9), (1, 120)]
    found, slacks = {}, [0] if "code" in group[0].group else [1, 1.5]
    for slack, start, (relief, horizon) in itertools.product(slacks, [0, 10, 20], tails):
        for travel in np.geomspace(0.5, 32, 25).round(1):
            errors, ratios = np.array(
                [t.outcome(each := (slack, float(travel), start, relief, horizon)) for t in group]
            ).T
            if (errors > goal).sum() <= len(group) // 500:
                found[each] = np.log(ratios).mean()
                break
    return min(found, key=found.__getitem__)


def margins(args: argparse.Namespace, jobs: list[tuple[str, int]]) -> None:
    groups = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for found in pool.map(_cached, *zip(*jobs, strict=True), itertools.repeat(args.cache)):
            for trace in found:
                if trace.error[-1] <= GOAL / 2:  # Otherwise it ran into the limit on steps.
                    groups[trace.group].append(trace)
    for name, group in sorted(groups.items()):
        report(f"{name}, today", _constants.MARGINS[name], group)
        if not args.check:
            report(f"{name}, refitted", fit(group, GOAL), group)


def _cached(family: str, seed: int, cache: Path | None) -> list[Trace]:
    if cache is None:
        return traces(family, seed)
    path = cache / f"{family}-{seed}.pickle"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(list(map(tuple, traces(family, seed)))))
    return [Trace(*each) for each in pickle.loads(path.read_bytes())]


def _baseline(family: str, seed: int, name: str) -> tuple[int, torch.Tensor] | None:
    """If the rule bears on this batch: about the steps that it needs, and its optima."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ppa.ConvergenceWarning)
    build = FAMILIES[family](np.random.default_rng(seed))[1]
    with mock.patch.dict(_constants.RULES, {name: _constants.Rule(1e3, 0.0, 0.0)}):
        other = build(torch.float32)
    if torch.equal((problem := build(torch.float32)).advice.penalties, other.advice.penalties):
        return None
    solution = ppa.solve(problem, max_iter=MOST // 10)
    best = ppa.solve(problem, tol=1e-4, max_iter=MOST // 5, start=solution.state).objective
    return int(0.6 * solution.iterations.float().log().mean().exp()) + 1, best


def _score(job: tuple[str, int], baseline: Any, name: str, rule: _constants.Rule) -> float:
    """The mean logarithm of the errors that a rule leaves after the baseline's steps."""
    with mock.patch.dict(_constants.RULES, {name: rule}):
        problem = FAMILIES[job[0]](np.random.default_rng(job[1]))[1](torch.float32)
    errors = ppa.solve(problem, tol=0, max_iter=baseline[0]).objective / baseline[1] - 1
    return float(errors.clamp_min(GOAL / 3).log().mean())


def _neighbours(rule: _constants.Rule) -> list[_constants.Rule]:
    """The power turns about a strength of 0.01, and more growth starts lower."""
    scale, power, growth = rule
    moved = [(scale * 1.6**k, power, growth) for k in (-1, 1)] + [
        (scale * 100 ** (0.1 * k), power + 0.1 * k, growth) for k in (-1, 1)
    ]
    moved += [
        (scale * (1 + 15 * growth) / (1 + 15 * g), power, g) for g in (growth / 2.5, growth * 2.5)
    ]
    return [_constants.Rule(*(float(f"{value:.2g}") for value in each)) for each in moved]


def rules(args: argparse.Namespace, jobs: list[tuple[str, int]]) -> None:
    """Walk from today's rule to its best neighbour, while that cuts the errors by 3%."""
    with ProcessPoolExecutor() as pool:
        for name in args.rule or _constants.RULES:
            found = pool.map(_baseline, *zip(*jobs, strict=True), itertools.repeat(name))
            used = [(job, each) for job, each in zip(jobs, found, strict=True) if each]
            if not used:
                continue

            @functools.cache
            def error(rule: _constants.Rule, name: str = name, used: Any = tuple(used)) -> float:
                scores = pool.map(
                    functools.partial(_score, name=name, rule=rule), *zip(*used, strict=True)
                )
                return float(np.exp(np.mean(list(scores))))

            today = rule = _constants.RULES[name]
            while not args.check and error(
                best := min(_neighbours(rule), key=error)
            ) < 0.97 * error(rule):
                rule = best
            print(
                f"{name}, {len(used)} batches: {tuple(today)} leaves {error(today):.1e}, "
                f"and {tuple(rule)} leaves {error(rule):.1e}.",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["stop", "rules"])
    parser.add_argument("--family", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--rule", nargs="+", choices=list(_constants.RULES))
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of batches")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--check", action="store_true", help="report, but do not refit")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the runs for another fit")
    args = parser.parse_args()
    jobs = [
        (family, 10_000 * args.seed + k)
        for family in args.family
        for k in range(int(args.share * BATCHES[family]))
    ]
    (margins if args.what == "stop" else rules)(args, jobs)


if __name__ == "__main__":
    main()
