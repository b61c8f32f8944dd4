"""Figures of xneon's results. They need matplotlib, which the extra ``plot`` installs.

Each function draws on ``ax``, or on new axes, and returns them.
"""

from xneon.plot._availability import availability
from xneon.plot._instruments import accuracy, calibrations, quality
from xneon.plot._uncertainty import budget, series

__all__ = ["accuracy", "availability", "budget", "calibrations", "quality", "series"]
