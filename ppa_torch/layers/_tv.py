"""Total-variation deblurring and denoising layers."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any, Unpack

from torch import Tensor

from .. import _checks
from .._modes import readable, unusual
from ..models import TVModel, image_problems
from ..operators import Convolution, Crop, Fit, Identity, Operator
from ..problems import as_images, as_kernels, as_map, check_kernel, for_counts, split_shape
from ..solver import Callback, Solution, full_precision
from ._base import SolverOptions, finished, one_sample, working
from ._constraints import raw_unit_sum, unit_sum
from ._weighted import WeightedLayer, stored


def check_not_zero(kernel: Tensor, ndim: int) -> None:
    if readable(kernel) and unusual(~kernel.flatten(-ndim).any(-1)):
        raise ValueError("kernel is all zeros; expected at least one entry that is not")


def checked_mask(mask: Any, y: Tensor) -> Tensor:
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask is a {type(mask).__name__}; expected a torch.Tensor")
    _checks.same_device("mask", mask, "y", y)
    return one_sample(as_map("mask", mask.to(y.real), y, per_sample=False))


def as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, Iterable) else value


class ImageLayer(WeightedLayer):
    """A layer with the options of a `TVModel`."""

    _model: TVModel

    def _with_mask(self, y: Tensor, mask: Any, widens: bool = True) -> tuple[Tensor, Tensor | None]:
        """The checked data and weights of the fidelity. If it ``widens``, faint counts come back in
        double precision."""
        mask = None if mask is None else checked_mask(mask, y)
        if self.tol != 0:
            if mask is not None:
                _checks.non_negative("mask", mask)
            if self._model.fidelity == "poisson" and not y.is_complex():
                _checks.non_negative('y (with fidelity="poisson")', y if mask is None else y * mask)
                y = for_counts(y, mask) if widens and len(y) else y
        return y, None if mask is None else mask.to(y.real)

    def _images(self, y: Tensor, mask: Tensor | None) -> Fit:
        _checks.floating("y", y)
        images = as_images(working(y), self._model.ndim).contiguous()
        return Fit(*self._with_mask(images, mask), self._model.fidelity)

    def _restore(
        self,
        y: Tensor,
        kernels: Sequence[Tensor | None],
        lam: float | Tensor | None,
        mask: Tensor | None,
        start: Any,
        callback: Callback | None,
    ) -> Solution:
        images, mask, _ = self._images(y, mask)
        lams = self._lams(lam, "y", images)
        if lams[0].ndim <= images.ndim:  # A further axis is that of the directions.
            lams = [as_map("lam", w, images, per_sample=True) for w in lams]
        empty = images.shape[0] == 0
        batch_shape, sample_shape = split_shape(one_sample(y), self._model.ndim)
        with full_precision(y):
            problems = []
            for k, kernel in enumerate(kernels):
                if kernel is not None:
                    _checks.same_device("kernel", kernel, "y", y)
                    kernel = one_sample(as_kernels(kernel.to(images), images, self._model.boundary))
                problems += image_problems(
                    one_sample(images),
                    kernel,
                    [one_sample(w) for w in lams[k % len(lams) :: len(kernels)]],
                    self._model,
                    mask=mask,
                    batch_shape=batch_shape,
                    sample_shape=sample_shape,
                    fixed_steps=self.tol == 0,
                )
            solution = self._run(problems, start, callback)
        return finished(solution, y.dtype, (0,) if empty else None)

    def extra_repr(self) -> str:
        values = {f.name: getattr(self._model, f.name) for f in fields(self._model)}
        changed = [
            f for f in fields(self._model) if f.name == "boundary" or values[f.name] != f.default
        ]
        return ", ".join([super().extra_repr(), *(f"{f.name}={values[f.name]!r}" for f in changed)])


class TVDeblur(ImageLayer):
    """Total-variation deconvolution: ``argmin ½‖kernel ∗ x − y‖² + lam·TV(x)``.

    Args:
        kernel: ``(h, w)``, ``(C, h, w)`` or ``(N, 1 or C, h, w)``, centred at ``size // 2`` and
            used as given. Leave it out if every call brings one.
        lam: A number, ``(N,)``, or a map that broadcasts against the image.
        boundary: ``"circular"``, ``"reflect"``, or ``"open"`` if the scene goes on past the frame.
        fidelity: ``"l2"``, ``"l1"`` for outliers, or ``"poisson"`` for counts.
        isotropic: Measure each pixel's gradient by its Euclidean norm, not its ℓ1 norm.
        channels: ``"separate"``, or ``"joint"`` to make channels share their edges.
        bounds: ``(low, high)`` for ``x``; either may be ``None``.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The distance between neighbours along each spatial axis.
        **options: `SolverOptions`. ``learn`` takes ``"lam"``, ``"steps"`` and ``"kernel"``; a
            learned kernel is non-negative with unit sum.

    Shape:
        ``(H, W)``, ``(C, H, W)`` or ``(N, C, H, W)`` in, and the same out.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> layer = ppa.TVDeblur(ppa.kernels.gaussian(1.5), lam=1e-3, learn=["lam"])
        >>> layer(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        kernel: Tensor | None = None,
        lam: float | Tensor = 1e-3,
        *,
        boundary: str = "circular",
        fidelity: str = "l2",
        isotropic: bool = True,
        channels: str = "separate",
        bounds: tuple[float | None, float | None] | None = None,
        ndim: int = 2,
        spacing: Sequence[float] | None = None,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("lam", "steps", "kernel"), **options)
        self._model = TVModel(
            boundary, fidelity, isotropic, channels, as_tuple(bounds), ndim, as_tuple(spacing)
        )
        self._hold_lam(lam)
        if kernel is not None:
            kernel = stored("kernel", kernel)
            check_kernel(kernel, ndim)
            check_not_zero(kernel, ndim)
        if "kernel" not in self.learn:
            self._hold("kernel", kernel)
        elif kernel is None:
            raise ValueError('kernel is None; expected a starting kernel, since learn has "kernel"')
        else:
            self.raw_kernel = self._parameter(raw_unit_sum(kernel, ndim))

    def __getattr__(self, name: str) -> Any:
        """A learned ``kernel`` reads like a fixed one."""
        if name == "kernel" and name in self.learn:
            return unit_sum(self.raw_kernel, self._model.ndim)
        return super().__getattr__(name)

    def forward(
        self,
        y: Tensor,
        kernel: Tensor | None = None,
        lam: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Restore ``y``. ``kernel`` and ``lam`` replace the layer's own for this call.

        ``mask`` weighs each pixel's fidelity. Where it is 0 or false, ``y`` is not read.
        """
        if self._is_one_op(y, lam, kernel, mask):
            return self._as_one_op(
                y.shape, y.dtype, {"y": y, "kernel": kernel, "lam": lam, "mask": mask}
            )
        return self.solve(y, kernel, lam, mask=mask).x

    def solve(
        self,
        y: Tensor,
        kernel: Tensor | None = None,
        lam: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        _checks.floating("y", y)
        return self._restore(y, self._kernels(kernel, y), lam, mask, start, callback)

    def _kernels(self, given: Tensor | None, y: Tensor) -> list[Tensor]:
        """The call's kernel or else the layer's: one, or one per step."""
        if given is not None:
            self._checked("kernel", given, "y", y)
            if self.tol != 0:
                check_kernel(given, self._model.ndim)
                check_not_zero(given, self._model.ndim)
            return [given]
        if (own := self.kernel) is None:
            raise ValueError("kernel is None; expected one in the constructor or in this call")
        return self._by_step(own, "kernel")

    def _fit(
        self, y: Tensor, kernel: Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Operator, Fit]:
        """Unless the blur wraps, only the pixels that see no edge are counted."""
        fit = self._images(y, mask)
        kernel = as_kernels(self._kernels(kernel, y)[-1].to(fit.y), fit.y, self._model.boundary)
        shape = fit.y.shape[2:]
        if self._model.boundary != "circular":
            size = [max(n - k // 2 * 2, 1) for n, k in zip(shape, kernel.shape[2:], strict=True)]
            inner = Crop(shape, size).gram_diagonal(fit.y)
            fit = fit._replace(mask=inner if fit.mask is None else inner * fit.mask)
        return Convolution(kernel, shape), fit


class TVDenoise(ImageLayer):
    """Total-variation denoising (Rudin, Osher and Fatemi 1992): ``argmin ½‖x − y‖² + lam·TV(x)``.

    It takes the options of `TVDeblur`, but has no kernel and its edges reflect by default. With a
    ``mask`` it inpaints.

    Shape:
        ``(H, W)``, ``(C, H, W)`` or ``(N, C, H, W)`` in, and the same out. With another ``ndim``,
        that many axes take the place of ``H`` and ``W``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.TVDenoise(lam=0.5, ndim=1, tol=1e-6)(torch.tensor([0.0, 0.0, 2.0, 2.0]))
        tensor([0.2500, 0.2500, 1.7500, 1.7500])
    """

    def __init__(
        self,
        lam: float | Tensor = 0.1,
        *,
        boundary: str = "reflect",
        fidelity: str = "l2",
        isotropic: bool = True,
        channels: str = "separate",
        bounds: tuple[float | None, float | None] | None = None,
        ndim: int = 2,
        spacing: Sequence[float] | None = None,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("lam", "steps"), **options)
        self._model = TVModel(
            boundary, fidelity, isotropic, channels, as_tuple(bounds), ndim, as_tuple(spacing)
        )
        self._hold_lam(lam)

    def forward(
        self, y: Tensor, lam: float | Tensor | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """Denoise ``y``; see `TVDeblur.forward`."""
        if self._is_one_op(y, lam, mask):
            return self._as_one_op(y.shape, y.dtype, {"y": y, "lam": lam, "mask": mask})
        return self.solve(y, lam, mask=mask).x

    def solve(
        self,
        y: Tensor,
        lam: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        return self._restore(y, [None], lam, mask, start, callback)

    def _fit(self, y: Tensor, mask: Tensor | None = None) -> tuple[Operator, Fit]:
        return Identity(), self._images(y, mask)
