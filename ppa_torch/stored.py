"""The names by which pickles and exported programs refer to our classes and functions.

A public one goes by its public name, and a private one by a name in this module. So a class may
move to another file, but it must keep its name. Nothing here is for users to call.
"""

import inspect
import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from .layers import HeldOperator, identity
from .learned import Network, NetworkBand, NetworkBlock, NetworkScale, Shrinkage
from .methods import ADMMState, ForwardBackwardState, PrimalDualState
from .models import TVModel
from .operators import Adjoint, Product, Sum
from .tuning import Ramp, Schedule

_PRIVATE: tuple[Any, ...] = (
    *(ADMMState, HeldOperator, Network, PrimalDualState, Ramp, Schedule, Shrinkage, TVModel),
    *(NetworkBand, NetworkBlock, NetworkScale, identity, Adjoint, Product, Sum),
    ForwardBackwardState,
)

_MOVED = {
    "fused": "",
    "fused._switch": "",
    "imaging._atomic": "imaging",
    "imaging._blind": "imaging",
    "imaging._cli": "imaging.cli",
    "imaging._files": "imaging",
    "imaging._kernel_files": "imaging",
    "imaging._picture": "imaging",
    "imaging._restore": "imaging",
    "layers._lasso": "stored",
    "layers._problem": "layers",
    "layers._shrinkage": "stored",
    "learned._network": "stored",
    "methods._graph": "methods",
    "methods._network": "methods",
    "methods._schedule": "stored",
    "problems._tv": "stored",
}
"""The first two releases wrote the private module in which each class was defined. These modules
have lost classes since, which are now looked up in the second column."""


_RENAMED = {
    "_Band": "NetworkBand",
    "_Block": "NetworkBlock",
    "_Scale": "NetworkScale",
    "_same": "identity",
}


def _look_up(home: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return resolve_name(f"{__package__}.{home}".rstrip(".") + f":{_RENAMED.get(name, name)}")


def settle_names(package: ModuleType) -> None:
    """Give every class and function its stable name, and let the earlier names be found."""
    for module in [*filter(inspect.ismodule, map(vars(package).get, package.__all__)), package]:
        for value in filter(callable, map(vars(module).get, module.__all__)):
            value.__module__ = module.__name__
    for value in _PRIVATE:
        value.__module__ = __name__
    for old, home in _MOVED.items():
        module = sys.modules.setdefault(name := f"{__package__}.{old}", ModuleType(name))
        vars(module)["__getattr__"] = partial(_look_up, home)
    vars(package)["fused"] = sys.modules[f"{__package__}.fused"]
