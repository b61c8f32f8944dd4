"""What a table's cell can hold: a number in any locale's spelling, a gap, or protected text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from xneon._typing import Array
from xneon._user_files import Table

_GAPS = (
    *("", "-", "--", "NA", "N/A", "NaN", "-NaN", "NaT", "null", "None", "<NA>"),
    *("Inf", "+Inf", "-Inf", "Infinity", "-Infinity"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NV"),
)
GAPS = frozenset(form for gap in _GAPS for form in (gap, gap.lower(), gap.upper()))
MISSING_NUMBER = -9999.0
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
DATE = re.compile(
    r"\d{1,4}([-/.])(?:\d{4}|\d\d?)\1\d{1,4}(?![\d.,])"
    r"|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
    r"|\d{8}T\d{4}"
)

# What a spreadsheet shows for a formula that fails, in any language, and for too narrow a column.
_FORMULA_ERROR = re.compile(r"#(?:[^\s!?]{2,20}[!?]|N/[A-Z]|NV|#+)|Err:\d{3}", re.IGNORECASE)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
# Labels that a spreadsheet takes for a date, a time, a fraction, a percentage or a sum of money.
_RETYPED = re.compile(
    r"\d[\d\s/:.,-]*([AP]M?|%)?|[$€£(] ?\d[\d.,]*\)?|\d[\d.,]* ?[$€£]"
    rf"|(\d\d?[-/. ]*)?({'|'.join(MONTHS)})[a-z]{{0,6}}[-/., ]*\d[\d/, -]*"
    rf"|\d{{1,4}}[-/. ]*({'|'.join(MONTHS)})[a-z]{{0,6}}",
    re.IGNORECASE,
)
_LONGEST_RETYPED = 40
_IN_CACHE = 2**15
# As in "+0020,1", which is a value and a code.
_PADDED = re.compile(r"[-+]?0\d+,\d*")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A column's name without case, spaces or punctuation, for comparing."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def plain(cell: str) -> str:
    """A cell without padding, and with typographic digits, signs and spaces as ASCII."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip()


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return any(pattern.fullmatch(plain(cell)) for pattern in _NUMBER.values())


def is_word(cell: str) -> bool:
    """Whether a cell is text, rather than a number, a date or a gap."""
    return cell not in GAPS and not is_number(cell) and not DATE.match(cell)


def is_formula_error(cell: str) -> bool:
    """Whether a cell is a spreadsheet's error, such as #REF! or #N/A."""
    return _FORMULA_ERROR.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove. `1,234` and `1.234` prove none."""
    proven = set()
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1 and marks[0] in cell:
            proven.add(marks[0])
    return proven


def is_padded(cell: str) -> bool:
    """Whether a cell has zeros before a comma, which no one who means a decimal comma writes."""
    return _PADDED.fullmatch(cell) is not None


def number(cell: str, decimal: str) -> float | None:
    """A plain cell's value: NaN for a gap, and None if it is not a number."""
    if cell in GAPS:
        return float("nan")
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return {"true": 1.0, "false": 0.0}.get(cell.lower())


def gap_words(table: Table) -> frozenset[str]:
    """The usual words for a gap, and those among a table's marks."""
    marks = {str(mark).strip() for mark in table.get("missing", ())}
    return GAPS | {mark for mark in marks if not is_number(mark)}


def missing_codes(table: Table) -> list[float]:
    """The numbers among a table's marks for a gap."""
    marks = (str(mark).strip().replace(",", ".") for mark in table.get("missing", ()))
    codes = (number(mark, ".") for mark in marks if is_number(mark))
    return [MISSING_NUMBER, *(code for code in codes if code is not None)]


def blank_codes(values: Array, codes: Sequence[float]) -> Array:
    """The same array, with NaN for each code and each infinity."""
    for start in range(0, len(values), _IN_CACHE):
        part = values[start : start + _IN_CACHE]
        blank = np.isinf(part)
        for code in codes:
            blank |= part == code
        if blank.any():
            part[blank] = np.nan
    return values


def protect(text: str) -> str:
    """Text marked so that a spreadsheet makes no formula, number or date of it."""
    return f"'{text}" if _needs_protection(text) else text


def unprotect(cell: str) -> str:
    """The inverse of `protect`."""
    return cell[1:] if cell.startswith("'") and _needs_protection(cell[1:]) else cell


def _needs_protection(text: str) -> bool:
    bare = text.lstrip("' ")
    if not bare:
        return False
    return (
        bare.startswith((*_FORMULA_STARTS, "#"))
        or not is_word(bare)
        or (number(bare, ".") is not None)
        or (len(bare) <= _LONGEST_RETYPED and _RETYPED.fullmatch(bare) is not None)
    )
