"""Every fitted constant of the step sizes and of the stopping criterion.

`scripts/fit_constants.py` refits them on problems of its own making. Stored layers depend on
`RULES`, `RAMPS` and `WIENER`, so an entry of those never changes once it is released.
"""

from typing import NamedTuple


class Rule(NamedTuple):
    """A penalty starts at ``scale·strength**power``, and adds ``growth`` times that per step.

    The *strength* is a prior's weight over the data's contrast, so a rule has no unit.
    """

    scale: float
    power: float
    growth: float


RULES = {
    "prior": Rule(0.27, 0.85, 0.5),
    "prior without blur": Rule(0.6, 0.85, 0.5),
    "prior beside absolute": Rule(0.5, 0.85, 0.35),
    "prior on a canvas": Rule(0.16, 0.85, 0.35),
    "prior beside any fit": Rule(0.27, 0.85, 0.5),
    "prior beside a term": Rule(0.81, 0.85, 0.022),
    "frame": Rule(0.51, 0.85, 0.022),
    "one of several priors": Rule(2.2, 0.95, 0.056),
    "first order": Rule(0.63, 0.95, 0.4),
    "second order": Rule(5.7, 0.95, 0.4),
    "squares by a bound": Rule(0.8, 0.42, 0.01),
    "squares": Rule(0.4, 0.42, 0.01),
    "squares without blur": Rule(0.33, 0.66, 0.1),
    "absolute": Rule(6.0, 0.38, 0.02),
    "poisson": Rule(2.0, 0.5, 0.01),
    "constraint": Rule(0.15, 0.85, 0.35),
    "sparse code": Rule(4.0, 0.7, 0.0),
    "convolutional code": Rule(4.2, 0.7, 0.12),
}
RAMPS = {"squares": 40.0, "poisson": 25.0, "absolute": 8.0}
"""The steps for which penalties grow. A longer ramp slows the tail, most of all where the problem
is nearly linear.
"""

TRAINING_TOL = {"squares by a bound": 1e-4, "squares without blur": 1e-4}
"""The default ``tol`` when ``lam`` is trained, by the name of the fit's rule. With these fits,
``x`` is still moving when its objective is within 1e-3. The loss then depends on the step at which
the run stops, and no gradient can follow that.
"""

OPEN_EDGES = (12.0, 3.0)
"""Small penalties fill in the scene beyond the edges, and larger ones suit the inside. The rules
are fitted to images about as many kernels wide as the first number. On a wider image the penalties
rise in proportion, by a factor of at most the second.
"""

MASKED_CODE = (0.35, 0.25)
"""Under a mask: a factor on a convolutional code's penalty, and the penalty of its misfit."""

WIENER = (0.35, 2.0, 2.5)
"""Three factors. The solution's contrast is the first times the data's, plus the second times the
mean gradient of a Wiener filter's result. Its squared misfit is the third times that result's.
"""


class Margins(NamedTuple):
    """The weights in the estimate of the error; `tuning/_criterion.py` explains them."""

    slack: float
    travel: float
    head_start: float
    relief: float
    horizon: float = 1e9


MARGINS = {
    "exact fit": Margins(1.0, 4.0, 0.0, 1.0, 120.0),
    "exact fit, few pixels": Margins(1.5, 8.0, 0.0, 1.0, 120.0),
    "two orders": Margins(1.0, 4.0, 0.0, 1.0),
    "squares": Margins(1.0, 2.0, 10.0, 1.0),
    "absolute": Margins(1.1, 2.6, 10.0, 0.0),
    "poisson": Margins(1.0, 2.0, 20.0, 0.0),
    "polyhedral": Margins(1.5, 9.5, 0.0, 1.0),
    "by a bound": Margins(1.0, 2.0, 10.0, 1.0),
    "sparse code": Margins(0.0, 4.0, 0.0, 0.0),
    "sparse code, few rows": Margins(0.0, 6.0, 0.0, 0.0),
    "convolutional code": Margins(0.0, 1.9, 10.0, 0.0),
    "convolutional code, few rows": Margins(0.0, 2.4, 10.0, 0.0),
    "masked code": Margins(0.0, 1.2, 10.0, 0.0),
}
