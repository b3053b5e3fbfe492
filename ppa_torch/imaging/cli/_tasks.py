"""Which files the command reads and writes."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..io import (
    KERNEL_SUFFIXES,
    MICROSCOPES,
    READ,
    SUFFIXES,
    WRITTEN,
    image_files,
    is_zarr,
    suffix_of,
)


class Task(NamedTuple):
    source: Path
    target: Path
    comparison: Path | None
    kernel: Path | None


def _output_name(source: Path, sources: Sequence[Path]) -> str:
    """A format that is only read comes back as PNG or OME-TIFF, under a name of its own."""
    suffix = suffix_of(source)
    if suffix in (*WRITTEN, ".zarr") or suffix not in SUFFIXES:
        return source.name + ".zarr" * (suffix != ".zarr" and is_zarr(source))
    alone = sum(other.stem == source.stem for other in sources) == 1
    return (
        f"{source.stem if alone else source.name}.{'ome.tif' if suffix in MICROSCOPES else 'png'}"
    )


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def _one_file(args: argparse.Namespace) -> bool:
    return len(args.inputs) == 1 and not _is_folder(args.inputs[0])


def _listed(args: argparse.Namespace) -> list[Task]:
    sources = [
        file for path in args.inputs for file in (image_files(path) if _is_folder(path) else [path])
    ]
    if not sources:
        raise ValueError(f"{args.inputs[0]} holds no {READ} files")
    output, compare = Path(args.output), None if args.compare is None else Path(args.compare)
    kernel = getattr(args, "save_kernel", None) and Path(args.save_kernel)
    if kernel and args.kernel:
        raise ValueError("--save-kernel was given with --kernel; expected only one of them")
    names_file = suffix_of(output) == ".zarr" or not (
        output.is_dir() or args.output.endswith(("/", os.sep))
    )
    if _one_file(args) and names_file and output.suffix:
        if compare is not None and compare.suffix.lower() != ".png":
            raise ValueError(f"--compare is {compare}; expected a name that ends in .png")
        if kernel and kernel.suffix.lower() not in KERNEL_SUFFIXES:
            raise ValueError(
                f"--save-kernel is {kernel}; expected one of {', '.join(KERNEL_SUFFIXES)}"
            )
        return [Task(sources[0], output, compare, kernel)]
    if names_file and (output.exists() or output.suffix.lower() in SUFFIXES):
        raise ValueError(f"--output is the file {output}; expected a folder for these inputs")
    return [
        Task(
            source,
            output / _output_name(source, sources),
            compare and compare / f"{source.name}.compare.png",
            kernel and kernel / f"{source.name}.kernel.txt",
        )
        for source in sources
    ]


def _identity(path: Path) -> object:
    """A key that is the same for every name of one file."""
    if os.path.exists(path) and (found := path.stat()).st_ino:
        return found.st_dev, found.st_ino
    return os.path.realpath(path)


def tasks_of(args: argparse.Namespace) -> list[Task]:
    """Pair inputs with outputs. A picture may replace the file that it came from, but no other
    output may replace an input.
    """
    tasks = _listed(args)
    given = [*(task.source for task in tasks), args.mask, *(args.kernel or ())]
    inputs = {_identity(Path(path)): path for path in filter(None, given)}
    owners: dict[Path, Path] = {}
    for source, *outputs in tasks:
        for flag, path in zip(("--output", "--compare", "--save-kernel"), outputs, strict=True):
            if path is None:
                continue
            if path.resolve() in owners:
                raise ValueError(
                    f"{path} would be written twice, for {owners[path.resolve()]} and {source}"
                )
            owners[path.resolve()], same = source, _identity(path)
            if same in inputs and (flag, same) != ("--output", _identity(source)):
                raise ValueError(
                    f"{flag} would replace the input {inputs[same]}; expected another name"
                )
    return tasks


def unfinished(tasks: list[Task], args: argparse.Namespace) -> list[Task]:
    """The tasks that an earlier run has not completed. A task's target is written last."""
    if args.overwrite or _one_file(args):
        return tasks

    def wanted(path: Path | None, source: Path) -> Path | None:
        if path is None or not ((os.path.isfile(path) or is_zarr(path)) and os.path.exists(source)):
            return path
        stale = path.stat().st_mtime < source.stat().st_mtime or not path.stat().st_size
        return path if stale or path.samefile(source) else None

    left = [(task, [wanted(path, task.source) for path in task[1:]]) for task in tasks]
    return [task._replace(comparison=new[1], kernel=new[2]) for task, new in left if any(new)]
