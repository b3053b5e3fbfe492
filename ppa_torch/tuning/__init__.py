"""Step sizes and the stopping criterion, chosen from the parts of a problem."""

from ._criterion import (
    from_sums,
    measure_of,
    plain_residual,
    precision_of,
    rechecked_residual,
    residual_of,
    term_sums,
)
from ._hints import hints_for, is_divisible, prior_weights, with_hints
from ._images import ImageTuner, back_projection, best_multiple, centre, roles_of, with_open_edges
from ._schedule import Ramp, Schedule, balanced, first_schedule, left_by_sweep, ramp_of, steady
from ._spacing import Spacing
from ._sparse import SparseTuner, masked_code_advice
