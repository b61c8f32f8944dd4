"""``Dataset.tgas``."""

from collections.abc import Mapping
from typing import Literal

import xarray as xr

from xneon._dask import methods_explain_query_planning
from xneon.catalog._attributes import Lineage
from xneon.catalog._gases import H2O, WATER_ONLY, Gas, find_quantity
from xneon.catalog._limits import amount_of
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, SONIC_TEMPERATURE, TEMPERATURE
from xneon.inputs._air import HumidityArgument, phase_of
from xneon.inputs._call import Argument, Inputs
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, result_unit
from xneon.physics._saturation import Phase
from xneon.tgas import _analyzer, _convert, _models
from xneon.tgas._analyzer import Absorptances, Analyzer, find_analyzer
from xneon.tgas._convert import AirArguments, evaluate
from xneon.tgas._particles import Particles


@methods_explain_query_planning
class TgasAccessor(Particles, Absorptances):
    """Trace gases, humidity, cloud and aerosol in any unit, and gas analyser accuracy.

    Every method returns a new Dataset, which is lazy if an input is. The keywords that they share
    are described at :meth:`convert`.
    """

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
        """Convert a gas or a humidity to any other quantity (NEON.DOC.000852, Eq. 5 to 27).

        Only the inputs that the conversion depends on are looked for.

        Args:
            variable: What to convert.
            to: ``partial_pressure``, ``molar_density``, ``mass_density``, ``number_density``,
                ``dry_mole_fraction``, ``wet_mole_fraction``, ``dry_mass_fraction`` or
                ``wet_mass_fraction``. For water also ``dew_point``, ``relative_humidity``,
                ``vapor_pressure_deficit``, ``wet_bulb_temperature``, ``vapor_pressure``,
                ``absolute_humidity``, ``specific_humidity`` or ``mixing_ratio``.
            source: The variable's own quantity, where its metadata leave that open or are wrong.
            gas: A formula or name in any letter case, or an :class:`xneon.Gas`.
            pressure: The air pressure.
            temperature: The air temperature.
            humidity: Any kind of humidity, or False for dry air. Water needs none.
            saturation_pressure: A saturation vapour pressure to use in place of the formula's.
            surface_temperature: A leaf's, for the deficit from its saturated inside to the air.
            over: ``"water"``, ``"ice"``, ``"auto"`` (ice below 0 degC) or ``"mixed"``: the phase
                of the result, and of an input without the attribute ``saturation_phase``.
            formula: ``"buck1981"``, ``"sonntag1990"``, ``"alduchov1996"``, ``"ifs"``, or for the
                cold ``"murphy2005"`` or ``"hardy1998"``.
            uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
            name: The name of the result. By default it is ``to`` for water's own quantities and
                synonyms, else as in ``co2_dry_mole_fraction``.
            units: The units of the result; by default SI, and percent for relative humidity.

        Example:
            >>> import xarray as xr, xneon
            >>> ds = xr.Dataset(
            ...     {"rh": ((), 100.0, {"units": "%"}), "t": ((), 35.0, {"units": "degC"})}
            ... )
            >>> round(float(ds.tgas.convert("rh", "dew_point", units="degC").dew_point), 6)
            35.0
        """
        air = AirArguments(pressure, temperature, humidity, saturation_pressure, over, formula)
        inputs = Inputs(self._ds)
        located = inputs.locate(variable, "variable")
        find_quantity(to, "to")
        if gas is None and located.dataset is None and to in WATER_ONLY:
            gas = H2O
        identity = located.identify(source, gas, dry_air=humidity is False)
        variables = _convert.convert(
            inputs,
            located,
            identity,
            to,
            air,
            uncertainty,
            name,
            units,
            skip_metadata_check=source is not None,
            surface_temperature=surface_temperature,
        )
        return assemble(inputs, variables, "tgas.convert")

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
        """Every gas in the Dataset in one of RTTOV's units, named ``h2o``, ``co2`` and so on.

        Args:
            gas_units: RTTOV's number, or its name: 0 or ``"ppmv_dry"``, 1 or ``"kg_per_kg"`` (of
                moist air), 2 or ``"ppmv_moist"``. The result and each gas have the number as
                their attribute ``gas_units``.
            sources: The quantity of each variable whose metadata leave it open. It also chooses
                between several variables of one gas.
            prefix: Put before each name.
        """
        air = AirArguments(pressure, temperature, humidity, over=over, formula=formula)
        inputs = Inputs(self._ds)
        number = _convert.number_of(gas_units)
        variables = _convert.to_rttov(inputs, number, sources or {}, prefix, air, uncertainty)
        result = assemble(inputs, variables, "tgas.to_rttov")
        result.attrs[_convert.GAS_UNITS] = number
        return result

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
        """The saturation vapour pressure at the air temperature (Eq. 6), by default in Pa."""
        air = AirArguments(pressure, temperature, over=over, formula=formula)
        inputs = Inputs(self._ds)
        # Any temperature has one: a leaf's, the sea's, a dew point.
        inputs.get(temperature, TEMPERATURE, "temperature", skip_metadata_check=True)
        moisture = _models.Moisture(None, phase_of(None, "relative_humidity", over), formula)
        description = Description(
            name,
            result_unit(units, PRESSURE.unit, PRESSURE),
            "saturation vapour pressure",
            "NEON.DOC.000852 B, Eq. 6",
            attrs={"saturation_phase": moisture.phase.over},
        )
        model = _models.saturation_vapor_pressure
        variables = evaluate(inputs, model, description, uncertainty, air, moisture=moisture)
        return assemble(inputs, variables, "tgas.saturation_vapor_pressure")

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
        """The temperature at which a vapour pressure saturates (Eq. 18), by default in K."""
        air = AirArguments(pressure, over=over, formula=formula)
        inputs = Inputs(self._ds)
        vapor = inputs.get(
            variable, amount_of(H2O, "partial_pressure"), "variable", skip_metadata_check=True
        )
        phase = phase_of(vapor if over is None else None, "dew_point", over)
        description = Description(
            name,
            result_unit(units, TEMPERATURE.unit, TEMPERATURE),
            "saturation temperature",
            "NEON.DOC.000852 B, Eq. 18",
            attrs={"saturation_phase": phase.over},
        )
        variables = evaluate(
            inputs,
            _models.temperature_of_saturation,
            description,
            uncertainty,
            air,
            arguments={"amount": vapor},
            moisture=_models.Moisture(None, phase, formula),
        )
        return assemble(inputs, variables, "tgas.saturation_temperature")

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
        """The density of moist air as an ideal gas, by default in kg m-3."""
        air = AirArguments(pressure, temperature, humidity, over=over, formula=formula)
        inputs = Inputs(self._ds)
        kind = GAS_KINDS["mass_density"]
        unit = result_unit(units, kind.unit, kind)
        description = Description(name, unit, "density of moist air", "ideal gas", "air_density")
        variables = evaluate(inputs, _models.density, description, uncertainty, air)
        return assemble(inputs, variables, "tgas.air_density")

    def accuracy(
        self,
        variable: Argument,
        *,
        calibration_temperature: "Argument | None" = None,
        zero_temperature: "Argument | None" = None,
        span_temperature: "Argument | None" = None,
        analyzer: "str | Analyzer" = "EC155",
        other_gas: "Argument | None" = None,
        temperature: "Argument | None" = None,
        pressure: "Argument | None" = None,
        source: str | None = None,
        gas: "str | Gas | None" = None,
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """A CO2 or H2O mole fraction with its analyser's accuracy (Zhou et al. 2021).

        ``_accuracy`` is the worst-case half-width, the sum of the four ``_accuracy_terms``:
        precision, zero drift, gain drift and cross-sensitivity. ``_relative_accuracy`` is the same
        in percent. ``_uncertainty`` takes the precision as normal and the others as rectangular,
        beside the reading's own systematic sources. The result is flagged outside the analyser's
        ranges.

        Args:
            variable: The reading.
            calibration_temperature: The air temperature at calibration; by default 20 degC.
                Like the next two, it may vary in time.
            zero_temperature: That at the last zero, if it differs.
            span_temperature: That at the last span, if it differs.
            analyzer: ``"EC155"`` or an :class:`xneon.Analyzer`.
            other_gas: The measured H2O for CO2, or CO2 for H2O (Eq. 21 and 29). Without it, the
                cross-sensitivity is the worst over that gas's range.
            temperature: The air temperature around the analyser.
            pressure: Used, if there is one, to flag readings outside the operating range.
        """
        inputs = Inputs(self._ds)
        conditions = {
            "calibration_temperature": calibration_temperature,
            "zero_temperature": zero_temperature,
            "span_temperature": span_temperature,
            "temperature": temperature,
            "pressure": pressure,
            "other_gas": other_gas,
        }
        variables = _analyzer.accuracy(
            inputs,
            inputs.locate(variable, "variable"),
            source,
            gas,
            find_analyzer(analyzer),
            conditions,
            uncertainty,
            name,
            units,
        )
        return assemble(inputs, variables, "tgas.accuracy")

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
        """Air temperature from sonic temperature: ``Ts = T (1 + 0.32 e / p)``, in the same units.

        If an input has an ``_accuracy``, so has the result (Zhou et al. 2021, Eq. 32).

        Args:
            variable: The sonic temperature.
            temperature: That of the humidity's own probe. Without it, a relative humidity or a
                density is taken to hold at the temperature being sought.
        """
        air = AirArguments(pressure, temperature, humidity, over=over, formula=formula)
        inputs = Inputs(self._ds)
        sonic = inputs.read(inputs.locate(variable, "variable"), SONIC_TEMPERATURE)
        description = Description(
            name,
            result_unit(units, sonic.unit, TEMPERATURE),
            "air temperature from sonic temperature",
            "Ts = T (1 + 0.32 e / p)",
            "air_temperature",
            # It corrects its input, but is still no measurement of the air temperature.
            lineage=Lineage(converted=True, supersedes=True),
        )
        variables = evaluate(
            inputs,
            _models.temperature_from_sonic,
            description,
            uncertainty,
            air,
            arguments={"amount": sonic},
            find_temperature=False,
            accuracy=True,
        )
        return assemble(inputs, variables, "tgas.temperature_from_sonic")


# No decorator, since xarray's has no types and would hide the class from editors.
xr.register_dataset_accessor("tgas")(TgasAccessor)
