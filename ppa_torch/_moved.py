"""The old homes of classes that have moved.

A whole module from ``torch.save``, and an exported program, name each class by the private module
that defined it at the time. Whoever moves or renames such a class adds a row here.
"""

import pkgutil
import sys
from importlib.util import find_spec
from types import ModuleType

_MOVED = {
    "layers._problem:PlugAndPlay": "layers:PlugAndPlay",
    "layers._shrinkage:Shrinkage": "learned:Shrinkage",
}


def restore_old_names() -> None:
    for old, new in _MOVED.items():
        home, name = f"{__package__}.{old}".split(":")
        if home not in sys.modules and find_spec(home) is None:
            sys.modules[home] = ModuleType(home)
        setattr(
            pkgutil.resolve_name(f"{home}:"), name, pkgutil.resolve_name(f"{__package__}.{new}")
        )
