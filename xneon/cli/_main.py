"""Parse the command line, run a subcommand, and turn its outcome into messages and a status."""

import argparse
import errno
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from xneon._console import forgiving_console
from xneon._dask import explains_unsupported_dask_mode
from xneon._errors import InputError, InputWarning, message_of
from xneon._version import __version__
from xneon.cli import _commands, _examples
from xneon.cli._advice import on_the_command_line

# The statuses that a shell reports for a program that SIGINT or SIGPIPE has ended.
_INTERRUPTED = 130
_CLOSED_PIPE = 141
# The options whose value may begin with a minus sign.
_SIGNED_OPTIONS = ("--utc-offset", "--missing")


class _Command(NamedTuple):
    """A subcommand: its line of help, a function to add its arguments, and a function to run it."""

    summary: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace], int]


_COMMANDS = {
    "demo": _Command(
        "simulate a few sites, process them and print the results",
        _examples.add_demo_arguments,
        _examples.run_demo,
    ),
    "examples": _Command(
        "write the simulated files that the manual's how-to pages use",
        _examples.add_examples_arguments,
        _examples.run_examples,
    ),
    "inspect": _Command(
        "show which variable would serve as which input",
        _commands.add_inspect_arguments,
        _commands.run_inspect,
    ),
    "sea-level": _Command(
        "reduce station pressure to sea level",
        _commands.add_sea_level_arguments,
        _commands.run_sea_level,
    ),
    "convert": _Command(
        "convert a gas or a humidity to another quantity",
        _commands.add_convert_arguments,
        _commands.run_convert,
    ),
    "reprocess": _Command(
        "run a recipe over an archive",
        _commands.add_reprocess_arguments,
        _commands.run_reprocess,
    ),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. ``argv`` defaults to the process's arguments.

    The status is 0 for success, 1 if some of the work failed, and 2 for bad input. As in a shell,
    it is 130 after Ctrl-C, and 141 if the output's pipe was closed.
    """
    words = sys.argv[1:] if argv is None else argv
    args = _parser().parse_args(_attach_signed_values(words))

    def show(severity: str, problem: object, *_: object, **__: object) -> None:
        # `reprocess` has already written the advice in its messages in a recipe's syntax.
        is_recipe = args.run is _commands.run_reprocess
        text = str(problem) if is_recipe else on_the_command_line(message_of(problem))
        print(f"xneon: {severity}: {text}", file=sys.stderr)

    with forgiving_console(), warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = partial(show, "warning")
        try:
            status = int(explains_unsupported_dask_mode(args.run)(args))
            # Flush here, where a closed pipe can still be caught.
            print(end="", flush=True)
            return status
        except (InputError, OSError) as error:
            if _is_closed_pipe(error):
                # The reader, such as head, has had enough. The flush at exit must not fail too.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return _CLOSED_PIPE
            show("error", error)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            print("xneon: interrupted", file=sys.stderr)
            return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    """Build the parser of all subcommands. It sets ``args.run`` to the command's function."""
    parser = argparse.ArgumentParser(
        prog="xneon",
        description="Barometric pressure, trace gases and soil heat flux, with uncertainty.",
        epilog="Exit status: 0 for success, 1 if some of the work failed, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"xneon {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        # Options cannot be abbreviated, since adding a similar option would break an abbreviation.
        subparser = subparsers.add_parser(
            name, help=command.summary, description=command.summary, allow_abbrev=False
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def _attach_signed_values(words: Sequence[str]) -> list[str]:
    """Rewrite ``--utc-offset -05:00`` as ``--utc-offset=-05:00``, and ``--missing`` likewise.

    Otherwise argparse would take the value for another option.
    """
    attached: list[str] = []
    for word in words:
        if attached and attached[-1] in _SIGNED_OPTIONS and not word.startswith("--"):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def _is_closed_pipe(error: Exception) -> bool:
    """Tell whether an error comes from printing into a pipe that nobody reads any more."""
    if isinstance(error, BrokenPipeError):
        return True
    # Windows reports it as an invalid argument, with no file name.
    is_invalid_argument = (
        isinstance(error, OSError) and error.errno == errno.EINVAL and error.filename is None
    )
    return sys.platform == "win32" and is_invalid_argument and not sys.stdout.isatty()
