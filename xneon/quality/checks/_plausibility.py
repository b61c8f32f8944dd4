"""The null, gap, range and step tests. A flag is 0 (pass), 1 (fail) or -1 (not evaluated)."""

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit


def null_flags(values: Array) -> Array:
    return np.isnan(values).view(np.int8)


def range_flags(values: Array, low: float, high: float) -> Array:
    flags: Array = ((values < low) | (values > high)).view(np.int8) - null_flags(values)
    return flags


@jit
def gap_flags(values: Array, slots: Array, least: int) -> Array:
    """Fail runs of ``least`` missing readings or more. A break in ``slots`` ends a run."""
    flags = np.zeros(len(values), np.int8)
    run = 0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            run = 0
            continue
        run = run + 1 if run and slots[i] == slots[i - 1] + 1 else 1
        if run == least:
            flags[i + 1 - run : i] = 1
        if run >= least:
            flags[i] = 1
    return flags


@jit
def step_flags(values: Array, slots: Array, most: float) -> Array:
    """Fail both sides of a jump between readings in neighbouring slots."""
    flags = np.empty(len(values), np.int8)
    before = -1
    for i in range(len(values)):
        after = -1
        if i + 1 < len(values) and slots[i + 1] == slots[i] + 1:
            jump = abs(values[i + 1] - values[i])
            if not np.isnan(jump):
                after = 1 if jump > most else 0
        flags[i] = max(before, after)
        before = after
    return flags
