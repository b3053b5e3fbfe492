"""The prediction-correction framework: its convergence check, and the ergodic average."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._batch import added, along, relative, squared_norm
from .._tree import mapped, tensors
from ..tuning import Schedule
from ._base import Method, Residual, Step
from ._wrapper import Wrapper


class Verdict(NamedTuple):
    """The result of `check_convergence`. It is true if the method converges.

    Attributes:
        H: ``QM⁻¹``, the matrix in whose norm the distance to the solutions is measured.
        G: ``Qᵀ + Q − MᵀHM``, the matrix that says how much a step gains.
        converges: Whether the two meet the condition.
        reason: Why they do, or do not.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> Q = torch.tensor([[2.0, 1.0], [0.0, 2.0]])  # The original PDHG
        >>> ppa.methods.check_convergence(Q, torch.eye(2)).converges
        False
    """

    H: Tensor
    G: Tensor
    converges: bool
    reason: str

    def __bool__(self) -> bool:
        return self.converges


def check_convergence(Q: Tensor, M: Tensor, tol: float | None = None) -> Verdict:
    """He and Yuan's test for a prediction with matrix ``Q`` and the correction ``v − M(v − ṽ)``.

    If ``H = QM⁻¹`` is symmetric positive definite and ``G = Qᵀ + Q − MᵀHM`` is positive
    semidefinite, the ``H``-distance to the solutions never grows and the ergodic average converges
    at the rate ``O(1/k)``. If ``G`` is definite, the iterates converge too.

    Args:
        Q: The square matrix of the prediction.
        M: That of the correction, of the same size.
        tol: Eigenvalues and asymmetry this small, relative to the largest entry, count as zero.
            By default it follows the precision of the input.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> Q = torch.tensor([[2.0, 1.0], [1.0, 2.0]])  # C-PPA with r = s = 2 and A = 1
        >>> ppa.methods.check_convergence(Q, 1.5 * torch.eye(2)).reason
        'H and G are positive definite'
    """
    Q, M = (t if isinstance(t, Tensor) else torch.as_tensor(t) for t in (Q, M))
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1] or M.shape != Q.shape:
        raise ValueError(
            f"Q and M have shapes {tuple(Q.shape)} and {tuple(M.shape)}; expected square, and equal"
        )
    if tol is None:
        precisions = [torch.finfo(t.dtype).eps for t in (Q, M) if t.is_floating_point()]
        tol = 10 * len(Q) * max(precisions, default=torch.finfo(torch.float64).eps)
    Q, M = Q.double(), M.double()
    if torch.linalg.matrix_rank(M) < len(M):
        raise ValueError("M is singular; expected an invertible correction matrix")
    H = torch.linalg.solve(M, Q, left=False)
    G = Q.T + Q - M.T @ H @ M
    least_h, least_g = (float(torch.linalg.eigvalsh((t + t.T) / 2)[0]) for t in (H, G))
    zero_h, zero_g = (tol * float(t.abs().max()) for t in (H, Q))
    if (H - H.T).abs().max() > zero_h:
        return Verdict(H, G, False, "H is not symmetric")
    if least_h <= zero_h:
        return Verdict(
            H, G, False, f"H is not positive definite: it has the eigenvalue {least_h:.3g}"
        )
    if least_g < -zero_g:
        return Verdict(
            H, G, False, f"G is not positive semidefinite: it has the eigenvalue {least_g:.3g}"
        )
    if least_g <= zero_g:
        return Verdict(
            H, G, True, "H is positive definite and G is singular: the average converges"
        )
    return Verdict(H, G, True, "H and G are positive definite")


class AverageState(NamedTuple):
    inner: Any
    mean: tuple[Any, Any]
    schedule: Schedule


@dataclass(frozen=True, eq=False)
class Ergodic(Wrapper[AverageState]):
    """Reports the running mean of another method's estimates, for which ``O(1/k)`` is proved.

    The last iterate is nearly always better. The residual includes the mean's distance from it.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> problem = ppa.models.lasso(torch.eye(2), torch.tensor([3.0, -2.0]), lam=1.0)
        >>> ppa.solve(problem, ppa.methods.Ergodic(ppa.PDHG()), tol=0, max_iter=200).x.round()
        tensor([ 2., -1.])
    """

    method: Method[Any, Any]
    _averaging: bool = field(default=True, repr=False, kw_only=True)

    def init(self, problem: Any) -> AverageState:
        inner = self.method.init(problem)
        age = problem.like.real.new_zeros(len(problem.like), 1)
        mean = mapped(torch.zeros_like, self.method.result(problem, inner))
        return AverageState(inner, mean, Schedule(age, age))

    def stepper(self, problem: Any) -> Step[AverageState]:
        inner_step = self.method.stepper(problem)

        def step(state: AverageState) -> tuple[AverageState, Residual]:
            inner, inner_measure = inner_step(state.inner)
            latest, age = self.method.result(problem, inner), state.schedule.age + 1
            mean = latest
            if self._averaging:
                mean = mapped(
                    lambda old, new: old + (new - old) / along(age, old), state.mean, latest
                )

            def measure() -> Tensor:
                lag, size = tensors(mapped(torch.sub, mean[0], latest[0])), tensors(latest[0])
                sums = self._combine(
                    torch.stack([added(map(squared_norm, t)) for t in (lag, size)])
                )
                return inner_measure().maximum(relative(sums[0], sums[1]))

            return AverageState(inner, mean, state.schedule._replace(age=age)), measure

        return step

    def result(self, problem: Any, state: AverageState) -> tuple[Any, Any]:
        return state.mean

    def settled(self, problem: Any, state: AverageState) -> Self:
        return replace(self, method=self.method.settled(problem, state.inner), _averaging=False)
