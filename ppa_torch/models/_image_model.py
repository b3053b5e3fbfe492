"""The options of an image problem."""

import math
from dataclasses import dataclass

from .. import _checks


@dataclass(frozen=True)
class TVModel:
    """The options of a TV problem; `TVDeblur` describes them."""

    boundary: str = "circular"
    fidelity: str = "l2"
    isotropic: bool = True
    channels: str = "separate"
    bounds: tuple[float | None, float | None] | None = None
    ndim: int = 2
    spacing: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        _checks.one_of("boundary", self.boundary, ("circular", "reflect", "open"))
        _checks.one_of("fidelity", self.fidelity, ("l2", "l1", "poisson"))
        _checks.one_of("isotropic", self.isotropic, (True, False))
        _checks.one_of("channels", self.channels, ("separate", "joint"))
        _checks.one_of("ndim", self.ndim, (1, 2, 3))
        if self.spacing is not None:
            if not isinstance(self.spacing, tuple) or len(self.spacing) != self.ndim:
                raise ValueError(f"spacing is {self.spacing!r}; expected {self.ndim} numbers")
            _checks.setting("spacing", self.spacing)
        if self.bounds is not None:
            pair = isinstance(self.bounds, tuple) and len(self.bounds) == 2
            if not (pair and self.limits[0] <= self.limits[1]):
                raise ValueError(f"bounds is {self.bounds!r}; expected (low, high), low <= high")

    @property
    def degree(self) -> int:
        """The power of the data's unit that the objective has."""
        return 2 if self.fidelity == "l2" else 1

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.bounds or (None, None)
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)
