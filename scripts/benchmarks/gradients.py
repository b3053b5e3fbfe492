"""Implicit gradients beside unrolled ones, and Anderson acceleration beside torchdeq's."""

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import ppa_torch as ppa

from .problems import Deblurring, sharp_images
from .timing import header, ms, race, row


def crops() -> list[tuple[Tensor, ...]]:
    """32 crops of photographs of 96², each with its truth, its kernel and its ``lam``."""
    kernels = [ppa.kernels.gaussian(1.5), ppa.kernels.disk(3), ppa.kernels.shake(13)]
    generator, cases = torch.Generator().manual_seed(0), []
    for k, x in enumerate(sharp_images((32, 3, 96, 96)).mean(1, keepdim=True).split(1)):
        y = ppa.operators.Convolution(kernels[k % 3], (96, 96))(x)
        y = y + 0.01 * torch.randn(y.shape, generator=generator)
        cases.append((x, y, kernels[k % 3], torch.tensor([1e-3, 2e-3, 5e-3, 1e-2][k % 4])))
    return cases


def gradients(case: tuple[Tensor, ...], dtype: torch.dtype = torch.float32, **options: Any) -> Any:
    truth, *inputs = (t.to(dtype).clone().requires_grad_() for t in case)
    return torch.autograd.grad((ppa.TVDeblur(**options)(*inputs) - truth).square().sum(), inputs)


def converged(case: tuple[Tensor, ...], **options: Any) -> Any:
    """The gradients in double precision, at tolerances far below the defaults."""
    tight = {"backward": "implicit", "tol": 1e-9, "max_iter": 8192, "backward_tol": 1e-5}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stopped at max_iter", ppa.ConvergenceWarning)
        return gradients(case, torch.float64, **tight, **options)


def implicit(args: Namespace) -> None:
    warnings.filterwarnings("ignore", ".*steps are kept for the backward pass", RuntimeWarning)
    header(
        "problem", "mode", "mean time", "ratio: mean, worst", "input: mean, worst", "kernel", "lam"
    )
    _compare("circular", crops())
    _compare("open edges", crops()[:8], boundary="open")


def _compare(problem: str, cases: list[tuple[Tensor, ...]], **model: Any) -> None:
    modes = {"unrolled, tol 1e-4": {"tol": 1e-4}, "implicit": {"backward": "implicit"}}
    times, errors = [], []
    for case in cases:
        exact = converged(case, **model)
        runs = {
            name: partial(gradients, case, **model, **options) for name, options in modes.items()
        }
        times.append(list(race(runs, 2).values()))
        found = (zip(run(), exact, strict=True) for run in runs.values())
        errors.append([[float((a - b).norm() / b.norm()) for a, b in pairs] for pairs in found])
    seconds, table = torch.tensor(times), torch.tensor(errors)
    for k, name in enumerate(modes):
        ratios = seconds[:, k] / seconds[:, 0]
        cells = (f"{column.mean():.2%}, {column.max():.2%}" for column in table[:, k].T)
        row(
            problem,
            name,
            ms(float(seconds[:, k].mean())),
            f"{ratios.mean():.1f}, {ratios.max():.1f}",
            *cells,
        )


class _Smoother(torch.nn.Module):
    """A gradient step on a convex function of learned filters' responses, so it is averaged."""

    def __init__(self) -> None:
        super().__init__()
        filters = torch.randn(64, 1, 5, 5, generator=torch.Generator().manual_seed(0))
        filters = filters - filters.mean((2, 3), keepdim=True)
        power = torch.fft.fft2(filters, (64, 64)).abs().square().sum(0).max()
        self.filters = torch.nn.Parameter(filters / power.sqrt())

    def forward(self, v: Tensor) -> Tensor:
        responses = torch.nn.functional.conv2d(v, self.filters, padding=2)
        clipped = 0.003 * torch.tanh(responses / 0.003)
        return v - torch.nn.functional.conv_transpose2d(clipped, self.filters, padding=2)


def equilibrium(args: Namespace) -> None:
    """One plug-and-play fixed point, to 1e-4 of itself. torchdeq iterates the same ADMM map."""
    from torchdeq.solver import anderson_solver

    problem, rho = (
        Deblurring((1, 1, 128, 128), ppa.kernels.gaussian(1.5), 0, torch.device("cpu")),
        0.5,
    )
    denoiser, y = _Smoother().requires_grad_(False), problem.y
    offset, inverse = (
        problem.spectrum.conj() * torch.fft.rfft2(y),
        1 / (problem.spectrum.abs() ** 2 + rho),
    )

    def data_step(v: Tensor) -> Tensor:
        return torch.fft.irfft2((offset + rho * torch.fft.rfft2(v)) * inverse)

    def step(v: Tensor) -> Tensor:
        z = denoiser(v)
        return v + data_step(2 * z - v) - z

    def ours(method: Any, steps: int) -> Tensor:
        return ppa.PlugAndPlay(denoiser, rho, method=method, max_iter=steps)(y, problem.kernel)

    anderson = ppa.methods.Anderson(ppa.ADMM(relaxation=1.0))
    solvers = {
        "ADMM": partial(ours, "admm"),
        "with Anderson": partial(ours, anderson),
        "torchdeq's Anderson": lambda steps: denoiser(
            anderson_solver(step, problem.blur(y), steps, 0.0)[0]
        ),
    }
    exact, counts = ours(anderson, 500), {}
    for name, solve in solvers.items():
        trials = (round(8 * 1.15**k) for k in range(32))
        counts[name] = next(
            (n for n in trials if (solve(n) - exact).norm() < 1e-4 * exact.norm()), None
        )
    seconds = race({name: partial(solvers[name], n) for name, n in counts.items() if n}, 2)
    header("solver", "steps", "time")
    for name, count in counts.items():
        row(name, count or "over 600", ms(seconds[name]) if count else "")
