"""The problem forms, and the advice that is read off their parts."""

from ._advice import Advice
from ._advice import following_weights as following_weights
from ._feasibility import constraints_of as constraints_of
from ._feasibility import scale_of as scale_of
from ._feasibility import signal_of as signal_of
from ._feasibility import violation as violation
from ._forms import Block, Composite, Problem, Separable, Term
from ._structure import advice_for as advice_for
from ._structure import advised as advised
from ._vetting import vetted_problem as vetted_problem

__all__ = ["Advice", "Block", "Composite", "Problem", "Separable", "Term"]
