"""How the CPU kernels are compiled: once per precision, for any size, and cached on disk."""

from typing import Any

import numba
from numba.extending import intrinsic

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # All that vectorising needs; NaN survives.
    "no_cfunc_wrapper": True,
}


def kernel(function: Any) -> Any:
    """An entry point, called from Python."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No writable cache directory.
        return numba.njit(**_OPTIONS)(function)


def inner(function: Any) -> Any:
    """Called by kernels. It allocates nothing, so its views need no reference counts."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def body(function: Any) -> Any:
    """The work on a range of rows, which `spread` hands to threads."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


@intrinsic
def use_wide_vectors(typing: Any) -> Any:
    """Let the calling function's loops use 512-bit vectors, where the processor has them.

    Each access then takes a whole cache line. With narrower ones, the many rows that a loop reads
    at power-of-two distances evict each other before they are used up.
    """

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # Unknown to llvmlite.
        return context.get_dummy_value()

    return numba.types.none(), generate
