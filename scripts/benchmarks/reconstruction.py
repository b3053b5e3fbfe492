"""`Reconstruct` to 1e-3 of the optimal objective, beside libraries and hand-written loops.

Both peers run PDHG with the best of a grid of step sizes, and are stopped in hindsight. Where the
data term has an exact prox, they get it. All have our Radon transform, and the hand-written loop
has it as a ready sparse matrix.
"""

import functools
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from skimage import data, transform
from torch import Tensor

import ppa_torch as ppa

from . import by_hand, sparse_ct, tasks
from .by_hand import Rival
from .headlines import headline
from .loops import as_complex, as_pairs
from .problems import gradient, gradient_adjoint, noise_like
from .tasks import ACCURACY, Task
from .timing import header, ms, race, row, steps_until

SIDE, CPU = 256, torch.device("cpu")
Map = Callable[[Tensor], Tensor]


@dataclass
class Case:
    """For the peers, a problem is ``f(x) + lam·‖Kx‖₂₁ + ½‖Bx − y‖²``, with ``x`` real."""

    task: Task
    start: Tensor
    lam: float
    tau: float
    """A first guess at the primal step."""
    prox: Callable[[Tensor, float], Tensor] | None = None
    """Of ``f``."""
    numpy_prox: Callable[[float], Callable[[np.ndarray], np.ndarray]] | None = None
    B: tuple[Map, Map, Tensor] | None = None
    """With its adjoint and its data. Its norm is at most 1."""
    K: tuple[Map, Map, float] = (gradient, gradient_adjoint, 8.0)
    """With its adjoint and its squared norm. Groups lie along the last axis."""


def _phantom(side: int) -> Tensor:
    return torch.tensor(transform.resize(data.shepp_logan_phantom(), (side, side))).float()[
        None, None
    ]


def super_resolution(factor: int) -> Case:
    """Both peers get the closed-form prox, which is many times faster than deepinv's own."""
    import scipy.fft

    task = tasks.enlarging(SIDE, CPU, factor)
    A, y, kernel = task.parts["A"], task.y, task.parts["A"].kernel
    blocks = (factor, SIDE // factor) * 2
    impulse = torch.nn.functional.pad(kernel, (0, SIDE - len(kernel)) * 2)
    gains = scipy.fft.fft2(impulse.roll((-(len(kernel) // 2),) * 2, (0, 1)).numpy()).reshape(blocks)
    back = A.adjoint(y).numpy()

    def numpy_prox(tau: float) -> Callable[[np.ndarray], np.ndarray]:
        out = gains.conj() / (factor**2 / tau + (abs(gains) ** 2).sum((0, 2), keepdims=True))

        def prox(v: np.ndarray) -> np.ndarray:
            z = scipy.fft.fft2(v + tau * back).reshape(blocks)
            z -= out * (gains * z).sum((0, 2), keepdims=True)
            return scipy.fft.irfft2(z.reshape(SIDE, SIDE)[:, : SIDE // 2 + 1])

        return prox

    def prox(v: Tensor, tau: float, ready: Any = functools.cache(numpy_prox)) -> Tensor:  # noqa: B008
        return torch.from_numpy(ready(float(tau))(v.numpy())).view_as(v)

    start = torch.nn.functional.interpolate(y, scale_factor=factor, mode="bilinear")
    return Case(task, start, 1e-3, 10.0, prox, numpy_prox)


def mri(coils: int) -> Case:
    import scipy.fft

    task = tasks.mri(SIDE, CPU, coils)
    A, y = task.parts["A"], task.y
    mask, maps = A.mask, A.sensitivities
    K = (
        lambda v: gradient(v).movedim(1, -1).flatten(-2),
        lambda p: gradient_adjoint(p.unflatten(-1, (2, 2)).movedim(-1, 1)),
        8.0,
    )
    case = Case(task, as_pairs(A.adjoint(y)), 2e-3, 3.0, K=K)
    if coils > 1:

        def forward(v: Tensor) -> Tensor:
            return torch.view_as_real(mask * torch.fft.fft2(maps * as_complex(v), norm="ortho"))

        def back(q: Tensor) -> Tensor:
            images = torch.fft.ifft2(mask * torch.view_as_complex(q), norm="ortho")
            return as_pairs((maps.conj() * images).sum(1, keepdim=True))

        case.B = forward, back, torch.view_as_real(y)
        return case

    def prox(v: Tensor, tau: float) -> Tensor:
        z = (torch.fft.fft2(as_complex(v), norm="ortho") + tau * y) / (1 + tau * mask)
        return as_pairs(torch.fft.ifft2(z, norm="ortho"))

    def numpy_prox(tau: float) -> Callable[[np.ndarray], np.ndarray]:
        offset, gain = tau * y.numpy()[0, 0], 1 / (1 + tau * mask.numpy())

        def prox(v: np.ndarray) -> np.ndarray:
            z = (scipy.fft.fft2(v[0, 0] + 1j * v[0, 1], norm="ortho") + offset) * gain
            z = scipy.fft.ifft2(z, norm="ortho")
            return np.stack([z.real, z.imag])

        return prox

    case.prox, case.numpy_prox = prox, numpy_prox
    return case


def tomography() -> Case:
    """The Shepp-Logan phantom at 128², from 30 views."""
    radon, x = ppa.operators.Radon(torch.arange(30) * torch.pi / 30, (128, 128)), _phantom(128)
    norm = float(radon.norm(x)) / 1.09  # That bound has a margin of a tenth.
    A = radon / norm
    y, matrix = A(x) + noise_like(A(x), 1e-3), sparse_ct.matrix_of(A, x)
    start = radon.fbp(norm * y)
    loop = partial(sparse_ct.pdhg, matrix, matrix.T.tocsr(), y, start, 1e-4)
    rivals = [Rival(f"PDHG {w} on a sparse matrix", partial(loop, w), 30.0) for w in (3, 6, 12, 24)]
    task = Task(ppa.Reconstruct(A, 1e-4), y, rivals)
    task.rivals = [min(rivals, key=lambda each: by_hand.tuned(each, task.is_good)[1])]
    task.rivals[0] = task.rivals[0]._replace(name="PDHG on a sparse matrix")
    return Case(task, start, 1e-4, 30.0, B=(A, A.adjoint, y))


def tgv() -> Case:
    """The second order's three entries and the first's two share one array, padded with a zero."""
    task, half = tasks.tgv(SIDE, CPU), 0.5**0.5
    y = task.y

    def K(z: Tensor) -> Tensor:
        (ux, uy), (vx, vy), (wx, wy) = (part.unbind(-1) for part in gradient(z).unbind(1))
        first = torch.stack([ux - z[:, 1], uy - z[:, 2], 0 * ux], -1)
        return torch.stack([first, 2 * torch.stack([vx, half * (vy + wx), wy], -1)], 1)

    def adjoint(p: Tensor) -> Tensor:
        (a, b, _), (c, d, e) = p[:, 0].unbind(-1), (2 * p[:, 1]).unbind(-1)
        fields = torch.stack(
            [torch.stack(pair, -1) for pair in ((a, b), (c, half * d), (half * d, e))], 1
        )
        return gradient_adjoint(fields) - torch.stack([0 * a, a, b], 1)

    def prox(v: Any, tau: float, y: Any = y) -> Any:
        v = v * 1
        v[:, :1] = (v[:, :1] + tau * y) / (1 + tau)
        return v

    return Case(
        task,
        torch.cat([y, 0 * y, 0 * y], 1),
        0.08,
        0.01,
        prox,
        lambda tau: partial(prox, tau=tau, y=y.numpy()),
        K=(K, adjoint, 34.0),
    )


def _stacked(case: Case, weight: float) -> tuple[Map, Map, float, int, tuple[int, ...]]:
    """``K``, and below it ``weight·B``, as one map to a vector; its squared norm; ``K``'s share."""
    K, adjoint, norm = case.K
    shape = K(case.start).shape
    if case.B is None:
        return (
            lambda x: K(x).flatten(),
            lambda p: adjoint(p.view(shape)),
            norm,
            shape.numel(),
            shape,
        )
    (B, back, target), size = case.B, shape.numel()
    return (
        lambda x: torch.cat([K(x).flatten(), weight * B(x).flatten()]),
        lambda p: adjoint(p[:size].view(shape)) + weight * back(p[size:].view(target.shape)),
        norm + weight**2,
        size,
        shape,
    )


def _dual_prox(
    case: Case, weight: float, size: int, shape: Any
) -> Callable[[Tensor, float], Tensor]:
    def prox(p: Tensor, sigma: float) -> Tensor:
        field = p[:size].view(shape)
        field = (field / (field.norm(dim=-1, keepdim=True) / case.lam).clamp_min(1)).flatten()
        if case.B is None:
            return field
        fit = (p[size:] - sigma * weight * case.B[2].flatten()) / (1 + sigma * weight**2)
        return torch.cat([field, fit])

    return prox


def deepinv(case: Case, setting: tuple[float, float], steps: int, watch: Any = None) -> Tensor:
    import deepinv as dinv

    (tau, weight), (K, adjoint, norm, size, shape) = setting, _stacked(case, setting[1])
    dual = _dual_prox(case, weight, size, shape)

    class Fit(dinv.optim.DataFidelity):
        def prox(self, x: Tensor, *rest: Any, gamma: float = 1.0, **more: Any) -> Tensor:
            return x if case.prox is None else case.prox(x, gamma)

    class Prior(dinv.optim.Prior):
        def prox_conjugate(self, p: Tensor, *rest: Any, gamma: float = 1.0, **more: Any) -> Tensor:
            return dual(p, gamma)

    model = dinv.optim.PDCP(
        K, adjoint, Fit(), Prior(), stepsize=tau, stepsize_dual=0.99 / (norm * tau), max_iter=steps,
        g_first=True, custom_init=lambda y, physics: {"est": (y, y, 0 * K(y))},
    )  # fmt: skip
    model.has_cost = model.fixed_point.iterator.has_cost = False
    if watch is not None:
        model.fixed_point.iterator.register_forward_hook(lambda *call: watch(call[2]["est"][0]))
    with torch.no_grad():
        return model(case.start, None)


def pyproximal(case: Case, setting: tuple[float, float], steps: int) -> np.ndarray:
    import pylops
    import pyproximal as pp

    (tau, weight), (K, adjoint, norm, size, shape) = setting, _stacked(case, setting[1])
    dual, form = _dual_prox(case, weight, size, shape), case.start.shape
    prox = case.numpy_prox(tau) if case.numpy_prox else lambda v: v

    class Part(pp.ProxOperator):
        def __call__(self, x: np.ndarray) -> float:
            return 0.0

        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            return prox(x.reshape(form)).ravel()

        def proxdual(self, p: np.ndarray, sigma: float) -> np.ndarray:
            return dual(torch.from_numpy(p), float(sigma)).numpy()

    operator = pylops.FunctionOperator(
        lambda x: K(torch.from_numpy(x).view(form)).numpy(),
        lambda p: adjoint(torch.from_numpy(p)).numpy().ravel(),
        len(K(case.start)), form.numel(), dtype="float32",
    )  # fmt: skip
    sizes, start = np.float32([tau, 0.99 / (norm * tau)]), case.start.numpy().ravel().copy()
    with torch.no_grad():
        return pp.optimization.primaldual.PrimalDual(
            Part(), Part(), operator, start, *sizes, niter=steps
        )


def _tuned(case: Case, good: Callable[[Tensor], bool]) -> tuple[tuple[float, float], int]:
    """Walk the primal step, and the weight of ``B`` against ``K``, while that saves steps."""
    setting = case.tau, 3.0
    fewest = steps_until(good, partial(deepinv, case, setting, 1500)) or 1500
    moves = [(1.5, 1), (1 / 1.5, 1), *([(1, 2), (1, 0.5), (0.5, 2)] if case.B else [])]
    tried = {setting}
    while trials := [
        s for a, b in moves if (s := (round(setting[0] * a, 6), setting[1] * b)) not in tried
    ]:
        tried.add(trials[0])
        if steps := steps_until(good, partial(deepinv, case, trials[0], fewest - 1)):
            setting, fewest = trials[0], steps
    return setting, fewest


def compare(label: str, case: Case) -> None:
    task, styles = case.task, by_hand.styles(CPU)
    setting, steps = _tuned(case, task.is_good)
    found = torch.from_numpy(pyproximal(case, setting, steps)).view_as(case.start)
    assert task.error(found) < 2 * ACCURACY
    peers = {peer.__name__: partial(peer, case, setting, steps) for peer in (deepinv, pyproximal)}
    runs, counts = task.runs(styles)
    seconds = race(runs := runs | peers, 2)
    headline(label, runs, seconds, {name: name for name in peers}, 2, by_hand.loop_names(runs))
    row(
        label,
        *(f"{ms(seconds[name])} ({steps})" for name in peers),
        f"{ms(seconds['ppa_torch'])} ({counts['ppa_torch']})",
        f"{task.our_error:.0e}",
        f"{min(seconds[name] for name in peers) / seconds['ppa_torch']:.1f}×",
        *by_hand.best_cells(seconds, counts, *styles),
    )


def _print_header() -> None:
    columns = "problem", "deepinv", "pyproximal", "ppa_torch", "its error", "ratio"
    header(*columns, *by_hand.loop_columns(CPU))


def run(args: Namespace) -> None:
    _print_header()
    for label, build in {
        "Super-resolution ×2": partial(super_resolution, 2),
        "Super-resolution ×4": partial(super_resolution, 4),
        "MRI, one coil": partial(mri, 1),
        "MRI, 8 coils": partial(mri, 8),
        "TGV denoising": tgv,
    }.items():
        compare(label, build())


def ct(args: Namespace) -> None:
    """On its own, since tuning the peers takes long."""
    _print_header()
    compare("CT, 30 views", tomography())
