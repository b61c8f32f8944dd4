"""The numbers that loggers, networks and libraries write for a missing value."""

import numpy as np

from xneon._typing import Array

_MOST_DIGITS = 10
# float32 cannot tell more digits from the next round number.
_MOST_WITH_DECIMALS = 6

_NINES = [
    float("9" * whole + "." + "9" * decimals)
    for whole in range(2, _MOST_DIGITS + 1)
    for decimals in range(max(_MOST_WITH_DECIMALS - whole, 0) + 1)
]
# Campbell's limits, the ends of 16 and 32 bits, and the round numbers of models.
_EITHER_SIGN = [*_NINES, 6999, 7999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 1e10, 1e15]
# ICOS's mark in an uncertainty, and ICARTT's for the limits of detection.
_NEGATIVE = [9.99, 9.999, 7777, 8888, 77777, 88888, 777777, 888888]

CODES = np.unique([*_EITHER_SIGN, *(-code for code in (*_EITHER_SIGN, *_NEGATIVE))])
# A code or a limit may have been through float32, or through a scale factor.
TOLERANCE = 2e-7
# From here down, a code is a fill value in almost any quantity and unit.
LARGE_NEGATIVE = -999.0


def is_among(values: Array, codes: Array) -> Array:
    """Whether each value is one of some sorted codes."""
    edges = np.stack([codes - abs(codes) * TOLERANCE, codes + abs(codes) * TOLERANCE], axis=1)
    # Neighbours such as 2**31 - 1 and 2**31 overlap, so starts and ends are counted apart.
    begun, ended = (np.searchsorted(np.sort(edge), values) for edge in edges.T)
    among: Array = begun > ended
    return among
