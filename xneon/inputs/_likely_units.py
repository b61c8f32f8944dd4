"""Finds the units that would make sense of some values, for the advice in a message."""

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon.catalog._fill_values import CODES, is_among
from xneon.catalog._kind import Kind
from xneon.units._parsing import parse_unit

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
