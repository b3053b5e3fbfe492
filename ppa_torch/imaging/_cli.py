"""The ``ppa-torch`` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from tqdm import tqdm

from ..solver import Progress
from ._arguments import parser
from ._atomic import atomic_file, refuse_existing
from ._files import SUFFIXES, image_files, read_image, write_image, writer
from ._kernel_files import read_kernel
from ._picture import Picture
from ._restore import deblur, denoise

_MODEL_OPTIONS = ("model", "lam", "noise_std", "fidelity", "boundary", "bounds", "spacing")
_PASSED_ON = (*_MODEL_OPTIONS, "method", "tol", "max_iter", "tile")


class _Task(NamedTuple):
    source: Path
    target: Path
    comparison: Path | None


def _tasks(args: argparse.Namespace) -> list[_Task]:
    sources = [
        file for path in args.inputs for file in (image_files(path) if path.is_dir() else [path])
    ]
    if not sources:
        raise ValueError(f"{args.inputs[0]} holds no PNG, JPEG or TIFF files")
    output, compare = Path(args.output), None if args.compare is None else Path(args.compare)
    one_file = len(args.inputs) == 1 and not args.inputs[0].is_dir()
    names_file = not (output.is_dir() or args.output.endswith(("/", os.sep)))
    if one_file and names_file and output.suffix:
        if compare is not None and compare.suffix.lower() != ".png":
            raise ValueError(f"--compare is {compare}; expected a name that ends in .png")
        tasks = [_Task(sources[0], output, compare)]
    elif names_file and (output.exists() or output.suffix.lower() in SUFFIXES):
        raise ValueError(f"--output is the file {output}; expected a folder for these inputs")
    else:
        tasks = [
            _Task(s, output / s.name, compare and compare / f"{s.name}.compare.png")
            for s in sources
        ]
    owners: dict[Path, Path] = {}
    for source, *outputs in tasks:
        for path in filter(None, outputs):
            if path.resolve() in owners:
                raise ValueError(
                    f"{path} would be written twice, for {owners[path.resolve()]} and {source}"
                )
            owners[path.resolve()] = source
    return tasks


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


class _Restorer:
    """What all files share."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.overwrite = args.overwrite
        self.options = {
            name: value for name in _PASSED_ON if (value := getattr(args, name, None)) is not None
        }
        self.options["device"] = _device(args.device)
        self.kernel = read_kernel(args.kernel) if args.command == "deblur" else None
        self.mask = None
        if args.mask is not None:
            try:
                self.mask = read_image(args.mask).pixels.any(-1, keepdims=True)
            except ValueError as error:
                raise ValueError(f"mask {args.mask}: {error}") from error

    def pixels(
        self, picture: Picture, advance: Callable[[float], None], **more: Any
    ) -> NDArray[Any]:
        pixels, mask, kernel, options = picture.pixels, self.mask, self.kernel, self.options | more
        if mask is not None:
            if mask.shape[:-1] != pixels.shape[-mask.ndim : -1]:
                raise ValueError(
                    f"the mask is {mask.shape[:-1]}; expected the image's {pixels.shape[:-1]}"
                )
            mask = np.broadcast_to(mask, (*pixels.shape[:-1], 1))
        if kernel is None:
            return denoise(pixels, mask=mask, ndim=pixels.ndim - 1, progress=advance, **options)
        if kernel.ndim == pixels.ndim - 1:
            return deblur(pixels, kernel, mask=mask, ndim=kernel.ndim, progress=advance, **options)
        if not picture.is_stack:
            raise ValueError("the kernel is a stack, but the image is not")
        restored = np.empty_like(pixels)
        for k, plane in enumerate(pixels):
            restored[k] = deblur(plane, kernel, mask=None if mask is None else mask[k], **options)
            advance((k + 1) / len(pixels))
        return restored

    def run(self, task: _Task, advance: Callable[[float], None]) -> None:
        for path in () if self.overwrite else filter(None, (task.target, task.comparison)):
            refuse_existing(path)
        picture = read_image(task.source)
        writer(task.target, picture)
        curves: list[list[float]] = []

        def record(step: Progress) -> None:
            if step.iteration == 1:
                curves.append([])
            curves[-1].append(float(step.residual.max()))

        has_curves = task.comparison is not None and self.options.get("model") != "learned"
        pixels = self.pixels(picture, advance, callback=record if has_curves else None)
        restored = replace(picture, pixels=pixels)
        write_image(task.target, restored, overwrite=self.overwrite)
        if task.comparison is not None:
            from ._comparison import write_comparison

            with atomic_file(task.comparison, overwrite=self.overwrite) as file:
                write_comparison(file, picture.pixels, restored.pixels, curves)


def _say(message: object, about: Path | None = None) -> None:
    if isinstance(message, OSError) and message.strerror:
        named = message.filename is not None and Path(message.filename) != about
        message = f"{message.filename}: {message.strerror}" if named else message.strerror
    elif isinstance(message, FileExistsError):
        message = f"{message} (--overwrite)"
    line = " ".join(str(message).split()) or type(message).__name__
    tqdm.write(f"ppa-torch: {'' if about is None else f'{about}: '}{line}", sys.stderr)


def _run_all(restorer: _Restorer, tasks: Sequence[_Task], quiet: bool, rank: int) -> int:
    """The number of files that failed."""
    failures, shape = 0, "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=len(tasks), disable=quiet or None, position=rank, bar_format=shape, leave=False
    ) as bar:
        for count, task in enumerate(tasks):
            bar.set_description(task.source.name)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("default")
                try:
                    restorer.run(task, lambda done, base=count: bar.update(base + done - bar.n))  # type: ignore[misc]
                except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
                    failures += 1
                    _say(error, task.source)
                    continue
            for warning in caught[:1]:
                _say(f"warning: {warning.message}", task.source)
            if not quiet:
                tqdm.write(f"{task.source} -> {task.target}")
    return failures


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parser().parse_args(argv)
    try:
        tasks, restorer = _tasks(args), _Restorer(args)
    except (ValueError, OSError) as error:
        _say(error)
        return 2
    ranks = int(os.environ.get("WORLD_SIZE", 1)) if dist.is_torchelastic_launched() else 1
    try:
        if ranks == 1:
            return int(_run_all(restorer, tasks, args.quiet, 0) > 0)
        # Every rank has listed its inputs before any passes this point and writes.
        dist.init_process_group("gloo", timeout=timedelta(days=30))
        dist.barrier()
        failures = _run_all(restorer, tasks[dist.get_rank() :: ranks], args.quiet, dist.get_rank())
        dist.barrier()  # torchrun kills the other ranks as soon as one exits with a failure.
        dist.destroy_process_group()
        return int(failures > 0)
    except KeyboardInterrupt:
        _say("interrupted; the files written so far are complete")
        return 130
