"""The data step of an unrolled network, as a layer."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._batch import as_complex, complex_dtype, constant, safe_sqrt, with_axes
from .._modes import exporting_onnx, free_to_read
from ..functions import LeastSquares
from ..operators import Convolution, Diagonal, Operator, Product, on_domain
from ..problems import as_images, as_kernels
from ..solver import DataStep, data_step, full_precision, has_direct_solve, keep_exact_backward
from ._base import one_sample, working
from ._constraints import positive, raw_positive
from ._custom_op import describe, literal
from ._operator import as_batch, checked_operator, for_data, in_range
from ._tv import checked_mask
from ._weighted import stored


def misfit_of(y: Tensor, operator: Any) -> LeastSquares:
    """``½‖Ax − y‖²``, for a batch ``y``. A tensor in place of the operator is the kernel of
    a circular blur, and ``y`` may then be one image."""
    if isinstance(operator, Tensor):
        _checks.floating("kernel", operator)
        _checks.same_device("kernel", operator, "y", y)
        data = one_sample(as_images(working(y), 2))
        A: Operator = Convolution(
            one_sample(as_kernels(operator.to(data.real), data)), y.shape[-2:]
        )
    else:
        data = one_sample(working(y))
        A = for_data(checked_operator(operator), data)
    return LeastSquares(in_range(data, A), A)


def masked(f: LeastSquares, mask: Tensor | None) -> LeastSquares:
    """``½ Σ mask·|Ax − y|²``, which does not read ``y`` where the mask is zero."""
    if mask is None:
        return f
    mask = checked_mask(mask, f.target)
    if free_to_read(mask):
        _checks.non_negative("mask", mask)
    root = safe_sqrt(mask)
    A = Product(Diagonal(root), f.operator, False)._simplest()
    return LeastSquares(root * f.target.where(mask > 0, 0.0), A)


def per_sample(name: str, value: float | Tensor, like: Tensor, or_zero: bool = False) -> Tensor:
    """A positive number, or one for each sample of ``like``, as ``(N or 1,)``."""
    if not isinstance(value, Tensor):
        if not torch.compiler.is_compiling():
            _checks.number(name, value)
        return constant(value, like)
    _checks.floating(name, value)
    if value.ndim:
        _checks.same_device(name, value, "y", like)
    value = one_sample(constant(value, like))
    if value.numel() != value.shape[0] or value.shape[0] not in (1, like.shape[0]):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; expected one number, or one for each of the "
            f"{like.shape[0]} samples"
        )
    if free_to_read(value) and (value < 0 if or_zero else value <= 0).any():
        raise ValueError(f"{name} holds {float(value.detach().min()):g}; expected positive values")
    return value.flatten()


def is_channels_last(x: Tensor) -> bool:
    return x.ndim == 4 and x.is_contiguous(memory_format=torch.channels_last) > x.is_contiguous()


class DataConsistency(nn.Module):
    """The data step of an unrolled network: ``argmin ½‖Ax − y‖² + weight/2·‖x − z‖²``.

    It is exact where the operator has a direct solve. Otherwise conjugate gradients start from
    ``z``, and the gradient is implicit, so its memory does not grow with their steps. Gradients
    reach ``z``, ``y``, the weight and the operator's tensors.

    Args:
        weight: Positive: a number, or one for each sample.
        max_iter: The most steps of conjugate gradients: 50, or 10 if ``tol`` is 0. Stopping here
            short of ``tol`` warns.
        tol: They stop once the error is surely below this share of ``‖x − z‖``. With 0 they take
            ``max_iter`` steps, and read nothing on the host.
        learn: ``True`` or ``"weight"`` makes the weight a parameter, which stays positive.

    Shape:
        ``z`` is what the operator takes and ``y`` what it gives, real or complex. The result has
        the shape of ``z``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> z, y = torch.zeros(1, 1, 1, 2), torch.ones(1, 1, 1, 2)
        >>> ppa.DataConsistency(1.0)(z, y, ppa.operators.Diagonal(torch.tensor([1.0, 0.0])))
        tensor([[[[0.5000, 0.0000]]]])
    """

    _capturable = False

    def __init__(
        self,
        weight: float | Tensor = 1.0,
        *,
        max_iter: int | None = None,
        tol: float = 1e-2,
        learn: bool | str | Iterable[str] = (),
    ) -> None:
        super().__init__()
        names = ["weight"] * learn if isinstance(learn, bool) else learn
        self.learn = (names,) if isinstance(names, str) else tuple(names)
        for name in self.learn:
            _checks.one_of("learn", name, ("weight",))
        self.max_iter, self.tol = max_iter, tol
        if isinstance(weight, Real):
            _checks.number("weight", weight)
        value = stored(
            "weight", torch.tensor(float(weight)) if isinstance(weight, Real) else weight
        )
        per_sample("weight", value, with_axes(value, 1))
        if self.learn:
            self.raw_weight = nn.Parameter(raw_positive("weight", with_axes(value.detach(), 1)))
        elif isinstance(weight, Real | nn.Parameter):
            self.weight = weight if isinstance(weight, Tensor) else float(weight)
        else:
            self.register_buffer("weight", value)

    def __getattr__(self, name: str) -> Any:
        """A learned weight reads like a fixed one."""
        if name == "weight" and self.learn:
            return positive(self.raw_weight)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Keeps the settings as text too, for `_custom_op`."""
        if name == "max_iter" and value is not None:
            _checks.integer(name, value)
            value = int(value)
        elif name == "tol":
            _checks.number(name, value, closed=True)
            value = float(value)
        super().__setattr__(name, value)
        if name in ("max_iter", "tol"):
            settings = tuple((key, vars(self).get(key)) for key in ("max_iter", "tol"))
            self._recipe = repr((("ppa_torch", "DataConsistency"), literal(settings)))

    def forward(
        self,
        z: Tensor,
        y: Tensor,
        operator: Any,
        weight: float | Tensor | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The image near ``z`` that fits ``y``.

        Args:
            z: The current estimate, such as a network's output.
            y: The measurements.
            operator: An `Operator`, a physics of deepinv, or a kernel for circular blur.
            weight: It replaces the layer's own for this call.
            mask: It weighs each measurement. Where it is 0 or false, ``y`` is not read.
        """
        _checks.floating("z", z, or_complex=True)
        _checks.floating("y", y, or_complex=True)
        _checks.same_device("z", z, "y", y)
        real = torch.promote_types(z.real.dtype, y.real.dtype)
        with full_precision(y):
            data = y.to(torch.promote_types(y.dtype, real))
            if not isinstance(operator, Tensor):
                data = as_batch(data, checked_operator(operator), 2)[0]
            f = misfit_of(data, operator)
            is_batch = f.target.ndim == y.ndim
            f, start = _on_one_domain(f, one_sample(z) if is_batch else z, is_batch)
            weight = per_sample("weight", self.weight if weight is None else weight, start)
            x = self._prepared(masked(f, mask), start)(start, weight)
            keep_exact_backward(x)
        x = x[: z.shape[0]] if is_batch else x.reshape(z.shape)
        x = x if x.is_complex() else x.to(real)
        return x.contiguous(memory_format=torch.channels_last) if is_channels_last(z) else x

    def _prepared(self, f: LeastSquares, like: Tensor) -> DataStep:
        """The step for any ``z`` and weight. To a compiler, conjugate gradients with a built-in
        operator are one operation, so that they stop by themselves."""
        compiling = torch.compiler.is_compiling() and not exporting_onnx()
        description = describe(f.operator) if compiling else None
        if description is None or has_direct_solve(f, like):
            return data_step(f, like, self.max_iter or (50 if self.tol else 10), self.tol)
        sources = f.operator._source_tensors()
        names = [("call", name) for name in ("z", "y", "weight")]
        names += [("operator", name) for name in sources]
        recipe = f"({self._recipe}, {tuple(names)!r}, {description!r})"
        return lambda z, weight: torch.ops.ppa_torch.solve(
            [z, f.target, weight, *sources.values()], recipe, list(z.shape), z.dtype
        )

    _result = forward

    def extra_repr(self) -> str:
        weight = torch.as_tensor(self.weight).detach()
        shown = f"{weight.item():g}" if weight.numel() == 1 and not weight.is_meta else weight.shape
        return f"weight={shown}, max_iter={self.max_iter}, tol={self.tol:g}, learn={self.learn}"


def _on_one_domain(f: LeastSquares, z: Tensor, is_batch: bool) -> tuple[LeastSquares, Tensor]:
    """The misfit and ``z`` as a batch, both complex if either must be."""
    y, A = f.target, f.operator
    z = z.to(complex_dtype(y.real.dtype) if z.is_complex() else y.real.dtype)
    y = y.to(z.dtype) if z.is_complex() else y
    if describe(A) is not None and type(A) is not Diagonal:
        size, is_complex = A._behind(list(y.shape), y.is_complex())
    else:
        with torch.no_grad():
            like = A.adjoint(y)
        size, is_complex = list(like.shape), like.is_complex()
    z = z if is_batch else with_axes(z, len(size))
    if z.ndim != len(size) or z.shape[0] != size[0] or not _checks.broadcasts(z.shape, size):
        raise ValueError(f"z has shape {tuple(z.shape)}; expected {tuple(size)}, for this y")
    if z.is_complex() and not is_complex:
        raise TypeError("z is complex; expected a real one, since the operator's images are real")
    z = (as_complex(z) if is_complex else z).contiguous()
    return LeastSquares(y, on_domain(A, z, y)), z
