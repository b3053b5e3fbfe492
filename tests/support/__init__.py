"""Small inputs, and references that share no code with the library."""

import inspect
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import torch
from skimage import data
from torch._subclasses.fake_tensor import FakeTensorMode

import ppa_torch as ppa

if find_spec("cvxpy"):  # The tests for a GPU do without it, so that they run on a bare machine.
    import cvxpy as cp

ROOT = Path(__file__).parents[2]
PATHS = os.pathsep.join(str(ROOT / folder) for folder in ("", "scripts", "tests"))
METHODS = ["admm", "pdhg", "cppa"]
MODULES = [ppa, *(m for name in ppa.__all__ if inspect.ismodule(m := getattr(ppa, name)))]
BACKWARDS = ["unrolled", "checkpoint", "implicit"]
LAYERS = ["deblur", "denoise", "lasso"]
MODES = {"circular": "wrap", "reflect": "reflect", "open": "constant"}


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def random_kernel(*shape):
    kernel = rand(*shape) ** 2
    return kernel / kernel.sum()


def distance(a, b):
    a, b = torch.as_tensor(a).detach().double(), torch.as_tensor(b).detach().double()
    return float((a - b).norm() / b.norm())


def psnr(x, truth):
    with np.errstate(divide="ignore"):
        return float(-10 * np.log10(np.mean((np.asarray(x) - np.asarray(truth)) ** 2)))


def photograph(side=64):
    return torch.from_numpy(data.camera()[100 : 100 + side, 200 : 200 + side] / 255)


def blurred(x, kernel, noise=0.01, boundary="circular"):
    y = scipy.ndimage.convolve(x.numpy(), kernel.double().numpy(), mode=MODES[boundary])
    return torch.from_numpy(y) + noise * torch.randn_like(x)


def small(kind, dtype=torch.float32, batch=3, **options):
    """A layer of each kind, and a batch for it."""
    if kind == "lasso":
        layer, y = ppa.Lasso(torch.randn(6, 9) / 3, 0.1, **options), torch.randn(batch, 6)
    elif kind == "denoise":
        layer, y = ppa.TVDenoise(0.05, **options), torch.rand(batch, 2, 8, 9)
    else:
        kernel = random_kernel(3, 2).float()
        layer, y = ppa.TVDeblur(kernel, 0.01, **options), torch.rand(batch, 2, 8, 10)
    return layer.to(dtype), y.to(dtype)


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status.startswith("optimal")
    return problem.value


def matrix_of(function, shape):
    columns = [np.ravel(function(unit.reshape(shape))) for unit in np.eye(np.prod(shape))]
    return scipy.sparse.csr_array(np.stack(columns, 1))


def dense(function, like):
    """The matrix of a linear function of one sample, which is shaped like ``like``."""
    units = torch.eye(like.numel(), dtype=like.dtype).view(-1, *like.shape)
    return torch.stack([function(unit).flatten() for unit in units], 1)


def differences(shape, wrap, spacing=None):
    def along(x, axis):
        end = np.take(x, [0 if wrap else -1], axis)
        return np.diff(x, axis=axis, append=end) / (spacing[axis] if spacing else 1)

    return [matrix_of(lambda x, a=axis: along(x, a), shape) for axis in range(len(shape))]


class TVReference:
    """The TV objective of ``y``, shape ``(C, *space)``, written out with SciPy and CVXPY."""

    def __init__(
        self, y, kernel, lam, *, boundary="circular", fidelity="l2", isotropic=True,
        channels="separate", bounds=None, spacing=None, mask=None, ndim=None,
    ):  # fmt: skip
        y, space = y.numpy(), y.shape[1:]
        kernel = np.ones((1,) * len(space)) if kernel is None else kernel.numpy()
        reach = [(n - 1) // 2 if boundary == "open" else 0 for n in kernel.shape]
        extra = [n - 1 if boundary == "open" else 0 for n in kernel.shape]
        self.scene = tuple(n + e for n, e in zip(space, extra, strict=True))
        self.window = tuple(slice(r, r + n) for r, n in zip(reach, space, strict=True))
        K = matrix_of(
            lambda x: scipy.ndimage.convolve(x, kernel, mode=MODES[boundary])[self.window],
            self.scene,
        )
        margins = [(r, e - r) for r, e in zip(reach, extra, strict=True)]
        lam = np.pad(np.broadcast_to(np.asarray(lam), space), margins, "edge").ravel()
        self.x = cp.Variable((len(y), K.shape[1]))
        seen = np.ones(K.shape[0], bool) if mask is None else mask.numpy().ravel()
        fitted, y = self.x @ K[seen].T, y.reshape(len(y), -1)[:, seen]
        fits = {
            "l2": lambda: cp.sum_squares(fitted - y) / 2,
            "l1": lambda: cp.sum(cp.abs(fitted - y)),
            "poisson": lambda: cp.sum(cp.kl_div(y, fitted)),
        }
        slopes = differences(self.scene, boundary == "circular", spacing)
        directions = [slopes] if isotropic else [[D] for D in slopes]
        members = [range(len(y))] if channels == "joint" else [[c] for c in range(len(y))]
        tv = sum(
            lam @ cp.norm(cp.vstack([D @ self.x[c] for D in group for c in some]), 2, axis=0)
            for group in directions
            for some in members
        )
        self.objective = fits[fidelity]() + tv
        self.limits = [] if bounds is None else [self.x >= bounds[0], self.x <= bounds[1]]
        self.optimum = minimise(self.objective, self.limits)

    def value(self, x):
        """The objective at ``x``; the scene beyond an open frame takes its best values."""
        x = x.detach().numpy().reshape(self.x.shape[0], -1)
        if x.shape == self.x.shape:
            self.x.value = x
            return self.objective.value
        inside = np.arange(self.x.shape[1]).reshape(self.scene)[self.window].ravel()
        return minimise(self.objective, [*self.limits, self.x[:, inside] == x])


def python(*arguments, ranks=None, check=True, cwd=ROOT, timeout=400, **environment):
    """Run Python, under torchrun on the loopback interface if there are ``ranks``."""
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    launcher = [*launcher, f"--nproc-per-node={ranks}"] if ranks else []
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **environment}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, *launcher, *map(str, arguments)]
    result = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=environment, timeout=timeout
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def gradcheck_solver(solve, inputs, backward, output=lambda x: x, fast_mode=True, **tolerances):
    """``solve(*inputs, **options)`` is a few steps, or in implicit mode a tight solution."""
    options = {"backward": backward, "tol": 0, "max_iter": 6}
    if backward == "implicit":  # The finite differences start at the solution, to save time.
        options = {"backward": backward, "tol": 1e-11, "max_iter": 100_000}
        with torch.no_grad():
            options["start"] = solve(*inputs, **options).state

    def function(*inputs):
        return output(solve(*inputs, **options).x)

    inputs = [t.requires_grad_() for t in inputs]
    return torch.autograd.gradcheck(function, inputs, fast_mode=fast_mode, **tolerances)


def fake_cuda():
    try:
        with FakeTensorMode():
            torch.empty(2, device="cuda")[0]
    except RuntimeError:
        pytest.skip("the fake CUDA tensors of this torch need a real driver")
    return FakeTensorMode()


def saved_bytes(run):
    """The distinct storage that autograd holds for the backward pass."""
    storages = {}

    def pack(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        run()
    return sum(storage.nbytes() for storage in storages.values())
