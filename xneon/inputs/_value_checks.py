"""Check an input's values: which are missing, which implausible, and which units would fit.

A kernel only compares each value with two limits. Where one is passed, NumPy looks closer.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError, Reporter
from xneon._typing import Array
from xneon.catalog._attributes import VALID
from xneon.catalog._limits import CODES, LARGE_NEGATIVE, TOLERANCE, is_among
from xneon.catalog._quantities import Kind
from xneon.units._parsing import NUMBER, Unit, parse_unit

_GLANCE = 2000


def likely_units(kind: Kind, values: Array, telling: Array | None = None) -> list[str]:
    """Those in which nearly all values are plausible, and the ``telling`` ones ordinary."""
    typical = float(np.median(values if telling is None else telling))
    low, high = kind.plausible
    least, most = kind.ordinary_range
    ends = np.quantile(values, [0.02, 0.98], method="nearest")
    return [
        text
        for text, unit in ((text, parse_unit(text)) for text in kind.usual_units)
        if least <= unit.to_si(typical) <= most
        and all(low <= unit.to_si(end) <= high for end in ends)
    ]


def fitting_units(kind: Kind, variable: xr.Variable) -> list[str] | None:
    """By a glance at a variable's values. None if they are lazy, or tell nothing."""
    if variable.chunks is not None or variable.dtype.kind not in "iuf":
        return None
    each = int(_GLANCE ** (1 / max(variable.ndim, 1)))
    spread = {dim: slice(None, None, -(-size // each) or 1) for dim, size in variable.sizes.items()}
    values = np.ravel(variable.isel(spread).values).astype(np.float64)
    values = values[abs(values) < kind.fill_from]
    readings = values[~is_among(values, CODES)]
    values = readings if readings.size else values[values > 0]
    return likely_units(kind, values) if values.size else None


def how_to_set_units(name: str, variable: xr.Variable, kind: Kind) -> str:
    """A unit is proposed only where the values support it."""
    fitting = fitting_units(kind, variable)
    choices = fitting or kind.usual_units or (kind.si,)
    if not fitting and len(choices) > 1:
        return (
            f"set ds[{name!r}].attrs['units'] to its own, such as {' or '.join(map(repr, choices))}"
        )
    others = f" (the values also fit {' and '.join(map(repr, choices[1:]))})" if choices[1:] else ""
    return f"set ds[{name!r}].attrs['units'] = {choices[0]!r}{others}"


def constant_without_units(argument: str, number: float, *kinds: Kind) -> InputError:
    """The error for a plain number, which may be of one of several kinds."""
    written = [
        _written(number, units, kind)
        for kind in kinds
        for units in likely_units(kind, np.array([number]))
    ]
    written = list(dict.fromkeys(written))
    if not written:
        usual = " or ".join(map(repr, kinds[0].usual_units or (kinds[0].si,)))
        return InputError(f"{argument}= needs units after the number, such as {usual}.")
    others = f", or {' or '.join(map(repr, written[1:]))}" if written[1:] else ""
    return InputError(f"{argument}= needs units. Write it as in {argument}={written[0]!r}{others}.")


def _written(number: float, units: str, kind: Kind) -> str:
    if units == "1":
        units, number = kind.example_units, number / parse_unit(kind.example_units).scale
    return f"{number:.10g} {units}"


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


class Screened(NamedTuple):
    """An input within a kernel. ``alarm`` holds wherever there may be something to say."""

    value: Any
    implausible: Any
    alarm: Any


def _outside(raw: Any, low: float, high: float) -> Any:
    return (low > -math.inf and raw < low) | (high < math.inf and raw > high)


@dataclass(frozen=True)
class ValueLimits:
    """The limits of one variable, in its own units. A ``spread`` is an uncertainty of its kind."""

    name: str
    kind: Kind
    unit: Unit
    declared: Declared = NOTHING_DECLARED
    spread: bool = False
    constant: bool = False

    @staticmethod
    def of(name: str, variable: xr.Variable, unit: Unit, kind: Kind) -> "ValueLimits":
        return _screen(name, kind, unit, declared_limits(variable, unit, kind))

    @staticmethod
    def of_constant(name: str, unit: Unit, kind: Kind) -> "ValueLimits":
        """Whoever writes "1 percent" means it."""
        kind = replace(kind, doubted_below=-math.inf) if kind.of_water else kind
        return _screen(name, kind, unit, constant=True)

    @cached_property
    def _plausible(self) -> tuple[float, float]:
        low, high = self.kind.plausible
        return (0.0, math.inf) if self.spread else (self.unit.from_si(low), self.unit.from_si(high))

    @cached_property
    def _codes(self) -> Array:
        """Those that cannot be readings. A small positive one is more likely in other units."""
        low, high = map(self.unit.from_si, self.kind.readings or self.kind.plausible)
        # A valid range that takes in -99 says that it is a reading, if it is plausible at all.
        if self.declared.low > -math.inf:
            low = min(low, max(self.declared.low, self._plausible[0]))
        if self.declared.high < math.inf:
            high = max(high, min(self.declared.high, self._plausible[1]))
        if self.spread:
            low, high = 0.0, max(high - low, -LARGE_NEGATIVE - 1)
        elif not self.kind.large_negatives:
            low = max(low, LARGE_NEGATIVE + 1)
        codes: Array = CODES[(min(low, 0) > CODES) | (max(high, 0) < CODES)]
        return codes

    @cached_property
    def _watched(self) -> tuple[float, float]:
        """The range within which there is nothing to say."""
        near = np.concatenate([self._codes, [-self.kind.fill_from, self.kind.fill_from]])
        near = near * (1 - 2 * TOLERANCE)
        doubted = -math.inf if self.spread else self.unit.from_si(self.kind.doubted_below)
        return (
            float(max(self._plausible[0], self.declared.low, near[near < 0].max(), doubted)),
            float(min(self._plausible[1], self.declared.high, near[near > 0].min())),
        )

    def _alarm(self, raw: Any) -> Any:
        return _outside(raw, *self._watched) | self._is_default(raw)

    def _is_default(self, raw: Any) -> Any:
        fill = self.declared.default_fill
        return fill is not None and (raw > fill[0]) & (raw < fill[1])

    def in_kernel(self, raw: Any) -> Screened:
        """The value is NaN where it is impossible. Fill values are left to ``without_fills``."""
        if self.spread:
            return Screened(raw, False, self._alarm(raw))
        value = np.where(raw > self.unit.from_si(0.0), raw, np.nan) if self.kind.positive else raw
        return Screened(value, self.implausible(raw), self._alarm(raw))

    @property
    def alarms_if_impossible(self) -> bool:
        return bool(self._watched[0] > self.unit.from_si(0.0))

    def implausible(self, raw: Any) -> Any:
        return _outside(raw, *self._plausible)

    def without_fills(self, raw: Array, report: Callable[[str], None] | None = None) -> Array:
        """NaN for all that stands for a missing value. If nothing does, it is the same array."""
        raw = np.asarray(raw)
        odd = np.asarray(self._alarm(raw))
        if not odd.any():
            return raw
        values = raw[odd].astype(np.float64)
        fill = is_among(values, self._codes) | (abs(values) >= self.kind.fill_from)
        fill |= _outside(values, *self.declared[:2]) | self._is_default(values)
        if not fill.any():
            return raw
        if report is not None:
            report(self._fill_message())
        cleaned = raw.astype(np.result_type(raw.dtype, np.float32))
        cleaned[odd] = np.where(fill, np.nan, values)
        return cleaned

    def _fill_message(self) -> str:
        if self.declared.has_range:
            return (
                f"{self.name!r} has values outside its valid range, {self.declared.low:.6g} to "
                f"{self.declared.high:.6g}, or a fill value. They are taken as missing. If that "
                "range is wrong, correct valid_range, in its attributes or in a dialect."
            )
        return (
            f"{self.name!r} holds a fill value such as -9999 or 9.97e36 that it does not declare. "
            "It is taken as missing. Declare it with _FillValue in the file, or with missing in a "
            "dialect."
        )

    def report_suspect_values(self, raw: Array, report: Reporter) -> None:
        """For values without fills. A negative uncertainty is an error."""
        if self.spread:
            not_negative(raw, self.name)
            return
        values = raw[~np.isnan(raw)].astype(np.float64)
        low, high = self._plausible
        odd = self.implausible(values) & np.ones(values.shape, bool)
        if odd.any():
            what = (
                f"has values far outside what is plausible for the {self.kind.label} ({low:.4g} to "
                f"{high:.4g} in its units, {self.unit.text!r}), which are flagged"
            )
        elif values.size and 0 < values.max() < self.unit.from_si(self.kind.doubted_below):
            what = f"is far lower than the {self.kind.label} usually is, in {self.unit.text!r}"
            odd = ~odd
        else:
            return
        # A spike is no sign of other units. But these may show only in the highest values.
        enough = odd.mean() >= (0.5 if self.unit.is_temperature else 0.1)
        likely = likely_units(self.kind, values, values[odd]) if enough else []
        advice = self.units_advice(likely) if likely else "Check the sensor, and the units."
        report(f"{self.name!r} {what}. {advice}", about=f"implausible {self.name}")

    def units_advice(self, likely: list[str]) -> str:
        others = f" (or {' or '.join(map(repr, likely[1:]))})" if likely[1:] else ""
        others = others or (", a fraction" if likely[0] == "1" else "")
        remedy = f"set ds[{self.name!r}].attrs['units'] = {likely[0]!r}"
        remedy = "write it so" if self.constant else remedy
        return f"The values look like {likely[0]!r}{others}: if so, {remedy}."


# So that a repeated call finds its limits worked out.
_screen = lru_cache(maxsize=1024)(ValueLimits)


def not_negative(amount: Array, name: str) -> Array:
    """An uncertainty, checked as it is read."""
    if (amount < 0).any():
        raise InputError(
            f"The uncertainty {name!r} has negative values. Give their size, and NaN where it is "
            "not known. If arithmetic on the whole Dataset or pint has moved it, declare it again."
        )
    return amount


def checked_in_si(values: xr.Variable, limits: ValueLimits, report: Reporter) -> xr.Variable:
    """Values that go into no kernel, without their fills. They stay lazy."""
    cleaned: xr.Variable = xr.apply_ufunc(
        partial(_checked_in_si, limits, report), values, dask="parallelized", output_dtypes=[float]
    )
    return cleaned


def quietly_in_si(values: xr.Variable, limits: ValueLimits) -> xr.Variable:
    """Without fill values, of which the call that uses the variable will warn. They stay lazy."""
    floats = values.astype(np.float64, copy=False, keep_attrs=False)
    in_si: xr.Variable = limits.unit.to_si(
        xr.apply_ufunc(limits.without_fills, floats, dask="parallelized", output_dtypes=[float])
    )
    return in_si


def _checked_in_si(limits: ValueLimits, report: Reporter, raw: Array) -> Array:
    values = limits.without_fills(raw, report).astype(np.float64, copy=False)
    limits.report_suspect_values(values, report)
    return values
