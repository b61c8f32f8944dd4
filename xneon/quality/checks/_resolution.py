"""Tells the step in which a logger records, from counts that add up over any blocks."""

import math
from collections import Counter

import numpy as np

from xneon._typing import Array

# The leading 16 bits of a float give 16 bins to each doubling.
_OTHER_BITS = 48
# Rounding leaves a heap of changes of one step, and next to none below. Noise has no such edge.
_BELOW_THE_HEAP, _WITHIN_THE_HEAP, _WIDTH_OF_THE_HEAP = 0.005, 0.05, 2
# Fewer changes may be a spike's, unless they are as small as a usual logger's step.
_FEWEST_CHANGES = 5


def count_changes(values: Array) -> Counter[int]:
    """How often a reading differs from the last by each size."""
    changes = abs(np.diff(values))
    bins = changes[changes > 0].view(np.int64) >> _OTHER_BITS
    least = int(bins.min()) if len(bins) else 0
    counts = np.bincount(bins - least)
    return Counter({least + int(n): int(counts[n]) for n in np.flatnonzero(counts)})


def resolution_of(changes: Counter[int], coarsest: float) -> float:
    """0 if the readings show none."""
    if not changes:
        return 0.0
    bins = np.array(sorted(changes), np.int64)
    share = np.cumsum([changes[each] for each in bins.tolist()]) / changes.total()
    edge, heap = bins[np.searchsorted(share, [_BELOW_THE_HEAP, _WITHIN_THE_HEAP])]
    step = float((heap << _OTHER_BITS).view(np.float64))
    enough = changes.total() >= _FEWEST_CHANGES or step <= coarsest / 10 < math.inf
    return step if enough and heap - edge <= _WIDTH_OF_THE_HEAP and step <= coarsest else 0.0
