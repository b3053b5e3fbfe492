"""Small calls that between them reach every fused kernel, to compile them ahead or to check
them."""

import platform
import time
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from ... import layers, operators
from ...backends import fused_kernels, ran_on_kernels

_NO_KERNEL = "NO KERNEL RAN"


def _layers(side: int) -> dict[str, nn.Module]:
    kernel, filters = torch.rand(3, 3) / 4.5, torch.randn(4, 2, 3, 3) / 4
    fixed: layers.SolverOptions = {"tol": 0, "max_iter": 10, "learn": ["lam", "steps"]}
    return {
        "TV deblurring": layers.TVDeblur(kernel, 0.01, **fixed),
        "TV, every radix of the FFT": nn.Sequential(
            nn.Upsample((30, 28), mode="bilinear"), layers.TVDeblur(kernel, 0.01, **fixed)
        ),
        "TV, joint channels": layers.TVDeblur(kernel, 0.01, channels="joint", **fixed),
        "TV, open and Poisson": layers.TVDeblur(
            kernel, 0.01, boundary="open", fidelity="poisson", **fixed
        ),
        "TV, l1 in a box": layers.TVDenoise(0.5, fidelity="l1", bounds=(0.2, 0.8), **fixed),
        "super-resolution, Huber": layers.Reconstruct(
            operators.Downsampling(kernel, 2), 0.01, "huber", **fixed
        ),
        "TGV": layers.Reconstruct(operators.Identity(), 0.1, "tgv", boundary="reflect", **fixed),
        "TGV, circular": layers.Reconstruct(
            operators.Identity(), 0.1, "tgv", tol=1e-2, learn="lam"
        ),
        "CT": layers.Reconstruct(operators.Radon(torch.rand(side), (side, side), side), **fixed),
        "MRI, two coils": layers.Reconstruct(
            operators.MaskedFourier(torch.rand(side), torch.randn(2, side, side) * 1j, real=True),
            **fixed,
        ),
        "convolutional LASSO": layers.ConvLasso(filters, 0.1, **fixed),
        "feature maps": layers.FeatureTV(2, 0.1, tol=0, max_iter=40),
        "feature maps, isotropic": layers.FeatureTV(2, 0.1, isotropic=True, tol=0, max_iter=40),
        "signals": nn.Sequential(nn.Flatten(2), layers.FeatureTV(2, 0.1, ndim=1)),
    }


def _exercises(
    device: torch.device, dtype: torch.dtype, side: int
) -> Iterator[tuple[str, Callable[[], Tensor]]]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        made, y = _layers(side), torch.rand(3, 2, side, side).to(device, dtype).requires_grad_()
    for name, layer in made.items():

        def run(layer: nn.Module = layer.to(device, dtype)) -> Tensor:  # noqa: B008
            with torch.no_grad():
                x = layer(y)
            grads = torch.autograd.grad(layer(y).square().sum(), [y, *layer.parameters()])
            return torch.cat([(t / t.norm()).flatten() for t in (x, *grads)]).cpu()

        yield name, run


def compile_kernels(device: torch.device, dtypes: Sequence[torch.dtype]) -> int:
    """Print the time that each kernel took, and return 1 if any could not run."""
    failed = False
    for dtype in dtypes:
        for name, run in _exercises(device, dtype, 8):
            start = time.perf_counter()
            with fused_kernels(True):
                ran = ran_on_kernels(run, device)
            outcome = f"{time.perf_counter() - start:.1f} s" if ran else _NO_KERNEL
            print(f"{name}, {dtype}: {outcome}", flush=True)
            failed = failed or not ran
    return int(failed)


def _timed(run: Callable[[], Tensor]) -> tuple[Tensor, str]:
    start = time.perf_counter()
    return run(), f"{1000 * (time.perf_counter() - start):.1f} ms"


def check_kernels(device: torch.device, dtypes: Sequence[torch.dtype]) -> int:
    """Print a report on each kernel against the plain step. Return 1 unless all ran and agree."""
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"torch {torch.__version__} on {where}, Python {platform.python_version()}")
    print("| forward and backward | precision | difference | fused | plain | verdict |")
    print("| --- " * 6 + "|")
    failed = False
    for dtype in dtypes:
        for name, run in _exercises(device, dtype, 24):
            with fused_kernels(True):
                ran = ran_on_kernels(run, device)
                found, fused_time = _timed(run)
            with fused_kernels(False):
                run()
                expected, plain_time = _timed(run)
            difference = float((found - expected).norm())
            agrees = difference < (3e-2 if dtype == torch.float32 else 1e-5)
            verdict = _NO_KERNEL if not ran else "agrees" if agrees else "DIFFERS"
            failed = failed or verdict != "agrees"
            cells = name, str(dtype), f"{difference:.0e}", fused_time, plain_time, verdict
            print("|", " | ".join(cells), "|", flush=True)
    return int(failed)
