"""The route that a solve took, as the user is told it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    """How a solve was carried out, and why not in a faster way. Print it to read it.

    Attributes:
        method: The name of the method's class.
        steps: ``"runs"`` if many steps are one operation, ``"fused"`` if each step runs kernels,
            and ``"plain"`` if it is torch operations. ``"TV prox"`` is the solver of `FeatureTV`,
            and ``"exact"`` the active-set method of `Lasso`.
        backend: ``"Numba"``, ``"Triton"`` or ``"torch"``.
        x_step: How a step solves for ``x``, if the method has a fused form.
        terms: The kernel of each term, or ``"torch"``.
        backward: The kind of gradient.
        tol: The tolerance that applied.
        working_sets: Whether a `Lasso` was solved on a few of its columns at a time.
        reasons: A sentence for each faster route that was not taken.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> plan = ppa.TVDenoise(0.1, method="pdhg").solve(torch.rand(16, 16)).plan
        >>> plan.method, plan.steps, plan.terms
        ('PDHG', 'fused', ('TV kernel',))
    """

    method: str
    steps: str = "plain"
    backend: str = "torch"
    x_step: str | None = None
    terms: tuple[str, ...] = ()
    backward: str = "unrolled"
    tol: float = 0.0
    working_sets: bool = False
    reasons: tuple[str, ...] = ()

    def __str__(self) -> str:
        stop = f"at tol={self.tol:g}" if self.tol else "after max_iter steps"
        rows = [
            ("method", self.method + " on working sets" * self.working_sets),
            ("steps", f"{self.steps}, in {self.backend}"),
            ("x-step", self.x_step),
            *((f"term {k}", name) for k, name in enumerate(self.terms, 1)),
            ("stop", "at the optimum" if self.steps == "exact" else stop),
            ("gradient", self.backward),
            *(("note", reason) for reason in self.reasons),
        ]
        return "\n".join(f"{name + ':':10}{text}" for name, text in rows if text is not None)
