"""The problem forms. `ppa_torch.models` builds named problems from them."""

from ._forms import Block, Composite, Problem, Separable, Term

__all__ = ["Block", "Composite", "Problem", "Separable", "Term"]
