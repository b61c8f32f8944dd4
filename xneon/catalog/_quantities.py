"""The kinds of input: their SI units, the names they go by, and the values they can take."""

import math
from dataclasses import dataclass, replace

from xneon.units._parsing import Unit, unit_as_found


@dataclass(frozen=True)
class Kind:
    """What an input measures.

    Values outside ``plausible`` (SI) give a warning that names the one of ``usual_units`` that
    would explain them. With ``low_if_all``, low values are doubted only if there are no others.
    A ``positive`` kind is impossible, so NaN, at zero and below. ``plain_units`` are those of a
    number that comes without any. A ratio that is not ``by_mass_or_mole`` cannot be in g/kg.
    """

    label: str
    si: str
    standard_names: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    usual_units: tuple[str, ...] = ()
    plausible: tuple[float, float] = (-math.inf, math.inf)
    low_if_all: bool = False
    positive: bool = False
    plain_units: str | None = None
    fill_from: float = 1e20
    by_mass_or_mole: bool = True

    @property
    def unit(self) -> Unit:
        return unit_as_found(self.si or None)

    @property
    def example_units(self) -> str:
        return self.usual_units[0] if self.usual_units else self.si

    def accepts(self, unit: Unit) -> bool:
        return unit.fits(self.unit) and (self.by_mass_or_mole or unit.basis is None)

    def __hash__(self) -> int:
        return hash((self.label, self.si))


def names(text: str) -> tuple[str, ...]:
    """Well-known variable names, written in lower case and parted by spaces."""
    return tuple(text.split())


# A balloon reaches 10 hPa, so lower pressures are doubted only where there are no others.
PRESSURE = Kind(
    "air pressure",
    "Pa",
    ("air_pressure", "surface_air_pressure"),
    names(
        "air_pressure pressure atmos_pressure atmospheric_pressure barometric_pressure p pa ps sp"
        " station_pressure surface_pressure pres press psurf psfc pair p_air patm p_atm ptotal bp"
        " baro stapres pressure_hl pressure_fl"
    ),
    ("kPa", "hPa", "Pa", "inHg"),
    plausible=(1200.0, 120_000.0),
    low_if_all=True,
    positive=True,
)
PRESSURE_ALOFT = replace(PRESSURE, plausible=(0.0, 120_000.0), low_if_all=False)
STATION_PRESSURE = replace(PRESSURE, plausible=(25_000.0, 120_000.0), low_if_all=False)
SEA_LEVEL_PRESSURE = replace(
    STATION_PRESSURE,
    label="sea-level pressure",
    standard_names=("air_pressure_at_mean_sea_level", "air_pressure_at_sea_level"),
    names=names("sea_level_pressure slp mslp msl psl pmsl prmsl qff corpres"),
)
TEMPERATURE = Kind(
    "air temperature",
    "K",
    ("air_temperature",),
    names(
        "air_temperature temperature t ta tas tair t_air air_t airt airtc airtemp air_temp"
        " temp_air temp t2m 2t t2 tdry temperature_hl temperature_fl"
    ),
    ("K", "degC", "degF"),
    plausible=(120.0, 350.0),
    positive=True,
)
ALTITUDE = Kind(
    "altitude",
    "m",
    ("altitude", "height_above_mean_sea_level"),
    names("altitude alt barometer_altitude station_altitude"),
    ("m", "ft", "cm", "mm"),
    plausible=(-1000.0, 100_000.0),
    plain_units="m",
)
GROUND_ALTITUDE = replace(
    ALTITUDE,
    label="ground altitude",
    standard_names=("surface_altitude",),
    names=names("surface_altitude elevation elev station_elevation site_elevation orog orography"),
)
HEIGHT = replace(ALTITUDE, label="height", standard_names=("height",), names=("height",))
LATITUDE = Kind(
    "latitude",
    "degrees_north",
    ("latitude",),
    names("latitude lat"),
    ("degrees_north",),
    plausible=(-90.0, 90.0),
    plain_units="degrees_north",
)
WIND_SPEED = Kind(
    "wind speed",
    "m s-1",
    ("wind_speed",),
    names("wind_speed windspeed ws wspd ws_ms sfcwind ff si10 wspd_arith"),
    ("m s-1", "km h-1", "cm s-1"),
    plausible=(0.0, 150.0),
)


def any_quantity(unit: Unit) -> Kind:
    """The kind of a variable of which only the unit is known."""
    per_volume = unit.dimension == (("[length]", -3),)
    return Kind("variable", unit.text, fill_from=1e30 if per_volume else 1e20)
