"""Tells a table's lines of data from comments, repeated headers and lines that are damaged."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from xneon._errors import InputError
from xneon._toml_files import Table
from xneon._warn import warn
from xneon.io.text._layout import TableLayout, has_open_quote, split
from xneon.meaning.dialects._patterns import compiled_for

# Short lines may stand for this many cells, beyond those that the file's size accounts for.
FREE_CELLS = 10_000_000

# A few zero bytes after a word fill a text of fixed width.
_PADDING = re.compile(r'(?<=[^\W\d])\x00{1,64}(?=["\t,; ]|$)')
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?\s*([,;\t]|$))|```")


class DataLines(NamedTuple):
    """The lines, their numbers from 1, and the number of a last one that stops short."""

    text: bytes
    numbers: list[int]
    cut: int | None


def without_skipped(lines: list[str], table: Table, total: int) -> tuple[list[str], set[int]]:
    """The lines without zero bytes or the blocks that a dialect skips, and which had such bytes.

    The file has `total` lines.
    """
    with_zeros = [n for n, line in enumerate(lines) if "\0" in line]
    zeroed = {n for n in with_zeros if "\0" in _PADDING.sub("", lines[n])}
    for n in with_zeros:
        lines[n] = lines[n].replace("\0", "")
    if "skip_between" in table:
        begin, end = (compiled_for(pattern, lines) for pattern in table["skip_between"])
        skipping = False
        for n, line in enumerate(lines):
            if skipping or begin.search(line):
                lines[n], skipping = "", not end.search(line)
    # On most lines, they are part of how the file was written.
    return lines, zeroed if 2 * len(zeroed) <= total else set()


def data_lines(
    lines: list[str],
    numbers: Sequence[int],
    layout: TableLayout,
    table: Table,
    name: str,
    zeroed: set[int],
) -> DataLines:
    """`lines` are the header and any others of a file, with their `numbers`."""
    first, separator, names = layout.first_data_line, layout.separator, layout.names
    # Files that were joined end to end repeat their header.
    header = {line for line in lines[:first] if line}
    width = max((n for n, label in enumerate(names) if label), default=0) + 1
    kept, short, spliced = [], [], []
    for n in range(first, len(lines)):
        line = lines[n]
        if line in header or not line.strip(separator + ' \t"') or _COMMENT.match(line):
            continue
        if n in zeroed:
            spliced.append(n)
            continue
        if has_open_quote(line):
            if n < len(lines) - 1:
                raise unclosed_quote(name, numbers[n])
            short.append(n)
        elif line.count(separator) != len(names) - 1:
            cells = split(line, separator)
            if len(cells) < width:
                short.append(n)
            elif any(cells[len(names) :]):
                raise InputError(
                    f"{name}, line {numbers[n]} has {len(cells)} cells, but the header has "
                    f"{len(names)}. Mend that line; if the numbers have decimal commas, save the "
                    "table with semicolons between the columns."
                )
        kept.append(n)
    if table.get("short_lines"):
        usual = min((len(split(lines[n], separator)) for n in short[:2]), default=0)
        short = [n for n in short if len(split(lines[n], separator)) < usual]
    cut = numbers[kept.pop()] if short and short[-1] == len(lines) - 1 else None
    short = short[:-1] if cut else short
    _warn_of([numbers[n] for n in short], [numbers[n] for n in spliced], name)
    text = "\n".join(lines[n] for n in kept)
    if len(kept) * len(names) > FREE_CELLS + len(text):
        raise InputError(
            f"{name} has {len(names):,} columns, but its {len(kept):,} lines are far too short "
            "for them. Check that its header and its data belong together."
        )
    text = text.replace("\t", " ") if separator == " " else text
    return DataLines(text.encode(), [numbers[n] for n in kept], cut)


def unclosed_quote(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line} has a quotation mark that is not closed. Mend or remove that line."
    )


def _warn_of(short: list[int], spliced: list[int], name: str) -> None:
    if short:
        warn(
            f"{name} has {len(short)} line(s) with fewer cells than the header, the first at line "
            f"{short[0]}. Their last columns were taken as missing. Check that these lines "
            "were not cut."
        )
    if spliced:
        warn(
            f"{name} has zero bytes in {len(spliced)} line(s), the first at line {spliced[0]}, "
            "as after a power cut or on a failing card. They were left out, since each may hold "
            "the ends of two records. Collect the file again, if the logger still has the data."
        )
