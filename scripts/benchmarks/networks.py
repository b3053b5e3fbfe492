"""The pieces of unrolled networks, beside the loops that they replace.

The plain versions share no code with the library. Plain CT multiplies by a ready sparse matrix.
"""

import math
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.fft import fft2, ifft2, irfft2, rfft2

import ppa_torch as ppa
from ppa_torch import operators as op

from . import tasks
from .timing import fresh, header, ms, race, row

Step = Callable[[Tensor, Tensor], Tensor]
"""``(z, weight) ↦ x``."""


def _plain_coils(A: Any, y: Tensor) -> Step:
    """Ten steps of conjugate gradients. As in MoDL, the gradient takes ten more."""
    mask, maps = A.mask, A.sensitivities

    def adjoint(k: Tensor) -> Tensor:
        return (maps.conj() * ifft2(mask * k, norm="ortho")).sum(1, keepdim=True)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum((1, 2, 3), keepdim=True)

    class Inverse(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, r: Tensor, weight: Tensor) -> Tensor:
            x, p, error = torch.zeros_like(r), r, dot(r, r)
            for _ in range(10):
                product = adjoint(fft2(maps * p, norm="ortho")) + weight * p
                size = error / dot(p, product)
                x, r = x + size * p, r - size * product
                before, error = error, dot(r, r)
                p = r + error / before * p
            ctx.save_for_backward(x, weight)
            return x

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> Any:
            x, weight = ctx.saved_tensors
            u = Inverse.apply(grad, weight)
            return u, -dot(u, x).sum()

    back_projection = adjoint(y)
    return lambda z, weight: Inverse.apply(back_projection + weight * z, weight)


def _spectrum(kernel: Tensor, size: tuple[int, ...], transform: Any) -> Tensor:
    padded = nn.functional.pad(kernel, (0, size[1] - len(kernel), 0, size[0] - len(kernel)))
    return transform(padded.roll((-(len(kernel) // 2),) * 2, (0, 1)))


def _plain_blur(A: Any, y: Tensor) -> Step:
    K = _spectrum(A.kernel, y.shape[2:], rfft2)
    known, power = K.conj() * rfft2(y), K.abs() ** 2
    return lambda z, weight: irfft2((known + weight * rfft2(z)) / (power + weight))


def _plain_halving(A: Any, y: Tensor) -> Step:
    """USRNet's closed form."""
    K = _spectrum(A.kernel, (2 * y.shape[2], 2 * y.shape[3]), fft2)

    def folded(t: Tensor) -> Tensor:
        return t.unflatten(-1, (2, -1)).unflatten(-3, (2, -1)).mean((-4, -2))

    known, power = K.conj() * fft2(y).tile(2, 2), folded(K.abs() ** 2)

    def step(z: Tensor, weight: Tensor) -> Tensor:
        rhs = known + weight * fft2(z)
        return ifft2(
            (rhs - K.conj() * (folded(K * rhs) / (power + weight)).tile(2, 2)) / weight
        ).real

    return step


def _plain_projector(A: op.Radon) -> tuple[Callable[[Tensor], Tensor], ...]:
    units = torch.eye(math.prod(A.shape)).split(256)
    rows = torch.cat([A(each.view(-1, 1, *A.shape)).flatten(1).to_sparse() for each in units])
    there, back = rows.t().to_sparse_csr(), rows.to_sparse_csr()

    class Product(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, v: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
            ctx.matrices = transpose, matrix
            return (matrix @ v.T.contiguous()).T

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> Any:
            return Product.apply(grad, *ctx.matrices), None, None

    return (
        lambda x: Product.apply(x.flatten(1), there, back).reshape(len(x), 1, len(A.angles), -1),
        lambda y: Product.apply(y.flatten(1), back, there).reshape(len(y), 1, *A.shape),
    )


def _network(inputs: int, outputs: int) -> nn.Module:
    middle = nn.Conv2d(24, 24, 3, padding=1), nn.ReLU()
    first, last = nn.Conv2d(inputs, 24, 3, padding=1), nn.Conv2d(24, outputs, 3, padding=1)
    return nn.Sequential(first, nn.ReLU(), *middle, last).to(memory_format=torch.channels_last)


def _both_ways(run: Callable[[], Tensor]) -> Callable[[], None]:
    return lambda: run().abs().square().mean().backward()


def _compared(name: str, ours: Callable[[], Tensor], plain: Callable[[], Tensor]) -> None:
    seconds = race({"ours": _both_ways(ours), "plain": _both_ways(plain)})
    apart = float(((ours() - plain()).norm() / plain().norm()).detach())
    ratio = seconds["plain"] / seconds["ours"]
    row(name, ms(seconds["ours"]), ms(seconds["plain"]), f"{ratio:.2f}×", f"{apart:.0e}")


def data_steps(args: Namespace) -> None:
    """Forward and backward. Each call prepares the data anew."""
    torch.manual_seed(0)
    header("work", "ppa_torch", "plain torch", "ratio", "results' distance")
    kernel, colour = ppa.kernels.gaussian(1.5), torch.rand(4, 3, 256, 256)
    weight, layer = torch.tensor(0.05, requires_grad=True), ppa.DataConsistency()
    for name, A, x, plain in [
        ("8 coils, 256²", tasks.scanner(256, 8), tasks.complex_image(256), _plain_coils),
        ("blur, 4×3×256²", op.Convolution(kernel, (256, 256)), colour, _plain_blur),
        ("downsampling, 4×3×256²", op.Downsampling(kernel, 2), colour, _plain_halving),
    ]:
        y, z = A(x), (x + 0.05 * torch.randn_like(x)).requires_grad_()
        _compared(
            f"`DataConsistency`, {name}",
            partial(layer, z, y, A, weight),
            lambda plain=plain, A=A, y=y, z=z: plain(A, y)(z, weight),
        )

    A, net = op.Radon(torch.arange(36) * math.pi / 36, (128, 128)), _network(1, 1)
    (there, back), x0 = _plain_projector(A), torch.rand(2, 1, 128, 128)
    y, rho = A(x0) + 1, float(A.norm(x0)) ** 2

    def unrolled(x: Tensor) -> Tensor:
        for _ in range(8):
            x = net(x - back(there(x) - y) / rho)
        return x

    ours = partial(ppa.PlugAndPlay(net, rho, method="pgd"), y, A, x0)
    _compared('`PlugAndPlay`, `"pgd"`, CT of 2×128²', ours, partial(unrolled, x0))

    b, learn = torch.randn(256, 256), ["dictionary", "lam"]
    options: Any = {"method": "pgd", "max_iter": 16, "per_iteration": True, "learn": learn}
    lista = ppa.Lasso(torch.randn(256, 512) / 16, 0.1, **options)
    lipschitz = float(lista.solve(b).state.schedule.penalty[0])

    def plain_lista() -> Tensor:
        x = b.new_zeros(256, 512)
        for D, lam in zip(lista.dictionary, lista.lam, strict=True):
            v = x - (x @ D.T - b) @ D / lipschitz
            x = v.sign() * (v.abs() - lam / lipschitz).relu()
        return x

    _compared("LISTA, 16 steps, 256 signals", partial(lista, b), plain_lista)


def _alternated(kind: str, library: str) -> Callable[[], Tensor]:
    """Five data steps and network calls, as in MoDL and USRNet."""
    is_mri, weight = kind == "MoDL", torch.tensor(0.05, requires_grad=True)
    A: Any = tasks.scanner(128, 8) if is_mri else op.Downsampling(ppa.kernels.gaussian(1.2), 2)
    y = A(torch.rand(2, 1, 128, 128) if is_mri else torch.rand(4, 3, 128, 128))
    net, start, layer = _network(*[2 if is_mri else 3] * 2), A.adjoint(y), ppa.DataConsistency()

    def paired(x: Tensor) -> Tensor:
        return torch.cat([x.real, x.imag], 1) if is_mri else x

    def joined(x: Tensor) -> Tensor:
        return torch.complex(*x.chunk(2, 1)) if is_mri else x

    def prepared() -> Step:
        if library == "ppa_torch":
            return lambda z, weight: layer(z, y, A, weight)
        if library == "plain torch":
            return (_plain_coils if is_mri else _plain_halving)(A, y)
        return lambda z, weight: joined(physics.prox_l2(paired(z), data, 1 / weight, **solver))

    if library == "deepinv":
        import deepinv

        if is_mri:
            mask, maps = A.mask.expand(1, 1, 128, 128).float(), A.sensitivities.view(1, 8, 128, 128)
            physics = deepinv.physics.MultiCoilMRI(torch.fft.fftshift(mask, (2, 3)), maps)
        else:
            physics = deepinv.physics.Downsampling((3, 128, 128), A.kernel[None, None], 2)
        data, solver = physics.A(paired(start)), {"max_iter": 10} if is_mri else {}

    def run() -> Tensor:
        x, step = start, prepared()
        for _ in range(5):
            x = step(x + joined(net(paired(x))), weight)
        return x

    return run


def _primal_dual(library: str) -> Callable[[], Tensor]:
    A: Any = op.Radon(torch.arange(20) * math.pi / 20, (64, 64))
    there, back = _plain_projector(A) if library == "plain torch" else (A, A.adjoint)
    if library == "deepinv":
        import deepinv

        physics = deepinv.physics.Tomography(20, 64, normalize=False)
        there, back = physics.A, physics.A_adjoint
    y, dual, primal = there(torch.rand(4, 1, 64, 64)), _network(3, 1), _network(2, 1)

    def run() -> Tensor:
        x, p = torch.zeros(4, 1, 64, 64), torch.zeros_like(y)
        for _ in range(6):
            p = p + dual(torch.cat([p, there(x) / 36, y / 36], 1))
            x = x + primal(torch.cat([x, back(p) / 36], 1))
        return x

    return run


def training_step(kind: str, library: str) -> Callable[[], None]:
    torch.manual_seed(0)
    return _both_ways(_alternated(kind, library) if "Dual" not in kind else _primal_dual(library))


_MEMORY = """
from benchmarks.networks import training_step
import ctypes, warnings
warnings.simplefilter("ignore")
step = training_step({!r}, {!r})
step()
ctypes.CDLL(None).malloc_trim(0)
with open("/proc/self/clear_refs", "w") as file:
    file.write("5")
before = peak()
step()
print(peak() - before)
"""


def training_steps(args: Namespace) -> None:
    libraries = "ppa_torch", "plain torch", "deepinv"
    header("training step", *libraries)
    for kind in "MoDL", "USRNet", "Learned Primal-Dual":
        seconds = race({name: training_step(kind, name) for name in libraries}, 3)
        sizes = {name: fresh(_MEMORY.format(kind, name))[-1] / 1e6 for name in libraries}
        ratios = {name: f", {seconds[name] / seconds['ppa_torch']:.1f}×" for name in libraries[1:]}
        row(kind, *(f"{ms(seconds[n])}, {sizes[n]:.0f} MB{ratios.get(n, '')}" for n in libraries))
