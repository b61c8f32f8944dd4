"""Name and read the attributes that say what a variable is and what it was made from.

``annotate`` writes these attributes, and every layer above it reads them instead of a variable's
name. The sections are the attributes' names, reading what a variable is, telling the inferred
attributes from the stated ones, and the lineage of results.
"""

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

Attrs: TypeAlias = Mapping[Any, Any]

# The attributes that xneon writes on a variable

# Why the variable is taken for what it is. Without this it is used only if the caller names it.
EVIDENCE = "xneon_evidence"
# What its name or description suggests but does not settle: a gas, catalogue keys, telling words.
HINTS = "xneon_hints"
# The quantities of a gas that its description allows.
DESCRIBED_QUANTITIES = "xneon_described"
# The variable is a statistic or the altitude of another one, and so is not searched as an input.
ASIDE = "xneon_aside"
# The variable is named exactly after its standard name, which settles a tie.
EXACT_NAME = "xneon_exact_name"
# Among others of its kind, its producer means the variable to be used first ("yes") or last ("no").
PREFERRED = "xneon_preferred"
# Where the variable was measured, as one of PLACES.
PLACE = "xneon_place"
# Which of several sensors or heights it is, such as "1_2_1", "10m" or "top".
POSITION = "xneon_position"
# The codes of a flag that let a value pass, as JSON: numbers, or patterns for text.
GOOD_CODES = "xneon_good"
# For a flag that is a fraction or a score, the lowest value that lets a value pass.
GOOD_FROM = "xneon_good_from"
# By its name the variable labels the data, as a coordinate would: "time" or "station".
LABEL_KIND = "xneon_label"
# The name of the flag that sums up the variable's other flags.
FINAL_FLAG = "xneon_final_flag"
# The name of the variable that holds the altitude at which this one was measured.
MEASURED_AT = "xneon_altitude"
# On the labels of sensors that are written "plot.level": the key of the kind that they measure.
BY_PLOT = "xneon_by_plot"
# On a temperature: the dimension and the label of the thermometer that is the first choice for
# reducing a pressure.
AT_BAROMETER = "xneon_at_barometer"
# The name from which the variable's meaning was read, which still counts after a rename.
NAME_READ = "xneon_name"
# The other attributes that were inferred, as JSON: each with its value before and after.
INFERRED = "xneon_inferred"
# The dialect that said what the variable is: one that was recognised, or one that the caller gave.
DIALECT = "xneon_dialect"
GIVEN_DIALECT = "xneon_given_dialect"

# Groups of attributes

# Those that only ``annotate`` writes, and that each of its calls works out afresh.
_ALWAYS_INFERRED = frozenset(
    {
        EVIDENCE,
        LABEL_KIND,
        HINTS,
        DESCRIBED_QUANTITIES,
        ASIDE,
        EXACT_NAME,
        FINAL_FLAG,
        MEASURED_AT,
        NAME_READ,
        INFERRED,
    }
)
# Those that say which quantity a variable holds.
IDENTITY_ATTRS = ("standard_name", "gas", "quantity")
# Those that limit its valid values.
VALID_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
# Those that describe it in words.
DESCRIPTIONS = ("long_name", "description")

# The values of PLACE. Of two places that a name and a description give, the later one counts.

SURFACE = "surface"  # at the ground or at screen level
ALOFT = "aloft"  # on a model's level or a pressure level
SOIL = "soil"
CELL = "cell"  # in an analyser's cell
HUT = "hut"  # indoors, or in a logger's box
PLACES = (SURFACE, ALOFT, SOIL, CELL, HUT)

# The values of EVIDENCE that are xneon's own guesses, the strongest first

NAME_ONLY = "name only"
BESIDE_FOREIGN = "name, as its standard name is not CF's"
BY_DESCRIPTION = "description"
BY_PART_OF_NAME = "part of the name"
BY_UNITS = "units"
GUESSES = (NAME_ONLY, BESIDE_FOREIGN, BY_DESCRIPTION, BY_PART_OF_NAME, BY_UNITS)


# Reading what a variable is

_CATALOGUED_NAMES = frozenset(name for kind in CATALOG.values() for name in kind.standard_names)
_BY_STANDARD_NAME = {name: kind for kind in OTHER_KINDS.values() for name in kind.standard_names}
# The words that CF allows after a standard name.
_MODIFIERS = ("detection_minimum", "number_of_observations", "standard_error", "status_flag")


class Rank(IntEnum):
    """The strength of the evidence for what a variable is. A lower rank is stronger.

    Of two variables of the same kind, the one with the lower rank is chosen as an input. A stated
    attribute, such as a standard name, ranks before a recognised dialect, so that users can choose
    a variable by setting that attribute. ``BESIDE_FOREIGN`` is a well-known name beside a standard
    name that is not CF's. ``WEAK`` is a description, a part of a name, or the units. ``CONVERTED``
    is for what xneon has computed from other quantities.
    """

    GIVEN_DIALECT = 0
    STATED = 1
    RECOGNISED_DIALECT = 2
    NAME_ONLY = 3
    BESIDE_FOREIGN = 4
    WEAK = 5
    CONVERTED = 6


def rank_of(attrs: Attrs) -> Rank:
    """Return the strength of the evidence for what an annotated variable is."""
    if GIVEN_DIALECT in attrs:
        return Rank.GIVEN_DIALECT
    if DIALECT in attrs:
        return Rank.RECOGNISED_DIALECT
    evidence = str(attrs.get(EVIDENCE))
    if evidence not in GUESSES:
        return Rank.STATED
    if evidence == NAME_ONLY:
        return Rank.NAME_ONLY
    if evidence == BESIDE_FOREIGN:
        return Rank.BESIDE_FOREIGN
    return Rank.WEAK


def standard_name_of(attrs: Attrs) -> str:
    """Return a variable's standard name if it is valid, and else an empty string.

    A standard name is valid if it is in CF's table, or if a dialect has identified the variable.
    Any other text in that attribute only counts as a description.
    """
    name = str(attrs.get("standard_name", "")).strip()
    if name and (is_standard_name(name) or DIALECT in attrs or GIVEN_DIALECT in attrs):
        return name
    return ""


@lru_cache(maxsize=4096)
def is_standard_name(text: str) -> bool:
    """Tell whether a text is a CF standard name, with or without a modifier.

    A name that follows CF's pattern for an amount of a gas counts too, whatever the gas.
    """
    name, _, modifier = text.partition(" ")
    if modifier.strip() not in ("", *_MODIFIERS):
        return False
    return name in _CATALOGUED_NAMES or read_standard_name(name) is not None or name in cf_names()


@cache
def cf_names() -> frozenset[str]:
    """Return all names of CF's standard name table, which is read when it is first needed."""
    lines = Path(__file__).with_name("cf_standard_names.txt").read_text("utf-8").splitlines()
    return frozenset(line for line in lines if not line.startswith("#"))


def kind_of(attrs: Attrs) -> Kind | None:
    """Return the kind of quantity that a variable's ``standard_name`` or ``quantity`` states.

    The result is None for an amount of a gas, and for anything that is not in the catalogue.
    """
    by_standard_name = _BY_STANDARD_NAME.get(standard_name_of(attrs))
    return by_standard_name or OTHER_KINDS.get(str(attrs.get("quantity", "")))


def hints_of(attrs: Attrs) -> list[str]:
    """Return the words for what a variable's name or description suggests, but does not settle."""
    return str(attrs.get(HINTS, "")).split()


def is_by_mass(attrs: Attrs) -> bool:
    """Tell whether a soil's water content is by mass, and not by volume.

    Units such as kg kg-1 or m3 m-3 decide. With units that do not say, such as %, the content is by
    mass if its description has the word "gravimetric".
    """
    unit = try_unit(attrs.get("units"))
    if unit and unit.basis:
        return unit.basis == "mass"
    return SOIL_WATER.telling_word in hints_of(attrs)


def attribute_as_text(value: Any) -> str:
    """Return an attribute as text. A list of words, as netCDF may hold, is joined by spaces."""
    if isinstance(value, str | bytes):
        return str(value)
    is_list = getattr(value, "ndim", 1) == 1 and hasattr(value, "__len__")
    return " ".join(map(str, value)) if is_list else str(value)


# Stated and inferred attributes


def attrs_as_stated(attrs: Attrs) -> dict[Any, Any]:
    """Return a copy of a variable's attributes without what ``annotate`` inferred.

    An attribute that an inference replaced gets its earlier value back. An attribute that the user
    has edited since then stays as it is.
    """
    if NAME_READ not in attrs:
        # annotate has written nothing on this variable.
        return dict(attrs)
    stated = {key: value for key, value in attrs.items() if key not in _ALWAYS_INFERRED}
    for key, (before, after) in _decode_inferences(str(attrs.get(INFERRED, "{}"))).items():
        is_unedited = isinstance(stated.get(key), str) and stated[key] == after
        if is_unedited and before is None:
            del stated[key]
        elif is_unedited:
            stated[key] = before
    return stated


def with_inferred(stated_attrs: Attrs, inferred: Mapping[str, str], name: str) -> dict[Any, Any]:
    """Return a variable's stated attributes plus the inferred ones, and record the changes.

    ``attrs_as_stated`` uses that record to undo the changes. ``name`` is the variable name from
    which the meaning was read, and is stored too.
    """
    changes = tuple(
        (key, attribute_as_text(stated_attrs[key]) if key in stated_attrs else None, value)
        for key, value in inferred.items()
        if key not in _ALWAYS_INFERRED
    )
    attrs = {**stated_attrs, **inferred, NAME_READ: name}
    if changes:
        attrs[INFERRED] = _encode_inferences(changes)
    return attrs


@lru_cache(maxsize=4096)
def _encode_inferences(changes: tuple[tuple[str, str | None, str], ...]) -> str:
    """Write as JSON each inferred attribute's value before (None if it had none) and after."""
    return json.dumps({key: [before, after] for key, before, after in changes}, ensure_ascii=False)


@lru_cache(maxsize=4096)
def _decode_inferences(record: str) -> dict[str, tuple[Any, Any]]:
    """Read each inferred attribute's value before and after. A damaged record counts as empty."""
    with suppress(ValueError, TypeError, AttributeError, RecursionError):
        return {key: (before, after) for key, (before, after) in json.loads(record).items()}
    return {}


# The lineage of results

# The attribute that holds a result's lineage: the names of the fields that are true, and
# "from:" followed by a quantity.
LINEAGE = "lineage"
# The attribute that tells a human reader the method of what a mean was taken of, or of a
# conversion that was screened.
MEAN_OF = "mean_of"
_SWITCHES = ("converted", "supersedes", "mean", "deflection_removed")
_FROM = "from:"


def is_result(attrs: Attrs) -> bool:
    """Tell whether xneon computed a variable."""
    return "method" in attrs and "inputs" in attrs


def first_input_of(attrs: Attrs, known: Container[str]) -> str:
    """Return the name of a result's first input if it is in ``known``, and else an empty string.

    The attribute ``inputs`` separates the names by spaces, but a name may have spaces in it too. So
    words are dropped from the end of that text until a known name is left.
    """
    name = str(attrs["inputs"])
    while name and name not in known:
        name = name.rpartition(" ")[0]
    return name


@dataclass(frozen=True)
class Lineage:
    """The facts about how a result was made, on which later calls act.

    For a variable that xneon did not compute, all fields are false or empty.

    Attributes
    ----------
    converted : bool
        The result is computed from other quantities or for another place, so it may be stale.
    supersedes : bool
        The result is a better version of its first input.
    mean : bool
        The result is a mean that ``average`` took.
    deflection_removed : bool
        The result is a plate's flux that needs no correction for deflection.
    converted_from : str
        The quantity that a gas or a humidity was converted from, if any.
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
            return _lineage_of_earlier_release(attrs)
        words = str(attrs[LINEAGE]).split()
        source_quantities = [word.removeprefix(_FROM) for word in words if word.startswith(_FROM)]
        switches = {name: name in words for name in _SWITCHES}
        return cls(**switches, converted_from=next(iter(source_quantities), ""))

    def as_text(self) -> str:
        """Return the lineage as the text of its attribute."""
        words = [name for name in _SWITCHES if getattr(self, name)]
        if self.converted_from:
            words.append(_FROM + self.converted_from)
        return " ".join(words)

    def averaged(self) -> "Lineage":
        """Return the lineage of this variable's mean."""
        return replace(self, supersedes=False, mean=True)

    def screened(self) -> "Lineage":
        """Return this variable's lineage after quality control.

        The screened variable supersedes its input, unless that input was itself a conversion.
        """
        return replace(self, supersedes=not self.converted, mean=False)


CONVERTED = Lineage(converted=True)
CLEANED = Lineage(supersedes=True)


def _lineage_of_earlier_release(attrs: Attrs) -> Lineage:
    """Work out the lineage of a result of xneon 0.1.0 or 0.2.0 from its attribute ``method``.

    Those releases wrote no attribute ``lineage``. The strings here must match the text in their
    files, and so must never change.
    """
    is_mean = str(attrs["method"]).startswith("mean over ")
    # For a mean or a screened conversion, MEAN_OF holds the method of the variable behind it.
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
