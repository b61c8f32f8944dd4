"""What NEON's data products hold, and what their file names say."""

import re
from dataclasses import dataclass, field

from xneon.io.text._cells import fold


@dataclass(frozen=True)
class Stream:
    """One measured quantity. Its columns are NEON's `prefix` followed by the statistic."""

    name: str
    prefix: str
    units: str
    standard_name: str
    long_name: str
    mean: str = "Mean"
    quality_prefix: str | None = None
    phase: str | None = None
    flags: dict[str, str] = field(default_factory=dict)  # further flags' columns, by suffix

    def column(self, statistic: str) -> str:
        return fold(self.prefix + statistic)

    def quality_column(self, figure: str) -> str:
        return fold((self.prefix if self.quality_prefix is None else self.quality_prefix) + figure)

    @property
    def mean_column(self) -> str:
        return self.column(self.mean)


@dataclass(frozen=True)
class Product:
    """A data product. `dim` tells its sensors apart, where a site has several."""

    code: str
    title: str
    table: str
    dim: str | None
    streams: tuple[Stream, ...]


PRESSURE = Product(
    "DP1.00004",
    "barometric pressure",
    "BP",
    None,
    (
        Stream("air_pressure", "staPres", "kPa", "air_pressure", "station pressure"),
        Stream(
            "neon_sea_level_pressure",
            "corPres",
            "kPa",
            "air_pressure_at_mean_sea_level",
            "sea-level pressure as published by NEON",
            mean="",
            flags={"temperature_flag": "corPresTempQF", "humidity_flag": "corPresDewPtQF"},
        ),
    ),
)
HUMIDITY = Product(
    "DP1.00098",
    "relative humidity",
    "RH",
    "hygrometer",
    (
        Stream("air_temperature", "tempRH", "degC", "air_temperature", "air temperature"),
        Stream("dew_point", "dewTemp", "degC", "dew_point_temperature", "dew point", phase="auto"),
        Stream(
            "relative_humidity",
            "RH",
            "percent",
            "relative_humidity",
            "relative humidity",
            phase="water",
        ),
    ),
)
HEAT_FLUX = Product(
    "DP1.00040",
    "soil heat flux",
    "SHF",
    "plate",
    (
        Stream(
            "soil_heat_flux",
            "SHF",
            "W m-2",
            "downward_heat_flux_in_soil",
            "soil heat flux",
            quality_prefix="",
            flags={
                "heater_flag": "SHFCalHeaterFlag",
                "calibration_flag": "SHFCalPeriodFlag",
                "heater_quality_flag": "SHFCalHeaterQF",
                "in_situ_flag": "SHFInSituCorQF",
            },
        ),
    ),
)
PRODUCTS = {product.code: product for product in (PRESSURE, HUMIDITY, HEAT_FLUX)}

_FIELDS = {
    "site": r"NEON\.D\d\d\.([A-Z]{4})\.",
    "code": r"\.(DP\d\.\d{5})\.\d{3}|(?:positions|variables|readme)_(\d{5})",
    "position": r"DP\d\.\d{5}\.\d{3}\.(\d{3}\.\d{3})\.\d{3}\.",
    "minutes": r"(?:^|[._])[A-Z]+_(\d+)_?min",
    "published": r"(\d{8}T\d{6})Z",
}


@dataclass(frozen=True)
class FileName:
    """The parts of a NEON file name. Each is empty where the name lacks it."""

    site: str
    code: str
    position: str
    minutes: str
    published: str

    @classmethod
    def of(cls, name: str) -> "FileName":
        found = {key: re.search(form, name, re.IGNORECASE) for key, form in _FIELDS.items()}
        parts = {
            key: match[match.lastindex or 0].upper() if match else ""
            for key, match in found.items()
        }
        if parts["code"].isdigit():
            parts["code"] = f"DP1.{parts['code']}"
        return cls(**parts)


def product_with_columns(header: str) -> Product | None:
    """The product whose data table begins with this text, whatever the file is called."""
    # Any spelling of startDateTime has this, and few lines of data do.
    for line in (line for line in header.splitlines() if "start" in line.lower()):
        names = {fold(name) for name in re.split(r"[,;\t|]|\" \"", line)}
        for product in PRODUCTS.values():
            if "startdatetime" in names and any(s.mean_column in names for s in product.streams):
                return product
    return None
