"""Puts advice on attributes, which speaks Python, into the words of a recipe or a dialect."""

import json
import re

_NAME = r"""ds\[(?P<quote>['"])(?P<name>.+?)(?P=quote)\]\.attrs"""
SETS_UNITS = re.compile(_NAME + r"\['units'\](?: = '(?P<units>.+?)'| to its own)")
_SETS_ANOTHER = re.compile(_NAME + r"\['(?P<key>\w+)'\] = '(?P<value>.+?)'")
_RENAMES = re.compile(r"\brename=\{'(?P<name>.+?)': '(?P<new>.+?)'\}")
_READ_OPTION = re.compile(
    r"\b((?:drop_strays|exclude|utc_offset|header_line|names|missing|time_format)=)"
)
_NAMES_AN_ATTRIBUTE = re.compile(
    r"standard_name|long_name|attribute (?:quantity|saturation_phase|coverage_factor)|dialect"
)


def through_a_dialect(message: str, how: str) -> str:
    """``how`` says where a dialect is given."""
    message = _SETS_ANOTHER.sub(
        lambda found: f'variables.{_key(found)}.{found["key"]} = "{found["value"]}" in a dialect',
        message,
    )
    is_about_one = re.search(r"(?i)\bthe dialect\b|dialect[ =]['\"]|\.toml", message)
    if is_about_one or "\n" in message or not _NAMES_AN_ATTRIBUTE.search(message):
        return message
    return f"{message} A dialect sets such attributes: {how}."


def in_a_recipe(message: str) -> str:
    def option(found: re.Match[str]) -> str:
        value = f' = "{found["units"]}"' if found["units"] else " to its own"
        return f"read.units.{_key(found)}{value}"

    message = _RENAMES.sub(lambda found: f'read.rename.{_key(found)} = "{found["new"]}"', message)
    message = _READ_OPTION.sub(r"read.\1", message).replace("strays=False", "strays=false")
    how = "write them as read.dialect.variables.NAME.KEY"
    return through_a_dialect(SETS_UNITS.sub(option, message), how)


def _key(found: re.Match[str]) -> str:
    name = found["name"]
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
