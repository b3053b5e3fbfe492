"""The filters of orthogonal wavelets. Only the less common ones need PyWavelets."""

import functools
import math

import numpy as np

_DAUBECHIES = {"haar": 1, **{f"db{moments}": moments for moments in range(1, 11)}}
"""Each wavelet's vanishing moments. With more, the roots below would lose digits."""


def _daubechies(moments: int) -> list[float]:
    """The low-pass filter of least phase, by spectral factorisation (Daubechies 1988)."""
    polynomial = [math.comb(moments - 1 + k, k) for k in reversed(range(moments))]
    middles = 1 - 2 * np.roots(polynomial).astype(complex)
    zeros = middles + np.sqrt(middles**2 - 1)
    zeros = np.where(abs(zeros) < 1, zeros, 1 / zeros)
    taps = np.poly([*zeros, *[-1] * moments]).real
    return list(taps * (math.sqrt(2) / taps.sum()))


def _from_pywavelets(name: str) -> list[float]:
    try:
        import pywt
    except ImportError:
        raise ValueError(
            f"wavelet is {name!r}; expected 'haar' or 'db1' to 'db10', or else run: "
            "pip install PyWavelets"
        ) from None
    known = name in pywt.wavelist(kind="discrete") and name != "dmey"
    if not (known and pywt.Wavelet(name).orthogonal):
        raise ValueError(
            f"wavelet is {name!r}; expected an orthogonal one, such as 'haar', 'db4' or 'sym8'"
        )
    return pywt.Wavelet(name).rec_lo


@functools.cache
def filters_of(name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The low-pass and the high-pass filter."""
    taps = _daubechies(_DAUBECHIES[name]) if name in _DAUBECHIES else _from_pywavelets(name)
    low = tuple(map(float, taps))
    return low, tuple(tap * (-1) ** k for k, tap in enumerate(reversed(low)))
