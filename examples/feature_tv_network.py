"""Train a small ResNet with and without FeatureTV, and test both on noise that neither has seen.

The task is to tell from which of eight photographs a 32×32 patch comes. Training patches come
from the left of each photograph, and test patches from the right.
"""

import time

import torch
from pictures import curves, options, save
from skimage import data
from torch import Tensor, nn
from torchvision.models.resnet import BasicBlock, ResNet

import ppa_torch as ppa

args = options(__doc__, "feature_tv_network", iterations=120, seeds=1)
NAMES = ["brick", "grass", "gravel", "moon", "text", "coins", "page", "cell"]
NOISES = [0, 0.05, 0.1, 0.2]
photos = [torch.from_numpy(getattr(data, name)() / 255).float() for name in NAMES]


def patches(count: int, half: int) -> tuple[Tensor, Tensor]:
    labels, found = torch.randint(len(photos), (count,)), []
    for label in labels:
        part = photos[label].chunk(2, 1)[half]
        top, left = (int(torch.randint(size - 32, ())) for size in part.shape)
        found.append(part[top : top + 32, left : left + 32])
    return torch.stack(found).unsqueeze(1).expand(-1, 3, -1, -1), labels


def run(with_tv: bool, seed: int) -> list[float]:
    """The accuracy at each level of noise, and then the median seconds of a training step."""
    torch.manual_seed(seed)
    network, seconds = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=len(photos)), []
    if with_tv:
        network.relu = nn.Sequential(network.relu, ppa.FeatureTV(64, lam=0.2))
    optimiser = torch.optim.Adam(network.parameters(), 1e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.iterations)
    for _ in range(args.iterations):
        (images, labels), start = patches(32, 0), time.perf_counter()
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(images), labels).backward()
        optimiser.step()
        schedule.step()
        seconds.append(time.perf_counter() - start)
    (images, labels), noise = patches(512, 1), torch.randn(512, 1, 32, 32)
    with torch.no_grad():
        hits = [network.eval()(images + std * noise).argmax(1) == labels for std in NOISES]
    return [*(float(hit.float().mean()) for hit in hits), float(torch.tensor(seconds).median())]


lines = {}
for name, with_tv in (("plain", False), ("with FeatureTV", True)):
    *scores, step = (
        torch.tensor([run(with_tv, seed) for seed in range(args.seeds)]).mean(0).tolist()
    )
    cells = (f"{score:.1%} at noise {std}" for score, std in zip(scores, NOISES, strict=True))
    print(f"{name}: {', '.join(cells)}; {1000 * step:.0f} ms a step")
    lines[name] = NOISES, scores, "o-"
save(args.picture, ("accuracy under noise", curves("noise", "accuracy", lines)), side=4)
