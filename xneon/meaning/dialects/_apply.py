"""Recognise the dialect that a file is in, and write what it says as attributes."""

import json
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xneon._errors import InputError, suggestion, warn
from xneon._internals import held_by
from xneon._remedies import Message, Option
from xneon._user_files import Table, comparable, from_home, known_name, read_toml
from xneon.catalog._attributes import (
    DIALECT,
    GIVEN_DIALECT,
    GOOD_CODES,
    GOOD_FROM,
    IDENTITY,
    PLACE,
    POSITION,
    PREFERRED,
    VALID,
    Attrs,
    as_text,
    is_result,
    standard_name_of,
)
from xneon.companions._links import CORRELATED, DIFFERENCES, ancillary_names
from xneon.companions._sources import ROLE
from xneon.meaning._gas_identity import declared_gas
from xneon.meaning.dialects._schema import (
    Dialect,
    checked_dialect,
    compiled_for,
    filled_in,
    fits,
    trusted,
)
from xneon.timeaxis._axis import write_label
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._labels import Label, bounds_of, stated_label
from xneon.timeaxis._windows import read_duration
from xneon.units._parsing import split_scale
from xneon.units._pint_arrays import PACKING, plain, quantity_in, unpacked

DialectArgument: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Literal[False] | None"

# As a Dataset's attribute: no dialect is to be recognised.
_NONE = "none"
_LONGEST_MATCHED = 20_000
_SHORT_LINE, _MOST_LONG_LINES = 1000, 4
# Those of tables are apart, so that a call on a Dataset need not load them.
_OF_DATASETS = Path(__file__).parent
_OF_TABLES = _OF_DATASETS / "tables"


def built_in() -> tuple[Dialect, ...]:
    return _in_package(_OF_DATASETS) + _in_package(_OF_TABLES)


@cache
def _in_package(folder: Path) -> tuple[Dialect, ...]:
    return tuple(map(_built_in, _files_in(folder)))


def _files_in(folder: Path) -> list[Path]:
    """By their names, since the first to match is taken and Windows sorts paths without case."""
    return sorted(folder.glob("[!.]*.toml"), key=lambda file: file.name)


def _base(name: str) -> Dialect:
    """A built-in dialect, whose file is named after it."""
    paths = (*_files_in(_OF_DATASETS), *_files_in(_OF_TABLES))
    files = {file.stem.replace("_", "-"): file for file in paths}
    return _built_in(files[known_name(name, sorted(files), "built-in dialect to extend")])


@cache
def _built_in(path: Path) -> Dialect:
    dialect = _in_file(path)
    tables = {key: trusted(getattr(dialect, key)) for key in ("match", "table", "header", "time")}
    return replace(dialect, built_in=True, **tables)


def _in_file(path: Path) -> Dialect:
    if not (content := read_toml(path)):
        raise InputError(f"{path} is empty, so it is no dialect. Check the path.")
    return checked_dialect(content, path.stem, str(path), _base)


class TableDialect(NamedTuple):
    """The keys that apply to one file, and the line at which its header begins."""

    table: Table
    time: Table
    header: Table
    files: Table
    top: int = 0
    recognised: Dialect | None = None


@dataclass(frozen=True)
class Dialects:
    """What ``dialect=`` stands for: one that is ``given``, and ``own`` ones to recognise first."""

    given: Dialect | None = None
    own: tuple[Dialect, ...] = ()
    recognise: bool = True

    @classmethod
    def of(cls, argument: object, folder: Path | None = None) -> "Dialects":
        """A path is relative to ``folder``."""
        if isinstance(argument, Dialects):
            return argument
        if argument is None or argument is False:
            return cls(recognise=argument is None)
        if isinstance(argument, Mapping):
            return cls(checked_dialect(argument, "your dialect", "The dialect", _base))
        if not isinstance(argument, str | os.PathLike) or not str(argument).strip():
            raise InputError(
                Message(Option("dialect", f"{argument!r:.60}"))
                + " must be a built-in dialect's name, a TOML file, a mapping or False."
            )
        by_name = {comparable(dialect.name): dialect for dialect in built_in()}
        if isinstance(argument, str) and comparable(argument) in by_name:
            return cls(by_name[comparable(argument)])
        path = (folder or Path()) / from_home(argument)
        if os.path.isdir(path):  # noqa: PTH112  (Path's raises for a name that is too long)
            return cls(own=_recognisable(path))
        if not os.path.exists(path):  # noqa: PTH110
            raise InputError(
                Message(Option("dialect", f"{str(argument)!r:.200}"))
                + " is neither a file nor a built-in dialect. "
                + suggestion(argument, [dialect.name for dialect in built_in()])
            )
        return cls(_in_file(path))

    @property
    def users(self) -> list[Dialect]:
        """Those that the caller brought."""
        return [dialect for dialect in (self.given, *self.own) if dialect]

    @property
    def users_give_label(self) -> bool:
        """Tell whether the caller's own dialects say which end a timestamp marks."""
        return any("label" in dialect.time for dialect in self.users)

    def label_times(self, ds: xr.Dataset, recognised: Dialect | None) -> None:
        """Write down which end the timestamps mark, if a dialect knows and the Dataset does not."""
        dialects = (self.given_for(ds.attrs.get(DIALECT)), recognised)
        dialect = next((each for each in dialects if each and "label" in each.time), None)
        if dialect is None:
            return
        label, span = dialect_label(dialect.time, dialect.table, ds), 0
        with suppress(InputError):
            span = read_duration(filled_in(dialect.time.get("span", ""), ds.attrs), "span")
        for dim in time_dims(ds, ds.dims):
            is_known = bounds_of(ds, dim) or stated_label(ds, dim)
            if not is_known and (dialect is not recognised or not _has_moved(ds, dim)):
                write_label(ds, dim, label, span)

    @property
    def record_columns(self) -> list[str]:
        """The columns that only number a logger's rows. Exports keep them, but lose the header."""
        tables = (dialect.table for dialect in (*self.users, *built_in()))
        return [table["record_column"] for table in tables if "record_column" in table]

    def notes_like(self, file_name: str) -> set[str]:
        """The dialects whose producers put notes of such a name beside their data."""
        known = (*self.users, *(built_in() if self.recognise else ()))
        return {d.name for d in known if any(fits(file_name, p) for p in d.files.get("notes", ()))}

    def for_dataset(self, attrs: Attrs, of_variables: Collection[Attrs]) -> Dialect | None:
        """The dialect that is recorded in a Dataset, or else that its attributes match.

        A table's was applied as the table was read, and says nothing of what was added since.
        """
        recorded = str(attrs.get(DIALECT, ""))
        ours = _in_package(_OF_DATASETS) if self.recognise and recorded != _NONE else ()
        # Merging and selecting lose global attributes more readily than a variable's.
        for known in (self.own, ours):
            for dialect in known if attrs else ():
                remembered = dialect.name == recorded and "header" not in dialect.match
                if remembered or _has_attributes(dialect.match.get("attributes", {}), attrs):
                    return dialect
            for dialect in known:
                wanted = dialect.match.get("variable_attributes")
                if wanted and any(_all_found(wanted, each) for each in of_variables):
                    return dialect
        return None

    def given_for(self, recognised: object) -> Dialect | None:
        """A built-in dialect yields to its variant, if a file is known to be that."""
        if self.given is None or not self.given.built_in:
            return self.given
        variants = (d for d in built_in() if d.name == recognised and self.given.name in d.bases)
        return next(variants, self.given)

    def for_table(self, lines: Sequence[str]) -> TableDialect:
        """How to read the table that begins with these lines. The user's word replaces ours."""
        theirs = _first_to_match(_in_package(_OF_TABLES) if self.recognise else (), lines)
        own = _first_to_match(self.own, lines)
        mine = self.given_for(theirs and theirs.name) or own
        dialects = [dialect for dialect in (theirs, mine) if dialect]
        table, time, header, files = (
            {key: value for dialect in dialects for key, value in getattr(dialect, part).items()}
            for part in ("table", "time", "header", "files")
        )
        top = _header_line(mine, lines) if mine and "logger_line" not in table else None
        return TableDialect(table, time, header, files, top or 0, own or theirs)

    def record(self, recognised: Dialect | None) -> dict[str, str]:
        """The Dataset's attribute by which a later call comes to the same choice."""
        if not self.recognise:
            return {DIALECT: _NONE}
        return {DIALECT: recognised.name} if recognised else {}


def _recognisable(folder: Path) -> tuple[Dialect, ...]:
    dialects = tuple(map(_in_file, _files_in(folder)))
    if not dialects:
        raise InputError(f"{folder} holds no .toml file, so no dialect. Check the path.")
    for dialect in dialects:
        if not any(dialect.match.values()):
            raise InputError(
                f"The dialect {dialect.name!r} in {folder} has no [match], so its files cannot be "
                "recognised. Add match.header or match.attributes, or pass that one file."
            )
    return dialects


def _has_moved(ds: xr.Dataset, dim: str) -> bool:
    """Tell whether a file's timestamps were replaced, as by a user who relabels them."""
    is_from_a_file = any("source" in variable.encoding for variable in ds.variables.values())
    return is_from_a_file and dim in ds.variables and not ds.variables[dim].encoding


def dialect_label(time: Table, table: Table, ds: xr.Dataset) -> Label:
    """Return the end by which a dialect says that a Dataset's rows are labelled.

    ``time`` and ``table`` are those parts of it. A logger's table of mere samples has no ends.
    """
    if "label_if" in time and not _has_attributes(time["label_if"], ds.attrs):
        return ""
    has_averages = any("cell_methods" in variable.attrs for variable in ds.variables.values())
    label: Label = time.get("label", "") if has_averages or "cell_methods" not in table else ""
    return label


def _has_attributes(wanted: Table | list[Table], attrs: Attrs) -> bool:
    alternatives = wanted if isinstance(wanted, list) else [wanted]
    return any(each and _all_found(each, attrs) for each in alternatives)


def _all_found(patterns: Table, attrs: Attrs) -> bool:
    return patterns.keys() <= attrs.keys() and all(
        line_with(pattern, [str(attrs[key])]) is not None for key, pattern in patterns.items()
    )


def _first_to_match(dialects: Sequence[Dialect], lines: Sequence[str]) -> Dialect | None:
    """By the earliest line, since a cell further down can hold anything. A variant comes first."""
    found = [(n, d) for d in dialects if (n := _header_line(d, lines)) is not None]
    extended = {base for _, dialect in found for base in dialect.bases}
    found = [(n, d) for n, d in found if d.name not in extended] or found
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _header_line(dialect: Dialect, lines: Sequence[str]) -> int | None:
    """The line of the first of a dialect's ``match.header``, if all of them are found."""
    first, *others = dialect.match.get("header") or [""]
    line = line_with(first, lines) if first else None
    return line if line is None or all(line_with(p, lines) is not None for p in others) else None


def line_with(pattern: str, lines: Sequence[str]) -> int | None:
    """The first of some lines that a dialect's pattern is found in."""
    searched = _cut_if_long(lines)
    search = compiled_for(pattern, searched, until_found=True).search
    for number, line in enumerate(searched):
        if search(line):
            return number
    return None


def _cut_if_long(lines: Sequence[str]) -> Sequence[str]:
    """A header may be long. Hundreds of such lines would take a pattern minutes."""
    if max(map(len, lines), default=0) <= _SHORT_LINE:
        return lines
    cut, long_lines = [], 0
    for line in lines:
        if len(line) > _SHORT_LINE:
            long_lines += 1
        cut.append(line[: _LONGEST_MATCHED if long_lines <= _MOST_LONG_LINES else _SHORT_LINE])
    return cut


# The digests of the dialects that must not be applied to a variable again.
_APPLIED = "xneon_applied"
# What a variable's values have been multiplied by.
_SCALE = "xneon_scale"
_MOST_QUALIFIERS = 10
_LINKS = ("flag", "uncertainty")
# The keys of a rule that become attributes, with the names of those.
_COPIED = {
    **{key: key for key in ("long_name", "saturation_phase", "positive", "coverage_factor")},
    "place": PLACE,
    "position": POSITION,
    "good_from": GOOD_FROM,
}
# The attributes with which a variable already says what a key would.
_SAID_BY = {**_COPIED, "good": "flag_meanings", "preferred": PREFERRED}
_IN_ITS_UNITS = (*VALID, "actual_range")


@dataclass
class Statements:
    """A Dataset's variables while dialects are applied. ``attrs`` are changed in place.

    A dialect that is ``given`` replaces attributes. One that was recognised only fills in those
    that are absent, unless its rule says ``when`` they are wrong: the user may have set them.
    """

    variables: Mapping[str, xr.Variable]
    attrs: Mapping[str, dict[Any, Any]]
    names_read: Mapping[str, str]
    by_name: Mapping[str, str]
    fixed_units: Collection[str]
    of_dataset: Attrs
    new_values: dict[Hashable, xr.Variable] = field(default_factory=dict)

    def apply(self, dialect: Dialect, *, given: bool) -> None:
        patterns = [key for key in dialect.variables if "*" in key or "?" in key]
        keys = {name: self._keys(name, dialect, patterns) for name in self.attrs}
        if given and dialect.variables:
            self._warn_of_misses(dialect, keys)
        # All rules are chosen first, so that `when` sees the attributes as they came.
        rules = {name: self._rule(name, dialect, keys[name], given) for name in keys if keys[name]}
        for name, rule in list(rules.items()):
            self._link(name, rule, given)
            for other in self._in_the_units_of(name) if "units" in rule else ():
                rules[other] = {"units": rule["units"], **rules.get(other, {})}
        for name, rule in rules.items():
            attrs = self.attrs[name]
            self._identify(attrs, rule, GIVEN_DIALECT if given else DIALECT, dialect.name)
            if self._revalue(name, rule) or (given and rule):
                attrs[_APPLIED] = f"{attrs.get(_APPLIED, '')} {dialect.digest}".strip()
            _describe(attrs, rule)

    def _warn_of_misses(self, dialect: Dialect, keys: Mapping[str, list[str]]) -> None:
        """A dialect may cover more than one file has, but these look like slips."""
        absent = {key.casefold(): key for key in dialect.variables if key not in self.by_name}
        slips = [
            f"has a rule for {absent[name.casefold()]!r}, but the variable is called {name!r}"
            for name in keys
            if name.casefold() in absent and name not in dialect.variables
        ]
        slips += [
            f"gives {key!r} the {role} {other!r}, which is not there"
            for key, rule in dialect.variables.items()
            for role in _LINKS
            if key in self.by_name
            and (other := rule.get(role, key).replace("{name}", key)) not in self.by_name
        ]
        # A producer's dialect is for all of its files, and has no slips.
        slips = [] if dialect.built_in else slips
        if not slips and not any(keys.values()):
            slips = ["names none of the variables"]
        if slips:
            warn(
                f"The dialect {dialect.name!r} {slips[0]}. Under [variables], write the names as "
                "the data have them, in the same letter case."
            )

    def _keys(self, name: str, dialect: Dialect, patterns: list[str]) -> list[str]:
        """A variable's rules, the weakest first: its stem's, patterns in their order, its own."""
        names = dict.fromkeys((self.names_read[name], name))
        stems = [stem for n in names for stem in _stems(n, dialect.qualifiers)]
        fitting = [p for p in patterns if any(fits(n, p) for n in names)]
        return [key for key in (*stems, *fitting, *names) if key in dialect.variables]

    def _rule(self, name: str, dialect: Dialect, keys: list[str], given: bool) -> Table:
        attrs = self.attrs[name]
        if is_result(attrs) or dialect.digest in str(attrs.get(_APPLIED, "")):
            return {}
        # A companion is not what a pattern says of its variable.
        keys = [key for key in keys if ROLE not in attrs or key in self.by_name]
        merged: Table = {}
        stems = _stems(self.names_read[name], dialect.qualifiers)
        for key in keys:
            rule = dialect.variables[key]
            if key in stems and rule.get("preferred"):
                # TA is preferred to TA_2, so that cannot inherit it.
                rule = {k: value for k, value in rule.items() if k != "preferred"}
            when = rule.get("when", {})
            if all(_is_one_of(self._fact(name, fact), value) for fact, value in when.items()):
                merged |= rule if given or when else _absent(rule, attrs)
        for key in merged.keys() & {"gas", "units"}:
            merged[key] = filled_in(merged[key], self.of_dataset)
            if merged[key] is None:
                del merged[key]
        if name in self.fixed_units or quantity_in(self.variables[name]) is not None:
            merged.pop("units", None)
        return merged

    def _fact(self, name: str, key: str) -> str:
        """An attribute, or the type in which the file has the variable."""
        if key == "dtype":
            return str(self.variables[name].encoding.get(key, ""))
        return as_text(self.attrs[name].get(key, ""))

    def _link(self, name: str, rule: Table, given: bool) -> None:
        attrs, read = self.attrs[name], self.names_read[name]
        for role in _LINKS:
            other = self.by_name.get(rule.get(role, "").replace("{name}", read))
            listed = ancillary_names(attrs, self.by_name) if other else []
            if other is None or other == name or (other in listed and not given):
                continue
            dims, theirs = (set(self.variables[each].dims) for each in (name, other))
            # What the user has added under xneon's own suffix is not displaced by a guess.
            if given or (theirs <= dims and f"{read}_{role}" not in self.by_name):
                attrs["ancillary_variables"] = " ".join(dict.fromkeys([other, *listed]))
                self.attrs[other][ROLE] = role

    def _in_the_units_of(self, name: str) -> list[str]:
        """A variable's uncertainties, as far as they have its label, right or wrong, or none."""
        attrs = self.attrs[name]
        listed = ancillary_names(attrs, self.attrs)
        others = [
            *(o for o in listed if o in self.attrs and self.attrs[o].get(ROLE) in DIFFERENCES),
            *(
                self.by_name.get(f"{self.names_read[name]}_{role}")
                for role in (*DIFFERENCES, *CORRELATED)
            ),
        ]
        labels = (None, attrs.get("units"))
        return [other for other in others if other and self.attrs[other].get("units") in labels]

    @staticmethod
    def _identify(attrs: dict[Any, Any], rule: Table, mark: str, dialect: str) -> None:
        identity = {key: rule[key] for key in (*IDENTITY, "molar_mass") if key in rule}
        if not identity:
            return
        if "standard_name" in rule or "quantity" in rule:
            gas = None if "standard_name" in rule else declared_gas(attrs)
            for key in IDENTITY:
                attrs.pop(key, None)
            attrs.update({"gas": gas.name} if gas else {})
        elif not standard_name_of(attrs):
            # The mark would make one that is not CF's count.
            attrs.pop("standard_name", None)
        attrs.pop(DIALECT, None)
        attrs.update({**identity, mark: dialect})

    def _revalue(self, name: str, rule: Table) -> bool:
        """Set the units. Their scale goes into the values: "0.1 degC" has no certain zero."""
        attrs = self.attrs[name]
        variable = self.new_values.get(name, self.variables[name])
        scale = before = float(attrs.get(_SCALE, 1))
        if "units" in rule:
            scale, attrs["units"] = split_scale(rule["units"])
        codes = [] if name in variable.dims else rule.get("missing", [])
        if variable.dtype.kind not in "iuf" and scale != before:
            raise InputError(
                f"{name!r} holds {variable.dtype} values, which the units {rule['units']!r} cannot "
                "scale. Check that the dialect is for this file."
            )
        if scale == before and not (codes and variable.dtype.kind in "iuf"):
            return False
        if any(key in attrs for key in PACKING):
            variable = plain(variable)
        for code in codes:
            stored = variable.dtype.type(code * before) if variable.dtype.kind == "f" else code
            variable = _decoded(variable, missing_value=stored)
        if scale != before:
            variable = _decoded(variable, scale_factor=np.float64(scale / before))
            attrs[_SCALE] = scale
            for key in _IN_ITS_UNITS:
                if np.asarray(attrs.get(key, "")).dtype.kind in "iuf":
                    attrs[key] = np.multiply(attrs[key], scale / before)
        for key in PACKING:
            attrs.pop(key, None)
        self.new_values[name] = variable
        return True


def _describe(attrs: dict[Any, Any], rule: Table) -> None:
    attrs.update({attribute: rule[key] for key, attribute in _COPIED.items() if key in rule})
    if "good" in rule:
        attrs[GOOD_CODES] = json.dumps(rule["good"])
    if "preferred" in rule:
        attrs[PREFERRED] = "yes" if rule["preferred"] else "no"
    if "valid_range" in rule:
        for key in VALID:
            attrs.pop(key, None)
        attrs.update({"valid_range": np.array(rule["valid_range"])} if rule["valid_range"] else {})


def _is_one_of(text: str, patterns: str | list[str]) -> bool:
    choices = [patterns] if isinstance(patterns, str) else patterns
    return any(fits(text, pattern) for pattern in choices)


def _stems(name: str, qualifiers: list[str]) -> list[str]:
    """A name without the qualifiers at its end, the shortest first. # is any number."""
    stems: list[str] = []
    while qualifiers and len(stems) < _MOST_QUALIFIERS:
        name, _, word = name.rpartition("_")
        if ("#" if word.isdecimal() else word) not in qualifiers:
            break
        stems.insert(0, name)
    return stems


def _absent(rule: Table, attrs: Attrs) -> Table:
    """The part of a rule that contradicts none of a variable's attributes."""
    identified = standard_name_of(attrs) or "gas" in attrs or "quantity" in attrs
    return {
        key: value
        for key, value in rule.items()
        if not (identified if key in (*IDENTITY, "molar_mass") else _SAID_BY.get(key, key) in attrs)
    }


def _decoded(variable: xr.Variable, **packing: Any) -> xr.Variable:
    decoded = unpacked(xr.Variable(variable.dims, held_by(variable), packing))
    # The old packing does not suit the new values.
    decoded.encoding = {key: value for key, value in variable.encoding.items() if key == "source"}
    return decoded
