"""What the examples share: their options, the PSNR, and a row of pictures."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor


def options(description: str, name: str, iterations: int | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("picture", nargs="?", type=Path, help=f"default: out/{name}.png")
    if iterations is not None:
        parser.add_argument("--iterations", type=int, default=iterations)
    args = parser.parse_args()
    if args.picture is not None and args.picture.exists():
        parser.error(f"{args.picture} exists; give another name")
    args.picture = args.picture or Path("out") / f"{name}.png"
    return args


def psnr(x: Tensor, truth: Tensor) -> float:
    return float(-10 * (x.detach() - truth).abs().square().mean().log10())


def scored(title: str, x: Tensor, truth: Tensor) -> tuple[str, Tensor]:
    """A panel whose title has its PSNR, which is printed too."""
    title = f"{title}, {psnr(x, truth):.2f} dB"
    print(title)
    return title, x


def save(path: Path, *panels: tuple[str, Tensor]) -> None:
    """Each panel is a title and an image in [0, 1], grey or with three channels first."""
    figure = Figure((2.8 * len(panels), 3.1), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        pixels = image.detach().squeeze().clamp(0, 1)
        axes.imshow(pixels.movedim(0, -1) if pixels.ndim == 3 else pixels, "gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=10)
        axes.axis("off")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"picture: {path}")
