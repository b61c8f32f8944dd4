"""Compute a gas's density from the light that an analyser receives, and find its zero and span.

Equation numbers are those of Zhou et al. (2021), doi:10.1029/2021EA001763.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import xarray as xr

from xneon._docstrings import fill_docstring
from xneon._errors import InputError
from xneon._remedies import option
from xneon.catalog._attributes import PLACE, POSITION, attrs_as_stated
from xneon.catalog._gases import Gas, find_gas, slug, standard_name
from xneon.catalog._limits import gas_amount_kind
from xneon.catalog._quantities import (
    ABSORPTANCE,
    CROSS_SENSITIVITY,
    GAS_KINDS,
    PRESSURE,
    ZERO_OR_SPAN,
)
from xneon.inputs._call import Argument, Inputs, check_one_grid
from xneon.inputs._operand import Operand
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Estimate, Level, describe, result_unit
from xneon.physics._analyzer import molar_density, span_coefficient, transmittance, zero_coefficient
from xneon.physics._constants import Values
from xneon.tgas._convert import gas_attrs
from xneon.tgas._docstring_entries import TGAS_ENTRIES
from xneon.uncertainty._engine import propagate
from xneon.units._parsing import parse_unit

_DENSITY = GAS_KINDS["molar_density"]
_KILOPASCAL = 1000.0  # Pa

_ABSORPTANCE_ENTRIES = {
    "measured_gas": """
        gas : str or xneon.Gas
            The gas that is measured: a formula or a name in any letter case, or a
            :class:`xneon.Gas`.
        """,
    "cross_sensitivity": """
        cross_sensitivity : float, str or xarray.DataArray, default 0
            The analyser's cross-sensitivity :math:`S` to the other gas. Unless it is 0, that gas's
            absorptance is needed.
        """,
    "coefficient_units": """
        coefficient_units : str, default "mmol m-3"
            The units of the molar density that the ``coefficients`` give.
        """,
}


class AbsorptanceMethods:
    """The methods of ``ds.tgas`` that start from the light that an analyser receives."""

    _ds: xr.Dataset

    @fill_docstring(TGAS_ENTRIES, _ABSORPTANCE_ENTRIES)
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
        r"""Compute a gas's molar density from its absorptance, as an infrared analyser does.

        Parameters
        ----------
        variable : str, xarray.DataArray or float
            The gas's absorptance :math:`\alpha`, which is 1 minus the ratio of the sample beam's
            power to the reference beam's power: a variable's name, or a number. It needs no units.
        {measured_gas}
        coefficients : sequence of float
            The analyser's own :math:`a_1`, :math:`a_2` and so on, for a pressure in kPa.
        zero : float, str or xarray.DataArray, default 1
            The zero adjustment :math:`Z`. A plain number counts as exact.
        span : float, str or xarray.DataArray, default 1
            The span adjustment :math:`G`. A plain number counts as exact.
        {cross_sensitivity}
        other : str, xarray.DataArray or float, optional
            The other gas's absorptance :math:`\alpha'`.
        pressure : str, xarray.DataArray or pint.Quantity, optional
            The pressure :math:`P` in the cell or the open path: a variable's name, or a value such
            as ``"98 kPa"``. By default it is found in the Dataset.
        {coefficient_units}
        {uncertainty}
        name : str, optional
            The name of the result. By default it begins with the gas, as in ``co2_molar_density``.
        units : str, optional
            The units of the result. By default they are mol m-3.

        Returns
        -------
        xarray.Dataset
            ``<gas>_molar_density`` in mol m-3, with its uncertainty and flag.

        See Also
        --------
        zero_and_span : Find the zero and the span from calibration gases.
        convert : Convert the density to a mole fraction.

        Notes
        -----
        The working equation is (Eq. 12 and 26)

        .. math::

            \rho = P \sum_i a_i x^i, \qquad
            x = \left(1 - (1 - \alpha + S \alpha') Z\right) \frac{G}{P}.

        If your analyser's absorptance has :math:`Z` and :math:`S` applied already, leave both out.
        The paper gives no coefficients, so the result has not been compared with a real analyser's.

        References
        ----------
        {Zhou}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> result = xr.Dataset().tgas.from_absorptance(
        ...     0.1, gas="CO2", coefficients=[150, 5000], pressure="100 kPa", units="mmol m-3"
        ... )
        >>> round(float(result.co2_molar_density), 9)
        15.5
        """
        inputs = Inputs(self._ds)
        gas = find_gas(gas)
        polynomial = _coefficients_in_si(coefficients, coefficient_units)
        absorptance = _read_absorptance(inputs, variable, "variable")
        interference = _read_interference(inputs, other, "other", cross_sensitivity)
        arguments = {
            "light": (absorptance, *interference),
            "zero": _exact_if_plain(inputs.get(zero, ZERO_OR_SPAN, "zero")),
            "span": _exact_if_plain(inputs.get(span, ZERO_OR_SPAN, "span")),
            "pressure": inputs.get(pressure, PRESSURE, "pressure"),
        }
        check_one_grid(inputs.operands)
        description = Description(
            name=f"{slug(gas.name)}_{_DENSITY.key}" if name is None else name,
            unit=result_unit(units, _DENSITY.unit, _DENSITY),
            long_name=f"{gas.name} {_DENSITY.label}",
            method="working equation of Zhou et al. (2021), Eq. 12 and 26",
            standard_name=standard_name(gas, _DENSITY.key),
            attrs=gas_attrs(gas, _DENSITY.key) | _place_attrs(absorptance),
        )
        estimate = propagate(
            _density_model,
            arguments,
            description.unit,
            uncertainty,
            options={"coefficients": polynomial},
            student=True,
            kind=gas_amount_kind(gas, _DENSITY.key),
        )
        return assemble(inputs, describe(description, estimate), "tgas.from_absorptance")

    @fill_docstring(TGAS_ENTRIES, _ABSORPTANCE_ENTRIES)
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
        r"""Find an infrared analyser's zero and span from its readings in calibration gases.

        With these two adjustments, :meth:`from_absorptance` gives 0 for the zero gas, and
        ``density`` for the span gas.

        Parameters
        ----------
        zero_gas : str, xarray.DataArray or float
            The absorptance :math:`\alpha_0` that is read in the zero gas: a variable's name, or a
            number.
        span_gas : str, xarray.DataArray or float, optional
            The absorptance :math:`\alpha_s` that is read in the span gas. It needs ``density`` and
            ``coefficients``. Without it, only the zero is found.
        {measured_gas}
        density : str, xarray.DataArray or pint.Quantity, optional
            The known molar density :math:`\rho_s` of the span gas, such as
            ``"16.5 +/- 0.1 mmol m-3"``.
        coefficients : sequence of float, optional
            The analyser's own :math:`a_1`, :math:`a_2` and so on, for a pressure in kPa.
        {cross_sensitivity}
        other_at_zero : str, xarray.DataArray or float, optional
            The other gas's absorptance :math:`\alpha_0'` in the zero gas.
        other_at_span : str, xarray.DataArray or float, optional
            The other gas's absorptance :math:`\alpha_s'` in the span gas.
        pressure : str, xarray.DataArray or pint.Quantity, optional
            The pressure :math:`P` of the span gas: a variable's name, or a value such as
            ``"98 kPa"``. By default it is found in the Dataset.
        {coefficient_units}
        {uncertainty}
        name : str, optional
            The prefix of the results' names. By default it is the gas, as in ``co2``.

        Returns
        -------
        xarray.Dataset
            The pure numbers ``<name>_zero`` and, with a span gas, ``<name>_span``, each with its
            uncertainty and flag. The span is NaN and flagged if no value gives the known density.
            The errors of the zero and the span are correlated, which ``uncertainty="budget"`` keeps
            track of.

        See Also
        --------
        from_absorptance : Apply the zero and the span.

        Notes
        -----
        The zero is (Eq. 13)

        .. math:: Z = \frac{1}{1 - \alpha_0 + S \alpha_0'},

        and the span :math:`G` solves (Eq. 15)

        .. math::

            \rho_s = P \sum_i a_i x^i, \qquad
            x = \left(1 - (1 - \alpha_s + S \alpha_s') Z\right) \frac{G}{P}.

        References
        ----------
        {Zhou}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> cell = xr.Dataset({"pressure": ((), 98.0, {"units": "kPa"})})
        >>> analyser = {"gas": "CO2", "coefficients": [150, 5000]}
        >>> found = cell.tgas.zero_and_span(0.01, 0.11, density="16.5 mmol m-3", **analyser)
        >>> round(float(found.co2_zero), 4)
        1.0101
        >>> co2 = cell.merge(found).tgas.from_absorptance(
        ...     0.11, zero="co2_zero", span="co2_span", units="mmol m-3", **analyser
        ... )
        >>> round(float(co2.co2_molar_density), 6)
        16.5
        """
        inputs = Inputs(self._ds)
        gas = find_gas(gas)
        stem = slug(gas.name) if name is None else name

        at_zero = (
            _read_absorptance(inputs, zero_gas, "zero_gas"),
            *_read_interference(inputs, other_at_zero, "other_at_zero", cross_sensitivity),
        )
        zero = _propagate_adjustment(inputs, _zero_model, {"at_zero": at_zero}, uncertainty)
        variables = describe(_adjustment_description(stem, "zero", equation=13), zero)

        if span_gas is not None or density is not None:
            if span_gas is None or density is None or coefficients is None:
                raise InputError("A span needs span_gas, its known density= and coefficients=.")
            at_span = (
                _read_absorptance(inputs, span_gas, "span_gas"),
                *_read_interference(inputs, other_at_span, "other_at_span", cross_sensitivity),
            )
            arguments = {
                "at_zero": at_zero,
                "at_span": at_span,
                "known_density": inputs.get(density, gas_amount_kind(gas, _DENSITY.key), "density"),
                "pressure": inputs.get(pressure, PRESSURE, "pressure"),
            }
            options = {"coefficients": _coefficients_in_si(coefficients, coefficient_units)}
            span = _propagate_adjustment(inputs, _span_model, arguments, uncertainty, options)
            variables |= describe(_adjustment_description(stem, "span", equation=15), span)
        return assemble(inputs, variables, "tgas.zero_and_span")


def _read_absorptance(inputs: Inputs, given: Argument, argument: str) -> Operand:
    """Read an absorptance. It is a pure number, so it may lack units, as analysers' files do."""
    located = inputs.locate(given, argument)
    unit = None if "units" in located.variable.attrs else ABSORPTANCE.unit
    return inputs.read(located, ABSORPTANCE, unit)


def _read_interference(
    inputs: Inputs, other: "Argument | None", argument: str, cross_sensitivity: Argument
) -> tuple[Operand, ...]:
    """Read the other gas's absorptance and the cross-sensitivity, as ``transmittance`` takes them.

    ``argument`` is the keyword that ``other`` was given as. If ``other`` is None, the result is
    empty, and the cross-sensitivity must be 0.
    """
    if other is None:
        if isinstance(cross_sensitivity, Real) and cross_sensitivity == 0:
            return ()
        raise InputError(
            "cross_sensitivity= needs the other gas's absorptance. Pass " + option(argument) + "."
        )
    sensitivity = inputs.get(cross_sensitivity, CROSS_SENSITIVITY, "cross_sensitivity")
    return _read_absorptance(inputs, other, argument), _exact_if_plain(sensitivity)


def _exact_if_plain(setting: Operand) -> Operand:
    """Mark an analyser's setting as exact if it is a plain number with no stated uncertainty.

    The analyser uses just the number that was typed into it, so no uncertainty is missing.
    """
    is_plain = setting.dataset is None and not setting.components
    return setting.exact() if is_plain else setting


def _place_attrs(operand: Operand) -> dict[str, object]:
    """Return the attributes in which an input states where it was measured."""
    attrs = attrs_as_stated(operand.attrs)
    return {key: attrs[key] for key in (PLACE, POSITION) if key in attrs}


def _coefficients_in_si(coefficients: Sequence[float], units: str) -> tuple[float, ...]:
    """Convert the coefficients of an analyser's calibration polynomial to Pa and mol m-3.

    They are given for a pressure in kPa and a density in ``units``. Coefficients that are all 0, or
    that are not finite numbers, are refused.
    """
    unit = parse_unit(units, "coefficient_units=")
    if not _DENSITY.accepts(unit):
        raise InputError(f"coefficient_units={units!r} is no molar density, such as 'mmol m-3'.")
    try:
        numbers = [] if isinstance(coefficients, str) else [float(a) for a in coefficients]
    except (TypeError, ValueError):
        numbers = []
    if not any(numbers) or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"coefficients={coefficients!r:.60} must be a list of numbers, a_1 first, from the "
            "analyser's certificate."
        )
    # In rho = P sum(a_i x^i), x is proportional to 1 / P. So a_i multiplies P^(1 - i), and going
    # from kPa to Pa scales a_i by 1000^(i - 1).
    return tuple(a * unit.scale * _KILOPASCAL**power for power, a in enumerate(numbers))


def _propagate_adjustment(
    inputs: Inputs,
    model: Callable[..., Any],
    arguments: Mapping[str, object],
    level: Level,
    options: Mapping[str, Hashable] | None = None,
) -> Estimate:
    """Evaluate the model of the zero or the span, with its uncertainty."""
    check_one_grid(inputs.operands)
    return propagate(
        model,
        arguments,
        ZERO_OR_SPAN.unit,
        level,
        options=options,
        student=True,
        kind=ZERO_OR_SPAN,
        report=inputs.report,
    )


def _adjustment_description(stem: str, adjustment: str, *, equation: int) -> Description:
    """Describe the result ``<stem>_zero`` or ``<stem>_span``, as ``adjustment`` says."""
    return Description(
        name=f"{stem}_{adjustment}",
        unit=ZERO_OR_SPAN.unit,
        long_name=f"{adjustment} coefficient",
        method=f"adjustment of Zhou et al. (2021), Eq. {equation}",
    )


def _density_model(
    *,
    light: Sequence[Values],
    zero: Values,
    span: Values,
    pressure: Values,
    coefficients: Sequence[float],
) -> Values:
    """Compute the molar density. ``light`` holds the arguments of ``transmittance``."""
    return molar_density(transmittance(*light), zero, span, pressure, coefficients)


def _zero_model(*, at_zero: Sequence[Values]) -> Values:
    """Compute the zero. ``at_zero`` holds the arguments of ``transmittance`` in the zero gas."""
    return zero_coefficient(transmittance(*at_zero))


def _span_model(
    *,
    at_zero: Sequence[Values],
    at_span: Sequence[Values],
    known_density: Values,
    pressure: Values,
    coefficients: Sequence[float],
) -> Values:
    """Compute the span, from the arguments of ``transmittance`` in the zero and the span gas."""
    transmitted = transmittance(*at_span)
    zero = _zero_model(at_zero=at_zero)
    return span_coefficient(transmitted, zero, known_density, pressure, coefficients)
