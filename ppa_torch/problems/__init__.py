"""The problem forms, and the conversions between them."""

from ._advice import Advice, Criterion, following_weights
from ._bilinear import Bilinear
from ._convert import (
    Back,
    Recast,
    UnsuitableError,
    as_composite,
    as_equality,
    for_other_terms,
    proximal_composite,
    without_smooth,
)
from ._feasibility import constraints_of, scale_of, signal_of, violation
from ._forms import Block, Composite, Problem, Separable, Term, checked_terms
from ._shapes import as_images, as_kernels, as_map, check_kernel, split_shape
from ._stacked import Functions, Operators, Stack, columns, squared_norms
from ._subproblem import Subproblem, equations_of, is_easy
from ._units import FAINT, OWN_UNITS, Units, background, for_counts, units_of
from ._vetting import vetted_problem

__all__ = ["Advice", "Block", "Composite", "Problem", "Separable", "Term"]
