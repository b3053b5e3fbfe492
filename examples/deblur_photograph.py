"""Shake a photograph, and restore it without being told the kernel."""

import torch
from pictures import options, psnr, save
from skimage import data
from torch import Tensor
from torchvision.transforms import v2

import ppa_torch as ppa

args = options(__doc__, "before_after")


def aligned_psnr(x: Tensor) -> float:
    """A kernel does not say where the scene was, so the result may lie a few pixels off."""
    shifts = torch.cartesian_prod(*[torch.arange(-8, 9)] * 2).tolist()
    inside = (..., slice(24, -24), slice(24, -24))
    return max(psnr(x.roll(shift, (1, 2))[inside], sharp[inside]) for shift in shifts)


torch.manual_seed(0)
sharp = v2.functional.to_image(data.astronaut()) / 255
shake = ppa.transforms.BlurAndNoise(ppa.kernels.shake(25, seed=2), 0.005, boundary="reflect")
photo = shake(sharp)

kernel = ppa.estimate_kernel(photo)
restored = ppa.deblur(photo).clamp(0, 1)  # With no kernel, it makes the same estimate.

print(f"shaken, {aligned_psnr(photo):.2f} dB\nrestored, {aligned_psnr(restored):.2f} dB")
inset = (kernel / kernel.max()).sqrt().kron(torch.ones(3, 3))
restored[:, : inset.shape[0], -inset.shape[1] :] = inset
save(args.picture, ("shaken", photo), ("restored, with the estimated kernel", restored), side=5.3)
