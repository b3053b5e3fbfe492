"""Explicit SIMD for Numba: a value that holds one register of numbers, real or complex.

Loops over short or strided runs, which the auto-vectoriser leaves scalar, are written with these.
LLVM splits them into whatever vectors the processor has. `_memory` loads and stores them.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model


def _vector_bytes() -> int:
    """The size of a register on the processor that Numba compiles for. With wider values the FFT
    runs out of registers, and takes two to three times as long.
    """
    named = config.CPU_FEATURES
    return 64 if "+avx512f" in (codegen.get_host_cpu_features() if named is None else named) else 32


LINE, WIDE = _vector_bytes(), 64
"""The two sizes of a value, in bytes. A loop with few values in hand runs faster on wide ones, even
if each is two registers. Only real values may be wide.
"""
_FAST = ("contract", "nsz", "arcp")
INT = ir.IntType(32)


class Lanes(types.Type):
    """A complex value is two vectors: the real parts, and the imaginary ones."""

    def __init__(self, dtype: Any, size: int = LINE) -> None:
        self.dtype, self.real = dtype, getattr(dtype, "underlying_float", dtype)
        scalar = ir.FloatType() if self.real.bitwidth == 32 else ir.DoubleType()
        self.count = 8 * size // self.real.bitwidth
        self.vector = ir.VectorType(scalar, self.count)
        super().__init__(f"Lanes({dtype}, {size})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        layout = kind.vector if kind.dtype == kind.real else ir.ArrayType(kind.vector, 2)
        super().__init__(manager, kind, layout)


def shuffle(builder: Any, pair: Sequence[Any], picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(*pair, ir.Constant(ir.VectorType(INT, len(picks)), list(picks)))


def repeat(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    return shuffle(builder, [builder.insert_element(empty, value, INT(0)), empty], [0] * count)


def _vectors(context: Any, builder: Any, value: Any, kind: Any, like: Lanes) -> list[Any]:
    """The one or two vectors of ``value``. A number fills every lane."""
    if isinstance(kind, Lanes):
        return [value] if kind.dtype == kind.real else cgutils.unpack_tuple(builder, value, 2)
    if isinstance(kind, types.Complex):
        numbers, kind = cgutils.unpack_tuple(builder, value, 2), kind.underlying_float
    else:
        numbers = [value]
    return [repeat(builder, context.cast(builder, x, kind, like.real), like.count) for x in numbers]


def joined(builder: Any, parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _arithmetic(function: Any, instruction: str) -> None:
    """Lanes go with lanes or with a number. If only one operand is complex, it is the left one."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
            return lanes[0](*kinds) if lanes else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        a, b = (_vectors(context, builder, *pair, signature.return_type) for pair in pairs)

        def apply(x: Any, y: Any) -> Any:
            return getattr(builder, instruction)(x, y, flags=_FAST)

        if instruction == "fmul" and len(b) == 2:
            real = builder.fsub(apply(a[0], b[0]), apply(a[1], b[1]), flags=_FAST)
            imaginary = builder.fadd(apply(a[0], b[1]), apply(a[1], b[0]), flags=_FAST)
            return joined(builder, [real, imaginary])
        return joined(builder, [apply(x, b[k % len(b)]) for k, x in enumerate(a)])

    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *kinds)(generate)


for _name in "add", "sub", "mul":
    _arithmetic(getattr(operator, _name), f"f{_name}")
_arithmetic(operator.truediv, "fdiv")


def complex_lanes(real: Any) -> Lanes:
    return Lanes(types.complex64 if real.bitwidth == 32 else types.complex128)


@intrinsic
def lanes_of(typing: Any, like: Any) -> Any:
    """How many numbers of an array's, a pointer's or a value's precision fill a `LINE`."""
    return types.int64(like), lambda *_: ir.IntType(64)(Lanes(like.dtype).count)


@intrinsic
def paired(typing: Any, re: Any, im: Any) -> Any:
    kind = complex_lanes(re.real)
    return kind(re, im), lambda context, builder, _, values: joined(builder, values)


@intrinsic
def parts(typing: Any, z: Any) -> Any:
    """The inverse of `paired`; the two have the same layout."""
    return types.UniTuple(Lanes(z.real), 2)(z), lambda context, builder, _, values: values[0]


def _of_parts(change: Callable[[Any, Any, Any], Sequence[Any]]) -> Any:
    def define(typing: Any, z: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return joined(builder, change(builder, *cgutils.unpack_tuple(builder, values[0], 2)))

        return z(z), generate

    return intrinsic(define)


conjugate = _of_parts(lambda builder, re, im: (re, builder.fneg(im)))
turned = _of_parts(lambda builder, re, im: (im, builder.fneg(re)))
"""Multiply by ``−i``."""


def call(builder: Any, name: str, result: Any, arguments: Sequence[Any], **options: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments, **options)


def suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def mask(builder: Any, count: Any, size: int) -> Any:
    """True in the first ``count`` of ``size`` lanes."""
    index = ir.Constant(ir.VectorType(INT, size), list(range(size)))
    return builder.icmp_signed("<", index, repeat(builder, builder.trunc(count, INT), size))


@intrinsic
def leading(typing: Any, like: Any, count: Any) -> Any:
    """``count`` ones, and then zeros."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        ones = like.vector([1.0] * like.count)
        return builder.select(mask(builder, values[1], like.count), ones, like.vector(None))

    return like(like, types.int64), generate


@intrinsic
def above(typing: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """``then if x > limit else otherwise``, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        a, b, *choices = (_vectors(context, builder, *pair, x)[0] for pair in pairs)
        return builder.select(builder.fcmp_ordered(">", a, b), *choices)

    return x(x, limit, then, otherwise), generate


@intrinsic
def inverse_root(typing: Any, x: Any) -> Any:
    """``1 / √x``, right to about the last bit for positive ``x``, and arbitrary at zero."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        flags = (*_FAST, "afn", "ninf")
        root = call(builder, f"sqrt.{suffix(x.vector)}", x.vector, values, fastmath=flags)
        return builder.fdiv(x.vector([1.0] * x.count), root, flags=flags)

    return x(x), generate


@intrinsic
def shifted(typing: Any, previous: Any, x: Any) -> Any:
    """The last lane of ``previous``, and then all but the last of ``x``."""
    picks = range(x.count - 1, 2 * x.count - 1)
    return x(x, x), lambda context, builder, _, values: shuffle(builder, values, picks)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        name, number = f"vector.reduce.fadd.{suffix(x.vector)}", x.vector.element
        return call(builder, name, number, [number(0.0), *values], fastmath=("reassoc",))

    return x.real(x), generate
