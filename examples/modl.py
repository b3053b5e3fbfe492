"""Train MoDL (Aggarwal, Mani and Jacob 2019) for MRI with eight coils and a third of the lines.

One network alternates with `DataConsistency`. The scores are for three held-out images.
"""

import torch
from networks import HELD_OUT, Batch, at_best_weight, convolutions, crops, started, train
from pictures import options, save, scored
from torch import Tensor, nn

import ppa_torch as ppa

args = options(__doc__, "modl", device=True, iterations=1000)
device = started(args)


def scanner(side: int) -> ppa.operators.Operator:
    places = torch.linspace(-1, 1, side, device=device)
    wires = 1.5 * torch.exp(2j * torch.pi * torch.arange(8, device=device) / 8).view(-1, 1, 1)
    coils = nn.functional.normalize(1 / (places[:, None] + 1j * places - wires), dim=0)
    lines = (torch.arange(side, device=device) % 4 == 0) | (places.abs() < 0.13)
    return ppa.operators.MaskedFourier(lines, coils, centred=True)


class MoDL(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = convolutions(2, 2, 32, 5)
        self.data_step = ppa.DataConsistency(0.1, max_iter=5, tol=0, learn=True)

    def forward(self, y: Tensor) -> Tensor:
        A = scanner(y.shape[-1])
        x = self.data_step(A.adjoint(y), y, A)
        for _ in range(6):
            change = self.network(torch.cat([x.real, x.imag], 1))
            x = self.data_step(x + torch.complex(*change.chunk(2, 1)), y, A)
        return x


def scanned(images: Tensor) -> Batch:
    x = images.to(device) * torch.exp(1j * torch.linspace(-1, 1, images.shape[-1], device=device))
    y = scanner(x.shape[-1])(x)
    return y + 0.03 * torch.randn_like(y) * (y != 0), x


model = MoDL().to(device)
train(model, lambda: scanned(crops(2, 64)), args.iterations)
y, x = scanned(HELD_OUT)
save(
    args.picture,
    scored("zero-filled", scanner(128).adjoint(y), x),
    scored("TV", at_best_weight(ppa.Reconstruct(scanner(128)), y, x, 7e-3), x),
    scored("MoDL", model(y), x),
    ("truth", x),
)
