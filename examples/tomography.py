"""Reconstruct a CT slice from 30 views, with a weight that is estimated from the sinogram."""

import torch
from pictures import options, save, scored
from skimage import data, transform

import ppa_torch as ppa

args = options(__doc__, "tomography")
torch.manual_seed(0)
phantom = transform.resize(data.shepp_logan_phantom(), (128, 128))
slice_ = torch.from_numpy(phantom).float()[None, None]
scanner = ppa.operators.Radon(torch.arange(30) * torch.pi / 30, (128, 128))
sinogram = scanner(slice_)
sinogram = sinogram + 0.1 * torch.randn_like(sinogram)

layer = ppa.Reconstruct(scanner, bounds=(0, None))
save(
    args.picture,
    scored("filtered back-projection", scanner.fbp(sinogram), slice_),
    scored("TV", layer(sinogram, lam=ppa.estimate_lam(layer, sinogram)), slice_),
    ("truth", slice_),
)
