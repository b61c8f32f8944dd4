"""Puts the advice of an error, which speaks Python, into a command's options."""

import argparse
import re

_PHRASES = {
    r"ds\[['\"](.+?)['\"]\]\.attrs\['units'\] = '(.+?)'": r"--units '\1=\2'",
    r"xneon\.Gas\(name, molar_mass\)": "--molar-mass too",
    r"\bdayfirst=True": "--dayfirst",
    r"\bdayfirst=False": "--no-dayfirst",
}
_KEYWORDS = (
    "pressure|temperature|humidity|altitude|altitude_uncertainty|latitude|sensor_dim|over|source"
    "|gas|saturation_pressure|formula|uncertainty|name|units|period|time|decimal|encoding"
    "|dialect"
)


def in_options(message: str, args: argparse.Namespace) -> str:
    """A recipe has the keywords themselves, so its messages stay as they are."""
    if hasattr(args, "recipe"):
        return message
    for pattern, option in _PHRASES.items():
        message = re.sub(pattern, option, message)
    return re.sub(
        rf"(?<![^\s(])({_KEYWORDS})=(?=(\S?))",
        lambda found: _option(found[1], found[2]),
        message,
    )


def _option(keyword: str, following: str) -> str:
    return f"--{keyword.replace('_', '-')}{'' if following in ('', ',', '.', ')') else ' '}"
