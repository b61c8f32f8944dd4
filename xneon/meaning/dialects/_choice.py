"""Loads dialects, and recognises the one that a file is in."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import xarray as xr

from xneon._errors import InputError, suggestion
from xneon._paths import from_home
from xneon._toml_files import Table, comparable, known_name, read_toml
from xneon.meaning._attributes import DIALECT, Attrs
from xneon.meaning.dialects._patterns import compiled_for, trusted
from xneon.meaning.dialects._schema import Dialect, checked_dialect, filled_in, fits
from xneon.timeaxis._axis import write_label
from xneon.timeaxis._dimensions import time_dims
from xneon.timeaxis._labels import Label, bounds_of, stated_label
from xneon.timeaxis._windows import read_duration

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
                f"dialect={argument!r:.60} must be a built-in dialect's name, a TOML file, a "
                "mapping or False."
            )
        by_name = {comparable(dialect.name): dialect for dialect in built_in()}
        if isinstance(argument, str) and comparable(argument) in by_name:
            return cls(by_name[comparable(argument)])
        path = (folder or Path()) / from_home(argument)
        if os.path.isdir(path):  # noqa: PTH112  (Path's raises for a name that is too long)
            return cls(own=_recognisable(path))
        if not os.path.exists(path):  # noqa: PTH110
            raise InputError(
                f"dialect={str(argument)!r:.200} is neither a file nor a built-in dialect. "
                f"{suggestion(argument, [dialect.name for dialect in built_in()])}"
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
