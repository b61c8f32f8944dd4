"""Run the user's own equation through the engine, to give a result like any other."""

import inspect
import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from numbers import Real
from typing import Any

import numpy as np
import pint
import xarray as xr

from xneon._dask import explains_query_planning
from xneon._errors import InputError, suggestion, warn
from xneon._remedies import option, set_attribute
from xneon.catalog._attributes import hints_of, is_standard_name, kind_of
from xneon.catalog._quantities import Kind
from xneon.companions._links import is_difference
from xneon.companions._sources import digest
from xneon.compiler._program import Recording
from xneon.inputs._call import Argument, Inputs, check_one_grid, read_any
from xneon.inputs._operand import Operand
from xneon.inputs._search import Anchors
from xneon.meaning._gas_identity import held_gas
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.uncertainty._engine import propagate
from xneon.uncertainty._plan import Implausible, ModelResult
from xneon.units._parsing import Unit, parse_unit, try_unit

_MANY = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Parameters:
    """``given`` has what each parameter stands for, but for those that keep their default."""

    def __init__(
        self, function: Callable[..., Any], inputs: object, variables: Container[object]
    ) -> None:
        if not callable(function):
            raise InputError(
                f"{function!r:.60} is no function. Write one, as in lambda a, b: a - b."
            )
        if not isinstance(inputs, Mapping | None):
            raise InputError("inputs= maps a parameter to a variable or a constant: {'t': 'TA'}.")
        self._function, mapped = function, dict(inputs or {})
        known = _parameters_of(function, mapped)
        named = {name: p for name, p in known.items() if p.kind not in _MANY}
        takes_any = any(p.kind is p.VAR_KEYWORD for p in known.values())
        for name in (name for name in mapped if name not in named and not takes_any):
            raise InputError(
                f"inputs= names {name!r}, which is no parameter. {suggestion(name, named)}"
            )
        fixed = function.keywords if isinstance(function, partial) else {}
        self.given: dict[str, Any] = {}
        for name, parameter in named.items():
            if name in mapped or (name in variables and name not in fixed):
                self.given[name] = mapped.get(name, name)
            elif parameter.default is parameter.empty:
                raise InputError(
                    f"The parameter {name!r} is no variable of the Dataset. "
                    f"{suggestion(name, variables)} Or say what it stands for, as in "  # type: ignore[arg-type]
                    f"inputs={{{name!r}: 'TA'}} or {{{name!r}: '835 hPa'}}."
                )
        self.given |= mapped
        if not self.given:
            raise InputError("The equation has no input. Name its parameters after variables.")
        self._in_order = {n: p.default for n, p in named.items() if p.kind is p.POSITIONAL_ONLY}

    def call(self, values: Sequence[Any]) -> Any:
        """The function of one value for each that is ``given``."""
        keywords = dict(zip(self.given, values, strict=True))
        positional = [keywords.pop(name, default) for name, default in self._in_order.items()]
        return self._function(*positional, **keywords)


def _parameters_of(
    function: Callable[..., Any], mapped: Mapping[str, Any]
) -> Mapping[str, inspect.Parameter]:
    """A function that does not name them, as NumPy's, gets the ``mapped`` ones in their order."""
    in_order = {n: inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY) for n in mapped}
    try:
        known = inspect.signature(function).parameters
    except ValueError:
        return in_order
    unnamed = hasattr(function, "nin") or [p.kind for p in known.values()] == [_MANY[0]]
    return in_order if unnamed else known


def to_radians(unit: Unit) -> float:
    """xneon's own equations take angles in degrees, but SI and NumPy take radians."""
    return (math.pi / 180) ** dict(unit.dimension).get("[angle]", 0)


def read_parameter(inputs: Inputs, name: str, given: object) -> Operand:
    located = inputs.locate(given, name)
    if located.variable.dtype == bool:
        located.variable = located.variable.astype("int8")
    attrs, own = located.variable.attrs, repr(located.name)
    unit = try_unit(text := attrs.get("units"))
    if unit and unit.has("ppt") and (gas := held_gas(attrs)) and gas.name == "H2O":
        raise InputError(
            f"{own} is water in 'ppt', which may be 1e-3 or 1e-12. Set its units to 'mmol mol-1' "
            "or 'pmol mol-1'."
        )
    measured = kind_of(attrs) or held_gas(attrs) or hints_of(attrs)
    if unit is None and located.dataset is not None and (text is not None or measured):
        why = "has no units" if text is None else f"is in {text!r}, which xneon cannot convert"
        inputs.report(
            f"{own} {why}, so the equation gets its numbers as they are, and not in SI. Set "
            + set_attribute(located.name, "units")
            + ", or to '1' if this is meant."
        )
    # The user's own equation may cross places.
    inputs.anchors = Anchors()
    operand = read_any(inputs, located)
    return operand.exact() if isinstance(given, Real) else operand


_COLDEST = 100.0  # K
_PROBES = 256


def too_cold(kelvins: Any) -> Implausible:
    return Implausible(
        kelvins < _COLDEST,
        f"The equation gives less than {_COLDEST:g} K, which is shown as a temperature far below "
        "freezing. It gets kelvins and must return them; for a difference, pass "
        + option("units", "K")
        + ".",
    )


def gives_a_difference(recording: Recording, operands: Sequence[Operand]) -> bool:
    """Whether the result depends on temperatures, but not on where their zero is."""
    on_scale = tuple(map(_is_on_scale, operands))
    difference, zeros = _zero_points(recording, on_scale)
    in_degrees = [each.name for each in operands if each.dataset is None and each.unit.offset]
    if in_degrees and zeros > 1.5:
        warn(
            f"The equation adds up temperatures, and gets {in_degrees[0]!r} as one, in kelvins. If "
            "that is a correction or another difference, write it in K."
        )
    return difference


def _is_on_scale(operand: Operand) -> bool | None:
    """None if it is no temperature."""
    if not operand.unit.is_temperature:
        return None
    if operand.dataset is None:
        return bool(operand.unit.to_si(operand.values.values) > _COLDEST)
    return not is_difference(operand.name, operand.attrs)


@lru_cache(maxsize=512)
def _zero_points(recording: Recording, on_scale: tuple[bool | None, ...]) -> tuple[bool, float]:
    """Whether it gives a difference, and how many zero points its result holds at most."""
    rng = np.random.default_rng(0)
    points = [rng.uniform(0.1, 0.9, _PROBES) for _ in on_scale]
    points = [
        280 + 20 * point if each else point for point, each in zip(points, on_scale, strict=True)
    ]
    slopes = np.nan_to_num(recording.at(points)[1], posinf=0, neginf=0)
    used = [n for n, each in enumerate(on_scale) if each is not None and slopes[n].any()]
    if len(scales := slopes[[number for number in used if on_scale[number]]]):
        zeros = scales.sum(0)
        return bool(np.all(abs(zeros) <= 1e-9 * abs(scales).sum(0))), float(zeros.max())
    none = [0 * point if number in used else point for number, point in enumerate(points)]
    return bool(used) and not np.nan_to_num(recording.at(none)[0]).any(), 0.0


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
        raise InputError(
            option("units") + " is needed. For a pure number write " + option("units", "1") + "."
        )
    text = format(units, "D") if isinstance(units, pint.Unit) else str(units)
    unknown = (each.unit for each in operands if each.unit.text == text and not try_unit(text))
    unit = next(unknown, None) or parse_unit(text, option("units"))
    if standard_name is not None and not is_standard_name(str(standard_name)):
        warn(f"standard_name={standard_name!r} is not in CF's table. Give it as long_name=.")
    kind = kind_of({"standard_name": standard_name or ""})
    return unit if kind is None else result_unit(text, unit, kind), kind
