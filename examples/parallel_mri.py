"""Compressed-sensing MRI with eight coils, whose maps and weight come from k-space itself."""

import torch
from pictures import options, save, scored
from skimage import data, transform

import ppa_torch as ppa

args = options(__doc__, "parallel_mri")
torch.manual_seed(0)
phantom = transform.resize(data.shepp_logan_phantom(), (128, 128))
slice_, places = torch.from_numpy(phantom).float()[None, None], torch.linspace(-1, 1, 128)
wires = 1.5 * torch.exp(2j * torch.pi * torch.arange(8) / 8).view(-1, 1, 1)
coils = torch.nn.functional.normalize(1 / (places[:, None] + 1j * places - wires), dim=0)
lines = (torch.arange(128) % 6 == 0) | (places.abs() < 0.19)
kspace = ppa.operators.MaskedFourier(lines, coils, centred=True)(slice_)
kspace = kspace + 0.01 * lines * torch.randn_like(kspace)

scanner = ppa.operators.MaskedFourier(lines, ppa.estimate_sensitivities(kspace), centred=True)
layer = ppa.Reconstruct(scanner)
save(
    args.picture,
    scored("zero-filled", scanner.adjoint(kspace).abs(), slice_),
    scored("TV", layer(kspace, lam=ppa.estimate_lam(layer, kspace)).abs(), slice_),
    ("truth", slice_),
)
