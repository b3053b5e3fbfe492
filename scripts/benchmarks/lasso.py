"""The LASSO. ppa_torch's times include its factorisation."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import ppa_torch as ppa

from .problems import SparseCoding
from .timing import header, ms, race, row


def _peers(problem: SparseCoding) -> dict[str, Callable[[float], np.ndarray]]:
    import celer
    import skglm
    import sklearn.linear_model

    A, b = np.asfortranarray(problem.A), problem.b
    common = {"alpha": problem.lam / problem.rows, "fit_intercept": False, "max_iter": 10_000}

    def scikit(dtype: type, gram: bool, tol: float) -> np.ndarray:
        model = sklearn.linear_model.Lasso(**common, tol=tol, precompute=gram)
        return model.fit(A.astype(dtype), b.T.astype(dtype)).coef_

    def one_by_one(estimator: type, tol: float) -> np.ndarray:
        return np.stack([estimator(**common, tol=tol).fit(A, target).coef_ for target in b])

    return {
        "scikit-learn": partial(scikit, np.float32, False),
        "scikit-learn, Gram": partial(scikit, np.float32, True),
        "skglm": partial(one_by_one, skglm.Lasso),
        "celer": partial(one_by_one, celer.Lasso),
    }


def compare(problem: SparseCoding, device: torch.device) -> None:
    """Each peer runs at the loosest tolerance, in steps of √10, that gets every sample to 1e-4."""
    A, b = problem.tensors(device)
    runs = {"ppa_torch": lambda: ppa.Lasso(A, problem.lam)(b)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, solve in _peers(problem).items():
            tol = next(t for t in 10 ** -np.arange(2, 9, 0.5) if problem.error(solve(t)) <= 1e-4)
            runs[f"{name}, tol {tol:.0e}"] = partial(solve, tol)
        seconds = race(runs)
        header("solver", "error", "time", "ratio")
        for name, run in runs.items():
            row(
                name,
                f"{problem.error(run()):.0e}",
                ms(seconds[name]),
                f"{seconds[name] / seconds['ppa_torch']:.2g}×",
            )


def forward(args: Namespace) -> None:
    compare(SparseCoding(256, 512, 256), args.device)


def backward(args: Namespace) -> None:
    """64×128, batch 32, gradients to the dictionary and the signals, both with default settings."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    problem = SparseCoding(64, 128, 32)
    A, b, x = cp.Parameter((64, 128)), cp.Parameter(64), cp.Variable(128)
    program = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + problem.lam * cp.norm1(x)))
    peer = CvxpyLayer(program, [A, b], [x])
    weights = torch.randn(32, 128, generator=torch.Generator().manual_seed(0))

    def gradients(
        solve: Callable[[Tensor, Tensor], Tensor], device: torch.device | str
    ) -> tuple[Tensor, ...]:
        inputs = [t.requires_grad_() for t in problem.tensors(device)]
        return torch.autograd.grad((solve(*inputs) * weights.to(device)).sum(), inputs)

    runs = {
        "ppa_torch": partial(
            gradients,
            lambda A, b: ppa.Lasso(lam=problem.lam, backward="implicit")(b, A),
            args.device,
        ),
        "cvxpylayers": partial(gradients, lambda A, b: peer(A, b)[0], "cpu"),
    }
    tight = {"eps": 1e-10, "max_iters": 100_000, "mode": "dense"}
    exact = gradients(lambda A, b: peer(A.double(), b.double(), solver_args=tight)[0], "cpu")
    seconds = race(runs)
    header("solver", "time", "ratio", "gradients' distance from cvxpylayers at 1e-10")
    for name, run in runs.items():
        errors = [
            f"{float((g.cpu() - e).norm() / e.norm()):.0e}"
            for g, e in zip(run(), exact, strict=True)
        ]
        row(
            name,
            ms(seconds[name]),
            f"{seconds[name] / seconds['ppa_torch']:.1f}×",
            ", ".join(errors),
        )
