"""Draw xneon's results. This needs matplotlib, which the extra ``plot`` installs.

Each function draws on ``ax``, or on new axes, and returns them.
"""

from xneon.plot._figures import accuracy, availability, budget, calibrations, quality, series

__all__ = ["accuracy", "availability", "budget", "calibrations", "quality", "series"]
