"""Runs a kernel's rows on torch's own OpenMP threads.

A second pool would compete with those threads, which spin between torch's operations, and
Numba's pools can abort under ``fork`` or when two threads call in. Sharing torch's pool also
follows ``torch.set_num_threads``. Where its runtime cannot be found, Python threads stand in.
"""

import ctypes
import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._checks import pass_on_signals, warn
from ..._threads import in_threads
from .._layout import attempt
from ._numba import body, kernel

_LEAST_PER_THREAD = 20_000
"""Work on fewer elements than this does not pay for waking a thread."""
_PIECES_PER_THREAD = 12
"""Threads claim pieces as they go, so one that is held up delays the rest less."""

_LONG = 2**30
"""Elements that a kernel visits in about a second. No signal should wait for longer."""

_WIDE_VECTORS = '"prefer-vector-width"="512"'
"""Each access then takes a whole cache line. With narrower vectors, the many rows that a loop reads
at power-of-two distances evict each other before they are used up."""

_FIRST_PROCESS = os.getpid()

_FAILED = 3
"""A kernel's threads share a record: the next row, the end, the rows in a piece, a flag for
failure at this index, and the arguments."""


@functools.cache
def _openmp() -> int:
    """The address of ``GOMP_parallel``, which the GNU, LLVM and Intel runtimes all export.

    Torch does not promise it, so it is tried once. If it fails, this warns and gives 0.
    """
    try:
        address = ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value
        if address and _visits_each_row_once(address, workers()):
            return address
    except (OSError, AttributeError) as error:
        pass_on_signals(error)
    warn(
        "torch's OpenMP threads cannot be reached, so the CPU kernels run on slower Python threads",
        RuntimeWarning,
    )
    return 0


def workers() -> int:
    """Torch's thread count, but 1 in a forked child, which has lost its threads."""
    return torch.get_num_threads() if os.getpid() == _FIRST_PROCESS else 1


def _useful_threads(rows: int, elements: int) -> int:
    if elements < 2 * _LEAST_PER_THREAD:
        return 1
    return min(workers(), rows, elements // _LEAST_PER_THREAD)


def _check(failed: int) -> None:
    if failed:
        raise MemoryError("a fused kernel could not allocate its scratch rows")


def _jobs(run: Callable[..., int], cuts: list[int], arguments: Any) -> list[Callable[[], int]]:
    """For each span of rows between two ``cuts``, its run on one thread."""
    spans = itertools.pairwise(cuts)
    return [functools.partial(attempt, run, (0, 1, *span, cuts[-1]), *arguments) for span in spans]


def launch(run: Callable[..., int], rows: int, elements: int, *arguments: Any) -> None:
    """Run ``rows`` rows of a kernel that is built on `spread`."""
    useful = _useful_threads(rows, elements)
    stride = rows if elements <= _LONG else max(rows * _LONG // elements, useful)
    for first in range(0, rows, stride or 1):  # Python handles its signals between these.
        end = min(first + stride, rows)
        if useful < 2:
            _check(attempt(run, (0, 1, first, end, rows), *arguments))
        elif _openmp():
            piece = -(-(end - first) // (useful * _PIECES_PER_THREAD))
            _check(attempt(run, (_openmp(), workers(), first, end, piece), *arguments))
        else:
            cuts = [first + (end - first) * k // useful for k in range(useful + 1)]
            _check(sum(in_threads(_jobs(run, cuts, arguments), useful)))


def launch_haltable(
    run: Callable[..., int], rows: int, elements: int, at_worst: int, *arguments: Any
) -> None:
    """As `launch`, for a kernel in which one row may take long. Its last argument is a flag, at
    which it gives up. If it may visit many elements ``at_worst``, other threads run it, and this
    one waits for them or for a signal such as Ctrl-C."""
    halt = np.zeros(1, np.bool_)
    if at_worst <= _LONG:
        return launch(run, rows, elements, *arguments, halt)
    attempt(run, (0, 1, 0, 0, 1), *arguments, halt)  # With no rows, this only compiles it.
    useful = _useful_threads(rows, elements)
    piece = -(-rows // (useful * _PIECES_PER_THREAD))
    jobs = _jobs(run, [*range(0, rows, piece), rows], (*arguments, halt))
    return _check(sum(in_threads(jobs, useful, lambda: halt.fill(True))))


@intrinsic
def spread(typing: Any, rows: Any, job: Any, arguments: Any) -> Any:
    """In compiled code: call ``rows(first, end, *arguments)`` over a range; return 1 on failure.

    ``job`` is ``(GOMP_parallel or 0, threads, first row, end row, rows per piece)``.
    """
    signature = rows.get_call_type(typing, (types.int64, types.int64, *arguments), {})

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        parallel, threads, first, end, piece = cgutils.unpack_tuple(builder, values[1])
        zero = ir.Constant(first.type, 0)
        fields = [first, end, piece, zero, _unowned(builder, values[2], arguments)]
        record = cgutils.make_anonymous_struct(builder, fields)
        shared = cgutils.alloca_once_value(builder, record)
        worker = _worker(
            context, builder.module, rows.dispatcher.overloads[signature.args], shared.type
        )
        with builder.if_else(builder.icmp_unsigned("==", parallel, zero)) as (alone, together):
            with alone:
                builder.call(worker, [shared])
            with together:
                count = ir.IntType(32)
                kind = ir.FunctionType(ir.VoidType(), [worker.type, shared.type, count, count])
                team = [builder.trunc(threads, count), ir.Constant(count, 0)]
                builder.call(builder.inttoptr(parallel, kind.as_pointer()), [worker, shared, *team])
        return builder.extract_value(builder.load(shared), _FAILED)

    return types.int64(rows, job, arguments), generate


def _unowned(builder: Any, value: Any, kind: Any) -> Any:
    """``value`` with arrays that count no references, since the caller holds them anyway."""
    if isinstance(kind, types.Array):
        return builder.insert_value(value, value.type.elements[0](None), 0)
    for k, item in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        part = _unowned(builder, builder.extract_value(value, k), item)
        value = builder.insert_value(value, part, k)
    return value


def _worker(context: Any, module: Any, compiled: Any, record_type: Any) -> Any:
    """Emit the C function that each thread runs: claim a piece, run it, and repeat."""
    worker = ir.Function(module, ir.FunctionType(ir.VoidType(), [record_type]), "worker")
    worker.linkage = "internal"
    worker.attributes.add("noinline")
    set.add(worker.attributes, _WIDE_VECTORS)  # llvmlite's own add refuses this attribute.
    entry, claim, run, done = (worker.append_basic_block() for _ in range(4))
    builder = ir.IRBuilder(entry)
    following, end, piece, failed, arguments = (
        cgutils.gep_inbounds(builder, worker.args[0], 0, field) for field in range(_FAILED + 2)
    )
    end, piece, arguments = (builder.load(field) for field in (end, piece, arguments))
    builder.branch(claim)

    builder.position_at_end(claim)
    first = builder.atomic_rmw("add", following, piece, "monotonic")
    builder.cbranch(builder.icmp_signed("<", first, end), run, done)

    builder.position_at_end(run)
    last = builder.add(first, piece)
    last = builder.select(builder.icmp_signed("<", last, end), last, end)
    context.add_linking_libs([compiled.library])
    status, _ = context.call_conv.call_function(
        builder,
        context.declare_function(module, compiled.fndesc),
        compiled.signature.return_type,
        compiled.signature.args,
        [first, last, *cgutils.unpack_tuple(builder, arguments)],
    )
    builder.atomic_rmw("or", failed, builder.zext(status.is_error, first.type), "monotonic")
    builder.branch(claim)

    builder.position_at_end(done)
    builder.ret_void()
    return worker


@body
def _visit(first: int, end: int, visits: Any) -> None:
    for row in range(first, end):
        visits[row] += 1


@kernel
def _probe(job: Any, *arguments: Any) -> int:
    return spread(_visit, job, arguments)


def _visits_each_row_once(parallel: int, threads: int) -> bool:
    visits = np.zeros(64, np.int64)
    failed = _probe((parallel, threads, 0, len(visits), 5), visits)
    return not failed and bool((visits == 1).all())


def check() -> None:
    """`spread` builds on Numba's calling convention, which is private. Raise if it misbehaves."""
    if not _visits_each_row_once(0, 1):
        raise RuntimeError("a test kernel gave a wrong result")
