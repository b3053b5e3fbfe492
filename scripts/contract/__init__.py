"""What every layer must do on every device. The tests and gpu_report.py both run it.

A new layer, operator or prior adds a row to `cases.CASES`, and then gets every check.
"""

from .cases import CASES, Case
from .checks import CHECKS, NotApplicable

__all__ = ["CASES", "CHECKS", "Case", "NotApplicable"]
