"""Reads a recipe's TOML, also after a word processor or a web page has had it."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from xneon._errors import InputError
from xneon._text_files import read_text

_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\xa0\u2212", '"""\'\' -')


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(_retyped(text))
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(f"{path} is not valid TOML: {error}. {_remedy(line)}") from error


def _retyped(text: str) -> str:
    text = re.sub(r"(?m)^```.*$", "", text.translate(_TYPOGRAPHY))
    return re.sub(r"(?mi)=\s*(true|false)\s*$", lambda match: match[0].lower(), text)


def _remedy(line: str) -> str:
    if "\\" in line:
        return f"In {line}, write / in place of each backslash."
    if re.search(r"=\s*-?\d+,\d", line):
        return f"In {line}, write a decimal point, and no comma between thousands."
    return f'Mend {line or "its end"}; text needs quotes, as in to = "dew_point".'
