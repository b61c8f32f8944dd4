"""Settle what each variable of a Dataset is, and write that down as attributes.

``annotate`` takes back what an earlier call inferred, applies the dialects, links each variable to
its companions, and then weighs the evidence for each variable. That evidence is, strongest first, a
dialect, a standard name or the attributes ``gas`` and ``quantity``, a description, and a name.

The first section does this for a Dataset, and the second weighs the evidence for one variable.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import xarray as xr

from xneon._dask import explains_unsupported_dask_mode
from xneon._docstrings import fill_docstring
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
    DESCRIBED_QUANTITIES,
    DESCRIPTIONS,
    DIALECT,
    EVIDENCE,
    EXACT_NAME,
    GIVEN_DIALECT,
    HINTS,
    HUT,
    IDENTITY_ATTRS,
    LABEL_KIND,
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
    attrs_as_stated,
    is_result,
    kind_of,
    standard_name_of,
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
    word_list,
)
from xneon.companions._links import ancillary_names, link_companions
from xneon.companions._sources import ROLE
from xneon.meaning._axes import in_pressure_units, looks_vertical
from xneon.meaning._descriptions import (
    DescriptionReading,
    descriptions_of,
    kind_by_datum,
    read_description,
    weigh_descriptions,
)
from xneon.meaning._gas_identity import declared_gas, gas_of, identify, quantities_in
from xneon.meaning._names import SAYS_NOTHING, NameReading, name_words, position_in_name, read_name
from xneon.meaning._place import is_place_word, place_in, position_in
from xneon.meaning._site import may_label_sites
from xneon.meaning.dialects._apply import DialectArgument, Dialects, RuleApplier
from xneon.meaning.dialects._schema import Dialect
from xneon.timeaxis._axis import write_labels_from_bounds
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import units_text

DIALECT_DOCS = {
    "dialect": """
        dialect : str, os.PathLike, dict or False, optional
            What the variables of the Dataset's producer mean: the name of a built-in dialect, a
            TOML file, a folder of such files, or a mapping with the keys of one. By default a
            built-in dialect is recognised by the Dataset's attributes. False turns that off.
        """,
}

# The attributes, beside the units, on which the inferences for a variable may depend.
_CONSULTED_ATTRS = (
    *IDENTITY_ATTRS,
    *DESCRIPTIONS,
    *("comment", "molar_mass", "cell_methods", "positive", "axis"),
    *(DIALECT, GIVEN_DIALECT, PLACE, POSITION, PREFERRED),
)
_STATISTIC_METHOD = re.compile(r":\s*(minimum|maximum|variance|standard_deviation|range)")
_KINDS_WITH_A_TELLING_WORD = [kind for kind in CATALOG.values() if kind.telling_word]
# With a height or a position, these names could as well be of water or soil.
_BARE_TEMPERATURE_NAMES = frozenset(word_list("t temp temperature"))
_TIME_NAMES = word_list("time times")
# What converters write where they have no standard name.
_PLACEHOLDER_STANDARD_NAMES = ("", "unknown", "not defined", "none")


# A whole Dataset


@explains_unsupported_dask_mode
@fill_docstring(DIALECT_DOCS)
def annotate(ds: xr.Dataset, dialect: DialectArgument = None) -> xr.Dataset:
    """Recognise what each variable is, and write the findings into its attributes.

    The accessors do this for themselves. Call it to see or store the outcome, to keep the meaning
    of variables that you rename, or to read a Dataset in a dialect. Nothing is computed, ``ds`` is
    not changed, and a second call changes nothing more.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset whose variables are to be recognised.
    {dialect}

    Returns
    -------
    xarray.Dataset
        The same variables under the same names. One that is recognised has ``xneon_evidence``,
        which says why, and as far as they are clear ``standard_name``, ``gas``, ``quantity``,
        ``ancillary_variables``, ``xneon_place`` and ``xneon_position``. Values and units change
        only where a dialect gives units, a scale or codes for missing values.

    Raises
    ------
    InputError
        If ``ds`` is no Dataset, or the dialect cannot be found or has a fault.

    Warns
    -----
    InputWarning
        If the rules of a given dialect seem not to fit the names of the variables.

    See Also
    --------
    inspect : Report the same findings, and which methods can run.
    open_dataset : Open files, and annotate what they hold.

    Notes
    -----
    The evidence, strongest first, is a dialect, a CF standard name or the attributes ``gas`` and
    ``quantity``, a description such as ``long_name``, and a well-known name whose units fit.
    Each call infers afresh, so an attribute that you edit afterwards counts.

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> ds = xneon.annotate(xr.Dataset({"TA": ((), 12.0, {"units": "degC"})}))
    >>> ds.TA.standard_name, ds.TA.xneon_evidence
    ('air_temperature', 'name only')

    A dialect says what a name cannot.

    >>> rules = {"ch1": {"standard_name": "air_pressure", "units": "0.1 hPa"}}
    >>> ds = xneon.annotate(xr.Dataset({"ch1": 8350}), {"variables": rules})
    >>> ds.ch1.item(), ds.ch1.units
    (835.0, 'hPa')
    """
    return annotate_with_dialects(ds, Dialects.of(dialect))


def annotate_with_dialects(
    ds: xr.Dataset, dialects: Dialects, fixed_units: Collection[str] = ()
) -> xr.Dataset:
    """Annotate a Dataset as ``annotate`` does, with dialects that are already loaded.

    A dialect says what one producer's variables mean. ``fixed_units`` names the variables whose
    units the caller has set, which no dialect replaces.
    """
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"A Dataset is needed, not a {type(ds).__name__}, since it holds the companions. "
            "Pass the Dataset and the variable's name."
        )
    variables = {name: variable for name, variable in ds.variables.items() if isinstance(name, str)}
    names_read = {name: _name_to_read(name, variables) for name in variables}
    # A renamed variable is found by its earlier name too, unless another variable has that name.
    by_name = {name_read: name for name, name_read in names_read.items()}
    by_name.update({name: name for name in variables})
    stated_attrs = {
        name: _without_inferences(variable.attrs, names_read[name])
        for name, variable in variables.items()
    }

    applier = RuleApplier(variables, stated_attrs, names_read, by_name, fixed_units, ds.attrs)
    if recognised := dialects.for_dataset(ds.attrs, stated_attrs.values()):
        applier.apply(recognised, given=False)
    if given := dialects.given_or_variant(ds.attrs.get(DIALECT)):
        applier.apply(given, given=True)

    links = link_companions(variables, stated_attrs, names_read, by_name)
    result = _shallow_copy(ds, applier.new_values)
    _write_inferences(result, stated_attrs, names_read, links)
    result.attrs.update(dialects.record(recognised))
    dialects.label_times(result, recognised)
    write_labels_from_bounds(result)
    return result


def _write_inferences(
    ds: xr.Dataset,
    stated_attrs: Mapping[str, Attrs],
    names_read: Mapping[str, str],
    links: Mapping[str, dict[str, str]],
) -> None:
    """Set each variable's attributes, in place, to its stated attributes plus the inferred ones.

    All three mappings are keyed by variable name. ``stated_attrs`` come from the file, the user or
    a dialect. ``names_read`` gives the name to read the meaning from, which after a rename is the
    earlier name. ``links`` holds the attributes that tie a variable to its flags, uncertainties and
    altitude, and these count as inferred.
    """
    # A variable X_altitude is the altitude at which X was measured. It says nothing of the altitude
    # of other variables.
    sensor_altitudes = {link[MEASURED_AT] for link in links.values() if MEASURED_AT in link}
    variables, dims, coordinates = ds.variables, ds.dims, set(ds.coords)
    for name, attrs in stated_attrs.items():
        variable = variables[name]
        variable.attrs = attrs
        link = links.get(name, {})
        context = _Context(
            is_companion=ROLE in attrs or ROLE in link or name in sensor_altitudes,
            is_dim=name in dims,
            is_coordinate=name in coordinates,
            is_copy=is_result(attrs) and f"{name}_flag" not in ancillary_names(attrs, stated_attrs),
        )
        consulted = tuple((key, str(attrs[key])) for key in _CONSULTED_ATTRS if key in attrs)
        inferred = _infer(names_read[name], consulted, units_text(variable), context) | link
        # Even with nothing inferred, a later call may need the name that the meaning was read from.
        name_matters = DIALECT in attrs or GIVEN_DIALECT in attrs or name in sensor_altitudes
        if inferred or name_matters or names_read[name] != name:
            variable.attrs = with_inferred(attrs, inferred, names_read[name])


def apply_table_dialect(
    ds: xr.Dataset, dialect: Dialect, fixed_units: Collection[str]
) -> xr.Dataset:
    """Apply a dialect's rules to the columns of a table whose header matched that dialect.

    Return a copy, in which nothing is inferred yet. ``fixed_units`` names the columns whose units
    the caller has set, which no rule replaces.
    """
    variables = {str(name): variable for name, variable in ds.variables.items()}
    flag_names = [rule.get("flag", "") for rule in dialect.variables.values()]
    # If R has read the table and saved it again, its columns have R's spelling of the producer's
    # names. Map that spelling back to the names that the rules use.
    producers_names = {
        _name_after_read_csv(name): name
        for name in (*dialect.variables, *flag_names)
        if "*" not in name and name not in variables
    }
    names_read = {name: producers_names.get(name, name) for name in variables}
    by_name = {name_read: name for name, name_read in names_read.items()}
    new_attrs = {name: dict(variable.attrs) for name, variable in variables.items()}
    applier = RuleApplier(variables, new_attrs, names_read, by_name, fixed_units, ds.attrs)
    applier.apply(dialect, given=False)
    result = _shallow_copy(ds, applier.new_values)
    for name, attrs in new_attrs.items():
        result.variables[name].attrs = attrs
    return result


def _name_after_read_csv(name: str) -> str:
    """Return what R's ``read.csv`` makes of a column's name: "[CO2]_ppm" gives "X.CO2._ppm"."""
    return re.sub(r"[^\w.]", ".", name if name[:1].isalpha() else f"X{name}")


def _name_to_read(name: str, variables: Mapping[str, xr.Variable]) -> str:
    """Return the name from which a variable's meaning is to be read.

    That is its present name or, if the present name says nothing, the name that it had when it was
    last annotated. But if another variable still has the earlier name, this variable was derived
    from that one rather than renamed, so the present name is used.
    """
    earlier = str(variables[name].attrs.get(NAME_READ, name))
    if earlier in variables or read_name(name, units_text(variables[name])) != SAYS_NOTHING:
        return name
    return earlier


def _without_inferences(attrs: Attrs, name_read: str) -> dict[str, object]:
    """Return a copy of a variable's attributes without what an earlier ``annotate`` inferred.

    Inferences are made afresh, so that no inference outlives the name or the units that it rests
    on. ``name_read`` is the name from which the meaning is read this time.
    """
    stated_attrs = attrs_as_stated(attrs)
    if str(attrs.get(NAME_READ, name_read)) != name_read:
        # The name has changed, so the dialect's rule was meant for another variable.
        stated_attrs.pop(DIALECT, None)
        stated_attrs.pop(GIVEN_DIALECT, None)
    return stated_attrs


def _shallow_copy(ds: xr.Dataset, new_values: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """Copy a Dataset, with some variables replaced by ``new_values``.

    Unlike xarray's own shallow copy, this one shares what is later read from a file.
    """
    if new_values:
        ds = ds.assign(new_values)
    copy = ds.copy()
    for copied, original in zip(copy.variables.values(), ds.variables.values(), strict=True):
        share_data(copied, original)
    return copy


# One variable


class _Context(NamedTuple):
    """What the rest of the Dataset says of a variable.

    ``is_companion`` means that it is another variable's flag, uncertainty, altitude or the like.
    ``is_copy`` means that it has the attributes of a result of xneon under another name than the
    result had, which shows in that it lists no flag called ``<name>_flag``.
    """

    is_companion: bool
    is_dim: bool
    is_coordinate: bool
    is_copy: bool


class _Guess(NamedTuple):
    """What a variable seems to be by its name, descriptions and units, if no attribute says.

    ``evidence`` says what the reading rests on, and is a value from ``GUESSES``.
    ``allowed_quantities`` are the measures of a gas that a description allows; None means any.
    ``has_datum`` means that the variable is a height whose description or units say what it is
    counted from.
    """

    reading: NameReading
    evidence: str
    allowed_quantities: frozenset[str] | None = None
    has_datum: bool = False


@lru_cache(maxsize=16_384)
def _infer(
    name: str, consulted: tuple[tuple[str, str], ...], units: str | None, context: _Context
) -> dict[str, str]:
    """Work out what a variable is, and return the attributes to add to it.

    ``consulted`` holds the variable's attributes as pairs of key and text, so that they can be
    hashed. The result is cached, so it must not be changed. A flag, an uncertainty or a statistic
    such as a maximum is set *aside*: it gets hints, but the search for inputs passes it over.
    """
    attrs = dict(consulted)
    if units is not None:
        attrs["units"] = units
    try:
        gas = declared_gas(attrs)
    except ValueError:
        # A faulty molar mass is for the call that uses this variable to report.
        return {}
    by_name = read_name(name, units)
    descriptions = [read_description(text, units) for text in descriptions_of(attrs)]
    is_statistic = _STATISTIC_METHOD.search(attrs.get("cell_methods", "")) is not None
    is_aside = context.is_companion or by_name.is_aside or is_statistic
    location = {} if is_aside else _place_and_position(name, attrs, descriptions)

    needs_guess = not _states_its_quantity(attrs) and not _dialect_of(attrs)
    guess = _Guess(by_name, BY_PART_OF_NAME if by_name.is_partial else NAME_ONLY)
    if needs_guess:
        is_axis = not gas and _is_pressure_axis(name, attrs, context)
        guess = _refine_guess(guess, name, attrs, descriptions, is_pressure_axis=is_axis)

    if needs_guess and guess.reading.kind and not is_aside:
        inferred = _infer_guessed_kind(guess, name, units, location)
    else:
        inferred = _infer_stated_kind_or_gas(guess, attrs, gas, context, is_aside=is_aside)
    _add_search_hints(inferred, name, attrs, context)
    return inferred | location


def _states_its_quantity(attrs: Attrs) -> bool:
    """Tell whether a variable has a valid standard name, or a ``quantity`` of the catalogue."""
    return bool(standard_name_of(attrs)) or attrs.get("quantity") in CATALOG


def _dialect_of(attrs: Mapping[str, str]) -> str | None:
    """Return the name of the dialect that has said what a variable is, or None."""
    return attrs.get(GIVEN_DIALECT) or attrs.get(DIALECT)


def _place_and_position(
    name: str, attrs: Attrs, descriptions: list[DescriptionReading]
) -> dict[str, str]:
    """Infer where a variable was measured: its place, such as "soil", and its sensor's position.

    Return them as attributes. An attribute that the variable already has, or that neither its name
    nor its descriptions give, is left out.
    """
    words = name_words(name)
    if standard_name_of(attrs).partition("_")[0] == SURFACE:
        words = [*words, SURFACE]
    places = {place_in(words), *(description.place for description in descriptions)}
    positions = [position_in_name(name, attrs.get("units"))]
    positions += [description.position for description in descriptions]
    if SOIL in places:
        # In the soil a position only says which sensors go together, so it may come even from a
        # name that is not recognised.
        positions.append(position_in(name_words(name)))
    location = {
        # Of several places, the one that comes last in PLACES counts.
        PLACE: next((place for place in reversed(PLACES) if place in places), ""),
        POSITION: next(filter(None, positions), ""),
    }
    return {key: value for key, value in location.items() if value and key not in attrs}


def _is_pressure_axis(name: str, attrs: Attrs, context: _Context) -> bool:
    """Tell whether a variable is a dimension, or a vertical coordinate, that holds pressures.

    Hybrid levels do not count, since they are not true pressures even if their units are hPa.
    """
    is_axis = context.is_dim or (context.is_coordinate and looks_vertical(name, attrs))
    return is_axis and in_pressure_units(attrs) and "hybrid" not in str(attrs).lower()


def _refine_guess(
    by_name: _Guess,
    name: str,
    attrs: Attrs,
    descriptions: list[DescriptionReading],
    *,
    is_pressure_axis: bool,
) -> _Guess:
    """Correct the guess from a variable's name by its descriptions and units.

    A vertical axis in pressure units is taken for the air pressure. A height or an altitude is
    reclassified if the texts say what it is counted from, as "above ground" does.
    """
    joint = weigh_descriptions(name, by_name.reading, descriptions, try_unit(attrs.get("units")))
    reading = joint.reading
    evidence = BY_DESCRIPTION if joint.by_description else by_name.evidence
    if is_pressure_axis and not reading.kind:
        reading = NameReading(PRESSURE)
        evidence = BY_UNITS
    # A standard name that is not CF's makes the variable's own name weaker evidence.
    has_foreign_standard_name = (
        attrs.get("standard_name", "").lower() not in _PLACEHOLDER_STANDARD_NAMES
    )
    if evidence == NAME_ONLY and has_foreign_standard_name:
        evidence = BESIDE_FOREIGN
    datum_kind = kind_by_datum(reading.kind, attrs)
    if datum_kind:
        if datum_kind is not reading.kind and evidence != BY_PART_OF_NAME:
            evidence = BY_DESCRIPTION
        reading = reading._replace(kind=datum_kind)
    return _Guess(reading, evidence, joint.allowed_quantities, has_datum=datum_kind is not None)


def _infer_guessed_kind(
    guess: _Guess, name: str, units: str | None, location: Attrs
) -> dict[str, str]:
    """Return the attributes for a variable that is guessed to be some quantity other than a gas.

    The guess counts only if the units fit and the name says enough. Otherwise the kind of quantity
    is only written as a hint, for the message that tells why no input was found. ``location`` holds
    the inferred attributes for place and position.
    """
    kind = guess.reading.kind
    assert kind is not None
    says_enough = guess.evidence != BY_PART_OF_NAME or _part_says_enough(name, kind, location)
    if not says_enough or not _units_fit(kind, units):
        return {HINTS: kind.key, EVIDENCE: guess.evidence}
    # Some standard names claim more than a guess can know, as CF's "height" means above the ground.
    # Such a name is written only if the datum is stated.
    if kind.standard_names and (guess.has_datum or not kind.standard_name_claims_more):
        return {"standard_name": kind.standard_names[0], EVIDENCE: guess.evidence}
    return {"quantity": kind.key, EVIDENCE: guess.evidence}


def _part_says_enough(name: str, kind: Kind, location: Attrs) -> bool:
    """Tell whether to trust a name that was recognised only without its words for a place.

    Such a name is trusted only for air and soil temperature, pressure and wind speed. A bare "T" or
    "temp" also needs a ``location`` that implies air: T_2m is the air's temperature, but T_surface
    is the ground's, and T_top could be the temperature of anything.
    """
    if kind.key not in (TEMPERATURE.key, PRESSURE.key, WIND_SPEED.key, SOIL_TEMPERATURE.key):
        return False
    other_words = [word for word in name_words(name) if not is_place_word(word)]
    if not _BARE_TEMPERATURE_NAMES.issuperset(other_words):
        return True
    return location.get(POSITION) == "2m" or location.get(PLACE) in (CELL, HUT, ALOFT)


def _units_fit(kind: Kind, units: str | None) -> bool:
    """Tell whether a kind of quantity can be in these units.

    A latitude or a longitude may have no units, or any units that begin with "deg".
    """
    if kind in (LATITUDE, LONGITUDE) and (not units or units.lower().startswith("deg")):
        return True
    unit = try_unit(units)
    return unit is not None and kind.accepts(unit)


def _infer_stated_kind_or_gas(
    guess: _Guess, attrs: Mapping[str, str], gas: Gas | None, context: _Context, *, is_aside: bool
) -> dict[str, str]:
    """Return the attributes to add to a variable whose quantity is stated, or that may be a gas.

    The variable's attributes may state a kind of quantity or a ``gas``, or ``guess`` may say that
    it is an amount of a gas. Any other variable gets hints at most. ``is_aside`` means a flag, an
    uncertainty or a statistic, which gets no evidence and so is not found as an input.
    """
    reading = guess.reading
    dialect = _dialect_of(attrs)
    # `name=` can give a result any name, so a result's name does not contradict its quantity. Only
    # a copy of a result, under the name of an amount of a gas, casts doubt on the quantity.
    trusts_quantity = "quantity" in attrs and not (context.is_copy and reading.is_plain_amount)
    name_is_overruled = trusts_quantity or bool(dialect and _states_its_quantity(attrs))
    inferred = _gas_hints(reading, attrs, gas, name_is_overruled=name_is_overruled)
    if guess.allowed_quantities:
        inferred[DESCRIBED_QUANTITIES] = " ".join(sorted(guess.allowed_quantities))

    kind = kind_of(attrs)
    is_stated = bool(kind or gas)
    if is_aside:
        if is_stated:
            inferred[ASIDE] = "yes"
        return inferred
    if not gas and reading.is_plain_amount and not (context.is_dim or standard_name_of(attrs)):
        gas = reading.gas
    if not kind and not gas:
        return inferred

    if gas and not kind:
        inferred = _infer_amount(gas, {**attrs, **inferred})
    if dialect:
        inferred[EVIDENCE] = dialect
    elif is_stated:
        inferred[EVIDENCE] = "standard name" if standard_name_of(attrs) else "attributes"
    else:
        inferred[EVIDENCE] = guess.evidence
    return inferred


def _gas_hints(
    reading: NameReading, attrs: Attrs, stated_gas: Gas | None, *, name_is_overruled: bool
) -> dict[str, str]:
    """Return the ``HINTS`` attribute, with the gas and the measures of it that a name suggests.

    The result is empty if there are no hints, or if neither the units nor the name fit an amount of
    a gas. ``name_is_overruled`` means that the attributes state the quantity. The name then gives
    no measures, and gives a gas only if the attributes state neither a gas nor another kind of
    quantity.
    """
    unit = try_unit(attrs.get("units"))
    quantities_by_unit = quantities_in(unit) if unit else frozenset()
    if not quantities_by_unit and not reading.is_plain_amount:
        return {}
    hints = []
    if reading.gas and not (name_is_overruled and (stated_gas or kind_of(attrs))):
        hints.append(reading.gas.name)
    if reading.quantities and not name_is_overruled:
        hints += sorted((reading.quantities & quantities_by_unit) or reading.quantities)
    return {HINTS: " ".join(hints)} if hints else {}


def _infer_amount(gas: Gas, attrs: Attrs) -> dict[str, str]:
    """Return the attributes to add to a variable that is an amount of a gas.

    ``attrs`` already include the hints from the variable's name. The gas, the quantity and the
    standard name are written as far as they are clear. The hints on whatever is not clear are kept,
    so that a later error can explain the doubt.
    """
    hints = attrs.get(HINTS, "").split()
    settled = {}
    unit = try_unit(attrs.get("units"))
    if unit and quantities_in(unit):
        with suppress(InputError):
            settled["gas"] = gas_of("", attrs).name
            # The gas is clear, so only the hints on the quantity are still needed.
            hints = [hint for hint in hints if hint in GAS_KINDS]
        with suppress(InputError):
            settled["quantity"] = identify("", attrs, gas=gas).quantity
            hints = [hint for hint in hints if hint not in GAS_KINDS]
    inferred = {key: value for key, value in settled.items() if key not in attrs}
    if "quantity" in settled:
        cf_name = standard_name(gas, settled["quantity"])
        if cf_name and not standard_name_of(attrs):
            inferred["standard_name"] = cf_name
    elif DESCRIBED_QUANTITIES in attrs:
        inferred[DESCRIBED_QUANTITIES] = attrs[DESCRIBED_QUANTITIES]
    if hints:
        inferred[HINTS] = " ".join(hints)
    return inferred


def _add_search_hints(inferred: dict[str, str], name: str, attrs: Attrs, context: _Context) -> None:
    """Add to ``inferred``, in place, the attributes that later help to choose and use a variable.

    ``EXACT_NAME`` and ``PREFERRED`` break a tie between variables of the same kind. ``HINTS`` gains
    words of the description that bear on the values' meaning, such as "upward" for a flux's sign.
    ``LABEL_KIND`` says that a data variable holds the rows' times, or the names of their sites.
    """
    # Only a variable of which something is known can be chosen. Of two such, one that is called
    # by its own standard name, such as "air_temperature", is preferred.
    if EVIDENCE in inferred and name in _exact_names({**attrs, **inferred}):
        inferred[EXACT_NAME] = "yes"
    if standard_name_of(attrs) in SECOND_CHOICES and PREFERRED not in attrs:
        inferred[PREFERRED] = "no"
    if words := _hint_words(attrs):
        inferred[HINTS] = " ".join([*inferred.get(HINTS, "").split(), *words])
    if not context.is_coordinate:
        if name.lower() in _TIME_NAMES:
            inferred[LABEL_KIND] = "time"
        elif may_label_sites(name):
            inferred[LABEL_KIND] = "station"


def _exact_names(attrs: Attrs) -> tuple[str, ...]:
    """Return the names that say exactly what a variable is.

    These are its kind's standard names or, for a gas, its standard name and its ``quantity``.
    """
    kind = kind_of(attrs)
    return kind.standard_names if kind else (standard_name_of(attrs), attrs.get("quantity", ""))


def _hint_words(attrs: Attrs) -> list[str]:
    """Find the words in a long name or a comment that change how values are read, like "upward".

    Each such word belongs to a kind of quantity, and counts only if the variable's units allow that
    kind.
    """
    description = f"{attrs.get('long_name', '')} {attrs.get('comment', '')}".lower()
    unit = try_unit(attrs.get("units"))
    return [
        kind.telling_word
        for kind in _KINDS_WITH_A_TELLING_WORD
        if kind.telling_word in description and (unit is None or kind.accepts(unit))
    ]
