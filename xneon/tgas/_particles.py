"""The methods of ``.tgas`` for cloud and aerosol."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon.catalog._kind import Kind
from xneon.catalog._quantities import CLOUD_CONTENT, PARTICLE_FRACTION, PARTICLE_NUMBER
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._humidity import HumidityArgument
from xneon.inputs._operand import Operand, parameter
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, result_unit
from xneon.physics._aerosol import KILOGRAMS_PER_FACTOR, RTTOV_FACTORS
from xneon.physics._saturation import Phase
from xneon.tgas import _models
from xneon.tgas._aerosol import Aerosol, factor_of
from xneon.tgas._air import AirArguments, evaluate
from xneon.units._parsing import parse_unit


class _Measure(NamedTuple):
    suffix: str
    kind: Kind


_FRACTION = _Measure("mass_fraction", PARTICLE_FRACTION)
_CONTENT = _Measure("content", CLOUD_CONTENT)
_NUMBER = _Measure("number_concentration", PARTICLE_NUMBER)


class Particles:
    """RTTOV's conversions for cloud and aerosol. Mass fractions are of moist air."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def cloud_water_content(
        self,
        variable: Argument,
        *,
        pressure: "Argument | None" = None,
        temperature: "Argument | None" = None,
        humidity: HumidityArgument = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """``<variable>_content`` in g m-3, from a mass fraction of cloud liquid or ice (Eq. 15)."""
        air = AirArguments(pressure, temperature, humidity, over=over, formula=formula)
        call = "cloud_water_content"
        return self._between(call, variable, _FRACTION, _CONTENT, air, uncertainty, name, units)

    def cloud_mass_fraction(
        self,
        variable: Argument,
        *,
        pressure: "Argument | None" = None,
        temperature: "Argument | None" = None,
        humidity: HumidityArgument = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """The inverse of :meth:`cloud_water_content`: ``X_content`` gives ``X_mass_fraction``."""
        air = AirArguments(pressure, temperature, humidity, over=over, formula=formula)
        call = "cloud_mass_fraction"
        return self._between(call, variable, _CONTENT, _FRACTION, air, uncertainty, name, units)

    def aerosol_number_concentration(
        self,
        variable: Argument,
        aerosol: "str | int | xr.DataArray | Aerosol",
        *,
        pressure: "Argument | None" = None,
        temperature: "Argument | None" = None,
        humidity: HumidityArgument = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """``<variable>_number_concentration`` in cm-3, from an aerosol's mass fraction (Eq. 19).

        Args:
            variable: The mass fraction.
            aerosol: An RTTOV type by name or number, an :class:`xneon.Aerosol`, or a DataArray of
                these (or the name of one) along a dimension of types.
        """
        air = AirArguments(pressure, temperature, humidity, over=over, formula=formula)
        result = (uncertainty, name, units, aerosol)
        return self._between(
            "aerosol_number_concentration", variable, _FRACTION, _NUMBER, air, *result
        )

    def aerosol_mass_fraction(
        self,
        variable: Argument,
        aerosol: "str | int | xr.DataArray | Aerosol",
        *,
        pressure: "Argument | None" = None,
        temperature: "Argument | None" = None,
        humidity: HumidityArgument = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """The inverse of :meth:`aerosol_number_concentration`, named ``X_mass_fraction``."""
        air = AirArguments(pressure, temperature, humidity, over=over, formula=formula)
        result = (uncertainty, name, units, aerosol)
        return self._between("aerosol_mass_fraction", variable, _NUMBER, _FRACTION, air, *result)

    def _between(
        self,
        call: str,
        variable: Argument,
        source: _Measure,
        target: _Measure,
        air: AirArguments,
        level: Level,
        name: str | None,
        units: str | None,
        aerosol: Any = None,
    ) -> xr.Dataset:
        inputs = Inputs(self._ds)
        amount = inputs.read(
            inputs.locate(variable, "variable"), source.kind, skip_metadata_check=True
        )
        arguments = {"amount": amount}
        counted = _NUMBER in (source, target)
        if counted:
            arguments["particle_mass"] = _particle_mass(inputs, aerosol)
        stem = amount.name.removesuffix(f"_{source.suffix}")
        inverse = target is _FRACTION
        liquid = amount.attrs.get("standard_name") in source.kind.standard_names and not counted
        description = Description(
            name or f"{stem if inverse else amount.name}_{target.suffix}",
            result_unit(units, parse_unit(target.kind.usual_units[0]), target.kind),
            f"{target.kind.label} of {stem}",
            f"RTTOV unit conversions, Eq. {19 if counted else 15}",
            target.kind.standard_names[0] if liquid else None,
        )
        variables = evaluate(
            inputs,
            _models.per_volume,
            description,
            level,
            air,
            arguments=arguments,
            options={"inverse": inverse},
        )
        return assemble(inputs, variables, f"tgas.{call}")


def _particle_mass(inputs: Inputs, aerosol: Any) -> Operand:
    if isinstance(aerosol, str) and aerosol.upper() not in RTTOV_FACTORS and aerosol in inputs.ds:
        aerosol = inputs.ds[aerosol]
    if not isinstance(aerosol, xr.DataArray):
        return parameter("aerosol", factor_of(aerosol) * KILOGRAMS_PER_FACTOR)
    # A type is a label, which has to be known to build the result, even where it is chunked.
    types = aerosol.compute(scheduler="synchronous").values
    factors = np.reshape([factor_of(kind) for kind in types.ravel().tolist()], types.shape)
    masses = parameter("aerosol", xr.Variable(aerosol.dims, factors * KILOGRAMS_PER_FACTOR))
    masses = replace(masses, dataset=aerosol.coords.to_dataset().assign(_mass=masses.values))
    inputs.add(masses)
    return masses
