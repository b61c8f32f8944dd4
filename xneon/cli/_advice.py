"""Puts the advice of an error, which speaks Python, into a command's options."""

import argparse
import re
import shlex
import sys

from xneon.batch._advice import SETS_UNITS, through_a_dialect

_PHRASES = {
    r"\bto=('\w+')": r"\1",
    r"xneon\.Gas\(name, molar_mass\)": "--molar-mass too",
    r"\brename=\{'(.+?)': '(.+?)'\}": r"--rename '\1=\2'",
    r"\bdayfirst=True": "--dayfirst",
    r"\bdayfirst=False": "--no-dayfirst",
}
_KEYWORDS = (
    "pressure|temperature|humidity|altitude|altitude_uncertainty|latitude|sensor_dim|over|source"
    "|gas|saturation_pressure|formula|uncertainty|name|units|period|time|decimal|encoding"
    "|dialect|start|end|exclude|utc_offset|rename|header_line|names|missing|time_format"
    "|column_temperature|surface_temperature"
)
_QUOTED_VALUE = re.compile(r"""(--[a-z-]+) '([^'"$`]*)'""")


def in_options(message: str, args: argparse.Namespace) -> str:
    """A recipe's messages are in its own words already."""
    if hasattr(args, "recipe"):
        return message
    message = SETS_UNITS.sub(_units_option, message)
    message = through_a_dialect(message, "give its file with --dialect")
    for pattern, option in _PHRASES.items():
        message = re.sub(pattern, option, message)
    message = re.sub(
        rf"(?<![^\s(])({_KEYWORDS})=(?=(\S?))",
        lambda found: _option(found[1], found[2]),
        message,
    )
    # cmd.exe would pass single quotes on as part of the value.
    return _QUOTED_VALUE.sub(r'\1 "\2"', message) if sys.platform == "win32" else message


def _option(keyword: str, following: str) -> str:
    return f"--{keyword.replace('_', '-')}{'' if following in ('', ',', '.', ')') else ' '}"


def _units_option(found: re.Match[str]) -> str:
    setting = f"{found['name']}={found['units'] or 'UNIT'}"
    quoted = f"'{setting}'" if "'" not in setting else shlex.quote(setting)
    return f"--units {quoted}" + ("" if found["units"] else " with its own")
