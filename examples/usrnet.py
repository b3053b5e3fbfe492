"""Train an enlarger in the style of USRNet (Zhang, Van Gool and Timofte 2020).

`PlugAndPlay` takes exact data steps, and learns each one's penalty and noise level with the
network. The scores are for three held-out images.
"""

import torch
from networks import HELD_OUT, Batch, at_best_weight, convolutions, crops, started, train
from pictures import options, save, scored
from torch import Tensor, nn

import ppa_torch as ppa

args = options(__doc__, "usrnet", device=True, iterations=1000)
device = started(args)
halve = ppa.operators.Downsampling(ppa.kernels.gaussian(1.2).to(device), 2)


class Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = convolutions(2, 1)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return x + self.network(torch.cat([x - 0.5, sigma.expand_as(x)], 1))


class USRNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        penalty, sigma = torch.logspace(-2, -1.3, 5), torch.linspace(0.5, 0.1, 5)
        learn = ["penalty", "sigma"]
        self.steps = ppa.PlugAndPlay(Denoiser(), penalty, sigma, method="hqs", learn=learn)

    def forward(self, y: Tensor) -> Tensor:
        return self.steps(y, halve, x0=nn.functional.interpolate(y, scale_factor=2))


def shrunk(images: Tensor) -> Batch:
    y = halve(x := images.to(device))
    return y + 0.01 * torch.randn_like(y), x


model = USRNet().to(device)
train(model, lambda: shrunk(crops(6, 48)), args.iterations)
y, x = shrunk(HELD_OUT)
save(
    args.picture,
    ("input", y),
    scored("TV", at_best_weight(ppa.Reconstruct(halve), y, x, 7e-4), x),
    scored("USRNet", model(y), x),
    ("truth", x),
)
