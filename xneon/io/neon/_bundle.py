"""Read the ``dp01`` tables of NEON's eddy covariance bundle, which is HDF5.

A table is at ``SITE/dp01/<kind>/<group>/<subgroup>/<term>``, for example at
``ONAQ/dp01/data/isoCo2/000_010_09m/rtioMoleDryCo2``. The kind is ``data`` for the statistics,
``ucrt`` for their uncertainty and ``qfqm`` for their flags. A group is an analyser or another kind
of sensor. A subgroup is a level of the tower or a reference gas, with an averaging period. A term
is a measured quantity, and becomes one variable.

The first half of the file says what the terms mean, and ``BundleReader`` reads the tables.
"""

import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xneon._errors import InputError
from xneon._typing import Array
from xneon.catalog._attributes import CELL, HUT, PLACE, POSITION, PREFERRED
from xneon.catalog._gases import find_gas, standard_name
from xneon.companions._sources import label_text
from xneon.io._archive import InputFile
from xneon.io.neon._products import NeonProduct, NeonStream
from xneon.io.neon._tables import NANOSECONDS_PER_MINUTE, ColumnArrays, LabelColumn, file_labels

BUNDLE_CODE = "DP4.00200"
LEVEL_DIM, REFERENCE_DIM = "level", "reference"

_HDF5_START = b"\x89HDF"
_NANOSECONDS_PER_SECOND = 10**9
# As in 000_010_30m for a level, or co2High_09m for a reference gas.
_SUBGROUP = re.compile(
    r"(?:(?P<horizontal>\d{3})_(?P<vertical>\d{3})|(?P<gas>[A-Za-z]\w*))_(?P<minutes>\d+)m"
)
# The fields of each kind of table, with their folded names in NEON's other products.
_FIELDS = {
    "data": {
        "mean": "mean",
        "min": "minimum",
        "max": "maximum",
        "vari": "variance",
        "numSamp": "numpts",
    },
    "ucrt": {"se": "stdermean"},
    "qfqm": {"qfFinl": "finalqf", "qfSci": "finalqfscirvw", "qfSciRevw": "finalqfscirvw"},
}
_UNIT_SPELLINGS = {"C": "degC", "%": "percent", "permill": "1e-3", "-": "1", "NA": "1"}


class _BundleGroup(NamedTuple):
    """What is known about one HDF5 group of the bundle, which is an analyser or another sensor.

    Attributes
    ----------
    analyser
        The gas analyser that the group belongs to, or "" for a sensor of the open air.
    repeats_air
        Whether its readings of the air in the cell, in the hut and at the tower repeat the readings
        in another group of the same analyser.
    by_level
        Whether it has several levels.
    temperature_name
        The variable that its term ``temp`` is a part of, if several groups make one together.
    """

    analyser: str = ""
    repeats_air: bool = False
    by_level: bool = True
    temperature_name: str = ""


GROUPS = {
    "isoCo2": _BundleGroup("CO2 isotope analyser"),
    "ch4Conc": _BundleGroup("CO2 isotope analyser", repeats_air=True),
    "isoH2o": _BundleGroup("water isotope analyser"),
    "co2Stor": _BundleGroup("storage analyser"),
    "h2oStor": _BundleGroup("storage analyser", repeats_air=True),
    "co2Turb": _BundleGroup("turbulence analyser"),
    "h2oTurb": _BundleGroup("turbulence analyser", repeats_air=True),
    "tempAirLvl": _BundleGroup(temperature_name="tower_air_temperature"),
    "tempAirTop": _BundleGroup(temperature_name="tower_air_temperature"),
    "presBaro": _BundleGroup(by_level=False),
}


class _BundleTerm(NamedTuple):
    """The attributes that say what a term of the bundle, a quantity such as ``presAtm``, means."""

    long_name: str
    attrs: dict[str, str]
    standard_name: str = ""


def _gas_term(long_name: str, formula: str, quantity: str, place: str = "") -> _BundleTerm:
    """Describe a gas concentration in the bundle.

    ``place`` is where it is measured, such as the analyser's cell, or "" for the open air. Only a
    concentration in the open air gets a CF standard name.
    """
    attrs = {"gas": formula, "quantity": quantity}
    if place:
        return _BundleTerm(long_name, attrs | {PLACE: place})
    return _BundleTerm(long_name, attrs, standard_name(find_gas(formula), quantity) or "")


def _terms_of_gas(suffix: str) -> dict[str, _BundleTerm]:
    """Describe the mole fractions and the density of a gas that NEON spells like ``Co2``."""
    gas = suffix.upper()
    return {
        f"rtioMoleDry{suffix}": _gas_term(f"dry mole fraction of {gas}", gas, "dry_mole_fraction"),
        f"rtioMoleWet{suffix}": _gas_term(f"wet mole fraction of {gas}", gas, "wet_mole_fraction"),
        # All of NEON's analysers have a closed path.
        f"densMole{suffix}": _gas_term(
            f"molar density of {gas} in the cell", gas, "molar_density", CELL
        ),
    }


_CELL_PRESSURE = _BundleTerm("pressure in the cell", {"quantity": "air_pressure", PLACE: CELL})
_CELL_TEMPERATURE = _BundleTerm(
    "temperature in the cell", {"quantity": "air_temperature", PLACE: CELL}
)
_ANALYSER_TERMS = {
    **_terms_of_gas("Co2"),
    **_terms_of_gas("H2o"),
    **_terms_of_gas("Ch4"),
    "pres": _CELL_PRESSURE,
    "presSum": _CELL_PRESSURE,
    "temp": _CELL_TEMPERATURE,
    "tempAve": _CELL_TEMPERATURE,
    "tempDew": _BundleTerm("dew point in the cell", {"quantity": "dew_point", PLACE: CELL}),
    "presAtm": _BundleTerm("air pressure beside the analyser", {PREFERRED: "no"}, "air_pressure"),
    "tempEnvHut": _BundleTerm(
        "temperature in the hut", {"quantity": "air_temperature", PLACE: HUT}
    ),
    # It gets no `quantity`, so that it is not used as the air pressure, as a barometer in a hut
    # would be.
    "presEnvHut": _BundleTerm("presEnvHut, of the hut's own air", {PLACE: HUT}),
    "rhEnvHut": _BundleTerm(
        "humidity in the hut",
        {"quantity": "relative_humidity", "saturation_phase": "water", PLACE: HUT},
    ),
    "rtioMoleWetH2oEnvHut": _gas_term(
        "wet mole fraction of H2O in the hut", "H2O", "wet_mole_fraction", HUT
    ),
}
_OPEN_AIR_TERMS = {
    "temp": _BundleTerm("air temperature (tempAirLvl, tempAirTop)", {}, "air_temperature"),
    "presAtm": _BundleTerm("station pressure", {}, "air_pressure"),
    "presCor": _BundleTerm(
        "sea-level pressure", {PREFERRED: "no"}, "air_pressure_at_mean_sea_level"
    ),
}


def _variable_name(group: str, term: str) -> str:
    """Name the variable for a measured quantity (``term``) as ``<group>_<term>``.

    The exception is the tower's air temperature, whose two groups share one variable.
    """
    if term == "temp" and GROUPS[group].temperature_name:
        return GROUPS[group].temperature_name
    return f"{group}_{term}"


def _term_as_product(
    group_name: str, term: str, units: str, *, reference_gases: bool
) -> NeonProduct:
    """Describe one measured quantity (``term``) of an HDF5 group as a product with one variable.

    Terms may differ in their times and levels, so each term is a product with its own grid.
    """
    group = GROUPS[group_name]
    known_terms = _ANALYSER_TERMS if group.analyser else _OPEN_AIR_TERMS
    meaning = known_terms.get(term, _BundleTerm(f"NEON's {term}", {}))
    long_name, attrs = meaning.long_name, dict(meaning.attrs)
    if group.analyser:
        long_name += f", {group_name}"
        if reference_gases:
            long_name += ", with a reference gas"
        attrs[POSITION] = group.analyser
        # Another group of this analyser has the same readings, and is to be used first.
        if group.repeats_air and ("gas" not in attrs or attrs.get(PLACE) == HUT):
            attrs[PREFERRED] = "no"
    stream = NeonStream(
        name=_variable_name(group_name, term),
        prefix="",
        units=units,
        standard_name=meaning.standard_name,
        long_name=long_name,
        attrs=attrs,
    )
    dim = REFERENCE_DIM if reference_gases else LEVEL_DIM
    return NeonProduct(
        tables={BUNDLE_CODE: group_name},
        title="eddy covariance bundle",
        dim=dim if group.by_level else None,
        sensor="reference gas" if reference_gases else "inlet or sensor",
        streams=(stream,),
    )


def is_bundle(member: InputFile, *, named: bool = False) -> bool:
    """Tell whether a file belongs to NEON's eddy covariance bundle, by its name or first bytes.

    A netCDF-4 file is HDF5 too. So an arbitrary HDF5 file counts only if the caller has ``named``
    it. A file that was found in a folder needs an HDF5 suffix, and also the bundle's product code
    in its name or the bundle's group names in its first bytes.
    """
    has_suffix = member.name.lower().endswith((".h5", ".hdf5"))
    if has_suffix and BUNDLE_CODE in member.name.upper():
        return True
    if not has_suffix and not named:
        return False
    head = member.read(16384)
    return head.startswith(_HDF5_START) and (named or b"dp01" in head or b"objDesc" in head)


class Tower(NamedTuple):
    """Where a site's tower stands, as one file says. What the file does not say is NaN or empty."""

    latitude: float
    longitude: float
    elevation: float  # of the tower's foot, in m
    heights: tuple[float, ...]  # of its levels above the ground, in m, from the lowest

    def height_of(self, position: str) -> float:
        """Return the height of a tower level in m, or NaN if the position is not a known level.

        ``position`` is NEON's code: 000.010 is the lowest level, 000.020 the second, and so on.
        """
        level, between_levels = divmod(int(position[-3:]), 10)
        if position.startswith("000") and not between_levels and 0 < level <= len(self.heights):
            return self.heights[level - 1]
        return np.nan


class BundleReader:
    """The reader of the bundle's files in one call, for one averaging period in ``minutes``.

    It reads the tower's levels or, with ``reference_gases``, the reference gases instead.

    Attributes
    ----------
    file_count
        The number of files that were read.
    towers
        For each site with rows, what each file says of its tower, by the file's first time.
    periods
        The averaging periods, in minutes, of all the levels or reference gases that were seen.
    """

    def __init__(self, minutes: int, reference_gases: bool) -> None:
        self._minutes = minutes
        self._reference_gases = reference_gases
        self._products: dict[str, NeonProduct] = {}
        self.file_count = 0
        self.towers: dict[str, dict[np.datetime64, Tower]] = {}
        self.periods: set[int] = set()

    def read(self, member: InputFile) -> list[tuple[NeonProduct, ColumnArrays]]:
        """Read one file, and return the product and the rows of each of its wanted tables."""
        try:
            import h5py
        except ImportError:
            raise InputError(
                f"{member.place} is of NEON's eddy covariance bundle, which xneon reads through "
                "h5py. Install that, as with pip install 'xneon[hdf5]'."
            ) from None
        tables = []
        try:
            # Without a lock, which some network file systems refuse.
            with h5py.File(member.path or io.BytesIO(member.read(-1)), "r", locking=False) as file:
                sites = [name for name in file if f"{name}/dp01/data" in file]
                for site in sites:
                    tables += self._read_site(file[site], site, member)
        except InputError:  # which is a ValueError too
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{member.place} is truncated, damaged or not as NEON published it ({error}). "
                "Download it again."
            ) from error
        if not sites:
            raise InputError(
                f"{member.place} has no group SITE/dp01/data, so it is not of {BUNDLE_CODE}. Open "
                "netCDF files with xneon.open_dataset."
            )
        self.file_count += 1
        return tables

    def _read_site(
        self, root: Any, site: str, member: InputFile
    ) -> list[tuple[NeonProduct, ColumnArrays]]:
        """Read the wanted tables in a site's HDF5 group, ``root``, and note the site's tower."""
        tables = []
        for group, subgroup, position in self._wanted_subgroups(root["dp01/data"]):
            for term, table in root["dp01/data"][group][subgroup].items():
                rows = _read_term(root["dp01"], f"{group}/{subgroup}/{term}", self._minutes)
                if row_count := len(rows["time"]):
                    rows["site"] = LabelColumn.constant(site, row_count)
                    rows["position"] = LabelColumn.constant(position, row_count)
                    product = self._product_for(group, term, _units_of_mean(table), member)
                    tables.append((product, rows | file_labels(member, row_count)))
        if tables:
            first_time = min(rows["time"].min() for _, rows in tables)
            self.towers.setdefault(site, {})[first_time] = _read_tower(root.attrs)
        return tables

    def _wanted_subgroups(self, data: Any) -> Iterator[tuple[str, str, str]]:
        """Yield the group, the name and the position or gas of each subgroup that is to be read.

        ``data`` is a site's ``dp01/data``. A subgroup is a tower level or a reference gas, with an
        averaging period. Every period that is seen is noted in ``periods``, wanted or not.
        """
        for group in GROUPS:
            if group not in data:
                continue
            for subgroup, terms in data[group].items():
                parts = _SUBGROUP.fullmatch(subgroup)
                if not parts or not len(terms) or bool(parts["gas"]) != self._reference_gases:
                    continue
                minutes = int(parts["minutes"])
                self.periods.add(minutes)
                if minutes == self._minutes:
                    position = parts["gas"] or f"{parts['horizontal']}.{parts['vertical']}"
                    yield group, subgroup, position

    def _product_for(self, group: str, term: str, units: str, member: InputFile) -> NeonProduct:
        """Return the product for a measured quantity (``term``), which is made on first use.

        Refuse the file if its ``units`` differ from the units in earlier tables.
        """
        name = _variable_name(group, term)
        if name not in self._products:
            self._products[name] = _term_as_product(
                group, term, units, reference_gases=self._reference_gases
            )
        earlier_units = self._products[name].streams[0].units
        if units != earlier_units:
            raise InputError(
                f"{group}/{term} is in {units!r} in {member.place}, but elsewhere in "
                f"{earlier_units!r}. Open the files separately."
            )
        return self._products[name]


def _units_of_mean(table: Any) -> str:
    """Return the units of an HDF5 table's field ``mean``, in a spelling that xneon reads."""
    # The attribute has a unit for each field, in their order, or one for all.
    units = [label_text(unit) for unit in np.ravel(table.attrs.get("unit", []))]
    if len(units) not in (1, len(table.dtype.names)):
        raise ValueError(f"{table.name} has {len(units)} units for its fields")
    written = units[0 if len(units) == 1 else table.dtype.names.index("mean")].strip()
    # NEON puts the species into a unit, as in `umolCo2 mol-1`.
    return _UNIT_SPELLINGS.get(written) or re.sub(r"(?<=mol)(?:Co2|H2o|Ch4)", "", written)


def _read_term(dp01: Any, path: str, minutes: int) -> ColumnArrays:
    """Read the statistics of one measured quantity, with their standard errors and flags.

    ``path`` is ``<group>/<subgroup>/<term>``, and ``minutes`` is the averaging period. The columns
    of the result have the names in ``_FIELDS``, such as ``mean`` and ``finalqf``. In addition,
    ``time`` is each window's start, and ``end`` its end in nanoseconds since 1970.
    """
    data = dp01["data"][path][()]
    start, end = _nanoseconds(data["timeBgn"]), _nanoseconds(data["timeEnd"])
    # Some groups give the time of a window's last sample as its end, which is up to a second short.
    # All ends are moved by the largest such shortfall.
    short_of_whole_minutes = (start - end) % NANOSECONDS_PER_MINUTE
    end += short_of_whole_minutes[short_of_whole_minutes <= _NANOSECONDS_PER_SECOND].max(initial=0)
    rows: ColumnArrays = {"time": start.view("datetime64[ns]"), "end": end}
    for kind, fields in _FIELDS.items():
        if f"{kind}/{path}" not in dp01:
            continue
        if kind == "data":
            table, matching_rows = data, np.arange(len(data))
        else:
            table = dp01[kind][path][()]
            matching_rows = _matching_rows(table, data)
        for field in fields.keys() & table.dtype.names:
            # A window without a match has the index -1, and so gets the NaN.
            rows[fields[field]] = np.append(table[field].astype(float), np.nan)[matching_rows]
    if "stdermean" not in rows and {"variance", "numpts"} <= rows.keys():
        # NEON computes its own standard error in the same way.
        counts = np.where(rows["numpts"], rows["numpts"], np.nan)
        rows["stdermean"] = np.sqrt(rows["variance"] / counts)
    # A day without a measurement has one blank row from midnight to midnight.
    is_blank_day = np.isnan(rows["mean"]) & (end - start > 2 * minutes * NANOSECONDS_PER_MINUTE)
    return {key: values[~is_blank_day] for key, values in rows.items()}


def _matching_rows(table: Array, data: Array) -> Array:
    """Find, for each row of ``data``, the row of ``table`` with the same start time, or else -1."""
    row_by_start = {start: row for row, start in enumerate(table["timeBgn"].tolist())}
    return np.array([row_by_start.get(start, -1) for start in data["timeBgn"].tolist()], np.intp)


def _nanoseconds(timestamps: Array) -> Array:
    """Convert timestamps in ISO 8601 to nanoseconds since 1970, in UTC."""
    times = pd.to_datetime(timestamps.astype("S").astype(str), format="ISO8601", utc=True)
    if times.hasnans:
        raise ValueError("a row has no time")
    return times.tz_convert(None).as_unit("ns").to_numpy(copy=True).view(np.int64)


def _read_tower(attrs: Any) -> Tower:
    """Read a tower's place and the heights of its levels from the attributes of a site's group."""

    def first_number(key: str) -> float:
        return next(iter(_numbers_in_attribute(attrs, key)), np.nan)

    return Tower(
        latitude=first_number("LatTow"),
        longitude=first_number("LonTow"),
        elevation=first_number("ElevRefeTow"),
        heights=tuple(_numbers_in_attribute(attrs, "DistZaxsLvlMeasTow")),
    )


def _numbers_in_attribute(attrs: Any, key: str) -> list[float]:
    """Read the numbers in an HDF5 attribute, which may be text. Return ``[]`` if that fails."""
    try:
        items = np.ravel(attrs[key])
        texts = [item.decode() if isinstance(item, bytes) else str(item) for item in items]
        return [float(text) for text in " ".join(texts).replace(",", " ").split()]
    except (KeyError, ValueError):
        return []
