"""Recognise the dialect that a file is in, and write what it says as attributes.

A dialect is *given* if the caller passed it, and *recognised* if its ``[match]`` fits a table's
header or a Dataset's attributes. A *rule* is what a dialect says of one variable, under
``[variables.NAME]``.

The sections load dialects, choose among them, match their patterns, and apply their rules.
"""

import json
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xneon._errors import InputError, suggestion, warn
from xneon._internals import wrapped_array
from xneon._remedies import Message, Option
from xneon._user_files import Table, comparable_name, expand_home, known_name, read_toml
from xneon.catalog._attributes import (
    DIALECT,
    GIVEN_DIALECT,
    GOOD_CODES,
    GOOD_FROM,
    IDENTITY_ATTRS,
    PLACE,
    POSITION,
    PREFERRED,
    VALID_RANGE_ATTRS,
    Attrs,
    attribute_as_text,
    is_result,
    standard_name_of,
)
from xneon.companions._links import CORRELATED, DIFFERENCES, ancillary_names
from xneon.companions._sources import ROLE
from xneon.meaning._gas_identity import declared_gas
from xneon.meaning.dialects._schema import (
    Dialect,
    checked_dialect,
    compile_with_time_limit,
    fill_placeholders,
    fits_wildcards,
    without_time_limit,
)
from xneon.timeaxis._axis import write_label
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._labels import Label, find_bounds_name, stated_label
from xneon.timeaxis._windows import read_duration
from xneon.units._parsing import split_scale
from xneon.units._pint_arrays import PACKING, pint_quantity_in, plain_variable, unpacked

DialectArgument: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Literal[False] | None"

# The folders of the built-in dialects. Those of tables are apart, so that a call on a Dataset need
# not load them.
_DATASET_DIALECTS = Path(__file__).parent
_TABLE_DIALECTS = _DATASET_DIALECTS / "tables"

# As the value of a Dataset's attribute DIALECT, this says that none is to be recognised.
_NO_DIALECT = "none"

# Patterns see the first few long lines up to _LONGEST_MATCHED, and later ones up to _SHORT_LINE.
_SHORT_LINE = 1000
_LONGEST_MATCHED = 20_000
_MOST_LONG_LINES = 4

# The attribute with the digests of the dialects that must not be applied to a variable again.
_APPLIED = "xneon_applied"
# The attribute with the factor that a variable's values have been multiplied by.
_SCALE = "xneon_scale"
# The attributes whose numbers are in the variable's units, and so are scaled with it.
_SCALED_ATTRS = (*VALID_RANGE_ATTRS, "actual_range")
_MOST_QUALIFIERS = 10
# The keys of a rule that name a companion. They are also the roles of those companions.
_COMPANION_KEYS = ("flag", "uncertainty")
# The keys of a rule that say what a variable is.
_IDENTITY_KEYS = (*IDENTITY_ATTRS, "molar_mass")
# The keys of a rule whose values are copied as they are, and the attribute that each goes to.
_COPIED_KEYS = {
    "long_name": "long_name",
    "saturation_phase": "saturation_phase",
    "positive": "positive",
    "coverage_factor": "coverage_factor",
    "place": PLACE,
    "position": POSITION,
    "good_from": GOOD_FROM,
}
# For a key of a rule, the attribute by which a variable may already say the same.
_EQUIVALENT_ATTRS = {**_COPIED_KEYS, "good": "flag_meanings", "preferred": PREFERRED}


# Loading dialects


def _all_built_in() -> tuple[Dialect, ...]:
    """Return all built-in dialects: first the dialects for Datasets, then those for text tables."""
    return _built_in_of(_DATASET_DIALECTS) + _built_in_of(_TABLE_DIALECTS)


@cache
def _built_in_of(folder: Path) -> tuple[Dialect, ...]:
    """Load the built-in dialects in one of the package's two folders."""
    return tuple(map(_load_built_in, _files_in(folder)))


@cache
def _load_built_in(path: Path) -> Dialect:
    """Load a built-in dialect, whose regular expressions are trusted and need no time limit."""
    dialect = _load_file(path)
    return replace(
        dialect,
        built_in=True,
        match=without_time_limit(dialect.match),
        table=without_time_limit(dialect.table),
        header=without_time_limit(dialect.header),
        time=without_time_limit(dialect.time),
    )


def _load_base(name: str) -> Dialect:
    """Load a built-in dialect by name, for another dialect to extend.

    A built-in dialect's file is named after the dialect, with underscores for hyphens.
    """
    paths = (*_files_in(_DATASET_DIALECTS), *_files_in(_TABLE_DIALECTS))
    files = {path.stem.replace("_", "-"): path for path in paths}
    return _load_built_in(files[known_name(name, sorted(files), "built-in dialect to extend")])


def _load_file(path: Path) -> Dialect:
    """Read and check a dialect's TOML file."""
    content = read_toml(path)
    if not content:
        raise InputError(f"{path} is empty, so it is no dialect. Check the path.")
    return checked_dialect(content, path.stem, str(path), _load_base)


def _load_folder(folder: Path) -> tuple[Dialect, ...]:
    """Load a user's folder of dialects, each of which must say how its files are recognised."""
    dialects = tuple(map(_load_file, _files_in(folder)))
    if not dialects:
        raise InputError(f"{folder} holds no .toml file, so no dialect. Check the path.")
    for dialect in dialects:
        if not any(dialect.match.values()):
            raise InputError(
                f"The dialect {dialect.name!r} in {folder} has no [match], so its files cannot be "
                "recognised. Add match.header or match.attributes, or pass that one file."
            )
    return dialects


def _files_in(folder: Path) -> list[Path]:
    """List a folder's TOML files in the same order on every system.

    The order matters, since the first dialect to match is taken. They are sorted by their names,
    because Windows sorts paths without regard to letter case.
    """
    return sorted(folder.glob("[!.]*.toml"), key=lambda file: file.name)


# Choosing among dialects


class TableDialect(NamedTuple):
    """How to read one text file, according to all the dialects that apply to it.

    ``table``, ``time``, ``header`` and ``files`` are the TOML tables of those names, merged over
    the dialects. ``top`` is the index of the line at which the file's header begins. ``recognised``
    is the dialect that the file's first lines matched, if any did.
    """

    table: Table
    time: Table
    header: Table
    files: Table
    top: int = 0
    recognised: Dialect | None = None


@dataclass(frozen=True)
class Dialects:
    """The dialects that one value of the argument ``dialect=`` stands for.

    A dialect says how one producer's files are laid out, and what their variables mean.

    Attributes
    ----------
    given : Dialect or None
        The dialect that applies whether or not it matches.
    from_folder : tuple of Dialect
        The dialects in a user's folder. They apply if they match, before the built-in ones.
    recognise : bool
        Whether built-in dialects are recognised. ``dialect=False`` turns that off.
    """

    given: Dialect | None = None
    from_folder: tuple[Dialect, ...] = ()
    recognise: bool = True

    @classmethod
    def of(cls, argument: object, folder: Path | None = None) -> "Dialects":
        """Load the dialects for a value of ``dialect=``. A path is relative to ``folder``."""
        if isinstance(argument, Dialects):
            return argument
        if argument is None:
            return cls()
        if argument is False:
            return cls(recognise=False)
        if isinstance(argument, Mapping):
            return cls(given=checked_dialect(argument, "your dialect", "The dialect", _load_base))
        if not isinstance(argument, str | os.PathLike) or not str(argument).strip():
            raise InputError(
                Message(Option("dialect", f"{argument!r:.60}"))
                + " must be a built-in dialect's name, a TOML file, a mapping or False."
            )
        by_name = {comparable_name(dialect.name): dialect for dialect in _all_built_in()}
        if isinstance(argument, str) and comparable_name(argument) in by_name:
            return cls(given=by_name[comparable_name(argument)])
        path = (folder or Path()) / expand_home(argument)
        # The methods of Path raise an error for a name that is too long.
        if os.path.isdir(path):  # noqa: PTH112
            return cls(from_folder=_load_folder(path))
        if not os.path.exists(path):  # noqa: PTH110
            raise InputError(
                Message(Option("dialect", f"{str(argument)!r:.200}"))
                + " is neither a file nor a built-in dialect. "
                + suggestion(argument, [dialect.name for dialect in _all_built_in()])
            )
        return cls(given=_load_file(path))

    @property
    def passed_by_caller(self) -> list[Dialect]:
        """The dialects that the caller passed: a single dialect, or all dialects in a folder."""
        return [dialect for dialect in (self.given, *self.from_folder) if dialect]

    @property
    def caller_gives_label(self) -> bool:
        """Whether the caller's dialects say if a timestamp marks the start or end of its period."""
        return any("label" in dialect.time for dialect in self.passed_by_caller)

    @property
    def record_columns(self) -> list[str]:
        """The names of the columns that only number a logger's rows, in any dialect.

        All dialects count, because an export keeps such a column but loses the logger's header.
        """
        tables = (dialect.table for dialect in (*self.passed_by_caller, *_all_built_in()))
        return [table["record_column"] for table in tables if "record_column" in table]

    def producers_of_note(self, file_name: str) -> set[str]:
        """Return the names of the dialects that list this file name as a note, and not as data.

        A note is a file, such as a README, that a producer puts beside its data files.
        """
        built_in = _all_built_in() if self.recognise else ()
        return {
            dialect.name
            for dialect in (*self.passed_by_caller, *built_in)
            if _fits_any(file_name, dialect.files.get("notes", []))
        }

    def for_dataset(self, attrs: Attrs, variable_attrs: Collection[Attrs]) -> Dialect | None:
        """Recognise a Dataset's dialect by its global attributes, or else by variable attributes.

        The result is None if no dialect fits. The built-in dialects for text tables are not
        considered: they were applied as the table was read, and say nothing of what was added
        since.
        """
        if dialect := _match_dataset(self.from_folder, attrs, variable_attrs):
            return dialect
        if not self.recognise or str(attrs.get(DIALECT, "")) == _NO_DIALECT:
            return None
        return _match_dataset(_built_in_of(_DATASET_DIALECTS), attrs, variable_attrs)

    def for_table(self, lines: Sequence[str]) -> TableDialect:
        """Work out how to read the table that begins with these lines.

        The settings of the caller's dialect override the settings of a built-in dialect that
        matches. The header is taken to begin at the line that matches the caller's dialect, unless
        the format has a logger's line, such as TOA5, above the column names.
        """
        built_in = _match_header(_built_in_of(_TABLE_DIALECTS) if self.recognise else (), lines)
        from_folder = _match_header(self.from_folder, lines)
        callers_dialect = self.given_or_variant(built_in.name if built_in else None) or from_folder
        merged = TableDialect({}, {}, {}, {}, recognised=from_folder or built_in)
        for dialect in filter(None, (built_in, callers_dialect)):
            merged.table.update(dialect.table)
            merged.time.update(dialect.time)
            merged.header.update(dialect.header)
            merged.files.update(dialect.files)
        if callers_dialect and "logger_line" not in merged.table:
            return merged._replace(top=_header_line(callers_dialect, lines) or 0)
        return merged

    def given_or_variant(self, recognised_name: object) -> Dialect | None:
        """Return the dialect that the caller gave, or None if no dialect was given.

        ``recognised_name`` names the dialect that the file was recognised as. If the caller gave a
        built-in dialect, and the recognised dialect extends it, the recognised dialect is returned
        instead. So LCD yields to LCD-metric.
        """
        if self.given is None or not self.given.built_in:
            return self.given
        for dialect in _all_built_in():
            if dialect.name == recognised_name and self.given.name in dialect.bases:
                return dialect
        return self.given

    def record(self, recognised: Dialect | None) -> dict[str, str]:
        """Return the global attribute that makes a later call choose the same dialect.

        The attribute names the ``recognised`` dialect, or says that recognition is turned off. If
        neither applies, the result is empty.
        """
        if not self.recognise:
            return {DIALECT: _NO_DIALECT}
        return {DIALECT: recognised.name} if recognised else {}

    def label_times(self, ds: xr.Dataset, recognised: Dialect | None) -> None:
        """Write into a Dataset whether its timestamps mark the start or the end of their periods.

        This is done in place, if a dialect knows and the Dataset does not yet say. The dialect that
        the caller gave comes before the ``recognised`` dialect.
        """
        dialects = filter(None, (self.given_or_variant(ds.attrs.get(DIALECT)), recognised))
        dialect = next((dialect for dialect in dialects if "label" in dialect.time), None)
        if dialect is None:
            return
        label = dialect_label(dialect.time, dialect.table, ds)
        try:
            span = read_duration(fill_placeholders(dialect.time.get("span", ""), ds.attrs), "span")
        except InputError:
            # The timestamps will tell how long a row lasts.
            span = 0
        for dim in time_dims(ds, ds.dims):
            if find_bounds_name(ds, dim) or stated_label(ds, dim):
                continue
            # A recognised dialect only knows the file's own timestamps, not any that replaced them.
            if dialect is not recognised or not _times_were_replaced(ds, dim):
                write_label(ds, dim, label, span)


def _times_were_replaced(ds: xr.Dataset, dim: str) -> bool:
    """Tell whether a file's timestamps were replaced, as by a user who shifts them.

    It shows in a time coordinate that has no encoding, in a Dataset that was read from a file.
    """
    is_from_a_file = any("source" in variable.encoding for variable in ds.variables.values())
    return is_from_a_file and dim in ds.variables and not ds.variables[dim].encoding


def dialect_label(time: Table, table: Table, ds: xr.Dataset) -> Label:
    """Return whether a dialect says that timestamps mark the "start" or the "end" of a period.

    ``time`` and ``table`` are the dialect's TOML tables of those names. The result is "" if the
    dialect does not say, or if the Dataset's attributes do not meet its ``label_if``. It is also ""
    for a logger's table of instantaneous samples, in which no column has a cell method.
    """
    if "label_if" in time and not _match_attributes(time["label_if"], ds.attrs):
        return ""
    has_averages = any("cell_methods" in variable.attrs for variable in ds.variables.values())
    if "cell_methods" in table and not has_averages:
        return ""
    label: Label = time.get("label", "")
    return label


# Matching a dialect's patterns


def _match_dataset(
    dialects: Sequence[Dialect], attrs: Attrs, variable_attrs: Collection[Attrs]
) -> Dialect | None:
    """Return the first dialect that a Dataset's global ``attrs`` name or match.

    Failing that, return the first dialect that some variable's attributes match, or else None.
    """
    if attrs:
        recorded_name = str(attrs.get(DIALECT, ""))
        for dialect in dialects:
            # A dialect that is matched by a table's header was applied as the table was read, so
            # its recorded name does not count here.
            is_recorded = dialect.name == recorded_name and "header" not in dialect.match
            if is_recorded or _match_attributes(dialect.match.get("attributes", {}), attrs):
                return dialect
    # Merging and selecting lose global attributes more readily than a variable's.
    for dialect in dialects:
        patterns = dialect.match.get("variable_attributes")
        if patterns and any(_match_all(patterns, of_variable) for of_variable in variable_attrs):
            return dialect
    return None


def _match_attributes(wanted: Table | list[Table], attrs: Attrs) -> bool:
    """Tell whether attributes match a mapping of patterns, or any mapping in a list of them.

    Each mapping goes from an attribute's name to a regular expression. An empty mapping never
    matches.
    """
    alternatives = wanted if isinstance(wanted, list) else [wanted]
    return any(_match_all(patterns, attrs) for patterns in alternatives if patterns)


def _match_all(patterns: Table, attrs: Attrs) -> bool:
    """Tell whether each attribute named in ``patterns`` exists, and matches its pattern."""
    has_all_attrs = patterns.keys() <= attrs.keys()
    return has_all_attrs and all(
        first_line_with(pattern, [str(attrs[key])]) is not None for key, pattern in patterns.items()
    )


def _match_header(dialects: Sequence[Dialect], lines: Sequence[str]) -> Dialect | None:
    """Return the dialect whose ``match.header`` is found in a table's first lines, or None.

    If several match, a dialect that extends another comes before that base. Otherwise the match in
    the earliest line wins, since a cell further down can hold anything.
    """
    matches = []
    for dialect in dialects:
        line_index = _header_line(dialect, lines)
        if line_index is not None:
            matches.append((line_index, dialect))
    if not matches:
        return None
    base_names = {base for _, dialect in matches for base in dialect.bases}
    variants = [
        (line_index, dialect) for line_index, dialect in matches if dialect.name not in base_names
    ]
    _, earliest = min(variants or matches, key=lambda match: match[0])
    return earliest


def _header_line(dialect: Dialect, lines: Sequence[str]) -> int | None:
    """Return the index of the line that matches the first pattern in ``match.header``.

    The result is None unless every pattern in ``match.header`` is found in some line.
    """
    patterns = dialect.match.get("header")
    if not patterns or not patterns[0]:
        return None
    line_index = first_line_with(patterns[0], lines)
    if line_index is None or any(
        first_line_with(pattern, lines) is None for pattern in patterns[1:]
    ):
        return None
    return line_index


def first_line_with(pattern: str, lines: Sequence[str]) -> int | None:
    """Return the index of the first line in which a dialect's pattern is found, or None."""
    searched = _cut_long_lines(lines)
    search = compile_with_time_limit(pattern, searched, until_found=True).search
    for index, line in enumerate(searched):
        if search(line):
            return index
    return None


def _cut_long_lines(lines: Sequence[str]) -> Sequence[str]:
    """Shorten long lines, since a regular expression could take minutes over hundreds of them.

    The first few long lines are cut much less, because a line of a header may well be long.
    """
    if max(map(len, lines), default=0) <= _SHORT_LINE:
        return lines
    shortened = []
    long_line_count = 0
    for line in lines:
        if len(line) > _SHORT_LINE:
            long_line_count += 1
        limit = _LONGEST_MATCHED if long_line_count <= _MOST_LONG_LINES else _SHORT_LINE
        shortened.append(line[:limit])
    return shortened


def _fits_any(text: str, wildcards: str | list[str]) -> bool:
    """Tell whether a text fits a wildcard pattern, or any one of a list of them."""
    patterns = [wildcards] if isinstance(wildcards, str) else wildcards
    return any(fits_wildcards(text, pattern) for pattern in patterns)


# Applying a dialect's rules


@dataclass
class RuleApplier:
    """The variables of one Dataset, while the rules of dialects are applied to them.

    A rule is what a dialect says of one variable. A dialect that the caller gave replaces
    attributes. A dialect that was recognised only fills in absent attributes, since the user may
    have set the others, unless the rule has a ``when`` condition that says that they are wrong.

    Attributes
    ----------
    variables : mapping
        The variables by name. They are not changed.
    attrs : mapping
        A copy of each variable's attributes, which is changed in place.
    names_read : mapping
        For each variable, the name by which a rule knows it: after a rename, its earlier name.
    by_name : mapping
        The inverse: for each name that a rule may use, the present name of its variable.
    fixed_units : collection of str
        The variables whose units no rule may replace.
    global_attrs : mapping
        The Dataset's attributes, which a rule can quote as ``{key}``.
    new_values : dict
        The variables whose values a rule has masked or scaled, with their new values.
    """

    variables: Mapping[str, xr.Variable]
    attrs: Mapping[str, dict[Any, Any]]
    names_read: Mapping[str, str]
    by_name: Mapping[str, str]
    fixed_units: Collection[str]
    global_attrs: Attrs
    new_values: dict[Hashable, xr.Variable] = field(default_factory=dict)

    def apply(self, dialect: Dialect, *, given: bool) -> None:
        """Apply a dialect's rules for variables, which updates ``attrs`` and ``new_values``.

        ``given`` means that the caller passed the dialect, rather than that it was recognised.
        """
        wildcards = [key for key in dialect.variables if "*" in key or "?" in key]
        rule_keys = {name: self._rule_keys(name, dialect, wildcards) for name in self.attrs}
        if given and dialect.variables:
            self._warn_of_slips(dialect, rule_keys)
        # All rules are chosen first, so that `when` sees the attributes as they came.
        rules = {
            name: self._merged_rule(name, dialect, keys, given=given)
            for name, keys in rule_keys.items()
            if keys
        }
        for name, rule in list(rules.items()):
            self._link_companions(name, rule, given=given)
            if "units" in rule:
                # An uncertainty follows its variable's units, unless its own rule gives units.
                for uncertainty in self._uncertainties_in_units_of(name):
                    rules[uncertainty] = {"units": rule["units"], **rules.get(uncertainty, {})}
        for name, rule in rules.items():
            attrs = self.attrs[name]
            _write_identity(attrs, rule, dialect.name, given=given)
            values_changed = self._apply_units_and_missing(name, rule)
            if values_changed or (given and rule):
                # Note the dialect's hash, so that a later call does not apply it again.
                attrs[_APPLIED] = f"{attrs.get(_APPLIED, '')} {dialect.digest}".strip()
            _write_other_attrs(attrs, rule)

    def _rule_keys(self, name: str, dialect: Dialect, wildcards: list[str]) -> list[str]:
        """List the keys in ``dialect.variables`` that fit a variable, the weakest first.

        First come the variable's name without suffixes such as _1 or _F, then the ``wildcards``
        that fit, and last its full name. A renamed variable is matched by both of its names.
        """
        names = dict.fromkeys((self.names_read[name], name))
        stems = [stem for spelling in names for stem in _stems(spelling, dialect.qualifiers)]
        fitting = [
            key for key in wildcards if any(fits_wildcards(spelling, key) for spelling in names)
        ]
        return [key for key in (*stems, *fitting, *names) if key in dialect.variables]

    def _warn_of_slips(self, dialect: Dialect, rule_keys: Mapping[str, list[str]]) -> None:
        """Warn of the first likely mistake in the caller's dialect, or if it fits no variable.

        ``rule_keys`` lists, for each variable, the keys of the rules that fit it.
        """
        slips = self._find_slips(dialect)
        # A built-in dialect covers all of a producer's files, so an absent name is no mistake.
        if slips and not dialect.built_in:
            problem = slips[0]
        elif not any(rule_keys.values()):
            problem = "names none of the variables"
        else:
            return
        warn(
            f"The dialect {dialect.name!r} {problem}. Under [variables], write the names as "
            "the data have them, in the same letter case."
        )

    def _find_slips(self, dialect: Dialect) -> list[str]:
        """Describe the likely mistakes in a dialect, each as a clause for a warning.

        A mistake is a rule whose name is in the wrong letter case, or that names a flag or an
        uncertainty that is absent. Any other rule without a variable is no mistake, since a dialect
        may cover more variables than one file has.
        """
        unused = {key.casefold(): key for key in dialect.variables if key not in self.by_name}
        slips = [
            f"has a rule for {unused[name.casefold()]!r}, but the variable is called {name!r}"
            for name in self.attrs
            if name.casefold() in unused and name not in dialect.variables
        ]
        for key, rule in dialect.variables.items():
            if key not in self.by_name:
                continue
            for role in _COMPANION_KEYS:
                # If the rule names no such companion, `key` stands in, which passes the test.
                companion = rule.get(role, key).replace("{name}", key)
                if companion not in self.by_name:
                    slips.append(f"gives {key!r} the {role} {companion!r}, which is not there")
        return slips

    def _merged_rule(self, name: str, dialect: Dialect, keys: list[str], *, given: bool) -> Table:
        """Merge the dialect's rules under ``keys`` into one rule for the variable ``name``.

        A later rule overrides an earlier rule. Unless the caller has ``given`` the dialect, a rule
        without a ``when`` condition only fills in absent attributes. The result is empty for a
        variable that xneon computed, or that this dialect has already been applied to.
        """
        attrs = self.attrs[name]
        if is_result(attrs) or dialect.digest in str(attrs.get(_APPLIED, "")):
            return {}
        if ROLE in attrs:
            # This is a flag or an uncertainty. A wildcard that fits its name is meant for the
            # measurement, so only rules under a variable's exact name apply.
            keys = [key for key in keys if key in self.by_name]
        merged: Table = {}
        stems = _stems(self.names_read[name], dialect.qualifiers)
        for key in keys:
            rule = dialect.variables[key]
            if key in stems and rule.get("preferred"):
                # The rule for TA also applies to TA_2, but only TA itself is the preferred one.
                rule = rule.copy()
                del rule["preferred"]
            conditions = rule.get("when", {})
            if self._meets(name, conditions):
                merged |= rule if given or conditions else _only_what_is_absent(rule, attrs)
        for key in merged.keys() & {"gas", "units"}:
            merged[key] = fill_placeholders(merged[key], self.global_attrs)
            if merged[key] is None:
                del merged[key]
        # Units that the caller has set, or that pint holds, are never replaced.
        if name in self.fixed_units or pint_quantity_in(self.variables[name]) is not None:
            merged.pop("units", None)
        return merged

    def _meets(self, name: str, conditions: Table) -> bool:
        """Tell whether a variable meets all the ``conditions`` in a rule's ``when`` table.

        Each key names an attribute, or is ``dtype`` for the type in which the file stores the
        variable. Each value holds the wildcard patterns, one of which must fit.
        """
        for key, wildcards in conditions.items():
            if key == "dtype":
                actual = str(self.variables[name].encoding.get("dtype", ""))
            else:
                actual = attribute_as_text(self.attrs[name].get(key, ""))
            if not _fits_any(actual, wildcards):
                return False
        return True

    def _link_companions(self, name: str, rule: Table, *, given: bool) -> None:
        """Add the flag and the uncertainty that a rule names to a variable's ancillary variables.

        Unless the caller has ``given`` the dialect, a companion is added only if it is not yet
        listed, has no extra dimension, and has no rival called ``<name>_flag`` or
        ``<name>_uncertainty``.
        """
        attrs, name_read = self.attrs[name], self.names_read[name]
        for role in _COMPANION_KEYS:
            companion = self.by_name.get(rule.get(role, "").replace("{name}", name_read))
            if companion is None or companion == name:
                continue
            listed = ancillary_names(attrs, self.by_name) if companion else []
            has_no_extra_dim = set(self.variables[companion].dims) <= set(self.variables[name].dims)
            # A recognised dialect does not displace what the user added under xneon's own suffix.
            has_rival = f"{name_read}_{role}" in self.by_name
            if given or (companion not in listed and has_no_extra_dim and not has_rival):
                attrs["ancillary_variables"] = " ".join(dict.fromkeys([companion, *listed]))
                self.attrs[companion][ROLE] = role

    def _uncertainties_in_units_of(self, name: str) -> list[str]:
        """List the uncertainties that must follow when a rule changes a variable's units.

        These are the uncertainties that so far have the same units as the variable, right or wrong,
        or that have no units.
        """
        attrs = self.attrs[name]
        listed = [
            companion
            for companion in ancillary_names(attrs, self.attrs)
            if companion in self.attrs and self.attrs[companion].get(ROLE) in DIFFERENCES
        ]
        by_suffix = [
            self.by_name.get(f"{self.names_read[name]}_{role}")
            for role in (*DIFFERENCES, *CORRELATED)
        ]
        return [
            companion
            for companion in filter(None, (*listed, *by_suffix))
            if self.attrs[companion].get("units") in (None, attrs.get("units"))
        ]

    def _apply_units_and_missing(self, name: str, rule: Table) -> bool:
        """Apply a rule's units and missing-value markers. Return whether there are new values.

        The factor in units such as "0.1 degC" is multiplied into the values, since such units have
        no certain zero. It replaces any factor that an earlier dialect applied, rather than adding
        to it.
        """
        attrs = self.attrs[name]
        variable = self.new_values.get(name, self.variables[name])
        old_scale = float(attrs.get(_SCALE, 1))
        scale = old_scale
        if "units" in rule:
            scale, attrs["units"] = split_scale(rule["units"])
        if variable.dtype.kind not in "iuf":
            if scale != old_scale:
                raise InputError(
                    f"{name!r} holds {variable.dtype} values, which the units {rule['units']!r} "
                    "cannot scale. Check that the dialect is for this file."
                )
            return False
        # A dimension's coordinate must have no missing values, so it is not masked.
        codes = [] if name in variable.dims else rule.get("missing", [])
        if scale == old_scale and not codes:
            return False

        if any(key in attrs for key in PACKING):
            variable = plain_variable(variable)
        for code in codes:
            # Match the marker as it is in the values: already scaled, and in their precision.
            stored = variable.dtype.type(code * old_scale) if variable.dtype.kind == "f" else code
            variable = _lazily_decoded(variable, missing_value=stored)
        if scale != old_scale:
            factor = scale / old_scale
            variable = _lazily_decoded(variable, scale_factor=np.float64(factor))
            attrs[_SCALE] = scale
            for key in _SCALED_ATTRS:
                if np.asarray(attrs.get(key, "")).dtype.kind in "iuf":
                    attrs[key] = np.multiply(attrs[key], factor)
        for key in PACKING:
            attrs.pop(key, None)
        self.new_values[name] = variable
        return True


def _stems(name: str, qualifiers: list[str]) -> list[str]:
    """List what is left of a name as each suffix in ``qualifiers`` is taken off, shortest first.

    The qualifier "#" stands for any number. With it, TA_1_2 has the stems TA and TA_1.
    """
    stems: list[str] = []
    while qualifiers and len(stems) < _MOST_QUALIFIERS:
        name, _, last_word = name.rpartition("_")
        qualifier = "#" if last_word.isdecimal() else last_word
        if qualifier not in qualifiers:
            break
        stems.insert(0, name)
    return stems


def _only_what_is_absent(rule: Table, attrs: Attrs) -> Table:
    """Return the entries of a dialect's rule that a variable's attributes do not yet cover.

    If the variable has a standard name, a gas or a quantity, all entries that say what it is are
    left out together.
    """
    is_identified = bool(standard_name_of(attrs)) or "gas" in attrs or "quantity" in attrs
    absent = {}
    for key, value in rule.items():
        is_said = (
            is_identified if key in _IDENTITY_KEYS else _EQUIVALENT_ATTRS.get(key, key) in attrs
        )
        if not is_said:
            absent[key] = value
    return absent


def _write_identity(attrs: dict[Any, Any], rule: Table, dialect_name: str, *, given: bool) -> None:
    """Write a rule's standard name, gas, quantity and molar mass into a variable's attributes.

    The variable is also marked with the dialect's name, as ``given`` by the caller or as
    recognised. A standard name in the rule replaces the earlier standard name, gas and quantity. A
    quantity replaces them too, but keeps the gas.
    """
    identity = {key: rule[key] for key in _IDENTITY_KEYS if key in rule}
    if not identity:
        return
    if "standard_name" in rule or "quantity" in rule:
        kept_gas = None if "standard_name" in rule else declared_gas(attrs)
        for key in IDENTITY_ATTRS:
            attrs.pop(key, None)
        if kept_gas:
            attrs["gas"] = kept_gas.name
    elif not standard_name_of(attrs):
        # Beside a dialect's mark any standard name is trusted, so drop a name that is not CF's.
        attrs.pop("standard_name", None)
    attrs.pop(DIALECT, None)
    attrs.update(identity)
    attrs[GIVEN_DIALECT if given else DIALECT] = dialect_name


def _write_other_attrs(attrs: dict[Any, Any], rule: Table) -> None:
    """Write the remaining entries of a dialect's rule, such as ``long_name``, as attributes.

    Other functions apply the entries for what the variable is, for its flag and uncertainty, and
    for its units and missing values.
    """
    for key, attribute in _COPIED_KEYS.items():
        if key in rule:
            attrs[attribute] = rule[key]
    if "good" in rule:
        attrs[GOOD_CODES] = json.dumps(rule["good"])
    if "preferred" in rule:
        attrs[PREFERRED] = "yes" if rule["preferred"] else "no"
    if "valid_range" in rule:
        for key in VALID_RANGE_ATTRS:
            attrs.pop(key, None)
        # An empty list only removes the file's own range.
        if rule["valid_range"]:
            attrs["valid_range"] = np.array(rule["valid_range"])


def _lazily_decoded(variable: xr.Variable, **packing: Any) -> xr.Variable:
    """Mask or scale a variable as if it had these CF attributes, without reading its file."""
    decoded = unpacked(xr.Variable(variable.dims, wrapped_array(variable), packing))
    # The old packing does not suit the new values.
    decoded.encoding = {key: value for key, value in variable.encoding.items() if key == "source"}
    return decoded
