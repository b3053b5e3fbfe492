"""One trained prior denoises, enlarges and inpaints a photograph that it has never seen."""

import torch
from pictures import options, save, scored
from skimage import data

import ppa_torch as ppa

args = options(__doc__, "learned_prior")
torch.manual_seed(0)
photo = data.stereo_motorcycle()[0][150:330, 330:510]
sharp = torch.from_numpy(photo / 255).float().permute(2, 0, 1)[None]
prior = ppa.PlugAndPlay.pretrained()

panels = []
for task, operator, noise_std in (
    ("denoised", ppa.operators.Identity(), 0.1),
    ("enlarged", ppa.operators.Downsampling(ppa.kernels.gaussian(1.2), factor=3), 0.01),
    ("inpainted", ppa.operators.Diagonal((torch.rand(180, 180) < 0.4).float()), 0.01),
):
    y = operator(sharp)
    y = y + noise_std * torch.randn_like(y)
    panels += [("given", y), scored(task, prior(y, operator, noise_std), sharp)]
save(args.picture, *panels, side=2.1)
