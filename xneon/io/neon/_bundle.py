"""Read the ``dp01`` tables of NEON's eddy covariance bundle, which is HDF5."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xneon._errors import InputError
from xneon._typing import Array
from xneon.catalog._attributes import CELL, HUT, PLACE, POSITION, PREFERRED
from xneon.catalog._gases import find_gas, standard_name
from xneon.companions._sources import label_text
from xneon.io._archive import Member
from xneon.io.neon._products import NeonProduct, NeonStream
from xneon.io.neon._tables import Columns, Labels, file_labels

BUNDLE = "DP4.00200"
LEVEL, REFERENCE = "level", "reference"
_HDF5_START = b"\x89HDF"


class _BundleTerm(NamedTuple):
    long_name: str
    attrs: dict[str, str]
    standard_name: str = ""


class _Group(NamedTuple):
    """A group with `repeats` has the same air of cell, hut and tower as another of its analyser.

    The terms in `joined` are parts of the variable of that name.
    """

    analyser: str = ""
    repeats: bool = False
    by_level: bool = True
    joined: str = ""


GROUPS = {
    "isoCo2": _Group("CO2 isotope analyser"),
    "ch4Conc": _Group("CO2 isotope analyser", repeats=True),
    "isoH2o": _Group("water isotope analyser"),
    "co2Stor": _Group("storage analyser"),
    "h2oStor": _Group("storage analyser", repeats=True),
    "co2Turb": _Group("turbulence analyser"),
    "h2oTurb": _Group("turbulence analyser", repeats=True),
    "tempAirLvl": _Group(joined="tower_air_temperature"),
    "tempAirTop": _Group(joined="tower_air_temperature"),
    "presBaro": _Group(by_level=False),
}


def _amount(words: str, formula: str, quantity: str, place: str = "") -> _BundleTerm:
    attrs = {"gas": formula, "quantity": quantity} | ({PLACE: place} if place else {})
    named = "" if place else standard_name(find_gas(formula), quantity)
    return _BundleTerm(words.format(formula), attrs, named or "")


_CELL_PRESSURE = _BundleTerm("pressure in the cell", {"quantity": "air_pressure", PLACE: CELL})
_CELL_TEMPERATURE = _BundleTerm(
    "temperature in the cell", {"quantity": "air_temperature", PLACE: CELL}
)
_IN_THE_HUT = {"saturation_phase": "water", PLACE: HUT}
_OF_AN_ANALYSER = {
    **{
        prefix + term: _amount(words, term.upper(), quantity, place)
        for term in ("Co2", "H2o", "Ch4")
        for prefix, words, quantity, place in (
            ("rtioMoleDry", "dry mole fraction of {}", "dry_mole_fraction", ""),
            ("rtioMoleWet", "wet mole fraction of {}", "wet_mole_fraction", ""),
            # All of NEON's analysers have a closed path.
            ("densMole", "molar density of {} in the cell", "molar_density", CELL),
        )
    },
    "pres": _CELL_PRESSURE,
    "presSum": _CELL_PRESSURE,
    "temp": _CELL_TEMPERATURE,
    "tempAve": _CELL_TEMPERATURE,
    "tempDew": _BundleTerm("dew point in the cell", {"quantity": "dew_point", PLACE: CELL}),
    "presAtm": _BundleTerm("air pressure beside the analyser", {PREFERRED: "no"}, "air_pressure"),
    "tempEnvHut": _BundleTerm(
        "temperature in the hut", {"quantity": "air_temperature", PLACE: HUT}
    ),
    # With a quantity, it would serve as any barometer in a hut does.
    "presEnvHut": _BundleTerm("presEnvHut, of the hut's own air", {PLACE: HUT}),
    "rhEnvHut": _BundleTerm(
        "humidity in the hut", {"quantity": "relative_humidity", **_IN_THE_HUT}
    ),
    "rtioMoleWetH2oEnvHut": _amount(
        "wet mole fraction of {} in the hut", "H2O", "wet_mole_fraction", HUT
    ),
}
_OF_THE_AIR = {
    "temp": _BundleTerm("air temperature (tempAirLvl, tempAirTop)", {}, "air_temperature"),
    "presAtm": _BundleTerm("station pressure", {}, "air_pressure"),
    "presCor": _BundleTerm(
        "sea-level pressure", {PREFERRED: "no"}, "air_pressure_at_mean_sea_level"
    ),
}
_UNITS = {"C": "degC", "%": "percent", "permill": "1e-3", "-": "1", "NA": "1"}


def is_bundle(member: Member, *, named: bool = False) -> bool:
    """Whether a file is one of the bundle's. A netCDF-4 file begins as they do."""
    is_h5 = member.name.lower().endswith((".h5", ".hdf5"))
    if is_h5 and BUNDLE in member.name.upper():
        return True
    head = member.read(16384) if is_h5 or named else b""
    return head.startswith(_HDF5_START) and (named or b"dp01" in head or b"objDesc" in head)


def variable_name(group: str, term: str) -> str:
    return (term == "temp" and GROUPS[group].joined) or f"{group}_{term}"


def unit_text(written: str) -> str:
    """NEON puts the species into a unit, as in `umolCo2 mol-1`."""
    return _UNITS.get(written) or re.sub(r"(?<=mol)(?:Co2|H2o|Ch4)", "", written)


def product_of(name: str, term: str, units: str, *, of_references: bool) -> NeonProduct:
    """One term of one group. Terms may differ in their rows, so each has a grid of its own."""
    group = GROUPS[name]
    known = (_OF_AN_ANALYSER if group.analyser else _OF_THE_AIR).get(term)
    words, attrs, standard = known or _BundleTerm(f"NEON's {term}", {})
    if group.analyser:
        words = f"{words}, {name}" + ", with a reference gas" * of_references
        attrs = attrs | {POSITION: group.analyser}
        if group.repeats and ("gas" not in attrs or attrs.get(PLACE) == HUT):
            attrs |= {PREFERRED: "no"}
    stream = NeonStream(variable_name(name, term), "", units, standard, words, attrs=attrs)
    dim, sensor = (REFERENCE, "reference gas") if of_references else (LEVEL, "inlet or sensor")
    title = "eddy covariance bundle"
    return NeonProduct({BUNDLE: name}, title, dim if group.by_level else None, sensor, (stream,))


_SUBGROUP = re.compile(r"(?:(\d{3})_(\d{3})|([A-Za-z]\w*))_(\d+)m")
# The fields of each kind of table, with their names in NEON's other products.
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
_SECOND = 10**9
_MINUTE = 60 * _SECOND


class Tower(NamedTuple):
    """A site's attributes: `heights` above the ground, from the lowest level."""

    latitude: float
    longitude: float
    elevation: float
    heights: tuple[float, ...]

    def height_of(self, position: str) -> float:
        number, between = divmod(int(position[-3:]), 10)
        on_it = position.startswith("000") and not between and 0 < number <= len(self.heights)
        return self.heights[number - 1] if on_it else np.nan


class Bundles:
    """The files of one call. `towers` has each site's, by the first time of each file."""

    def __init__(self, minutes: int, reference_gases: bool) -> None:
        self._minutes, self._references = minutes, reference_gases
        self._products: dict[str, NeonProduct] = {}
        self.files = 0
        self.towers: dict[str, dict[np.datetime64, Tower]] = {}
        self.periods: set[int] = set()

    def read(self, member: Member) -> list[tuple[NeonProduct, Columns]]:
        try:
            import h5py
        except ImportError:
            raise InputError(
                f"{member.place} is of NEON's eddy covariance bundle, which xneon reads through "
                "h5py. Install that, as with pip install 'xneon[hdf5]'."
            ) from None
        try:
            # Without a lock, which some network file systems refuse.
            with h5py.File(member.path or io.BytesIO(member.read(-1)), "r", locking=False) as file:
                sites = [name for name in file if f"{name}/dp01/data" in file]
                found = [each for site in sites for each in self._site(file[site], site, member)]
        except InputError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{member.place} is truncated, damaged or not as NEON published it ({error}). "
                "Download it again."
            ) from error
        if not sites:
            raise InputError(
                f"{member.place} has no group SITE/dp01/data, so it is not of {BUNDLE}. Open "
                "netCDF files with xneon.open_dataset."
            )
        self.files += 1
        return found

    def _site(self, root: Any, site: str, member: Member) -> list[tuple[NeonProduct, Columns]]:
        found = []
        for group, subgroup, label in self._wanted(root["dp01/data"]):
            for term, table in root["dp01/data"][group][subgroup].items():
                rows = _rows(root["dp01"], f"{group}/{subgroup}/{term}", self._minutes)
                if count := len(rows["time"]):
                    labels = {"site": site, "position": label}
                    rows |= {key: Labels.alike(text, count) for key, text in labels.items()}
                    product = self._product(group, term, _units(table), member)
                    found.append((product, rows | file_labels(member, count)))
        if found:
            first = min(rows["time"].min() for _, rows in found)
            self.towers.setdefault(site, {})[first] = _tower(root.attrs)
        return found

    def _wanted(self, data: Any) -> Iterator[tuple[str, str, str]]:
        for group in (name for name in GROUPS if name in data):
            for subgroup, terms in data[group].items():
                named = _SUBGROUP.fullmatch(subgroup)
                if named and len(terms) and bool(named[3]) == self._references:
                    self.periods.add(int(named[4]))
                    if int(named[4]) == self._minutes:
                        yield group, subgroup, named[3] or f"{named[1]}.{named[2]}"

    def _product(self, group: str, term: str, units: str, member: Member) -> NeonProduct:
        name = variable_name(group, term)
        if name not in self._products:
            self._products[name] = product_of(group, term, units, of_references=self._references)
        if (earlier := self._products[name].streams[0].units) != units:
            raise InputError(
                f"{group}/{term} is in {units!r} in {member.place}, but elsewhere in {earlier!r}. "
                "Open the files separately."
            )
        return self._products[name]


def _units(table: Any) -> str:
    """The attribute has a unit for each field, in their order; or one for all."""
    units = [label_text(unit) for unit in np.ravel(table.attrs.get("unit", []))]
    if len(units) not in (1, len(table.dtype.names)):
        raise ValueError(f"{table.name} has {len(units)} units for its fields")
    return unit_text(units[0 if len(units) == 1 else table.dtype.names.index("mean")].strip())


def _rows(dp01: Any, path: str, minutes: int) -> Columns:
    """A term's statistics, with the standard errors and flags of the same windows."""
    data = dp01["data"][path][()]
    start, end = _ticks(data["timeBgn"]), _ticks(data["timeEnd"])
    # Some groups give the time of a window's last sample as its end.
    short = -(end - start) % _MINUTE
    end += short[short <= _SECOND].max(initial=0)
    rows: Columns = {"time": start.view("datetime64[ns]"), "end": end}
    for kind, fields in _FIELDS.items():
        if f"{kind}/{path}" in dp01:
            table = data if kind == "data" else dp01[kind][path][()]
            at = np.arange(len(data)) if table is data else _matching(table, data)
            for field in fields.keys() & table.dtype.names:
                rows[fields[field]] = np.append(table[field].astype(float), np.nan)[at]
    if "stdermean" not in rows and {"variance", "numpts"} <= rows.keys():
        # Which is how NEON has it.
        rows["stdermean"] = np.sqrt(
            rows["variance"] / np.where(rows["numpts"], rows["numpts"], np.nan)
        )
    # A day without a measurement has one blank row from midnight to midnight.
    kept = ~(np.isnan(rows["mean"]) & (end - start > 2 * minutes * _MINUTE))
    return {key: values[kept] for key, values in rows.items()}


def _matching(table: Array, data: Array) -> Array:
    """The row of `table` for each row of `data`; -1 for none."""
    rows = {stamp: row for row, stamp in enumerate(table["timeBgn"].tolist())}
    return np.array([rows.get(stamp, -1) for stamp in data["timeBgn"].tolist()], np.intp)


def _ticks(stamps: Array) -> Array:
    times = pd.to_datetime(stamps.astype("S").astype(str), format="ISO8601", utc=True)
    if times.hasnans:
        raise ValueError("a row has no time")
    return times.tz_convert(None).as_unit("ns").to_numpy(copy=True).view(np.int64)


def _tower(attrs: Any) -> Tower:
    def numbers(key: str) -> list[float]:
        with suppress(KeyError, ValueError):
            texts = [v.decode() if isinstance(v, bytes) else str(v) for v in np.ravel(attrs[key])]
            return [float(text) for text in " ".join(texts).replace(",", " ").split()]
        return []

    north, east, up = ([*numbers(key), np.nan][0] for key in ("LatTow", "LonTow", "ElevRefeTow"))
    return Tower(north, east, up, tuple(numbers("DistZaxsLvlMeasTow")))
