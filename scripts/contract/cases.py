"""Small calls that between them reach every layer, operator and prior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn

import ppa_torch as ppa
from ppa_torch import functions, operators, priors

IMAGES, SIGNALS, COLOUR = (2, 2, 8, 8), (3, 6), (1, 3, 16, 16)
Arguments = Callable[[Callable[[Tensor], Tensor]], dict[str, Any]]
"""Gives a call's keyword arguments, from a function that puts a tensor on the device."""


def rand(*shape: int) -> Tensor:
    """The same numbers in [0, 1] in every call, whatever the default device."""
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.rand(shape, generator=generator, device="cpu")


KERNEL, MATRIX = rand(3, 3) / rand(3, 3).sum(), rand(6, 9) - 0.5
LINES, COILS = rand(8) > 0.3, torch.polar(0.2 + rand(2, 8, 8), rand(2, 8, 8).flip(1))


class NotApplicable(Exception):  # noqa: N818
    """The manual says that this layer, or this device, lacks what the check is about."""


class Call(nn.Module):
    """A layer with all its arguments but the data."""

    def __init__(self, layer: nn.Module, arguments: dict[str, Any]) -> None:
        super().__init__()
        self.layer, self.arguments = layer, arguments

    def forward(self, y: Tensor) -> Tensor:
        x = self.layer(y, **self.arguments)
        return torch.view_as_real(x) if x.is_complex() else x


@dataclass(frozen=True)
class Case:
    build: Callable[..., nn.Module]
    """Takes the solver's options, if the layer has `ppa.SolverOptions`."""
    shape: tuple[int, ...] = IMAGES
    arguments: Arguments = lambda put: {}
    learn: tuple[str, ...] = ("lam", "steps")
    fixed: dict[str, Any] = field(default_factory=lambda: {"tol": 0, "max_iter": 4})
    """The options for a fixed number of steps."""
    fused: bool = True
    """Whether fused kernels must take its steps."""
    one_op: bool = True
    """Whether a compiler sees one operation, and not each step."""
    capturable: bool = True
    """Whether a CUDA graph can capture its fixed steps."""
    twice: bool = True
    """Whether autograd can differentiate it twice."""
    needs: str = "torch"
    """A package without which it cannot run."""

    @property
    def has_options(self) -> bool:
        return bool(self.learn)

    @property
    def replayed(self) -> bool:
        """Whether `ppa.cuda_graphs` serves it."""
        return self.one_op and self.capturable and self.has_options

    def make(self, device: Any, dtype: torch.dtype, **options: Any) -> tuple[Call, Tensor]:
        """The call, which is the same each time, and its data."""
        if find_spec(self.needs) is None:
            raise NotApplicable(f"it needs {self.needs}")

        def put(x: Tensor) -> Tensor:
            return x.to(device, dtype.to_complex() if x.is_complex() else dtype)

        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            layer = self.build(**options, **({"learn": self.learn} if self.learn else {}))
        call = Call(layer.to(device, dtype), self.arguments(put))
        return call, put(0.1 + rand(*self.shape)).requires_grad_()


class Physics:
    """As in deepinv, with a back-projection that only resembles the adjoint."""

    def A(self, x: Tensor) -> Tensor:  # noqa: N802
        return x + 0.5 * x.roll(1, -1)

    def A_adjoint(self, y: Tensor) -> Tensor:  # noqa: N802
        return y


class Smoother(nn.Conv2d):
    def forward(self, v: Tensor) -> Tensor:
        return 0.5 * v + 0.1 * super().forward(v)


class DataStep(ppa.DataConsistency):
    def forward(self, y: Tensor, operator: Any) -> Tensor:  # type: ignore[override]
        return super().forward(y.flip(-1), y, operator)


def _sparse_fit(b: Tensor, lam: Tensor, matrix: operators.Operator) -> ppa.Composite:
    terms = [(functions.L1(lam), operators.Difference())]
    return ppa.Composite(functions.LeastSquares(b, matrix), terms, b.new_zeros(len(b), 9))


def _deblur(**model: Any) -> Callable[..., nn.Module]:
    return partial(ppa.TVDeblur, KERNEL, 0.02, **model)


def _reconstruct(operator: Any, prior: Any = "tv", **model: Any) -> Callable[..., nn.Module]:
    return partial(ppa.Reconstruct, operator, 0.02, prior, **model)


def _given(make: Callable[..., Any], **more: Any) -> Arguments:
    return lambda put: {"operator": make(put), **more}


_halve = operators.Downsampling(KERNEL, 2)
_blur = operators.Convolution(KERNEL, (8, 8))
_all = ("lam", "steps", "operator")
_lasso = partial(Case, shape=SIGNALS, capturable=False)  # Its eigh waits for the device.
_traced = partial(Case, one_op=False)
_features = partial(Case, learn=(), fixed={"tol": 0, "max_iter": 12})
_step = partial(_traced, learn=(), fixed={})
_shipped = partial(_traced, shape=COLOUR, learn=(), fixed={})

CASES = {
    "TVDeblur": Case(_deblur()),
    "TVDeblur, learned kernel": Case(_deblur(), learn=("lam", "steps", "kernel")),
    "TVDeblur, open and masked": Case(
        _deblur(boundary="open", channels="joint"), arguments=lambda put: {"mask": put(rand(8, 8))}
    ),
    "TVDeblur, Poisson by C-PPA": Case(
        _deblur(boundary="reflect", fidelity="poisson", method="cppa")
    ),
    "TVDenoise": Case(partial(ppa.TVDenoise, 0.05)),
    "TVDenoise, l1 in 3-D": Case(
        partial(ppa.TVDenoise, 0.4, fidelity="l1", bounds=(0.2, 0.9), ndim=3, method="pdhg"),
        (2, 1, 3, 4, 5),
    ),
    "Lasso": _lasso(partial(ppa.Lasso, MATRIX, 0.05), learn=("lam", "steps", "dictionary")),
    "Lasso, groups": _lasso(partial(ppa.Lasso, MATRIX, 0.05, l2=0.1, groups=3), fused=False),
    "Lasso, intercept and FISTA": _lasso(
        partial(ppa.Lasso, MATRIX, 0.05, l2=0.1, intercept=True, method="fista"), fused=False
    ),
    "ConvLasso": Case(
        partial(ppa.ConvLasso, rand(3, 2, 3, 3) - 0.5, 0.1), learn=("lam", "steps", "filters")
    ),
    "ConvLasso, open signals": Case(
        partial(ppa.ConvLasso, rand(3, 2, 3) - 0.5, 0.1, boundary="open"), (2, 2, 9)
    ),
    "Reconstruct, Diagonal": Case(_reconstruct(operators.Diagonal(0.3 + rand(8, 8))), learn=_all),
    "Reconstruct, Downsampling": Case(_reconstruct(_halve, priors.TV()), (2, 2, 4, 4), learn=_all),
    "Reconstruct, one coil": Case(_reconstruct(operators.MaskedFourier(LINES))),
    "Reconstruct, coils": Case(_reconstruct(operators.MaskedFourier(LINES, COILS))),
    "Reconstruct, centred coils with time": Case(
        _reconstruct(operators.MaskedFourier(rand(3, 1, 8) > 0.3, COILS, centred=True), ndim=3),
        (1, 2, 3, 8, 8),
    ),
    "Reconstruct, NUFFT": Case(
        _reconstruct(operators.NUFFT(6 * rand(90, 2) - 3, (8, 8), COILS)),
        (2, 2, 90),
        capturable=False,
        needs="finufft",
    ),
    "Reconstruct, Radon": Case(
        partial(ppa.Reconstruct, operators.Radon(3 * rand(8), (6, 5), 8), 0.5)
    ),
    "Reconstruct, resized": Case(
        _reconstruct(operators.Downsampling(KERNEL, 2, align="centre", boundary="open")),
        (2, 2, 4, 4),
        learn=_all,
    ),
    "Reconstruct, cropped blurs": _traced(
        _reconstruct(operators.Crop((8, 8), (6, 5)) @ _blur @ _blur.H), (2, 2, 6, 5), learn=_all
    ),
    "Reconstruct, frames": _traced(
        _reconstruct(operators.Stack([_blur, 2 * _blur - operators.Identity()])), learn=_all
    ),
    "Reconstruct, varying blur": Case(
        _reconstruct(operators.VaryingConvolution(rand(2, 2, 3, 3) / 4)), learn=_all
    ),
    "Reconstruct, Huber": Case(_reconstruct(_blur, priors.HuberTV())),
    "Reconstruct, filters": _traced(
        lambda **options: ppa.Reconstruct(_blur, 0.02, priors.FilterBank(3, 3, knee=0.3), **options)
    ),
    "Reconstruct, TGV": Case(_reconstruct(operators.Identity(), priors.TGV(), boundary="reflect")),
    "Reconstruct, wavelets": Case(_reconstruct(_halve, priors.Wavelets(levels=2)), (2, 2, 4, 4)),
    "Reconstruct, own terms": _traced(
        _reconstruct(
            operators.Identity(),
            [
                (functions.L1(), operators.Wavelet("haar", 1)),
                (functions.TVNorm(1.0), operators.Gradient()),
            ],
        )
    ),
    "Reconstruct, LinearMap": _traced(
        _reconstruct(None),
        arguments=_given(lambda put: operators.LinearMap(Physics().A, put(rand(*IMAGES)))),
    ),
    "Reconstruct, physics": _traced(_reconstruct(Physics())),
    "ProblemLayer, Matrix": _lasso(
        partial(ppa.ProblemLayer, _sparse_fit, positive={"lam": 0.05}),
        arguments=lambda put: {"matrix": operators.Matrix(put(MATRIX))},
        learn=("steps",),
        one_op=False,
    ),
    "ProblemLayer, SparseMatrix": _traced(
        partial(ppa.ProblemLayer, _sparse_fit, positive={"lam": 0.05}, method="proximal-admm"),
        SIGNALS,
        lambda put: {"matrix": operators.SparseMatrix(put(MATRIX.relu()).to_sparse())},
        learn=("steps",),
    ),
    "PlugAndPlay": _traced(
        lambda **options: ppa.PlugAndPlay(Smoother(2, 2, 3, padding=1), **options),
        arguments=lambda put: {"kernel": put(KERNEL)},
        learn=("steps",),
    ),
    "PlugAndPlay, HQS": _traced(
        lambda **options: ppa.PlugAndPlay(
            Smoother(2, 2, 3, padding=1), 9.0, method="hqs", inner_iter=40, **options
        ),
        arguments=_given(lambda put: operators.Radon(put(3 * rand(8)), (6, 5), 8)),
        learn=("penalty",),
        twice=False,
        fused=False,
    ),
    "DataConsistency, downsampling": _step(
        partial(DataStep, 0.3), arguments=_given(lambda put: operators.Downsampling(put(KERNEL), 1))
    ),
    "DataConsistency, varying blur": _step(
        partial(DataStep, 1.0, max_iter=30, tol=0),
        arguments=_given(lambda put: operators.VaryingConvolution(put(rand(2, 2, 3, 3) / 4))),
        fused=False,
        twice=False,
    ),
    "FeatureTV": _features(partial(ppa.FeatureTV, 2, 0.1)),
    "FeatureTV, isotropic 3-D": _features(
        partial(ppa.FeatureTV, 2, 0.1, isotropic=True, ndim=3), (1, 2, 3, 4, 5)
    ),
    "FeatureTV, large": _features(partial(ppa.FeatureTV, 1, 0.1), (1, 1, 66, 66), fused=False),
    "FeatureTV, 1-D": _features(partial(ppa.FeatureTV, 2, ndim=1), (2, 2, 16), capturable=False),
    "LearnedDeblur": _shipped(
        partial(ppa.LearnedDeblur, 1), arguments=lambda put: {"kernel": put(KERNEL)}
    ),
    "LearnedPrior, denoising": _shipped(partial(ppa.LearnedPrior, 1), fused=False),
    "LearnedPrior, blur": _shipped(
        partial(ppa.LearnedPrior, 1), arguments=_given(lambda put: put(KERNEL))
    ),
    "LearnedPrior, holes": _shipped(
        partial(ppa.LearnedPrior, 1),
        arguments=_given(lambda put: operators.Diagonal(put(rand(16, 16) > 0.2)), noise_std=0.02),
    ),
}
