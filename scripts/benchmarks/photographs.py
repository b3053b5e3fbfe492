"""Restoring photographs: the kernel's estimate, the learned models, and the whole command."""

import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.ndimage
import torch
from skimage import data

import ppa_torch as ppa

from .timing import fresh, header, race, row

KERNEL = ppa.kernels.shake(21)


def shaken(height: int, width: int) -> np.ndarray:
    """``astronaut``, mirrored out to this size, with `KERNEL` and 1% of noise."""
    photo = np.pad(data.astronaut().astype(np.float32), ((0, 512), (0, 512), (0, 0)), "symmetric")
    photo = scipy.ndimage.convolve(photo, KERNEL.numpy()[..., None], mode="wrap")
    photo = (photo + np.random.default_rng(0).normal(0, 2.55, photo.shape)).clip(0, 255)
    return np.pad(photo.round().astype(np.uint8), ((0, height), (0, width), (0, 0)), "wrap")[
        :height, :width
    ]


def blind(args: Namespace) -> None:
    header("photograph", "`estimate_kernel`", "TV restoration", "ratio")
    colour = shaken(1000, 1000)
    for name, photo in (("255², grey", colour[:255, 100:355, 1]), ("1000², colour", colour)):
        kernel = ppa.estimate_kernel(photo, device=args.device)
        assert kernel.size > 1
        runs = {
            "estimate": partial(ppa.estimate_kernel, photo, device=args.device),
            "restore": partial(ppa.deblur, photo, kernel, device=args.device),
        }
        estimate, restore = race(runs, 2).values()
        row(name, f"{estimate:.2f} s", f"{restore:.2f} s", f"{estimate / restore:.1f}")


def open_edges(args: Namespace) -> None:
    """``ppa.deblur`` beside the circular layer, and its memory at 24 MP. The kernel is given."""
    photo = shaken(1000, 1000)
    y = torch.from_numpy(photo).permute(2, 0, 1)[None].contiguous().to(args.device) / 255
    runs = {
        "the circular layer": partial(ppa.TVDeblur(KERNEL, 1e-3).to(args.device), y),
        "`ppa.deblur`": partial(ppa.deblur, photo, KERNEL, device=args.device),
        "with `lam` given": partial(ppa.deblur, photo, KERNEL, lam=1.6e-3, device=args.device),
    }
    header("a colour megapixel", "time", "ratio")
    for name, each in (seconds := race(runs)).items():
        row(name, f"{each:.2f} s", f"{each / seconds['the circular layer']:.1f}")
    each, memory = fresh(f"""
import ppa_torch as ppa
from benchmarks.photographs import KERNEL, shaken
photo = shaken(4000, 6000)
print(timed(lambda: ppa.deblur(photo, KERNEL, device='{args.device}')), peak())
""")
    print(f"\n24 MP take {each:.0f} s, and the process peaks at {memory / 1e9:.2f} GB.")


def learned(args: Namespace) -> None:
    """``ppa.deblur`` on a colour megapixel, with its kernel."""
    models = {
        "TV": "tv",
        "`PlugAndPlay.pretrained()`": ppa.PlugAndPlay.pretrained().to(args.device),
        "`LearnedDeblur.pretrained()`": ppa.LearnedDeblur.pretrained().to(args.device),
    }
    restore = partial(ppa.deblur, shaken(1000, 1000), KERNEL, device=args.device)
    header("model", "time")
    with torch.no_grad():
        seconds = race({name: partial(restore, model=model) for name, model in models.items()}, 1)
    for name, each in seconds.items():
        row(name, f"{each:.1f} s")


def command(args: Namespace) -> None:
    """``ppa-torch deblur`` with no kernel, from JPEG to JPEG."""
    header("photograph", "the estimate alone", "the command", "per pixel", "peak memory")
    with tempfile.TemporaryDirectory() as folder:
        for height, width in ((1265, 1897), (4000, 6000)):
            source, pixels = Path(folder, f"{height}.jpg"), height * width
            ppa.imaging.write_image(source, ppa.imaging.Picture(shaken(height, width)))
            line = f"deblur {source} -o {folder}/out/ -q --device {args.device}".split()
            seconds, memory, estimate = fresh(f"""
import torch, ppa_torch as ppa
from ppa_torch.imaging.cli import main
ppa.deblur(torch.rand(3, 32, 32), torch.ones(3, 3))
print(timed(lambda: main({line}) and sys.exit(1)), peak())
photo = ppa.imaging.read_image('{source}').pixels
print(timed(lambda: ppa.estimate_kernel(photo, device='{args.device}')))
""")
            row(
                f"{pixels / 1e6:.1f} MP",
                f"{estimate:.1f} s",
                f"{seconds:.1f} s",
                f"{1e6 * seconds / pixels:.2f} µs",
                f"{memory / 1e9:.2f} GB",
            )
