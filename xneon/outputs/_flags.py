"""Describes xneon's own flags and quality metrics."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from xneon.sources._labels import text_labels

TESTS = ("null", "gap", "range", "step", "persistence", "spike")
OUTCOMES = ("pass", "fail", "na")


def flag_attrs(long_name: str, standard_name: str = "quality_flag") -> dict[str, Any]:
    """The attributes of an int8 flag that is 0 or 1."""
    return {
        "long_name": long_name,
        "standard_name": standard_name,
        "flag_values": np.array([0, 1], dtype=np.int8),
        "flag_meanings": "pass fail",
    }


def metric_coordinates(name: str, tests: Iterable[str]) -> dict[str, xr.Variable]:
    """The coordinates of ``<name>_quality_metrics``."""
    return {
        f"{name}_test": text_labels(f"{name}_test", tests, "quality test"),
        "outcome": text_labels("outcome", OUTCOMES, "outcome of a quality test"),
    }
