"""What the examples share: their options, the PSNR, and a row of pictures."""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor


def options(description: str, name: str, device: bool = False, **counts: int) -> argparse.Namespace:
    """The picture's path, and an option for each of ``counts``, which gives its default."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("picture", nargs="?", type=Path, help=f"default: out/{name}.png")
    if device:
        parser.add_argument("--device", type=torch.device, default="cpu", help="default: cpu")
    for option, default in counts.items():
        parser.add_argument(f"--{option}", type=int, default=default, help="default: %(default)s")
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


def curves(xlabel: str, ylabel: str, lines: dict[str, tuple]) -> Callable[[Axes], None]:
    """A chart for `save`. Each line is a label and the arguments of ``plot``."""

    def draw(axes: Axes) -> None:
        for label, arguments in lines.items():
            axes.plot(*(a.numpy() if torch.is_tensor(a) else a for a in arguments), label=label)
        axes.set(xlabel=xlabel, ylabel=ylabel)
        axes.legend(fontsize=8)

    return draw


def save(
    path: Path, *panels: tuple[str, Tensor | Callable[[Axes], None]], side: float = 2.8
) -> None:
    """Each panel is a title, and then an image or a function that draws a chart.

    An image lies in [0, 1], and is grey or has three channels first. Of a batch, the first is
    shown, and of complex values the modulus. ``side`` is in inches.
    """
    figure = Figure((side * len(panels), side + 0.3), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, shown) in zip(row, panels, strict=True):
        axes.set_title(title, fontsize=10)
        if callable(shown):
            shown(axes)
            continue
        pixels = shown.detach().cpu()[0] if shown.ndim == 4 else shown.detach().cpu()
        pixels = (pixels.abs() if pixels.is_complex() else pixels).squeeze().clamp(0, 1)
        pixels = pixels.movedim(0, -1) if pixels.ndim == 3 else pixels
        axes.imshow(pixels.numpy(), "gray", vmin=0, vmax=1)
        axes.axis("off")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"picture: {path}")
