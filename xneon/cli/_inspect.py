"""``xneon inspect``: what a file offers, by the very search that the accessors make."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import xarray as xr

from xneon._errors import InputError
from xneon.baro._station import find_altitude
from xneon.catalog._gases import H2O
from xneon.catalog._quantities import LATITUDE, PRESSURE, TEMPERATURE, WIND_SPEED
from xneon.cli._advice import in_options
from xneon.cli._reading import add_reading_arguments, read, result_units
from xneon.cli._summary import table
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._humidity import find_humidity, gas_variables
from xneon.inputs._operand import Operand, parameter
from xneon.meaning._gas_identity import identify


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar="FILE", help="netCDF, tables or NEON downloads"
    )
    add_reading_arguments(parser, result_units=False)


def run(args: argparse.Namespace) -> int:
    if (text := result_units(args)) is not None:
        raise InputError(f"--units {text} names no variable. Write it as in --units TA=degC.")
    with read(args.inputs, args) as ds:
        print(in_options(report(ds), args))
    return 0


def report(ds: xr.Dataset) -> str:
    inputs = Inputs(ds)
    found: dict[str, Sequence[Operand]] = {}

    def humidity() -> list[Operand]:
        result = find_humidity(inputs, None, first="dew_point")
        return [result.operand] if result else []

    def altitude() -> Sequence[Operand]:
        pressure = found.get("pressure", [parameter("pressure", 0.0)])[0]
        return find_altitude(inputs, pressure, None, None)

    searches: dict[str, Callable[[], Sequence[Operand]]] = {
        "pressure": lambda: [inputs.get(None, PRESSURE, "pressure")],
        "temperature": lambda: [inputs.get(None, TEMPERATURE, "temperature")],
        "humidity": humidity,
        "altitude": altitude,
        "latitude": lambda: [inputs.get(None, LATITUDE, "latitude")],
        "wind_speed": lambda: [inputs.get(None, WIND_SPEED, "wind_speed")],
    }
    rows = [["input", "variable", "units", "read as", "uncertainty", "flag"]]
    problems = []
    for role, search in searches.items():
        try:
            found[role] = search()
        except InputError as error:
            rows.append([role, "missing", "", "", "", ""])
            problems.append(f"  {role}: {error}")
        rows += [[role, *_cells(operand)] for operand in found.get(role, ())]

    sizes = ", ".join(f"{dim} {size}" for dim, size in ds.sizes.items())
    sections = [f"Dimensions: {sizes or 'none'}", table(rows)]
    if gases := list(_gases(inputs)):
        sections += [
            "Gases and humidity:",
            table([["variable", "gas", "units", "quantity"], *gases]),
        ]
    if problems:
        sections += ["Missing:", "\n".join(problems)]
    lacking = [role for role in searches if role not in found and role != "wind_speed"]
    options = ", ".join(f"--{role}" for role in lacking)
    sections.append(f"xneon sea-level needs {options}." if lacking else "xneon sea-level can run.")
    return "\n\n".join(sections)


def _cells(operand: Operand) -> list[str]:
    return [
        operand.name,
        str(operand.attrs.get("units", "")),
        f"{operand.kind.label} in {operand.unit.text}",
        "yes" if operand.components else "none",
        "yes" if operand.flags else "none",
    ]


def _gases(inputs: Inputs) -> Iterator[list[str]]:
    for step in gas_variables(inputs):
        for gas, variables in sorted(step.items(), key=lambda item: item[0] != H2O):
            for located in variables:
                try:
                    quantity = identify(located, gas=gas).quantity
                except InputError:
                    quantity = "not clear: needs --source, or other --units"
                yield [
                    located.name,
                    gas.name,
                    str(located.variable.attrs.get("units", "")),
                    quantity,
                ]
