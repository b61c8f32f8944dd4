"""Check the caller's options for reading files, and apply the names and units among them.

``Options`` holds the checked options, and ``Relabelling`` applies ``rename=`` and ``units=`` to
each file. The functions at the end find the options that had no effect.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import xarray as xr

from xneon._errors import InputError, check_choice, suggestion
from xneon._remedies import option
from xneon.companions._links import UNCERTAINTIES, companion_names, part_names, rename_links
from xneon.io.text._cells import fold_name
from xneon.meaning._annotate import annotate
from xneon.meaning.dialects._apply import Dialects, TableDialect


@dataclass(frozen=True)
class Options:
    """The checked options for reading files. They override the same settings of a dialect.

    Most fields are the arguments of ``open_dataset`` with the same names.
    """

    dialects: Dialects = field(default_factory=Dialects)
    units: Mapping[str, str] = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)
    time: Sequence[str] = ()
    time_formats: Sequence[str] = ()
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    names: Sequence[str] = ()
    missing: Sequence[str] = ()
    # Also read the rows that a dialect skips, such as a day's summary among its reports.
    all_rows: bool = False
    # The public names of the options that the caller has set.
    given_names: Sequence[str] = ()

    @classmethod
    def of(cls, dialect: object, **arguments: Any) -> "Options":
        """Check the caller's arguments, and make the options. None counts as not given."""
        given = {name: value for name, value in arguments.items() if value is not None}
        for name in given.keys() & {"units", "rename"}:
            if not isinstance(given[name], Mapping):
                example = option(name) + "{'TA': ...}"
                raise InputError(option(name) + " must map names to text, as in " + example + ".")
        for name in given.keys() & {"time", "time_format", "names", "missing"}:
            given[name] = [str(item) for item in as_list(given[name])]
        if "decimal" in given:
            check_choice("decimal", given["decimal"], ".,")
        line = given.get("header_line", 1)
        # With names=, 0 says that no line is above the data.
        lowest_line = 0 if given.get("names") else 1
        if not isinstance(line, int) or line < lowest_line:
            raise InputError(option("header_line", line) + " must be the number of a line, from 1.")
        given_names = [name for name, value in given.items() if as_list(value)]
        formats = given.pop("time_format", ())
        return cls(Dialects.of(dialect), time_formats=formats, given_names=given_names, **given)

    @property
    def chooses_time(self) -> bool:
        """Tell whether the caller, or a dialect of the caller's own, names the time columns.

        Those columns must then be there.
        """
        return bool(self.time) or any(
            "columns" in dialect.time and not dialect.built_in
            for dialect in self.dialects.passed_by_caller
        )

    def for_table(self, lines: Sequence[str]) -> TableDialect:
        """Return the dialect (a producer's conventions) of the table that begins with ``lines``.

        The caller's options for the time columns, the header and missing values are merged into it.
        """
        dialect = self.dialects.for_table(lines)
        time = dict(dialect.time)
        # A dialect lists several choices of time columns, with the preferred choice first.
        if self.time and [list(self.time)] != time.get("columns", [])[:1]:
            # The caller names other columns, to which the dialect's format and units do not apply.
            time = {key: value for key, value in time.items() if key not in ("format", "units")}
            time["columns"] = [list(self.time)]
        if self.time_formats:
            time["format"] = self.time_formats
        table = dict(dialect.table)
        if self.names:
            table["names"] = list(self.names)
        if self.header_line is not None:
            table["header_line"] = self.header_line
        table["missing"] = [*table.get("missing", ()), *self.missing]
        if self.all_rows:
            table["skip_rows"] = {}
        return dialect._replace(table=table, time=time)


def as_list(value: Any) -> list[Any]:
    """Return the items of an iterable, or a list of the one value. A string is one value."""
    is_several = hasattr(value, "__iter__") and not isinstance(value, str | bytes)
    return list(value) if is_several else [value]


class Relabelling:
    """The options ``rename=`` and ``units=`` of one call, as they are applied to file after file.

    A key need only match in one file, so keys that match nothing are refused only at the end.
    ``names_with_given_units`` collects the variables whose units no dialect may replace.
    """

    def __init__(self, options: Options) -> None:
        self._units = options.units
        self._rename = options.rename
        # Pairs of an option's name and one of its keys that fitted a variable.
        self._used_keys: set[tuple[str, str]] = set()
        # All the names and headers that were met, in order, to suggest one for a misspelt key.
        self._names_met: dict[str, None] = {}
        self.names_with_given_units: set[str] = set()

    def apply(self, ds: xr.Dataset, by_header: Mapping[str, str] = {}) -> xr.Dataset:
        """Rename a file's variables, and then replace their units, which may be done in place.

        ``by_header`` maps each header of a table to the variable that it became, or to "" if it
        became no variable. So a key of ``rename=`` or ``units=`` may be a header or a name.
        """
        if not (self._units or self._rename):
            return ds
        variable_by_key = {**by_header, **{str(name): str(name) for name in ds.variables}}
        self._names_met |= dict.fromkeys(variable_by_key)
        renames = self._match_keys("rename", self._rename, variable_by_key)
        if renames:
            ds = rename_variables(ds, renames)
            # Units may be given under the old name or the new.
            variable_by_key = {
                key: renames.get(name, name) for key, name in variable_by_key.items()
            }
            variable_by_key |= {name: name for name in renames.values()}
        units = self._match_keys("units", self._units, variable_by_key)
        if units:
            _replace_units(ds, units)
        self.names_with_given_units |= units.keys()
        return ds

    def _match_keys(
        self, option_name: str, entries: Mapping[str, str], variable_by_key: Mapping[str, str]
    ) -> dict[str, str]:
        """Return the values of ``rename=`` or ``units=`` by the variable that each key matches.

        ``entries`` is the option's mapping, and ``variable_by_key`` gives the variable for each
        name or header. A key that is not spelt exactly like one of those may differ in case or
        punctuation, if it then matches only one variable. Each key that matches is noted as used.
        """
        matched: dict[str, str] = {}
        for key, value in entries.items():
            if key in variable_by_key:
                names = {variable_by_key[key]}
            else:
                folded = fold_name(str(key))
                names = {
                    name for other, name in variable_by_key.items() if fold_name(other) == folded
                }
            if len(names) == 1:
                self._used_keys.add((option_name, key))
                if name := names.pop():  # It is "" for a header that became no variable.
                    matched[name] = value
        return matched

    def merge(self, other: "Relabelling") -> None:
        """Add the keys and names that another instance has met in other files of the same call."""
        self._used_keys |= other._used_keys
        self._names_met |= other._names_met
        self.names_with_given_units |= other.names_with_given_units

    def check_all_used(self, place: str) -> None:
        """Refuse a key that fitted no variable of any file. ``place`` names the files."""
        for option_name, entries in (("units", self._units), ("rename", self._rename)):
            for key in entries:
                if (option_name, key) not in self._used_keys:
                    raise InputError(
                        option(option_name)
                        + f" names {key!r}, which {place} lacks. {suggestion(key, self._names_met)}"
                    )


def _replace_units(ds: xr.Dataset, units: Mapping[str, str]) -> None:
    """Set the units of some variables in place.

    A variable's uncertainties get the new units too, if they had the variable's old units and are
    not in ``units`` themselves.
    """
    # Annotating links each variable to its uncertainties.
    linked = annotate(ds, dialect=False)
    for name, unit in units.items():
        attrs = ds.variables[name].attrs
        by_role, _ = companion_names(linked, name)
        total_names = [by_role[role] for role in UNCERTAINTIES if role in by_role]
        # Units that are wrong on a variable are as wrong on its total and component uncertainties.
        for uncertainty in {*total_names, *part_names(linked, name)} - units.keys():
            if ds.variables[uncertainty].attrs.get("units") == attrs.get("units"):
                ds.variables[uncertainty].attrs["units"] = unit
        attrs["units"] = unit


def rename_variables(ds: xr.Dataset, renames: Mapping[str, str]) -> xr.Dataset:
    """Return a copy with variables renamed, also in the attributes that refer to them."""
    if clash := _first_repeat(renames.get(str(name), str(name)) for name in ds.variables):
        raise InputError(
            option("rename")
            + f" would give {ds.encoding.get('source')} two variables called {clash!r}. "
            "Choose another name."
        )
    old_names = set(ds.variables)
    renamed = ds.rename(renames).copy()
    for variable in renamed.variables.values():
        rename_links(variable.attrs, renames, old_names)
    renamed.encoding = ds.encoding
    return renamed


def _first_repeat(names: Iterable[str]) -> str:
    """Return the first name that occurs a second time, or "" if all names differ."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            return name
        seen.add(name)
    return ""


# Options that had no effect


class InputForm(Enum):
    """A form of input that has options of its own. The value is what messages call it."""

    TEXT = "tables of text"
    BINARY_TABLE = "Campbell's binary tables"
    NEON = "NEON downloads"


_FORMS_BY_OPTION = {
    "period": [InputForm.NEON],
    "reference_gases": [InputForm.NEON],
    "time": [InputForm.TEXT],
    "time_format": [InputForm.TEXT],
    "header_line": [InputForm.TEXT],
    "names": [InputForm.TEXT],
    "missing": [InputForm.TEXT, InputForm.BINARY_TABLE],
    "dayfirst": [InputForm.TEXT, InputForm.NEON],
    "decimal": [InputForm.TEXT, InputForm.NEON],
    "encoding": [InputForm.TEXT, InputForm.NEON],
}
_WHY_UNUSED = {
    "period": "It chooses among the tables of a NEON download, and takes no means: for those, use "
    "xneon.average or a recipe's step average.",
    "exclude": "No file or folder fits it. Check the pattern, or leave it out.",
    "utc_offset": "The input has no times. Leave it out.",
    "dialect": "It only says how to read a table, and the input has none. Leave it out.",
}


def unused_options(given_names: Collection[str], forms_read: Collection[InputForm]) -> list[str]:
    """Return the given options that apply only to forms of input that were not read."""
    return [
        name
        for name, forms in _FORMS_BY_OPTION.items()
        if name in given_names and not any(form in forms_read for form in forms)
    ]


def unused_option_warning(name: str) -> str:
    """Write the warning that an option had no effect, with the reason."""
    forms = " and ".join(form.value for form in _FORMS_BY_OPTION.get(name, ()))
    why = _WHY_UNUSED.get(name, f"It is for {forms} only. Leave it out.")
    return option(name) + f" applies to nothing here, and was ignored. {why}"
