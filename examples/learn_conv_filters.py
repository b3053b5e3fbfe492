"""Learn convolutional filters end to end: sparse codes of a noisy image must rebuild the clean
one."""

import torch
from pictures import options, save, scored
from skimage import data
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad
from torchvision.utils import make_grid

import ppa_torch as ppa

args = options(__doc__, "learn_conv_filters", iterations=250)
NOISE = 0.08


def denoised(noisy: Tensor) -> Tensor:
    """The filters code the details, and a local mean carries the rest."""
    mean = avg_pool2d(pad(noisy, [4] * 4, "circular"), 9, 1)
    return mean + layer.synthesise(layer(noisy - mean))


torch.manual_seed(0)
photos = [
    torch.from_numpy(p / 255).float()
    for p in (data.coins(), data.astronaut().mean(2), data.coffee().mean(2))
]
training = torch.cat([p.unfold(0, 32, 16).unfold(1, 32, 16).reshape(-1, 1, 32, 32) for p in photos])
clean = torch.from_numpy(data.camera()[60:252, 160:352] / 255).float()[None, None]
noisy = clean + NOISE * torch.randn_like(clean)

layer = ppa.ConvLasso(
    torch.randn(16, 1, 7, 7) / 7, 0.15, learn=["filters", "lam"], tol=0, max_iter=10
)
panels = [scored("noisy", noisy, clean), scored("random filters", denoised(noisy), clean)]
optimiser = torch.optim.Adam(layer.parameters(), 0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.iterations)
for _ in range(args.iterations):
    batch = training[torch.randint(len(training), (8,))]
    optimiser.zero_grad()
    (denoised(batch + NOISE * torch.randn_like(batch)) - batch).square().mean().log().backward()
    optimiser.step()
    schedule.step()
filters = make_grid(layer.filters, 4, padding=1, normalize=True, scale_each=True, pad_value=1)
save(
    args.picture,
    *panels,
    scored("learned filters", denoised(noisy), clean),
    ("the filters", filters),
)
