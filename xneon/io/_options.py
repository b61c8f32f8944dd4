"""Check the caller's options for reading files, and apply the names and units among them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import xarray as xr

from xneon._errors import InputError, check_choice, suggestion
from xneon._remedies import option
from xneon.companions._links import UNCERTAINTIES, companion_names, part_names, rename_links
from xneon.io.text._cells import fold
from xneon.meaning._annotate import annotate
from xneon.meaning.dialects._apply import Dialects, TableDialect


class Form(Enum):
    """The forms of input that have options of their own."""

    TEXT = "tables of text"
    BINARY_TABLE = "Campbell's binary tables"
    NEON = "NEON downloads"


_FORMS_BY_OPTION = {
    "period": [Form.NEON],
    "reference_gases": [Form.NEON],
    "time": [Form.TEXT],
    "time_format": [Form.TEXT],
    "header_line": [Form.TEXT],
    "names": [Form.TEXT],
    "missing": [Form.TEXT, Form.BINARY_TABLE],
    "dayfirst": [Form.TEXT, Form.NEON],
    "decimal": [Form.TEXT, Form.NEON],
    "encoding": [Form.TEXT, Form.NEON],
}
_WHY_UNUSED = {
    "period": "It chooses among the tables of a NEON download, and takes no means: for those, use "
    "xneon.average or a recipe's step average.",
    "exclude": "No file or folder fits it. Check the pattern, or leave it out.",
    "utc_offset": "The input has no times. Leave it out.",
    "dialect": "It only says how to read a table, and the input has none. Leave it out.",
}


def unused_options(given: Collection[str], forms: Collection[Form]) -> list[str]:
    """Return the options that are given, but are for none of the forms that were read."""
    return [
        name
        for name, own in _FORMS_BY_OPTION.items()
        if name in given and not any(form in forms for form in own)
    ]


def unused_option_warning(name: str) -> str:
    """Say that an option had no effect, and why."""
    forms = " and ".join(form.value for form in _FORMS_BY_OPTION.get(name, ()))
    why = _WHY_UNUSED.get(name, f"It is for {forms} only. Leave it out.")
    return option(name) + f" applies to nothing here, and was ignored. {why}"


@dataclass(frozen=True)
class Options:
    """The checked options of `open_table`. Those that a dialect also has replace the dialect's."""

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
    # Also the rows that a dialect skips, such as a day's summary among its reports.
    all_rows: bool = False
    # The options that the caller has set, by their public names.
    named: Sequence[str] = ()

    @classmethod
    def of(cls, dialect: object, **given: Any) -> "Options":
        given = {key: value for key, value in given.items() if value is not None}
        for key in given.keys() & {"units", "rename"}:
            if not isinstance(given[key], Mapping):
                raise InputError(
                    option(key) + " must map names to text, as in " + option(key) + "{'TA': ...}."
                )
        for key in given.keys() & {"time", "time_format", "names", "missing"}:
            given[key] = [str(item) for item in as_list(given[key])]
        if "decimal" in given:
            check_choice("decimal", given["decimal"], ".,")
        line = given.get("header_line", 1)
        if not isinstance(line, int) or line < (0 if given.get("names") else 1):
            raise InputError(option("header_line", line) + " must be the number of a line, from 1.")
        named = [key for key, value in given.items() if as_list(value)]
        time_formats = given.pop("time_format", ())
        return cls(Dialects.of(dialect), time_formats=time_formats, named=named, **given)

    @property
    def chooses_time(self) -> bool:
        """Whether it is the caller who names the time's columns, so that they must be there."""
        return bool(self.time) or any(
            "columns" in each.time and not each.built_in for each in self.dialects.users
        )

    def for_table(self, lines: Sequence[str]) -> TableDialect:
        dialect = self.dialects.for_table(lines)
        table, time = dict(dialect.table), dict(dialect.time)
        if self.time and [list(self.time)] != time.get("columns", [])[:1]:
            time = {key: value for key, value in time.items() if key not in ("format", "units")}
            time["columns"] = [list(self.time)]
        time |= {"format": self.time_formats} if self.time_formats else {}
        table |= {"names": list(self.names)} if self.names else {}
        table |= {} if self.header_line is None else {"header_line": self.header_line}
        table["missing"] = [*table.get("missing", ()), *self.missing]
        table |= {"skip_rows": {}} if self.all_rows else {}
        return dialect._replace(table=table, time=time)


def as_list(given: Any) -> list[Any]:
    """One thing, or several."""
    several = hasattr(given, "__iter__") and not isinstance(given, str | bytes)
    return list(given) if several else [given]


class Relabelling:
    """Follows `units=` and `rename=` through all files, to tell at the end what fitted none."""

    def __init__(self, options: Options) -> None:
        self._units, self._rename = options.units, options.rename
        self._used: set[tuple[str, str]] = set()
        self._known: dict[str, None] = {}
        # The variables whose units no dialect may replace.
        self.fixed: set[str] = set()

    def apply(self, ds: xr.Dataset, by_header: Mapping[str, str] = {}) -> xr.Dataset:
        """`by_header` has the variable, if any, that each header of a table became."""
        if not (self._units or self._rename):
            return ds
        names = {**by_header, **{str(name): str(name) for name in ds.variables}}
        self._known |= dict.fromkeys(names)
        renames = self._found("rename", self._rename, names)
        if renames:
            ds = renamed(ds, renames)
            names = {key: renames.get(name, name) for key, name in names.items()}
            names |= {name: name for name in renames.values()}
        units = self._found("units", self._units, names)
        linked = annotate(ds, False) if units else ds
        for name, unit in units.items():
            attrs = ds.variables[name].attrs
            roles, _ = companion_names(linked, name)
            # A wrong label is as wrong on the variable's uncertainty.
            totals = (roles[role] for role in UNCERTAINTIES if role in roles)
            for other in {*totals, *part_names(linked, name)} - units.keys():
                if ds.variables[other].attrs.get("units") == attrs.get("units"):
                    ds.variables[other].attrs["units"] = unit
            attrs["units"] = unit
        self.fixed |= units.keys()
        return ds

    def _found(
        self, option: str, given: Mapping[str, str], names: Mapping[str, str]
    ) -> dict[str, str]:
        found: dict[str, str] = {}
        for key, value in given.items():
            alike = {names[key]} if key in names else _alike(key, names)
            if len(alike) == 1:
                self._used.add((option, key))
                found |= {name: value for name in alike if name}
        return found

    def take_in(self, other: "Relabelling") -> None:
        """What another has met in other files."""
        self._used |= other._used
        self._known |= other._known
        self.fixed |= other.fixed

    def check_all_used(self, place: str) -> None:
        for name, given in (("units", self._units), ("rename", self._rename)):
            for key in (key for key in given if (name, key) not in self._used):
                raise InputError(
                    option(name)
                    + f" names {key!r}, which {place} lacks. {suggestion(key, self._known)}"
                )


def _alike(key: str, names: Mapping[str, str]) -> set[str]:
    return {name for header, name in names.items() if fold(header) == fold(str(key))}


def renamed(ds: xr.Dataset, renames: Mapping[str, str]) -> xr.Dataset:
    if taken := _repeated([renames.get(str(name), str(name)) for name in ds.variables]):
        raise InputError(
            option("rename")
            + f" would give {ds.encoding.get('source')} two variables called {taken!r}. "
            "Choose another name."
        )
    source, known = ds.encoding, set(ds.variables)
    ds = ds.rename(renames).copy()
    for variable in ds.variables.values():
        rename_links(variable.attrs, renames, known)
    ds.encoding = source
    return ds


def _repeated(names: Iterable[str]) -> str:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            return name
        seen.add(name)
    return ""
