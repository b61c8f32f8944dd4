"""Write Campbell's binary tables with struct, sharing nothing with the reader."""

import math
import struct
from decimal import Decimal

import numpy as np

STAMP = 0x34DD
MINOR, EMPTY = 0x8000, 0x4000
NANOSECONDS = {"NSEC": 1, "USEC": 10**3, "MSEC": 10**6, "SEC": 10**9}
NANOSECONDS |= {"MIN": 60 * 10**9, "HR": 3600 * 10**9, "DAY": 86400 * 10**9}
TICKS = {"SecMsec": 10**6, "Sec100Usec": 10**5, "Sec10Usec": 10**4, "SecUsec": 10**3, "SecNano": 1}
CODES = {
    "IEEE4": "<f",
    "IEEE4L": "<f",
    "IEEE4B": ">f",
    "IEEE8": "<d",
    "IEEE8L": "<d",
    "IEEE8B": ">d",
    "BYTE": "B",
    "UINT1": "B",
    "INT1": "b",
    "USHORT": "<H",
    "SHORT": "<h",
    "UINT2": ">H",
    "INT2": ">h",
    "ULONG": "<I",
    "LONG": "<i",
    "UINT4": ">I",
    "INT4": ">i",
    "BOOL": "b",
    "BOOL2": ">h",
    "BOOL4": ">i",
    "BOOL8": "B",
}
LOGGER = ["Station", "CR1000X", "1234", "CR1000X.Std.08.01", "CPU:test.cr1x", "42580"]


def tob1(columns, times=None, *, units=None, processing=None, types=None, first_record=0):
    """Return the bytes of a TOB1 file of `columns`, a dict of sequences.

    `units`, `processing` and `types` are dicts by name, with "", "Smp" and "IEEE4" as defaults.
    A value that is bytes is written as it is. `first_record=None` leaves out the record numbers.
    """
    fields, records = _fields_and_records(columns, units, processing, types)
    if first_record is not None:
        fields.insert(0, ("RECORD", "RN", "", "ULONG"))
        records = [struct.pack("<I", (first_record + i) % 2**32) + r for i, r in enumerate(records)]
    if times is not None:
        fields[:0] = [(name, name, "", "ULONG") for name in ("SECONDS", "NANOSECONDS")]
        records = [pack("SecNano", time) + r for time, r in zip(times, records, strict=True)]
    return _header_bytes([["TOB1", *LOGGER, "Table"], *zip(*fields, strict=True)]) + b"".join(
        records
    )


def tob3(columns, times, **options):
    """Return the bytes of a TOB3 or TOB2 file. The options are those of `tob3_parts`."""
    header, frames = tob3_parts(columns, times, **options)
    return header + b"".join(frames)


def tob3_parts(
    columns,
    times,
    *,
    units=None,
    processing=None,
    types=None,
    first_record=0,
    interval=None,
    resolution="Sec100Usec",
    per_frame=8,
    stamp=STAMP,
    ring=None,
    version=3,
):
    """Return the header and the list of frames. A lapse in `times` makes a minor frame.

    `interval` is as in the header, or else the first step. `ring` is the file's size in frames.
    """
    fields, records = _fields_and_records(columns, units, processing, types)
    ticks = [_since_1990(time) for time in times]
    if interval is None:
        interval = f"{(ticks[1] - ticks[0]) // 1000 if len(ticks) > 1 else 1} USEC"
    step = int(interval.split()[0]) * NANOSECONDS[interval.split()[1]]
    head = 12 if version == 3 else 8
    size = head + per_frame * sum(_size(field[3]) for field in fields) + 4
    frames, index = [], 0
    while index < len(records):
        lap = len(frames) // ring if ring else 0
        mark = stamp ^ 0xFFFF if lap % 2 else stamp
        frame = b""
        while index < len(records):
            seconds, rest = divmod(ticks[index], 10**9)
            number = (first_record + index) % 2**32
            run = struct.pack("<III", seconds, rest // TICKS[resolution], number)[:head]
            while index < len(records):
                # A run ends at a lapse, or where its frame would have no room left for the footers.
                left = size - len(frame) - len(run) - len(records[index]) - 4
                lapse = len(run) > head and (not step or ticks[index] != ticks[index - 1] + step)
                if lapse or not (left == 0 or left >= 4 or (left > 0 and not frame)):
                    break
                run += records[index]
                index += 1
            if len(run) == head:
                break
            frame += run + footer(0 if len(run) + 4 == size else MINOR | len(run) + 4, mark)
        if left := size - len(frame):
            frame += b"\xa5" * (left - 4) + footer(MINOR | EMPTY | left, mark)
        frames.append(frame)
    if ring:
        # Later frames overwrite earlier ones in place.
        frames = list({index % ring: frame for index, frame in enumerate(frames)}.values())
    lines = [
        [f"TOB{version}", *LOGGER, "2024-01-01 00:00:00"],
        ["Table", interval, size, len(records), stamp, resolution, 0, 0, 0],
        *zip(*fields, strict=True),
    ]
    return (_header_bytes(lines)[:-2] + b"   \r\n"), frames


def footer(flags, stamp=STAMP):
    """Return the four bytes that end a run: its flags and size, and the validation stamp."""
    return struct.pack("<HH", flags, stamp)


def pack(kind, value):
    """Encode one value in the field type `kind`. Bytes are passed on as they are."""
    if isinstance(value, bytes):
        return value
    kind = kind.upper()
    if kind.startswith("ASCII"):
        return struct.pack(f"{_size(kind)}s", value.encode())
    if kind in CODES:
        return struct.pack(CODES[kind], value)
    if kind in ("FP2", "FP4"):
        return _fp2(value) if kind == "FP2" else _fp4(value)
    seconds, rest = divmod(_since_1990(value), 10**9)
    if kind == "USEC":
        return (seconds * 100 + rest // 10**7).to_bytes(6, "big")
    if kind == "SEC":
        return struct.pack(">i", seconds)
    return struct.pack({"SECNANO": "<II", "NSEC": ">II"}[kind], seconds, rest)


def _fp2(value):
    """Encode a number as Campbell's two-byte float, with as many decimals as fit."""
    if not math.isfinite(value):
        return struct.pack(">H", {math.inf: 0x1FFF, -math.inf: 0x9FFF}.get(value, 0x9FFE))
    size = abs(Decimal(str(value)))
    places = next(places for places in (3, 2, 1, 0) if round(size * 10**places) <= 7999)
    return struct.pack(">H", (value < 0) << 15 | places << 13 | round(size * 10**places))


def _fp4(value):
    """Encode a number as Campbell's four-byte float."""
    fraction, exponent = math.frexp(abs(value))
    return struct.pack(">I", (value < 0) << 31 | exponent + 64 << 24 | int(fraction * 2**24))


def _size(kind):
    """Return the size in bytes of a field type."""
    kind = kind.upper()
    if kind.startswith("ASCII"):
        return int(kind[6:-1])
    sizes = {"FP2": 2, "FP4": 4, "SEC": 4, "USEC": 6, "SECNANO": 8, "NSEC": 8}
    return sizes.get(kind) or struct.calcsize(CODES[kind])


def _since_1990(time):
    """Return a time as nanoseconds since the loggers' epoch."""
    return int((np.datetime64(time, "ns") - np.datetime64("1990-01-01", "ns")).astype(np.int64))


def _fields_and_records(columns, units, processing, types):
    """Return the name, units, processing and type of each field, and each record's bytes."""
    units, processing, types = units or {}, processing or {}, types or {}
    fields = [
        (name, units.get(name, ""), processing.get(name, "Smp"), types.get(name, "IEEE4"))
        for name in columns
    ]
    return fields, [
        b"".join(pack(field[3], value) for field, value in zip(fields, row, strict=True))
        for row in zip(*columns.values(), strict=True)
    ]


def _header_bytes(lines):
    """Encode the lines of a header, with every entry in quotes."""
    return "".join(",".join(f'"{word}"' for word in line) + "\r\n" for line in lines).encode()
