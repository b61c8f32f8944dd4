"""Define the accessor ``Dataset.tgas``, with its methods for gases, humidity and moist air.

Its methods for gas analysers, cloud and aerosol are inherited from the modules on those topics.
"""

from collections.abc import Mapping
from typing import Literal

import xarray as xr

from xneon._dask import methods_explain_unsupported_dask_mode
from xneon._docstrings import fill_docstring
from xneon.catalog._attributes import Lineage
from xneon.catalog._gases import H2O, WATER_ONLY, Gas, find_quantity
from xneon.catalog._limits import gas_amount_kind
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, SONIC_TEMPERATURE, TEMPERATURE
from xneon.inputs._air import HumidityArgument, phase_of
from xneon.inputs._call import Argument, Inputs
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, result_unit
from xneon.physics._saturation import Phase
from xneon.tgas import _models
from xneon.tgas._absorptance import AbsorptanceMethods
from xneon.tgas._analyzer import AccuracyMethods
from xneon.tgas._convert import (
    AirArguments,
    GasVariable,
    convert_every_gas,
    convert_gas,
    read_air,
    rttov_number,
)
from xneon.tgas._docstring_entries import TGAS_ENTRIES
from xneon.tgas._models import Moisture
from xneon.tgas._particles import ParticleMethods


@methods_explain_unsupported_dask_mode
class TgasAccessor(ParticleMethods, AccuracyMethods, AbsorptanceMethods):
    """Convert trace gases, humidity, cloud and aerosol, and assess gas analysers.

    Use it as ``ds.tgas``. Each method looks for the inputs that you leave out, but only for the
    inputs that its result depends on. It returns a new Dataset, which is lazy if an input is.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset in which the inputs are found. It is never changed.

    See Also
    --------
    xneon.inspect : Show what xneon takes each variable to be.
    xneon.set_uncertainty : Declare the uncertainty of an input.

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> ds = xr.Dataset({"q": ((), 8.0, {"units": "g/kg"})})
    >>> result = ds.tgas.convert("q", "mixing_ratio", units="g/kg")
    >>> round(float(result.mixing_ratio), 3)
    8.065
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @fill_docstring(TGAS_ENTRIES)
    def convert(
        self,
        variable: Argument,
        to: str,
        *,
        source: str | None = None,
        gas: "str | Gas | None" = None,
        pressure: "Argument | None" = None,
        temperature: "Argument | None" = None,
        humidity: HumidityArgument = None,
        saturation_pressure: "Argument | None" = None,
        surface_temperature: "Argument | None" = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        r"""Convert a gas or a humidity from any measure to any other.

        Only the inputs that the conversion depends on are looked for. Specific humidity to mixing
        ratio needs neither a pressure nor a temperature, and water needs no separate ``humidity``.

        Parameters
        ----------
        variable : str, xarray.DataArray or pint.Quantity
            What to convert: a variable's name, or a value such as ``"420 ppm"``.
        to : str
            The quantity that is wanted: ``"partial_pressure"``, ``"molar_density"``,
            ``"mass_density"``, ``"number_density"``, ``"dry_mole_fraction"``,
            ``"wet_mole_fraction"``, ``"dry_mass_fraction"`` or ``"wet_mass_fraction"``. Water also
            has ``"dew_point"``, ``"relative_humidity"``, ``"vapor_pressure_deficit"`` and
            ``"wet_bulb_temperature"``, and the synonyms ``"vapor_pressure"``,
            ``"absolute_humidity"``, ``"specific_humidity"`` and ``"mixing_ratio"``.
        {source}
        {gas}
        {pressure}
        {temperature}
        {humidity}
        saturation_pressure : str, xarray.DataArray or pint.Quantity, optional
            A saturation vapour pressure that replaces the formula's, for a relative humidity or a
            vapour pressure deficit.
        surface_temperature : str, xarray.DataArray or pint.Quantity, optional
            The temperature of a leaf or another wet surface. ``to="vapor_pressure_deficit"`` then
            gives the deficit between that saturated surface and the air.
        over : {"water", "ice", "auto", "mixed"}, optional
            The phase that saturation is taken over in the result, and in an input that lacks the
            attribute ``saturation_phase``. ``"auto"`` is ice below 0 degC, and ``"mixed"`` blends
            the two from 250.16 to 273.16 K. By default the result takes the input's phase. It takes
            ``"auto"`` if the input has no phase, or if a frost point or an ice bulb is converted to
            another humidity.
        {formula}
        {uncertainty}
        name : str, optional
            The name of the result. By default it is ``to`` if only water has that quantity or
            synonym, and otherwise it begins with the gas, as in ``co2_dry_mole_fraction``.
        units : str, optional
            The units of the result. By default they are SI, but percent for a relative humidity.

        Returns
        -------
        xarray.Dataset
            The converted variable ``<name>``, with ``<name>_flag`` and, if an input has an
            uncertainty, ``<name>_uncertainty`` and the other variables that ``uncertainty`` asks
            for. If only the enhancement factor needs a pressure and there is none, the attribute
            ``assumed_pressure`` says 101325 Pa.

        Raises
        ------
        xneon.InputError
            If the variable's gas or quantity is not clear, or a needed input is missing.

        Warns
        -----
        xneon.InputWarning
            If there are values below freezing and the phase is a guess, or if saturation is taken
            outside the range of the formula.

        See Also
        --------
        to_rttov : Convert every gas of the Dataset at once.
        saturation_vapor_pressure : Compute the saturation vapour pressure itself.

        Notes
        -----
        Every conversion passes through the gas's partial pressure :math:`p_X` (Eq. 5 to 27). With
        the air pressure :math:`p`, the vapour pressure :math:`e`, the temperature :math:`T` and the
        molar masses :math:`M`, the molar and the mass density are

        .. math:: \frac{p_X}{R T}, \qquad \frac{M_X p_X}{R T},

        the dry and the wet mole fraction are

        .. math:: \frac{p_X}{p - e}, \qquad \frac{p_X}{p},

        and the dry and the wet mass fraction are

        .. math::

            \frac{M_X p_X}{M_{dry} (p - e)}, \qquad \frac{M_X p_X}{M_{dry} (p - e) + M_{H_2O} e}.

        With the saturation vapour pressure :math:`e_s`, the dew point :math:`T_d`, the relative
        humidity, the deficit :math:`D` and the wet bulb :math:`T_w` follow from

        .. math:: e = e_s(T_d) = \mathrm{RH}\, e_s(T) = e_s(T) - D = e_s(T_w) - A p (T - T_w).

        The psychrometer's coefficient :math:`A` is 6.53e-4 (1 + 0.000944 :math:`t_w`) per K, with
        :math:`t_w` in degC, or 5.75e-4 per K for a frozen bulb. The whole chain is differentiated
        at once, so an input that enters several steps counts once in the uncertainty.

        References
        ----------
        {NEON_trace_gas}

        WMO-No. 8, Annex 4.B, for the psychrometer.

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset(
        ...     {"rh": ((), 100.0, {"units": "%"}), "t": ((), 35.0, {"units": "degC"})}
        ... )
        >>> round(float(ds.tgas.convert("rh", "dew_point", units="degC").dew_point), 6)
        35.0

        A constant needs its gas and its quantity, and may have an uncertainty.

        >>> result = ds.tgas.convert(
        ...     "420 +/- 2 ppm",
        ...     "partial_pressure",
        ...     gas="CO2",
        ...     source="wet_mole_fraction",
        ...     pressure="100 kPa",
        ... )
        >>> round(float(result.co2_partial_pressure), 6)
        42.0
        >>> round(float(result.co2_partial_pressure_uncertainty), 6)
        0.2
        """
        air = AirArguments(
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            saturation_pressure=saturation_pressure,
            over=over,
            formula=formula,
        )
        inputs = Inputs(self._ds)
        located = inputs.locate(variable, "variable")
        # An unknown quantity is refused before anything is asked about the variable.
        find_quantity(to, "to")
        is_constant = located.dataset is None
        # A constant has no metadata to name its gas, but some targets exist only for water.
        if gas is None and is_constant and to in WATER_ONLY:
            gas = H2O
        identity = located.identify(source, gas, dry_air=humidity is False)
        variables = convert_gas(
            inputs,
            GasVariable(located, identity),
            to,
            air,
            level=uncertainty,
            name=name,
            units=units,
            skip_metadata_check=source is not None,
            surface_temperature=surface_temperature,
        )
        return assemble(inputs, variables, "tgas.convert")

    @fill_docstring(TGAS_ENTRIES)
    def to_rttov(
        self,
        gas_units: Literal["ppmv_dry", "ppmv_moist", "kg_per_kg", 0, 1, 2] = "ppmv_dry",
        *,
        sources: Mapping[str, str] | None = None,
        prefix: str = "",
        pressure: "Argument | None" = None,
        temperature: "Argument | None" = None,
        humidity: HumidityArgument = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
    ) -> xr.Dataset:
        r"""Convert every gas of the Dataset to one of the units that RTTOV takes.

        Parameters
        ----------
        gas_units : {"ppmv_dry", "kg_per_kg", "ppmv_moist", 0, 1, 2}, default "ppmv_dry"
            The units, by name or by RTTOV's number: 0 is ppmv of dry air, 1 is kg per kg of moist
            air, and 2 is ppmv of moist air.
        sources : dict of str to str, optional
            The quantity of each variable whose metadata do not tell it, as in
            ``{"o3_mmr": "wet_mass_fraction"}``. It also chooses among several variables of one gas.
        prefix : str, default ""
            A text to put before each name.
        {pressure}
        {temperature}
        {humidity}
        {over}
        {formula}
        {uncertainty}

        Returns
        -------
        xarray.Dataset
            One variable for each gas, named ``h2o``, ``co2`` and so on, in ppmv or kg kg-1, with
            its uncertainty and flag. As CF requires, ppmv is written ``ppm`` if the variable has a
            standard name. The Dataset and each gas have RTTOV's number as their attribute
            ``gas_units``.

        Raises
        ------
        xneon.InputError
            If there is no gas, or if the quantity of a gas is not clear. Once ``sources`` is given,
            a gas whose quantity is not clear is left out with a warning instead. So is a variable
            that may not be a gas at all.

        See Also
        --------
        convert : Convert one gas to any quantity.
        cloud_water_content : Convert cloud liquid or ice for RTTOV.
        aerosol_number_concentration : Convert an aerosol for RTTOV.

        Notes
        -----
        Each gas is converted as by :meth:`convert`. From a mass fraction :math:`q` of moist air to
        ppmv of dry air, that amounts to Eq. 14 of the note:

        .. math:: x = 10^6 \frac{q}{1 - q_{H_2O}} \frac{M_{dry}}{M_X}

        References
        ----------
        {RTTOV}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"q": ((), 8.0, {"units": "g/kg"})})
        >>> result = ds.tgas.to_rttov("ppmv_dry")
        >>> round(float(result.h2o)), result.attrs["gas_units"]
        (12966, 0)
        """
        air = AirArguments(
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            over=over,
            formula=formula,
        )
        inputs = Inputs(self._ds)
        number = rttov_number(gas_units)
        variables = convert_every_gas(
            inputs, air, gas_units=number, sources=sources or {}, prefix=prefix, level=uncertainty
        )
        result = assemble(inputs, variables, "tgas.to_rttov")
        result.attrs["gas_units"] = number
        return result

    @fill_docstring(TGAS_ENTRIES)
    def saturation_vapor_pressure(
        self,
        *,
        temperature: "Argument | None" = None,
        pressure: "Argument | None" = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str = "saturation_vapor_pressure",
        units: str | None = None,
    ) -> xr.Dataset:
        r"""Compute the saturation vapour pressure over water or ice.

        Parameters
        ----------
        temperature : str, xarray.DataArray or pint.Quantity, optional
            Any temperature, such as a leaf's or the sea's: a variable's name, or a value such as
            ``"12 degC"``. By default it is the air temperature that is found in the Dataset.
        {enhancing_pressure}
        over : {"water", "ice", "auto", "mixed"}, optional
            The phase that saturation is taken over. ``"auto"`` is ice below 0 degC, and ``"mixed"``
            blends the two from 250.16 to 273.16 K. By default it is ``"auto"``.
        {formula}
        {uncertainty}
        name : str, default "saturation_vapor_pressure"
            The name of the result. The names of its companions begin with it.
        units : str, optional
            The units of the result. By default they are Pa.

        Returns
        -------
        xarray.Dataset
            ``saturation_vapor_pressure`` in Pa, with its uncertainty and flag. Its attribute
            ``saturation_phase`` records the phase.

        Warns
        -----
        xneon.InputWarning
            If there are temperatures below freezing and ``over`` is not given, or temperatures
            outside the range of the formula.

        See Also
        --------
        saturation_temperature : Compute the inverse.
        convert : Convert a humidity, for example to the vapour pressure.

        Notes
        -----
        With the temperature :math:`t` in degC, the default formula is (Eq. 6)

        .. math:: e_s = f a \exp\left(\frac{b t}{c + t}\right).

        Over water, :math:`a`, :math:`b` and :math:`c` are 611.21 Pa, 17.368 and 238.88 K, and the
        enhancement factor :math:`f` is 1.0007 + 3.46e-8 :math:`p`, for a pressure in Pa. Over ice
        they are 611.15 Pa, 22.452 and 272.55 K, and :math:`f` is 1.0003 + 4.18e-8 :math:`p`.

        Over water this formula, apart from :math:`f`, is 1.7 % low at -40 degC. For supercooled
        water, use ``formula="murphy2005"``.

        References
        ----------
        {NEON_trace_gas}

        {Buck}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"t": ((), 20.0, {"units": "degC"})})
        >>> result = ds.tgas.saturation_vapor_pressure(pressure="100 kPa", units="hPa")
        >>> round(float(result.saturation_vapor_pressure), 2)
        23.48
        """
        air = AirArguments(pressure=pressure, temperature=temperature, over=over, formula=formula)
        inputs = Inputs(self._ds)
        # Any temperature is accepted here, such as a leaf temperature or a dew point. Reading it
        # first makes ``read_air`` reuse it, without checking that it is an air temperature.
        inputs.get(temperature, TEMPERATURE, "temperature", skip_metadata_check=True)
        # Saturation at a given temperature allows the same phases as a relative humidity does.
        phase = phase_of(None, "relative_humidity", over)
        description = Description(
            name=name,
            unit=result_unit(units, PRESSURE.unit, PRESSURE),
            long_name="saturation vapour pressure",
            method="NEON.DOC.000852 B, Eq. 6",
            attrs={"saturation_phase": phase.over},
        )
        dry = Moisture(None, phase, formula)
        model = read_air(inputs, _models.saturation_vapor_pressure, air, moisture=dry)
        estimate = model.propagate(description.unit, uncertainty)
        variables = model.describe(description, estimate)
        return assemble(inputs, variables, "tgas.saturation_vapor_pressure")

    @fill_docstring(TGAS_ENTRIES)
    def saturation_temperature(
        self,
        variable: Argument,
        *,
        pressure: "Argument | None" = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str = "saturation_temperature",
        units: str | None = None,
    ) -> xr.Dataset:
        r"""Compute the temperature at which a vapour pressure saturates the air.

        Parameters
        ----------
        variable : str, xarray.DataArray or pint.Quantity
            The vapour pressure: a variable's name, or a value such as ``"12 hPa"``.
        {enhancing_pressure}
        over : {"water", "ice", "auto"}, optional
            The phase that saturation is taken over. ``"auto"`` is ice below 0 degC. By default it
            is the variable's attribute ``saturation_phase``, or else ``"auto"``.
        {formula}
        {uncertainty}
        name : str, default "saturation_temperature"
            The name of the result. The names of its companions begin with it.
        units : str, optional
            The units of the result. By default they are K.

        Returns
        -------
        xarray.Dataset
            ``saturation_temperature`` in K, with its uncertainty and flag. Its attribute
            ``saturation_phase`` records the phase.

        Warns
        -----
        xneon.InputWarning
            If there are results below freezing and the phase is a guess, or results outside the
            range of the formula.

        See Also
        --------
        saturation_vapor_pressure : Compute the inverse.
        convert : Compute the dew point from any humidity.

        Notes
        -----
        With the coefficients of :meth:`saturation_vapor_pressure`, the temperature in degC is
        (Eq. 18)

        .. math:: t = \frac{c x}{b - x}, \qquad x = \ln\frac{e}{f a}.

        The formulas ``"murphy2005"`` and ``"hardy1998"`` are inverted by Newton's method.

        References
        ----------
        {NEON_trace_gas}

        {Buck}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> result = xr.Dataset().tgas.saturation_temperature(
        ...     "23.48 hPa", pressure="100 kPa", units="degC"
        ... )
        >>> round(float(result.saturation_temperature), 1)
        20.0
        """
        air = AirArguments(pressure=pressure, over=over, formula=formula)
        inputs = Inputs(self._ds)
        vapor = inputs.get(
            variable, gas_amount_kind(H2O, "partial_pressure"), "variable", skip_metadata_check=True
        )
        # The result is a dew point, and ``over`` is the result's phase. So the variable's attribute
        # counts only if ``over`` is not given.
        phase = phase_of(vapor if over is None else None, "dew_point", over)
        description = Description(
            name=name,
            unit=result_unit(units, TEMPERATURE.unit, TEMPERATURE),
            long_name="saturation temperature",
            method="NEON.DOC.000852 B, Eq. 18",
            attrs={"saturation_phase": phase.over},
        )
        model = read_air(
            inputs,
            _models.temperature_of_saturation,
            air,
            arguments={"amount": vapor},
            moisture=Moisture(None, phase, formula),
        )
        estimate = model.propagate(description.unit, uncertainty)
        variables = model.describe(description, estimate)
        return assemble(inputs, variables, "tgas.saturation_temperature")

    @fill_docstring(TGAS_ENTRIES)
    def air_density(
        self,
        *,
        pressure: "Argument | None" = None,
        temperature: "Argument | None" = None,
        humidity: HumidityArgument = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str = "air_density",
        units: str | None = None,
    ) -> xr.Dataset:
        r"""Compute the density of moist air, as an ideal gas.

        Parameters
        ----------
        {pressure}
        {temperature}
        {humidity}
        {over}
        {formula}
        {uncertainty}
        name : str, default "air_density"
            The name of the result. The names of its companions begin with it.
        units : str, optional
            The units of the result. By default they are kg m-3.

        Returns
        -------
        xarray.Dataset
            ``air_density`` in kg m-3, with its uncertainty and flag.

        See Also
        --------
        convert : Compute the density of one gas.

        Notes
        -----
        With the pressure :math:`p`, the vapour pressure :math:`e` and the temperature :math:`T`,

        .. math:: \rho = \frac{M_{dry} (p - e) + M_{H_2O} e}{R T}.

        The molar masses are 28.9645 g mol-1 for dry air and 18.01528 g mol-1 for water. The density
        equals :math:`p / (R_{moist} T)` in Eq. 15 and 16 of the note on RTTOV.

        References
        ----------
        {RTTOV}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> result = xr.Dataset().tgas.air_density(
        ...     pressure="101325 Pa", temperature="15 degC", humidity=False
        ... )
        >>> round(float(result.air_density), 3)
        1.225
        """
        air = AirArguments(
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            over=over,
            formula=formula,
        )
        inputs = Inputs(self._ds)
        kind = GAS_KINDS["mass_density"]
        description = Description(
            name=name,
            unit=result_unit(units, kind.unit, kind),
            long_name="density of moist air",
            method="ideal gas",
            standard_name="air_density",
        )
        model = read_air(inputs, _models.density_of_air, air)
        estimate = model.propagate(description.unit, uncertainty)
        variables = model.describe(description, estimate)
        return assemble(inputs, variables, "tgas.air_density")

    @fill_docstring(TGAS_ENTRIES)
    def temperature_from_sonic(
        self,
        variable: Argument,
        *,
        humidity: HumidityArgument = None,
        pressure: "Argument | None" = None,
        temperature: "Argument | None" = None,
        over: Phase | None = None,
        formula: str = "buck1981",
        uncertainty: Level = "expanded",
        name: str = "air_temperature",
        units: str | None = None,
    ) -> xr.Dataset:
        r"""Compute the air temperature from a sonic temperature and the humidity.

        Parameters
        ----------
        variable : str, xarray.DataArray or pint.Quantity
            The sonic temperature: a variable's name, or a value such as ``"28 degC"``.
        {humidity}
        {pressure}
        temperature : str, xarray.DataArray or pint.Quantity, optional
            The temperature at the probe that measured the humidity. It is never searched for.
            Without it, a relative humidity or a density is taken to hold at the temperature being
            computed.
        {over}
        {formula}
        {uncertainty}
        name : str, default "air_temperature"
            The name of the result. The names of its companions begin with it.
        units : str, optional
            The units of the result. By default they are those of ``variable``.

        Returns
        -------
        xarray.Dataset
            ``air_temperature`` in the units of ``variable``, with its uncertainty and flag. If an
            input has an ``_accuracy``, there is ``air_temperature_accuracy`` too.

        See Also
        --------
        accuracy : Give an analyser's humidity its accuracy.

        Notes
        -----
        With the vapour pressure :math:`e` and the air pressure :math:`p`, the air temperature
        :math:`T` in K solves

        .. math:: T_s = T \left(1 + 0.32 \frac{e}{p}\right).

        The result's accuracy is the sum of the inputs' accuracies, each times the size of the
        result's sensitivity to that input (Eq. 32 of Zhou et al.).

        References
        ----------
        {Zhou}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"ts": ((), 300.0, {"units": "K"}), "e": ((), 2.0, {"units": "kPa"})})
        >>> result = ds.tgas.temperature_from_sonic("ts", humidity="e", pressure="100 kPa")
        >>> round(float(result.air_temperature), 2)
        298.09
        """
        air = AirArguments(
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            over=over,
            formula=formula,
        )
        inputs = Inputs(self._ds)
        sonic = inputs.read(inputs.locate(variable, "variable"), SONIC_TEMPERATURE)
        description = Description(
            name=name,
            unit=result_unit(units, sonic.unit, TEMPERATURE),
            long_name="air temperature from sonic temperature",
            method="Ts = T (1 + 0.32 e / p)",
            standard_name="air_temperature",
            # The result supersedes the sonic temperature, but it is computed and not measured.
            lineage=Lineage(converted=True, supersedes=True),
        )
        model = read_air(
            inputs,
            _models.temperature_from_sonic,
            air,
            arguments={"amount": sonic},
            find_temperature=False,
        )
        estimate = model.propagate(description.unit, uncertainty, accuracy=True)
        variables = model.describe(description, estimate)
        return assemble(inputs, variables, "tgas.temperature_from_sonic")


# No decorator, since xarray's has no types and would hide the class from editors.
xr.register_dataset_accessor("tgas")(TgasAccessor)
