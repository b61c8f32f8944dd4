"""The consistency test: each reading against the median of its replicates."""

from collections.abc import Sequence

import numpy as np

from xneon._typing import Array


def median_of(replicates: Sequence[Array]) -> Array:
    """Of those that are present in each slot. One alone has nothing to agree with."""
    ordered = np.sort(np.stack(replicates), axis=0)
    count = np.count_nonzero(~np.isnan(ordered), axis=0)
    middle = np.take_along_axis(ordered, np.stack([(count - 1) // 2, count // 2]), axis=0)
    return np.where(count > 1, (middle[0] + middle[1]) / 2, np.nan)


def consistency_flags(values: Array, median: Array, most: float) -> Array:
    distance = abs(values - median)
    # Rounded readings often lie on the limit, which passes.
    beyond = distance > most + 1e-12 * abs(values)
    return np.where(np.isnan(distance), -1, beyond).astype(np.int8)
