"""A clock's offset from UTC: as people and headers write it, and as a time axis keeps it."""

import re

import numpy as np

from xneon._errors import InputError

UTC = "+00:00"

_OFFSET = re.compile(
    r"(?:UTC|GMT|Z)? ?(?:([-+]?)(\d\d?)(?::?([0-5]\d)|[.,](\d+))?)?", re.IGNORECASE
)
# R turns the sign of an offset into a dot, so digits without one say nothing.
_IN_A_NAME = re.compile(
    r"(?i)(?<![a-z])(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d|[.,](?:50?|75)\b)?|(?![a-z]|[\W_]*\d))"
)
_MOST_MINUTES = 14 * 60


def read_offset(written: object, place: str = "utc_offset=") -> str:
    """An offset such as ``"+1"``, ``-5.5`` or ``"GMT+02:00"`` in the form ``"+01:00"``."""
    text = str(written).strip()
    if text and (found := _OFFSET.fullmatch(text)):
        fraction = float(f"0.{found[4] or 0}")
        minutes = 60 * int(found[2] or 0) + int(found[3] or 0) + round(60 * fraction)
        if minutes <= _MOST_MINUTES:
            return in_words(-minutes if found[1] == "-" else minutes)
    raise InputError(f"{place}{written!r} is no offset from UTC. Write it like '+01:00' or '-5'.")


def in_words(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def offset_in_name(header: str) -> str:
    """The offset in a header such as `Time (UTC)` or `Date Time, GMT+02:00`, if there is one."""
    found = _IN_A_NAME.search(header)
    return read_offset(found[0], f"In the column's name {header!r}, ") if found else ""


def as_duration(offset: str) -> np.timedelta64:
    hours, minutes = map(int, offset[1:].split(":"))
    return np.timedelta64((60 * hours + minutes) * (-1 if offset[0] == "-" else 1), "m")
