"""Check an input's values: which are missing, which implausible, and which units would fit.

``ValueLimits`` does the checks. To keep them fast, a kernel only compares each value with two
limits, and raises an alarm where one is passed. Only then does NumPy look closer, for fill values
such as -9999 and for signs of wrong units.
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
from xneon._remedies import attribute, option, set_attribute
from xneon._typing import Array
from xneon.catalog._attributes import VALID_RANGE_ATTRS
from xneon.catalog._limits import FILL_CODES, FLOAT32_TOLERANCE, LARGE_NEGATIVE, is_among
from xneon.catalog._quantities import Kind
from xneon.units._parsing import NUMBER, Unit, parse_unit

# About how many values are looked at to propose units.
_SAMPLE_SIZE = 2000
# netCDF's library writes these where nothing was written. The fill value of floats is not listed,
# since it is so large that `Kind.fill_from` catches it.
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
}


class DeclaredLimits(NamedTuple):
    """The values that a variable's own attributes and packing rule out, in the variable's units.

    ``low`` and ``high`` are CF's valid range. ``default_fill`` is a narrow range around the
    unpacked value of netCDF's default fill, the integer that it writes where nothing was written.
    """

    low: float = -math.inf
    high: float = math.inf
    default_fill: tuple[float, float] | None = None

    @property
    def has_range(self) -> bool:
        return self.low > -math.inf or self.high < math.inf


_NOTHING_DECLARED = DeclaredLimits()


class CheckedValue(NamedTuple):
    """An input within a compiled kernel, and two masks.

    ``implausible`` marks the values to flag. ``alarm`` marks the values that may be fill values or
    in wrong units, which NumPy then examines outside the kernel.
    """

    value: Any
    implausible: Any
    alarm: Any


@dataclass(frozen=True)
class ValueLimits:
    """The checks of one variable's values. All values and limits are in the variable's ``unit``.

    Attributes
    ----------
    spread
        Whether the variable holds uncertainties of this ``kind`` of quantity, and not readings.
    constant
        Whether it is a number that the caller wrote, and so has no attributes to correct.
    """

    name: str
    kind: Kind
    unit: Unit
    declared: DeclaredLimits = _NOTHING_DECLARED
    spread: bool = False
    constant: bool = False

    @staticmethod
    def of(name: str, variable: xr.Variable, unit: Unit, kind: Kind) -> "ValueLimits":
        """Return the checks for a variable of a kind, with the valid range that it declares."""
        return _cached_limits(name, kind, unit, _declared_limits(variable, unit, kind))

    @staticmethod
    def of_constant(name: str, unit: Unit, kind: Kind) -> "ValueLimits":
        """Return the checks for a number that the caller wrote."""
        if kind.of_water:
            # Whoever writes "1 percent" means it, and has not mistaken a fraction for a percentage.
            kind = replace(kind, doubted_below=-math.inf)
        return _cached_limits(name, kind, unit, constant=True)

    @cached_property
    def _plausible(self) -> tuple[float, float]:
        """The range outside which a value is flagged."""
        if self.spread:
            return 0.0, math.inf
        low, high = self.kind.plausible
        return self.unit.from_si(low), self.unit.from_si(high)

    @cached_property
    def _fill_codes(self) -> Array:
        """The usual missing-value markers, such as -9999, that this variable cannot measure."""
        low, high = map(self.unit.from_si, self.kind.readings or self.kind.plausible)
        # A marker such as -99 is a reading if it is plausible and within the declared valid range.
        if self.declared.low > -math.inf:
            low = min(low, max(self.declared.low, self._plausible[0]))
        if self.declared.high < math.inf:
            high = max(high, min(self.declared.high, self._plausible[1]))
        if self.spread:
            # An uncertainty may be as large as the whole range of readings, and at least 998.
            high = max(high - low, -LARGE_NEGATIVE - 1)
            low = 0.0
        elif not self.kind.large_negatives:
            low = max(low, LARGE_NEGATIVE + 1)
        # A positive marker below the range is more likely a reading in other units, so it does not
        # count as missing. Nor does a negative marker above the range.
        codes: Array = FILL_CODES[(min(low, 0) > FILL_CODES) | (max(high, 0) < FILL_CODES)]
        return codes

    @cached_property
    def _quiet_range(self) -> tuple[float, float]:
        """The range in which a value raises no alarm.

        It holds no fill value, no implausible value, and no value so low that the units are in
        doubt.
        """
        fills = np.concatenate([self._fill_codes, [-self.kind.fill_from, self.kind.fill_from]])
        # A fill value that has been rounded to float32 must still lie outside the range.
        fills = fills * (1 - 2 * FLOAT32_TOLERANCE)
        doubtful = -math.inf if self.spread else self.unit.from_si(self.kind.doubted_below)
        low = max(self._plausible[0], self.declared.low, fills[fills < 0].max(), doubtful)
        high = min(self._plausible[1], self.declared.high, fills[fills > 0].min())
        return float(low), float(high)

    def _alarm(self, raw: Any) -> Any:
        """Return a mask of the values that need a closer look."""
        return _outside(raw, *self._quiet_range) | self._is_default_fill(raw)

    def _is_default_fill(self, raw: Any) -> Any:
        """Return a mask of netCDF's default fill value, or False if the variable cannot hold it."""
        if self.declared.default_fill is None:
            return False
        low, high = self.declared.default_fill
        return (raw > low) & (raw < high)

    def implausible(self, raw: Any) -> Any:
        """Return a mask of the values that are to be flagged."""
        return _outside(raw, *self._plausible)

    def in_kernel(self, raw: Any) -> CheckedValue:
        """Check an input while a kernel is traced. Impossible values, such as p < 0, become NaN.

        Fill values only raise the alarm here; ``without_fills`` removes them. An uncertainty is
        never changed or flagged.
        """
        if self.spread:
            return CheckedValue(raw, False, self._alarm(raw))
        value = np.where(raw > self.unit.from_si(0.0), raw, np.nan) if self.kind.positive else raw
        return CheckedValue(value, self.implausible(raw), self._alarm(raw))

    @property
    def alarms_if_impossible(self) -> bool:
        """Whether every value of zero or less, in SI, raises the alarm."""
        return bool(self._quiet_range[0] > self.unit.from_si(0.0))

    def without_fills(self, raw: Array, report: Callable[[str], None] | None = None) -> Array:
        """Replace fill values, and values outside the valid range, by NaN, and ``report`` that.

        If there is nothing to replace, the very same array comes back.
        """
        raw = np.asarray(raw)
        is_suspect = np.asarray(self._alarm(raw))
        if not is_suspect.any():
            return raw
        suspect_values = raw[is_suspect].astype(np.float64)
        is_fill = is_among(suspect_values, self._fill_codes) | (
            abs(suspect_values) >= self.kind.fill_from
        )
        is_fill |= _outside(suspect_values, self.declared.low, self.declared.high)
        is_fill |= self._is_default_fill(suspect_values)
        if not is_fill.any():
            return raw
        if report is not None:
            report(self._fill_warning())
        cleaned = raw.astype(np.result_type(raw.dtype, np.float32))
        cleaned[is_suspect] = np.where(is_fill, np.nan, suspect_values)
        return cleaned

    def _fill_warning(self) -> str:
        """Write the warning that some values were taken as missing."""
        if self.declared.has_range:
            return (
                f"{self.name!r} has values outside its valid range, {self.declared.low:.6g} to "
                f"{self.declared.high:.6g}, or a fill value. They are taken as missing. If that "
                "range is wrong, correct valid_range, in its attributes or in a "
                + attribute("dialect")
                + "."
            )
        return (
            f"{self.name!r} holds a fill value such as -9999 or 9.97e36 that it does not declare. "
            "It is taken as missing. Declare it with _FillValue in the file, or with missing in a "
            + attribute("dialect")
            + "."
        )

    def report_suspect_values(self, raw: Array, report: Reporter) -> None:
        """Warn of implausible or doubtfully low values, and propose units that would fit them.

        ``raw`` must be without fill values. A negative uncertainty is an error.
        """
        if self.spread:
            refuse_negative(raw, self.name)
            return
        values = raw[~np.isnan(raw)].astype(np.float64)
        is_suspect = np.broadcast_to(self.implausible(values), values.shape)
        if is_suspect.any():
            low, high = self._plausible
            fault = (
                f"has values far outside what is plausible for the {self.kind.label} ({low:.4g} to "
                f"{high:.4g} in its units, {self.unit.text!r}), which are flagged"
            )
        elif values.size and 0 < values.max() < self.unit.from_si(self.kind.doubted_below):
            fault = f"is far lower than the {self.kind.label} usually is, in {self.unit.text!r}"
            is_suspect = np.ones(values.shape, bool)
        else:
            return
        advice = "Check the sensor, and the units."
        # Propose other units only if enough values are suspect, since a spike is no sign of wrong
        # units. The fraction is small because wrong units may show only in the highest values.
        least_fraction = 0.5 if self.unit.is_temperature else 0.1
        if is_suspect.mean() >= least_fraction:
            better_units = likely_units(self.kind, values, values[is_suspect])
            if better_units:
                advice = self.units_advice(better_units)
        report(f"{self.name!r} {fault}. " + advice, about=f"implausible {self.name}")

    def units_advice(self, likely: list[str]) -> str:
        """Write a sentence that proposes the first of some ``likely`` units, and names the rest."""
        first, *others = likely
        remark = ""
        if others:
            remark = f" (or {' or '.join(map(repr, others))})"
        elif first == "1":
            remark = ", a fraction"
        if self.constant:
            remedy = "write it so"
        else:
            remedy = "set " + set_attribute(self.name, "units", first)
        return f"The values look like {first!r}{remark}: if so, " + remedy + "."


# Equal limits are one object, so that a repeated call reuses their cached properties.
_cached_limits = lru_cache(maxsize=1024)(ValueLimits)


def _outside(raw: Any, low: float, high: float) -> Any:
    """Return a mask of the values outside a range. An infinite limit costs no comparison."""
    too_low = raw < low if low > -math.inf else False
    too_high = raw > high if high < math.inf else False
    return too_low | too_high


def refuse_negative(amount: Array, name: str) -> Array:
    """Return the values of the uncertainty ``name`` unchanged, unless one is negative."""
    if (amount < 0).any():
        raise InputError(
            f"The uncertainty {name!r} has negative values. Give their size, and NaN where it is "
            "not known. If arithmetic on the whole Dataset or pint has moved it, declare it again."
        )
    return amount


def checked_values(values: xr.Variable, limits: ValueLimits, report: Reporter) -> xr.Variable:
    """Replace fill values by NaN and warn of suspect values, for an input that enters no kernel.

    A compiled kernel does these checks itself. The values stay in their own unit, and stay lazy.
    """
    checked: xr.Variable = xr.apply_ufunc(
        partial(_check_chunk, limits, report), values, dask="parallelized", output_dtypes=[float]
    )
    return checked


def _check_chunk(limits: ValueLimits, report: Reporter, raw: Array) -> Array:
    """Return one chunk as float64 without its fill values, and warn of what is suspect in it."""
    values = limits.without_fills(raw, report).astype(np.float64, copy=False)
    limits.report_suspect_values(values, report)
    return values


def quietly_in_si(values: xr.Variable, limits: ValueLimits) -> xr.Variable:
    """Convert values to SI, lazily, with NaN in place of fill values.

    There is no warning, since the call that uses the variable as an input will give it.
    """
    floats = values.astype(np.float64, copy=False, keep_attrs=False)
    in_si: xr.Variable = limits.unit.to_si(
        xr.apply_ufunc(limits.without_fills, floats, dask="parallelized", output_dtypes=[float])
    )
    return in_si


# The limits that a variable declares


def _declared_limits(variable: xr.Variable, unit: Unit, kind: Kind) -> DeclaredLimits:
    """Read a variable's valid range, and the default fill value of its type in the file."""
    if not variable.encoding and not any(key in variable.attrs for key in VALID_RANGE_ATTRS):
        return _NOTHING_DECLARED
    low, high = _valid_range(variable)
    ordinary_low, ordinary_high = map(unit.from_si, kind.ordinary_range)
    # Ignore a range that is reversed, or that excludes all ordinary values. xarray keeps attributes
    # through arithmetic, so the range may date from before a change of units.
    if high < ordinary_low or low > ordinary_high or low > high:
        low, high = -math.inf, math.inf
    return DeclaredLimits(low, high, _default_fill(variable))


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """Return a variable's valid range in its unpacked values. A missing limit is infinite."""
    attrs, encoding = variable.attrs, variable.encoding
    # Each limit stays an array, with one number or empty, because its dtype matters below.
    valid_range = _numbers_in(attrs.get("valid_range"))
    if valid_range.size == 2:
        lower, upper = valid_range[:1], valid_range[1:]
    else:
        lower = _numbers_in(attrs.get("valid_min"))[:1]
        upper = _numbers_in(attrs.get("valid_max"))[:1]
    low = float(lower[0]) if lower.size and not np.isnan(lower[0]) else -math.inf
    high = float(upper[0]) if upper.size and not np.isnan(upper[0]) else math.inf
    stated_limits = [limit for limit in (lower, upper) if limit.size]
    are_integers = all(limit.dtype.kind in "iu" for limit in stated_limits)
    are_short = any(limit.itemsize <= 2 for limit in stated_limits)

    if "scale_factor" in encoding or "add_offset" in encoding:
        # CF states the range in packed values. Only float limits on packed integers are taken as
        # unpacked already.
        if are_integers or np.dtype(encoding.get("dtype", "i2")).kind == "f":
            # netCDF-3 has no unsigned types, so a large unsigned limit is stored as a negative one.
            if str(encoding.get("_Unsigned")).lower() == "true" and -math.inf < high < 0:
                high += 2 ** (8 * stated_limits[-1].itemsize)
            margin = 0.5 if are_integers else 0.0
            low, high = _unpacked_range(low - margin, high + margin, encoding)
    elif "dtype" not in encoding and variable.dtype.kind == "f" and are_integers and are_short:
        # Limits in 8 or 16 bits on floats are packed values. The encoding is gone, so they cannot
        # be unpacked.
        return -math.inf, math.inf
    # A float32 reading that equals a float64 limit is not beyond it.
    return low - abs(low) * FLOAT32_TOLERANCE, high + abs(high) * FLOAT32_TOLERANCE


def _default_fill(variable: xr.Variable) -> tuple[float, float] | None:
    """Return a narrow range around netCDF's default integer fill value, in unpacked values.

    Return None if the variable was not stored as such integers, or has a ``_FillValue`` of its own.
    """
    encoding = variable.encoding
    if "dtype" not in encoding or encoding.get("_FillValue") is not None:
        return None
    stored = _DEFAULT_FILLS.get(np.dtype(encoding["dtype"]).name)
    if stored is None:
        return None
    # The range is wider than one integer where a float cannot hold the fill value exactly.
    margin = max(0.5, abs(stored) * FLOAT32_TOLERANCE)
    return _unpacked_range(stored - margin, stored + margin, encoding)


def _unpacked_range(low: float, high: float, encoding: dict[Any, Any]) -> tuple[float, float]:
    """Apply a file's scale factor, which may be negative, and its offset to a stored range."""
    scale = float(np.ravel(encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(encoding.get("add_offset", 0))[0])
    low, high = sorted([low * scale + offset, high * scale + offset])
    return low, high


def _numbers_in(value: Any) -> "np.ndarray[Any, Any]":
    """Return the numbers in an attribute's value, which some producers write as text."""
    if isinstance(value, str):
        return np.array(re.findall(f"[-+]?{NUMBER.pattern}", value), float)
    array = np.ravel([] if value is None else value)
    return array if array.dtype.kind in "iuf" else np.empty(0)


# The units that would fit some values, for the advice in messages


def likely_units(kind: Kind, values: Array, suspect_values: Array | None = None) -> list[str]:
    """List the usual units of a kind in which some values would make sense.

    In such a unit, all values from the 2nd to the 98th percentile are plausible, and the median of
    the ``suspect_values`` (by default, of all values) is in the kind's ordinary range.
    """
    typical = float(np.median(values if suspect_values is None else suspect_values))
    low, high = kind.plausible
    ordinary_low, ordinary_high = kind.ordinary_range
    extremes = np.quantile(values, [0.02, 0.98], method="nearest")
    likely = []
    for text in kind.usual_units:
        unit = parse_unit(text)
        is_ordinary = ordinary_low <= unit.to_si(typical) <= ordinary_high
        if is_ordinary and all(low <= unit.to_si(value) <= high for value in extremes):
            likely.append(text)
    return likely


def fitting_units(kind: Kind, variable: xr.Variable) -> list[str] | None:
    """List the usual units of a kind that fit a sample of a variable's values.

    Return None if that cannot be told, because the values are lazy, not numbers, or all missing.
    """
    if variable.chunks is not None or variable.dtype.kind not in "iuf":
        return None
    count_per_dim = int(_SAMPLE_SIZE ** (1 / max(variable.ndim, 1)))
    sample_slices = {
        dim: slice(None, None, max(math.ceil(size / count_per_dim), 1))
        for dim, size in variable.sizes.items()
    }
    values = np.ravel(variable.isel(sample_slices).values).astype(np.float64)
    values = values[abs(values) < kind.fill_from]
    readings = values[~is_among(values, FILL_CODES)]
    if not readings.size:
        # If all values look like missing-value markers, a positive one such as 999 may be a
        # reading.
        readings = values[values > 0]
    return likely_units(kind, readings) if readings.size else None


def how_to_set_units(name: str, variable: xr.Variable, kind: Kind) -> str:
    """Write the advice to set a variable's units.

    It names one unit if the values fit that unit, or if the kind has only one. Else it gives
    examples.
    """
    fitting = fitting_units(kind, variable)
    choices = fitting or kind.usual_units or (kind.si,)
    if not fitting and len(choices) > 1:
        examples = " or ".join(map(repr, choices))
        return "set " + set_attribute(name, "units") + f", such as {examples}"
    first, *others = choices
    advice = "set " + set_attribute(name, "units", first)
    if others:
        advice += f" (the values also fit {' and '.join(map(repr, others))})"
    return advice


def bare_number_error(argument: str, number: float, *kinds: Kind) -> InputError:
    """Make the error for an argument that is a plain number, but needs units.

    The number may be any of the ``kinds`` of quantity. The message shows how to write it with the
    units that make it plausible, such as ``pressure='835 hPa'``.
    """
    proposals = [
        _with_units(number, units, kind)
        for kind in kinds
        for units in likely_units(kind, np.array([number]))
    ]
    if not proposals:
        usual = " or ".join(map(repr, kinds[0].usual_units or (kinds[0].si,)))
        return InputError(option(argument) + f" needs units after the number, such as {usual}.")
    first, *others = dict.fromkeys(proposals)
    message = option(argument) + " needs units. Write it as in " + option(argument, first)
    if others:
        message += f", or {' or '.join(map(repr, others))}"
    return InputError(message + ".")


def _with_units(number: float, units: str, kind: Kind) -> str:
    """Write a number with units. A pure fraction is written in its kind's usual units instead."""
    if units == "1":
        units = kind.example_units
        number = number / parse_unit(units).scale
    return f"{number:.10g} {units}"
