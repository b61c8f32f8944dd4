"""Describe types of aerosol, and convert amounts of cloud and aerosol as RTTOV does.

Equation numbers are those of Vidot and Hocking (2022), "Note on RTTOV unit conversions for gases,
clouds and aerosols". A type of aerosol is known by its factor M*: the mass, in g m-3, of one
particle per cm3.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr

from xneon._docstrings import fill_docstring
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
from xneon.physics._constants import Values
from xneon.physics._saturation import Phase
from xneon.tgas._convert import AirArguments, read_air
from xneon.tgas._docstring_entries import TGAS_ENTRIES
from xneon.tgas._models import per_volume
from xneon.units._parsing import parse_unit

# Turns a density in g cm-3 times a volume in um3 into M*.
_TO_FACTOR = 1e-6
_DENSEST_SOLID = 25  # g cm-3

_PARTICLE_ENTRIES = {
    "aerosol": """
        aerosol : str, int, xneon.Aerosol or xarray.DataArray
            The type of aerosol. RTTOV's types go by name, or by number from 1: INSO, WASO, SOOT,
            SSAM, SSCM, MINM, MIAM, MICM, MITR, SUSO, VOLA, VAPO and ASDU. For several types along a
            dimension, pass a DataArray of them, or the name of one. Its values are read at once.
        """,
    "density": """
        density : float
            The density of the particles, in g cm-3.
        """,
    "min_radius": """
        min_radius : float, default 0.005
            The radius of the smallest particles that count, in um.
        """,
}


@fill_docstring(TGAS_ENTRIES)
@dataclass(frozen=True)
class Aerosol:
    r"""Describe a type of aerosol by the mean mass of its particles.

    Build one from a size distribution with :meth:`log_normal` or :meth:`modified_gamma`, or from
    several types with :meth:`mixture`.

    Parameters
    ----------
    factor : float
        RTTOV's :math:`M^*`: the mass, in g m-3, of one particle per cm3.

    See Also
    --------
    xneon.TgasAccessor.aerosol_number_concentration : Convert a mass fraction to a number.
    xneon.TgasAccessor.aerosol_mass_fraction : Convert a number to a mass fraction.

    Notes
    -----
    For spherical particles of density :math:`\rho`, whose size distribution for one particle is
    :math:`n(r)`, the factor is (Eq. 20)

    .. math:: M^* = \int_{r_{min}}^{r_{max}} \frac{4}{3} \pi r^3 \rho\, n(r)\, dr.

    References
    ----------
    {RTTOV}

    Examples
    --------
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
    @fill_docstring(TGAS_ENTRIES, _PARTICLE_ENTRIES)
    def log_normal(
        cls,
        mode_radius: float,
        sigma: float,
        density: float,
        *,
        min_radius: float = 0.005,
        max_radius: float = 7.5,
    ) -> "Aerosol":
        r"""Build an aerosol whose particles have a log-normal size distribution.

        Parameters
        ----------
        mode_radius : float
            The mode radius :math:`r_{mod}`, in um.
        sigma : float
            The geometric standard deviation :math:`\sigma`, which is above 1.
        {density}
        {min_radius}
        max_radius : float, default 7.5
            The radius of the largest particles that count, in um.

        Returns
        -------
        xneon.Aerosol
            The type, whose ``factor`` is the integral over the distribution.

        See Also
        --------
        modified_gamma : Build an aerosol with a modified gamma distribution.
        mixture : Combine several modes.

        Notes
        -----
        The distribution for one particle is (Eq. 22)

        .. math::

            n(r) = \frac{1}{\sqrt{2 \pi}\, r \ln\sigma}
            \exp\left(-\frac{\ln^2(r / r_{mod})}{2 \ln^2\sigma}\right).

        References
        ----------
        {RTTOV}

        Examples
        --------
        This is RTTOV's type VAPO.

        >>> import xneon
        >>> ash = xneon.Aerosol.log_normal(mode_radius=0.610482, sigma=1.85, density=2.6)
        >>> f"{ash.factor:.3e}"
        '1.343e-05'
        """
        _check_positive(mode_radius=mode_radius, sigma=sigma)
        if sigma <= 1:
            raise InputError(f"sigma={sigma!r} must be above 1: it is a geometric deviation.")
        distribution = partial(_aerosol.log_normal, mode_radius=mode_radius, sigma=sigma)
        return cls(_integrate_factor(distribution, density, min_radius, max_radius, mode_radius))

    @classmethod
    @fill_docstring(TGAS_ENTRIES, _PARTICLE_ENTRIES)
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
        r"""Build an aerosol whose particles have a modified gamma size distribution.

        Parameters
        ----------
        mode_radius : float
            The mode radius :math:`r_{mod}`, in um.
        alpha : float
            The exponent :math:`\alpha`, which shapes the distribution below the mode.
        gamma : float
            The exponent :math:`\gamma`, which shapes its tail.
        {density}
        a : float, optional
            The coefficient :math:`a`, for radii in um. By default it normalises the distribution,
            over all radii, to one particle.
        {min_radius}
        max_radius : float, default 20.0
            The radius of the largest particles that count, in um.

        Returns
        -------
        xneon.Aerosol
            The type, whose ``factor`` is the integral over the distribution.

        See Also
        --------
        log_normal : Build an aerosol with a log-normal distribution.
        mixture : Combine several modes.

        Notes
        -----
        The distribution for one particle is (Eq. 21)

        .. math::

            n(r) = a r^\alpha
            \exp\left(-\frac{\alpha}{\gamma} \left(\frac{r}{r_{mod}}\right)^\gamma\right).

        References
        ----------
        {RTTOV}

        Examples
        --------
        This is the distribution of RTTOV's type VOLA, whose factor in the note's Table 1 is 1000
        times larger.

        >>> import xneon
        >>> ash = xneon.Aerosol.modified_gamma(0.0156, alpha=1, gamma=0.5, density=2.6, a=5461)
        >>> f"{ash.factor:.1e}"
        '3.9e-08'
        """
        _check_positive(mode_radius=mode_radius, alpha=alpha, gamma=gamma)
        if a is None:
            # The integral over all radii is a * Gamma(shape) / (gamma * rate^shape), which must be
            # 1.
            shape = (alpha + 1) / gamma
            rate = alpha / gamma / mode_radius**gamma
            a = gamma * math.exp(shape * math.log(rate) - math.lgamma(shape))
        else:
            _check_positive(a=a)
        distribution = partial(
            _aerosol.modified_gamma, a=a, alpha=alpha, gamma=gamma, mode_radius=mode_radius
        )
        return cls(_integrate_factor(distribution, density, min_radius, max_radius, mode_radius))

    @classmethod
    @fill_docstring(TGAS_ENTRIES)
    def mixture(cls, modes: Sequence[tuple[float, "Aerosol | str | int"]]) -> "Aerosol":
        r"""Build an aerosol that is a mixture of several types.

        Parameters
        ----------
        modes : sequence of tuple
            Pairs of a weight and a type. A weight is the type's fraction of the number of
            particles, and the weights must add up to 1, within 0.01. A type is an
            :class:`xneon.Aerosol`, or the name or number of one of RTTOV's types.

        Returns
        -------
        xneon.Aerosol
            The type whose ``factor`` is the weighted sum of the factors of the ``modes``.

        See Also
        --------
        log_normal : Build one mode with a log-normal distribution.
        modified_gamma : Build one mode with a modified gamma distribution.

        Notes
        -----
        With the weights :math:`w_i`,

        .. math:: M^* = \sum_i w_i M_i^*.

        References
        ----------
        {RTTOV}

        Examples
        --------
        >>> import xneon
        >>> dust = xneon.Aerosol.mixture([(0.9, "MINM"), (0.1, "MIAM")])
        >>> f"{dust.factor:.2e}"
        '5.78e-07'
        """
        total = sum(weight for weight, _ in modes)
        adds_up = abs(total - 1) <= 0.01
        if not adds_up or any(weight < 0 for weight, _ in modes):
            raise InputError(f"The weights add up to {total:g}. Give shares that add up to 1.")
        return cls(sum(weight * _factor_of(mode) for weight, mode in modes))


def _factor_of(aerosol: object) -> float:
    """Return M*, the mass in g m-3 of one particle per cm3, for a type of aerosol.

    The type is an ``Aerosol``, or the name or number of one of RTTOV's types.
    """
    if isinstance(aerosol, Aerosol):
        return aerosol.factor
    if isinstance(aerosol, bytes):
        aerosol = aerosol.decode(errors="replace")
    if isinstance(aerosol, str) and aerosol.strip().upper() in RTTOV_FACTORS:
        return RTTOV_FACTORS[aerosol.strip().upper()]
    by_number = dict(enumerate(RTTOV_FACTORS.values(), start=1))
    if isinstance(aerosol, Real) and not isinstance(aerosol, bool) and aerosol in by_number:
        return by_number[int(float(aerosol))]
    raise InputError(
        f"{aerosol!r} is none of RTTOV's aerosol types, which are numbered 1 to {len(by_number)}. "
        f"{suggestion(aerosol, RTTOV_FACTORS)} For another type pass an xneon.Aerosol."
    )


def _integrate_factor(
    distribution: Callable[[Values], Values],
    density: float,
    min_radius: float,
    max_radius: float,
    mode_radius: float,
) -> float:
    """Compute M*, the mass in g m-3 of one particle per cm3, from a size distribution (Eq. 20).

    The radii are in um, and the particles' ``density`` is in g cm-3.
    """
    _check_positive(density=density, min_radius=min_radius, max_radius=max_radius)
    if density > _DENSEST_SOLID:
        raise InputError(f"density={density!r} is denser than any solid. Give it in g cm-3.")
    if not min_radius <= mode_radius < max_radius:
        raise InputError(
            f"mode_radius={mode_radius!r} is not between min_radius={min_radius!r} and "
            f"max_radius={max_radius!r}. Give all three in um."
        )
    volume = _aerosol.mean_volume(distribution, min_radius, max_radius, mode_radius)
    return density * volume * _TO_FACTOR


def _check_positive(**arguments: object) -> None:
    """Refuse any of the arguments that is not a finite number above 0."""
    for name, number in arguments.items():
        if not isinstance(number, Real) or not 0 < float(number) < math.inf:
            raise InputError(option(name, number) + " must be a number above 0.")


class _Measure(NamedTuple):
    """A measure of cloud or aerosol, and the ``suffix`` that ends the name of a result in it."""

    suffix: str
    kind: Kind


_FRACTION = _Measure("mass_fraction", PARTICLE_FRACTION)
_CONTENT = _Measure("content", CLOUD_CONTENT)
_NUMBER = _Measure("number_concentration", PARTICLE_NUMBER)


class ParticleMethods:
    """The methods of ``ds.tgas`` for cloud and aerosol. Their mass fractions are of moist air."""

    _ds: xr.Dataset

    @fill_docstring(TGAS_ENTRIES)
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
        r"""Convert a mass fraction of cloud liquid or ice to a mass per volume of air.

        Parameters
        ----------
        variable : str, xarray.DataArray or pint.Quantity
            The cloud's mass per mass of moist air: a variable's name, or a value such as
            ``"0.2 g kg-1"``.
        {pressure}
        {temperature}
        {humidity}
        {over}
        {formula}
        {uncertainty}
        name : str, optional
            The name of the result. By default it is ``<variable>_content``.
        units : str, optional
            The units of the result. By default they are g m-3.

        Returns
        -------
        xarray.Dataset
            ``<variable>_content`` in g m-3, with its uncertainty and flag.

        See Also
        --------
        cloud_mass_fraction : Compute the inverse.
        air_density : Compute the density of moist air.

        Notes
        -----
        The content is the mass fraction :math:`q` times the density of moist air (Eq. 15):

        .. math:: W = q \frac{p}{R_{moist} T}

        References
        ----------
        {RTTOV}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"cloud": ((), 0.2, {"units": "g kg-1"})})
        >>> result = ds.tgas.cloud_water_content(
        ...     "cloud", pressure="850 hPa", temperature="5 degC", humidity="100 percent"
        ... )
        >>> round(float(result.cloud_content), 3)
        0.212
        """
        air = AirArguments(
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            over=over,
            formula=formula,
        )
        inputs = Inputs(self._ds)
        variables = _convert_particles(
            inputs, variable, _FRACTION, _CONTENT, air, level=uncertainty, name=name, units=units
        )
        return assemble(inputs, variables, "tgas.cloud_water_content")

    @fill_docstring(TGAS_ENTRIES)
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
        r"""Convert a mass of cloud liquid or ice per volume of air to a mass fraction.

        Parameters
        ----------
        variable : str, xarray.DataArray or pint.Quantity
            The liquid or ice water content: a variable's name, or a value such as ``"0.2 g m-3"``.
        {pressure}
        {temperature}
        {humidity}
        {over}
        {formula}
        {uncertainty}
        name : str, optional
            The name of the result. By default it is the variable's name, without any ending
            ``_content``, followed by ``_mass_fraction``.
        units : str, optional
            The units of the result. By default they are kg kg-1.

        Returns
        -------
        xarray.Dataset
            ``<variable>_mass_fraction`` in kg per kg of moist air, with its uncertainty and flag.

        See Also
        --------
        cloud_water_content : Compute the inverse.
        air_density : Compute the density of moist air.

        Notes
        -----
        The mass fraction is the content :math:`W` over the density of moist air (Eq. 15):

        .. math:: q = W \frac{R_{moist} T}{p}

        References
        ----------
        {RTTOV}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"cloud_content": ((), 0.212, {"units": "g m-3"})})
        >>> air = {"pressure": "850 hPa", "temperature": "5 degC", "humidity": "100 percent"}
        >>> result = ds.tgas.cloud_mass_fraction("cloud_content", units="g kg-1", **air)
        >>> round(float(result.cloud_mass_fraction), 3)
        0.2
        """
        air = AirArguments(
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            over=over,
            formula=formula,
        )
        inputs = Inputs(self._ds)
        variables = _convert_particles(
            inputs, variable, _CONTENT, _FRACTION, air, level=uncertainty, name=name, units=units
        )
        return assemble(inputs, variables, "tgas.cloud_mass_fraction")

    @fill_docstring(TGAS_ENTRIES, _PARTICLE_ENTRIES)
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
        r"""Convert a mass fraction of aerosol to a number of particles per volume of air.

        Parameters
        ----------
        variable : str, xarray.DataArray or pint.Quantity
            The aerosol's mass per mass of moist air: a variable's name, or a value such as
            ``"3e-8 kg kg-1"``.
        {aerosol}
        {pressure}
        {temperature}
        {humidity}
        {over}
        {formula}
        {uncertainty}
        name : str, optional
            The name of the result. By default it is ``<variable>_number_concentration``.
        units : str, optional
            The units of the result. By default they are cm-3.

        Returns
        -------
        xarray.Dataset
            ``<variable>_number_concentration`` in cm-3, with its uncertainty and flag.

        See Also
        --------
        aerosol_mass_fraction : Compute the inverse.
        xneon.Aerosol : Describe a type of aerosol that RTTOV does not have.

        Notes
        -----
        With the mass fraction :math:`q`, and the type's mean mass of a particle :math:`M^*`, the
        number concentration is (Eq. 19)

        .. math:: N = q \frac{p}{R_{moist} T M^*}.

        :math:`M^*` counts as exact. For VOLA it is the value in the note's Table 1, which is 1000
        times what the note's size distribution gives.

        References
        ----------
        {RTTOV}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"dust": ((), 3e-8, {"units": "kg kg-1"})})
        >>> air = {"pressure": "101325 Pa", "temperature": "15 degC", "humidity": False}
        >>> result = ds.tgas.aerosol_number_concentration("dust", "MIAM", **air)
        >>> round(float(result.dust_number_concentration), 2)
        6.65
        """
        air = AirArguments(
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            over=over,
            formula=formula,
        )
        inputs = Inputs(self._ds)
        variables = _convert_particles(
            inputs,
            variable,
            _FRACTION,
            _NUMBER,
            air,
            aerosol=aerosol,
            level=uncertainty,
            name=name,
            units=units,
        )
        return assemble(inputs, variables, "tgas.aerosol_number_concentration")

    @fill_docstring(TGAS_ENTRIES, _PARTICLE_ENTRIES)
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
        r"""Convert a number of aerosol particles per volume of air to a mass fraction.

        Parameters
        ----------
        variable : str, xarray.DataArray or pint.Quantity
            The number concentration: a variable's name, or a value such as ``"10 cm-3"``.
        {aerosol}
        {pressure}
        {temperature}
        {humidity}
        {over}
        {formula}
        {uncertainty}
        name : str, optional
            The name of the result. By default it is the variable's name, without any ending
            ``_number_concentration``, followed by ``_mass_fraction``.
        units : str, optional
            The units of the result. By default they are kg kg-1.

        Returns
        -------
        xarray.Dataset
            ``<variable>_mass_fraction`` in kg per kg of moist air, with its uncertainty and flag.

        See Also
        --------
        aerosol_number_concentration : Compute the inverse.
        xneon.Aerosol : Describe a type of aerosol that RTTOV does not have.

        Notes
        -----
        With the number concentration :math:`N`, and the type's mean mass of a particle :math:`M^*`,
        which counts as exact, the mass fraction is (Eq. 19)

        .. math:: q = N M^* \frac{R_{moist} T}{p}.

        References
        ----------
        {RTTOV}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"dust": ((), 6.65, {"units": "cm-3"})})
        >>> air = {"pressure": "101325 Pa", "temperature": "15 degC", "humidity": False}
        >>> result = ds.tgas.aerosol_mass_fraction("dust", "MIAM", **air)
        >>> f"{float(result.dust_mass_fraction):.2e}"
        '3.00e-08'
        """
        air = AirArguments(
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            over=over,
            formula=formula,
        )
        inputs = Inputs(self._ds)
        variables = _convert_particles(
            inputs,
            variable,
            _NUMBER,
            _FRACTION,
            air,
            aerosol=aerosol,
            level=uncertainty,
            name=name,
            units=units,
        )
        return assemble(inputs, variables, "tgas.aerosol_mass_fraction")


def _convert_particles(
    inputs: Inputs,
    variable: Argument,
    source: _Measure,
    target: _Measure,
    air: AirArguments,
    *,
    aerosol: object = None,
    level: Level,
    name: str | None,
    units: str | None,
) -> dict[str, xr.Variable]:
    """Convert cloud or aerosol to or from a mass fraction, and return the result's variables.

    ``aerosol`` is the type of the particles. It is needed if ``source`` or ``target`` is a number
    concentration.
    """
    amount = inputs.read(inputs.locate(variable, "variable"), source.kind, skip_metadata_check=True)
    arguments = {"amount": amount}
    is_aerosol = _NUMBER in (source, target)
    if is_aerosol:
        arguments["particle_mass"] = _particle_mass(inputs, aerosol)
    to_fraction = target is _FRACTION
    stem = amount.name.removesuffix(f"_{source.suffix}")
    # The standard names for cloud are for liquid water, and the input may be ice. So the result
    # gets a standard name only if the input has the corresponding one.
    is_liquid = not is_aerosol and amount.attrs.get("standard_name") in source.kind.standard_names
    description = Description(
        name=name or f"{stem if to_fraction else amount.name}_{target.suffix}",
        unit=result_unit(units, parse_unit(target.kind.usual_units[0]), target.kind),
        long_name=f"{target.kind.label} of {stem}",
        method=f"RTTOV unit conversions, Eq. {19 if is_aerosol else 15}",
        standard_name=target.kind.standard_names[0] if is_liquid else None,
    )
    model = read_air(inputs, per_volume, air, arguments=arguments, options={"inverse": to_fraction})
    estimate = model.propagate(description.unit, level)
    return model.describe(description, estimate)


def _particle_mass(inputs: Inputs, aerosol: object) -> Operand:
    """Return the mean mass of a particle, in kg, for one type of aerosol or an array of types.

    A string is the name of an RTTOV type, or failing that the name of a variable of types.
    """
    if isinstance(aerosol, str) and aerosol.upper() not in RTTOV_FACTORS and aerosol in inputs.ds:
        aerosol = inputs.ds[aerosol]
    if not isinstance(aerosol, xr.DataArray):
        return parameter("aerosol", _factor_of(aerosol) * KILOGRAMS_PER_FACTOR)
    # The masses are looked up by label, so even a lazy array of labels is computed at once.
    types = aerosol.compute(scheduler="synchronous").values
    factors = np.reshape([_factor_of(label) for label in types.ravel().tolist()], types.shape)
    masses = parameter("aerosol", xr.Variable(aerosol.dims, factors * KILOGRAMS_PER_FACTOR))
    # With a Dataset, the masses are aligned with the other inputs and bring their coordinates.
    masses = replace(masses, dataset=aerosol.coords.to_dataset().assign(_mass=masses.values))
    inputs.add(masses)
    return masses
