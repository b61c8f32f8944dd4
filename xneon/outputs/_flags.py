"""Describes xneon's own flags and quality metrics."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xneon.sources._labels import text_labels
from xneon.sources._source import ROLE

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


def blank_of(variable: xr.Variable) -> Any:
    """What one of xneon's companions holds where there is no value, unless that is NaN."""
    role = variable.attrs.get(ROLE)
    if role is None or (variable.dtype.kind not in "biu" and role != "coverage"):
        return None
    if role in ("count", "coverage"):
        return variable.dtype.type(0)
    untested = "not_evaluated" in str(variable.attrs.get("flag_meanings"))
    return variable.dtype.type(-1 if role == "sensor" or untested else 1)


def blanks(ds: xr.Dataset) -> dict[Hashable, Any]:
    found = {name: blank_of(variable) for name, variable in ds.variables.items()}
    return {name: blank for name, blank in found.items() if blank is not None}
