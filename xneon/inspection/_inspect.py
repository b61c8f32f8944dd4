"""Report what a Dataset offers, by the same search that the accessors make."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import NamedTuple

import xarray as xr

from xneon._console import printable, text_table
from xneon._dask import plans_queries
from xneon._errors import InputError, InputWarning, cut_short, message_of
from xneon._remedies import Message, option
from xneon.baro._accessor import BaroAccessor
from xneon.catalog._attributes import (
    DIALECT,
    EVIDENCE,
    GIVEN_DIALECT,
    MEASURED_AT,
    NAME_READ,
    kind_of,
)
from xneon.catalog._quantities import (
    GAS_KINDS,
    PLATE_VOLTAGE,
    STATION_PRESSURE,
    TEMPERATURE,
    WIND_SPEED,
    Kind,
)
from xneon.companions._flags import sense_of
from xneon.companions._links import UNCERTAINTIES, companion_names, part_names
from xneon.companions._sources import ROLE, omitted_from, partial_note
from xneon.inputs._air import find_humidity, gas_variables
from xneon.inputs._altitude import find_altitude, find_latitude
from xneon.inputs._call import Inputs
from xneon.inputs._operand import LocatedVariable, Operand, parameter
from xneon.inputs._search import placed
from xneon.meaning._annotate import annotate
from xneon.meaning._axes import Levels, is_profile_axis
from xneon.meaning._gas_identity import held_gas
from xneon.meaning.dialects._apply import DialectArgument
from xneon.quality._grid import time_index
from xneon.shf._accessor import ShfAccessor
from xneon.tgas._accessor import TgasAccessor
from xneon.units._pint_arrays import units_text

_CELL = "text-align: left; vertical-align: top; padding: 0.2em 0.7em"
_SHORT = 16
_HEADING = 'style="margin: 0.9em 0 0.3em"'


class ReportSection(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


class Report:
    """Show what :func:`xneon.inspect` found in a Dataset.

    You get a report from :func:`xneon.inspect`, and do not make one yourself. Print it, or leave it
    last in a notebook's cell, where it is shown as tables. It is for reading only, and has no
    public attributes or methods.

    Parameters
    ----------
    facts : sequence of str
        The opening lines, which give the Dataset's dimensions and dialect.
    sections : sequence of tuple
        The tables, each with its ``title``, ``columns`` and ``rows``. One without rows is left out.
    verdict : str
        The last line, which says whether the command ``xneon sea-level`` can run.

    See Also
    --------
    inspect : Make the report of a Dataset.
    annotate : Write the same findings into the variables' attributes, for a program to read.

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> report = xneon.inspect(xr.Dataset({"PA": ("time", [83.5, 83.6], {"units": "kPa"})}))
    >>> isinstance(report, xneon.Report)
    True
    >>> print(report)  # doctest: +ELLIPSIS
    Dimensions: time 2
    ...
    The command xneon sea-level needs --temperature, ...
    """

    __module__ = "xneon"

    def __init__(
        self, facts: Sequence[str], sections: Sequence[ReportSection], verdict: str
    ) -> None:
        self._facts = facts
        self._sections = [section for section in sections if section.rows]
        self._verdict = verdict

    def __repr__(self) -> str:
        return report_text(self, reword=str)

    def _repr_html_(self) -> str:
        """Lay the report out as HTML tables, for a notebook."""
        parts = [f"<div>{_html(fact)}</div>" for fact in self._facts]
        for section in self._sections:
            rows = "".join(_row("td", _worded_cells(row, reword=str)) for row in section.rows)
            parts += [
                f"<h4 {_HEADING}>{_html(section.title)}</h4>",
                '<table style="margin-left: 0; border-collapse: collapse; table-layout: auto">'
                f"<thead>{_row('th', section.columns)}</thead><tbody>{rows}</tbody></table>",
            ]
        parts.append(f"<p>{_html(self._verdict)}</p>")
        # The classes keep MathJax from reading a name between dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def report_text(report: Report, reword: Callable[[str], str]) -> str:
    """Lay a report out as text, after passing each fact, cell and verdict through ``reword``.

    A cell that quotes an error is a ``Message``, so a command can put its remedies as options.
    """
    paragraphs = ["\n".join(printable(reword(fact)) for fact in report._facts)]
    for section in report._sections:
        rows = [_worded_cells(row, reword) for row in (section.columns, *section.rows)]
        paragraphs.append(f"{section.title}:\n{text_table(rows)}")
    paragraphs.append(reword(report._verdict))
    return "\n\n".join(paragraphs)


def _worded_cells(row: Sequence[str], reword: Callable[[str], str]) -> list[str]:
    """Reword the cells of a row, and cut an endless message short, as its error would show it."""
    return [cut_short(reword(cell)) if isinstance(cell, Message) else reword(cell) for cell in row]


def _cause(error: InputError) -> Message:
    """Return an error's message as a cell of the report, with its remedies."""
    return Message(message_of(error))


def _html(text: str) -> str:
    return escape(printable(text))


def _row(tag: str, cells: Sequence[str]) -> str:
    styles = (_CELL + ("; white-space: nowrap" if len(cell) <= _SHORT else "") for cell in cells)
    pairs = zip(styles, cells, strict=True)
    return "<tr>" + "".join(f'<{tag} style="{s}">{_html(c)}</{tag}>' for s, c in pairs) + "</tr>"


_FEW = 3
# What the caller chooses, and so no Dataset can be said to have or lack.
_NEED_ARGUMENTS = {
    "tgas.saturation_temperature": "a vapour pressure",
    "tgas.temperature_from_sonic": "a sonic temperature",
    "tgas.from_absorptance, tgas.zero_and_span": "an analyser's absorptances and coefficients",
    "tgas.cloud_*, tgas.aerosol_*": "a variable of cloud or aerosol",
    "shf.correct_deflection": "a plate and the soil's conductivity",
    "shf.calibrations, shf.screen, shf.process": f"a Plate and the {PLATE_VOLTAGE.label}",
}


def method_rows(ds: xr.Dataset, gases: list[str]) -> Iterator[list[str]]:
    """Each method, whether it can run, and why not. ``gases`` are the variables to convert."""
    few = _few_values(ds)
    baro, tgas = BaroAccessor(few), TgasAccessor(few)
    trials: dict[str, Callable[[], object]] = {
        "baro.sea_level": baro.sea_level,
        "baro.at_altitude": partial(baro.at_altitude, 0.0),
        "baro.from_sea_level": baro.from_sea_level,
        "baro.altimeter": baro.altimeter,
        "baro.from_altimeter": baro.from_altimeter,
        "baro.dynamic_pressure": baro.dynamic_pressure,
        "baro.screen, baro.process": partial(_raw_pressure, few),
        "tgas.convert": partial(_with_any, gases, partial(_convert, tgas)),
        "tgas.accuracy": partial(_with_any, gases, tgas.accuracy),
        "tgas.to_rttov": tgas.to_rttov,
        "tgas.saturation_vapor_pressure": tgas.saturation_vapor_pressure,
        "tgas.air_density": tgas.air_density,
        "shf.surface_flux": ShfAccessor(few).surface_flux,
    }
    for method, trial in trials.items():
        try:
            outcome = trial()
            yield [method, "yes", outcome if isinstance(outcome, str) else ""]
        except InputError as error:
            yield [method, "no", _cause(error)]
    for method, needed in _NEED_ARGUMENTS.items():
        yield [method, "not tried", f"You name {needed}."]


def _few_values(ds: xr.Dataset) -> xr.Dataset:
    """Of the variables that mean something, so that the trials take no time and read nothing."""
    idle = [n for n, v in ds.data_vars.variables.items() if not {NAME_READ, ROLE} & set(v.attrs)]
    ds = ds.drop_vars(idle)
    few = ds.isel(dict.fromkeys(ds.dims, slice(_FEW)))
    if plans_queries():
        return few.compute()
    # Not Dataset.chunk, which computes lazy text to see whether it is dates.
    return few.assign({n: v.chunk() for n, v in few.data_vars.variables.items() if not v.chunks})


def _raw_pressure(ds: xr.Dataset) -> None:
    """Only the inputs, since building the quality tests would load their compiler."""
    time_index(Inputs(ds).get(None, STATION_PRESSURE, "variable"))


def _convert(tgas: TgasAccessor, name: str) -> None:
    tgas.convert(name, "partial_pressure")


def _with_any(names: list[str], trial: Callable[[str], object]) -> str:
    """The first of some variables that a method takes, else the first one's error."""
    errors = []
    for name in names:
        try:
            trial(name)
            return f"As with {name!r}."
        except InputError as error:
            errors.append(error)
    raise errors[0] if errors else InputError("No gas or humidity was found. Name its variable.")


_OF_A_REDUCTION = ("pressure", "temperature", "humidity", "altitude", "latitude")
_ABOUT = ("place", "flags", "uncertainty", "evidence")
_MOST_GASES_TRIED = 20


def inspect(ds: xr.Dataset, dialect: DialectArgument = None) -> Report:
    """What xneon takes each input for and why, and which methods can run. Nothing is computed.

    The report is what the command ``xneon inspect`` prints. In a notebook it is shown as tables.

    Args:
        ds: The Dataset.
        dialect: As for :func:`annotate`.

    Example:
        >>> import xarray as xr, xneon
        >>> report = xneon.inspect(xr.Dataset({"PA": ((), 83.5, {"units": "kPa"})}))
        >>> print(report)  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
        Dimensions: none ... pressure PA kPa air pressure in kPa not stated none none name only ...
    """
    inputs = Inputs(annotate(ds, dialect))
    # What a call would warn of is left to that call.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        found, problems = _search(inputs)
        gases = [located for each in gas_variables(inputs).values() for located in each]
        tried = [located.name for located in gases[:_MOST_GASES_TRIED]]
        methods = list(method_rows(inputs.ds, tried))

    chosen = [row for role, each in found.items() for row in _input_rows(inputs, role, each)]
    used = {operand.name for operands in found.values() for operand in operands}
    unclear: dict[str, str] = {}
    amounts = [_gas_row(inputs, located, unclear) for located in gases]
    sections = [
        ReportSection("Inputs", ("input", "variable", "units", "read as", *_ABOUT), chosen),
        ReportSection(
            "Gases and humidity",
            ("variable", "gas", "units", "quantity", *_ABOUT),
            amounts,
        ),
        ReportSection(
            "Also found", ("variable", "units", "read as", *_ABOUT), list(_others(inputs, used))
        ),
        ReportSection(
            "Missing",
            ("for", "why"),
            [[f"{r}:", why] for r, why in (*problems.items(), *unclear.items())],
        ),
        ReportSection(
            "Methods", ("method", "can run", "note"), _without_repeats(methods, problems)
        ),
    ]
    return Report(_facts(inputs.ds), sections, _verdict(problems, methods[0][1] == "yes"))


def _search(inputs: Inputs) -> tuple[dict[str, Sequence[Operand]], dict[str, str]]:
    """The operands of each role, none where it is missing, and why those are."""
    found: dict[str, Sequence[Operand]] = {}

    def one(kind: Kind, role: str) -> list[Operand]:
        return [inputs.get(None, kind, role)]

    def humidity() -> list[Operand]:
        result = find_humidity(inputs, None, first="dew_point")
        return [result.operand] if result else []

    def altitude() -> Sequence[Operand]:
        (pressure,) = found["pressure"] or [parameter("pressure", 0.0)]
        return find_altitude(inputs, pressure, None, None)

    searches: dict[str, Callable[[], Sequence[Operand]]] = {
        "pressure": partial(one, STATION_PRESSURE, "pressure"),
        "temperature": partial(one, TEMPERATURE, "temperature"),
        "humidity": humidity,
        "altitude": altitude,
        "latitude": lambda: [find_latitude(inputs, None)],
        "wind_speed": partial(one, WIND_SPEED, "wind_speed"),
    }
    problems: dict[str, str] = {}
    for role, search in searches.items():
        try:
            found[role] = search()
        except InputError as error:
            found[role], problems[role] = (), _cause(error)
    return found, problems


def _input_rows(inputs: Inputs, role: str, operands: Sequence[Operand]) -> Iterator[list[str]]:
    for operand in operands:
        read_as = f"{operand.kind.label} in {operand.unit.text}"
        units = str(operand.attrs.get("units", ""))
        about = ["not stated", "none", "none", "global attribute"]
        if operand.dataset is not None:
            about = _about(operand.dataset, operand.name, inputs.levels_of(operand.dataset))
        yield [role, operand.name, units, read_as, *about]
    if not operands:
        yield [role, "missing", "", "", *[""] * len(_ABOUT)]


def _gas_row(inputs: Inputs, located: LocatedVariable, unclear: dict[str, str]) -> list[str]:
    """Where the quantity is not clear, the reason is added to ``unclear``."""
    attrs = located.variable.attrs
    gas = held_gas(attrs)
    assert gas is not None
    try:
        quantity = located.identify(gas=gas).quantity
    except InputError as error:
        quantity, unclear[located.name] = "not clear", _cause(error)
    return [
        located.name,
        gas.name,
        str(attrs.get("units", "")),
        quantity,
        *_about(inputs.ds, located.name, inputs.search.levels),
    ]


def _others(inputs: Inputs, used: set[str]) -> Iterator[list[str]]:
    """Every other variable of a kind that the catalogue has."""
    for name, variable in inputs.search.candidates.items():
        if name not in used and (kind := kind_of(variable.attrs)):
            yield [
                name,
                units_text(variable) or "",
                kind.key.replace("_", " "),
                *_about(inputs.ds, name, inputs.search.levels),
            ]


def _about(ds: xr.Dataset, name: str, levels: Levels) -> list[str]:
    variable = ds.variables[name]
    roles, flags = companion_names(ds, name)
    uncertainty = next(
        (roles[role] for role in ("budget", *UNCERTAINTIES) if role in roles), "none"
    )
    if parts := part_names(ds, name):
        uncertainty = ", ".join(filter(None, [roles.get("budget"), *parts]))
    if note := partial_note(
        omitted_from(ds.variables[roles["uncertainty"]].attrs if "uncertainty" in roles else {})
    ):
        uncertainty += f" ({note})"
    evidence = str(variable.attrs.get(EVIDENCE, "named after the pressure"))
    flagged_by = ", ".join(_flag(ds, flag) for flag in flags) or "none"
    return [_place(ds, name, variable, levels), flagged_by, uncertainty, evidence]


def _flag(ds: xr.Dataset, name: str) -> str:
    try:
        known = sense_of(name, ds.variables[name].attrs).known
    except InputError:
        return f"{name} (not readable)"
    return name if known else f"{name} (sense not known: 0 is taken as good)"


def _place(ds: xr.Dataset, name: str, variable: xr.Variable, levels: Levels) -> str:
    places = [f"along {dim}" for dim in variable.dims if is_profile_axis(ds, dim)]
    kind = kind_of(variable.attrs) or GAS_KINDS["partial_pressure"]
    if not places and (words := placed(name, variable, kind, levels).words):
        places.append(words)
    if MEASURED_AT in variable.attrs:
        places.append(f"at {variable.attrs[MEASURED_AT]}")
    return ", ".join(places) or "not stated"


def _without_repeats(methods: list[list[str]], problems: dict[str, str]) -> list[list[str]]:
    """A cause that is explained under "Missing" is only named."""
    roles = {why: "Needs " + option(role) + "." for role, why in problems.items()}
    return [[method, runs, roles.get(note, note)] for method, runs, note in methods]


def _facts(ds: xr.Dataset) -> list[str]:
    sizes = ", ".join(f"{dim} {size}" for dim, size in ds.sizes.items())
    marks = [ds.attrs.get(DIALECT), *(v.attrs.get(GIVEN_DIALECT) for v in ds.variables.values())]
    dialects = ", ".join(dict.fromkeys(str(mark) for mark in marks if mark is not None))
    return [f"Dimensions: {sizes or 'none'}", *([f"Dialect: {dialects}"] if dialects else [])]


def _verdict(problems: dict[str, str], runs: bool) -> str:
    options = ", ".join(f"--{role}" for role in _OF_A_REDUCTION if role in problems)
    state = f"needs {options}" if options else "can run" if runs else "cannot run, as said above"
    return f"The command xneon sea-level {state}."
