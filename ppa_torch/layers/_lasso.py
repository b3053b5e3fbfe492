"""The LASSO layer."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .. import _checks
from .._batch import flatten_batch
from .._modes import readable, recorded
from ..operators import Matrix
from ..operators._matrix import Factorisation, factorise
from ..problems._lasso import lasso_family
from ..solver import Solution
from ..solver._solve import Callback, full_precision
from ._base import SolverOptions, finished, one_sample, working
from ._weighted import WeightedLayer, combined, stored


def _check_dictionary(A: Tensor) -> None:
    if A.ndim not in (2, 3) or 0 in A.shape[-2:]:
        raise ValueError(f"dictionary has shape {tuple(A.shape)}; expected (m, n) or (N, m, n)")


def _as_weights(lam: Tensor, batch_shape: tuple[int, ...], size: int) -> Tensor:
    """``lam`` as ``(N or 1, n or 1)``. The batch's own shape means one number per sample."""
    if lam.ndim and tuple(lam.shape) == batch_shape:
        return lam.flatten().unsqueeze(1)
    if not _checks.broadcasts(lam.shape, (*batch_shape, size)):
        raise ValueError(
            f"lam has shape {tuple(lam.shape)}; expected a number, one per sample {batch_shape}, "
            f"or weights that broadcast against x, {(*batch_shape, size)}"
        )
    if lam.ndim < 2:
        return lam.reshape(1, -1)
    return lam.expand(*batch_shape, -1).flatten(0, -2)


class Lasso(WeightedLayer):
    """The LASSO: ``argmin ½‖Ax − b‖² + lam·‖x‖₁``. ``lam`` is ``m`` times scikit-learn's ``alpha``.

    The smaller Gram matrix of ``A`` is factorised once, and again only when ``A`` changes. Zeros
    in the result are exact.

    Args:
        dictionary: ``A``, of shape ``(m, n)`` or one per sample ``(N, m, n)``. Leave it out if
            every call brings one.
        lam: A number, one per sample, or weights that broadcast against ``x``. A shape equal to
            the batch's is read as one per sample.
        **options: `SolverOptions`. ``learn`` takes ``"lam"``, ``"steps"`` and ``"dictionary"``.

    Shape:
        ``(..., m)`` in, ``(..., n)`` out.

    Example:
        >>> import torch, ppa_torch as ppa
        >>> ppa.Lasso(torch.eye(3), lam=1.0, tol=1e-6)(torch.tensor([3.0, 0.5, -2.0]))
        tensor([ 2.0000,  0.0000, -1.0000])
    """

    def __init__(
        self,
        dictionary: Tensor | None = None,
        lam: float | Tensor = 0.05,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(("lam", "steps", "dictionary"), **options)
        self._hold_lam(lam)
        self._factorised: tuple[Tensor, Factorisation] | None = None
        if dictionary is not None:
            dictionary = stored("dictionary", dictionary)
            _check_dictionary(dictionary)
        if "dictionary" in self.learn:
            if dictionary is None:
                raise ValueError("dictionary is None; expected a starting one, since it is learned")
            dictionary = self._parameter(dictionary)
        self._hold("dictionary", dictionary)

    def forward(
        self, b: Tensor, dictionary: Tensor | None = None, lam: float | Tensor | None = None
    ) -> Tensor:
        """The codes of ``b``. ``dictionary`` and ``lam`` replace the layer's own for this call."""
        return self.solve(b, dictionary, lam).x

    def solve(
        self,
        b: Tensor,
        dictionary: Tensor | None = None,
        lam: float | Tensor | None = None,
        *,
        start: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """As `forward`, with the whole `Solution`; `ppa.solve` explains the last two arguments."""
        _checks.floating("b", b)
        if dictionary is not None:
            matrices = [self._checked("dictionary", dictionary, "b", b)]
        elif self.dictionary is None:
            raise ValueError("dictionary is None; expected one in the constructor or in this call")
        else:
            matrices = self._by_step(self.dictionary, "dictionary")
        rows, batch_shape = flatten_batch(working(b), 1, "b")
        first, empty = matrices[0], len(rows) == 0
        _check_dictionary(first)
        _checks.same_device("dictionary", first, "b", b)
        if first.shape[-2] != b.shape[-1] or (first.ndim == 3 and len(first) not in (1, len(rows))):
            batch = len(first) if first.ndim == 3 else "..."
            raise ValueError(
                f"b has shape {tuple(b.shape)}; expected ({batch}, {first.shape[-2]}) for a "
                f"dictionary of shape {tuple(first.shape)}"
            )
        lams = [_as_weights(w, batch_shape, first.shape[-1]) for w in self._lams(lam, "b", rows)]
        with full_precision(b):
            families = [
                lasso_family(
                    self._operator(one_sample(A.to(rows))),
                    one_sample(rows),
                    (1,) if empty else batch_shape,
                )
                for A in matrices
            ]
            solution = self._run(combined(families, [one_sample(w) for w in lams]), start, callback)
        return finished(solution, b, batch_shape if empty else None)

    def _operator(self, A: Tensor) -> Matrix:
        """Reuses the last factorisation if ``A`` has the same values, so it is never stale."""
        A = A if A.ndim == 3 else A.unsqueeze(0)
        if self.tol == 0 or recorded() or not readable(A):
            return Matrix(A)
        known = self._factorised
        same_kind = known is not None and (known[0].dtype, known[0].device) == (A.dtype, A.device)
        if known is None or not same_kind or not torch.equal(known[0], A):
            with torch.inference_mode(False):
                copy = A.detach().clone()
                known = self._factorised = copy, factorise(copy)
        return Matrix(A, _factorisation=known[1])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_factorised": None}
