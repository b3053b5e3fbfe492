"""Reproduce the experiments in He's and Wen's lectures, beside the published figures.

    python scripts/reproduce.py                # everything; a few minutes
    python scripts/reproduce.py correlation

The tables are from Bingsheng He, "Relaxed PPA-based contraction methods for linearly constrained
convex optimization", §4; the three-block example is from Chen, He, Ye and Yuan (2016).
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from skimage import data, transform
from torch import Tensor
from torchvision.utils import save_image

import ppa_torch as ppa
from ppa_torch.methods import CPPA, PDHG, BlockADMM, Contraction, Method

CORRELATION = {100: (22, 22), 200: (25, 22), 500: (27, 22), 1000: (31, 25)}
"""Size: the published steps of C-PPA and of contraction method I."""
COMPLETION = {(10, 0.12): (77, 56), (50, 0.39): (37, 27), (100, 0.58): (31, 29)}
"""Rank and share seen: the same."""


def linear_program_path(method: Method, steps: int) -> list[list[float]]:
    """``(x₁, x₂, λ)`` after each step on ``min x₁ + 2x₂`` with ``x₁ + x₂ = 1``, ``x ≥ 0``."""
    problem, path = (
        ppa.models.linear_program(torch.tensor([1.0, 2.0]), torch.ones(1, 2), torch.ones(1)),
        [],
    )

    def record(progress: ppa.Progress) -> None:
        path.append([*progress.state.x[0].tolist(), 0 - progress.state.p[0].item()])

    ppa.solve(problem, method, tol=0, max_iter=steps, callback=record)
    return path


def pdhg_period() -> int:
    path = linear_program_path(PDHG(1.0, 1.0, 0, order="primal-dual", unchecked=True), 20)
    return path[1:].index(path[0]) + 1


def cppa_exact_step() -> int:
    return (
        linear_program_path(CPPA(1.0, 1.0, 1.0, order="primal-dual", unchecked=True), 20).index(
            [1, 0, 1]
        )
        + 1
    )


def three_block_rate(scheme: str) -> float:
    """The spectral radius of one step, which is linear here, found by autograd."""
    columns = torch.tensor([[1, 1, 1], [1, 1, 2], [1, 2, 2]], dtype=torch.float64).split(1, 1)
    zero = torch.zeros(1, 3, dtype=torch.float64)
    problem = ppa.Separable(
        [(ppa.functions.Zero(), column, zero[:, :1]) for column in columns], zero
    )
    method = BlockADMM(1.0, scheme=scheme, unchecked=True)
    state = ppa.solve(problem, method, tol=0, max_iter=1).state

    def step(v: Tensor) -> Tensor:
        *centres, p = v.view(4, 1, 3)
        seen, start = [], state._replace(centres=tuple(centres), p=p)
        ppa.solve(
            problem,
            method,
            tol=0,
            max_iter=1,
            start=start,
            callback=lambda now: seen.append(now.state),
        )
        return torch.cat([*seen[0].centres, seen[0].p], 1)[0]

    return float(
        torch.linalg.eigvals(torch.autograd.functional.jacobian(step, zero.repeat(1, 4)[0]))
        .abs()
        .max()
    )


def correlation_steps(size: int) -> list[int]:
    """Stops when no entry of ``v − ṽ`` exceeds 1e-5."""
    U = torch.rand(size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    identity = torch.eye(size, dtype=torch.float64)
    problem, counts = ppa.models.nearest_correlation(U + U.T - 1 + identity), []
    for kind, product, s in ((CPPA, 1.01, 0.5), (Contraction, 0.65, 0.4)):
        last = [identity]

        def small(progress: ppa.Progress, last: list[Tensor] = last, s: float = s) -> bool:
            X, last[0] = last[0], progress.state.x[0]
            return max((X - progress.x).abs().max(), (X.diagonal() - 1).abs().max() / s) < 1e-5

        method = kind(primal_step=s / product, dual_step=1 / s, relaxation=1.5)
        counts.append(
            int(ppa.solve(problem, method, tol=0, max_iter=200, callback=small).iterations)
        )
    return counts


def completion_steps(rank: int, share: float, size: int = 1000) -> list[int]:
    """Stops at a relative error of 1e-4 on the entries seen."""
    generator = torch.Generator().manual_seed(0)
    left, right = torch.randn(2, size, rank, dtype=torch.float64, generator=generator)
    M, mask = left @ right.T, torch.rand(size, size, generator=generator) < share
    problem, counts = ppa.models.matrix_completion(M, mask), []

    def close(progress: ppa.Progress) -> bool:
        return (progress.x - M)[mask].norm() <= 1e-4 * M[mask].norm()

    for kind, product, r in ((CPPA, 1.01, 0.005), (Contraction, 0.65, 0.004)):
        method = kind(primal_step=1 / r, dual_step=r / product, relaxation=1.5)
        counts.append(
            int(ppa.solve(problem, method, tol=0, max_iter=300, callback=close).iterations)
        )
    return counts


def salt_and_pepper(picture: Path) -> float:
    """The PSNR of TV-L1 in [0, 1]: ``camera`` at 1024², blur σ = 2, half the pixels 0 or 1."""
    sharp = torch.from_numpy(transform.resize(data.camera(), (1024, 1024), 3)).float()
    kernel, draw = (
        ppa.kernels.gaussian(2.0),
        torch.rand(1024, 1024, generator=torch.Generator().manual_seed(0)),
    )
    y = torch.where(
        draw < 0.5, (draw < 0.25).float(), ppa.operators.Convolution(kernel, sharp.shape)(sharp)
    )
    x = ppa.deblur(y, kernel, fidelity="l1", bounds=(0, 1), boundary="circular")
    picture.parent.mkdir(parents=True, exist_ok=True)
    save_image(torch.stack([sharp, y, x]).unsqueeze(1), picture)
    return -10 * np.log10(float((x - sharp).square().mean()))


def main() -> None:
    sections = ["small", "correlation", "completion", "picture"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--picture", type=Path, default="out/salt_and_pepper.png")
    args = parser.parse_args()
    if set(args.sections) - set(sections):
        parser.error(f"expected sections from: {', '.join(sections)}")
    chosen = args.sections or sections

    def row(*cells: object) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    row("experiment", "published", "here")
    row("---", "---", "---")
    if "small" in chosen:
        row("Linear program: period of the original PDHG", 6, pdhg_period())
        row("Linear program: step at which C-PPA is exact", 3, cppa_exact_step())
        for scheme, published in (
            ("direct", "1.0278, diverges"),
            ("back-substitution", "converges"),
            ("parallel", "converges"),
        ):
            row(
                f"Three blocks, {scheme}: spectral radius",
                published,
                f"{three_block_rate(scheme):.4f}",
            )
    for size, published in CORRELATION.items() if "correlation" in chosen else ():
        row(
            f"Nearest correlation, n = {size}: steps of C-PPA, contraction I",
            published,
            tuple(correlation_steps(size)),
        )
    for case, published in COMPLETION.items() if "completion" in chosen else ():
        row(
            f"Completion, rank {case[0]}, {case[1]:.0%} seen: the same",
            published,
            tuple(completion_steps(*case)),
        )
    if "picture" in chosen:
        row(
            "TV-L1 in [0, 1], 1024², 50% salt and pepper",
            "restored",
            f"{salt_and_pepper(args.picture):.1f} dB",
        )


if __name__ == "__main__":
    main()
