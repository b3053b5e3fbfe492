"""Reconstruct a CT slice from 30 views, with deepinv's Radon transform as the operator."""

import deepinv
import torch
from pictures import options, save, scored
from skimage import data, transform

import ppa_torch as ppa

args = options(__doc__, "tomography")
torch.manual_seed(0)
slice_ = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (128, 128))).float()[
    None, None
]
physics = deepinv.physics.Tomography(angles=30, img_width=128, normalize=True)
sinogram = physics.A(slice_)
sinogram = sinogram + 2e-3 * torch.randn_like(sinogram)

layer = ppa.Reconstruct(physics, lam=5e-5, bounds=(0, None))
save(
    args.picture,
    scored("filtered back-projection", physics.A_dagger(sinogram, fbp=True), slice_),
    scored("TV", layer(sinogram), slice_),
    ("truth", slice_),
)
