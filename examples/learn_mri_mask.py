"""Learn which quarter of the rows an MRI scan should measure, through the reconstruction."""

import torch
from pictures import options, save, scored
from torch import Tensor

import ppa_torch as ppa

args = options(__doc__, "learn_mri_mask", iterations=150)
SIDE, ROWS = 64, 16


def heads(count: int) -> Tensor:
    """Random ellipses inside a larger one."""
    grid = torch.stack(torch.meshgrid([torch.linspace(-1, 1, SIDE)] * 2, indexing="ij"), -1)
    centres, shapes = (
        torch.rand(count, 12, 1, 1, 2) - 0.5,
        3 * torch.eye(2) + 2 * torch.randn(count, 12, 1, 2, 2),
    )
    inside = torch.sigmoid(20 * (0.8 - ((grid - centres) @ shapes).norm(dim=-1)))
    tissue = 0.45 + (inside * (torch.rand(count, 12, 1, 1) - 0.5) / 2).sum(1, keepdim=True)
    return tissue.clamp(0, 1) * torch.sigmoid(
        60 * (0.9 - (grid * torch.tensor([1, 1.2])).norm(dim=-1))
    )


def scan(images: Tensor, rows: Tensor) -> Tensor:
    operator = ppa.operators.MaskedFourier(rows.unsqueeze(1), real=True)
    noise = 0.01 * torch.randn_like(images, dtype=torch.complex64)
    return layer(operator(images) + rows.unsqueeze(1) * noise, operator)


def chosen(scores: Tensor) -> Tensor:
    """The best rows, as a mask of zeros and ones."""
    return (scores >= scores.topk(ROWS).values[-1]).float()


torch.manual_seed(0)
layer, held_out = ppa.Reconstruct(lam=3e-3, tol=0, max_iter=20), heads(16)
scores = torch.nn.Parameter(torch.randn(SIDE) - 5 * torch.fft.fftfreq(SIDE).abs())
scores.data[0] = 3
first, optimiser = chosen(scores), torch.optim.Adam([scores], 0.15)
for _ in range(args.iterations):
    # Soft weights tell of every row, where a row at exactly zero would get no gradient.
    images, noisy = heads(8), scores + 0.5 * torch.randn(SIDE)
    rows = torch.sigmoid(2 * (noisy - noisy.topk(ROWS).values[-1])) ** 3
    optimiser.zero_grad()
    (scan(images, rows) - images).square().mean().log().backward()
    optimiser.step()

panels = []
for name, rows in (("random", first), ("learned", chosen(scores))):
    title, images = scored(name, scan(held_out, rows), held_out)
    panels += [
        (f"{name} rows", torch.fft.fftshift(rows).unsqueeze(1).expand(-1, SIDE)),
        (title, images[0]),
    ]
save(args.picture, *panels)
