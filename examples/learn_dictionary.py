"""Learn a dictionary end to end: the LASSO codes noisy patches, and must rebuild the clean ones."""

import argparse

import torch
from skimage import data
from torch import Tensor

import ppa_torch as ppa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--iterations", type=int, default=400)
args = parser.parse_args()


def patches(image: object) -> Tensor:
    blocks = (torch.from_numpy(image) / 255).unfold(0, 8, 4).unfold(1, 8, 4).reshape(-1, 64)
    return blocks - blocks.mean(1, keepdim=True)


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
optimiser = torch.optim.Adam(layer.parameters(), 0.01)
for step in range(args.iterations):
    clean = training[torch.randint(len(training), (128,))]
    optimiser.zero_grad()
    error(clean, torch.randn_like(clean)).log().backward()
    optimiser.step()
    if step % 100 == 0 or step == args.iterations - 1:
        with torch.no_grad():
            score = -10 * error(held_out, held_out_noise).log10()
        print(f"step {step:3}: held-out patches {score:.2f} dB")
