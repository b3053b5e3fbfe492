"""The layer for any linear operator and any prior."""

from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from .. import _checks, priors
from .._batch import complex_dtype
from .._modes import free_to_read, readable
from .._tree import changed
from ..functions import Function
from ..methods import ADMM, Method, ProximalADMM, as_method
from ..models import TVModel, image_problems
from ..operators import (
    Convolution,
    Fit,
    MaskedFourier,
    Operator,
    is_foreign,
    is_identity,
    rank_of,
    with_unit_gain,
)
from ..problems import Problem, Term, as_kernels, checked_terms
from ..solver import Callback, Solution, full_precision
from ._base import SolverOptions, finished, one_sample, working
from ._custom_op import describe, described
from ._operator import HeldOperator, as_batch, checked_operator, for_data, in_range
from ._tv import ImageLayer, as_tuple

_NAMED = {"tv": priors.TV, "huber": priors.HuberTV, "tgv": priors.TGV, "wavelet": priors.Wavelets}


def _as_prior(prior: Any) -> priors.Prior | tuple[Term, ...]:
    if isinstance(prior, str):
        _checks.one_of("prior", prior, _NAMED)
        return _NAMED[prior]()
    if isinstance(prior, priors.Prior):
        return prior
    if isinstance(prior, Function):
        prior = Term(prior)
    if not isinstance(prior, Sequence) or not prior:
        raise TypeError(f"prior is {prior!r}; expected a name, a ppa.priors.Prior, or pairs (h, A)")
    return checked_terms([prior] if isinstance(prior[0], Function) else prior)


def _result(y: Tensor, A: Operator, ndim: int) -> tuple[list[int], torch.dtype]:
    """The shape and the type of the image behind ``y``. ``A`` is `described`, and is changed."""
    if isinstance(A, MaskedFourier):
        A.ndim = ndim  # The layer's may count an axis of frames too.
    size, is_complex = A._behind(list(y.shape), y.is_complex())
    real = y.real.dtype
    return size, (
        torch.complex128 if real == torch.float64 else torch.complex64
    ) if is_complex else real


class Reconstruct(ImageLayer):
    """An image from linear measurements: ``argmin ½‖Ax − y‖² + lam·prior(x)``.

    Args:
        operator: ``A``: one of `ppa.operators`, or any object with the methods ``A`` and
            ``A_adjoint``, such as a physics of deepinv. Leave it out if every call brings one.
        lam: A number, ``(N,)``, or a map that broadcasts against the image.
        prior: ``"tv"``, ``"huber"``, ``"tgv"`` or ``"wavelet"``; an object from `ppa.priors`; or a
            list of pairs ``(h, B)``, which stands for ``Σ h(Bx)``.
        boundary: Differences wrap for ``"circular"``, and stop at the edge for ``"reflect"``.
        fidelity: ``"l2"``, ``"l1"`` for outliers, or ``"poisson"`` for counts.
        isotropic: Measure each pixel's gradient by its Euclidean norm, not its ℓ1 norm.
        channels: ``"separate"``, or ``"joint"`` to make channels share their edges.
        bounds: ``(low, high)`` for a real ``x``; either may be ``None``.
        ndim: The number of axes that the prior spans: 1, 2 or 3. By default it is the operator's,
            or else 2.
        spacing: The distance between neighbours along each spatial axis.
        **options: `SolverOptions`. ``learn`` takes ``"lam"``, ``"steps"`` and ``"operator"``.

    Shape:
        ``y`` is what ``A`` gives for a batch, real or complex, and the result is what it takes.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> halve = ppa.operators.Downsampling(ppa.kernels.gaussian(1.0), factor=2)
        >>> ppa.Reconstruct(halve, lam=1e-2)(torch.rand(2, 3, 16, 16)).shape
        torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        operator: Any = None,
        lam: float | Tensor = 1e-3,
        prior: Any = "tv",
        *,
        boundary: str = "circular",
        fidelity: str = "l2",
        isotropic: bool = True,
        channels: str = "separate",
        bounds: tuple[float | None, float | None] | None = None,
        ndim: int | None = None,
        spacing: Sequence[float] | None = None,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("lam", "steps", "operator"), **options)
        _checks.one_of("boundary", boundary, ("circular", "reflect"))
        if ndim is None:
            ndim = (0 if operator is None else rank_of(checked_operator(operator))) or 2
        self._model = TVModel(
            boundary, fidelity, isotropic, channels, as_tuple(bounds), ndim, as_tuple(spacing)
        )
        self.prior = _as_prior(prior)
        self._hold_lam(lam)
        if operator is None and "operator" in self.learn:
            raise ValueError("operator is None; expected a starting one, since it is learned")
        self.operator = (
            None if operator is None else HeldOperator(operator, "operator" in self.learn)
        )

    def _method(self, problem: Problem) -> str | Method[Any, Any] | None:
        """The method. ADMM takes its proximal form wherever the exact one would need an
        inner loop."""
        method = None if self.method is None else as_method(self.method)
        if type(method) is ADMM and problem.advice and problem.advice.method == "proximal-admm":
            return ProximalADMM(method.penalty, method.relaxation, unchecked=method.unchecked)
        return method

    def _chosen(self, given: Any) -> tuple[Operator, dict[str, Tensor]]:
        """The call's operator or else the layer's, and its tensors."""
        if given is not None:
            A = checked_operator(given)
            return A, A._source_tensors()
        if self.operator is None:
            raise ValueError("operator is None; expected one in the constructor or in this call")
        return self.operator.kind, self.operator.sources()

    def _operator(self, given: Any) -> tuple[Operator, dict[str, Tensor]]:
        """As `_chosen`, for the layer's number of axes."""
        A, sources = self._chosen(given)
        if isinstance(A, MaskedFourier) and A.ndim + 1 == self._model.ndim:
            A = A._with_time()
        if rank_of(A) not in (0, self._model.ndim):
            raise ValueError(f"ndim is {self._model.ndim}; expected the operator's {rank_of(A)}")
        return A, sources

    def forward(
        self,
        y: Tensor,
        operator: Any = None,
        lam: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The image behind ``y``. ``operator`` and ``lam`` replace the layer's own for this call.

        ``mask`` weighs each measurement's fidelity. Where it is 0 or false, ``y`` is not read.
        """
        if self._is_one_op(y, lam, mask):
            A, sources = self._chosen(operator)
            if (description := describe(A)) is not None:
                result = _result(y, described(*description, **sources), self._model.ndim)
                given = {"y": y, "lam": lam, "mask": mask}
                return self._as_one_op(*result, given, description, sources)
        return self.solve(y, operator, lam, mask=mask).x

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        lam: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        _checks.floating("y", y, or_complex=True)
        (kind, sources), model = self._operator(operator), self._model
        data, batch_shape = as_batch(working(y), kind, model.ndim)
        empty, data = len(data) == 0, one_sample(data).contiguous()
        batch_shape = (1,) if empty else batch_shape
        ours = not is_foreign(kind) and getattr(self.prior, "_any_unit", False)
        data, mask = self._with_mask(data, mask, widens=ours)
        lams = [one_sample(w) if w.ndim else w for w in self._lams(lam, "y", data.real)]
        with full_precision(y):
            A = for_data(kind, data, sources)
            A, (data, mask, _) = A._cheaper_fit(Fit(in_range(data, A), mask, model.fidelity))
            problems = self._at_unit_gain(data, A, lams, mask, batch_shape)
            solution = self._run(problems, start, callback)
        if y.ndim == data.ndim - 2:
            solution.x = solution.x.squeeze(0)
        dtype = complex_dtype(working(y).dtype) if solution.x.is_complex() else y.real.dtype
        return finished(solution, dtype, (0,) if empty else None)

    def _fit(
        self, y: Tensor, operator: Any = None, mask: Tensor | None = None
    ) -> tuple[Operator, Fit]:
        kind, sources = self._operator(operator)
        data, mask = self._with_mask(as_batch(working(y), kind, self._model.ndim)[0], mask, False)
        A = for_data(kind, one_sample(data), sources)
        return A, Fit(in_range(data, A), mask, self._model.fidelity)

    def _at_unit_gain(self, y: Tensor, A: Operator, lams: list[Tensor], *rest: Any) -> Any:
        gain, degree = 1.0, self._model.degree
        if free_to_read(y) or (self.tol != 0 and readable(y)):
            A, y, gain = with_unit_gain(A, y)
        if gain == 1:
            return self._problems(y, A, lams, *rest)
        lams = [lam / gain / gain ** (degree - 1) for lam in lams]
        return [
            changed(each, _units=each._units._replace(gain=gain, degree=degree))
            for each in self._problems(y, A, lams, *rest)
        ]

    def _problems(
        self,
        y: Tensor,
        A: Operator,
        lams: list[Tensor],
        mask: Tensor | None,
        batch_shape: tuple[int, ...],
    ) -> Any:
        """The problem of each step. TV with a plain blur is that of `TVDeblur`, with its duality
        gap.
        """
        operator: Any = A
        if type(A) is Convolution:
            kernel = as_kernels(A.kernel, y)
        if isinstance(self.prior, priors.TV) and self.prior._any_unit and not y.is_complex():
            operator = None if is_identity(A) else A
            if type(A) is Convolution and self._model.boundary == "circular":
                operator = kernel
        return image_problems(
            y,
            operator,
            lams,
            self._model,
            prior=self.prior,
            mask=mask,
            batch_shape=batch_shape,
            fixed_steps=self.tol == 0,
            joint_solve=self.tol != 0 and self.method in (None, "admm"),
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, prior={self.prior!r}"
