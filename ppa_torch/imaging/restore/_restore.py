"""One call that restores a real image."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ... import _checks
from ..._arrays import as_tensor
from ...layers import LearnedDeblur, LearnedPrior, PlugAndPlay
from ...operators import VaryingConvolution
from ...problems import as_kernels
from ..blind import Estimate
from ..io import Sliced, adjusted, normalised
from ._axes import Axes, spatial_axes, told_channel_axis
from ._held import Held
from ._job import Blur, Job, Learned, Treatment
from ._kernel import estimates
from ._lazy import lazily

Image = TypeVar("Image", Tensor, NDArray[Any])


def deblur(
    image: Image,
    kernel: Any = None,
    *,
    model: str | Learned = "tv",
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
    """Remove the blur from a photograph or a stack, and return the same kind of image.

    Blown highlights are found and left out, so that they do not ring, unless a ``mask`` is given.

    Args:
        image: A tensor ``([N,] [C,] H, W)`` or an array ``([N,] H, W [, C])``, of integers or
            floats. A stack has ``D`` before ``H``. A masked array's mask, and the names of an
            ``xarray.DataArray``'s axes, are honoured. A Dask or Zarr array gives a lazy Dask array.
        kernel: A tensor or an array, laid out likewise, or a `VaryingConvolution` that spans the
            image. Each kernel is normalised to sum to one. If it is left out, the blur of each
            2-D image is estimated as by `estimate_kernel`; where none is found, an `InputWarning`
            says why and the image comes back as it was.
        model: ``"tv"``, ``"learned"`` for the shipped prior, or else a `LearnedPrior` or a
            `LearnedDeblur`.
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
            kernel that is larger than the image. An `InputWarning` says what was done. With the
            learned prior or an estimated kernel, small errors that the image plainly shows are
            also corrected, with no warning.
        kernel_scale: Along each spatial axis, the kernel's pixel size over the image's.
        tile: The side of a tile: 640 pixels, or 192 voxels, by default.
        device: Where to compute; by default where the image is.
        progress: Called after each tile with the share that is done.
        **options: For `TVDeblur`, such as ``fidelity``, ``bounds``, ``tol`` and ``callback``.
            Three channels share their edges, and a non-negative stack stays non-negative. With
            ``fidelity="poisson"``, ``background`` is a known level, in the image's own counts, that
            was added after the blur. It is left out of the result.

    Examples:
        >>> import numpy as np, ppa_torch as ppa
        >>> photo = np.random.default_rng(0).integers(256, size=(48, 64, 3), dtype=np.uint8)
        >>> sharp = ppa.deblur(photo, ppa.kernels.gaussian(1.0))
        >>> sharp.shape, sharp.dtype
        ((48, 64, 3), dtype('uint8'))
    """
    lazy, image = _lazy_and_outline(image)
    channel_axis = told_channel_axis(image, channel_axis)
    if isinstance(model, LearnedDeblur):
        boundary = model._model.boundary
    varying, blind = None, kernel is None or isinstance(kernel, Estimate)
    if isinstance(kernel, VaryingConvolution):
        if model != "tv":
            raise ValueError("a VaryingConvolution needs model='tv'")
        varying, adjust_kernel = VaryingConvolution(normalised(kernel.kernels, 2)), False
        each = varying.kernels.flatten(0, 1)
        by_sharpness = each.square().sum((1, 2)).argsort(stable=True)
        kernel = each[by_sharpness[(len(each) - 1) // 2]]
    if lazy is not None and (blind or varying is not None or boundary != "open"):
        raise ValueError('image is a Dask or Zarr array; expected one kernel, and boundary="open"')
    if blind:
        if ndim not in (None, 2):
            raise ValueError(f"ndim is {ndim} and kernel is None; expected 2, or else a kernel")
        ndim = 2
    else:
        as_tensor("kernel", kernel)
        ndim = spatial_axes(image, kernel, channel_axis) if ndim is None else _axes(ndim)
    axes = Axes.of(image, ndim, channel_axis)
    chosen = _chosen(model, ndim, lam, noise_std, boundary, options)
    if not blind:
        images = torch.empty(axes.arranged, device="meta")
        kernels = as_kernels(normalised(axes.kernel(kernel), ndim), images, "open")
        if adjust_kernel:
            kernels = adjusted(kernels, images.shape[2:], boundary, kernel_scale)
        blur = Blur(as_kernels(kernels, images, boundary), varying, None, adjust_kernel)
        if lazy is not None:
            return lazily(lazy, axes, blur.kernels, chosen, mask, dtype, tile, device, progress)
    held = Held.of(image, axes, dtype)
    mask = held.mask(mask)
    if not blind:
        return held.same_kind(Job(held, blur, mask, tile, device, progress).run(chosen))

    found, results = [kernel] if kernel else estimates(held, mask, device), []
    for k, estimate in enumerate(found):
        one, own_mask = held.sample(k), None if mask is None else mask[k : k + 1]
        if estimate.objection is not None:
            results.append(one.read((...,), one.images.device))
            continue
        blur = Blur(estimate.kernel[None, None], None, estimate, adjust_kernel)
        advance = progress and part_of(progress, k, len(found))
        results.append(Job(one, blur, own_mask, tile, device, advance).run(chosen))
    return held.same_kind(results[0] if len(results) == 1 else torch.cat(results))


def _lazy_and_outline(image: Any) -> tuple[Any, Any]:
    """A Dask or Zarr array, and an array of its shape that takes no memory; or else ``None`` and
    the checked image."""
    if type(image).__module__.partition(".")[0] in ("dask", "zarr") or isinstance(image, Sliced):
        if not hasattr(image, "dtype") or any(size != size for size in image.shape):
            raise TypeError(f"image is a {type(image).__name__}; expected an array of known shape")
        one = as_tensor("image", np.zeros(1, image.dtype)).numpy()
        return image, np.lib.stride_tricks.as_strided(one, image.shape, [0] * len(image.shape))
    as_tensor("image", image)
    return None, image


def part_of(progress: Callable[[float], None], index: int, count: int) -> Callable[[float], None]:
    """The progress of one of ``count`` equal parts."""
    return lambda done: progress((index + done) / count)


def _chosen(
    model: str | Learned,
    ndim: int,
    lam: float | None,
    noise_std: float | None,
    boundary: str,
    options: dict[str, Any],
) -> Callable[[Job], Treatment]:
    """The method of `Job` that runs ``model``, after checking that it takes these options."""
    if not isinstance(model, Learned):
        _checks.one_of("model", model, ("tv", "learned"))
    if model == "tv":
        return lambda job: job.total_variation(lam, noise_std, {"boundary": boundary, **options})
    given = [name for name, value in {"lam": lam, **options}.items() if value is not None]
    if given or ndim != 2:
        raise ValueError(f"{given[0] if given else 'a signal or stack'} needs model='tv'")

    def restore(job: Job) -> Treatment:
        with job.device:
            chosen = PlugAndPlay.pretrained() if isinstance(model, str) else model
        return job.learned(chosen, noise_std, boundary)

    return restore


def denoise(
    image: Image,
    *,
    model: str | LearnedPrior = "tv",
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
    """Remove noise, and with a ``mask`` fill in missing pixels. The arguments are `deblur`'s.

    ``model="tv"`` solves ``argmin ½‖x − image‖² + lam·TV(x)``. ``model="learned"`` takes the prior
    of `PlugAndPlay.pretrained`, which keeps more texture in photographs but can invent some.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> noisy = 0.5 + 0.1 * torch.randn(3, 40, 40)
        >>> bool(ppa.denoise(noisy, model="learned").std() < 0.03)
        True
    """
    lazy, image = _lazy_and_outline(image)
    if isinstance(model, LearnedDeblur):
        raise TypeError('model is a LearnedDeblur; expected "tv", "learned" or a LearnedPrior')
    axes = Axes.of(image, _axes(ndim), told_channel_axis(image, channel_axis))
    boundary = options.pop("boundary", "reflect")
    chosen = _chosen(model, ndim, lam, noise_std, boundary, options)
    if lazy is not None:
        _checks.one_of("boundary, for a Dask or Zarr array,", boundary, ("reflect", "open"))
        return lazily(lazy, axes, None, chosen, mask, dtype, tile, device, progress)
    held = Held.of(image, axes, dtype)
    return held.same_kind(Job(held, None, held.mask(mask), tile, device, progress).run(chosen))


def _axes(ndim: int) -> int:
    _checks.one_of("ndim", ndim, (1, 2, 3))
    return ndim
