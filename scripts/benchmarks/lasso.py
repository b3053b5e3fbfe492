"""The LASSO. ppa_torch's times include making the layer, and its Gram matrix."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse
import torch
from skimage import data
from torch import Tensor

import ppa_torch as ppa

from . import by_hand, tasks
from .headlines import headline
from .problems import SparseCoding
from .timing import header, ms, race, row, steps_until

BY_SUPPORT = "SPAMS, then the support"
CPU = torch.device("cpu")


def _spams(A: np.ndarray, b: np.ndarray, lam: float) -> np.ndarray:
    """LARS, which is exact, on as many threads as we have. Columns are contiguous in ``A``."""
    import spams

    threads = torch.get_num_threads()
    return spams.lasso(b.T, D=A, lambda1=lam, mode=2, numThreads=threads).toarray().T


def _spams_by_descent(A: np.ndarray, b: np.ndarray, lam: float, tol: float) -> np.ndarray:
    import spams

    start = scipy.sparse.csc_matrix((A.shape[1], len(b)), dtype=A.dtype)
    options = {"itermax": 10_000, "tol": tol, "numThreads": torch.get_num_threads()}
    return spams.cd(b.T, A, start, lambda1=lam, mode=2, **options).toarray().T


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

    gram = {"scikit-learn, Gram": partial(scikit, np.float32, True)} if problem.count > 1 else {}
    single = A.astype(np.float32), b.astype(np.float32), problem.lam
    descent = {"SPAMS, descent": partial(_spams_by_descent, *single)} if problem.count > 1 else {}
    return {
        "SPAMS": lambda tol: _spams(*single),
        **descent,
        "scikit-learn": partial(scikit, np.float32, False),
        **gram,
        "skglm": partial(one_by_one, skglm.Lasso),
        "celer": partial(one_by_one, celer.Lasso),
    }


def compare(problem: SparseCoding, device: torch.device, work: str | None = None) -> None:
    """Each peer runs at the loosest tolerance, in steps of √10, that gets every sample to 1e-4."""
    A, b = problem.tensors(device)
    runs = {"ppa_torch": lambda: ppa.Lasso(lam=problem.lam)(b, A)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, solve in _peers(problem).items():
            tol = next(t for t in 10 ** -np.arange(2, 9, 0.5) if problem.error(solve(t)) <= 1e-4)
            runs[name if name == "SPAMS" else f"{name}, tol {tol:.0e}"] = partial(solve, tol)
        seconds = race(runs, 3)
        if work is not None:
            headline(work, runs, seconds, {name: name.split(",")[0] for name in list(runs)[1:]})
        header("solver", "error", "time", "ratio")
        for name, run in runs.items():
            row(
                name,
                f"{problem.error(run()):.0e}",
                ms(seconds[name]),
                f"{seconds[name] / seconds['ppa_torch']:.2g}×",
            )


def forward(args: Namespace) -> None:
    compare(SparseCoding(256, 512, 256), args.device, "LASSO, 256 signals")


def _on_the_support(lam: float, A: Tensor, b: Tensor) -> Tensor:
    """SPAMS finds the signs. Autograd then differentiates one small solve for each signal."""
    found = _spams(np.asfortranarray(A.detach().numpy()), b.detach().numpy(), lam)
    signs = torch.from_numpy(found).sign()
    used, index = signs.abs().topk(int(signs.abs().sum(1).max()), 1)
    columns = A.T[index] * used.unsqueeze(2)
    gram = columns @ columns.mT + (1 - used).diag_embed()
    rhs = columns @ b.unsqueeze(2) - lam * signs.gather(1, index).unsqueeze(2)
    return torch.zeros_like(signs).scatter(1, index, torch.linalg.solve(gram, rhs).squeeze(2))


def backward(args: Namespace) -> None:
    """64×128, batch 32, gradients to the dictionary and the signals, both with default settings."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    problem = SparseCoding(64, 128, 32)
    A, b, x = cp.Parameter((64, 128)), cp.Parameter(64), cp.Variable(128)
    program = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + problem.lam * cp.norm1(x)))
    peer = CvxpyLayer(program, [A, b], [x], solver="DIFFCP")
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
        BY_SUPPORT: partial(gradients, partial(_on_the_support, problem.lam), "cpu"),
    }
    exact = gradients(lambda A, b: _on_the_support(problem.lam, A.double(), b.double()), "cpu")
    seconds = race(runs)
    headline(
        "LASSO with gradients", runs, seconds, {"cvxpylayers": "cvxpylayers"}, loops=[BY_SUPPORT]
    )
    header("solver", "time", "ratio", "gradients' distance from the last row's in float64")
    for name, run in runs.items():
        errors = [
            f"{float((g.cpu() - e).norm() / e.norm()):.0e}"
            for g, e in zip(run(), exact, strict=True)
        ]
        row(
            name,
            ms(seconds[name]),
            f"{seconds[name] / seconds['ppa_torch']:.2f}×",
            ", ".join(errors),
        )


def sparse(args: Namespace) -> None:
    """One signal with 10 non-zeros, through a dictionary with many columns."""
    for rows, columns in ((500, 5000), (1000, 50_000)):
        print(f"\n{rows}×{columns}\n")
        work = "LASSO, one wide problem" if columns == 5000 else None
        compare(SparseCoding(rows, columns, 1, 0.1, 10 / columns), args.device, work)


def convolutional(args: Namespace) -> None:
    """32 filters of 8×8 to 1e-3. SPORCO gets its best constant penalty, and stops in hindsight."""
    header("image", "SPORCO", "ppa_torch", "its error", "ratio", *by_hand.loop_columns(CPU))
    tuned = _against_sporco(1, 128, None)
    _against_sporco(1, 512, tuned)  # The penalty that is best at 128² serves at 512² too.
    _against_sporco(3, 128, None)


def _against_sporco(channels: int, side: int, rho: float | None) -> float:
    from sporco import signal, util
    from sporco.admm.cbpdn import ConvBPDN

    known = util.convdicts()
    bank = known["G:8x8x32"][:, :, None] if channels == 1 else known["RGB:8x8x3x64"][..., :32]
    image = (
        torch.tensor(data.astronaut() / 255)
        .float()
        .permute(2, 0, 1)[:channels, :: 512 // side, :: 512 // side]
    )
    details, lam = (
        signal.tikhonov_filter(image.permute(1, 2, 0).numpy(), 5, 16)[1].astype("f4"),
        0.05,
    )
    y, bank = torch.tensor(details).permute(2, 0, 1)[None].contiguous(), bank.astype("f4")
    layer = ppa.ConvLasso(torch.tensor(bank).permute(3, 2, 0, 1), lam)
    layer(y[..., :16, :16])
    start = time.perf_counter()
    solution, ours = layer.solve(y), time.perf_counter() - start
    problem = solution._reader.problem
    optimum = ppa.solve(problem, tol=4e-4, start=solution.state).objective

    def steps(rho: float, most: int) -> int | None:
        """The same algorithm runs here, to save time."""

        def run(watch: Callable[[Tensor], None]) -> None:
            fixed = replace(problem, step=torch.full_like(problem.step, 1 / rho))
            ppa.solve(
                fixed,
                ppa.ADMM(rho, 1.8),
                tol=0,
                max_iter=most,
                callback=lambda p: watch(
                    p.x if p.iteration % 4 == 0 and p.iteration > 24 else None
                ),
            )

        return steps_until(lambda x: x is not None and problem.objective(x) <= 1.001 * optimum, run)

    if rho is None:
        rho = min((0.7 * 1.5**k for k in range(1, 5)), key=lambda each: steps(each, 300) or 300)
    count = steps(rho, 1000)
    assert count is not None
    options = {
        "MaxMainIter": count,
        "rho": rho,
        "RelaxParam": 1.8,
        "AutoRho": {"Enabled": False},
        "FastSolve": True,
    }

    def peer() -> np.ndarray:
        given = (bank[:, :, 0], details[..., 0]) if channels == 1 else (bank, details)
        return ConvBPDN(*given, lam, ConvBPDN.Options(options), dimK=0).solve()

    start = time.perf_counter()
    codes, first = peer(), time.perf_counter() - start
    codes = torch.tensor(codes.reshape(side, side, -1)).permute(2, 0, 1)[None].roll((4, 4), (2, 3))
    assert problem.objective(codes) <= 1.0015 * optimum
    seconds, counts, styles = {"ppa_torch": ours, "peer": first}, {}, by_hand.styles(CPU)
    if side < 512:  # The large image is timed once.
        runs = {"ppa_torch": partial(layer, y)}
        if channels == 1:
            runs, counts = tasks.coding(y, layer.filters).runs(styles)
        seconds = race(runs := runs | {"peer": peer}, 2)
        if channels == 1:
            loops = by_hand.loop_names(runs)
            headline("Convolutional LASSO, 128²", runs, seconds, {"peer": "SPORCO"}, 2, loops)
    ours, theirs = seconds["ppa_torch"], seconds["peer"]
    row(
        f"{channels}×{side}×{side}",
        f"{ms(theirs)} ({count})",
        f"{ms(ours)} ({int(solution.iterations)})",
        f"{float(solution.objective / optimum - 1):.0e}",
        f"{theirs / ours:.1f}×",
        *by_hand.best_cells(seconds, counts, *styles),
    )
    return rho
