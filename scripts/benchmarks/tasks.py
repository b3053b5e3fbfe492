"""The headline problems, each with our layer, its accuracy and its hand-written rivals.

They need no other library of solvers, so the GPU report can run them on a bare machine.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import ppa_torch as ppa

from . import by_hand, loops
from .by_hand import Rival
from .problems import Deblurring, noise_like, sharp_images

ACCURACY = 1e-3


@dataclass
class Task:
    layer: Any
    y: Tensor
    rivals: list[Rival]
    parts: dict[str, Any] = field(default_factory=dict)
    """What the problem was made from, for the other libraries."""

    def __post_init__(self) -> None:
        self.solution = self.layer.to(self.y.device).solve(self.y)
        self.problem = self.solution._reader.problem
        self.optimum = ppa.solve(self.problem, tol=1e-4, start=self.solution.state).objective

    def error(self, x: Tensor) -> float:
        """The worst sample's relative excess over the optimum, at the solver's variable ``x``."""
        return float((self.problem.objective(x) / self.optimum).max() - 1)

    def is_good(self, x: Tensor) -> bool:
        return self.error(x) <= ACCURACY

    @property
    def our_error(self) -> float:
        return float((self.solution.objective / self.optimum).max() - 1)

    def runs(self, styles: tuple[str, ...]) -> tuple[dict[str, Callable[[], Any]], dict[str, int]]:
        """Ours and the rivals', all held to `ACCURACY`; and their steps."""
        runs, steps = by_hand.runs_of(self.rivals, self.is_good, styles)
        assert self.our_error <= ACCURACY
        for name, run in runs.items():
            assert self.error(run()) <= 1.1 * ACCURACY, f"{name} is not accurate enough"
        runs["ppa_torch"] = partial(self.layer, self.y)
        return runs, {**steps, "ppa_torch": int(self.solution.iterations.max())}


def deblurring(problem: Deblurring) -> Task:
    y, kernel, lam = problem.y, problem.kernel, problem.lam
    rival = Rival("ADMM", partial(loops.deblurring, y, kernel, lam), 25 * lam)
    return Task(ppa.TVDeblur(kernel, lam), y, [rival])


def _noisy(side: int, device: torch.device) -> Tensor:
    x = sharp_images((1, 1, side, side))
    return (x + noise_like(x, 0.1)).to(device)


def denoising(side: int, device: torch.device) -> Task:
    y = _noisy(side, device)
    rivals = [
        Rival("ADMM", partial(loops.denoising, y, 0.1), 4.0),
        Rival("PDHG", partial(loops.dual_denoising, y, 0.1), 1.0),
    ]
    return Task(ppa.TVDenoise(0.1), y, rivals)


def tgv(side: int, device: torch.device) -> Task:
    y = _noisy(side, device)
    rival = Rival("ADMM", partial(loops.tgv, y, 0.08), 2.8)
    return Task(ppa.Reconstruct(ppa.operators.Identity(), 0.08, "tgv"), y, [rival])


def enlarging(side: int, device: torch.device, factor: int = 2) -> Task:
    kernel = ppa.kernels.gaussian(0.5 * factor).to(device)
    A = ppa.operators.Downsampling(kernel, factor)
    y = A(sharp_images((1, 1, side, side)).to(device))
    y = y + noise_like(y, 0.01)
    rival = Rival("ADMM", partial(loops.enlarging, y, kernel, factor, 1e-3), 0.03)
    return Task(ppa.Reconstruct(A, 1e-3), y, [rival], {"A": A})


def coil_maps(side: int, coils: int) -> Tensor:
    """Those of straight wires around the image."""
    places = torch.linspace(-1, 1, side)
    around = 1.5 * torch.exp(2j * math.pi * torch.arange(coils) / coils).view(-1, 1, 1)
    maps = 1 / (places[:, None] + 1j * places - around)
    return maps / maps.abs().square().sum(0).sqrt()


def scanner(side: int, coils: int, device: Any = "cpu") -> ppa.operators.MaskedFourier:
    """It samples a quarter of the spectrum, at random but denser in the middle."""
    lines = torch.fft.fftfreq(side)
    draw = torch.rand(side, side, generator=torch.Generator().manual_seed(0))
    mask = (draw < 0.075 / (torch.hypot(lines[:, None], lines) + 1e-3)).float().to(device)
    return ppa.operators.MaskedFourier(
        mask, coil_maps(side, coils).to(device) if coils > 1 else None
    )


def complex_image(side: int) -> Tensor:
    return sharp_images((1, 1, side, side)) * torch.exp(1j * torch.linspace(-1, 1, side))


def mri(side: int, device: torch.device, coils: int = 1) -> Task:
    A = scanner(side, coils, device)
    y, mask, maps = A(complex_image(side).to(device)), A.mask, A.sensitivities
    y = y + mask * noise_like(y, 0.01)
    loop = partial(loops.scanning, y, mask) if maps is None else partial(loops.coils, y, mask, maps)
    return Task(ppa.Reconstruct(A, 2e-3), y, [Rival("ADMM", partial(loop, 2e-3), 0.05)], {"A": A})


def coding(y: Tensor, filters: Tensor) -> Task:
    rival = Rival("ADMM", partial(loops.coding, y, filters, 0.05), 2.0)
    return Task(ppa.ConvLasso(filters, 0.05), y, [rival])


def coding_with_patches(side: int, device: torch.device) -> Task:
    """A photograph's details, with 32 of its own 8×8 patches as the filters."""
    x = sharp_images((1, 1, side, side))
    y = x - ppa.operators.Convolution(ppa.kernels.gaussian(2.0), (side, side))(x)
    patches = nn.functional.unfold(y, 8, stride=4)[0].T
    strongest = patches[patches.norm(dim=1).topk(32).indices]
    return coding(y.to(device), nn.functional.normalize(strongest).view(32, 1, 8, 8).to(device))


class _Unrolled(nn.Module):
    """The hand-written deblurring loop, with a learned weight and penalty."""

    def __init__(self, problem: Deblurring, steps: int, style: str) -> None:
        super().__init__()
        self.kernel, self.steps, self.style = problem.kernel, steps, style
        self.logs = nn.Parameter(problem.y.new_tensor([problem.lam, 25 * problem.lam]).log())

    def forward(self, y: Tensor) -> Tensor:
        loop = loops.deblurring(y, self.kernel, *self.logs.exp())
        return by_hand.finish(loop, self.steps, self.style)


def trainer(problem: Deblurring, model: nn.Module, *inputs: object) -> Callable[[], None]:
    """One step of Adam."""
    optimiser = torch.optim.Adam(model.parameters(), 1e-6)

    def step() -> None:
        optimiser.zero_grad()
        (model(problem.y, *inputs) - problem.sharp).square().mean().backward()
        optimiser.step()

    return step


def unrolled(problem: Deblurring, **options: Any) -> Callable[[], None]:
    """A training step through 20 of our iterations, with learned ``lam`` and step sizes."""
    fixed = {"tol": 0, "max_iter": 20, "learn": ["lam", "steps"], **options}
    return trainer(problem, ppa.TVDeblur(problem.kernel, problem.lam, **fixed).to(problem.device))


def training(problem: Deblurring, styles: tuple[str, ...]) -> dict[str, Callable[[], None]]:
    runs = {f"ADMM, {style}": trainer(problem, _Unrolled(problem, 20, style)) for style in styles}
    return {**runs, "ppa_torch": unrolled(problem)}
