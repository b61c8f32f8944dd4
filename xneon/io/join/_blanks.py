"""What stands in an array where no file has a value."""

from typing import Any

import numpy as np

_BY_KIND = {"O": "", "U": "", "T": "", "S": b""}


def blank_for(dtype: np.dtype[Any]) -> Any:
    """NaN for all numbers, although whole ones must become floats to hold it."""
    return np.array("NaT", dtype)[()] if dtype.kind in "Mm" else _BY_KIND.get(dtype.kind, np.nan)
