"""Denoise ramps. TV breaks them into stairs, and TGV does not."""

import torch
from pictures import options, save, scored

import ppa_torch as ppa

args = options(__doc__, "tgv_ramp")
torch.manual_seed(0)
ramp = torch.linspace(0, 1, 128).expand(128, -1)
clean = torch.where(torch.hypot(ramp - 0.5, ramp.T - 0.5) < 0.3, 1 - ramp, ramp)
noisy = clean + 0.08 * torch.randn(128, 128)

panels = [scored("noisy", noisy, clean)]
for prior in ("tv", "tgv"):
    layer = ppa.Reconstruct(ppa.operators.Identity(), lam=0.1, prior=prior, boundary="reflect")
    panels.append(scored(prior.upper(), layer(noisy), clean))
save(args.picture, *panels)
