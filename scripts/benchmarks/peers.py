"""TV deblurring by other libraries: single precision, FFT data step, no objective per step.

Each is ``solve(problem, setting, steps, watch=None)``, and hands every iterate to ``watch``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .problems import Deblurring, gradient, gradient_adjoint

Watch = Callable[[Tensor], None] | None


def sporco(problem: Deblurring, rho: float, steps: int, watch: Watch = None) -> Tensor:
    """It takes backward differences, and a kernel's corner as origin: hence the flip and roll."""
    from sporco.admm.tvl2 import TVL2Deconv

    reach = len(problem.kernel) // 2
    y = (
        problem.y.cpu()
        .flip(2, 3)
        .roll((reach, reach), (2, 3))
        .flatten(0, 1)
        .permute(1, 2, 0)
        .squeeze(2)
    )

    def result(x: np.ndarray) -> Tensor:
        return torch.from_numpy(np.atleast_3d(x)).permute(2, 0, 1).reshape(problem.shape).flip(2, 3)

    options = {
        "MaxMainIter": steps,
        "rho": rho,
        "RelaxParam": 1.8,
        "AutoRho": {"Enabled": False},
        "FastSolve": True,
        "Callback": watch and (lambda solver: watch(result(solver.X))),
    }
    kernel, y = problem.kernel.cpu().flip(0, 1).numpy(), y.contiguous().numpy()
    return result(TVL2Deconv(kernel, y, problem.lam, TVL2Deconv.Options(options)).solve())


def pyproximal(problem: Deblurring, tau: float, steps: int, watch: Watch = None) -> Tensor:
    import pylops
    import pyproximal as pp

    shape, y, spectrum = problem.shape, problem.y.cpu().numpy(), problem.spectrum.cpu().numpy()
    workers = {"workers": torch.get_num_threads()}
    inverse = 1 / (1 + np.float32(tau) * np.abs(spectrum) ** 2)
    offset = np.float32(tau) * spectrum.conj() * scipy.fft.rfft2(y, **workers)

    class Data(pp.ProxOperator):
        def __call__(self, x: np.ndarray) -> float:
            return 0.0

        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            solved = (scipy.fft.rfft2(x.reshape(shape), **workers) + offset) * inverse
            return scipy.fft.irfft2(solved, shape[2:], **workers).ravel()

    def forward(x: np.ndarray) -> np.ndarray:
        x = x.reshape(shape)
        return np.stack([np.roll(x, -1, 2) - x, np.roll(x, -1, 3) - x]).ravel()

    def adjoint(p: np.ndarray) -> np.ndarray:
        down, right = p.reshape(2, *shape)
        return (np.roll(down, 1, 2) - down + np.roll(right, 1, 3) - right).ravel()

    x = pp.optimization.primaldual.PrimalDual(
        Data(),
        pp.L21(2, problem.lam),
        pylops.FunctionOperator(forward, adjoint, 2 * y.size, y.size, dtype="float32"),
        y.ravel().copy(),
        np.float32(tau),
        np.float32(0.99 / (8 * tau)),
        niter=steps,
        callback=watch and (lambda x: watch(torch.from_numpy(x.reshape(shape)))),
    )
    return torch.from_numpy(x.reshape(shape))


def deepinv_model(problem: Deblurring, tau: float, steps: int, **options: Any) -> tuple[Any, Any]:
    import deepinv as dinv

    physics = dinv.physics.BlurFFT(
        problem.shape[1:], problem.kernel[None, None], device=problem.device
    )
    model = dinv.optim.PDCP(
        gradient,
        gradient_adjoint,
        dinv.optim.L2(),
        dinv.optim.L12Prior(l2_axis=-1),
        lambda_reg=problem.lam,
        stepsize=tau,
        stepsize_dual=0.99 / (8 * tau),
        max_iter=steps,
        g_first=True,
        custom_init=lambda y, physics: {"est": (y, y, y.new_zeros(*y.shape, 2))},
        **options,
    )
    model.has_cost = model.fixed_point.iterator.has_cost = False
    return model.to(problem.device), physics


def deepinv(problem: Deblurring, tau: float, steps: int, watch: Watch = None) -> Tensor:
    model, physics = deepinv_model(problem, tau, steps)
    if watch is not None:
        model.fixed_point.iterator.register_forward_hook(
            lambda module, inputs, out: watch(out["est"][0])
        )
    with torch.no_grad():
        return model(problem.y, physics)
