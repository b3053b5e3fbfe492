"""TV deblurring to 1e-3 of the optimal objective.

Each peer gets its best step size, and stops at the first iterate that is good enough, which only
hindsight can tell. ppa_torch runs on its defaults, and so pays for deciding when to stop.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch

import ppa_torch as ppa

from . import by_hand, peers, tasks
from .headlines import headline
from .problems import Deblurring, reference_problem
from .tasks import ACCURACY
from .timing import header, ms, race, row, steps_until


def _steps(problem: Deblurring, method: object, most: int) -> int | None:
    layer = ppa.TVDeblur(problem.kernel, problem.lam, method=method, tol=0, max_iter=most)
    return steps_until(
        lambda x: problem.error(x) <= ACCURACY,
        lambda watch: layer.solve(problem.y, callback=lambda progress: watch(progress.x)),
    )


def _tuned(problem: Deblurring, method: Callable[[float], object], setting: float) -> float:
    """The peer's algorithm runs here, to save time."""
    return by_hand.best_setting(lambda at, most: _steps(problem, method(at), most), setting)[0]


def _from_parts(problem: Deblurring) -> ppa.Solution:
    blur = ppa.operators.Convolution(problem.kernel, problem.shape[2:])
    terms = [(ppa.functions.TVNorm(problem.lam), ppa.operators.Gradient())]
    return ppa.solve(
        ppa.Composite(ppa.functions.LeastSquares(problem.y, blur), terms, problem.y), tol=ACCURACY
    )


def compare(
    problem: Deblurring, label: str, rounds: int, work: str | None = None, detailed: bool = False
) -> None:
    """Prints a row. With the name of its ``work``, it is a headline too."""
    rho = _tuned(problem, lambda rho: ppa.ADMM(rho, 1.8), 25 * problem.lam)
    tau = _tuned(problem, lambda tau: ppa.PDHG(tau, 0.99 / (8 * tau)), 0.007 / problem.lam)
    runs, steps = tasks.deblurring(problem).runs(styles := by_hand.styles(problem.device))
    settings = {"sporco": rho, "pyproximal": tau, "deepinv": tau}
    for name, setting in settings.items():
        solve = partial(getattr(peers, name), problem, setting)
        steps[name] = steps_until(lambda x: problem.error(x) <= ACCURACY, partial(solve, 2000))
        runs[name] = partial(solve, steps[name])
    layer = ppa.TVDeblur(problem.kernel, problem.lam)
    steps["hindsight"], solution = _steps(problem, None, 1000), layer.solve(problem.y)
    assert problem.error(solution.x) <= ACCURACY
    runs["hindsight"] = partial(
        ppa.TVDeblur(problem.kernel, problem.lam, tol=0, max_iter=steps["hindsight"]), problem.y
    )
    if detailed:
        runs["parts"] = partial(_from_parts, problem)
        runs["floor"] = lambda: [torch.fft.irfft2(torch.fft.rfft2(problem.y)) for _ in range(30)]
    seconds = race(runs, rounds)
    if work is not None:
        names = {"sporco": "SPORCO", "pyproximal": "pyproximal", "deepinv": "deepinv"}
        headline(work, runs, seconds, names, rounds, by_hand.loop_names(runs))
    fastest = min(seconds[name] for name in settings)
    row(
        label,
        *(f"{ms(seconds[name])} ({steps[name]})" for name in settings),
        f"{ms(seconds['ppa_torch'])} ({int(solution.iterations.max())})",
        f"{problem.error(solution.x):.0e}",
        f"{fastest / seconds['ppa_torch']:.1f}×",
        f"{fastest / seconds['hindsight']:.1f}× ({steps['hindsight']})",
        *by_hand.best_cells(seconds, steps, *styles),
    )
    if detailed:
        print(f"\nSPORCO's rho {rho:.3g}; the others' primal step {tau:.3g}")
        share = seconds["parts"] / seconds["ppa_torch"]
        print(f"assembled from its parts: {share:.2f} times the layer's time")
        print(f"30 FFT pairs: {ms(seconds['floor'])}")


def print_header(device: torch.device) -> None:
    header(
        "problem",
        "SPORCO",
        "pyproximal",
        "deepinv",
        "ppa_torch",
        "its error",
        "ratio",
        "stopped in hindsight",
        *by_hand.loop_columns(device),
    )


def reference(args: Namespace) -> None:
    print_header(args.device)
    compare(reference_problem(args.device), "reference", 5, "TV deblurring, 512²", detailed=True)


def others(args: Namespace) -> None:
    print_header(args.device)
    blurs = {"shake": (ppa.kernels.shake(21), 3e-4), "streak": (ppa.kernels.motion(15, 30), 1e-2)}
    blurs["short shake"] = ppa.kernels.shake(13), 2e-3
    for shape, name in [
        ((1, 1, 512, 512), "short shake"),
        ((1, 1, 1024, 1024), "shake"),
        ((1, 3, 321, 481), "shake"),
        ((16, 3, 128, 128), "streak"),
    ]:
        label = f"{'×'.join(str(n) for n in shape if n > 1)}, {name}"
        compare(Deblurring(shape, *blurs[name], args.device), label, rounds=1)
