"""Imports of the packages that only an optional extra installs."""

import importlib
from typing import Any


def optional(module: str, extra: str, need: str) -> Any:
    """The module, or else an error that says what would ``need`` it, and how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f'{need} needs {module}; run pip install "ppa_torch[{extra}]"') from error
