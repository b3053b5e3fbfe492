"""`FeatureTV`, forward and backward, against a 3×3 convolution; and in 1-D against condat-tv."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import ppa_torch as ppa

from .headlines import headline
from .problems import sharp_images
from .timing import header, ms, race, row


def activations(channels: int, side: int, count: int = 32) -> Tensor:
    """Photographs after two blocks of convolution, batch norm and ReLU, with seeded weights."""
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        blocks = [
            nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.BatchNorm2d(b), nn.ReLU())
            for a, b in ((3, 32), (32, channels))
        ]
        return nn.Sequential(*blocks)(sharp_images((count, 3, 4 * side, 4 * side)))


def _both_ways(layer: nn.Module, x: Tensor, grad: Tensor) -> Callable[[], tuple[Tensor, ...]]:
    def run() -> tuple[Tensor, ...]:
        out = layer(x)
        return out.detach(), *torch.autograd.grad(out, [x, *layer.parameters()], grad)

    return run


def _accuracy(found: tuple[Tensor, ...], exact: tuple[Tensor, ...]) -> tuple[str, str]:
    """Of the worst sample."""
    error = (found[0] - exact[0]).flatten(1).norm(dim=1) / exact[0].flatten(1).norm(dim=1)
    cosine = torch.cosine_similarity(found[1].flatten(1), exact[1].flatten(1))
    return f"{error.max():.1e}", f"{cosine.min():.3f}"


def run(args: Namespace) -> None:
    header("maps", "layer", "time", "convolutions", "error", "gradient's cosine")
    for channels, side in ((64, 32), (256, 14)):
        x = activations(channels, side).to(args.device).requires_grad_()
        grad = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(args.device)
        layers = {"convolution": nn.Conv2d(channels, channels, 3, padding=1)}
        for name, isotropic in (("FeatureTV", False), ("isotropic", True)):
            layers[name] = ppa.FeatureTV(channels, 0.1, isotropic=isotropic)
        runs = {name: _both_ways(layer.to(args.device), x, grad) for name, layer in layers.items()}
        seconds = race(runs)
        for name, time in seconds.items():
            quality = "", ""
            if name != "convolution":
                exact = ppa.FeatureTV(
                    channels, 0.1, isotropic=name == "isotropic", tol=0, max_iter=1500
                )
                exact = _both_ways(exact.to(args.device).double(), x.double(), grad.double())
                quality = _accuracy(runs[name](), exact())
            row(
                "×".join(map(str, x.shape)),
                name,
                ms(time),
                f"{time / seconds['convolution']:.1f}",
                *quality,
            )
    print()
    signals(args)


def signals(args: Namespace) -> None:
    import condat_tv

    header("signals", "condat-tv", "FeatureTV", "ratio")
    for shape in ((2048, 1024), (1, 10**6)):
        y = activations(64, 32).flatten()[: shape[0] * shape[1]].view(shape).double()
        layer, rows = ppa.FeatureTV(len(y), 0.1, ndim=1).double().requires_grad_(False), y.numpy()
        runs = {
            "peer": partial(condat_tv.tv_denoise_matrix, rows, 0.1),
            "ppa_torch": partial(layer, y),
        }
        assert abs(runs["peer"]() - runs["ppa_torch"]().numpy()).max() < 1e-6
        peer, ours = (seconds := race(runs)).values()
        work = "1-D TV, one long signal" if len(y) == 1 else f"1-D TV, {len(y)} signals"
        headline(work, runs, seconds, {"peer": "condat-tv"})
        row("×".join(map(str, shape)), ms(peer), ms(ours), f"{peer / ours:.1f}×")
