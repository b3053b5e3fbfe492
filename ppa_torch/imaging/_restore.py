"""One call that restores a real image."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _checks
from .._arrays import as_tensor
from ..layers import LearnedDeblur
from ..operators import VaryingConvolution
from ..problems._shapes import as_kernels
from ._axes import Axes, spatial_axes, told_channel_axis
from ._held import Held
from ._job import Job
from ._psf import adjusted, normalised

Image = TypeVar("Image", Tensor, NDArray[Any])


def deblur(
    image: Image,
    kernel: Any,
    *,
    model: str | LearnedDeblur = "tv",
    lam: float | None = None,
    noise_std: float | None = None,
    boundary: str = "open",
    mask: Any = None,
    ndim: int | None = None,
    channel_axis: int | str | None = "auto",
    dtype: Any = None,
    adjust_kernel: bool = True,
    kernel_scale: Sequence[float] | None = None,
    tile: int | None = None,
    device: torch.device | str | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Image:
    """Remove a known blur from a photograph or a stack, and return the same kind of image.

    Args:
        image: A tensor ``([N,] [C,] H, W)`` or an array ``([N,] H, W [, C])``, of integers or
            floats. A stack has ``D`` before ``H``. A masked array's mask, and the names of an
            ``xarray.DataArray``'s axes, are honoured.
        kernel: A tensor or an array, laid out likewise, or a `VaryingConvolution` that spans the
            image. Each kernel is normalised to sum to one.
        model: ``"tv"``, ``"learned"`` for the shipped `LearnedDeblur`, or another such model.
        lam: The TV weight, chosen from the image by default. Like ``noise_std`` it is on the scale
            ``[0, 1]`` for 8 and 16-bit images, and on the image's own scale otherwise.
        noise_std: The noise's standard deviation, estimated by default.
        boundary: As in `TVDeblur`. Only open problems are cut into tiles.
        mask: False where a pixel is dead, saturated or missing; such a pixel may be NaN.
        ndim: 1, 2 or 3 spatial axes; by default as the kernel has.
        channel_axis: The axis of the channels, or ``None`` if there is none. Space is then the
            last of the other axes, and any before them hold separate images.
        dtype: The result's type; by default the image's. The units stay the image's, so 8-bit
            values give floats from about 0 to 255. Integer results are rounded and clipped.
        adjust_kernel: Subtract a measured kernel's pedestal, apply ``kernel_scale``, and crop a
            kernel that is larger than the image. An `InputWarning` says what was done.
        kernel_scale: Along each spatial axis, the kernel's pixel size over the image's.
        tile: The side of a tile: 640 pixels, or 192 voxels, by default.
        device: Where to compute; by default where the image is.
        progress: Called after each tile with the share that is done.
        options: For `TVDeblur`, such as ``fidelity``, ``bounds``, ``tol`` and ``callback``.
            Three channels share their edges, and a non-negative stack stays non-negative.

    Example:
        >>> import numpy as np, ppa_torch as ppa
        >>> photo = np.random.default_rng(0).integers(256, size=(48, 64, 3), dtype=np.uint8)
        >>> sharp = ppa.deblur(photo, ppa.kernels.gaussian(1.0))
        >>> sharp.shape, sharp.dtype
        ((48, 64, 3), dtype('uint8'))
    """
    as_tensor("image", image)  # Refuses other types before their axes are looked at.
    varying = None
    if isinstance(kernel, VaryingConvolution):
        if model != "tv":
            raise ValueError("a VaryingConvolution needs model='tv'")
        varying, adjust_kernel = VaryingConvolution(normalised(kernel.kernels, 2)), False
        each = varying.kernels.flatten(0, 1)
        kernel = each[each.square().sum((1, 2)).median(0).indices]  # One of middling sharpness.
    as_tensor("kernel", kernel)
    channel_axis = told_channel_axis(image, channel_axis)
    ndim = spatial_axes(image, kernel, channel_axis) if ndim is None else _axes(ndim)
    held = Held.of(image, Axes.of(image, ndim, channel_axis), dtype)
    kernels = as_kernels(normalised(held.axes.kernel(kernel), ndim), held.images, "open")
    if isinstance(model, LearnedDeblur):
        boundary = model._model.boundary
    if adjust_kernel:
        kernels = adjusted(kernels, held.images.shape[2:], boundary, kernel_scale)
    kernels = as_kernels(kernels, held.images, boundary)
    job = Job(held, kernels, mask, tile, device, progress, varying)
    if not isinstance(model, LearnedDeblur):
        _checks.one_of("model", model, ("tv", "learned"))
    if model == "tv":
        return job.total_variation(lam, noise_std, {"boundary": boundary, **options})
    given = [
        name
        for name, value in {"lam": lam, "mask": job.mask, **options}.items()
        if value is not None
    ]
    if given or held.images.ndim != 4:
        raise ValueError(f"{given[0] if given else 'a signal or stack'} needs model='tv'")
    if not isinstance(model, LearnedDeblur):
        model = LearnedDeblur.pretrained(boundary=boundary).to(job.device)
    return job.learned(model, noise_std)


def denoise(
    image: Image,
    *,
    lam: float | None = None,
    noise_std: float | None = None,
    mask: Any = None,
    ndim: int = 2,
    channel_axis: int | str | None = "auto",
    dtype: Any = None,
    tile: int | None = None,
    device: torch.device | str | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Image:
    """TV denoising, and with a ``mask`` inpainting. The arguments are those of `deblur`."""
    as_tensor("image", image)
    axes = Axes.of(image, _axes(ndim), told_channel_axis(image, channel_axis))
    job = Job(Held.of(image, axes, dtype), None, mask, tile, device, progress)
    return job.total_variation(lam, noise_std, {"boundary": "reflect", **options})


def _axes(ndim: int) -> int:
    _checks.one_of("ndim", ndim, (1, 2, 3))
    return ndim
