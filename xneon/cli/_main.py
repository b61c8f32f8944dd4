"""The ``xneon`` command: its subcommands, messages and exit status."""

import argparse
import errno
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial

from xneon._console import forgiving_console
from xneon._dask import explains_query_planning
from xneon._errors import InputError, InputWarning
from xneon._version import __version__
from xneon.cli import _commands, _examples
from xneon.cli._advice import in_options

_COMMANDS = {
    "demo": (
        "simulate a few sites, process them and print the results",
        _examples.add_demo_arguments,
        _examples.run_demo,
    ),
    "examples": (
        "write the simulated files that the manual's how-to pages use",
        _examples.add_examples_arguments,
        _examples.run_examples,
    ),
    "inspect": (
        "show which variable would serve as which input",
        _commands.add_inspect_arguments,
        _commands.run_inspect,
    ),
    "sea-level": (
        "reduce station pressure to sea level",
        _commands.add_sea_level_arguments,
        _commands.run_sea_level,
    ),
    "convert": (
        "convert a gas or a humidity to another quantity",
        _commands.add_convert_arguments,
        _commands.run_convert,
    ),
    "reprocess": (
        "run a recipe over an archive",
        _commands.add_reprocess_arguments,
        _commands.run_reprocess,
    ),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="xneon",
        description="Barometric pressure, trace gases and soil heat flux, with uncertainty.",
        epilog="Exit status: 0 for success, 1 if some of the work failed, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"xneon {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (summary, add_arguments, run) in _COMMANDS.items():
        # An abbreviation that works today would break when a like option is added.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(command)
        command.set_defaults(run=run)
    return parser


def _with_signs_attached(words: Sequence[str]) -> list[str]:
    """argparse would take the -05:00 of ``--utc-offset -05:00`` for another option."""
    attached: list[str] = []
    for word in words:
        if attached[-1:] in (["--utc-offset"], ["--missing"]) and not word.startswith("--"):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def _is_closed_pipe(error: Exception) -> bool:
    """Windows calls writing to one an invalid argument."""
    invalid = isinstance(error, OSError) and (error.errno, error.filename) == (errno.EINVAL, None)
    return isinstance(error, BrokenPipeError) or (
        sys.platform == "win32" and invalid and not sys.stdout.isatty()
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = _parser().parse_args(_with_signs_attached(sys.argv[1:] if argv is None else argv))

    def say(kind: str, message: object, *_: object, **__: object) -> None:
        print(f"xneon: {kind}: {in_options(str(message), args)}", file=sys.stderr)

    with forgiving_console(), warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = partial(say, "warning")
        try:
            status = int(explains_query_planning(args.run)(args))
            print(end="", flush=True)
            return status
        except (InputError, OSError) as error:
            if _is_closed_pipe(error):
                # The reader, such as head, has had enough. The flush at exit must not fail too.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return 141
            say("error", error)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            print("xneon: interrupted", file=sys.stderr)
            return 130
