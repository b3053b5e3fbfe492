"""The ``ppa-torch`` command."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import TextIO

import torch
import torch.distributed as dist
from tqdm import tqdm

from ... import _checks
from ._arguments import parser
from ._exercises import check_kernels, compile_kernels
from ._restorer import Restorer
from ._tasks import Task, tasks_of, unfinished


def _write(line: str, stream: TextIO) -> None:
    """Print ``line`` safely. A file's name may hold control or unprintable characters."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], line)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)


def _out_of_memory(error: object) -> bool:
    """Whether memory ran out. torch's CPU allocator raises a plain ``RuntimeError`` then."""
    said = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    return said or isinstance(error, MemoryError | torch.OutOfMemoryError)


def _say(message: object, about: Path | None = None) -> None:
    if isinstance(message, OSError) and message.strerror:
        named = message.filename is not None and Path(message.filename) != about
        message = f"{message.filename}: {message.strerror}" if named else message.strerror
    elif isinstance(message, FileExistsError):
        message = f"{message} (--overwrite)"
    elif _out_of_memory(message):
        message = (
            "the memory ran out; a smaller --tile, such as 256 for an image or 64 for a stack, "
            "needs less, and to deblur in tiles takes --boundary open"
        )
    line = " ".join(str(message).split()) or type(message).__name__
    _write(f"ppa-torch: {'' if about is None else f'{about}: '}{line}", sys.stderr)


def _say_warnings(caught: Sequence[warnings.WarningMessage], about: Path) -> None:
    """Print one line for each kind of warning, however many volumes or tiles gave it."""
    kinds = {re.sub(r"[-\d.e+]*\d", "", str(each.message)): each.message for each in caught}
    for message in kinds.values():
        _say(f"warning: {message}", about)


def _run_all(restorer: Restorer, tasks: Sequence[Task], quiet: bool, rank: int) -> int:
    """Restore every file, and return the number that failed."""
    failures, shape = 0, "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=len(tasks), disable=quiet or None, position=rank, bar_format=shape, leave=False
    ) as bar:
        for count, task in enumerate(tasks):
            bar.set_description(repr(task.source.name)[1:-1])
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    restorer.run(task, lambda done, base=count: bar.update(base + done - bar.n))  # type: ignore[misc]
                except (
                    ValueError,
                    TypeError,
                    OSError,
                    MemoryError,
                    RuntimeError,
                    ImportError,
                ) as error:
                    _checks.pass_on_signals(error)
                    failures += 1
                    _say(error, task.source)
                    continue
            _say_warnings(caught, task.source)
            if not quiet:
                _write(f"{task.source} -> {task.target}", sys.stdout)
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
        every, restorer = tasks_of(args), Restorer(args)
        tasks = unfinished(every, args)
    except (ValueError, OSError, ImportError) as error:
        _say(error)
        return 2
    if len(tasks) < len(every) and not args.quiet and os.environ.get("RANK", "0") == "0":
        print(
            f"{len(every) - len(tasks)} of {len(every)} are done already; --overwrite redoes them"
        )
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
