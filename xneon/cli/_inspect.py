"""``xneon inspect``: prints the report of :func:`xneon.inspect` for some files."""

import argparse

from xneon._errors import InputError
from xneon.cli._advice import in_options
from xneon.cli._reading import add_inputs, add_reading_arguments, read, result_units
from xneon.inspection._inspect import inspect


def add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_reading_arguments(parser, result_units=False)


def run_inspect(args: argparse.Namespace) -> int:
    if (text := result_units(args)) is not None:
        raise InputError(f"--units {text} names no variable. Write it as in --units TA=degC.")
    with read(args.inputs, args) as ds:
        print(in_options(str(inspect(ds)), args))
    return 0
