"""What a Dataset offers, by the very search that the accessors make."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import xarray as xr

from xneon._errors import InputError, InputWarning
from xneon.baro._altitude import find_altitude, find_latitude
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import GAS_KINDS, STATION_PRESSURE, TEMPERATURE, WIND_SPEED
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._humidity import find_humidity, gas_variables
from xneon.inputs._located import LocatedVariable
from xneon.inputs._operand import Operand, parameter
from xneon.inputs._places import placed
from xneon.inspection._methods import method_rows
from xneon.inspection._report import Report, ReportSection
from xneon.meaning._annotate import annotate
from xneon.meaning._attributes import DIALECT, EVIDENCE, GIVEN_DIALECT, MEASURED_AT, kind_of
from xneon.meaning._axes import is_profile_axis
from xneon.meaning._flags import sense_of
from xneon.meaning._gas_identity import held_gas
from xneon.meaning._levels import Levels
from xneon.meaning.companions._lookup import companion_names, part_names
from xneon.meaning.companions._roles import UNCERTAINTIES
from xneon.meaning.dialects._choice import DialectArgument
from xneon.sources._partial import omitted_from, partial_note
from xneon.units._pint_arrays import units_text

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
    problems = {}
    for role, search in searches.items():
        try:
            found[role] = search()
        except InputError as error:
            found[role], problems[role] = (), str(error)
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
        quantity, unclear[located.name] = "not clear", str(error)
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
    roles = {why: f"Needs {role}=." for role, why in problems.items()}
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
