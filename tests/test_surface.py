"""The public surface. A release may add to public_surface.txt, but never take from it.

`python tests/test_surface.py > tests/public_surface.txt` records additions.
"""

import inspect
from pathlib import Path

from support import MODULES


def arguments(function):
    """Each public argument, and for one that may be positional, its position."""
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        if not parameter.name.startswith("_") and parameter.name != "self":
            keyword = parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
            yield parameter.name if keyword else f"{index}:{parameter.name}"


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("ppa_torch")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return [f".{name}" for name in sorted(names)]


def surface():
    for module in MODULES:
        for name in module.__all__:
            value, words = getattr(module, name), []
            if inspect.isclass(value) and issubclass(value, dict):
                words = list(value.__annotations__)
            elif callable(value) and not (inspect.isclass(value) and issubclass(value, Warning)):
                words = [*arguments(value), *(members(value) if inspect.isclass(value) else ())]
            yield [f"{module.__name__}.{name}", *words]


def test_the_public_surface_is_the_recorded_one():
    recorded = Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    assert list(surface()) == [line.split() for line in recorded]


if __name__ == "__main__":
    for words in surface():
        print(*words)
