"""Describe NEON's data products, and recognise their files by name and by header."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from xneon.catalog._attributes import AT_BAROMETER, PLACE, PREFERRED, SOIL
from xneon.io.text._cells import fold_name

# A sensor's vertical position: above sea level, above the ground, or below the ground.
Vertical = Literal["altitude", "height", "depth"]

# The folded columns by which the tables beside the data are known, under any name.
_SIDE_TABLE_COLUMNS = {
    "positions": {"horver", "zoffset"},
    "depths": {"siteid", "horizontalpositionhor", "sensordepth"},
    "variables": {"table", "fieldname", "downloadpkg"},
}
# How each field of `FileName` is found in a name such as
# NEON.D10.CPER.DP1.00004.001.000.025.030.BP_30min.2024-01.basic.20240301T000000Z.csv
_NAME_PARTS = {
    "site": r"NEON\.D\d\d\.([A-Z]{4})\.",
    "code": r"\.(DP\d\.\d{5})\.\d{3}|(?:positions|variables|readme)_(\d{5})",
    "position": r"DP\d\.\d{5}\.\d{3}\.(\d{3}\.\d{3})\.\d{3}\.",
    "minutes": r"(?:^|[._])[A-Z][A-Z0-9]*_(\d+)_?min",
    "published": r"(\d{8}T\d{6})Z",
}
_RELEASE = re.compile(r"(?<![A-Z])(?:RELEASE-\d{4}|PROVISIONAL|LATEST)")


@dataclass(frozen=True)
class NeonStream:
    """One measured quantity of a product. It becomes a variable, with flags and statistics.

    Attributes
    ----------
    name, units, standard_name, long_name, attrs
        The variable's name and attributes. ``standard_name`` is "" if CF has none.
    prefix
        How NEON's columns begin, such as ``staPres`` in ``staPresMinimum``.
    mean_suffix
        What follows the prefix in the column of the mean.
    quality_prefix
        How the columns of flags and quality metrics begin, or None to use ``prefix``.
    flags
        NEON's columns for further flags, by the suffix of the variable that each becomes.
    """

    name: str
    prefix: str
    units: str
    standard_name: str
    long_name: str
    mean_suffix: str = "Mean"
    quality_prefix: str | None = None
    attrs: Mapping[str, str] = field(default_factory=dict)
    flags: Mapping[str, str] = field(default_factory=dict)

    def column_name(self, statistic: str) -> str:
        """Return the column name of a statistic such as "Minimum", folded to lower case."""
        return fold_name(self.prefix + statistic)

    def quality_column(self, suffix: str) -> str:
        """Return the column name of a flag or metric such as "FinalQF", folded to lower case."""
        prefix = self.prefix if self.quality_prefix is None else self.quality_prefix
        return fold_name(prefix + suffix)

    @property
    def mean_column(self) -> str:
        """Return the column name of the mean, folded to lower case."""
        return self.column_name(self.mean_suffix)


@dataclass(frozen=True, eq=False)
class NeonProduct:
    """A NEON data product: quantities (``streams``) on one grid of sites, sensors and times.

    Attributes
    ----------
    tables
        The name of the table, such as ``BP``, for each of NEON's codes, such as ``DP1.00004``.
    title, sensor
        The words for the product and for one of its sensors, in attributes and messages.
    dim
        The dimension that tells the sensors of a site apart, or None if a site has only one.
    verticals
        The coordinates that the sensor positions give, by name.
    synonyms
        Other prefixes of the column names, each mapped to the prefix that the streams use.
    by_plot
        The key of the quantity that its sensors measure, if they stand in the soil plots.
    depths_apart
        Whether NEON says that its sensor positions are wrong, and lists the depths separately.
    """

    tables: Mapping[str, str]
    title: str
    dim: str | None
    sensor: str
    streams: tuple[NeonStream, ...]
    verticals: Mapping[str, Vertical] = field(default_factory=dict)
    synonyms: Mapping[str, str] = field(default_factory=dict)
    by_plot: str = ""
    depths_apart: bool = False

    @property
    def codes(self) -> str:
        """Return the product's codes as text, such as "DP1.00002 and DP1.00003"."""
        return " and ".join(self.tables)

    def column(self, header: str) -> str:
        """Return a header in lower case without punctuation, and with a synonym replaced."""
        folded = fold_name(header)
        for synonym, usual in self.synonyms.items():
            if folded.startswith(fold_name(synonym)):
                return fold_name(usual) + folded.removeprefix(fold_name(synonym))
        return folded

    def has_mean_among(self, headers: Iterable[str]) -> bool:
        """Tell whether these headers include the mean of any quantity of the product."""
        columns = set(map(self.column, headers))
        return any(stream.mean_column in columns for stream in self.streams)


PRODUCTS = (
    NeonProduct(
        tables={"DP1.00004": "BP"},
        title="barometric pressure",
        dim=None,
        sensor="barometer",
        streams=(
            NeonStream(
                name="air_pressure",
                prefix="staPres",
                units="kPa",
                standard_name="air_pressure",
                long_name="station pressure",
            ),
            NeonStream(
                name="neon_sea_level_pressure",
                prefix="corPres",
                units="kPa",
                standard_name="air_pressure_at_mean_sea_level",
                long_name="sea-level pressure as published by NEON",
                mean_suffix="",
                flags={"temperature_flag": "corPresTempQF", "humidity_flag": "corPresDewPtQF"},
            ),
        ),
        verticals={"altitude": "altitude"},
    ),
    NeonProduct(
        tables={"DP1.00098": "RH"},
        title="relative humidity",
        dim="hygrometer",
        sensor="hygrometer",
        streams=(
            NeonStream(
                name="air_temperature",
                prefix="tempRH",
                units="degC",
                standard_name="air_temperature",
                long_name="air temperature",
            ),
            NeonStream(
                name="dew_point",
                prefix="dewTemp",
                units="degC",
                standard_name="dew_point_temperature",
                long_name="dew point",
                attrs={"saturation_phase": "auto"},
            ),
            NeonStream(
                name="relative_humidity",
                prefix="RH",
                units="percent",
                standard_name="relative_humidity",
                long_name="relative humidity",
                attrs={"saturation_phase": "water"},
            ),
        ),
        verticals={"hygrometer_altitude": "altitude"},
    ),
    NeonProduct(
        tables={"DP1.00040": "SHF"},
        title="soil heat flux",
        dim="plate",
        sensor="plate",
        streams=(
            NeonStream(
                name="soil_heat_flux",
                prefix="SHF",
                units="W m-2",
                standard_name="downward_heat_flux_in_soil",
                long_name="soil heat flux",
                quality_prefix="",
                flags={
                    "heater_flag": "SHFCalHeaterFlag",
                    "calibration_flag": "SHFCalPeriodFlag",
                    "heater_quality_flag": "SHFCalHeaterQF",
                    "in_situ_flag": "SHFInSituCorQF",
                },
            ),
        ),
        verticals={"depth": "depth"},
        by_plot="soil_heat_flux",
    ),
    NeonProduct(
        tables={"DP1.00002": "SAAT", "DP1.00003": "TAAT"},
        title="aspirated air temperature",
        dim="thermometer",
        sensor="aspirated thermometer",
        streams=(
            NeonStream(
                name="aspirated_air_temperature",
                prefix="tempSingle",
                units="degC",
                standard_name="air_temperature",
                long_name="aspirated air temperature",
                quality_prefix="",
                # A humidity goes with the temperature of its own probe. Only at an aquatic site's
                # met station does this one come first (NEON.DOC.000653, 4.2).
                attrs={PREFERRED: "no", AT_BAROMETER: "thermometer 200.000"},
            ),
        ),
        verticals={"thermometer_height": "height", "thermometer_altitude": "altitude"},
        synonyms={
            "tempSingleFinalQF": "finalQF",
            "tempTripleFinalQF": "finalQF",
            "tempTriple": "tempSingle",
        },
    ),
    NeonProduct(
        tables={"DP1.00041": "ST"},
        title="soil temperature",
        dim="soil_thermometer",
        sensor="soil thermometer",
        streams=(
            NeonStream(
                name="soil_temperature",
                prefix="soilTemp",
                units="degC",
                standard_name="soil_temperature",
                long_name="soil temperature",
                quality_prefix="",
            ),
        ),
        verticals={"soil_thermometer_depth": "depth"},
        synonyms={"soilTempFinalQF": "finalQF"},
        by_plot="soil_temperature",
    ),
    NeonProduct(
        tables={"DP1.00094": "SWS"},
        title="soil water content",
        dim="soil_water_probe",
        sensor="soil water probe",
        streams=(
            NeonStream(
                name="soil_water_content",
                prefix="VSWC",
                units="m3 m-3",
                standard_name="volume_fraction_of_condensed_water_in_soil",
                long_name="volumetric soil water content",
            ),
        ),
        verticals={"soil_water_probe_depth": "depth"},
        by_plot="soil_water_content",
        depths_apart=True,
    ),
    NeonProduct(
        tables={"DP1.00095": "SCO2C"},
        title="soil CO2 concentration",
        dim="soil_co2_probe",
        sensor="soil CO2 probe",
        streams=(
            NeonStream(
                name="soil_co2",
                prefix="soilCO2concentration",
                units="umol mol-1",
                standard_name="",
                long_name="mole fraction of CO2 in the soil's air",
                quality_prefix="",
                attrs={"gas": "CO2", "quantity": "wet_mole_fraction", PLACE: SOIL, PREFERRED: "no"},
            ),
        ),
        verticals={"soil_co2_probe_depth": "depth"},
        synonyms={"soilCO2concentrationFinalQF": "finalQF", "soilCO2FinalQF": "finalQF"},
        by_plot="wet_mole_fraction",
    ),
)
KNOWN_CODES = {code for product in PRODUCTS for code in product.tables}


def product_with_columns(header: str) -> NeonProduct | None:
    """Find the product by the column names in ``header``, the start of a file, or return None."""
    for line in header.splitlines():
        # A quick test that skips most lines of data. Any spelling of startDateTime passes it.
        if "start" not in line.lower():
            continue
        names = _folded_cells(line)
        if "startdatetime" in names:
            for product in PRODUCTS:
                if product.has_mean_among(names):
                    return product
    return None


def product_with_table(file_name: str) -> NeonProduct | None:
    """Find the product whose table a file is named after, as in ``BP_30min.csv``."""
    match = re.search(r"(?:^|\.)([A-Z0-9]+)_\d+_?MIN", file_name.upper())
    if match is None:
        return None
    return next((product for product in PRODUCTS if match[1] in product.tables.values()), None)


def side_table_kind(header: str) -> str:
    """Tell which of NEON's tables without measurements begins with this text.

    Return "positions", "depths" or "variables", or "" for any other text. One of the first five
    lines must have all the column names that identify the table.
    """
    rows = [_folded_cells(line[:4096]) for line in header.split("\n", 5)[:5]]
    for kind, columns in _SIDE_TABLE_COLUMNS.items():
        if any(columns <= row for row in rows):
            return kind
    return ""


def _folded_cells(line: str) -> set[str]:
    """Split a line at any usual separator, and return its cells as ``fold_name`` spells them."""
    return {fold_name(name) for name in re.split(r"[,;\t|]|\" \"", line)}


@dataclass(frozen=True)
class FileName:
    """The parts of a NEON file name, in upper case. Each is empty where the name lacks it."""

    site: str  # CPER
    code: str  # of the product: DP1.00004
    position: str  # of the sensor, horizontal and vertical: 000.025
    minutes: str  # the averaging period: 30
    published: str  # 20240301T000000

    @classmethod
    def parse(cls, name: str) -> "FileName":
        """Take a file's name or path apart."""
        parts = {}
        for key, pattern in _NAME_PARTS.items():
            match = re.search(pattern, name, re.IGNORECASE)
            parts[key] = match[match.lastindex or 0].upper() if match else ""
        # The side tables of a stacked download have only the number, as in variables_00004.csv.
        if parts["code"].isdigit():
            parts["code"] = f"DP1.{parts['code']}"
        return cls(**parts)


def release_of(path: str) -> str:
    """Return the last release tag in a file's path, such as RELEASE-2024, or "" if it has none."""
    tags: list[str] = _RELEASE.findall(str(Path(path).absolute()))
    return tags[-1] if tags else ""


def code_of_folder(path: str) -> str:
    """Return the product code in the name of a file's folder, or "" unless it has exactly one."""
    codes = set(re.findall(r"DP1\.\d{5}", Path(path).absolute().parent.name))
    return codes.pop() if len(codes) == 1 else ""
