"""Decodes the tables that Campbell Scientific's loggers write as TOB1, TOB2 and TOB3."""

from dataclasses import dataclass

import numpy as np

from xneon._typing import Array
from xneon._warn import warn
from xneon.io.campbell._byte_order import is_swapped
from xneon.io.campbell._fields import FieldType
from xneon.io.campbell._frames import read_frames
from xneon.io.campbell._header import REMEDY, SIGNATURES, read_header
from xneon.io.campbell._records import read_records

_DECODED_AT_ONCE = 2**14


@dataclass(frozen=True)
class BinaryTable:
    """A table as its conversion to TOA5 has it, but with the TIMESTAMP column apart, as `times`.

    `logger` is the format, station, model, serial number, OS, program, signature and table's name.
    Each column is float64, datetime64[ns], or objects that are str.
    """

    logger: list[str]
    names: list[str]
    units: list[str]
    processing: list[str]
    columns: list[Array]
    times: Array | None


def is_tob(head: bytes) -> bool:
    """Whether a file's first bytes, eight or more, are those of a binary table."""
    return head.startswith(SIGNATURES)


def read_tob(data: bytes, name: str) -> BinaryTable:
    """All records that can be trusted, with one warning if others are left out."""
    header = read_header(data, name)
    rows = (read_records if header.format == "TOB1" else read_frames)(data, header, name)
    faults = list(rows.faults)
    fields = range(rows.leading, len(header.names))
    stored = {index: rows.records[f"f{index}"] for index in fields}
    if doubles := [index for index in fields if header.type_names[index] == "IEEE8"]:
        swapped = is_swapped([stored[index] for index in doubles])
        if swapped:
            stored |= {index: stored[index].view(">f8") for index in doubles}
        elif swapped is None:
            faults.append("its IEEE8 values do not show their byte order, so they may be wrong")
    if faults:
        warn(f"{name}: {'; '.join(faults)}. {REMEDY}")

    names, units, processing = (
        line[rows.leading :] for line in (header.names, header.units, header.processing)
    )
    columns = _decoded([(header.types[index], stored[index]) for index in fields])
    if rows.numbers is not None:
        names, units, processing = ["RECORD", *names], ["RN", *units], ["", *processing]
        columns.insert(0, rows.numbers.astype(np.float64))
    return BinaryTable(header.logger, names, units, processing, columns, rows.times)


def _decoded(fields: list[tuple[FieldType, Array]]) -> list[Array]:
    """Some records at a time, which then stay in the processor's cache for all their fields."""
    columns = [np.empty(len(stored), kind.decode(stored[:1]).dtype) for kind, stored in fields]
    for start in range(0, max(map(len, columns), default=0), _DECODED_AT_ONCE):
        rows = slice(start, start + _DECODED_AT_ONCE)
        for column, (kind, stored) in zip(columns, fields, strict=True):
            column[rows] = kind.decode(stored[rows])
    return columns
