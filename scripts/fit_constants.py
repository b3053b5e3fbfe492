"""Refit the constants in ppa_torch/problems/_fitted.py, on problems of our own making.

python scripts/fit_constants.py stop                   # the margins; about ten minutes
python scripts/fit_constants.py stop --seed 1 --check  # today's margins, on other problems
python scripts/fit_constants.py rules                  # each step rule, beside its neighbours
"""

import argparse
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
from ppa_torch.fused._cpu import _terms
from ppa_torch.methods import _stop
from ppa_torch.problems import _fitted
from ppa_torch.solver._loop import is_measured

GOAL, MOST = 1e-3, 4000
METHODS = ["admm", "cppa", "admm", "pdhg", "admm"]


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
        residual = _stop.estimate(margins, self.slack, self.change, self.age)
        stop, needed = (
            np.append(each[:-1] <= GOAL, True).argmax() for each in (residual, self.error)
        )
        return self.error[stop], self.age[stop] / self.age[needed]


def traces(family: str, seed: int) -> list[Trace]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ppa.ConvergenceWarning)
    label, build = FAMILIES[family](np.random.default_rng(seed))
    best = ppa.solve(build(torch.float64), tol=3e-5, max_iter=2 * MOST).objective
    problem, method, rows, parts = build(torch.float32), METHODS[seed % len(METHODS)], [], []
    stop = problem.advice.stop

    def estimate(margins: Any, *arguments: Any) -> Any:
        parts[:] = (np.asarray(each).copy() for each in arguments[:2])
        return real(margins, *arguments)

    def watch(progress: ppa.Progress) -> bool:
        if not is_measured(progress.iteration, stop.every):
            return False
        residual, x = progress.residual, progress._reader.primal(progress.state)
        error = problem.objective(x) / best - 1
        rows.append([np.full(len(best), progress.iteration), *parts, error.numpy()])
        return bool((residual < GOAL / 2).all() and (error < GOAL / 3).all())

    real = _stop.estimate
    with (
        mock.patch.object(_terms, "estimate", estimate),
        mock.patch.object(_stop, "estimate", estimate),
    ):
        ppa.solve(problem, method, tol=0, max_iter=MOST, callback=watch)
    group = next(name for name, margins in _fitted.MARGINS.items() if margins is stop.margins)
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
    """The margins that take the fewest steps, of those that leave every sample within the goal."""
    found = {}
    for slack, start in itertools.product([0, 0.5, 0.8, 1, 1.2, 1.5, 2, 3, 4], [0, 10, 30, 100]):
        for travel in np.geomspace(0.125, 128, 31).round(2):
            margins = slack, float(travel), start
            if all(t.outcome(margins)[0] <= max(goal, t.error[-1]) for t in group):
                found[margins] = np.mean([np.log(t.outcome(margins)[1]) for t in group])
                break
    return min(found, key=found.__getitem__)


def margins(args: argparse.Namespace, jobs: list[tuple[str, int]]) -> None:
    groups = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for found in pool.map(_kept, *zip(*jobs, strict=True), itertools.repeat(args.cache)):
            for trace in found:
                if trace.error[-1] <= GOAL:  # Otherwise it ran into the limit on steps.
                    groups[trace.group].append(trace)
    for name, group in sorted(groups.items()):
        report(f"{name}, today", _fitted.MARGINS[name], group)
        if not args.check:
            report(f"{name}, refitted", fit(group, 0.9 * GOAL), group)


def _kept(family: str, seed: int, cache: Path | None) -> list[Trace]:
    if cache is None:
        return traces(family, seed)
    path = cache / f"{family}-{seed}.pickle"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(list(map(tuple, traces(family, seed)))))
    return [Trace(*each) for each in pickle.loads(path.read_bytes())]


def steps(family: str, seed: int, name: str) -> dict[tuple[str, float], float]:
    """The mean logarithm of the steps to the goal, with each number of a rule moved both ways."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ppa.ConvergenceWarning)
    build, rule = FAMILIES[family](np.random.default_rng(seed))[1], _fitted.RULES[name]
    variants = {("today", 1.0): rule}
    for field, factor in (("scale", 2.0), ("power", 1.15), ("growth", 2.0)):
        for each in (1 / factor, factor):
            variants[field, each] = rule._replace(**{field: getattr(rule, field) * each})
    problems = {}
    for key, variant in variants.items():
        with mock.patch.dict(_fitted.RULES, {name: variant}):
            problems[key] = build(torch.float32)
    if torch.equal(
        problems["today", 1.0].advice.penalties, problems["scale", 2.0].advice.penalties
    ):
        return {}
    counts = {key: ppa.solve(each, max_iter=MOST).iterations for key, each in problems.items()}
    return {key: float(count.float().log().mean()) for key, count in counts.items()}


def rules(args: argparse.Namespace, jobs: list[tuple[str, int]]) -> None:
    with ProcessPoolExecutor() as pool:
        for name in args.rule or _fitted.RULES:
            rows = list(
                filter(None, pool.map(steps, *zip(*jobs, strict=True), itertools.repeat(name)))
            )
            means = {key: np.exp(np.mean([row[key] for row in rows])) for key in (rows or [{}])[0]}
            cells = [
                f"{field} ×{factor:.2g}: {mean:.1f}" for (field, factor), mean in means.items()
            ]
            print(
                f"{name} {tuple(_fitted.RULES[name])}, {len(rows)} batches.",
                ", ".join(cells),
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["stop", "rules"])
    parser.add_argument("--family", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--rule", nargs="+", choices=list(_fitted.RULES))
    parser.add_argument("--batches", type=int, default=200, help="of each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--check", action="store_true", help="report, but do not refit")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the runs for another fit")
    args = parser.parse_args()
    seeds = range(10_000 * args.seed, 10_000 * args.seed + args.batches)
    (margins if args.what == "stop" else rules)(args, list(itertools.product(args.family, seeds)))


if __name__ == "__main__":
    main()
