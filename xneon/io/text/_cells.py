"""Tell what one cell of a table holds: a number in any locale's spelling, a date, text or nothing.

Also protect the text that xneon writes from being changed by a spreadsheet.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from xneon._typing import Array
from xneon._user_files import Table

_USUAL_MARKERS = (
    *("", "-", "--", "NA", "N/A", "NaN", "-NaN", "NaT", "null", "None", "<NA>"),
    *("Inf", "+Inf", "-Inf", "Infinity", "-Infinity"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NV"),
)
# The cells that stand for a missing value in any table.
MISSING_MARKERS = frozenset(
    form for word in _USUAL_MARKERS for form in (word, word.lower(), word.upper())
)
_USUAL_MISSING_CODE = -9999.0
# So many values fit the processor's cache, and are compared with all codes while they are there.
_VALUES_IN_CACHE = 2**15

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# How a date begins: 31.01.2024 in any order, 31-Jan-24, Jan 31, 2024 or 20240131T1330.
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
# As in "+0020,1", where the comma separates a value from a code.
_ZERO_PADDED = re.compile(r"[-+]?0\d+,\d*")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Compile the pattern of a number with this ``decimal`` mark.

    Thousands may be grouped by the character ``group``, by a space or by an apostrophe.
    """
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?")


# By decimal mark: what a number looks like, and how to respell it for `float`.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}


@lru_cache(maxsize=4096)
def fold_name(name: str) -> str:
    """Return a column's name in lower case, without spaces or punctuation, for comparing."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def normalize_cell(cell: str) -> str:
    """Return a cell without padding, and with typographic digits, signs and spaces as ASCII."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip()


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark."""
    return any(pattern.fullmatch(normalize_cell(cell)) for pattern in _NUMBER.values())


def is_word(cell: str) -> bool:
    """Tell whether a cell is text, rather than a number, a date or a missing-value marker."""
    return cell not in MISSING_MARKERS and not is_number(cell) and not DATE.match(cell)


def is_formula_error(cell: str) -> bool:
    """Tell whether a cell is a spreadsheet's error, such as ``#REF!`` or ``#N/A``."""
    return _FORMULA_ERROR.fullmatch(cell) is not None


def is_zero_padded(cell: str) -> bool:
    """Tell whether a cell is like ``0020,1``. No one who means a decimal comma pads with zeros."""
    return _ZERO_PADDED.fullmatch(cell) is not None


def proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks, of ``.`` and ``,``, that some of these cells prove.

    A cell proves a mark if it contains that mark, and is not a valid number with the other decimal
    mark. ``1,5`` proves the comma. ``1,234`` and ``1.234`` prove nothing, since their marks may
    group thousands.
    """
    proven = set()
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1 and marks[0] in cell:
            proven.add(marks[0])
    return proven


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the value of a normalized cell, with ``decimal`` as its decimal mark.

    A missing-value marker gives NaN, and ``true`` and ``false`` give 1 and 0. Any other cell that
    is not a number gives None.
    """
    if cell in MISSING_MARKERS:
        return float("nan")
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return {"true": 1.0, "false": 0.0}.get(cell.lower())


def missing_markers(table: Table) -> frozenset[str]:
    """Return the missing-value markers that are text: the usual ones, and the dialect's own."""
    markers = {str(marker).strip() for marker in table.get("missing", ())}
    return MISSING_MARKERS | {marker for marker in markers if not is_number(marker)}


def missing_codes(table: Table) -> list[float]:
    """Return the numbers that mark a missing value: -9999, and any in a dialect's ``[table]``."""
    markers = (str(marker).strip().replace(",", ".") for marker in table.get("missing", ()))
    codes = (parse_number(marker, ".") for marker in markers if is_number(marker))
    return [_USUAL_MISSING_CODE, *(code for code in codes if code is not None)]


def blank_codes(values: Array, codes: Sequence[float]) -> Array:
    """Replace the missing-value ``codes`` and infinities by NaN, in place, and return the array."""
    for start in range(0, len(values), _VALUES_IN_CACHE):
        chunk = values[start : start + _VALUES_IN_CACHE]
        is_missing = np.isinf(chunk)
        for code in codes:
            is_missing |= chunk == code
        if is_missing.any():
            chunk[is_missing] = np.nan
    return values


def protect(text: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would take for a formula, number or date."""
    return f"'{text}" if _needs_protection(text) else text


def unprotect(cell: str) -> str:
    """Remove the apostrophe that ``protect`` has put before a cell, and keep other apostrophes."""
    return cell[1:] if cell.startswith("'") and _needs_protection(cell[1:]) else cell


def _needs_protection(text: str) -> bool:
    """Tell whether a spreadsheet, or xneon's own reader, would take a text for something else.

    Leading apostrophes are ignored. A text such as ``'=1`` therefore gets a second apostrophe, and
    ``unprotect`` gives it back unchanged.
    """
    bare = text.lstrip("' ")
    if not bare:
        return False
    return (
        bare.startswith((*_FORMULA_STARTS, "#"))
        or not is_word(bare)
        # `true` and `false` are words, but are read as numbers.
        or (parse_number(bare, ".") is not None)
        or (len(bare) <= _LONGEST_RETYPED and _RETYPED.fullmatch(bare) is not None)
    )
