"""The ``ppa-torch`` command."""

from ._main import main
