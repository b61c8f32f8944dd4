"""Put the remedies of errors and warnings into the words of the command line."""

import shlex
import sys

from xneon._remedies import Option, OwnGas, Remedy, Rename, SetAttribute
from xneon.batch._advice import dialect_wording, reword_message

# The keyword arguments for which some command has an option of the same name, with dashes.
# argparse has no public way to list a parser's options, so a test compares these with the help.
KEYWORDS_WITH_OPTIONS = frozenset(
    {
        "altitude",
        "altitude_uncertainty",
        "column_temperature",
        "decimal",
        "dialect",
        "encoding",
        "end",
        "exclude",
        "formula",
        "gas",
        "header_line",
        "humidity",
        "latitude",
        "missing",
        "name",
        "names",
        "over",
        "period",
        "pressure",
        "rename",
        "saturation_pressure",
        "sensor_dim",
        "source",
        "start",
        "surface_temperature",
        "temperature",
        "time",
        "time_format",
        "uncertainty",
        "units",
        "utc_offset",
    }
)
# Within double quotes, a shell would not take these as they are.
_SPECIAL_IN_QUOTES = frozenset("'\"$`")


def on_the_command_line(message: str) -> str:
    """Return an error's or a warning's message, with its advice written as command options."""
    return reword_message(message, command_wording, "give its file with --dialect")


def command_wording(remedy: Remedy) -> str:
    """Write a remedy (a fix that a message suggests) as the command's option or argument for it."""
    match remedy:
        case Option("to", value) if value:
            # The target of `xneon convert` is a positional argument.
            return value
        case Option("dayfirst", "True"):
            return "--dayfirst"
        case Option("dayfirst", "False"):
            return "--no-dayfirst"
        case Option(name, value) if name in KEYWORDS_WITH_OPTIONS:
            flag = "--" + name.replace("_", "-")
            return f"{flag} {_for_this_shell(value)}" if value else flag
        case Rename(old, new):
            return f"--rename {_pair(old, new)}"
        case SetAttribute(variable, "units", None):
            return f"--units {_pair(variable, 'UNIT')} with its own"
        case SetAttribute(variable, "units", str(units)):
            return f"--units {_pair(variable, units)}"
        case OwnGas():
            return "--molar-mass too"
    return dialect_wording(remedy)


def _pair(name: str, value: str) -> str:
    """Write ``name=value`` in quotes, so that a shell takes it as one argument."""
    pair = f"{name}={value}"
    return shlex.quote(pair) if "'" in pair else _for_this_shell(f"'{pair}'")


def _for_this_shell(value: str) -> str:
    """On Windows, turn the single quotes around a value into double ones, where that is safe.

    cmd.exe would pass single quotes on as part of the value. A value that is not in single quotes,
    and any value on another system, is returned unchanged.
    """
    unquoted = value[1:-1]
    if (
        sys.platform == "win32"
        and value == f"'{unquoted}'"
        and _SPECIAL_IN_QUOTES.isdisjoint(unquoted)
    ):
        return f'"{unquoted}"'
    return value
