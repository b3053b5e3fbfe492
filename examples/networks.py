"""What the examples of unrolled networks share: their data, a small network, and the training."""

import os
from argparse import Namespace
from collections.abc import Callable

import torch
from pictures import psnr
from skimage import color, data
from torch import Tensor, nn

Batch = tuple[Tensor, Tensor]
"""Measurements, and the true images."""


def started(args: Namespace) -> torch.device:
    """Join the other processes of ``torchrun``, if there are any, and give each its own seed."""
    torch.manual_seed(int(os.environ.get("RANK", 0)))
    if "RANK" not in os.environ:
        return args.device
    torch.distributed.init_process_group("nccl" if args.device.type == "cuda" else "gloo")
    if args.device.type == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    return args.device


def grey(name: str) -> Tensor:
    picture = getattr(data, name)()
    pixels = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    return nn.functional.avg_pool2d(torch.from_numpy(pixels).float()[None], 2)


TRAINING = [grey(name) for name in ("astronaut", "coffee", "rocket", "brick", "text", "gravel")]
HELD_OUT = torch.stack([grey(name)[:, 20:148, 60:188] for name in ("camera", "chelsea", "coins")])


def crops(count: int, side: int) -> Tensor:
    found = []
    for index in torch.randint(len(TRAINING), (count,)):
        top, left = (int(torch.randint(size - side, ())) for size in TRAINING[index].shape[1:])
        crop = TRAINING[index][:, top : top + side, left : left + side]
        found.append(crop.rot90(int(torch.randint(4, ())), (1, 2)))
    return torch.stack(found)


def convolutions(inputs: int, outputs: int, width: int = 24, depth: int = 4) -> nn.Module:
    """A plain network whose output starts at zero, to be added to its input."""
    layers: list[nn.Module] = []
    for count in [inputs] + [width] * (depth - 2):
        layers += [nn.Conv2d(count, width, 3, padding=1), nn.ReLU()]
    last = nn.Conv2d(width, outputs, 3, padding=1)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(*layers, last).to(memory_format=torch.channels_last)


def train(model: nn.Module, batch: Callable[[], Batch], steps: int, rate: float = 3e-3) -> None:
    """Maximise the PSNR with Adam. Under ``torchrun``, only the first process returns."""
    shared = torch.distributed.is_initialized()
    run = nn.parallel.DistributedDataParallel(model) if shared else model
    optimiser = torch.optim.Adam(model.parameters(), rate, (0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps + 10, pct_start=0.15)
    for _ in range(steps):
        y, x = batch()
        optimiser.zero_grad()
        (run(y) - x).abs().square().mean().log().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    torch.set_grad_enabled(False)
    if shared:
        rank = torch.distributed.get_rank()
        torch.distributed.destroy_process_group()
        if rank:
            raise SystemExit


def at_best_weight(layer: nn.Module, y: Tensor, truth: Tensor, lam: float) -> Tensor:
    """The layer's result at the weight that is best in hindsight, from about ``lam``."""
    results = [layer.to(y.device)(y, lam=lam * 2 ** (k / 3)) for k in range(-6, 7)]
    return max(results, key=lambda x: psnr(x, truth))
