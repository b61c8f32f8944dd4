"""How files are to be read, as the caller says it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from xneon._errors import InputError, check_choice
from xneon.meaning.dialects._choice import Dialects, TableDialect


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
        option
        for option, own in _FORMS_BY_OPTION.items()
        if option in given and not any(form in forms for form in own)
    ]


def unused_option_warning(option: str) -> str:
    """Say that an option had no effect, and why."""
    forms = " and ".join(form.value for form in _FORMS_BY_OPTION.get(option, ()))
    why = _WHY_UNUSED.get(option, f"It is for {forms} only. Leave it out.")
    return f"{option}= applies to nothing here, and was ignored. {why}"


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
                raise InputError(f"{key}= must map names to text, as in {key}={{'TA': ...}}.")
        for key in given.keys() & {"time", "time_format", "names", "missing"}:
            given[key] = [str(item) for item in as_list(given[key])]
        if "decimal" in given:
            check_choice("decimal", given["decimal"], ".,")
        line = given.get("header_line", 1)
        if not isinstance(line, int) or line < (0 if given.get("names") else 1):
            raise InputError(f"header_line={line!r} must be the number of a line, from 1.")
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
