"""The problem forms, and the advice that is read off their parts."""

from ._advice import Advice
from ._forms import Block, Composite, Problem, Separable, Term
from ._structure import advice_for as advice_for
from ._structure import advised as advised

__all__ = ["Advice", "Block", "Composite", "Problem", "Separable", "Term"]
