"""List every kind of quantity that xneon knows, with its names, units and limits.

A row is all that ``annotate``, ``inspect`` and the dialects need to know of a kind. Each call of
``_row`` enters a kind in ``CATALOG``. A kind that is made by ``Kind(...)`` or ``replace(...)`` has
no row of its own there: it only gives the units and limits of some method's input.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from xneon.physics._gas import MAX_SATURATION_RATIO_OVER_ICE, QUANTITIES
from xneon.units._parsing import Unit, parse_unit_leniently


@dataclass(frozen=True)
class Kind:
    """A kind of quantity that an input can be, such as air pressure. All limits are in SI.

    Attributes
    ----------
    label : str
        What messages call the kind.
    si : str
        The SI unit, in which the equations take the quantity.
    key : str
        Its name in the catalogue, and in the attribute ``quantity``.
    standard_names : tuple of str
        CF's standard names. The first is written, and all are read. For an amount of a gas, these
        are the standard names for water vapour.
    names : tuple of str
        Well-known variable names, in lower case.
    described_as : tuple of str
        Descriptions that identify the kind, beside its names. Their words may come in any order.
    unless : tuple of str
        Words by which a description says that a variable is something else.
    usual_units : tuple of str
        Common units, of which the first is the default. A message about wrong units proposes the
        units among them in which the values would be ordinary.
    plausible : tuple of float
        The range outside which a value is flagged.
    ordinary : tuple of float or None
        The range of most values near the ground. None means the plausible range.
    readings : tuple of float or None
        The range outside which a code such as -99 is taken for a fill value, and not for a reading.
        None means the plausible range.
    large_negatives : bool
        Whether even -999 can be a reading.
    doubted_below : float
        If all values are below this, a warning says that the units may be wrong.
    positive : bool
        Whether values of zero and below are impossible, and so become NaN.
    plain_units : str or None
        The units of a number that is given without any. None means that units are required.
    fill_from : float
        Values of at least this magnitude are fill values.
    by_mass_or_mole : bool
        Whether a ratio may be in units such as g/kg or mmol/mol. A relative humidity may not.
    vague : bool
        Whether its names are used so loosely, as "pressure" is, that they do not rule out another
        kind of quantity.
    standard_name_claims_more : bool
        Whether its standard name claims more than a variable's name can tell, such as a direction.
        ``annotate`` then writes ``quantity`` instead.
    telling_word : str
        A word in a description that changes how the values are read, such as "upward".
    gas_pattern : str
        For an amount of a gas, CF's standard name with ``{}`` in place of the gas.
    name_parts : tuple of str
        For an amount of a gas, the names for water that count even within a longer name.
    synonym : str
        For an amount of a gas, what it is called for water, such as "specific_humidity".
    of_water : bool
        For an amount of a gas, whether the gas is water vapour.
    """

    label: str
    si: str
    key: str = ""
    standard_names: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    described_as: tuple[str, ...] = ()
    unless: tuple[str, ...] = ()
    usual_units: tuple[str, ...] = ()
    plausible: tuple[float, float] = (-math.inf, math.inf)
    ordinary: tuple[float, float] | None = None
    readings: tuple[float, float] | None = None
    large_negatives: bool = False
    doubted_below: float = -math.inf
    positive: bool = False
    plain_units: str | None = None
    fill_from: float = 1e20
    by_mass_or_mole: bool = True
    vague: bool = False
    standard_name_claims_more: bool = False
    telling_word: str = ""
    gas_pattern: str = ""
    name_parts: tuple[str, ...] = ()
    synonym: str = ""
    of_water: bool = False

    @property
    def unit(self) -> Unit:
        """The SI unit, parsed."""
        return parse_unit_leniently(self.si or None)

    @property
    def ordinary_range(self) -> tuple[float, float]:
        """The range of most values near the ground, which by default is the plausible range."""
        return self.ordinary or self.plausible

    @property
    def example_units(self) -> str:
        """The units to give as an example in a message."""
        return self.usual_units[0] if self.usual_units else self.si

    def accepts(self, unit: Unit) -> bool:
        """Tell whether this kind of quantity can be in a unit."""
        return unit.fits(self.unit) and (self.by_mass_or_mole or unit.basis is None)

    def __hash__(self) -> int:
        return hash((self.label, self.si))


def word_list(text: str) -> tuple[str, ...]:
    """Split a text at its spaces, so that a long list of words needs no quotes and commas."""
    return tuple(text.split())


# Every kind that has a row, by its key and in the order of this file.
CATALOG: dict[str, Kind] = {}


def _row(key: str, si: str, label: str = "", **fields: Any) -> Kind:
    """Enter a kind of quantity in ``CATALOG``, and return it.

    ``fields`` are further attributes of the ``Kind``. By default its label is its key, with spaces
    for underscores.
    """
    CATALOG[key] = Kind(label or key.replace("_", " "), si, key, **fields)
    return CATALOG[key]


# Words by which a description says that a variable is a change in a quantity, not its value.
_CHANGE_WORDS = "anomaly perturbation difference tendency increment change gradient bias"

# The air

PRESSURE = _row(
    "air_pressure",
    "Pa",
    standard_names=("air_pressure", "surface_air_pressure"),
    names=word_list(
        "air_pressure pressure atmos_pressure atmospheric_pressure barometric_pressure p pa ps sp"
        " station_pressure surface_pressure pres press psurf psfc pair p_air patm p_atm ptotal bp"
        " baro stapres pressure_hl pressure_fl"
    ),
    described_as=("atmospheric air pressure", "barometric air pressure"),
    unless=word_list(
        f"{_CHANGE_WORDS} sea reduced altimeter qnh qff vapor partial saturation water base"
        " reference differential dynamic cloud tropopause thickness"
    ),
    usual_units=("kPa", "hPa", "Pa", "inHg"),
    plausible=(200.0, 120_000.0),
    ordinary=(48_000.0, 110_000.0),
    # A balloon reaches 10 hPa.
    doubted_below=1200.0,
    positive=True,
    vague=True,
)
# A barometer on the ground, for which the pressures of the upper air are not plausible.
STATION_PRESSURE = replace(PRESSURE, plausible=(25_000.0, 120_000.0))
SEA_LEVEL_PRESSURE = _row(
    "sea_level_pressure",
    "Pa",
    "sea-level pressure",
    standard_names=("air_pressure_at_mean_sea_level", "air_pressure_at_sea_level"),
    names=word_list("sea_level_pressure slp mslp msl psl pmsl prmsl qff corpres"),
    described_as=("sea level air pressure", "pressure reduced to sea level"),
    unless=word_list(f"{_CHANGE_WORDS} altimeter qnh"),
    usual_units=PRESSURE.usual_units,
    plausible=(84_000.0, 120_000.0),
    positive=True,
)
TEMPERATURE = _row(
    "air_temperature",
    "K",
    standard_names=("air_temperature",),
    names=word_list(
        "air_temperature temperature t ta tas tair t_air air_t airt airtc airtemp air_temp"
        " temp_air temp t2m 2t t2 tdry temperature_hl temperature_fl"
    ),
    described_as=("dry bulb temperature", "dry bulb air temperature"),
    unless=word_list(
        f"{_CHANGE_WORDS} water sea ocean lake river soil ground snow ice skin leaf potential pot"
        " virtual sonic wet dew dewpoint frost equivalent apparent brightness radiative radiometric"
        " body case dome panel logger battery reference equilibrator cloud tropopause"
    ),
    usual_units=("K", "degC", "degF"),
    plausible=(120.0, 350.0),
    ordinary=(200.0, 330.0),
    readings=(178.0, 350.0),
    positive=True,
    vague=True,
)
WIND_SPEED = _row(
    "wind_speed",
    "m s-1",
    standard_names=("wind_speed",),
    names=word_list("wind_speed windspeed ws wspd ws_ms sfcwind ff si10 wspd_arith"),
    usual_units=("m s-1", "km h-1", "cm s-1"),
    plausible=(0.0, 150.0),
    ordinary=(0.0, 50.0),
    readings=(0.0, 98.0),
)
WIND_DIRECTION = _row(
    "wind_direction",
    "degree",
    standard_names=("wind_from_direction", "wind_to_direction"),
    names=word_list("wind_direction winddirection wind_dir winddir wd wdir dd"),
    usual_units=("degree",),
    plausible=(-360.0, 720.0),
    readings=(-360.0, 720.0),
    standard_name_claims_more=True,  # CF's name says from or to
)

# Quantities that are easily mistaken for those of the air

ALTIMETER_SETTING = _row(
    "altimeter_setting",
    "Pa",
    names=word_list("altimeter_setting altimeter altim alti qnh"),
    unless=word_list(f"{_CHANGE_WORDS} qff"),
    usual_units=("hPa", "inHg", "kPa", "Pa"),
    plausible=SEA_LEVEL_PRESSURE.plausible,
    positive=True,
)
SURFACE_TEMPERATURE = Kind(
    "surface temperature",
    "K",
    usual_units=TEMPERATURE.usual_units,
    plausible=(TEMPERATURE.plausible[0], 370.0),
    ordinary=TEMPERATURE.ordinary,
    readings=TEMPERATURE.readings,
    positive=True,
)
SURFACE_DEFICIT = _row(
    "surface_to_air_deficit",
    "Pa",
    "surface-to-air vapour pressure deficit",
    usual_units=("Pa", "hPa", "kPa"),
    plausible=(-10_000, 100_000),
    large_negatives=True,
)
SONIC_TEMPERATURE = _row(
    "sonic_temperature",
    "K",
    names=word_list("sonic_temperature sonic_temp t_sonic tsonic ts_sonic"),
    usual_units=TEMPERATURE.usual_units,
    plausible=TEMPERATURE.plausible,
    ordinary=TEMPERATURE.ordinary,
    readings=TEMPERATURE.readings,
    positive=True,
)

# Position

# The fields that all heights and altitudes share.
_ELEVATIONS: dict[str, Any] = {
    "usual_units": ("m", "ft", "cm", "mm"),
    "plausible": (-1000.0, 100_000.0),
    "ordinary": (-450.0, 9000.0),
    "unless": word_list("cloud ceiling boundary canopy snow tropopause wave ellipsoid pressure"),
    "plain_units": "m",
    "vague": True,
}
ALTITUDE = _row(
    "altitude",
    "m",
    standard_names=("altitude", "height_above_mean_sea_level"),
    names=word_list("altitude alt barometer_altitude station_altitude"),
    **_ELEVATIONS,
)
GROUND_ALTITUDE = _row(
    "ground_altitude",
    "m",
    standard_names=("surface_altitude", "ground_level_altitude"),
    names=word_list(
        "surface_altitude elevation elev station_elevation site_elevation orog orography"
    ),
    described_as=("surface height", "terrain height", "terrain elevation", "topography height"),
    **_ELEVATIONS,
)
# Standard names that serve only if there is no other variable of their kind. Under ice or water,
# the ground is not the surface that a station stands on.
SECOND_CHOICES = ("ground_level_altitude",)
HEIGHT = _row(
    "height",
    "m",
    standard_names=("height",),
    names=("height",),
    standard_name_claims_more=True,  # CF's height is above the ground
    **_ELEVATIONS,
)
GEOPOTENTIAL_HEIGHT = _row(
    "geopotential_height",
    "m",
    standard_names=("geopotential_height",),
    names=word_list("geopotential_height gh zg"),
    **_ELEVATIONS,
)
GEOPOTENTIAL = _row(
    "geopotential",
    "m2 s-2",
    standard_names=("geopotential", "surface_geopotential"),
    names=word_list("geopotential z phis"),
    unless=word_list(f"{_CHANGE_WORDS} base"),
    usual_units=("m2 s-2",),
    vague=True,
)
# The kinds that can give an altitude, in the order in which they are sought.
ALTITUDES = (ALTITUDE, GROUND_ALTITUDE, GEOPOTENTIAL_HEIGHT, GEOPOTENTIAL)
DEPTH = _row(
    "depth",
    "m",
    "depth of the plate",
    standard_names=("depth",),
    names=word_list("depth plate_depth"),
    unless=word_list("snow water"),
    usual_units=("m", "cm", "mm"),
    plausible=(-1, 1),
    vague=True,
    plain_units="m",
)
LATITUDE = _row(
    "latitude",
    "degrees_north",
    standard_names=("latitude",),
    names=word_list("latitude lat"),
    described_as=("station latitude",),
    usual_units=("degrees_north",),
    plausible=(-90.0, 90.0),
    plain_units="degrees_north",
)
LONGITUDE = _row(
    "longitude",
    "degrees_east",
    standard_names=("longitude",),
    names=word_list("longitude lon"),
    plausible=(-180.0, 360.0),
    plain_units="degrees_east",
)

# The soil

SOIL_HEAT_FLUX = _row(
    "soil_heat_flux",
    "W m-2",
    standard_names=(
        "downward_heat_flux_in_soil",
        "upward_heat_flux_in_soil",
        "upward_heat_flux_at_ground_level_in_soil",
    ),
    names=word_list("soil_heat_flux shf shfmean g g_plate ground_heat_flux"),
    unless=word_list("surface storage sensible latent"),
    usual_units=("W m-2",),
    plausible=(-1000, 1000),
    readings=(-900, 900),
    vague=True,
    standard_name_claims_more=True,
    telling_word="upward",
)
SURFACE_HEAT_FLUX = _row(
    "surface_soil_heat_flux",
    "W m-2",
    "soil heat flux at the surface",
    standard_names=("downward_heat_flux_at_ground_level_in_soil",),
    usual_units=SOIL_HEAT_FLUX.usual_units,
    plausible=(-1500, 1500),
    readings=SOIL_HEAT_FLUX.readings,
)
SOIL_TEMPERATURE = _row(
    "soil_temperature",
    "K",
    standard_names=("soil_temperature",),
    names=word_list("soil_temperature soil_temp soiltemp tsoil t_soil ts tsl tcav"),
    unless=word_list(f"{_CHANGE_WORDS} air sonic skin sea water snow radiometric radiative"),
    usual_units=("degC", "K", "degF"),
    plausible=(200, 370),
    ordinary=(230, 335),
    positive=True,
)
HEAT_CAPACITY = _row(
    "volumetric_heat_capacity",
    "J m-3 K-1",
    names=word_list("heat_capacity soil_heat_capacity volumetric_heat_capacity"),
    usual_units=("J m-3 K-1", "MJ m-3 K-1", "kJ m-3 K-1"),
    plausible=(5e4, 5e6),
    positive=True,
    plain_units="J m-3 K-1",
)
BULK_DENSITY = _row(
    "bulk_density",
    "kg m-3",
    names=word_list("bulk_density soil_bulk_density dry_bulk_density"),
    usual_units=("kg m-3", "g cm-3"),
    plausible=(20, 2700),
    positive=True,
    plain_units="kg m-3",
)
SPECIFIC_HEAT = _row(
    "specific_heat_of_dry_soil",
    "J kg-1 K-1",
    usual_units=("J kg-1 K-1", "kJ kg-1 K-1"),
    plausible=(500, 2500),
    positive=True,
    plain_units="J kg-1 K-1",
)
SOIL_WATER = _row(
    "soil_water_content",
    "1",
    standard_names=(
        "volume_fraction_of_condensed_water_in_soil",
        "volume_fraction_of_water_in_soil",
    ),
    names=word_list("water_content soil_water_content soil_moisture swc vwc"),
    usual_units=("m3 m-3", "percent"),
    plausible=(-0.05, 1),
    readings=(-0.05, 0.98),
    plain_units="1",
    standard_name_claims_more=True,  # CF's water content is by volume
    telling_word="gravimetric",
)
# Peat holds several times its own mass.
SOIL_WATER_BY_MASS = replace(
    SOIL_WATER, usual_units=("kg kg-1", "percent"), plausible=(-0.05, 10), readings=(-0.05, 9.9)
)
ICE = replace(SOIL_WATER, label="ice content", key="", standard_names=(), names=())
ICE_BY_MASS = replace(SOIL_WATER_BY_MASS, label=ICE.label, key="", standard_names=(), names=())
ORGANIC_FRACTION = Kind(
    "organic fraction", "1", usual_units=("kg kg-1", "percent"), plausible=(0, 1), plain_units="1"
)
CONDUCTIVITY = _row(
    "soil_thermal_conductivity",
    "W m-1 K-1",
    "thermal conductivity of the soil",
    standard_names=("soil_thermal_conductivity",),
    names=word_list("soil_thermal_conductivity thermal_conductivity"),
    usual_units=("W m-1 K-1",),
    plausible=(0.02, 6),
    positive=True,
    plain_units="W m-1 K-1",
)

# A heat flux plate's own readings

PLATE_VOLTAGE = _row(
    "plate_voltage",
    "V",
    "plate's voltage",
    usual_units=("mV", "V", "uV"),
    plausible=(-0.1, 0.1),
    large_negatives=True,
)
CURRENT_VOLTAGE = _row(
    "current_voltage",
    "V",
    "current-sensing voltage",
    usual_units=("V", "mV"),
    plausible=(-50, 50),
    large_negatives=True,
)
HEATER_STATE = _row("heater_state", "1", "heater's state")
PLATE_SENSITIVITY = _row("plate_sensitivity", "V m2 W-1", "sensitivity", usual_units=("uV m2 W-1",))

# An infrared analyser's own numbers, which the caller always names

_PURE_NUMBERS: dict[str, Any] = {
    "usual_units": ("1",),
    "plain_units": "1",
    "by_mass_or_mole": False,
}
# Before the zero is applied, a sample can be brighter than its reference.
ABSORPTANCE = Kind("absorptance", "1", plausible=(-1, 1), **_PURE_NUMBERS)
ZERO_OR_SPAN = Kind(
    "zero or span coefficient", "1", plausible=(0.4, 2.5), positive=True, **_PURE_NUMBERS
)
CROSS_SENSITIVITY = Kind("cross-sensitivity", "1", plausible=(-1, 1), **_PURE_NUMBERS)

# Amounts of a gas. Of several `name_parts` in one name, that of the earlier row counts.

# Words by which a description says that a variable is not the amount of a gas in the air.
_NOT_IN_AIR_WORDS = word_list(
    f"{_CHANGE_WORDS} saturation saturated cloud liquid rain snow dissolved sea"
)
_MOLE_RATIOS = ("mol mol-1", "mmol mol-1", "umol mol-1", "nmol mol-1")
_MASS_RATIOS = ("kg kg-1", "g kg-1", "mg kg-1")


def _gas_row(key: str, units: tuple[str, ...], most: float, **fields: Any) -> None:
    """Enter in ``CATALOG`` a measure that any gas has, such as its mass fraction.

    The first of ``units`` is the SI unit, and ``most`` is the highest plausible value in that unit.
    Noise around zero gives small negative readings, which are real and so are plausible.
    """
    _row(
        key,
        units[0],
        usual_units=units,
        unless=_NOT_IN_AIR_WORDS,
        plausible=(-most / 500, most),
        readings=(0, most),
        **fields,
    )


_row(
    "vapor_pressure_deficit",
    "Pa",
    "vapour pressure deficit",
    standard_names=("water_vapor_saturation_deficit_in_air", "water_vapor_saturation_deficit"),
    name_parts=word_list(
        "vpd deficit vapor_pressure_deficit vapour_pressure_deficit saturation_deficit"
    ),
    usual_units=("Pa", "hPa", "kPa"),
    plausible=(-2000, 40_000),
    ordinary=(0, 8000),
    readings=(-900, 9900),
)
_row(
    "relative_humidity",
    "1",
    standard_names=("relative_humidity",),
    name_parts=word_list("rh relative_humidity hur hurs relh relhum rel_hum rhum rh2 rh2m"),
    unless=word_list(_CHANGE_WORDS),
    usual_units=("percent", "1"),
    plausible=(-0.1, MAX_SATURATION_RATIO_OVER_ICE),
    ordinary=(0.02, 1.1),
    readings=(0, MAX_SATURATION_RATIO_OVER_ICE),
    # Such low values are probably fractions that are labelled as percentages.
    doubted_below=0.012,
    by_mass_or_mole=False,
)
_row(
    "dew_point",
    "K",
    standard_names=("dew_point_temperature",),
    names=word_list("td dp 2d"),
    name_parts=word_list(
        "dew_point dewpoint dew_point_temperature dewpoint_temperature frost_point frostpoint"
        " frost_point_temperature frostpoint_temperature tdew t_dew dewtemp dew_temp dewpt dwpt"
        " tdp tdps dpt d2m"
    ),
    unless=word_list(f"{_CHANGE_WORDS} depression bulb"),
    usual_units=("K", "degC", "degF"),
    plausible=(100, 345),
    ordinary=(200, 308),
    readings=(178, 345),
    positive=True,
)
_row(
    "wet_bulb_temperature",
    "K",
    "wet-bulb temperature",
    standard_names=("wet_bulb_temperature",),
    name_parts=word_list(
        "wet_bulb_temperature wet_bulb wetbulb wet_bulb_temp wetbulb_temperature wetbulb_temp twet"
        " t_wet twb t_wb"
    ),
    unless=word_list(f"{_CHANGE_WORDS} depression potential globe"),
    usual_units=TEMPERATURE.usual_units,
    plausible=TEMPERATURE.plausible,
    ordinary=TEMPERATURE.ordinary,
    readings=TEMPERATURE.readings,
    positive=True,
)
_gas_row(
    "wet_mass_fraction",
    _MASS_RATIOS,
    most=1,
    gas_pattern="mass_fraction_of_{}_in_air",
    standard_names=("specific_humidity", "surface_specific_humidity"),
    synonym="specific_humidity",
    names=word_list("q sh"),
    name_parts=word_list("specific_humidity qv q2 q2m hus huss sh2 spfh qair shum"),
)
_gas_row(
    "dry_mass_fraction",
    _MASS_RATIOS,
    most=1,
    gas_pattern="mass_fraction_of_{}_in_dry_air",
    standard_names=("humidity_mixing_ratio",),
    synonym="mixing_ratio",
    names=word_list("mixing_ratio mr"),
    name_parts=word_list("humidity_mixing_ratio qvapor"),
)
_gas_row(
    "dry_mole_fraction",
    _MOLE_RATIOS,
    most=1,
    gas_pattern="mole_fraction_of_{}_in_dry_air",
    names=word_list("mixing_ratio mr"),
)
_gas_row("wet_mole_fraction", _MOLE_RATIOS, most=1, gas_pattern="mole_fraction_of_{}_in_air")
_gas_row(
    "partial_pressure",
    ("Pa", "hPa", "kPa"),
    most=120_000,
    gas_pattern="surface_partial_pressure_of_{}_in_air",
    standard_names=("water_vapor_partial_pressure_in_air", "water_vapor_pressure"),
    synonym="vapor_pressure",
    names=word_list("e ea"),
    name_parts=word_list(
        "vp vapor_pressure vapour_pressure water_vapor_pressure water_vapour_pressure"
        " vapor_partial_pressure vapour_partial_pressure water_vapor_partial_pressure"
        " water_vapour_partial_pressure"
    ),
)
_gas_row(
    "mass_density",
    ("kg m-3", "g m-3", "mg m-3", "ug m-3"),
    most=2,
    gas_pattern="mass_concentration_of_{}_in_air",
    synonym="absolute_humidity",
    names=("ah",),
    name_parts=word_list(
        "absolute_humidity vapor_density vapour_density water_vapor_density water_vapour_density"
        " rhov rho_v"
    ),
)
_gas_row(
    "molar_density",
    ("mol m-3", "mmol m-3", "umol m-3"),
    most=70,
    gas_pattern="mole_concentration_of_{}_in_air",
)
_gas_row(
    "number_density",
    ("m-3", "cm-3"),
    most=5e25,
    gas_pattern="number_concentration_of_{}_molecules_in_air",
    fill_from=1e30,
)

# Cloud and aerosol, which the caller always names. The standard names are those of liquid water.

PARTICLE_FRACTION = replace(
    CATALOG["wet_mass_fraction"],
    label="mass fraction",
    standard_names=("mass_fraction_of_cloud_liquid_water_in_air",),
)
CLOUD_CONTENT = replace(
    CATALOG["mass_density"],
    label="water content",
    standard_names=("mass_concentration_of_cloud_liquid_water_in_air",),
    usual_units=("g m-3",),
)
PARTICLE_NUMBER = replace(
    CATALOG["number_density"], label="number concentration", usual_units=("cm-3",)
)

# A row is an amount of a gas if the gas equations have its key.
GAS_KINDS = {key: kind for key, kind in CATALOG.items() if key in QUANTITIES}
OTHER_KINDS = {key: kind for key, kind in CATALOG.items() if key not in QUANTITIES}
