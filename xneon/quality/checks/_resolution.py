"""Tells the step in which a logger records, from counts that add up over any blocks.

Rounded readings often repeat, and then move on by one step. Those of a stuck sensor repeat too, but
in few spells.
"""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from xneon._typing import Array

# The leading 16 bits of a float give 16 bins to each doubling.
_OTHER_BITS = 48
_LEAST_SHARE, _LIVELY_SHARE = 0.02, 0.35


class Changes(NamedTuple):
    """Of so many ``pairs`` of readings, the ``total`` that differ, and those that end a repetition.

    The last are counted by their size.
    """

    pairs: int
    total: int
    after_repeats: Counter[int]

    @classmethod
    def of(cls, values: Array) -> Self:
        """Those that lead to the third reading, or a later one."""
        sizes = abs(np.diff(values))
        changed = sizes[1:] > 0
        bins = sizes[1:][changed & (sizes[:-1] == 0)].view(np.int64) >> _OTHER_BITS
        found, counts = np.unique(bins, return_counts=True)
        counted = Counter(dict(zip(found.tolist(), counts.tolist(), strict=True)))
        return cls(int(np.count_nonzero(sizes[1:] >= 0)), int(np.count_nonzero(changed)), counted)

    @classmethod
    def added(cls, parts: Iterable[Self]) -> Self:
        pairs, total, counts = 0, 0, Counter[int]()
        for part in parts:
            pairs, total = pairs + part.pairs, total + part.total
            counts.update(part.after_repeats)
        return cls(pairs, total, counts)

    @property
    def lively(self) -> bool:
        """Whether noise keeps the readings moving, however they are rounded."""
        return self.total > _LIVELY_SHARE * self.pairs


def resolution_of(changes: Changes, coarsest: float) -> float:
    """The median change after a repetition; 0 if the readings do not look rounded."""
    _, total, counts = changes
    if not counts or counts.total() < _LEAST_SHARE * total:
        return 0.0
    bins = np.array(sorted(counts), np.int64)
    running = np.cumsum([counts[each] for each in bins.tolist()])
    quantiles = bins[np.searchsorted(running, running[-1] * np.array([0.05, 0.5]))]
    small, usual = (quantiles << _OTHER_BITS).view(np.float64).tolist()
    # One alone may be a spike, unless it is as small as a usual logger's step.
    enough = counts.total() > 1 or usual <= coarsest / 10 < math.inf
    # Slow readings often move on by several steps.
    return float(min(usual, coarsest)) if enough and small <= coarsest else 0.0
