"""Check a dialect's TOML table and turn it into a ``Dialect``. A dialect is data: nothing is run.

``_SCHEMA`` is the format, put together from small *checks*. A check takes a value and its dotted
key. It returns the value as it is kept, or raises an error that names the key.

The sections are the dialect and its placeholders, the time limit on a user's regular expressions,
the checks, and the schema.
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
from xneon.catalog._gases import SYNONYMS, Gas, find_gas, not_built_in, read_standard_name
from xneon.catalog._quantities import CATALOG, LONGITUDE
from xneon.companions._sources import digest
from xneon.physics._saturation import PHASES
from xneon.units._parsing import parse_unit, split_scale

# The version of the format that this xneon reads.
_DIALECT_FORMAT = 1
# The parts of a dialect in which one that extends it replaces single keys.
_INHERITED_PARTS = ("table", "time", "header", "files")
_MOST_TIME_COLUMNS = 6
# ``{key}`` or ``{key|default}`` stands for a value in a file's global attributes or header.
_PLACEHOLDER = re.compile(r"\{([^{}|]+)(?:\|([^{}]*))?\}")

_Check: TypeAlias = Callable[[Any, str], Any]


@dataclass(frozen=True)
class Dialect:
    """What one producer's files mean. Most fields are the checked tables of its TOML file.

    Attributes
    ----------
    digest : str
        A hash of its content, which differs between dialects and changes with an edit.
    match : dict
        The patterns by which its files are recognised.
    table, time, header, files : dict
        How to read a text file: its layout, its timestamps, the facts in its header, and the files
        that lie beside it.
    variables : dict
        The rule (units, meaning and so on) for each variable, by its name or a wildcard pattern.
    qualifiers : list of str
        The suffixes that may follow a variable's name and leave its rule in force.
    bases : tuple of str
        The names of the dialects that it extends. Their tables are already merged into its own.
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


def checked_dialect(
    content: Mapping[str, Any], default_name: str, place: str, load_base: Callable[[str], Dialect]
) -> Dialect:
    """Check the content of a dialect's file, or a user's mapping, and make a ``Dialect`` of it.

    ``place``, such as the file's path, begins the message of any error. If the content extends
    another dialect, ``load_base`` is called with that dialect's name to load it.
    """
    with within(place):
        # The format is checked first, since a later format may have keys that the schema would
        # refuse.
        if content.get("format", _DIALECT_FORMAT) != _DIALECT_FORMAT:
            raise InputError(
                f"format = {content['format']!r:.20} cannot be read by this xneon, which reads "
                f"format = {_DIALECT_FORMAT}. Correct it, or install a later xneon."
            )
        tables = _SCHEMA(content, "")
        if "extends" in tables:
            tables |= _merged_with_base(tables, load_base(tables["extends"]))
    # The digest is stored in files, so these keys and their order must stay as they are.
    keys = ("match", "variables", "qualifiers", "bases", *_INHERITED_PARTS)
    parts = {key: tables[key] for key in keys if key in tables}
    return Dialect(tables.get("name") or default_name, digest(parts), **parts)


def _merged_with_base(tables: Table, base: Dialect) -> Table:
    """Merge a dialect's TOML tables over the tables of the ``base`` dialect that it extends.

    The dialect's own keys win. ``match`` is not inherited.
    """
    merged = {part: getattr(base, part) | tables.get(part, {}) for part in _INHERITED_PARTS}
    rules = dict(base.variables)
    for name, rule in tables.get("variables", {}).items():
        rules[name] = rules.get(name, {}) | rule
    merged["variables"] = rules
    merged["qualifiers"] = base.qualifiers + tables.get("qualifiers", [])
    merged["bases"] = (*base.bases, base.name)
    return merged


def fits_wildcards(text: str, pattern: str) -> bool:
    """Tell whether a whole text fits a pattern in which only ``*`` and ``?`` are wildcards."""
    return fnmatchcase(text, pattern.replace("[", "[[]"))


def fill_placeholders(text: str, facts: Mapping[Any, Any]) -> str | None:
    """Replace each ``{key}`` or ``{key|default}`` in a text by that key's value in ``facts``.

    ``facts`` are a file's global attributes, or the values in its header. Return None if some key
    has neither a value nor a default.
    """

    def value_of(placeholder: re.Match[str]) -> object:
        key, default = placeholder.groups()
        return facts.get(key) or default

    if not all(map(value_of, _PLACEHOLDER.finditer(text))):
        return None
    return _PLACEHOLDER.sub(lambda placeholder: str(value_of(placeholder)), text)


# The time limit on a user's regular expressions
#
# A pattern with nested repeats can take years over one line, and Python cannot interrupt a search
# from another thread. So each search is first tried in a helper process, which can be ended.

# A pattern has this long for one file, and a little more for each character of a large one.
_SECONDS_PER_SEARCH = 3.0
_SECONDS_PER_CHARACTER = 1e-6
# What the helper writes once it has started, and after each search.
_READY = b"."

# faulthandler's watchdog is no Python thread, so it can end the process in the middle of a search.
_HELPER_SCRIPT = f"""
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


class _UsersPattern(str):
    """A regular expression from a dialect, which has to be searched under a time limit.

    ``key`` is its dotted key in the dialect, for messages. ``is_too_slow`` is set once a search has
    run out of time.
    """

    key = ""
    is_too_slow = False


def without_time_limit(value: Any) -> Any:
    """Copy a dialect's nested tables, turning each ``_UsersPattern`` into a plain string.

    ``compile_with_time_limit`` compiles a plain string at once, with no timed trial.
    """
    if isinstance(value, dict):
        return {key: without_time_limit(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_time_limit(item) for item in value]
    return str(value) if isinstance(value, _UsersPattern) else value


def compile_with_time_limit(
    pattern: str, texts: Sequence[str], *, expression: str = "", until_found: bool = False
) -> re.Pattern[str]:
    """Compile a dialect's regular expression, or refuse it if searching ``texts`` is too slow.

    Only a user's pattern is timed, by a trial search in another process. If the caller has built
    another ``expression`` from the pattern, that expression is timed and compiled instead.
    ``until_found`` says that the caller stops at the first text that matches, so the trial does
    too.
    """
    expression = expression or str(pattern)
    if isinstance(pattern, _UsersPattern):
        # A slow pattern is remembered, or a folder of a thousand files would wait a thousand times.
        if not pattern.is_too_slow:
            pattern.is_too_slow = not _helper.finishes(expression, list(texts), until_found)
        if pattern.is_too_slow:
            raise InputError(
                f"The dialect's {pattern.key} = {str(pattern)!r:.80} takes over "
                f"{_SECONDS_PER_SEARCH:g} s, which is xneon's limit. Write it without a repeat "
                "within a repeat: [\\w ]+ in place of (\\w+ ?)+, for example."
            )
    return re.compile(expression)


class _SearchHelper:
    """A child process that runs trial searches for regular expressions, under a time limit.

    The process starts when it is first needed, and exits when its standard input is closed or a
    search runs out of time.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Drop the reference to the process without ending the process.

        This runs after a fork, where the process still belongs to the parent.
        """
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def finishes(self, expression: str, texts: list[str], until_found: bool) -> bool:
        """Tell whether searching ``texts`` for a regular expression ends within the time limit.

        With ``until_found``, the search stops at the first match. If no process can be started, the
        answer is True.
        """
        seconds = _SECONDS_PER_SEARCH + _SECONDS_PER_CHARACTER * sum(map(len, texts))
        with self._lock:
            finished = False
            try:
                if not self._is_running() and not self._start():
                    return True
                finished = self._send(pickle.dumps((expression, texts, until_found, seconds)))
                return finished
            finally:
                # End the process after a keyboard interrupt too. Otherwise the next search would
                # take the late answer to this search for its own.
                if not finished:
                    self.end()

    def _is_running(self) -> bool:
        """Tell whether the process has been started and has not ended."""
        return self._process is not None and self._process.poll() is None

    def _start(self) -> bool:
        """Start a new process, and tell whether it has come up."""
        self.end()
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable or "", "-I", "-S", "-c", _HELPER_SCRIPT],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            # An empty request only waits for the process to say that it is ready.
            return self._send(b"")
        return False

    def _send(self, request: bytes) -> bool:
        """Send a request, and wait until the process is ready again. Return False if it ends."""
        assert self._process and self._process.stdin and self._process.stdout
        with suppress(OSError):
            self._process.stdin.write(request)
            self._process.stdin.flush()
        return self._process.stdout.read(1) == _READY

    def end(self) -> None:
        """End the process, if there is one."""
        process, self._process = self._process, None
        if process is not None:
            # Leaving the `with` block closes the pipes, and waits for the process to exit.
            with suppress(OSError), process:
                process.kill()


_helper = _SearchHelper()
atexit.register(_helper.end)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.forget)


# Checks of single values


def _wrong_value_error(key: str, value: object, wanted: str) -> InputError:
    """Make the error for a key whose value is not what is ``wanted``."""
    return InputError(f"{key} = {value!r:.60} must be {wanted}.")


def _text(value: object, key: str) -> str:
    """Check that a value is text."""
    if not isinstance(value, str):
        raise _wrong_value_error(key, value, "text in quotes")
    return value


def _number(value: object, key: str) -> float:
    """Check that a value is a finite number, and return it as a float."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise _wrong_value_error(key, value, "a number")
    return float(value)


def _code(value: object, key: str) -> float | str:
    """Check a flag's code or a missing-value marker: text or a number. 1.0 becomes the int 1."""
    if isinstance(value, str):
        return value
    number = _number(value, key)
    return int(number) if number.is_integer() else number


def _boolean(value: object, key: str) -> bool:
    """Check that a value is true or false."""
    if not isinstance(value, bool):
        raise _wrong_value_error(key, value, "true or false")
    return value


def _range(value: object, key: str) -> list[float]:
    """Check that a value is a list of the lowest and the highest number, or is an empty list."""
    if isinstance(value, list | tuple):
        limits = [_number(item, key) for item in value]
        if len(limits) in (0, 2) and limits == sorted(limits):
            return limits
    raise _wrong_value_error(key, value, "[lowest, highest], or [] for none")


def _pattern(value: object, key: str) -> str:
    """Check that a value is a regular expression, and mark it as needing the time limit."""
    try:
        re.compile(_text(value, key))
    except (re.error, RecursionError, OverflowError) as error:
        raise _wrong_value_error(key, value, f"a regular expression ({error})") from None
    pattern = _UsersPattern(value)
    pattern.key = key
    return pattern


def _line_or_pattern(value: object, key: str) -> int | str:
    """Check that a value is the number of a line, or a regular expression."""
    if isinstance(value, str):
        return _pattern(value, key)
    if not isinstance(value, int) or isinstance(value, bool) or not 0 <= value < 10**9:
        raise _wrong_value_error(key, value, "the number of a line, or a regular expression")
    return value


def _header_fact(value: object, key: str) -> int | str:
    """Check a value of ``[header]``: a regular expression with a group, or the number of a line."""
    if isinstance(value, str):
        pattern: str = _pattern_with_groups()(value, key)
        return pattern
    return _line_or_pattern(value, key)


def _time_columns(value: object, key: str) -> list[list[str]]:
    """Check ``time.columns``, and return the sets of columns to try in turn.

    The value is one column, a list of columns that together hold the time, or several such lists.
    """
    has_several_sets = isinstance(value, list | tuple) and all(
        isinstance(item, list | tuple) for item in value
    )
    check = _list_of(_list_of(_text, _MOST_TIME_COLUMNS))
    column_sets = check(value if has_several_sets else [value], key)
    return [columns for columns in column_sets if columns]


def _utc_offset(value: object, key: str) -> str:
    """Check that a value is an offset from UTC, such as "+01:00"."""
    if not re.fullmatch(r"[-+](0\d|1[0-4]):[0-5]\d", _text(value, key)):
        raise _wrong_value_error(key, value, 'an offset from UTC, such as "+01:00"')
    return str(value)


# Functions that make checks


def _pattern_with_groups(*names: str) -> _Check:
    """Make a check for a regular expression that has a named group for each of ``names``.

    Without ``names``, the expression must have at least one group of any sort.
    """

    def checked(value: object, key: str) -> str:
        pattern = _pattern(value, key)
        compiled = re.compile(str(pattern))
        if not compiled.groups or not compiled.groupindex.keys() >= set(names):
            wanted = " and ".join(f"(?P<{name}>...)" for name in names) or "(...)"
            raise _wrong_value_error(key, value, f"a regular expression with {wanted} in it")
        return pattern

    return checked


def _one_of(*choices: str) -> _Check:
    """Make a check that a value is one of the ``choices``, in any letter case."""
    return lambda value, key: known_name(value, choices, f"value of {key}")


def _pair_of(check: _Check) -> _Check:
    """Make a check for a list of exactly two items, which both pass ``check``."""

    def checked(value: object, key: str) -> list[Any]:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise _wrong_value_error(key, value, "a list of two")
        return [check(item, key) for item in value]

    return checked


def _list_of(check: _Check, most: float = math.inf) -> _Check:
    """Make a check for a list of up to ``most`` items. A single value becomes a list of one."""

    def checked(value: object, key: str) -> list[Any]:
        items = value if isinstance(value, list | tuple) else [value]
        if len(items) > most:
            raise _wrong_value_error(key, value, f"a list of at most {most}")
        return [check(item, key) for item in items]

    return checked


def _one_or_several(check: _Check) -> _Check:
    """Make a check for a single value or a list of them. A single value stays single."""

    def checked(value: object, key: str) -> Any:
        if isinstance(value, list | tuple):
            return [check(item, key) for item in value]
        return check(value, key)

    return checked


def _table_of(check: _Check) -> _Check:
    """Make a check for a table that may have any keys, and whose values all pass ``check``."""

    def checked(value: object, key: str) -> Table:
        return {name: check(item, f"{key}.{name}") for name, item in _any_table(value, key).items()}

    return checked


def _table(**checks: _Check) -> _Check:
    """Make a check for a table that may have only these keys, each with a check of its own.

    For the dialect as a whole, the check is called with an empty key.
    """

    def checked(value: object, key: str) -> Table:
        what = f"key of [{key}]" if key else "key of a dialect"
        prefix = f"{key}." if key else ""
        table = known_keys(_any_table(value, key or "a dialect"), checks, what)
        return {name: checks[name](item, prefix + name) for name, item in table.items()}

    return checked


def _any_table(value: object, key: str) -> Table:
    """Check that a value is a table whose keys are text."""
    if not isinstance(value, Mapping):
        raise _wrong_value_error(key, value, "a table")
    return {_text(name, f"a key of {key}"): item for name, item in value.items()}


# The schema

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
    preferred=_boolean,
    when=_table_of(_one_or_several(_text)),
)


def _rule(value: object, key: str) -> Table:
    """Check a dialect's rule for one variable: each key, and then the gas and the units.

    A built-in gas is returned under its formula. A gas that is a ``{placeholder}`` is not checked.
    """
    rule: Table = _RULE_KEYS(value, key)
    if "molar_mass" in rule:
        with within(f"{key}.molar_mass"):
            # Making a Gas checks its name and its molar mass.
            Gas(rule.get("gas", ""), rule["molar_mass"])
    elif "gas" in rule and not _PLACEHOLDER.fullmatch(rule["gas"]):
        with within(f"{key}.gas"):
            rule["gas"] = _built_in_formula(rule["gas"])
    with within(f"{key}.units"):
        _check_units(rule)
    return rule


def _built_in_formula(name: str) -> str:
    """Return the formula of a built-in gas. Refuse any other gas, with advice for a dialect."""
    try:
        return find_gas(name).name
    except InputError:
        cause = not_built_in(name)
        raise InputError(f"{cause} For another gas, add molar_mass in g mol-1.") from None


def _check_units(rule: Table) -> None:
    """Refuse a dialect's rule for a variable if its units do not fit the quantity that it names.

    Only the quantities in xneon's catalogue are checked, since any other quantity may be in units
    that xneon does not know.
    """
    amount = read_standard_name(rule.get("standard_name", ""))
    quantity: str = rule.get("quantity", amount.quantity if amount else "")
    kind = kind_of(rule) or CATALOG.get(SYNONYMS.get(quantity, quantity))
    units = fill_placeholders(rule.get("units", ""), {})
    # The parser does not know a longitude's unit, degrees_east.
    if not units or kind is None or kind is LONGITUDE:
        return
    _, unscaled = split_scale(units)
    if not kind.accepts(parse_unit(unscaled)):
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
        attributes=_one_or_several(_table_of(_pattern)),
        variable_attributes=_table_of(_pattern),
    ),
    files=_table(header=_text, notes=_list_of(_text)),
    header=_table_of(_header_fact),
    table=_table(
        logger_line=_text,
        logger_fields=_list_of(_text),
        header_line=_line_or_pattern,
        names=_list_of(_text),
        rows=_list_of(_one_of("units", "processing", "skip")),
        cell_methods=_table_of(_text),
        legend=_pattern_with_groups("name"),
        units_in_names=_pattern_with_groups(),
        missing=_list_of(_code),
        parts=_table_of(_pattern_with_groups("value")),
        codes=_list_of(_text),
        short_lines=_boolean,
        skip_between=_pair_of(_pattern),
        skip_rows=_table_of(_list_of(_text)),
        record_column=_text,
        site_column=_text,
        ambient_if=_table_of(_pair_of(_text)),
    ),
    time=_table(
        columns=_time_columns,
        format=_list_of(_text),
        units=_list_of(_text, _MOST_TIME_COLUMNS),
        end_column=_list_of(_text),
        label=_one_of("start", "end"),
        label_if=_one_or_several(_table_of(_pattern)),
        span=_text,
        repeats=_boolean,
        utc_offset=_utc_offset,
        utc_column=_text,
    ),
    variables=_table_of(_rule),
)
