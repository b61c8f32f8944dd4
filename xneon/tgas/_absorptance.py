"""An infrared analyser's working equations, and their zero and span (Zhou et al. 2021)."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import xarray as xr

from xneon._errors import InputError
from xneon.catalog._gases import Gas, find_gas, slug, standard_name
from xneon.catalog._limits import amount_of
from xneon.catalog._quantities import (
    ABSORPTANCE,
    ADJUSTMENT,
    CROSS_SENSITIVITY,
    GAS_KINDS,
    PRESSURE,
)
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._one_grid import check_one_grid
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import PLACE, POSITION, stated
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.physics import _analyzer
from xneon.physics._constants import Values
from xneon.tgas._convert import gas_attrs
from xneon.uncertainty._engine import propagate
from xneon.units._parsing import parse_unit

_DENSITY = GAS_KINDS["molar_density"]
_KILOPASCAL = 1000.0


class Absorptances:
    """The methods of ``ds.tgas`` that start from the light that an analyser receives."""

    _ds: xr.Dataset

    def from_absorptance(
        self,
        variable: Argument,
        *,
        gas: "str | Gas",
        coefficients: Sequence[float],
        zero: Argument = 1,
        span: Argument = 1,
        cross_sensitivity: Argument = 0,
        other: "Argument | None" = None,
        pressure: "Argument | None" = None,
        coefficient_units: str = "mmol m-3",
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """The molar density that an analyser works out (Zhou et al. 2021, Eq. 12 and 26).

        It is ``P sum(a_i x**i)``, with ``x = (1 - (1 - variable + S other) Z) G / P``.

        Args:
            variable: The gas's absorptance: 1 - the sample's power over the reference's.
            gas: Which gas it is.
            coefficients: The analyser's own ``a_1``, ``a_2`` and so on, for ``P`` in kPa.
            zero: ``Z``.
            span: ``G``.
            cross_sensitivity: ``S``.
            other: The absorptance of the other gas, which ``S`` needs.
            pressure: ``P``, in the cell or the open path.
            coefficient_units: Those of the density that the coefficients give.
            name: By default as in ``co2_molar_density``.
            units: By default mol m-3.

        Example:
            >>> import xarray as xr, xneon
            >>> result = xr.Dataset().tgas.from_absorptance(
            ...     0.1, gas="CO2", coefficients=[150, 5000], pressure="100 kPa", units="mmol m-3"
            ... )
            >>> round(float(result.co2_molar_density), 9)
            15.5
        """
        inputs, found = Inputs(self._ds), find_gas(gas)
        polynomial = _in_si(coefficients, coefficient_units)
        light = _light(inputs, (variable, "variable"), (other, "other"), cross_sensitivity)
        arguments = {
            "light": light,
            "zero": _setting(inputs.get(zero, ADJUSTMENT, "zero")),
            "span": _setting(inputs.get(span, ADJUSTMENT, "span")),
            "pressure": inputs.get(pressure, PRESSURE, "pressure"),
        }
        check_one_grid(inputs.operands)
        description = Description(
            f"{slug(found.name)}_{_DENSITY.key}" if name is None else name,
            result_unit(units, _DENSITY.unit, _DENSITY),
            f"{found.name} {_DENSITY.label}",
            "working equation of Zhou et al. (2021), Eq. 12 and 26",
            standard_name(found, _DENSITY.key),
            gas_attrs(found, _DENSITY.key) | _place_of(light[0]),
        )
        estimate = propagate(
            _density,
            arguments,
            description.unit,
            uncertainty,
            options={"coefficients": polynomial},
            student=True,
            kind=amount_of(found, _DENSITY.key),
        )
        return assemble(inputs, describe(description, estimate), "tgas.from_absorptance")

    def zero_and_span(
        self,
        zero_gas: Argument,
        span_gas: "Argument | None" = None,
        *,
        gas: "str | Gas",
        density: "Argument | None" = None,
        coefficients: Sequence[float] | None = None,
        cross_sensitivity: Argument = 0,
        other_at_zero: "Argument | None" = None,
        other_at_span: "Argument | None" = None,
        pressure: "Argument | None" = None,
        coefficient_units: str = "mmol m-3",
        uncertainty: Level = "expanded",
        name: str | None = None,
    ) -> xr.Dataset:
        """The two adjustments of an analyser (Zhou et al. 2021, Eq. 13 and 15).

        With them, :meth:`from_absorptance` gives 0 for the zero gas and ``density`` for the span
        gas. The other arguments are that method's.

        Args:
            zero_gas: The absorptance that is read in the zero gas.
            span_gas: That in the span gas. Without it, there is only the zero.
            density: The span gas's known molar density.
            other_at_zero: The other gas's absorptance in the zero gas.
            other_at_span: That in the span gas.
            pressure: That of the span gas.
            name: What the results' names begin with; by default the gas, as in ``co2``.

        Returns:
            ``co2_zero`` and ``co2_span``. They share errors, which ``uncertainty="budget"`` keeps.
        """
        inputs, found = Inputs(self._ds), find_gas(gas)
        stem = slug(found.name) if name is None else name
        at_zero = (zero_gas, "zero_gas"), (other_at_zero, "other_at_zero")
        arguments: dict[str, object] = {"at_zero": _light(inputs, *at_zero, cross_sensitivity)}

        def adjustment(
            what: str, model: Callable[..., Any], equation: int, **options: object
        ) -> dict[str, xr.Variable]:
            check_one_grid(inputs.operands)
            estimate = propagate(
                model,
                arguments,
                ADJUSTMENT.unit,
                uncertainty,
                options=options,
                student=True,
                kind=ADJUSTMENT,
                report=inputs.report,
            )
            title, method = (
                f"{what} coefficient",
                f"adjustment of Zhou et al. (2021), Eq. {equation}",
            )
            return describe(Description(f"{stem}_{what}", ADJUSTMENT.unit, title, method), estimate)

        variables = adjustment("zero", _zero, 13)
        if span_gas is not None or density is not None:
            if span_gas is None or density is None or coefficients is None:
                raise InputError("A span needs span_gas, its known density= and coefficients=.")
            at_span = (span_gas, "span_gas"), (other_at_span, "other_at_span")
            arguments |= {
                "at_span": _light(inputs, *at_span, cross_sensitivity),
                "known": inputs.get(density, amount_of(found, _DENSITY.key), "density"),
                "pressure": inputs.get(pressure, PRESSURE, "pressure"),
            }
            variables |= adjustment(
                "span", _span, 15, coefficients=_in_si(coefficients, coefficient_units)
            )
        return assemble(inputs, variables, "tgas.zero_and_span")


def _light(
    inputs: Inputs,
    own: tuple[Argument, str],
    other: "tuple[Argument | None, str]",
    cross_sensitivity: Argument,
) -> tuple[Operand, ...]:
    """What ``transmitted`` takes. Each absorptance comes with its argument's name."""
    absorptance = _absorptance(inputs, *own)
    given, argument = other
    if given is None and not (isinstance(cross_sensitivity, Real) and cross_sensitivity == 0):
        raise InputError(f"cross_sensitivity= needs the other gas's absorptance. Pass {argument}=.")
    if given is None:
        return (absorptance,)
    sensitivity = inputs.get(cross_sensitivity, CROSS_SENSITIVITY, "cross_sensitivity")
    return absorptance, _absorptance(inputs, given, argument), _setting(sensitivity)


def _absorptance(inputs: Inputs, given: Argument, argument: str) -> Operand:
    """Analysers write it with no units, and it can be in no others."""
    located = inputs.locate(given, argument)
    unit = None if "units" in located.variable.attrs else ABSORPTANCE.unit
    return inputs.read(located, ABSORPTANCE, unit)


def _setting(operand: Operand) -> Operand:
    """A number that is typed into an analyser is exact, unless it is said not to be."""
    return operand if operand.components or operand.dataset is not None else operand.exact()


def _place_of(operand: Operand) -> dict[str, object]:
    own = stated(operand.attrs)
    return {key: own[key] for key in (PLACE, POSITION) if key in own}


def _in_si(coefficients: Sequence[float], units: str) -> tuple[float, ...]:
    """For a pressure in Pa and a density in mol m-3."""
    unit = parse_unit(units, "coefficient_units=")
    if not _DENSITY.accepts(unit):
        raise InputError(f"coefficient_units={units!r} is no molar density, such as 'mmol m-3'.")
    try:
        numbers = [] if isinstance(coefficients, str) else [float(each) for each in coefficients]
    except (TypeError, ValueError):
        numbers = []
    if not any(numbers) or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"coefficients={coefficients!r:.60} must be a list of numbers, a_1 first, from the "
            "analyser's certificate."
        )
    return tuple(a * unit.scale * _KILOPASCAL**order for order, a in enumerate(numbers))


def _density(*, light: Sequence[Values], **others: Values) -> Values:
    return _analyzer.density(_analyzer.transmitted(*light), **others)


def _zero(*, at_zero: Sequence[Values]) -> Values:
    return _analyzer.zero_coefficient(_analyzer.transmitted(*at_zero))


def _span(*, at_zero: Sequence[Values], at_span: Sequence[Values], **others: Values) -> Values:
    return _analyzer.span_coefficient(
        _analyzer.transmitted(*at_span), _zero(at_zero=at_zero), **others
    )
