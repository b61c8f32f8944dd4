"""Imitate how Excel, Windows or R would save a table's text again."""

import csv
import io
import re

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
TIMESTAMP = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?: (\d\d):(\d\d):(\d\d))?")


def cells_of(text, separator):
    """Split a table's text into rows of stripped cells."""
    if separator == " ":
        return [line.split() for line in text.splitlines()]
    rows = csv.reader(text.splitlines(), delimiter=separator, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows]


def excel(text, separator, *, european=False):
    """Save a table as Excel does: bare numbers, the locale's dates, and rows of one width."""

    def as_excel_shows(cell):
        if NUMBER.fullmatch(cell):
            return f"{float(cell):.15g}".upper().replace(".", "," if european else ".")
        if found := TIMESTAMP.fullmatch(cell):
            year, month, day, hour, minute, second = found.groups()
            date = f"{day}.{month}.{year}" if european else f"{int(month)}/{int(day)}/{year}"
            return date + (f" {int(hour)}:{minute}:{second}" if hour else "")
        return cell

    rows = cells_of(text, separator)
    width = max(map(len, rows))
    out = io.StringIO()
    writer = csv.writer(out, delimiter=";" if european else ",", lineterminator="\r\n")
    writer.writerows([*map(as_excel_shows, row), *[""] * (width - len(row))] for row in rows)
    return out.getvalue().encode("utf-8-sig")


def r_write_csv(text, separator, header):
    """Imitate R's read.csv from line `header` on, and write.csv: mended names, numbered rows."""
    names, *rows = (row for row in cells_of(text, separator)[header:] if len(row) > 1)
    names = [re.sub(r"[^\w.]", ".", n if n[:1].isalpha() else f"X{n}") for n in names]
    rows = [row + [""] * (len(names) - len(row)) for row in rows]
    numeric = [all(NUMBER.fullmatch(c) or not c for c in col) for col in zip(*rows, strict=False)]
    lines = [",".join(f'"{name}"' for name in ["", *names])]
    for number, row in enumerate(rows, 1):
        cells = (
            (f"{float(cell):.15g}" if cell else "NA") if is_number else f'"{cell}"'
            for cell, is_number in zip(row, numeric, strict=False)
        )
        lines.append(",".join([f'"{number}"', *cells]))
    return ("\n".join(lines) + "\n").encode()


# Each function takes a table's text, its separator, and the line of its names, and returns bytes.
WAYS = {
    "Notepad": lambda text, *_: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text, *_: text.replace("\n", "\r\n").encode("utf-16"),
    "ANSI": lambda text, *_: text.replace("\n", "\r\n").encode("cp1252"),
    "Excel": lambda text, separator, _: excel(text, separator),
    "European Excel": lambda text, separator, _: excel(text, separator, european=True),
    "R": r_write_csv,
}
