"""What the command does to a microscope's file, or to a volume that may not fit in memory."""

import argparse
import hashlib
import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from importlib.util import find_spec
from typing import Any
from warnings import catch_warnings

from ..._version import __version__
from ..io import (
    MICROSCOPES,
    WRITTEN,
    KernelFile,
    Stack,
    describe,
    format_of,
    guarded_file,
    is_zarr,
    opened_stacks,
    place_of,
    read_image,
    split,
    suffix_of,
    tiff,
)
from ..restore import deblur, denoise
from ._draft import Draft
from ._optics import widefield_of
from ._tasks import Task

_LARGE = 2**24
"""A TIFF volume of more voxels than this is streamed. A single plane needs 16 times as many."""
_NO_EFFECT = "inputs", "output", "overwrite", "quiet", "device", "scheduler"


def is_streamed(task: Task, args: argparse.Namespace, blind: bool) -> bool:
    source, target = format_of(task.source), suffix_of(task.target)
    if target == ".zarr" or args.scheduler or "widefield" in (args.kernel or ()):
        return True
    if source in MICROSCOPES.values():
        return WRITTEN.get(target) == "TIFF"
    local = args.boundary == "open" or (args.command, args.boundary) == ("denoise", "reflect")
    if source != "TIFF" or WRITTEN.get(target) != "TIFF" or blind or task.comparison or not local:
        return False
    with closing(tiff.Source(task.source)) as file, catch_warnings(action="ignore"):
        if not (find_spec("zarr") and find_spec("dask") and tiff.holds_measurements(file)):
            return False
        shapes = [each.pixels.shape[2:] for each in tiff.stacks_of(file, args.axes, True)]
    return any(math.prod(shape) > _LARGE * (16 if shape[0] == 1 else 1) for shape in shapes)


def _fingerprint(task: Task, args: argparse.Namespace, kernels: list[KernelFile], mask: Any) -> str:
    """It changes with all that the result depends on."""
    options = {name: value for name, value in vars(args).items() if name not in _NO_EFFECT}
    digest = hashlib.sha256(repr((__version__, options, task.source.resolve())).encode())
    for file in sorted(task.source.rglob("*")) if task.source.is_dir() else [task.source]:
        digest.update(repr((file.stat().st_size, file.stat().st_mtime_ns)).encode())
    for array in [each.kernels[0].numpy() for each in kernels] + ([] if mask is None else [mask]):
        digest.update(array.tobytes())
    return digest.hexdigest()


def _lazy_volumes(
    stack: Stack, args: argparse.Namespace, kernels: list[KernelFile], options: dict[str, Any]
) -> dict[tuple[int, int], Any]:
    """The restoration of each time point and channel, which is not computed yet."""
    (times, count, depth, *_), volumes = stack.pixels.shape, {}
    if len(kernels) not in (0, 1, count):
        raise ValueError(
            f"there are {len(kernels)} kernels; expected one, or one for each of {count} channels"
        )
    for c in range(count):
        psf = kernels[c % len(kernels)] if kernels else None
        if args.kernel == ["widefield"]:
            psf, options = widefield_of(stack, c, args), options | {"adjust_kernel": False}
        for t in range(times):
            pixels: Any = stack.pixels.volume(t, c)
            if psf is None:
                volumes[t, c] = denoise(pixels, ndim=3 if depth > 1 else 2, **options)
            else:
                volumes[t, c] = deblur(
                    pixels, psf.kernels[0], **psf.options(stack.voxel), **options
                )
    return volumes


def _stacks(
    task: Task, args: argparse.Namespace, files: ExitStack, deep: bool
) -> tuple[Any, list[Stack]]:
    """The open TIFF file, if it is one, and the images."""
    name = format_of(task.source)
    if name in MICROSCOPES.values():
        return None, files.enter_context(opened_stacks(task.source, args.axes))
    if name == "TIFF":
        source = files.enter_context(closing(tiff.Source(task.source)))
        return source, tiff.stacks_of(source, args.axes, deep)
    picture = read_image(task.source)
    if picture.alpha is not None:
        raise ValueError("the image has transparency, which a volume in blocks would lose")
    voxel = picture.extras.get("voxel", (None,) * 3)
    return None, split(picture.pixels, "ZYXC"[-picture.pixels.ndim :], voxel=voxel)


def stream(
    task: Task,
    args: argparse.Namespace,
    kernels: list[KernelFile],
    mask: Any,
    options: dict[str, Any],
    advance: Callable[[float], None],
) -> None:
    """Restore ``task`` block by block, or go on where an earlier run stopped."""
    to_zarr = suffix_of(task.target) == ".zarr"
    if not to_zarr and WRITTEN.get(suffix_of(task.target)) != "TIFF":
        raise ValueError(f"the output is {task.target.name}; expected .tif or .zarr, for a volume")
    if task.target.is_dir() and not (to_zarr and is_zarr(task.target)):
        raise ValueError(f"{task.target} is a folder, and no Zarr store; expected another name")
    if task.comparison or (args.command == "deblur" and not args.kernel):
        raise ValueError("a volume in blocks takes no --compare, and to deblur it needs --kernel")
    options = options | {"channel_axis": None, "device": args.device}
    options["mask"] = None if mask is None else mask.reshape(-1, *mask.shape[-3:-1])
    deep = "spacing" in options or "widefield" in (args.kernel or ())
    deep = deep or any(each.kernels[0].ndim == 3 for each in kernels)
    with ExitStack() as files:
        source, stacks = _stacks(task, args, files, deep)
        if args.voxel_size:
            stacks = [replace(each, voxel=args.voxel_size) for each in stacks]
        with catch_warnings(action="ignore"):  # Wrong options then fail before the input is copied.
            for stack in stacks:
                _lazy_volumes(stack, args, kernels, options)
        draft, arrays = Draft(task.target, _fingerprint(task, args, kernels, mask)), []
        places = [place_of(index, len(stacks)) for index in range(len(stacks))]
        try:
            for index, (stack, place) in enumerate(zip(stacks, places, strict=True)):
                volumes = _lazy_volumes(draft.in_chunks(index, stack), args, kernels, options)
                arrays.append(draft.plan(place, stack.pixels.shape, volumes))
            draft.fill(args.scheduler, advance)
        except (ValueError, TypeError):  # Another run of the same job would fail again.
            draft.remove()
            raise
        if to_zarr:
            ranges = [draft.ranges(p, a.shape[1]) for p, a in zip(places, arrays, strict=True)]
            describe(draft.root, stacks, ranges)
            draft.become_target(args.overwrite)
        else:
            with guarded_file(task.target, args.overwrite) as file:
                if source is None:
                    tiff.write_stacks(file, stacks, arrays)
                else:
                    tiff.rewrite_stacks(file, task.target, source, stacks, arrays)
    draft.remove()
