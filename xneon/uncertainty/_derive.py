"""Run the user's own equation through the engine, to give a result like any other.

``derive`` matches the function's parameters to variables, and calls it once to make a ``Recording``
of its arithmetic. A single model, ``_replay_model``, replays any recording. So programs are
cached by what a function does, not by which object it is.
"""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pint
import xarray as xr

from xneon._dask import explains_unsupported_dask_mode
from xneon._docstrings import fill_docstring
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

# Below this, a number of kelvins is more likely a difference than a temperature.
_COLDEST = 100.0  # K
# The number of random points at which an equation is tried, to tell if it gives a difference.
_PROBE_COUNT = 256

# What an input is: a temperature on its scale, a difference of temperatures, or neither.
_TemperatureRole = Literal["on_scale", "difference", "other"]


@explains_unsupported_dask_mode
@fill_docstring()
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
    r"""Evaluate your own equation, with its uncertainty, degrees of freedom and flag.

    The function gets SI numbers (kelvins, pascals, radians, and fractions for percentages) and
    returns an SI number. It must work value by value, since it is called only once, with stand-ins
    that record its arithmetic. It may use ``+``, ``-``, ``*``, ``/``, any power, ``%``,
    comparisons, ``&``, ``|``, ``~``, ``abs``, and from NumPy: ``where``,
    ``select``, ``clip``, ``minimum``, ``maximum``, ``fmin``, ``fmax``, ``sign``, ``isnan``,
    ``isfinite``, ``sqrt``, ``cbrt``, ``hypot``, ``exp``, ``expm1``, ``log``, ``log1p``, ``log2``,
    ``log10``, ``polyval``, ``deg2rad``, ``rad2deg``, ``arctan2``, and the trigonometric and
    hyperbolic functions with their inverses.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset that holds the inputs, with their uncertainties and flags.
    function : callable
        The equation. Each parameter gets the variable of the same name. If there is no such
        variable, the parameter keeps its default.
    name : str
        The name of the result. The names of its uncertainty and its flag begin with it.
    units : str
        The units that the result is shown in. xneon cannot check that they fit the equation.
    inputs : dict, optional
        What a parameter stands for, if not for the variable of its name: another variable's name,
        a selection such as ``ds.t.sel(height=2)``, or a constant such as ``"835 +/- 0.3 hPa"``.
        A bare number is exact.
    {uncertainty}
    standard_name : str, optional
        CF's name of the result. If xneon knows that quantity, it flags implausible results.
    long_name : str, optional
        The description of the result. By default it is its name.

    Returns
    -------
    xarray.Dataset
        ``<name>`` in ``units``, and ``<name>_flag``. If any input has an uncertainty, also the
        companions that ``uncertainty`` asks for. They are lazy if an input is.

    Raises
    ------
    InputError
        If a parameter stands for nothing, or the function does what cannot be recorded: for
        example an ``if`` on an input, rounding, a mean, or more than 20,000 operations.

    Warns
    -----
    InputWarning
        If an input's units are not known, so that the function gets its numbers as they are.

    See Also
    --------
    set_uncertainty : Declare the uncertainty of an input.
    average : Take a mean, which an equation cannot do.

    Notes
    -----
    The uncertainty is propagated to first order, with the exact derivatives of the function
    :math:`f`. If the source :math:`s` gives the input :math:`x_i` the standard uncertainty
    :math:`u_{is}`, and has :math:`\nu_s` degrees of freedom, then

    .. math::

        u_s = \sum_i \frac{\partial f}{\partial x_i} u_{is}, \qquad
        u_c^2 = \sum_s u_s^2, \qquad
        \nu_\mathrm{eff} = \frac{u_c^4}{\sum_s u_s^4 / \nu_s}.

    The expanded uncertainty is :math:`u_c` times Student's t for 95 % at :math:`\nu_\mathrm{eff}`.

    xneon reads ``"0.5 degC"`` as a temperature, which is 273.65 K. For a correction of half a
    degree, write ``"0.5 K"``. A result that does not depend on the zero of its temperatures, such
    as ``ts - ta``, is a difference, also in ``degC``.

    A comparison with a missing value is false. So the result is flagged there, unless the function
    tests that input with ``np.isnan`` or ``np.isfinite``.

    References
    ----------
    {GUM}

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> ds = xr.Dataset({"ta": ((), 12.0, {"units": "degC"}), "ts": ((), 290, {"units": "K"})})
    >>> ds = xneon.set_uncertainty(xneon.set_uncertainty(ds, "ta", 0.3), "ts", 0.4)
    >>> result = xneon.derive(ds, lambda ta, ts: ts - ta, name="difference", units="K")
    >>> round(float(result.difference), 9), float(result.difference_uncertainty)
    (4.85, 0.5)
    """
    call_inputs = Inputs(ds)
    equation = _Equation(function, inputs, call_inputs.ds.variables)
    operands = [
        _read_argument(call_inputs, parameter, argument)
        for parameter, argument in equation.arguments.items()
    ]
    check_one_grid(operands)
    recording = Recording.of(equation.call, len(operands))

    unit, kind = _result_unit_and_kind(units, standard_name, operands)
    attrs = {}
    if unit.is_temperature and kind is None and _gives_a_difference(recording, operands):
        unit = replace(unit, offset=0.0)  # A difference of 5 K is 5 degC, not -268.15 degC.
        attrs = {"units_metadata": "temperature: difference"}
    function_name = getattr(function, "__name__", type(function).__name__).strip("<>")
    method = f"own equation {function_name}({', '.join(equation.arguments)}), {digest(recording)}"
    description = Description(name, unit, str(long_name or name), method, standard_name, attrs)
    options = {
        "recording": recording,
        "input_factors": tuple(_radian_factor(operand.unit) for operand in operands),
        "result_factor": _radian_factor(unit),
        "flag_too_cold": unit.offset != 0 and kind is None,
    }
    estimate = propagate(
        _replay_model,
        {"values": tuple(operands)},
        unit,
        uncertainty,
        options=options,
        student=True,
        kind=kind,
        report=call_inputs.report,
    )
    return assemble(call_inputs, describe(description, estimate), "derive")


class _Equation:
    """The user's function, with its parameters matched to the variables of a Dataset.

    ``arguments`` maps each parameter to what it stands for: its entry of ``inputs``, or else the
    variable of its name. A parameter that keeps its default is not in it.
    """

    def __init__(
        self, function: Callable[..., Any], inputs: object, variable_names: Collection[object]
    ) -> None:
        if not callable(function):
            raise InputError(
                f"{function!r:.60} is no function. Write one, as in lambda a, b: a - b."
            )
        if not isinstance(inputs, Mapping | None):
            raise InputError("inputs= maps a parameter to a variable or a constant: {'t': 'TA'}.")
        mapped = dict(inputs or {})
        parameters = _named_parameters(function, mapped)
        # A variable of the same name does not override what functools.partial has fixed.
        partial_keywords = function.keywords if isinstance(function, partial) else {}
        self.arguments: dict[str, Any] = {}
        for name, parameter in parameters.items():
            if name in mapped or (name in variable_names and name not in partial_keywords):
                self.arguments[name] = mapped.get(name, name)
            elif parameter.default is parameter.empty:
                raise InputError(
                    f"The parameter {name!r} is no variable of the Dataset. "
                    f"{suggestion(name, variable_names)} Or say what it stands for, as in "
                    f"inputs={{{name!r}: 'TA'}} or {{{name!r}: '835 hPa'}}."
                )
        # Any other entries are for the function's **kwargs.
        self.arguments |= mapped
        if not self.arguments:
            raise InputError("The equation has no input. Name its parameters after variables.")
        self._function = function
        self._positional_defaults = {
            name: parameter.default
            for name, parameter in parameters.items()
            if parameter.kind is parameter.POSITIONAL_ONLY
        }

    def call(self, values: Sequence[Any]) -> Any:
        """Call the function with one value for each of the ``arguments``, in their order."""
        keywords = dict(zip(self.arguments, values, strict=True))
        positional = [
            keywords.pop(name, default) for name, default in self._positional_defaults.items()
        ]
        return self._function(*positional, **keywords)


def _named_parameters(
    function: Callable[..., Any], mapped: Mapping[str, Any]
) -> dict[str, inspect.Parameter]:
    """Return a function's parameters by their names, without ``*args`` and ``**kwargs``.

    ``mapped`` is the argument ``inputs`` of ``derive``. It is an error if the function cannot take
    one of its keys. Some functions have no useful names of parameters: a NumPy ufunc, a function of
    only ``*args``, or a built-in with no signature. For these, each key of ``mapped`` is returned
    as a positional parameter.
    """
    positional = inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return dict.fromkeys(mapped, positional)
    parameter_kinds = [parameter.kind for parameter in parameters.values()]
    is_ufunc = hasattr(function, "nin")
    if is_ufunc or parameter_kinds == [inspect.Parameter.VAR_POSITIONAL]:
        return dict.fromkeys(mapped, positional)
    named = {
        name: parameter
        for name, parameter in parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    for name in mapped:
        if name not in named and inspect.Parameter.VAR_KEYWORD not in parameter_kinds:
            raise InputError(
                f"inputs= names {name!r}, which is no parameter. {suggestion(name, named)}"
            )
    return named


def _read_argument(inputs: Inputs, parameter: str, argument: object) -> Operand:
    """Read the variable or constant that a parameter of the user's equation stands for.

    A bare number is taken as exact. Units that cannot be converted to SI give a warning, and water
    in the ambiguous "ppt" is an error.
    """
    located = inputs.locate(argument, parameter)
    if located.variable.dtype == bool:
        located.variable = located.variable.astype("int8")
    attrs = located.variable.attrs
    units = attrs.get("units")
    unit = try_unit(units)
    gas = held_gas(attrs)
    if unit and unit.has("ppt") and gas and gas.name == "H2O":
        raise InputError(
            f"{located.name!r} is water in 'ppt', which may be 1e-3 or 1e-12. Set its units to "
            "'mmol mol-1' or 'pmol mol-1'."
        )
    # A variable with no units and no known meaning is probably a count, and needs no warning.
    has_meaning = kind_of(attrs) or gas or hints_of(attrs)
    if unit is None and located.dataset is not None and (units is not None or has_meaning):
        fault = "has no units" if units is None else f"is in {units!r}, which xneon cannot convert"
        inputs.report(
            f"{located.name!r} {fault}, so the equation gets its numbers as they are, and not in "
            "SI. Set " + set_attribute(located.name, "units") + ", or to '1' if this is meant."
        )
    # The user's equation may combine measurements from different places, such as two heights. So
    # forget the places of the earlier inputs, which this input would otherwise have to match.
    inputs.anchors = Anchors()
    operand = read_any(inputs, located)
    return operand.exact() if isinstance(argument, Real) else operand


def _result_unit_and_kind(
    units: object, standard_name: str | None, operands: Sequence[Operand]
) -> tuple[Unit, Kind | None]:
    """Parse the result's units, and find its kind of quantity from ``standard_name``.

    The kind is None unless xneon knows that standard name. Units that xneon cannot parse are
    accepted if an input has the same units, since the numbers of that input are not converted
    either.
    """
    if units is None:
        raise InputError(
            option("units") + " is needed. For a pure number write " + option("units", "1") + "."
        )
    text = format(units, "D") if isinstance(units, pint.Unit) else str(units)
    matching_input_units = [operand.unit for operand in operands if operand.unit.text == text]
    unit = (
        matching_input_units[0]
        if matching_input_units and not try_unit(text)
        else parse_unit(text, option("units"))
    )
    if standard_name is not None and not is_standard_name(str(standard_name)):
        warn(f"standard_name={standard_name!r} is not in CF's table. Give it as long_name=.")
    kind = kind_of({"standard_name": standard_name or ""})
    if kind is not None:
        unit = result_unit(text, unit, kind)
    return unit, kind


def _radian_factor(unit: Unit) -> float:
    """Return the factor that turns an angle in xneon's base units into radians, or 1 if no angle.

    xneon's own equations take angles in degrees, but SI and NumPy take radians. The factor is
    raised to the power that the angle has in the unit, so it also serves for a unit such as degrees
    per second.
    """
    return (math.pi / 180) ** dict(unit.dimension).get("[angle]", 0)


def _replay_model(
    *,
    values: Sequence[Any],
    recording: Recording,
    input_factors: Sequence[float],
    result_factor: float,
    flag_too_cold: bool,
) -> ModelResult:
    """Replay the user's recorded equation on the inputs' values, as a model for ``propagate``.

    ``input_factors`` and ``result_factor`` turn degrees into radians, and are 1 for all but angles.
    ``flag_too_cold`` is for a result on a scale such as degC, where a value of a few kelvins is
    surely a mistake. The result is also flagged where the equation compares a missing input without
    testing it for NaN.
    """
    in_si = [value * factor for value, factor in zip(values, input_factors, strict=True)]
    result = recording.replay(in_si)
    # A comparison with a missing value is false, and would choose a branch in silence.
    flagged: Any = False
    for input_index in sorted(recording.inputs_compared_unguarded()):
        flagged = flagged | np.isnan(values[input_index])
    implausible_states = []
    if flag_too_cold:
        text = (
            f"The equation gives less than {_COLDEST:g} K, which is shown as a temperature far "
            "below freezing. It gets kelvins and must return them; for a difference, pass "
        )
        implausible_states.append(Implausible(result < _COLDEST, text + option("units", "K") + "."))
    return ModelResult(result / result_factor, flagged=flagged, implausible=implausible_states)


def _gives_a_difference(recording: Recording, operands: Sequence[Operand]) -> bool:
    """Tell whether an equation gives a temperature difference, as ``ts - ta`` does.

    Such a result depends on temperatures, but not on where the zero of their scale is. Also warn if
    the equation adds a constant in degC or degF to another temperature.
    """
    response = _probe_zero_shift(recording, tuple(map(_temperature_role, operands)))
    constants_in_degrees = [
        operand.name for operand in operands if operand.dataset is None and operand.unit.offset
    ]
    # The slope is 1 for a temperature plus a difference, and 2 for the sum of two temperatures.
    adds_temperatures = response.largest_slope > 1.5
    if constants_in_degrees and adds_temperatures:
        warn(
            f"The equation adds up temperatures, and gets {constants_in_degrees[0]!r} as one, in "
            "kelvins. If that is a correction or another difference, write it in K."
        )
    return response.is_difference


def _temperature_role(operand: Operand) -> _TemperatureRole:
    """Tell whether an input is a temperature on its scale, a temperature difference, or neither.

    A constant, which is in no Dataset, is judged by its size. A variable is judged by its metadata.
    """
    if not operand.unit.is_temperature:
        return "other"
    if operand.dataset is None:
        is_on_scale = operand.unit.to_si(operand.values.values) > _COLDEST
    else:
        is_on_scale = not is_difference(operand.name, operand.attrs)
    return "on_scale" if is_on_scale else "difference"


class _ZeroShiftResponse(NamedTuple):
    """How an equation's result moves if the zero of the temperature scale is shifted.

    ``is_difference`` tells whether the result is a temperature difference, which does not move.
    ``largest_slope`` is the largest change of the result for each kelvin of the shift. That is 0
    for ``ts - ta``, 1 for a mean of temperatures, and 2 for the sum of two temperatures.
    """

    is_difference: bool
    largest_slope: float


@lru_cache(maxsize=512)
def _probe_zero_shift(
    recording: Recording, roles: tuple[_TemperatureRole, ...]
) -> _ZeroShiftResponse:
    """Try an equation at random points, to see how it depends on the zero of its temperatures.

    ``roles`` tells for each input whether it is a temperature on its scale, a difference, or
    neither.
    """
    rng = np.random.default_rng(0)
    points = []
    for role in roles:
        fractions = rng.uniform(0.1, 0.9, _PROBE_COUNT)
        points.append(280 + 20 * fractions if role == "on_scale" else fractions)
    _, derivatives = recording.probe(points)
    slopes = np.nan_to_num(derivatives, posinf=0, neginf=0)
    # The temperatures and temperature differences that the result depends on.
    used_indices = [n for n, role in enumerate(roles) if role != "other" and slopes[n].any()]
    if not used_indices:
        return _ZeroShiftResponse(is_difference=False, largest_slope=0.0)

    on_scale_indices = [n for n in used_indices if roles[n] == "on_scale"]
    if on_scale_indices:
        # A shift of the zero moves all temperatures alike, so their derivatives add up.
        total_slope = slopes[on_scale_indices].sum(0)
        cancels = np.all(abs(total_slope) <= 1e-9 * abs(slopes[on_scale_indices]).sum(0))
        return _ZeroShiftResponse(bool(cancels), float(total_slope.max()))

    # The equation uses only differences. Its result is a difference if it is 0 when they are all 0.
    at_zero = [0 * point if n in used_indices else point for n, point in enumerate(points)]
    values, _ = recording.probe(at_zero)
    return _ZeroShiftResponse(is_difference=not np.nan_to_num(values).any(), largest_slope=0.0)
