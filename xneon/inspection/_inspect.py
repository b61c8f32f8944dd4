"""Report what a Dataset offers, by the same search that the accessors make.

The sections are the report and its layout, ``inspect`` and the search for inputs, the rows that
describe variables, and the trials that tell which methods can run.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import NamedTuple

import xarray as xr

from xneon._console import printable, text_table
from xneon._dask import plans_queries
from xneon._docstrings import fill_docstring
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
from xneon.companions._flags import flag_rule
from xneon.companions._links import UNCERTAINTIES, companion_names, part_names
from xneon.companions._sources import ROLE, omitted_from, partial_note
from xneon.inputs._air import find_humidity, gas_variables
from xneon.inputs._altitude import find_altitude, find_latitude
from xneon.inputs._call import Inputs
from xneon.inputs._operand import LocatedVariable, Operand, parameter
from xneon.inputs._search import placed
from xneon.meaning._annotate import DIALECT_DOCS, annotate
from xneon.meaning._axes import Levels, is_profile_axis
from xneon.meaning._gas_identity import held_gas
from xneon.meaning.dialects._apply import DialectArgument
from xneon.quality._grid import time_index
from xneon.shf._accessor import ShfAccessor
from xneon.tgas._accessor import TgasAccessor
from xneon.units._pint_arrays import units_text

_CELL_STYLE = "text-align: left; vertical-align: top; padding: 0.2em 0.7em"
_HEADING_STYLE = "margin: 0.9em 0 0.3em"
_LONGEST_UNWRAPPED_CELL = 16

# The inputs of the command ``xneon sea-level``.
_SEA_LEVEL_ROLES = ("pressure", "temperature", "humidity", "altitude", "latitude")
# A method is tried on this many values along each dimension.
_TRIAL_LENGTH = 3
_MOST_GASES_TRIED = 20
# These methods need what the caller chooses, and so no Dataset can be said to have or lack.
_NEED_ARGUMENTS = {
    "tgas.saturation_temperature": "a vapour pressure",
    "tgas.temperature_from_sonic": "a sonic temperature",
    "tgas.from_absorptance, tgas.zero_and_span": "an analyser's absorptances and coefficients",
    "tgas.cloud_*, tgas.aerosol_*": "a variable of cloud or aerosol",
    "shf.correct_deflection": "a plate and the soil's conductivity",
    "shf.calibrations, shf.screen, shf.process": f"a Plate and the {PLATE_VOLTAGE.label}",
}


# The report and its layout


class ReportSection(NamedTuple):
    """One table of a report, with its title, the headings of its columns, and its rows of text."""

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
            rows = "".join(_html_row("td", _worded_cells(row, reword=str)) for row in section.rows)
            parts += [
                f'<h4 style="{_HEADING_STYLE}">{_html(section.title)}</h4>',
                '<table style="margin-left: 0; border-collapse: collapse; table-layout: auto">'
                f"<thead>{_html_row('th', section.columns)}</thead><tbody>{rows}</tbody></table>",
            ]
        parts.append(f"<p>{_html(self._verdict)}</p>")
        # The classes keep MathJax from reading a name between dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def report_text(report: Report, reword: Callable[[str], str]) -> str:
    """Lay a report out as text, after passing its lines and cells through ``reword``.

    A cell that quotes an error is a ``Message``, so a command can use ``reword`` to turn advice
    such as ``altitude=`` into ``--altitude``.
    """
    paragraphs = ["\n".join(printable(reword(fact)) for fact in report._facts)]
    for section in report._sections:
        rows = [_worded_cells(row, reword) for row in (section.columns, *section.rows)]
        paragraphs.append(f"{section.title}:\n{text_table(rows)}")
    paragraphs.append(reword(report._verdict))
    return "\n\n".join(paragraphs)


def _worded_cells(row: Sequence[str], reword: Callable[[str], str]) -> list[str]:
    """Pass the cells of a row through ``reword``, and shorten any very long error message."""
    return [cut_short(reword(cell)) if isinstance(cell, Message) else reword(cell) for cell in row]


def _html(text: str) -> str:
    """Escape a text for HTML, with any control characters made visible."""
    return escape(printable(text))


def _html_row(tag: str, cells: Sequence[str]) -> str:
    """Write a row of an HTML table, in cells of this tag. Only long cells may wrap."""
    written = []
    for cell in cells:
        style = _CELL_STYLE
        if len(cell) <= _LONGEST_UNWRAPPED_CELL:
            style += "; white-space: nowrap"
        written.append(f'<{tag} style="{style}">{_html(cell)}</{tag}>')
    return f"<tr>{''.join(written)}</tr>"


# Making a report


@fill_docstring(DIALECT_DOCS)
def inspect(ds: xr.Dataset, dialect: DialectArgument = None) -> Report:
    """Report what xneon recognises each variable as, and why, and which methods can run.

    The report is the one that the command ``xneon inspect`` prints. No result is computed, and
    ``ds`` is not changed.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset to look at.
    {dialect}

    Returns
    -------
    Report
        Tables to print, or to show in a notebook. They list the variable that would serve as each
        input, the gases and the other variables that were recognised, why an input is missing or a
        gas is not clear, and the methods that can run.

    Raises
    ------
    InputError
        If ``ds`` is no Dataset, or the dialect cannot be found or has a fault.

    See Also
    --------
    annotate : Write the same findings into the variables' attributes.

    Notes
    -----
    Each method is tried on the first few values only. A fault further on, such as times that are
    out of order, shows only when you call the method.

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> report = xneon.inspect(xr.Dataset({"PA": ((), 83.5, {"units": "kPa"})}))
    >>> print(report)  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
    Dimensions: none
    <BLANKLINE>
    Inputs:
      input        variable  units  read as              place       flags  uncertainty  evidence
      pressure     PA        kPa    air pressure in kPa  not stated  none   none         name only
      temperature  missing
    ...
    """
    inputs = Inputs(annotate(ds, dialect))
    # Warnings about the input are silenced here. The user gets them on calling the method.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        found, why_missing = _search_inputs(inputs)
        gases = [located for of_gas in gas_variables(inputs).values() for located in of_gas]
        trials = _try_methods(inputs.ds, [located.name for located in gases[:_MOST_GASES_TRIED]])

    input_section = _input_section(inputs, found)
    gas_section, why_unclear = _gas_section(inputs, gases)
    used = {operand.name for operands in found.values() for operand in operands}
    reasons = [[f"{name}:", why] for name, why in (*why_missing.items(), *why_unclear.items())]
    sections = [
        input_section,
        gas_section,
        _other_variables_section(inputs, used),
        ReportSection("Missing", ("for", "why"), reasons),
        _method_section(trials, why_missing),
    ]
    verdict = _sea_level_verdict(why_missing, can_run=trials["baro.sea_level"].can_run)
    return Report(_opening_facts(inputs.ds), sections, verdict)


def _search_inputs(inputs: Inputs) -> tuple[dict[str, Sequence[Operand]], dict[str, str]]:
    """Search the Dataset for each usual input, as a method would.

    Return two dicts by role, such as "pressure". The first has the operands that were found: the
    variables or constants, with their units. An altitude may have two, the ground's altitude and a
    height above the ground. The second dict has the error message for each role whose search
    failed.
    """
    found: dict[str, Sequence[Operand]] = {}
    why_missing: dict[str, str] = {}

    def find_kind(kind: Kind, role: str) -> list[Operand]:
        return [inputs.get(None, kind, role)]

    def humidity() -> list[Operand]:
        result = find_humidity(inputs, None, first="dew_point")
        return [result.operand] if result else []

    def altitude() -> Sequence[Operand]:
        # The altitude is sought for a pressure, so a constant stands in if none was found.
        (pressure,) = found["pressure"] or [parameter("pressure", 0.0)]
        return find_altitude(inputs, pressure, None, None)

    searches: dict[str, Callable[[], Sequence[Operand]]] = {
        "pressure": partial(find_kind, STATION_PRESSURE, "pressure"),
        "temperature": partial(find_kind, TEMPERATURE, "temperature"),
        "humidity": humidity,
        "altitude": altitude,
        "latitude": lambda: [find_latitude(inputs, None)],
        "wind_speed": partial(find_kind, WIND_SPEED, "wind_speed"),
    }
    for role, search in searches.items():
        try:
            found[role] = search()
        except InputError as error:
            found[role] = ()
            why_missing[role] = _error_cell(error)
    return found, why_missing


def _error_cell(error: InputError) -> Message:
    """Return an error's message as a cell of the report, keeping its advice rewordable."""
    return Message(message_of(error))


def _opening_facts(ds: xr.Dataset) -> list[str]:
    """Write the report's first lines: the dimensions, and the dialects if any were applied."""
    sizes = ", ".join(f"{dim} {size}" for dim, size in ds.sizes.items())
    facts = [f"Dimensions: {sizes or 'none'}"]
    dialect_names = [ds.attrs.get(DIALECT)]
    dialect_names += [variable.attrs.get(GIVEN_DIALECT) for variable in ds.variables.values()]
    dialects = ", ".join(dict.fromkeys(str(name) for name in dialect_names if name is not None))
    if dialects:
        facts.append(f"Dialect: {dialects}")
    return facts


def _sea_level_verdict(why_missing: dict[str, str], *, can_run: bool) -> str:
    """Write the report's last line, which says what the command ``xneon sea-level`` still needs."""
    options = ", ".join(f"--{role}" for role in _SEA_LEVEL_ROLES if role in why_missing)
    if options:
        return f"The command xneon sea-level needs {options}."
    if can_run:
        return "The command xneon sea-level can run."
    return "The command xneon sea-level cannot run, as said above."


# The tables of variables


class _Details(NamedTuple):
    """The last cells in the row of any variable. The fields' names are the columns' headings."""

    place: str = ""
    flags: str = ""
    uncertainty: str = ""
    evidence: str = ""


def _input_section(inputs: Inputs, found: dict[str, Sequence[Operand]]) -> ReportSection:
    """Make the table of the variable found for each input, such as the pressure, or "missing"."""
    rows = []
    for role, operands in found.items():
        if not operands:
            rows.append([role, "missing", "", "", *_Details()])
        for operand in operands:
            units = str(operand.attrs.get("units", ""))
            read_as = f"{operand.kind.label} in {operand.unit.text}"
            if operand.dataset is None:
                details = _Details("not stated", "none", "none", evidence="global attribute")
            else:
                details = _details(operand.dataset, operand.name, inputs.levels_of(operand.dataset))
            rows.append([role, operand.name, units, read_as, *details])
    columns = ("input", "variable", "units", "read as", *_Details._fields)
    return ReportSection("Inputs", columns, rows)


def _gas_section(
    inputs: Inputs, gases: list[LocatedVariable]
) -> tuple[ReportSection, dict[str, str]]:
    """Make the table of gases. Also return the error for each variable of unclear quantity."""
    rows = []
    why_unclear: dict[str, str] = {}
    for located in gases:
        attrs = located.variable.attrs
        gas = held_gas(attrs)
        assert gas is not None
        try:
            quantity = located.identify(gas=gas).quantity
        except InputError as error:
            quantity = "not clear"
            why_unclear[located.name] = _error_cell(error)
        details = _details(inputs.ds, located.name, inputs.search.levels)
        rows.append([located.name, gas.name, str(attrs.get("units", "")), quantity, *details])
    columns = ("variable", "gas", "units", "quantity", *_Details._fields)
    return ReportSection("Gases and humidity", columns, rows), why_unclear


def _other_variables_section(inputs: Inputs, used: set[str]) -> ReportSection:
    """Make the table of the recognised variables that are neither gases nor ``used`` as inputs."""
    rows = []
    for name, variable in inputs.search.candidates.items():
        kind = kind_of(variable.attrs)
        if kind and name not in used:
            details = _details(inputs.ds, name, inputs.search.levels)
            rows.append([name, units_text(variable) or "", kind.key.replace("_", " "), *details])
    return ReportSection("Also found", ("variable", "units", "read as", *_Details._fields), rows)


def _details(ds: xr.Dataset, name: str, levels: Levels) -> _Details:
    """Describe a variable's place, flags and uncertainty, and the evidence for what it is."""
    by_role, flags = companion_names(ds, name)
    return _Details(
        place=_describe_place(ds, name, levels),
        flags=", ".join(_describe_flag(ds, flag) for flag in flags) or "none",
        uncertainty=_describe_uncertainty(ds, name, by_role),
        # The only variable that is used without evidence of its own is the barometer's altitude,
        # which is found by the name <pressure>_altitude.
        evidence=str(ds.variables[name].attrs.get(EVIDENCE, "named after the pressure")),
    )


def _describe_place(ds: xr.Dataset, name: str, levels: Levels) -> str:
    """Say where a variable was measured: along which vertical dimension, or else at which place.

    If another variable holds the sensor's altitude, that variable is named too.
    """
    variable = ds.variables[name]
    phrases = [f"along {dim}" for dim in variable.dims if is_profile_axis(ds, dim)]
    if not phrases:
        # A variable without a kind is a gas. The place is the same for every measure of a gas, so
        # any measure will do.
        kind = kind_of(variable.attrs) or GAS_KINDS["partial_pressure"]
        if words := placed(name, variable, kind, levels).words:
            phrases.append(words)
    if MEASURED_AT in variable.attrs:
        phrases.append(f"at {variable.attrs[MEASURED_AT]}")
    return ", ".join(phrases) or "not stated"


def _describe_flag(ds: xr.Dataset, name: str) -> str:
    """Name a flag, with a remark if it cannot be read or if it is unknown which codes are good."""
    try:
        is_known = flag_rule(name, ds.variables[name].attrs).known
    except InputError:
        return f"{name} (not readable)"
    return name if is_known else f"{name} (sense not known: 0 is taken as good)"


def _describe_uncertainty(ds: xr.Dataset, name: str, by_role: dict[str, str]) -> str:
    """Name the variables that hold a variable's uncertainty, and any sources that they omit.

    ``by_role`` maps a role, such as "budget" or "uncertainty", to the name of the variable in that
    role. Variables for separate uncertainty components are all named, after the budget. Without
    such variables, only the first role that is present is named.
    """
    if components := part_names(ds, name):
        text = ", ".join(filter(None, [by_role.get("budget"), *components]))
    else:
        roles = ("budget", *UNCERTAINTIES)
        text = next((by_role[role] for role in roles if role in by_role), "none")
    if "uncertainty" in by_role:
        omitted = omitted_from(ds.variables[by_role["uncertainty"]].attrs)
        if note := partial_note(omitted):
            text += f" ({note})"
    return text


# Which methods can run


class _MethodTrial(NamedTuple):
    """Whether a method can run. The ``note`` says why not, or which variable it was tried with."""

    can_run: bool
    note: str


def _method_section(trials: dict[str, _MethodTrial], why_missing: dict[str, str]) -> ReportSection:
    """Make the table that says which methods can run.

    If a method fails for an input in ``why_missing``, its row only names that input, since the
    table "Missing" already gives the whole message.
    """
    short_notes: dict[str, str] = {
        why: "Needs " + option(role) + "." for role, why in why_missing.items()
    }
    rows = [
        [method, "yes" if trial.can_run else "no", short_notes.get(trial.note, trial.note)]
        for method, trial in trials.items()
    ]
    for method, needed in _NEED_ARGUMENTS.items():
        rows.append([method, "not tried", f"You name {needed}."])
    return ReportSection("Methods", ("method", "can run", "note"), rows)


def _try_methods(ds: xr.Dataset, gas_names: list[str]) -> dict[str, _MethodTrial]:
    """Call each method on a small sample of an annotated Dataset, to see whether it can run.

    ``gas_names`` are the variables to try with the methods that need the name of a gas variable.
    """
    sample = _small_sample(ds)
    baro, tgas = BaroAccessor(sample), TgasAccessor(sample)
    calls: dict[str, Callable[[], object]] = {
        "baro.sea_level": baro.sea_level,
        "baro.at_altitude": partial(baro.at_altitude, 0.0),
        "baro.from_sea_level": baro.from_sea_level,
        "baro.altimeter": baro.altimeter,
        "baro.from_altimeter": baro.from_altimeter,
        "baro.dynamic_pressure": baro.dynamic_pressure,
        "baro.screen, baro.process": partial(_check_raw_pressure, sample),
        "tgas.convert": partial(
            _try_each, gas_names, lambda name: tgas.convert(name, "partial_pressure")
        ),
        "tgas.accuracy": partial(_try_each, gas_names, tgas.accuracy),
        "tgas.to_rttov": tgas.to_rttov,
        "tgas.saturation_vapor_pressure": tgas.saturation_vapor_pressure,
        "tgas.air_density": tgas.air_density,
        "shf.surface_flux": ShfAccessor(sample).surface_flux,
    }
    trials = {}
    for method, call in calls.items():
        try:
            outcome = call()
        except InputError as error:
            trials[method] = _MethodTrial(can_run=False, note=_error_cell(error))
        else:
            # Only _try_each returns text, which names the variable that worked.
            note = outcome if isinstance(outcome, str) else ""
            trials[method] = _MethodTrial(can_run=True, note=note)
    return trials


def _small_sample(ds: xr.Dataset) -> xr.Dataset:
    """Return the first few values of the recognised variables and their flags and uncertainties.

    The values are made lazy, so that trying a method on them takes no time and reads nothing. If
    dask's query planning is on, which xneon's graphs do not work with, they are loaded instead.
    """
    unrecognised = [
        name
        for name, variable in ds.data_vars.variables.items()
        if NAME_READ not in variable.attrs and ROLE not in variable.attrs
    ]
    ds = ds.drop_vars(unrecognised)
    sample = ds.isel(dict.fromkeys(ds.dims, slice(_TRIAL_LENGTH)))
    if plans_queries():
        return sample.compute()
    # Dataset.chunk is not used, since it computes lazy text to see whether it holds dates.
    chunked = {
        name: variable.chunk()
        for name, variable in sample.data_vars.variables.items()
        if not variable.chunks
    }
    return sample.assign(chunked)


def _check_raw_pressure(ds: xr.Dataset) -> None:
    """Raise an InputError unless a Dataset has the pressure on a time axis that screening needs.

    The quality tests themselves are not built, since that would load the compiler that they use.
    """
    time_index(Inputs(ds).get(None, STATION_PRESSURE, "variable"))


def _try_each(gas_names: list[str], call: Callable[[str], object]) -> str:
    """Call a method with each gas variable in turn, and return a note on the first that works.

    If no variable works, raise the error for the first variable, or an error that there is no gas.
    """
    errors = []
    for name in gas_names:
        try:
            call(name)
        except InputError as error:
            errors.append(error)
        else:
            return f"As with {name!r}."
    if errors:
        raise errors[0]
    raise InputError("No gas or humidity was found. Name its variable.")
