"""What the command does to one file."""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import torch
from numpy.typing import NDArray

from ...solver import Progress
from ..blind import Estimate
from ..io import (
    WRITTEN,
    KernelFile,
    format_of,
    guarded_file,
    read_image,
    read_kernel_file,
    refuse_existing,
    write_kernel,
    writer,
)
from ..io.tiff import Volume, rewrite
from ..restore import deblur, denoise, estimate_of, part_of
from ._streaming import is_streamed, stream
from ._tasks import Task

_MODEL_OPTIONS = (
    "model",
    "lam",
    "noise_std",
    "fidelity",
    "boundary",
    "bounds",
    "spacing",
    "background",
)
_PASSED_ON = (*_MODEL_OPTIONS, "method", "tol", "max_iter", "tile", "dtype", "adjust_kernel")

Advance = Callable[[float], None]
"""A callback that is given the share of the work that is done."""


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and torch.cuda.is_available():
            device = torch.device(
                "cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
            )
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name} cannot be used: {error}") from error
    return device


class Restorer:
    """Restores files with the options and the kernel that they all share."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.overwrite, self.axes = args, args.overwrite, args.axes
        self.options = {
            name: value for name in _PASSED_ON if (value := getattr(args, name, None)) is not None
        }
        self.options["device"] = None if args.scheduler else _device(args.device)
        self.blind = args.command == "deblur" and not args.kernel
        sources = [] if args.kernel == ["widefield"] else args.kernel or []
        files = [read_kernel_file(source) for source in sources]
        self.kernels = [KernelFile([each], file.voxel) for file in files for each in file.kernels]
        self.blanks = False
        """Whether the file at hand marks missing pixels by NaN, as FITS does."""
        self.mask = None
        if args.mask is not None:
            try:
                self.mask = read_image(args.mask).pixels.any(-1, keepdims=True)
            except ValueError as error:
                raise ValueError(f"mask {args.mask}: {error}") from error

    def _mask(self, pixels: NDArray[Any]) -> NDArray[Any] | None:
        seen = np.isfinite(pixels) if self.blanks else None
        seen = None if seen is None or seen.all() else seen
        if self.mask is None:
            return seen
        if self.mask.shape[:-1] != pixels.shape[-self.mask.ndim : -1]:
            raise ValueError(
                f"the mask is {self.mask.shape[:-1]}; expected the image's {pixels.shape[:-1]}"
            )
        return (
            np.broadcast_to(self.mask, (*pixels.shape[:-1], 1))
            if seen is None
            else seen & self.mask
        )

    def _deblurred(
        self, volume: Volume, psf: KernelFile, advance: Advance, options: dict[str, Any]
    ) -> NDArray[Any]:
        pixels, (kernel,), mask = volume.pixels, psf.kernels, self._mask(volume.pixels)
        options = options | psf.options(self.args.voxel_size or volume.voxel)
        if kernel.ndim == pixels.ndim - 1:
            return deblur(pixels, kernel, mask=mask, progress=advance, **options)
        if pixels.ndim == 3:
            raise ValueError("the kernel is a stack, but the image is not")
        planes = []
        for k, plane in enumerate(pixels):
            planes.append(deblur(plane, kernel, mask=None if mask is None else mask[k], **options))
            advance((k + 1) / len(pixels))
        return np.stack(planes)

    def _estimated(self, pixels: NDArray[Any]) -> Estimate:
        if pixels.ndim != 3:
            raise ValueError(
                "the image is a stack; expected --kernel, since only 2-D blur is estimated"
            )
        return estimate_of(pixels, self._mask(pixels), self.options["device"])

    def restored(
        self, volume: Volume, advance: Advance, estimate: Estimate | None, **more: Any
    ) -> NDArray[Any]:
        pixels, options = volume.pixels, {**self.options, **more, "channel_axis": -1}
        if estimate is not None:
            return deblur(pixels, estimate, mask=self._mask(pixels), progress=advance, **options)
        if not self.kernels:
            mask = self._mask(pixels)
            return denoise(pixels, mask=mask, ndim=pixels.ndim - 1, progress=advance, **options)
        if len(self.kernels) == 1:
            return self._deblurred(volume, self.kernels[0], advance, options)
        count = pixels.shape[-1]
        if len(self.kernels) != count * volume.channels:
            raise ValueError(
                f"there are {len(self.kernels)} kernels; expected one, or one for each of the "
                f"image's {count * volume.channels} channels"
            )
        channels = []
        for k, psf in enumerate(self.kernels[volume.channel * count :][:count]):
            one = volume._replace(pixels=pixels[..., k : k + 1])
            channels.append(self._deblurred(one, psf, part_of(advance, k, count), options))
        return np.concatenate(channels, -1)

    def run(self, task: Task, advance: Advance) -> None:
        for path in () if self.overwrite else filter(None, task[1:]):
            refuse_existing(path)
        if is_streamed(task, self.args, self.blind):
            stream(task, self.args, self.kernels, self.mask, self.options, advance)
            return
        curves: list[list[float]] = []
        first: list[NDArray[Any]] = []
        used = [psf.kernels[0] for psf in self.kernels]
        done = 0.0

        def record(step: Progress) -> None:
            if step.iteration == 1:
                curves.append([])
            curves[-1].append(float(step.residual.max()))

        def restore(volume: Volume) -> NDArray[Any]:
            nonlocal done
            shown = task.comparison is not None and not first
            callback = record if shown and self.options.get("model") != "learned" else None
            estimate = self._estimated(volume.pixels) if self.blind else None
            if estimate is not None:
                if used and task.kernel is not None:
                    raise ValueError(
                        "the file holds several images; expected one, for --save-kernel"
                    )
                used.append(estimate.kernel)
                estimate = estimate._replace(report=partial(used.__setitem__, -1))
            pixels = self.restored(
                volume,
                lambda share: advance(done + share * volume.share),
                estimate,
                callback=callback,
            )
            done += volume.share
            first.extend([volume.pixels, pixels] if shown else [])
            return pixels

        # The target is written last, so that its presence means that the task is complete.
        with guarded_file(task.target, self.overwrite) as file:
            self._rewrite(task, file, restore)
            file.flush()
            if task.kernel is not None:
                write_kernel(task.kernel, used[0], overwrite=self.overwrite)
            if task.comparison is not None:
                from ._comparison import write_comparison

                kernel = used[0].cpu().numpy() if used else None
                with guarded_file(task.comparison, self.overwrite) as figure:
                    write_comparison(figure, first[0], first[1], curves, kernel)

    def _rewrite(
        self, task: Task, file: BinaryIO, restore: Callable[[Volume], NDArray[Any]]
    ) -> None:
        self.blanks = False
        if format_of(task.source) == WRITTEN.get(task.target.suffix.lower()) == "TIFF":
            deep = "spacing" in self.options or any(k.kernels[0].ndim == 3 for k in self.kernels)
            rewrite(task.source, file, task.target, restore, self.axes, deep)
            return
        picture = read_image(task.source)
        dtype = self.options.get("dtype", picture.pixels.dtype)
        write = writer(task.target, replace(picture, pixels=np.empty(picture.pixels.shape, dtype)))
        self.blanks, voxel = "blanks" in picture.extras, picture.extras.get("voxel", (None,) * 3)
        count = picture.pixels.shape[-1] if "separate" in picture.extras else 1
        parts = enumerate(np.split(picture.pixels, count, -1))
        results = [restore(Volume(part, voxel, k, count, 1 / count)) for k, part in parts]
        pixels = results[0] if count == 1 else np.concatenate(results, -1)
        if self.blanks and pixels.dtype.kind == "f":
            pixels[np.isnan(picture.pixels)] = np.nan
        alpha = None if picture.alpha is None else picture.alpha.astype(dtype)
        write(file, replace(picture, pixels=pixels, alpha=alpha))
