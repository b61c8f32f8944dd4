"""Settle what each variable of a Dataset is, and write that down as attributes."""

import re
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import xarray as xr

from xneon._dask import explains_query_planning
from xneon._errors import InputError
from xneon._internals import share_data
from xneon.catalog._attributes import (
    ALOFT,
    ASIDE,
    BESIDE_FOREIGN,
    BY_DESCRIPTION,
    BY_PART_OF_NAME,
    BY_UNITS,
    CELL,
    DESCRIBED,
    DESCRIPTIONS,
    DIALECT,
    EVIDENCE,
    EXACT_NAME,
    GIVEN_DIALECT,
    HINTS,
    HUT,
    IDENTITY,
    LABEL,
    MEASURED_AT,
    NAME_ONLY,
    NAME_READ,
    PLACE,
    PLACES,
    POSITION,
    PREFERRED,
    SOIL,
    SURFACE,
    Attrs,
    is_result,
    kind_of,
    standard_name_of,
    stated,
    with_inferred,
)
from xneon.catalog._gases import Gas, standard_name
from xneon.catalog._quantities import (
    CATALOG,
    GAS_KINDS,
    LATITUDE,
    LONGITUDE,
    PRESSURE,
    SECOND_CHOICES,
    SOIL_TEMPERATURE,
    TEMPERATURE,
    WIND_SPEED,
    Kind,
    names,
)
from xneon.companions._links import ancillary_names, link_companions
from xneon.companions._sources import ROLE
from xneon.meaning._axes import in_pressure_units, looks_vertical
from xneon.meaning._descriptions import (
    DescriptionReading,
    beside_descriptions,
    by_its_datum,
    descriptions_of,
    read_description,
)
from xneon.meaning._gas_identity import declared_gas, gas_of, identify, quantities_in
from xneon.meaning._names import SAYS_NOTHING, NameReading, name_words, position_of, read_name
from xneon.meaning._place import is_place_word, place_in, position_in
from xneon.meaning._site import may_label_sites
from xneon.meaning.dialects._apply import DialectArgument, Dialects, Statements
from xneon.meaning.dialects._schema import Dialect
from xneon.timeaxis._axis import keep_labels_of_bounds
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import units_text

_NOTES = ("long_name", "comment")
_CONSULTED = (
    *(*IDENTITY, *DESCRIPTIONS, "comment", "molar_mass", "cell_methods", "positive", "axis"),
    *(DIALECT, GIVEN_DIALECT, PLACE, POSITION, PREFERRED),
)
_STATISTIC = re.compile(r":\s*(minimum|maximum|variance|standard_deviation|range)")
_TOLD_BY_A_WORD = [kind for kind in CATALOG.values() if kind.telling_word]
# With a height or a position, these could as well be of water or soil.
_ANY_TEMPERATURE = frozenset(names("t temp temperature"))
_TIME_NAMES = names("time times")
# What converters write where they have no standard name.
_NO_NAME = ("", "unknown", "not defined", "none")


class Standing(NamedTuple):
    """What the Dataset says of a variable. One that is set ``aside`` gets only hints."""

    aside: bool
    is_dim: bool
    is_coordinate: bool
    # It has the attributes of one of xneon's results, but not that one's name.
    copied: bool


def weigh(name: str, attrs: Attrs, units: str | None, standing: Standing) -> dict[str, str]:
    """The attributes to add."""
    said = tuple((key, str(attrs[key])) for key in _CONSULTED if key in attrs)
    return dict(_weigh(name, said, units, standing))


@lru_cache(maxsize=16_384)
def _weigh(
    name: str, said: tuple[tuple[str, str], ...], units: str | None, standing: Standing
) -> dict[str, str]:
    attrs = dict(said) if units is None else dict(said, units=units)
    named = read_name(name, units)
    described = [read_description(text, units) for text in descriptions_of(attrs)]
    aside = standing.aside or named.aside or bool(_STATISTIC.search(attrs.get("cell_methods", "")))
    dialect = attrs.get(GIVEN_DIALECT) or attrs.get(DIALECT)
    unclaimed = not standard_name_of(attrs) and attrs.get("quantity") not in CATALOG
    try:
        gas = declared_gas(attrs)
    except ValueError:  # a molar mass that is none: for the call that uses this variable to report
        return {}

    where = {} if aside else _where(name, attrs, described)
    reading, guess = named, BY_PART_OF_NAME if named.partial else NAME_ONLY
    notes: dict[str, str] = {}
    proven = False
    if unclaimed and not dialect:
        reading, overruling, allowed = beside_descriptions(name, named, described, try_unit(units))
        guess = BY_DESCRIPTION if overruling else guess
        notes = {DESCRIBED: " ".join(sorted(allowed))} if allowed else {}
        if not (reading.kind or gas) and _is_pressure_axis(name, attrs, standing):
            reading, guess = NameReading(PRESSURE), BY_UNITS
        if guess == NAME_ONLY and attrs.get("standard_name", "").lower() not in _NO_NAME:
            guess = BESIDE_FOREIGN
        if datum := by_its_datum(reading.kind, attrs):
            overruling = datum is not reading.kind and guess != BY_PART_OF_NAME
            guess = BY_DESCRIPTION if overruling else guess
            reading, proven = reading._replace(kind=datum), True

    if reading.kind and unclaimed and not (aside or dialect):
        inferred = {**_by_well_known_name(reading.kind, units, proven=proven), EVIDENCE: guess}
        if guess == BY_PART_OF_NAME and not _tells_enough(name, reading.kind, where):
            inferred = {HINTS: reading.kind.key, EVIDENCE: guess}
    else:
        # name= gives a result any name, so only a copy's name can contradict its quantity.
        claimed = "quantity" in attrs and not (standing.copied and reading.plain)
        overruled = claimed or bool(dialect and not unclaimed)
        inferred = {**_gas_hints(reading, attrs, gas, overruled=overruled), **notes}
        by_name = reading.plain and not (standing.is_dim or standard_name_of(attrs))
        kind = kind_of(attrs)
        declared = bool(kind or gas)
        if aside and declared:
            inferred[ASIDE] = "yes"
        elif not aside and (declared or (by_name and reading.gas)):
            if not kind and (held := gas or reading.gas):
                inferred = _as_amount_of(held, {**attrs, **inferred})
            own = "standard name" if standard_name_of(attrs) else "attributes"
            inferred[EVIDENCE] = dialect or (own if declared else guess)
    if EVIDENCE in inferred and name in _exact_names({**attrs, **inferred}):
        inferred[EXACT_NAME] = "yes"
    if standard_name_of(attrs) in SECOND_CHOICES and PREFERRED not in attrs:
        inferred[PREFERRED] = "no"
    if words := _telling_words(attrs):
        inferred[HINTS] = " ".join([*inferred.get(HINTS, "").split(), *words])
    if name.lower() in _TIME_NAMES and not standing.is_coordinate:
        inferred[LABEL] = "time"
    elif may_label_sites(name) and not standing.is_coordinate:
        inferred[LABEL] = "station"
    return inferred | where


def _where(name: str, attrs: Attrs, described: list[DescriptionReading]) -> dict[str, str]:
    """The place and the position, as far as the variable has none of its own."""
    standard = standard_name_of(attrs).split("_")[:1]
    words = [*name_words(name), *(word for word in standard if word == SURFACE)]
    places = [place_in(words), *(each.place for each in described)]
    positions = [position_of(name, attrs.get("units")), *(each.position for each in described)]
    if SOIL in places:
        # There a position only says which sensors go together, so any name can give one.
        positions.append(position_in(name_words(name)))
    found = {
        PLACE: max(places, key=["", *PLACES].index),
        POSITION: next(filter(None, positions), ""),
    }
    return {key: value for key, value in found.items() if value and key not in attrs}


def _is_pressure_axis(name: str, attrs: Attrs, standing: Standing) -> bool:
    vertical = standing.is_dim or (standing.is_coordinate and looks_vertical(name, attrs))
    return vertical and in_pressure_units(attrs) and "hybrid" not in str(attrs).lower()


def _tells_enough(name: str, kind: Kind, where: Attrs) -> bool:
    """T_2m is the air's. T_surface is the ground's, and T_top could be anything's."""
    if kind.key not in (TEMPERATURE.key, PRESSURE.key, WIND_SPEED.key, SOIL_TEMPERATURE.key):
        return False
    told = [word for word in name_words(name) if not is_place_word(word)]
    bare = _ANY_TEMPERATURE.issuperset(told)
    return not bare or where.get(POSITION) == "2m" or where.get(PLACE) in (CELL, HUT, ALOFT)


def _by_well_known_name(kind: Kind, units: str | None, *, proven: bool) -> dict[str, str]:
    """A name counts only if the units fit. Else it is a hint, for the message that follows."""
    unit = try_unit(units)
    in_degrees = kind in (LATITUDE, LONGITUDE) and (not units or units.lower().startswith("deg"))
    if not (in_degrees or (unit and kind.accepts(unit))):
        return {HINTS: kind.key}
    if kind.standard_names and (proven or not kind.name_proves_less):
        return {"standard_name": kind.standard_names[0]}
    return {"quantity": kind.key}


def _gas_hints(
    reading: NameReading, attrs: Attrs, gas: Gas | None, *, overruled: bool
) -> dict[str, str]:
    """What a name says of a gas, as far as nothing stronger has spoken."""
    unit = try_unit(attrs.get("units"))
    fitting = quantities_in(unit) if unit else frozenset()
    words = []
    if reading.gas and (fitting or reading.plain) and not (overruled and (gas or kind_of(attrs))):
        words.append(reading.gas.name)
    if reading.quantities and (fitting or reading.plain) and not overruled:
        words += sorted(reading.quantities & fitting or reading.quantities)
    return {HINTS: " ".join(words)} if words else {}


def _as_amount_of(gas: Gas, attrs: Attrs) -> dict[str, str]:
    """The gas and the quantity as far as they are clear, and the hints on the rest."""
    hints = attrs.get(HINTS, "").split()
    settled = {}
    if (unit := try_unit(attrs.get("units"))) and quantities_in(unit):
        with suppress(InputError):
            settled["gas"] = gas_of("", attrs).name
            hints = [hint for hint in hints if hint in GAS_KINDS]
        with suppress(InputError):
            quantity = settled["quantity"] = identify("", attrs, gas=gas).quantity
            hints = [hint for hint in hints if hint not in GAS_KINDS]
            if not standard_name_of(attrs) and (cf_name := standard_name(gas, quantity)):
                settled["standard_name"] = cf_name
    inferred = {k: v for k, v in settled.items() if k == "standard_name" or k not in attrs}
    if DESCRIBED in attrs and "quantity" not in settled:
        inferred[DESCRIBED] = attrs[DESCRIBED]
    return {**inferred, HINTS: " ".join(hints)} if hints else inferred


def _exact_names(attrs: Attrs) -> tuple[str, ...]:
    kind = kind_of(attrs)
    return kind.standard_names if kind else (standard_name_of(attrs), attrs.get("quantity", ""))


def _telling_words(attrs: Attrs) -> list[str]:
    description = " ".join(attrs.get(key, "") for key in _NOTES).lower()
    unit = try_unit(attrs.get("units"))
    return [
        kind.telling_word
        for kind in _TOLD_BY_A_WORD
        if kind.telling_word in description and (unit is None or kind.accepts(unit))
    ]


@explains_query_planning
def annotate(ds: xr.Dataset, dialect: DialectArgument = None) -> xr.Dataset:
    """The same variables under the same names, with the attributes that say what they are.

    The accessors do this for themselves. Call it to see or store what xneon takes each variable
    for, or to read a Dataset in a dialect. Nothing is computed, ``ds`` is not changed, and a second
    call changes nothing more.

    Args:
        ds: The Dataset.
        dialect: What its producer's variables mean: the name of a built-in dialect, a TOML file,
            a folder of such files, or a mapping. By default a built-in one is recognised by the
            Dataset's attributes. False turns that off.

    Example:
        >>> import xarray as xr, xneon
        >>> ds = xneon.annotate(xr.Dataset({"TA": ((), 12.0, {"units": "degC"})}))
        >>> ds.TA.standard_name, ds.TA.xneon_evidence
        ('air_temperature', 'name only')
    """
    return annotated(ds, Dialects.of(dialect))


def annotated(ds: xr.Dataset, dialects: Dialects, fixed_units: Collection[str] = ()) -> xr.Dataset:
    """No dialect replaces the units of the variables in ``fixed_units``."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"A Dataset is needed, not a {type(ds).__name__}, since it holds the companions. "
            "Pass the Dataset and the variable's name."
        )
    variables = {name: v for name, v in ds.variables.items() if isinstance(name, str)}
    names_read = {name: _name_to_read(name, variables) for name in variables}
    by_name = {read: name for name, read in names_read.items()} | {n: n for n in variables}
    own = {name: _own_attrs(v.attrs, names_read[name]) for name, v in variables.items()}

    statements = Statements(variables, own, names_read, by_name, fixed_units, ds.attrs)
    if recognised := dialects.for_dataset(ds.attrs, own.values()):
        statements.apply(recognised, given=False)
    if given := dialects.given_for(ds.attrs.get(DIALECT)):
        statements.apply(given, given=True)

    links = link_companions(variables, own, names_read, by_name)
    # X_altitude is where X was measured, and says nothing of other variables.
    altitudes = {link[MEASURED_AT] for link in links.values() if MEASURED_AT in link}
    result = _copy(ds, statements.new_values)
    dims, coordinates, written = ds.dims, set(ds.coords), result.variables
    for name, attrs in own.items():
        written[name].attrs = attrs
        standing = Standing(
            aside=ROLE in attrs or name in altitudes or ROLE in links.get(name, ()),
            is_dim=name in dims,
            is_coordinate=name in coordinates,
            copied=is_result(attrs) and f"{name}_flag" not in ancillary_names(attrs, variables),
        )
        inferred = weigh(names_read[name], attrs, units_text(written[name]), standing)
        inferred |= links.get(name, {})
        marked = DIALECT in attrs or GIVEN_DIALECT in attrs or name in altitudes
        if inferred or marked or names_read[name] != name:
            written[name].attrs = with_inferred(attrs, inferred, names_read[name])
    result.attrs.update(dialects.record(recognised))
    dialects.label_times(result, recognised)
    keep_labels_of_bounds(result)
    return result


def in_dialect(ds: xr.Dataset, dialect: Dialect, fixed_units: Collection[str]) -> xr.Dataset:
    """A table with what the dialect that its header was recognised by says of it."""
    variables = {str(name): variable for name, variable in ds.variables.items()}
    known = [*dialect.variables, *(rule.get("flag", "") for rule in dialect.variables.values())]
    mended = {_as_r_mends(key): key for key in known if "*" not in key and key not in variables}
    names_read = {name: mended.get(name, name) for name in variables}
    by_name = {read: name for name, read in names_read.items()}
    own = {name: dict(variable.attrs) for name, variable in variables.items()}
    statements = Statements(variables, own, names_read, by_name, fixed_units, ds.attrs)
    statements.apply(dialect, given=False)
    result = _copy(ds, statements.new_values)
    for name, attrs in own.items():
        result.variables[name].attrs = attrs
    return result


def _as_r_mends(name: str) -> str:
    """A column's name after ``read.csv``."""
    return re.sub(r"[^\w.]", ".", name if name[:1].isalpha() else f"X{name}")


def _name_to_read(name: str, variables: Mapping[str, xr.Variable]) -> str:
    """A variable's name or, if that says nothing, the one that it had when it was annotated.

    If another variable still has that one, this is no rename but something derived from it.
    """
    earlier = str(variables[name].attrs.get(NAME_READ, name))
    if earlier in variables or read_name(name, units_text(variables[name])) != SAYS_NOTHING:
        return name
    return earlier


def _own_attrs(attrs: Attrs, name_read: str) -> dict[str, object]:
    """Inferences are made afresh, so that none outlives the name or the units that it rests on."""
    own = stated(attrs)
    if str(attrs.get(NAME_READ, name_read)) != name_read:
        # The dialect spoke of another variable.
        own = {key: value for key, value in own.items() if key not in (DIALECT, GIVEN_DIALECT)}
    return own


def _copy(ds: xr.Dataset, new_values: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """A shallow copy that, unlike xarray's own, shares what is later read from a file."""
    ds = ds.assign(new_values) if new_values else ds
    copy = ds.copy()
    for copied, variable in zip(copy.variables.values(), ds.variables.values(), strict=True):
        share_data(copied, variable)
    return copy
