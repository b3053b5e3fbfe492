"""Enlarge a blurred, noisy photograph three times, under two priors."""

import torch
from pictures import options, save, scored
from skimage import data
from torch.nn.functional import interpolate

import ppa_torch as ppa

args = options(__doc__, "super_resolution")
torch.manual_seed(0)
sharp = torch.from_numpy(data.astronaut()[20:260, 110:350] / 255).float().permute(2, 0, 1)[None]
shrink = ppa.operators.Downsampling(ppa.kernels.gaussian(1.4), factor=3)
small = shrink(sharp) + 0.005 * torch.randn(1, 3, 80, 80)

# Sample k lies on fine pixel 3k, which is one pixel from where interpolation would put it.
panels = [
    scored(
        "bicubic", interpolate(small, scale_factor=3, mode="bicubic").roll((-1, -1), (2, 3)), sharp
    )
]
for prior in ("tv", "tgv"):
    layer = ppa.Reconstruct(shrink, lam=3e-4, prior=prior, channels="joint")
    panels.append(scored(prior.upper(), layer(small), sharp))
save(args.picture, *panels, ("truth", sharp))
