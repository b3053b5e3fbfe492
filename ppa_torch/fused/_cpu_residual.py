"""The twin of ``dual_residual``: in torch its dozen tiny operations cost more than a small step."""

from typing import Any

import numpy as np

from ._numba import kernel

Array = Any


@kernel
def accumulate(
    sums: Array,
    term: int,
    penalty: Array,
    compliance: Array,
    rounding: Array,
    relative: float,
    totals: Array,
) -> None:
    """Add one term's rows of ``sums`` to each sample's change and objective, in ``totals``."""
    for n in range(len(sums)):
        rho, change, dual, image = np.float64(penalty[n, term]), 0.0, 0.0, 0.0
        for row in sums[n]:
            change, dual, image = change + row[0], dual + row[1], image + row[2]
        totals[0, n] += change / rho - rho * (rounding[n, term] + relative * image)
        totals[1, n] += compliance[n, term] * dual + (np.sqrt(dual * image) if term == 0 else 0.0)


@kernel
def finish(totals: Array, ages: Array, constants: tuple[float, ...], out: Array) -> None:
    horizon, calibration, patience, least, most = constants
    for n in range(len(out)):
        age, change = ages[n, 0], 0.0 if totals[0, n] < 0 else totals[0, n]
        caution = calibration * min(max(age / patience, least), most)
        out[n] = caution * np.sqrt(min(age, horizon) * change / totals[1, n])
