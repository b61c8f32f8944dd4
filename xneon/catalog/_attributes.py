"""Name and read the attributes that say what a variable is and what it was made from."""

import json
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeAlias

from xneon.catalog._gases import read_standard_name
from xneon.catalog._quantities import CATALOG, OTHER_KINDS, SOIL_WATER, Kind
from xneon.units._parsing import try_unit

_OURS = frozenset(name for kind in CATALOG.values() for name in kind.standard_names)
_MODIFIERS = ("detection_minimum", "number_of_observations", "standard_error", "status_flag")


@cache
def cf_names() -> frozenset[str]:
    lines = Path(__file__).with_name("cf_standard_names.txt").read_text("utf-8").splitlines()
    return frozenset(line for line in lines if not line.startswith("#"))


@lru_cache(maxsize=4096)
def is_standard_name(text: str) -> bool:
    """With or without a modifier. One that is built on CF's pattern for a gas counts too."""
    name, _, modifier = text.partition(" ")
    if modifier.strip() not in ("", *_MODIFIERS):
        return False
    return name in _OURS or read_standard_name(name) is not None or name in cf_names()


Attrs: TypeAlias = Mapping[Any, Any]

# Why a variable is taken for what it is. Without this it is used only if the caller names it.
EVIDENCE = "xneon_evidence"
# What its name or description suggests but does not settle: a gas, catalogue keys, telling words.
HINTS = "xneon_hints"
# The amounts of a gas that its description allows.
DESCRIBED = "xneon_described"
# It is a statistic of some variable, or that one's altitude, and so is not searched.
ASIDE = "xneon_aside"
# It is named exactly after its standard name, which settles a tie.
EXACT_NAME = "xneon_exact_name"
# Among others of its kind, its producer means it to be used first ("yes") or last ("no").
PREFERRED = "xneon_preferred"
# Where it was measured: one of PLACES, and which of several sensors or heights it is.
PLACE = "xneon_place"
POSITION = "xneon_position"
PLACES = SURFACE, ALOFT, SOIL, CELL, HUT = ("surface", "aloft", "soil", "cell", "hut")
# The codes of a flag that let a value pass, as JSON: numbers, or patterns for text.
GOOD_CODES = "xneon_good"
# For a flag that is a share or a score, the least that lets a value pass.
GOOD_FROM = "xneon_good_from"
# By its name it labels the data, as a coordinate would: "time" or "station".
LABEL = "xneon_label"
# The one of its flags that speaks for all.
FINAL_FLAG = "xneon_final_flag"
# The variable that holds the altitude at which it was measured.
MEASURED_AT = "xneon_altitude"
# On the labels of sensors that are written "plot.level": the key of the kind that they measure.
BY_PLOT = "xneon_by_plot"
# The dimension and the label of the thermometer that a pressure is reduced with before any other.
AT_BAROMETER = "xneon_at_barometer"
# The name that was read, which still counts after a rename.
NAME_READ = "xneon_name"
# The attributes that were inferred, as JSON: each with its value before and after.
INFERRED = "xneon_inferred"
_DERIVED = frozenset(
    {
        EVIDENCE,
        LABEL,
        HINTS,
        DESCRIBED,
        ASIDE,
        EXACT_NAME,
        FINAL_FLAG,
        MEASURED_AT,
        NAME_READ,
        INFERRED,
    }
)

# The dialect that said what a variable is: one that was recognised, or one that the caller gave.
DIALECT = "xneon_dialect"
GIVEN_DIALECT = "xneon_given_dialect"

# What says which quantity a variable holds.
IDENTITY = ("standard_name", "gas", "quantity")
VALID = ("valid_range", "valid_min", "valid_max")
NAME_ONLY = "name only"
# Evidence that only serves where there is none of the others.
BESIDE_FOREIGN = "name, as its standard name is not CF's"
WEAK = BY_DESCRIPTION, BY_PART_OF_NAME, BY_UNITS = ("description", "part of the name", "units")
GUESSES = (NAME_ONLY, BESIDE_FOREIGN, *WEAK)
DESCRIPTIONS = ("long_name", "description")

_BY_STANDARD_NAME = {name: kind for kind in OTHER_KINDS.values() for name in kind.standard_names}


class Rank(IntEnum):
    """Of two variables of one kind, that of the lower rank is chosen.

    A standard name stands before a recognised dialect, so that users can choose by setting one.
    """

    GIVEN_DIALECT = 0
    STATED = 1
    RECOGNISED_DIALECT = 2
    NAME_ONLY = 3
    BESIDE_FOREIGN = 4
    WEAK = 5
    CONVERTED = 6


def rank_of(attrs: Attrs) -> Rank:
    if GIVEN_DIALECT in attrs:
        return Rank.GIVEN_DIALECT
    if DIALECT in attrs:
        return Rank.RECOGNISED_DIALECT
    evidence = str(attrs.get(EVIDENCE))
    if evidence not in GUESSES:
        return Rank.STATED
    by_name = {NAME_ONLY: Rank.NAME_ONLY, BESIDE_FOREIGN: Rank.BESIDE_FOREIGN}
    return by_name.get(evidence, Rank.WEAK)


def standard_name_of(attrs: Attrs) -> str:
    """A variable's standard name if it is CF's or a dialect's. Any other is only a description."""
    name = str(attrs.get("standard_name", "")).strip()
    counts = name and (is_standard_name(name) or DIALECT in attrs or GIVEN_DIALECT in attrs)
    return name if counts else ""


def kind_of(attrs: Attrs) -> Kind | None:
    """What a variable is, unless that is an amount of a gas."""
    by_standard_name = _BY_STANDARD_NAME.get(standard_name_of(attrs))
    return by_standard_name or OTHER_KINDS.get(str(attrs.get("quantity", "")))


def hints_of(attrs: Attrs) -> list[str]:
    return str(attrs.get(HINTS, "")).split()


def is_by_mass(attrs: Attrs) -> bool:
    """Of a water content. Its description counts only where its units, such as %, do not say."""
    unit = try_unit(attrs.get("units"))
    if unit and unit.basis:
        return unit.basis == "mass"
    return SOIL_WATER.telling_word in hints_of(attrs)


def is_result(attrs: Attrs) -> bool:
    """Whether xneon computed a variable."""
    return "method" in attrs and "inputs" in attrs


def stated(attrs: Attrs) -> dict[Any, Any]:
    """A variable's attributes without what was inferred. A value edited since then stays."""
    if NAME_READ not in attrs:
        return dict(attrs)
    own = {key: value for key, value in attrs.items() if key not in _DERIVED}
    for key, (before, after) in _inferences(str(attrs.get(INFERRED, "{}"))).items():
        if isinstance(own.get(key), str) and own[key] == after:
            own[key] = before
            if before is None:
                del own[key]
    return own


def with_inferred(own: Attrs, inferred: Mapping[str, str], name: str) -> dict[Any, Any]:
    """The inverse of ``stated``."""
    changes = tuple(
        (key, None if key not in own else as_text(own[key]), value)
        for key, value in inferred.items()
        if key not in _DERIVED
    )
    record = {INFERRED: _record(changes)} if changes else {}
    return {**own, **inferred, NAME_READ: name, **record}


def as_text(value: Any) -> str:
    """An attribute that netCDF may hold as a list of words."""
    listed = not isinstance(value, str | bytes) and getattr(value, "ndim", 1) == 1
    return " ".join(map(str, value)) if listed and hasattr(value, "__len__") else str(value)


@lru_cache(maxsize=4096)
def _record(changes: tuple[tuple[str, str | None, str], ...]) -> str:
    return json.dumps({key: pair for key, *pair in changes}, ensure_ascii=False)


@lru_cache(maxsize=4096)
def _inferences(record: str) -> dict[str, tuple[Any, Any]]:
    with suppress(ValueError, TypeError, AttributeError, RecursionError):
        return {key: (before, after) for key, (before, after) in json.loads(record).items()}
    return {}


# A result's lineage, as the names of the fields that are true, and "from:" a quantity.
LINEAGE = "lineage"
# For the reader: the method of what a mean was taken of, or of a conversion that was screened.
MEAN_OF = "mean_of"
_SWITCHES = ("converted", "supersedes", "mean", "deflection_removed")
_FROM = "from:"


@dataclass(frozen=True)
class Lineage:
    """The facts about a result on which later calls act. A measurement has none.

    Attributes:
        converted: It is computed from other quantities or for another place, so it may be stale.
        supersedes: It is a better version of its first input.
        mean: It is a mean that ``average`` took.
        deflection_removed: It is a plate's flux that needs no correction for deflection.
        converted_from: The quantity that a gas or a humidity was converted from.
    """

    converted: bool = False
    supersedes: bool = False
    mean: bool = False
    deflection_removed: bool = False
    converted_from: str = ""

    @classmethod
    def of(cls, attrs: Attrs) -> "Lineage":
        """Read a variable's lineage from its attributes."""
        if not is_result(attrs):
            return cls()
        if LINEAGE not in attrs:
            return _of_earlier_release(attrs)
        words = str(attrs[LINEAGE]).split()
        sources = [word.removeprefix(_FROM) for word in words if word.startswith(_FROM)]
        switches = {name: name in words for name in _SWITCHES}
        return cls(**switches, converted_from=next(iter(sources), ""))

    def as_text(self) -> str:
        """Return the value of the attribute."""
        words = [name for name in _SWITCHES if getattr(self, name)]
        if self.converted_from:
            words.append(_FROM + self.converted_from)
        return " ".join(words)

    def averaged(self) -> "Lineage":
        """Return the lineage of this variable's mean."""
        return replace(self, supersedes=False, mean=True)

    def screened(self) -> "Lineage":
        """Return the lineage after quality control. A conversion still displaces nothing."""
        return replace(self, supersedes=not self.converted, mean=False)


CONVERTED = Lineage(converted=True)
CLEANED = Lineage(supersedes=True)


def _of_earlier_release(attrs: Attrs) -> Lineage:
    """Read the lineage of a result of 0.1.0 or 0.2.0, which only the wording of its method tells.

    The wordings are those of the stored files, so they must never change.
    """
    is_mean = str(attrs["method"]).startswith("mean over ")
    method = str(attrs.get(MEAN_OF, attrs["method"]))
    if method.startswith("mean over "):
        return Lineage(mean=is_mean)
    is_cleaned = method.startswith(
        (
            "NEON.DOC.000653 B, section 5",
            "NEON.DOC.000814",
            "Zhou et al.",
            "deflection corrected",
            "plausibility tests, despiking",
        )
    )
    return Lineage(
        converted=not is_cleaned,
        supersedes=MEAN_OF not in attrs and (is_cleaned or method.startswith("Ts = T")),
        mean=is_mean,
        deflection_removed="deflection corrected" in method or "in-situ sensitivity" in method,
        converted_from=method.partition("NEON.DOC.000852 B, from ")[2].partition(";")[0],
    )


def source_of(attrs: Attrs, known: Container[str]) -> str:
    """The name of a result's subject, if it is ``known``. A name may have spaces in it."""
    name = str(attrs["inputs"])
    while name and name not in known:
        name = name.rpartition(" ")[0]
    return name
