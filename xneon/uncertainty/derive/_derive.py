"""The user's own equation, as a result like any other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pint
import xarray as xr

from xneon._dask_arrays import explains_query_planning
from xneon._errors import InputError
from xneon._warn import warn
from xneon.catalog._cf_table import is_standard_name
from xneon.catalog._kind import Kind
from xneon.compiler._recording import Recording
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._one_grid import check_one_grid
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import kind_of
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.sources._source import digest
from xneon.uncertainty._engine import propagate
from xneon.uncertainty._plan import ModelResult
from xneon.uncertainty.derive._parameters import Parameters, read_parameter, to_radians
from xneon.uncertainty.derive._temperatures import gives_a_difference, too_cold
from xneon.units._parsing import Unit, parse_unit, try_unit


@explains_query_planning
def derive(
    ds: xr.Dataset,
    function: Callable[..., Any],
    *,
    name: str,
    units: str,
    inputs: "Mapping[str, Argument] | None" = None,
    uncertainty: Level = "expanded",
    standard_name: str | None = None,
    long_name: str | None = None,
) -> xr.Dataset:
    """Your own equation, with its uncertainty, degrees of freedom and flag.

    The function gets SI numbers (kelvins, pascals, radians, and fractions for percentages) and
    returns one. It is called once, with stand-ins, and works value by value. It may use arithmetic,
    any power, ``%``, comparisons, ``&``, ``|``, ``~``, ``abs``, and from NumPy: ``where``,
    ``select``, ``clip``, ``minimum``, ``maximum``, ``fmin``, ``fmax``, ``sign``, ``isnan``,
    ``isfinite``, ``sqrt``, ``cbrt``, ``hypot``, ``exp``, ``expm1``, ``log``, ``log1p``, ``log2``,
    ``log10``, ``polyval``, ``deg2rad``, ``rad2deg``, ``arctan2``, and the trigonometric and
    hyperbolic functions with their inverses.

    Args:
        ds: The Dataset.
        function: The equation. Its parameters name variables; one that does not keeps its default.
        name: The name of the result.
        units: The units that the result is shown in. xneon cannot check that they fit the equation.
        inputs: What a parameter stands for, if not for the variable of its name: another variable,
            a selection from one, or a constant such as ``"835 +/- 0.3 hPa"``.
        uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
        standard_name: CF's name of the result.
        long_name: Its description; by default its name.

    Example:
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"ta": ((), 12.0, {"units": "degC"}), "ts": ((), 290, {"units": "K"})})
        >>> ds = xneon.set_uncertainty(xneon.set_uncertainty(ds, "ta", 0.3), "ts", 0.4)
        >>> result = xneon.derive(ds, lambda ta, ts: ts - ta, name="difference", units="K")
        >>> round(float(result.difference), 9), float(result.difference_uncertainty)
        (4.85, 0.5)
    """
    reader = Inputs(ds)
    parameters = Parameters(function, inputs, reader.ds.variables)
    operands = [read_parameter(reader, *given) for given in parameters.given.items()]
    check_one_grid(operands)
    recording = Recording.of(parameters.call, len(operands))

    unit, kind = _unit_and_kind(units, standard_name, operands)
    attrs = {}
    if unit.is_temperature and kind is None and gives_a_difference(recording, operands):
        unit, attrs = replace(unit, offset=0.0), {"units_metadata": "temperature: difference"}
    title = getattr(function, "__name__", type(function).__name__).strip("<>")
    description = Description(
        name,
        unit,
        str(long_name or name),
        f"own equation {title}({', '.join(parameters.given)}), {digest(recording)}",
        standard_name,
        attrs,
    )
    options = {
        "recording": recording,
        "angles": tuple(to_radians(each.unit) for each in operands),
        "angle": to_radians(unit),
        "on_scale": unit.offset != 0 and kind is None,
    }
    estimate = propagate(
        _model,
        {"values": tuple(operands)},
        unit,
        uncertainty,
        options=options,
        student=True,
        kind=kind,
        report=reader.report,
    )
    return assemble(reader, describe(description, estimate), "derive")


def _model(
    *,
    values: Sequence[Any],
    recording: Recording,
    angles: Sequence[float],
    angle: float,
    on_scale: bool,
) -> ModelResult:
    result = recording.replay([v * factor for v, factor in zip(values, angles, strict=True)])
    # A comparison with a missing value is false, and would choose a branch in silence.
    flagged: Any = False
    for number in sorted(recording.blind_inputs()):
        flagged = flagged | np.isnan(values[number])
    states = [too_cold(result)] if on_scale else []
    return ModelResult(result / angle, flagged=flagged, implausible=states)


def _unit_and_kind(
    units: object, standard_name: str | None, operands: Sequence[Operand]
) -> tuple[Unit, Kind | None]:
    """Units that xneon does not know may be an input's, whose numbers were passed as they are."""
    if units is None:
        raise InputError("units= is needed. For a pure number write units='1'.")
    text = format(units, "D") if isinstance(units, pint.Unit) else str(units)
    unknown = (each.unit for each in operands if each.unit.text == text and not try_unit(text))
    unit = next(unknown, None) or parse_unit(text, "units=")
    if standard_name is not None and not is_standard_name(str(standard_name)):
        warn(f"standard_name={standard_name!r} is not in CF's table. Give it as long_name=.")
    kind = kind_of({"standard_name": standard_name or ""})
    return unit if kind is None else result_unit(text, unit, kind), kind
