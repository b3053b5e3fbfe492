"""A small CNN predicts a weight for each pixel, and trains through the TV denoising layer."""

import torch
from pictures import options, psnr, save, scored
from skimage import data
from torch import Tensor, nn
from torchvision.transforms import v2

import ppa_torch as ppa

args = options(__doc__, "learn_lam_map", iterations=300)

torch.manual_seed(0)
to_grey = v2.Compose([v2.ToImage(), v2.Grayscale(), v2.ToDtype(torch.float32, scale=True)])
photographs = [to_grey(load()) for load in (data.astronaut, data.coffee, data.coins, data.brick)]
held_out, crop = to_grey(data.camera())[None], v2.RandomCrop(48)


def noisy(x: Tensor) -> Tensor:
    """Shot noise is stronger where the image is bright, so no single weight suits it."""
    return torch.poisson(60 * x) / 60


network = nn.Sequential(
    nn.Conv2d(1, 16, 5, padding=2, padding_mode="reflect"),
    nn.ReLU(),
    nn.Conv2d(16, 16, 3, padding=1),
    nn.ReLU(),
    nn.Conv2d(16, 1, 3, padding=1),
)
layer = ppa.TVDenoise(tol=0, max_iter=15)


def weights(y: Tensor) -> Tensor:
    return 0.06 * network(4 * (y - 0.5)).exp()


optimiser = torch.optim.Adam(network.parameters(), 5e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.iterations)
for _ in range(args.iterations):
    sharp = torch.stack([crop(photograph) for photograph in photographs * 2])
    optimiser.zero_grad()
    y = noisy(sharp)
    (layer(y, lam=weights(y)) - sharp).square().mean().log().backward()
    optimiser.step()
    schedule.step()

with torch.no_grad():
    y = noisy(held_out)
    single = max((layer(y, lam=0.01 * k) for k in range(4, 12)), key=lambda x: psnr(x, held_out))
    results = {"noisy": y, "best single lam": single, "learned map": layer(y, lam=weights(y))}
    panels = [scored(name, x, held_out) for name, x in results.items()]
    panels.append(("the map", weights(y) / weights(y).quantile(0.98)))
save(args.picture, *((title, x[..., 60:260, 160:360]) for title, x in panels))
