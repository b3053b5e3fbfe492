"""Products, sums and adjoints that are one simple operator. Each gives ``None`` otherwise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tree import changed
from ._base import Diagonal, Identity, Operator, is_identity
from ._downsampling import Downsampling
from ._fourier import Convolution, last_axes
from ._matrix import Matrix


def _factor(A: Operator) -> float | Tensor | None:
    """What ``A`` multiplies each entry by, if that is all that it does."""
    return A.scale if type(A) is Identity else A.weights if type(A) is Diagonal else None


def _pointwise(factor: float | Tensor) -> Operator:
    return Diagonal(factor) if isinstance(factor, Tensor) else Identity(factor)


def _filter(A: Operator, shape: Sequence[int]) -> tuple[float | Tensor, list[int]] | None:
    """The spectrum of ``A`` on images of ``shape``, and how far its kernel reaches."""
    if type(A) is Convolution and A.shape == shape:
        return A.spectrum, [size // 2 for size in A.kernel.shape[-A.ndim :]]
    factor = _factor(A)
    if isinstance(factor, Tensor) and (factor.numel() > 1 or factor.is_complex()):
        return None
    return None if factor is None else (factor, [0] * len(shape))


def _convolution(spectrum: Tensor, reach: Sequence[int], shape: Sequence[int]) -> Convolution:
    axes = last_axes(len(shape))
    sizes = [min(2 * far + 1, whole) for far, whole in zip(reach, shape, strict=True)]
    kernel = torch.fft.irfftn(spectrum, shape, axes).roll([size // 2 for size in sizes], axes)
    return Convolution(kernel[(..., *[slice(size) for size in sizes])], shape)


def _of_filters(A: Operator, B: Operator, multiplies: bool) -> Convolution | None:
    shape = next((each.shape for each in (A, B) if type(each) is Convolution), None)
    if shape is None or (a := _filter(A, shape)) is None or (b := _filter(B, shape)) is None:
        return None
    reach = [p + q if multiplies else max(p, q) for p, q in zip(a[1], b[1], strict=True)]
    spectrum = a[0] * b[0] if multiplies else a[0] + b[0]
    assert isinstance(spectrum, Tensor)
    return _convolution(spectrum, reach, shape)


def product_of(outer: Operator, inner: Operator) -> Operator | None:
    if is_identity(outer) or is_identity(inner):
        return inner if is_identity(outer) else outer
    if (a := _factor(outer)) is not None and (b := _factor(inner)) is not None:
        return _pointwise(a * b)
    if type(outer) is Identity and type(inner) is Downsampling:
        return changed(inner, kernel=outer.scale * inner.kernel, _blur=None)
    is_blur = type(inner) is Convolution and inner.ndim == 2
    if type(outer) is Downsampling and outer.boundary == "circular" and is_blur:
        assert isinstance(inner, Convolution)
        blur = _of_filters(outer._convolution(inner.shape, inner.kernel), inner, True)
        return blur and Downsampling(blur.kernel, outer.factor, inner.shape)
    return _of_filters(outer, inner, True)


def sum_of(A: Operator, B: Operator) -> Operator | None:
    if (a := _factor(A)) is not None and (b := _factor(B)) is not None:
        return _pointwise(a + b)
    return _of_filters(A, B, False)


def transpose_of(A: Operator) -> Operator | None:
    if (factor := _factor(A)) is not None:
        return Diagonal(factor.conj()) if isinstance(factor, Tensor) else A
    if type(A) is Convolution:
        reach = [size // 2 for size in A.kernel.shape[-A.ndim :]]
        return _convolution(A.spectrum.conj(), reach, A.shape)
    return Matrix(A.matrix.mH) if type(A) is Matrix else None
