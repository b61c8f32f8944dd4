"""What the groups and terms of NEON's eddy covariance bundle hold."""

import re
from typing import NamedTuple

from xneon.catalog._gases import find_gas, standard_name
from xneon.io._archive import Member
from xneon.io.neon._products import NeonProduct, NeonStream
from xneon.meaning._attributes import CELL, HUT, PLACE, POSITION, PREFERRED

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
