"""How the CPU kernels are compiled: once per precision, for any size, and cached on disk."""

from typing import Any

import numba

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
