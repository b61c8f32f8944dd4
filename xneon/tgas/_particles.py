"""Describe aerosol types, and convert amounts of cloud and aerosol."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon._remedies import option
from xneon.catalog._quantities import CLOUD_CONTENT, PARTICLE_FRACTION, PARTICLE_NUMBER, Kind
from xneon.inputs._air import HumidityArgument
from xneon.inputs._call import Argument, Inputs
from xneon.inputs._operand import Operand, parameter
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, result_unit
from xneon.physics import _aerosol
from xneon.physics._aerosol import KILOGRAMS_PER_FACTOR, RTTOV_FACTORS
from xneon.physics._saturation import Phase
from xneon.tgas import _models
from xneon.tgas._convert import AirArguments, evaluate
from xneon.units._parsing import parse_unit

# From g cm-3 times um3 to g m-3 for one particle per cm3.
_TO_FACTOR = 1e-6


@dataclass(frozen=True)
class Aerosol:
    """A type of aerosol, of spherical particles. Radii are in um and densities in g cm-3.

    Build one with :meth:`log_normal`, :meth:`modified_gamma` or :meth:`mixture`.

    Args:
        factor: RTTOV's M*: the mass, in g m-3, of one particle per cm3.

    Example:
        >>> import xneon
        >>> ash = xneon.Aerosol.log_normal(mode_radius=0.610482, sigma=1.85, density=2.6)
        >>> f"{ash.factor:.3e}"
        '1.343e-05'
    """

    __module__ = "xneon"

    factor: float

    def __post_init__(self) -> None:
        _check_positive(factor=self.factor)

    @classmethod
    def log_normal(
        cls,
        mode_radius: float,
        sigma: float,
        density: float,
        *,
        min_radius: float = 0.005,
        max_radius: float = 7.5,
    ) -> "Aerosol":
        """A log-normal mode (Eq. 22), with ``sigma`` its geometric standard deviation."""
        _check_positive(mode_radius=mode_radius, sigma=sigma)
        if sigma <= 1:
            raise InputError(f"sigma={sigma!r} must be above 1: it is a geometric deviation.")
        distribution = partial(_aerosol.log_normal, mode=mode_radius, sigma=sigma)
        return cls(_factor(distribution, density, min_radius, max_radius, mode_radius))

    @classmethod
    def modified_gamma(
        cls,
        mode_radius: float,
        alpha: float,
        gamma: float,
        density: float,
        *,
        a: float | None = None,
        min_radius: float = 0.005,
        max_radius: float = 20.0,
    ) -> "Aerosol":
        """A modified gamma mode (Eq. 21). By default ``a`` normalises it to one particle."""
        _check_positive(mode_radius=mode_radius, alpha=alpha, gamma=gamma, a=1 if a is None else a)
        if a is None:
            shape, rate = (alpha + 1) / gamma, alpha / gamma / mode_radius**gamma
            a = gamma * math.exp(shape * math.log(rate) - math.lgamma(shape))
        distribution = partial(
            _aerosol.modified_gamma, a=a, alpha=alpha, gamma=gamma, mode=mode_radius
        )
        return cls(_factor(distribution, density, min_radius, max_radius, mode_radius))

    @classmethod
    def mixture(cls, modes: Sequence[tuple[float, "Aerosol | str | int"]]) -> "Aerosol":
        """Pairs of a share of the particles and a mode or RTTOV type. The shares add up to 1."""
        total = sum(weight for weight, _ in modes)
        if not abs(total - 1) <= 0.01 or any(weight < 0 for weight, _ in modes):
            raise InputError(f"The weights add up to {total:g}. Give shares that add up to 1.")
        return cls(sum(weight * factor_of(mode) for weight, mode in modes))


def factor_of(aerosol: object) -> float:
    """M* of an Aerosol, or of an RTTOV type by its name or number."""
    if isinstance(aerosol, Aerosol):
        return aerosol.factor
    if isinstance(aerosol, bytes):
        aerosol = aerosol.decode(errors="replace")
    if isinstance(aerosol, str) and aerosol.strip().upper() in RTTOV_FACTORS:
        return RTTOV_FACTORS[aerosol.strip().upper()]
    numbered = dict(enumerate(RTTOV_FACTORS.values(), start=1))
    if isinstance(aerosol, Real) and not isinstance(aerosol, bool) and aerosol in numbered:
        return numbered[int(float(aerosol))]
    raise InputError(
        f"{aerosol!r} is none of RTTOV's aerosol types, which are numbered 1 to {len(numbered)}. "
        f"{suggestion(aerosol, RTTOV_FACTORS)} For another type pass an xneon.Aerosol."
    )


def _factor(
    distribution: "partial[object]", density: float, smallest: float, largest: float, peak: float
) -> float:
    _check_positive(density=density, min_radius=smallest, max_radius=largest)
    if density > 25:
        raise InputError(f"density={density!r} is denser than any solid. Give it in g cm-3.")
    if not smallest <= peak < largest:
        raise InputError(
            f"mode_radius={peak!r} is not between min_radius={smallest!r} and "
            f"max_radius={largest!r}. Give all three in um."
        )
    return density * _aerosol.mean_volume(distribution, smallest, largest, peak) * _TO_FACTOR


def _check_positive(**numbers: object) -> None:
    for name, number in numbers.items():
        if not isinstance(number, Real) or not 0 < float(number) < math.inf:
            raise InputError(option(name, number) + " must be a number above 0.")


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
