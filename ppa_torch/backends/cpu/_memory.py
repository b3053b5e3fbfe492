"""Moves `Lanes` to and from arrays, which are contiguous and indexed flat. Nothing is checked."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ._lanes import INT, WIDE, Lanes, call, complex_lanes, joined, mask, shuffle, suffix
from ._numba import inner


def _entry(context: Any, builder: Any, array: Any, kind: Any, index: Any) -> Any:
    if not isinstance(kind, types.CPointer):
        assert kind.layout == "C"
        array = context.data_model_manager[kind].get(builder, array, "data")
    return builder.gep(array, [index])


def _address(
    context: Any, builder: Any, array: Any, kind: Any, index: Any, lanes: Any = None
) -> Any:
    entry = _entry(context, builder, array, kind, index)
    return builder.bitcast(entry, (lanes or Lanes(kind.dtype)).vector.as_pointer())


@intrinsic
def pointer(typing: Any, array: Any, at: Any) -> Any:
    """The entries from ``at`` on. This compiles much faster than a view, and serves as an array
    throughout this module, but it does not keep the array alive."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _entry(context, builder, values[0], array, values[1])

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def invoke(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at ``address`` with a tuple of pointers and integers."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), generate


def _masked(builder: Any, name: str, place: Any, count: Any, value: Any) -> Any:
    """Load or store the first ``count`` lanes. A load takes the others from ``value``."""
    on, name = mask(builder, count, value.type.count), f"masked.{name}.{suffix(value.type)}.p0"
    if "load" in name:
        return call(builder, name, value.type, [place, INT(4), on, value])
    return call(builder, name, ir.VoidType(), [value, place, INT(4), on])


def _either(builder: Any, whole: Any, emit: Callable[[bool], list[Any]]) -> list[Any]:
    """``emit(whole)``, decided at run time. Some processors are slow at masked accesses."""
    ends = []
    with builder.if_else(whole, likely=True) as branches:
        for branch, flag in zip(branches, (True, False), strict=True):
            with branch:
                ends.append((emit(flag), builder.block))
    results = [builder.phi(value.type) for value in ends[0][0]]
    for values, block in ends:
        for result, value in zip(results, values, strict=True):
            result.add_incoming(value, block)
    return results


def _loading(kind: Lanes, array: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place, count = _address(context, builder, values[0], array, values[1], kind), values[2]
        size, width = count.type, 1 if kind.dtype == kind.real else 2

        def emit(whole: bool) -> list[Any]:
            lines = [builder.gep(place, [size(k)]) for k in range(width)]
            if whole:
                return [builder.load(line, align=4) for line in lines]
            numbers, zero = builder.mul(count, size(width)), kind.vector(None)
            return [
                _masked(builder, "load", line, builder.sub(numbers, size(k * kind.count)), zero)
                for k, line in enumerate(lines)
            ]

        parts = _either(builder, builder.icmp_signed(">=", count, size(kind.count)), emit)
        if width == 2:
            parts = [shuffle(builder, parts, range(k, 2 * kind.count, 2)) for k in range(2)]
        return joined(builder, parts)

    return kind(array, types.int64, types.int64), generate


@intrinsic
def load(typing: Any, array: Any, at: Any, count: Any) -> Any:
    """The entries from ``at`` on, with zeros after the first ``count``."""
    return _loading(Lanes(array.dtype), array)


@intrinsic
def load_wide(typing: Any, array: Any, at: Any, count: Any) -> Any:
    return _loading(Lanes(array.dtype, WIDE), array)


@intrinsic
def store(typing: Any, array: Any, at: Any, count: Any, value: Any) -> Any:
    """Write at most ``count`` entries, from ``at`` on."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place, count = _address(context, builder, values[0], array, values[1], value), values[2]
        lines, size, lanes = [values[3]], count.type, value.count
        if value.dtype != value.real:
            pair = cgutils.unpack_tuple(builder, values[3], 2)
            picks = [k // 2 + k % 2 * lanes for k in range(2 * lanes)]
            lines = [shuffle(builder, pair, picks[k : k + lanes]) for k in (0, lanes)]

        def emit(whole: bool) -> list[Any]:
            numbers = builder.mul(count, size(len(lines)))
            for k, line in enumerate(lines):
                at = builder.gep(place, [size(k)])
                if whole:
                    builder.store(line, at, 4)
                else:
                    _masked(builder, "store", at, builder.sub(numbers, size(k * lanes)), line)
            return []

        _either(builder, builder.icmp_signed(">=", count, count.type(value.count)), emit)
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64, value), generate


@intrinsic
def transpose(typing: Any, source: Any, read: Any, target: Any, written: Any) -> Any:
    """Copy a square tile, transposed. ``read`` and ``written`` are ``(first entry, stride, rows,
    columns)``: what lies beyond those rows and columns reads as zero, or is not written."""
    kind, window = Lanes(source.dtype), types.UniTuple(types.int64, 4)
    size = kind.count

    def access(context: Any, builder: Any, array: Any, of: Any, where: Any, tile: Any) -> Any:
        at, stride, rows, columns = cgutils.unpack_tuple(builder, where)

        def line(k: int, whole: bool) -> Any:
            index = builder.add(at, builder.mul(stride, at.type(k)))
            place = _address(context, builder, array, of, index)
            if whole:
                return builder.store(tile[k], place, 4) if tile else builder.load(place, align=4)
            count = builder.select(builder.icmp_signed(">", rows, at.type(k)), columns, at.type(0))
            name, value = ("store", tile[k]) if tile else ("load", kind.vector(None))
            return _masked(builder, name, place, count, value)

        def emit(whole: bool) -> list[Any]:
            lines = [line(k, whole) for k in range(size)]
            return [] if tile else lines

        enough = (builder.icmp_signed(">=", n, at.type(size)) for n in (rows, columns))
        return _either(builder, builder.and_(*enough), emit)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        tile = access(context, builder, values[0], source, values[1], None)
        for bit in (1 << k for k in range(size.bit_length() - 1)):
            # Swap this bit of the row's index with the same bit of the column's.
            low = [size + j - bit if j & bit else j for j in range(size)]
            picks = low, [j + bit for j in low]
            tile = [
                shuffle(builder, [tile[k & ~bit], tile[k | bit]], picks[bool(k & bit)])
                for k in range(size)
            ]
        access(context, builder, values[2], target, values[3], tile)
        return context.get_dummy_value()

    return types.none(source, window, target, window), generate


def _slots(context: Any, builder: Any, kind: Any, values: Any, count: int) -> Iterator[list[Any]]:
    """A *slot* of a real array is two lines: real parts, then imaginary ones."""
    array, at, step = values[:3]
    first = _address(context, builder, array, kind, at.type(0))
    for k in range(count):
        line = builder.mul(builder.add(at, builder.mul(step, at.type(k))), at.type(2))
        yield [builder.gep(first, [builder.add(line, at.type(part))]) for part in range(2)]


@intrinsic(prefer_literal=True)
def gather(typing: Any, slots: Any, at: Any, step: Any, count: Any) -> Any:
    """A tuple of the slots ``at``, ``at + step``, and so on; ``count`` is a constant."""
    kind = types.UniTuple(complex_lanes(slots.dtype), count.literal_value)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        found = [
            joined(builder, [builder.load(line, align=4) for line in lines])
            for lines in _slots(context, builder, slots, values, kind.count)
        ]
        return context.make_tuple(builder, kind, found)

    return kind(slots, types.int64, types.int64, count), generate


@intrinsic
def scatter(typing: Any, slots: Any, at: Any, step: Any, items: Any) -> Any:
    """The inverse of `gather`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        for k, lines in enumerate(_slots(context, builder, slots, values, len(items))):
            for part, line in enumerate(lines):
                builder.store(builder.extract_value(values[3], [k, part]), line, 4)
        return context.get_dummy_value()

    return types.none(slots, types.int64, types.int64, items), generate


@intrinsic
def scaled(typing: Any, items: Any, factors: Any, at: Any) -> Any:
    """A tuple with each item but the first multiplied by ``factors[at + its index]``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        product = context.get_function(operator.mul, items.dtype(items.dtype, factors.dtype))
        first = _entry(context, builder, values[1], factors, values[2])
        found = cgutils.unpack_tuple(builder, values[0])
        for k in range(1, len(found)):
            factor = builder.gep(first, [INT(k)])
            found[k] = product(builder, (found[k], builder.load(factor)))
        return context.make_tuple(builder, items, found)

    return items(items, factors, types.int64), generate


@inner
def get(slots: Any, at: int) -> Any:
    return gather(slots, at, 0, 1)[0]


@inner
def put(slots: Any, at: int, value: Any) -> None:
    scatter(slots, at, 0, (value,))
