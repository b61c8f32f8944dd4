"""Check a dialect's TOML table and turn it into a ``Dialect``. A dialect is data: nothing is run.

A pattern with nested repeats can take years over one line, and Python cannot interrupt a search
from another thread. So each search is first tried in a helper process, which can be ended.
"""

import atexit
import math
import os
import pickle
import re
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from xneon._errors import InputError, within
from xneon._user_files import Table, known_keys, known_name
from xneon.catalog._attributes import PLACES, kind_of
from xneon.catalog._gases import SYNONYMS, Gas, find_gas, read_standard_name
from xneon.catalog._quantities import CATALOG, LONGITUDE
from xneon.companions._sources import digest
from xneon.physics._saturation import PHASES
from xneon.units._parsing import parse_unit, split_scale

# A pattern has this long for one file, and a little more for each character of a large one.
SECONDS = 3.0
_SECONDS_PER_CHARACTER = 1e-6
_READY = b"."

# faulthandler's watchdog is no Python thread, so it can end the process in the middle of a search.
_HELPER = f"""
import faulthandler, pickle, re, sys
while True:
    sys.stdout.buffer.write({_READY!r})
    sys.stdout.buffer.flush()
    expression, texts, until_found, seconds = pickle.load(sys.stdin.buffer)
    faulthandler.dump_traceback_later(seconds, exit=True)
    search = re.compile(expression).search
    for text in texts:
        if search(text) and until_found:
            break
    faulthandler.cancel_dump_traceback_later()
"""


class UsersPattern(str):
    """A regular expression that knows its key in a dialect, and whether it has proved too slow."""

    key = ""
    is_too_slow = False


def trusted(value: Any) -> Any:
    """Return a dialect's tables with plain text for each pattern, so that none is tried first."""
    if isinstance(value, dict):
        return {key: trusted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [trusted(item) for item in value]
    return str(value) if isinstance(value, UsersPattern) else value


def compiled_for(
    pattern: str, texts: Sequence[str], *, expression: str = "", until_found: bool = False
) -> re.Pattern[str]:
    """Compile a dialect's pattern, or refuse it if searching these texts takes too long.

    `expression` is what the caller has made of the pattern, if it is not used as it is. With
    `until_found`, the caller stops at the first text that matches.
    """
    expression = expression or str(pattern)
    if isinstance(pattern, UsersPattern):
        # Else a folder of a thousand files would wait a thousand times.
        if not pattern.is_too_slow:
            pattern.is_too_slow = not _helper.finishes(expression, list(texts), until_found)
        if pattern.is_too_slow:
            raise InputError(
                f"The dialect's {pattern.key} = {str(pattern)!r:.80} takes over {SECONDS:g} s, "
                "which is xneon's limit. Write it without a repeat within a repeat: [\\w ]+ in "
                "place of (\\w+ ?)+, for example."
            )
    return re.compile(expression)


class _Helper:
    """The helper process. It is started when first needed, and ends when its input closes."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def finishes(self, expression: str, texts: list[str], until_found: bool) -> bool:
        """Tell whether the search ends in time. Where no process can start, assume that it does."""
        seconds = SECONDS + _SECONDS_PER_CHARACTER * sum(map(len, texts))
        with self._lock:
            finished = False
            try:
                if not self._is_running() and not self._start():
                    return True
                finished = self._answers(pickle.dumps((expression, texts, until_found, seconds)))
                return finished
            finally:
                # Also after an interrupt, whose late answer the next search would take for its own.
                if not finished:
                    self.end()

    def _is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def _start(self) -> bool:
        self.end()
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable or "", "-I", "-S", "-c", _HELPER],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            return self._answers(b"")
        return False

    def _answers(self, request: bytes) -> bool:
        assert self._process and self._process.stdin and self._process.stdout
        with suppress(OSError):
            self._process.stdin.write(request)
            self._process.stdin.flush()
        return self._process.stdout.read(1) == _READY

    def end(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            # Leaving the block closes the pipes, and waits.
            with suppress(OSError), process:
                process.kill()


_helper = _Helper()
atexit.register(_helper.end)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.forget)


DIALECT_FORMAT = 1
# A value that the file states, in a global attribute or in its header, and what serves otherwise.
_STATED = re.compile(r"\{([^{}|]+)(?:\|([^{}]*))?\}")
_MOST_TIME_COLUMNS = 6

# Takes a value and its key, and returns the value as it is kept.
_Check: TypeAlias = Callable[[Any, str], Any]


@dataclass(frozen=True)
class Dialect:
    """The checked tables of a dialect file. ``digest`` tells its content from any other.

    ``bases`` are the names of the dialects that it extends, whose keys are among its own.
    """

    name: str
    digest: str
    match: Table = field(default_factory=dict)
    table: Table = field(default_factory=dict)
    time: Table = field(default_factory=dict)
    variables: dict[str, Table] = field(default_factory=dict)
    header: Table = field(default_factory=dict)
    files: Table = field(default_factory=dict)
    qualifiers: list[str] = field(default_factory=list)
    bases: tuple[str, ...] = ()
    built_in: bool = False


def fits(text: str, pattern: str) -> bool:
    """Only * and ? are wild."""
    return fnmatchcase(text, pattern.replace("[", "[[]"))


def filled_in(text: str, facts: Mapping[Any, Any]) -> str | None:
    """Text with what a file states in place of ``{key}`` or ``{key|default}``, if it does."""
    values = [facts.get(found[1]) or found[2] for found in _STATED.finditer(text)]
    return _STATED.sub(lambda _: str(values.pop(0)), text) if all(values) else None


def _wrong(key: str, value: object, wanted: str) -> InputError:
    return InputError(f"{key} = {value!r:.60} must be {wanted}.")


def _text(value: object, key: str) -> str:
    if not isinstance(value, str):
        raise _wrong(key, value, "text in quotes")
    return value


def _number(value: object, key: str) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number or not abs(value) < 1e308:  # type: ignore[arg-type]
        raise _wrong(key, value, "a number")
    return float(value)  # type: ignore[arg-type]


def _code(value: object, key: str) -> float | str:
    if isinstance(value, str):
        return value
    number = _number(value, key)
    return int(number) if number.is_integer() else number


def _switch(value: object, key: str) -> bool:
    if not isinstance(value, bool):
        raise _wrong(key, value, "true or false")
    return value


def _range(value: object, key: str) -> list[float]:
    limits = [_number(item, key) for item in value] if isinstance(value, list | tuple) else None
    if limits is None or len(limits) not in (0, 2) or limits != sorted(limits):
        raise _wrong(key, value, "[lowest, highest], or [] for none")
    return limits


def _pattern(value: object, key: str) -> str:
    try:
        re.compile(_text(value, key))
    except (re.error, RecursionError, OverflowError) as error:
        raise _wrong(key, value, f"a regular expression ({error})") from None
    pattern = UsersPattern(value)
    pattern.key = key
    return pattern


def _line(value: object, key: str) -> int | str:
    """A line's number, or a pattern."""
    if isinstance(value, str):
        return _pattern(value, key)
    if not isinstance(value, int) or isinstance(value, bool) or not 0 <= value < 10**9:
        raise _wrong(key, value, "the number of a line, or a regular expression")
    return value


def _with_groups(*names: str) -> _Check:
    """A pattern that captures something: the groups of these names, else any."""

    def checked(value: object, key: str) -> str:
        pattern = _pattern(value, key)
        found = re.compile(str(pattern))
        if not found.groups or not found.groupindex.keys() >= set(names):
            wanted = " and ".join(f"(?P<{name}>...)" for name in names) or "(...)"
            raise _wrong(key, value, f"a regular expression with {wanted} in it")
        return pattern

    return checked


def _fact(value: object, key: str) -> int | str:
    fact: int | str = (_with_groups() if isinstance(value, str) else _line)(value, key)
    return fact


def _pair(check: _Check) -> _Check:
    def checked(value: object, key: str) -> list[Any]:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise _wrong(key, value, "a list of two")
        return [check(item, key) for item in value]

    return checked


def _time_columns(value: object, key: str) -> list[list[str]]:
    """The sets of columns to try in turn."""
    several = isinstance(value, list | tuple) and all(isinstance(v, list | tuple) for v in value)
    sets: list[list[str]] = _list_of(_list_of(_text, _MOST_TIME_COLUMNS))(
        value if several else [value], key
    )
    return [columns for columns in sets if columns]


def _offset(value: object, key: str) -> str:
    if not re.fullmatch(r"[-+](0\d|1[0-4]):[0-5]\d", _text(value, key)):
        raise _wrong(key, value, 'an offset from UTC, such as "+01:00"')
    return str(value)


def _one_of(*choices: str) -> _Check:
    return lambda value, key: known_name(value, choices, f"value of {key}")


def _list_of(check: _Check, most: float = math.inf) -> _Check:
    def checked(value: object, key: str) -> list[Any]:
        items = value if isinstance(value, list | tuple) else [value]
        if len(items) > most:
            raise _wrong(key, value, f"a list of at most {most}")
        return [check(item, key) for item in items]

    return checked


def _one_or_several(check: _Check) -> _Check:
    several = _list_of(check)
    return lambda value, key: (several if isinstance(value, list | tuple) else check)(value, key)


def _items(value: object, key: str) -> list[tuple[str, Any]]:
    if not isinstance(value, Mapping):
        raise _wrong(key, value, "a table")
    return [(_text(name, f"a key of {key}"), item) for name, item in value.items()]


def _named(check: _Check) -> _Check:
    """A table whose keys are free."""
    return lambda value, key: {n: check(item, f"{key}.{n}") for n, item in _items(value, key)}


def _table(**checks: _Check) -> _Check:
    """A table whose keys are these."""

    def checked(value: object, key: str) -> Table:
        what, prefix = (f"key of [{key}]", f"{key}.") if key else ("key of a dialect", "")
        found = known_keys(dict(_items(value, key or "a dialect")), checks, what)
        return {name: checks[name](item, prefix + name) for name, item in found.items()}

    return checked


_RULE_KEYS = _table(
    standard_name=_text,
    quantity=_one_of(*CATALOG, *SYNONYMS),
    gas=_text,
    molar_mass=_number,
    units=_text,
    long_name=_text,
    saturation_phase=_one_of(*PHASES),
    positive=_one_of("up", "down"),
    missing=_list_of(_number),
    flag=_text,
    uncertainty=_text,
    coverage_factor=_number,
    valid_range=_range,
    good=_list_of(_code),
    good_from=_number,
    place=_one_of(*PLACES),
    position=_text,
    preferred=_switch,
    when=_named(_one_or_several(_text)),
)


def _rule(value: object, key: str) -> Table:
    """What a dialect says of a variable, which must agree with itself."""
    rule: Table = _RULE_KEYS(value, key)
    if "molar_mass" in rule:
        with within(f"{key}.molar_mass"):
            Gas(rule.get("gas", ""), rule["molar_mass"])
    elif "gas" in rule and not _STATED.fullmatch(rule["gas"]):
        with within(f"{key}.gas"):
            rule["gas"] = _built_in_gas(rule["gas"])
    with within(f"{key}.units"):
        _check_units(rule)
    return rule


def _built_in_gas(name: str) -> str:
    try:
        return find_gas(name).name
    except InputError as error:
        cause = str(error).partition(" For another")[0]
        raise InputError(f"{cause} For another gas, add molar_mass in g mol-1.") from None


def _check_units(rule: Table) -> None:
    """Only those of a quantity that xneon uses: any other may be in units that it does not know."""
    amount = read_standard_name(rule.get("standard_name", ""))
    quantity: str = rule.get("quantity", amount[1] if amount else "")
    kind = kind_of(rule) or CATALOG.get(SYNONYMS.get(quantity, quantity))
    units = filled_in(rule.get("units", ""), {})
    if not units or kind is None or kind is LONGITUDE:
        return
    if not kind.accepts(parse_unit(split_scale(units)[1])):
        raise InputError(
            f"{rule['units']!r} is no unit of {kind.label}. Use one such as {kind.example_units!r}."
        )


_SCHEMA = _table(
    format=lambda value, _: value,
    name=_text,
    source=_text,
    extends=_text,
    qualifiers=_list_of(_text),
    match=_table(
        header=_list_of(_pattern),
        attributes=_one_or_several(_named(_pattern)),
        variable_attributes=_named(_pattern),
    ),
    files=_table(header=_text, notes=_list_of(_text)),
    header=_named(_fact),
    table=_table(
        logger_line=_text,
        logger_fields=_list_of(_text),
        header_line=_line,
        names=_list_of(_text),
        rows=_list_of(_one_of("units", "processing", "skip")),
        cell_methods=_named(_text),
        legend=_with_groups("name"),
        units_in_names=_with_groups(),
        missing=_list_of(_code),
        parts=_named(_with_groups("value")),
        codes=_list_of(_text),
        short_lines=_switch,
        skip_between=_pair(_pattern),
        skip_rows=_named(_list_of(_text)),
        record_column=_text,
        site_column=_text,
        ambient_if=_named(_pair(_text)),
    ),
    time=_table(
        columns=_time_columns,
        format=_list_of(_text),
        units=_list_of(_text, _MOST_TIME_COLUMNS),
        end_column=_list_of(_text),
        label=_one_of("start", "end"),
        label_if=_one_or_several(_named(_pattern)),
        span=_text,
        repeats=_switch,
        utc_offset=_offset,
        utc_column=_text,
    ),
    variables=_named(_rule),
)
_INHERITED = ("table", "time", "header", "files")


def checked_dialect(
    content: Mapping[str, Any], name: str, place: str, find: Callable[[str], Dialect]
) -> Dialect:
    """``name`` serves if the dialect has none, and ``place`` begins each message.

    ``find`` gives the dialect that it extends.
    """
    with within(place):
        # First, since a later format may have keys that this one lacks.
        if content.get("format", DIALECT_FORMAT) != DIALECT_FORMAT:
            raise InputError(
                f"format = {content['format']!r:.20} cannot be read by this xneon, which reads "
                f"format = {DIALECT_FORMAT}. Correct it, or install a later xneon."
            )
        tables = _SCHEMA(content, "")
        if "extends" in tables:
            tables |= _extended(find(tables["extends"]), tables)
    keys = ("match", "variables", "qualifiers", "bases", *_INHERITED)
    parts = {key: tables[key] for key in keys if key in tables}
    return Dialect(tables.get("name") or name, digest(parts), **parts)


def _extended(base: Dialect, own: Table) -> Table:
    rules = own.get("variables", {})
    return {
        **{key: getattr(base, key) | own.get(key, {}) for key in _INHERITED},
        "variables": base.variables | {k: base.variables.get(k, {}) | rules[k] for k in rules},
        "qualifiers": base.qualifiers + own.get("qualifiers", []),
        "bases": (*base.bases, base.name),
    }
