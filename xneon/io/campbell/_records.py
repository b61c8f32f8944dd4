"""TOB1: records end to end, with nothing between them."""

import numpy as np

from xneon._errors import InputError
from xneon._typing import Array
from xneon.io.campbell._fields import SECOND, as_times
from xneon.io.campbell._header import SIGNATURES, TobHeader, read_header
from xneon.io.campbell._rows import TobRecords, counted

_YEAR = 366 * 86400
_SECTOR = 512


def read_records(data: bytes, header: TobHeader, name: str) -> TobRecords:
    parts, cut, zeroed, damaged = [], 0, 0, 0
    seconds, nanoseconds, number = _leading_fields(header)
    whole = memoryview(data)[header.end :]
    for body in [whole] if _is_unbroken(whole, header, number) else _bodies(data, header, name):
        count, rest = divmod(len(body), header.record.itemsize)
        records = np.frombuffer(body, header.record, count)
        cut += rest
        if count and (key := seconds or number):
            blank = _zeroed(body, records[key], header.record.itemsize, key == seconds)
            zeroed += int(blank.sum())
            records = records[~blank] if blank.any() else records
        if count and seconds and nanoseconds:
            bad = _damaged(
                records[seconds], records[nanoseconds], records[number] if number else None
            )
            damaged += int(bad.sum())
            records = records[~bad] if bad.any() else records
        parts.append(records)
    # With the type given, the fields keep their byte order.
    records = parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=header.record)

    faults = [
        f"left out {counted(count, noun)} {why}"
        for count, noun, why in [
            (cut, "byte", "where the file is cut short in the middle of a record"),
            (zeroed, "record", "overwritten with zeros, wholly or in part"),
            (damaged, "record", "at or next to impossible time stamps, a sign of damage"),
        ]
        if count
    ]
    if not (seconds or number) and data.endswith(bytes(max(_SECTOR, header.record.itemsize))):
        faults.append("it ends in zeros, which were kept but may never have been measured")
    times = None
    if seconds:
        ticks = np.multiply(records[seconds], SECOND, dtype=np.int64)
        if nanoseconds:
            ticks += records[nanoseconds]
        times = as_times(ticks)
    leading = sum(field is not None for field in (seconds, nanoseconds, number))
    return TobRecords(records, times, records[number] if number else None, faults, leading)


def _leading_fields(header: TobHeader) -> list[str | None]:
    """The keys in a record of the seconds, nanoseconds and record number, each optional."""
    keys: list[str | None] = []
    fields = list(zip(header.names[:3], header.type_names[:3], strict=True))
    index = 0
    for wanted in ("SECONDS", "NANOSECONDS", "RECORD"):
        found = fields[index : index + 1] in ([(wanted, "ULONG")], [(wanted, "LONG")])
        found &= wanted != "NANOSECONDS" or index == 1
        keys.append(f"f{index}" if found else None)
        index += found
    return keys


def _is_unbroken(body: memoryview, header: TobHeader, number: str | None) -> bool:
    """Whether each record's number follows the last one's, which leaves no room for a header."""
    count, rest = divmod(len(body), header.record.itemsize)
    if rest or number is None or header.record.itemsize > header.end:
        return False
    return bool(np.all(np.diff(np.frombuffer(body, header.record, count)[number].copy()) == 1))


def _bodies(data: bytes, header: TobHeader, name: str) -> list[memoryview]:
    """What follows each header, for files that were joined end to end."""
    bodies, start = [], header.end
    while (end := data.find(SIGNATURES[0] + b'"', start)) >= 0:
        bodies.append(memoryview(data)[start:end])
        again = read_header(data, f"{name}, from byte {end} on,", end)
        if _identity(again) != _identity(header):
            raise InputError(
                f"{name} has the header of another station, table or set of fields at byte {end}. "
                "Split the file there, or pass the files that it was joined from."
            )
        start = again.end
    return [*bodies, memoryview(data)[start:]]


def _identity(header: TobHeader) -> tuple[object, ...]:
    station, table = header.logger[1], header.logger[7]
    return station, table, header.names, header.units, header.processing, header.type_names


def _zeroed(body: memoryview, key: Array, size: int, timed: bool) -> Array:
    """Records that are all zeros, as a power cut leaves them, and those the zeros reach into."""
    stored = np.frombuffer(body, np.uint8)
    rows, rest = stored[: len(key) * size].reshape(-1, size), stored[len(key) * size :]
    blank: Array = key == 0
    blank[blank] = ~rows[blank].any(axis=1)
    if not timed and not blank[1:2].any():
        blank[0] = False  # record 0 may well hold nothing but zeros
    before = np.flatnonzero(np.append(blank[1:], len(rest) >= 4 and not rest.any()))
    after = np.flatnonzero(blank[:-1]) + 1
    blank[before] |= rows[before, -1] == 0
    blank[after] |= rows[after, 0] == 0
    return blank


def _damaged(seconds: Array, nanoseconds: Array, numbers: Array | None) -> Array:
    """Records that are overwritten, or out of step since bytes were lost before them."""
    bad: Array = nanoseconds.view("<u4") >= SECOND
    alone = np.ones(len(bad), bool)
    if numbers is not None:
        follows = np.diff(numbers) == 1
        alone[1:] &= ~follows
        alone[:-1] &= ~follows
        if alone.any() and not alone.all():
            usual = seconds[~alone]
            odd = seconds[alone].astype(np.int64)
            bad[alone] |= (odd < int(usual.min()) - _YEAR) | (odd > int(usual.max()) + _YEAR)
    if bad.any():
        # From here on a record needs a neighbour's number to vouch for it.
        bad |= alone & np.logical_or.accumulate(bad)
        # The damage may have begun in the values of the record before.
        bad[:-1] |= bad[1:]
    return bad
