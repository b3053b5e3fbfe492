"""Train Learned Primal-Dual (Adler and Öktem 2018) for CT of random ellipses from 20 views.

Small networks replace both proximal maps of PDHG, and `Radon` joins them. The scores are for
eight new slices.
"""

import torch
from networks import Batch, at_best_weight, convolutions, started, train
from pictures import options, save, scored
from torch import Tensor, nn

import ppa_torch as ppa

args = options(__doc__, "learned_primal_dual", device=True, iterations=1000)
device, side = started(args), 64
scanner = ppa.operators.Radon(torch.arange(20, device=device) * torch.pi / 20, (side, side))
norm = float(scanner.norm(torch.ones(1, 1, side, side, device=device)))


class LearnedPrimalDual(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.dual = nn.ModuleList(convolutions(4, 2, 16, 3) for _ in range(6))
        self.primal = nn.ModuleList(convolutions(5, 4, 24, 3) for _ in range(6))

    def forward(self, y: Tensor) -> Tensor:
        x, p = scanner.fbp(y).repeat(1, 4, 1, 1), 0 * y.repeat(1, 2, 1, 1)
        for dual, primal in zip(self.dual, self.primal, strict=True):
            misfit = scanner(x[:, :1]) - y
            p = p + dual(torch.cat([p, misfit, y / norm], 1))
            x = x + primal(torch.cat([x, scanner.fbp(misfit + p[:, :1])], 1))
        return x[:, :1]


def scanned(count: int) -> Batch:
    places = torch.linspace(-1, 1, 2 * side)
    a, b, turn, row, column, level = torch.rand(6, count, 12, 1, 1)
    z = (places[:, None] - row + 0.5 + 1j * (places - column + 0.5)) * torch.exp(6.3j * turn)
    inside = (z.real / (0.05 + 0.4 * a)) ** 2 + (z.imag / (0.05 + 0.4 * b)) ** 2 < 1
    x = (inside * (0.6 * level - 0.1)).sum(1, keepdim=True).clamp(0, 1)
    y = scanner(x := nn.functional.avg_pool2d(x, 2).to(device))
    return y + 0.5 * torch.randn_like(y), x


model = LearnedPrimalDual().to(device)
train(model, lambda: scanned(3), args.iterations)
y, x = scanned(8)
save(
    args.picture,
    scored("filtered back-projection", scanner.fbp(y), x),
    scored("TV", at_best_weight(ppa.Reconstruct(scanner, bounds=(0, 1)), y, x, 3.0), x),
    scored("Learned Primal-Dual", model(y), x),
    ("truth", x),
)
