"""Learn a dictionary end to end: the LASSO codes noisy patches, and must rebuild the clean ones."""

import torch
from pictures import options, save
from skimage import data
from torch import Tensor
from torchvision.utils import make_grid

import ppa_torch as ppa

args = options(__doc__, "learn_dictionary", iterations=400)


def patches(image: object) -> Tensor:
    blocks = (torch.from_numpy(image) / 255).unfold(0, 8, 4).unfold(1, 8, 4).reshape(-1, 64)
    return blocks - blocks.mean(1, keepdim=True)


def atoms() -> Tensor:
    columns = layer.dictionary.detach().T.reshape(-1, 1, 8, 8)
    return make_grid(columns, 10, padding=1, normalize=True, scale_each=True, pad_value=1)


def error(clean: Tensor, noise: Tensor) -> Tensor:
    codes = layer(clean + 0.05 * noise)
    return (codes @ layer.dictionary.T - clean).square().mean()


torch.manual_seed(0)
training, held_out = (
    torch.cat([patches(data.coins()), patches(data.brick())]),
    patches(data.camera())[::8],
)
held_out_noise = torch.randn_like(held_out)
layer = ppa.Lasso(torch.randn(64, 96) / 8, 0.1, learn=["dictionary", "lam"], backward="implicit")
first, optimiser = atoms(), torch.optim.Adam(layer.parameters(), 0.01)
for step in range(args.iterations):
    clean = training[torch.randint(len(training), (128,))]
    optimiser.zero_grad()
    error(clean, torch.randn_like(clean)).log().backward()
    optimiser.step()
    if step in (0, args.iterations - 1):
        with torch.no_grad():
            score = -10 * error(held_out, held_out_noise).log10()
        print(f"step {step:3}: held-out patches {score:.2f} dB")
save(args.picture, ("random atoms", first), ("learned atoms", atoms()), side=3.6)
