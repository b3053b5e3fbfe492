"""The ``ppa-torch`` command."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from tqdm import tqdm

from ._arguments import parser
from ._exercises import check_kernels, compile_kernels
from ._files import image_files
from ._formats import READ, SUFFIXES, WRITTEN
from ._kernel_files import KERNEL_SUFFIXES
from ._restorer import Restorer, Task


def _output_name(source: Path, sources: Sequence[Path]) -> str:
    """A format that is only read comes back as PNG, under a name that no other input has."""
    if source.suffix.lower() in WRITTEN or source.suffix.lower() not in SUFFIXES:
        return source.name
    alone = sum(other.stem == source.stem for other in sources) == 1
    return f"{source.stem if alone else source.name}.png"


def _tasks(args: argparse.Namespace) -> list[Task]:
    sources = [
        file for path in args.inputs for file in (image_files(path) if path.is_dir() else [path])
    ]
    if not sources:
        raise ValueError(f"{args.inputs[0]} holds no {READ} files")
    output, compare = Path(args.output), None if args.compare is None else Path(args.compare)
    kernel = getattr(args, "save_kernel", None) and Path(args.save_kernel)
    if kernel and args.kernel:
        raise ValueError("--save-kernel was given with --kernel; expected only one of them")
    one_file = len(args.inputs) == 1 and not args.inputs[0].is_dir()
    names_file = not (output.is_dir() or args.output.endswith(("/", os.sep)))
    if one_file and names_file and output.suffix:
        if compare is not None and compare.suffix.lower() != ".png":
            raise ValueError(f"--compare is {compare}; expected a name that ends in .png")
        if kernel and kernel.suffix.lower() not in KERNEL_SUFFIXES:
            raise ValueError(
                f"--save-kernel is {kernel}; expected one of {', '.join(KERNEL_SUFFIXES)}"
            )
        tasks = [Task(sources[0], output, compare, kernel)]
    elif names_file and (output.exists() or output.suffix.lower() in SUFFIXES):
        raise ValueError(f"--output is the file {output}; expected a folder for these inputs")
    else:
        tasks = [
            Task(
                s,
                output / _output_name(s, sources),
                compare and compare / f"{s.name}.compare.png",
                kernel and kernel / f"{s.name}.kernel.txt",
            )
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


def _say(message: object, about: Path | None = None) -> None:
    if isinstance(message, OSError) and message.strerror:
        named = message.filename is not None and Path(message.filename) != about
        message = f"{message.filename}: {message.strerror}" if named else message.strerror
    elif isinstance(message, FileExistsError):
        message = f"{message} (--overwrite)"
    line = " ".join(str(message).split()) or type(message).__name__
    tqdm.write(f"ppa-torch: {'' if about is None else f'{about}: '}{line}", sys.stderr)


def _say_warnings(caught: Sequence[warnings.WarningMessage], about: Path) -> None:
    """One line for each kind, however many volumes or tiles gave it."""
    kinds = {re.sub(r"[-\d.e+]*\d", "", str(each.message)): each.message for each in caught}
    for message in kinds.values():
        _say(f"warning: {message}", about)


def _run_all(restorer: Restorer, tasks: Sequence[Task], quiet: bool, rank: int) -> int:
    """The number of files that failed."""
    failures, shape = 0, "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=len(tasks), disable=quiet or None, position=rank, bar_format=shape, leave=False
    ) as bar:
        for count, task in enumerate(tasks):
            bar.set_description(task.source.name)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    restorer.run(task, lambda done, base=count: bar.update(base + done - bar.n))  # type: ignore[misc]
                except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
                    failures += 1
                    _say(error, task.source)
                    continue
            _say_warnings(caught, task.source)
            if not quiet:
                tqdm.write(f"{task.source} -> {task.target}")
    return failures


def _exercise(args: argparse.Namespace) -> int:
    try:
        device = torch.empty(0, device=args.device).device
    except (RuntimeError, AssertionError) as error:
        _say(f"--device {args.device} cannot be used: {str(error).splitlines()[0]}")
        return 2
    run = compile_kernels if args.command == "compile" else check_kernels
    return run(device, [torch.float32, torch.float64][: 1 + args.double])


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parser().parse_args(argv)
    if args.command in ("compile", "check"):
        return _exercise(args)
    try:
        tasks, restorer = _tasks(args), Restorer(args)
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
