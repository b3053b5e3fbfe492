"""Layers whose problem has a weight ``lam`` and one linear map."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import as_tensor, is_labelled
from .._batch import constant
from .._modes import default_device, exporting_onnx, readable
from .._tree import is_ours
from ..operators import Fit, Operator, from_scipy
from ..problems import Problem
from ._base import SolverLayer, working
from ._constraints import positive, raw_positive
from ._custom_op import literal, run
from ._replay import may_replay

_SETTINGS = {
    *("method", "max_iter", "tol", "backward", "backward_tol", "learn", "per_iteration"),
    *("_model", "prior", "positive", "l2", "groups", "_exact_lam"),
    *("intercept", "group_weights", "l1", "boundary"),
}


def stored(name: str, value: Any, *, or_complex: bool = False) -> Tensor:
    """A constructor's argument as the layer's own checked tensor."""
    given = value
    if hasattr(value, "tocoo"):  # One of SciPy's sparse arrays.
        value = from_scipy(value)
    elif isinstance(value, np.ndarray) and or_complex and value.dtype.kind == "c":
        value = torch.tensor(value)
    elif isinstance(value, (np.ndarray, list)) or is_labelled(value):
        value = as_tensor(name, np.array(value) if isinstance(value, list) else value)
    _checks.floating(name, value, or_complex=or_complex)
    if value.layout != torch.strided:  # Only this layout can be copied and stored.
        value = value.to_sparse_coo().coalesce()
    _checks.finite(name, value.values() if value.is_sparse else value)
    if not isinstance(given, Tensor):
        value = value.to(default_device())
    return value if isinstance(value, torch.nn.Parameter) else value.clone()


class WeightedLayer(SolverLayer):
    _recipe: str | None = None
    """The settings as text, if they can be written so. A compiler could not write it itself."""

    _exact_lam: float | None = None
    """A fixed ``lam`` as a Python float. The buffer is rounded, since some devices lack float64."""

    _capturable = True
    """Whether a CUDA graph can hold its set-up."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _SETTINGS:
            held = vars(self) | self._modules  # A prior with weights is a submodule.
            settings = [(key, value) for key, value in held.items() if key in _SETTINGS]
            kind = type(self).__module__, type(self).__name__
            try:
                recipe = repr((kind, tuple([(key, literal(value)) for key, value in settings])))
            except TypeError:
                recipe = None
            vars(self)["_recipe"] = recipe if is_ours(self) else None

    def _is_one_op(self, data: Any, lam: Any, *others: Any) -> bool:
        """Whether the solve is to be one operation, for a compiler or for a CUDA graph."""
        if self._recipe is None:
            return False
        if torch.compiler.is_compiling():
            return not exporting_onnx()
        if not (self._capturable and may_replay(data)):
            return False
        # Anything else is left to the eager call, which names what is wrong with it.
        return all(isinstance(each, Tensor | None) for each in others) and (
            isinstance(lam, Tensor | None) or (type(lam) in (int, float) and 0 <= lam < math.inf)
        )

    def _as_one_op(
        self,
        size: Sequence[int],
        dtype: torch.dtype,
        given: dict[str, Any],
        operator: Any = None,
        sources: Any = None,
    ) -> Tensor:
        """The result of a call with the arguments ``given``, of which the first is the data."""
        data = next(iter(given.values()))
        if isinstance(given["lam"], (int, float)):
            given["lam"] = data.new_ones((), dtype=working(data).real.dtype) * given["lam"]
        places = {
            "call": given,
            "layer": {name: getattr(self, name, None) for name in self._tensor_names()},
            "operator": sources or {},
        }
        present = [
            (place, name, t)
            for place, table in places.items()
            for name, t in table.items()
            if t is not None
        ]
        names = tuple([(place, name) for place, name, _ in present])
        recipe = f"({self._recipe}, {names!r}, {operator!r})"
        tensors = [t for _, _, t in present]
        if torch.compiler.is_compiling():
            return torch.ops.ppa_torch.solve(tensors, recipe, list(size), dtype)
        return run(tensors, recipe)

    def _result(self, **given: Any) -> Tensor:
        """What the one operation computes."""
        return self.solve(**given).x

    def _fit(self, y: Tensor, *call: Any, **keywords: Any) -> tuple[Operator, Fit]:
        """The operator and the batch of data that a call fits, in the user's units."""
        raise NotImplementedError

    def _tensor_names(self) -> list[str]:
        """The names of the tensors that a call reads. In a replica they are plain attributes."""
        reparametrised = [
            f"raw_{name}" if name in self.learn else name for name in ("lam", "kernel")
        ]
        return ["raw_steps", *reparametrised, "dictionary", "filters"]

    def _hold(self, name: str, value: Tensor | None) -> None:
        """Keep a fixed tensor as a buffer, or the user's own parameter as a parameter."""
        if isinstance(value, torch.nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    def _hold_lam(self, lam: float | Tensor) -> None:
        if isinstance(lam, Real):
            _checks.number("lam", lam, closed=True)
            self._exact_lam = None if "lam" in self.learn else float(lam)
            lam = torch.tensor(float(lam))
        value = stored("lam", lam)
        _checks.non_negative("lam", value)
        if "lam" in self.learn:
            self.raw_lam = self._learned("raw_lam", raw_positive("lam", value))
        else:
            self._hold("lam", value)

    def __getattr__(self, name: str) -> Any:
        """A learned ``lam`` reads like a fixed one."""
        if name == "lam" and name in self.learn:
            return positive(self._as_given("raw_lam", self.raw_lam))
        return super().__getattr__(name)

    def _checked(self, name: str, value: Any, like_name: str, like: Tensor) -> Tensor:
        """A tensor given in a call. Its values are read only if ``tol`` reads values anyway."""
        _checks.floating(name, value, or_complex=name == "dictionary")
        if value.ndim:
            _checks.same_device(name, value, like_name, like)
        if self.tol != 0 and name == "lam":
            _checks.non_negative(name, value)
        return value

    def _lams(self, lam: float | Tensor | None, like_name: str, like: Tensor) -> list[Tensor]:
        """The call's ``lam`` or else the layer's: one tensor, or one per step."""
        if isinstance(lam, (int, float, np.number)):
            if not torch.compiler.is_compiling():
                _checks.number("lam", lam, closed=True)
            return [constant(lam, like)[0]]
        if lam is not None:
            return [self._checked("lam", lam, like_name, like).to(like)]
        if (own := self.lam).ndim:
            _checks.same_device("lam", own, like_name, like)
        return self._by_step(self._unrounded(own.to(like)), "lam")

    def _unrounded(self, lam: Tensor) -> Tensor:
        """``lam`` with its lost digits, unless it has been changed since."""
        if self._exact_lam is None or lam.dtype != torch.float64 or lam.ndim or lam.requires_grad:
            return lam
        exact = torch.full_like(lam, self._exact_lam)
        return torch.where(lam == exact.float(), exact, lam)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        if isinstance(lam := self._buffers.get("lam"), Tensor):
            self._buffers["lam"] = self._unrounded(lam)
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        lam = state_dict.get(prefix + "lam")
        if (
            isinstance(lam, Tensor)
            and lam.dtype == torch.float64
            and not lam.ndim
            and readable(lam)
        ):
            self._exact_lam = float(lam)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        lam = self.lam
        single = lam.numel() == 1 and not lam.is_meta
        return f"lam={f'{lam.item():g}' if single else tuple(lam.shape)}, {super().extra_repr()}"


def combined(families: list[Callable[[Tensor], Any]], lams: list[Tensor]) -> list[Problem]:
    """One problem per step, from lists that have one entry or one per step."""
    steps = range(max(len(families), len(lams)))
    return [families[k % len(families)](lams[k % len(lams)]) for k in steps]
