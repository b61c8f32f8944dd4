"""What a variable's attributes and packing rule out: CF's valid range, netCDF's default fill."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon.catalog._fill_values import TOLERANCE
from xneon.catalog._kind import Kind
from xneon.meaning._attributes import VALID
from xneon.units._parsing import NUMBER, Unit

# netCDF's library writes these where nothing was written. The floats' is caught by its size.
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
}


class Declared(NamedTuple):
    """In the variable's own units. Values within ``default_fill`` are that one integer."""

    low: float = -math.inf
    high: float = math.inf
    default_fill: tuple[float, float] | None = None

    @property
    def has_range(self) -> bool:
        return self.low > -math.inf or self.high < math.inf


NOTHING_DECLARED = Declared()


def declared_limits(variable: xr.Variable, unit: Unit, kind: Kind) -> Declared:
    attrs, encoding = variable.attrs, variable.encoding
    if not encoding and not any(key in attrs for key in VALID):
        return NOTHING_DECLARED
    low, high = _valid_range(variable)
    least, most = map(unit.from_si, kind.ordinary_range)
    # xarray keeps the attributes through arithmetic, so such a range is that of earlier units.
    if high < least or low > most or low > high:
        low, high = -math.inf, math.inf
    return Declared(low, high, _default_fill(variable))


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """Unpacked, where CF has it packed: that is, if it is not of a wider type than the file's."""
    attrs, encoding = variable.attrs, variable.encoding
    both = _numbers(attrs.get("valid_range"))
    if both.size == 2:
        limits = [both[:1], both[1:]]
    else:
        limits = [_numbers(attrs.get(key))[:1] for key in VALID[1:]]
    given = [limit for limit in limits if limit.size]
    low, high = (
        float(limit[0]) if limit.size and not np.isnan(limit[0]) else default
        for limit, default in zip(limits, (-math.inf, math.inf), strict=True)
    )
    whole = all(limit.dtype.kind in "iu" for limit in given)
    short = any(limit.itemsize <= 2 for limit in given)
    if "scale_factor" in encoding or "add_offset" in encoding:
        if whole or np.dtype(encoding.get("dtype", "i2")).kind == "f":
            if str(encoding.get("_Unsigned")).lower() == "true" and -math.inf < high < 0:
                high += 2 ** (8 * given[-1].itemsize)
            half = 0.5 if whole else 0.0
            low, high = sorted(_unpacked(stored, encoding) for stored in (low - half, high + half))
    elif "dtype" not in encoding and variable.dtype.kind == "f" and whole and short:
        # The packing has been forgotten, and with it what these integers stood for.
        return -math.inf, math.inf
    # A float32 reading that equals a float64 limit is not beyond it.
    return low - abs(low) * TOLERANCE, high + abs(high) * TOLERANCE


def _default_fill(variable: xr.Variable) -> tuple[float, float] | None:
    encoding = variable.encoding
    if "dtype" not in encoding or encoding.get("_FillValue") is not None:
        return None
    if (stored := _DEFAULT_FILLS.get(np.dtype(encoding["dtype"]).name)) is None:
        return None
    # Wider than one integer where floats cannot hold it.
    half = max(0.5, abs(stored) * TOLERANCE)
    low, high = sorted(_unpacked(stored + step, encoding) for step in (-half, half))
    return low, high


def _unpacked(stored: float, encoding: dict[Any, Any]) -> float:
    scale, offset = (
        float(np.ravel(encoding.get(key, default))[0])
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    return stored * scale + offset


def _numbers(value: Any) -> "np.ndarray[Any, Any]":
    """Some producers write them as text."""
    if isinstance(value, str):
        return np.array(re.findall(f"[-+]?{NUMBER.pattern}", value), float)
    array = np.ravel([] if value is None else value)
    return array if array.dtype.kind in "iuf" else np.empty(0)
