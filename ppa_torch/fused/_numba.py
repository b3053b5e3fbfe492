"""How the CPU kernels are compiled: once per precision, for any size, and cached on disk."""

from typing import Any

import numba

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # All that vectorising needs; NaN survives.
}


def kernel(function: Any) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No writable cache directory.
        return numba.njit(**_OPTIONS)(function)


def helper(function: Any) -> Any:
    return numba.njit(forceinline=True, **_OPTIONS)(function)
