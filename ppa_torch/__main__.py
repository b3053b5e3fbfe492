"""``python -m ppa_torch`` is the ``ppa-torch`` command, in the form that ``torchrun -m`` takes."""

import sys

from .imaging.cli import main

if __name__ == "__main__":
    sys.exit(main())
