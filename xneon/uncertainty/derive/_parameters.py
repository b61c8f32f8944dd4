"""Tells what each parameter of the user's function stands for, and reads that in SI."""

import inspect
import math
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

from xneon._errors import InputError, suggestion
from xneon.inputs._any_variable import read_any
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._operand import Operand
from xneon.inputs._places import Anchors
from xneon.meaning._attributes import hints_of, kind_of
from xneon.meaning._gas_identity import held_gas
from xneon.units._parsing import Unit, try_unit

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
            f"ds[{own}].attrs['units'] to its own, or to '1' if this is meant."
        )
    # The user's own equation may cross places.
    inputs.anchors = Anchors()
    operand = read_any(inputs, located)
    return operand.exact() if isinstance(given, Real) else operand
