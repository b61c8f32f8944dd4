"""Describe NEON's data products, and read the names of their files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from xneon.catalog._attributes import AT_BAROMETER, PLACE, PREFERRED, SOIL
from xneon.io.text._cells import fold

Vertical = Literal["altitude", "height", "depth"]


@dataclass(frozen=True)
class NeonStream:
    """One measured quantity. Its columns are NEON's `prefix` followed by the statistic."""

    name: str
    prefix: str
    units: str
    standard_name: str
    long_name: str
    mean: str = "Mean"
    quality_prefix: str | None = None
    attrs: Mapping[str, str] = field(default_factory=dict)
    flags: Mapping[str, str] = field(default_factory=dict)  # further flags' columns, by suffix

    def column(self, statistic: str) -> str:
        return fold(self.prefix + statistic)

    def quality_column(self, figure: str) -> str:
        return fold((self.prefix if self.quality_prefix is None else self.quality_prefix) + figure)

    @property
    def mean_column(self) -> str:
        return self.column(self.mean)


@dataclass(frozen=True, eq=False)
class NeonProduct:
    """What lies on one grid. `tables` has the name of the table for each of NEON's codes.

    `dim` tells its sensors apart, where a site has several. `levels` are the coordinates that the
    sensor positions give. `synonyms` are other beginnings of its columns' names.
    """

    tables: Mapping[str, str]
    title: str
    dim: str | None
    sensor: str
    streams: tuple[NeonStream, ...]
    levels: Mapping[str, Vertical] = field(default_factory=dict)
    synonyms: Mapping[str, str] = field(default_factory=dict)
    # The key of its kind, if its sensors stand in the soil plots.
    by_plot: str = ""
    # NEON says that its sensor positions are wrong, and publishes the depths apart.
    depths_apart: bool = False

    @property
    def codes(self) -> str:
        return " and ".join(self.tables)

    def column(self, header: str) -> str:
        """A header as the streams spell it."""
        key = fold(header)
        for other, own in self.synonyms.items():
            if key.startswith(fold(other)):
                return fold(own) + key.removeprefix(fold(other))
        return key


PRODUCTS = (
    NeonProduct(
        {"DP1.00004": "BP"},
        "barometric pressure",
        None,
        "barometer",
        (
            NeonStream("air_pressure", "staPres", "kPa", "air_pressure", "station pressure"),
            NeonStream(
                "neon_sea_level_pressure",
                "corPres",
                "kPa",
                "air_pressure_at_mean_sea_level",
                "sea-level pressure as published by NEON",
                mean="",
                flags={"temperature_flag": "corPresTempQF", "humidity_flag": "corPresDewPtQF"},
            ),
        ),
        {"altitude": "altitude"},
    ),
    NeonProduct(
        {"DP1.00098": "RH"},
        "relative humidity",
        "hygrometer",
        "hygrometer",
        (
            NeonStream("air_temperature", "tempRH", "degC", "air_temperature", "air temperature"),
            NeonStream(
                "dew_point",
                "dewTemp",
                "degC",
                "dew_point_temperature",
                "dew point",
                attrs={"saturation_phase": "auto"},
            ),
            NeonStream(
                "relative_humidity",
                "RH",
                "percent",
                "relative_humidity",
                "relative humidity",
                attrs={"saturation_phase": "water"},
            ),
        ),
        {"hygrometer_altitude": "altitude"},
    ),
    NeonProduct(
        {"DP1.00040": "SHF"},
        "soil heat flux",
        "plate",
        "plate",
        (
            NeonStream(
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
        {"depth": "depth"},
        by_plot="soil_heat_flux",
    ),
    NeonProduct(
        {"DP1.00002": "SAAT", "DP1.00003": "TAAT"},
        "aspirated air temperature",
        "thermometer",
        "aspirated thermometer",
        (
            NeonStream(
                "aspirated_air_temperature",
                "tempSingle",
                "degC",
                "air_temperature",
                "aspirated air temperature",
                quality_prefix="",
                # A humidity goes with the temperature of its own probe. Only at an aquatic site's
                # met station does this one come first (NEON.DOC.000653, 4.2).
                attrs={PREFERRED: "no", AT_BAROMETER: "thermometer 200.000"},
            ),
        ),
        {"thermometer_height": "height", "thermometer_altitude": "altitude"},
        {
            "tempSingleFinalQF": "finalQF",
            "tempTripleFinalQF": "finalQF",
            "tempTriple": "tempSingle",
        },
    ),
    NeonProduct(
        {"DP1.00041": "ST"},
        "soil temperature",
        "soil_thermometer",
        "soil thermometer",
        (
            NeonStream(
                "soil_temperature",
                "soilTemp",
                "degC",
                "soil_temperature",
                "soil temperature",
                quality_prefix="",
            ),
        ),
        {"soil_thermometer_depth": "depth"},
        {"soilTempFinalQF": "finalQF"},
        by_plot="soil_temperature",
    ),
    NeonProduct(
        {"DP1.00094": "SWS"},
        "soil water content",
        "soil_water_probe",
        "soil water probe",
        (
            NeonStream(
                "soil_water_content",
                "VSWC",
                "m3 m-3",
                "volume_fraction_of_condensed_water_in_soil",
                "volumetric soil water content",
            ),
        ),
        {"soil_water_probe_depth": "depth"},
        by_plot="soil_water_content",
        depths_apart=True,
    ),
    NeonProduct(
        {"DP1.00095": "SCO2C"},
        "soil CO2 concentration",
        "soil_co2_probe",
        "soil CO2 probe",
        (
            NeonStream(
                "soil_co2",
                "soilCO2concentration",
                "umol mol-1",
                "",
                "mole fraction of CO2 in the soil's air",
                quality_prefix="",
                attrs={"gas": "CO2", "quantity": "wet_mole_fraction", PLACE: SOIL, PREFERRED: "no"},
            ),
        ),
        {"soil_co2_probe_depth": "depth"},
        {"soilCO2concentrationFinalQF": "finalQF", "soilCO2FinalQF": "finalQF"},
        by_plot="wet_mole_fraction",
    ),
)
BY_CODE = {code: product for product in PRODUCTS for code in product.tables}


def product_with_columns(header: str) -> NeonProduct | None:
    """The product whose data table begins with this text, whatever the file is called."""
    # Any spelling of startDateTime has this, and few lines of data do.
    for line in (line for line in header.splitlines() if "start" in line.lower()):
        if "startdatetime" in (names := _columns(line)):
            for product in PRODUCTS:
                own = {product.column(name) for name in names}
                if any(stream.mean_column in own for stream in product.streams):
                    return product
    return None


def product_with_table(name: str) -> NeonProduct | None:
    """The product whose table a file is named after."""
    named = re.search(r"(?:^|\.)([A-Z0-9]+)_\d+_?MIN", name.upper())
    return next((p for p in PRODUCTS if named and named[1] in p.tables.values()), None)


# The columns by which the tables beside the data are known, under any name.
_BESIDE_THE_DATA = {
    "positions": {"horver", "zoffset"},
    "depths": {"siteid", "horizontalpositionhor", "sensordepth"},
    "variables": {"table", "fieldname", "downloadpkg"},
}


def side_table(header: str) -> str:
    """Which of NEON's tables that hold no data begins with this text, if any."""
    lines = [_columns(line[:4096]) for line in header.split("\n", 5)[:5]]
    return next((k for k, own in _BESIDE_THE_DATA.items() if any(own <= n for n in lines)), "")


def _columns(line: str) -> set[str]:
    return {fold(name) for name in re.split(r"[,;\t|]|\" \"", line)}


_FIELDS = {
    "site": r"NEON\.D\d\d\.([A-Z]{4})\.",
    "code": r"\.(DP\d\.\d{5})\.\d{3}|(?:positions|variables|readme)_(\d{5})",
    "position": r"DP\d\.\d{5}\.\d{3}\.(\d{3}\.\d{3})\.\d{3}\.",
    "minutes": r"(?:^|[._])[A-Z][A-Z0-9]*_(\d+)_?min",
    "published": r"(\d{8}T\d{6})Z",
}
_RELEASE = re.compile(r"(?<![A-Z])(?:RELEASE-\d{4}|PROVISIONAL|LATEST)")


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


def release_of(place: str) -> str:
    """The tag in the name of the nearest folder or zip that has one."""
    return str(["", *_RELEASE.findall(str(Path(place).absolute()))][-1])


def code_of_folder(place: str) -> str:
    """The product that a file's folder is named after, if that is one only."""
    codes = set(re.findall(r"DP1\.\d{5}", Path(place).absolute().parent.name))
    return codes.pop() if len(codes) == 1 else ""
