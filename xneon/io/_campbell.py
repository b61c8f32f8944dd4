"""Decode Campbell Scientific's binary tables: TOB1, TOB2 and TOB3.

The type's name implies the lowest byte first, and converters read it so, but a CR1000X writes the
highest first under the same name. Read in the wrong order, nine numbers in ten are absurd.

A run is a head (seconds, ticks and, in TOB3, the first record's number), records and a footer.
The footer's upper half is the validation stamp, and its lower half has flags and a size. A minor
frame is a chain of runs that is read from its end; an empty one fills what was left over.
"""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xneon._errors import InputError, warn
from xneon._typing import Array

SECOND = 10**9
_EPOCH = np.datetime64("1990-01-01", "ns")
_TEXT_TYPE = re.compile(r"ASCII\(([1-9][0-9]{0,17})\)")


@dataclass(frozen=True)
class FieldType:
    size: int
    stored_as: str
    decode: Callable[[Array], Array]


def as_times(nanoseconds: Array) -> Array:
    """Times from nanoseconds since the loggers' epoch."""
    times: Array = _EPOCH + nanoseconds.view("m8[ns]")
    return times


def as_text(raw: bytes) -> str:
    """Loggers pass on the bytes of the program, whose editor wrote UTF-8 or Windows' code page."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _floats(stored: Array) -> Array:
    with np.errstate(invalid="ignore"):  # a logger's NAN can be a signalling one
        values = stored.astype(np.float64)
    values[np.isinf(values)] = np.nan
    return values


def _integers(stored: Array, missing: tuple[int, ...] = ()) -> Array:
    values = stored.astype(np.float64)
    for mark in missing:
        values[values == mark] = np.nan
    return values


@cache
def _every_fp2() -> Array:
    bits = np.arange(2**16)
    digits = bits & 0x1FFF
    values = np.where(bits >> 15, -digits, digits) / np.array([1, 10, 100, 1000])[bits >> 13 & 3]
    # No number has more than 7999 for its digits; NAN and ±INF do.
    return np.where(digits > 7999, np.nan, values)


def _fp2(stored: Array) -> Array:
    return _every_fp2().take(stored)


def _fp4(stored: Array) -> Array:
    bits = stored.astype(np.int64)
    size = np.ldexp((bits & 0xFFFFFF) / 2**24, (bits >> 24 & 0x7F).astype(np.int32) - 64)
    # The ends of the range stand for what lies beyond it.
    size[bits & 0x7FFFFFFF >= 0x7FFFFFFE] = np.nan
    return np.where(bits >> 31, -size, size)


def _booleans(stored: Array) -> Array:
    return np.where(stored != 0, -1.0, 0.0)


# Eight flags as the digits of one number, the first flag (the lowest bit) on the left.
_EVERY_BOOL8 = np.array([float(f"{byte:08b}"[::-1]) for byte in range(256)])


def _bool8(stored: Array) -> Array:
    return _EVERY_BOOL8.take(stored)


def _seconds(stored: Array) -> Array:
    return as_times(stored.astype(np.int64) * SECOND)


def _seconds_and_nanoseconds(stored: Array) -> Array:
    seconds, nanoseconds = stored.astype(np.int64).T
    times = as_times(seconds * SECOND + nanoseconds)
    times[(nanoseconds < 0) | (nanoseconds >= SECOND)] = np.datetime64("NaT", "ns")
    return times


def _hundredths(stored: Array) -> Array:
    count = stored.astype(np.int64) @ 256 ** np.arange(5, -1, -1)
    beyond = count >= 100 * 2**32
    times = as_times(np.where(beyond, 0, count) * (SECOND // 100))
    times[beyond] = np.datetime64("NaT", "ns")
    return times


def _texts(stored: Array) -> Array:
    letters = stored.copy().view(np.uint8).reshape(len(stored), stored.itemsize)
    # After the terminator lie the remains of longer texts.
    letters *= np.logical_and.accumulate(letters != 0, axis=1)
    distinct, which = np.unique(letters.view(stored.dtype).ravel(), return_inverse=True)
    return np.array([as_text(text) for text in distinct.tolist()], dtype=object)[which]


# What the loggers store for NAN and INF. UINT2's 0 and 65535 are too common as counts to drop.
_signed = partial(_integers, missing=(-(2**31), 2**31 - 1))
_unsigned = partial(_integers, missing=(2**31, 2**32 - 1))

_FIXED_SIZE: list[tuple[str, str, Callable[[Array], Array]]] = [
    ("FP2", ">u2", _fp2),
    ("FP4", ">u4", _fp4),
    ("IEEE4 IEEE4L", "<f4", _floats),
    ("IEEE4B", ">f4", _floats),
    ("IEEE8 IEEE8L", "<f8", _floats),
    ("IEEE8B", ">f8", _floats),
    ("BYTE UINT1", "u1", _integers),
    ("INT1", "i1", _integers),
    ("USHORT", "<u2", _integers),
    ("SHORT", "<i2", _integers),
    ("UINT2", ">u2", _integers),
    ("INT2", ">i2", _integers),
    ("ULONG", "<u4", _unsigned),
    ("LONG", "<i4", _signed),
    ("UINT4", ">u4", _unsigned),
    ("INT4", ">i4", _signed),
    ("BOOL", "u1", _booleans),
    ("BOOL2", "u2", _booleans),
    ("BOOL4", "u4", _booleans),
    ("BOOL8", "u1", _bool8),
    ("SEC", ">i4", _seconds),
    ("USEC", "(6,)u1", _hundredths),
    ("SECNANO", "(2,)<i4", _seconds_and_nanoseconds),
    ("NSEC", "(2,)>i4", _seconds_and_nanoseconds),
]
_TYPES = {
    name: FieldType(np.dtype(stored_as).itemsize, stored_as, decode)
    for names, stored_as, decode in _FIXED_SIZE
    for name in names.split()
}


def field_type(name: str) -> FieldType | None:
    """The type that a header's word, in capitals, stands for."""
    if match := _TEXT_TYPE.fullmatch(name):
        return FieldType(int(match[1]), f"S{match[1]}", _texts)
    return _TYPES.get(name)


_SAMPLE = 1000
_SMALLEST, _LARGEST = 1e-30, 1e30


def is_swapped(columns: list[Array]) -> bool | None:
    """Whether the columns must be read in the other order. None if it matters, but is open."""
    # All values are looked at only if a sample leaves it open.
    for step in (len(columns[0]) // _SAMPLE + 1, 1):
        values = np.concatenate([column[::step] for column in columns])
        swapped = values.byteswap()
        if lead := _absurd(values) - _absurd(swapped):
            return lead > 0
    return False if values.tobytes() == swapped.tobytes() else None


def _absurd(values: Array) -> int:
    with np.errstate(invalid="ignore"):
        size = np.abs(values)
        tiny = (size > 0) & (size < _SMALLEST)
        return int(np.count_nonzero(tiny | (size > _LARGEST) & (size < np.inf)))


SIGNATURES = (b'"TOB1",', b'"TOB2",', b'"TOB3",')
REMEDY = "Copy it from the logger or card again, or convert it to TOA5 with CardConvert."

# Far beyond any logger's memory for one record.
_MOST_FIELDS = 2**16
_MOST_BYTES_PER_RECORD = 2**24


@dataclass(frozen=True)
class TobHeader:
    """`framing` is the second line of a TOB2 or TOB3 file, and `end` is where the data begin."""

    environment: list[str]
    framing: list[str]
    names: list[str]
    units: list[str]
    processing: list[str]
    type_names: list[str]
    types: list[FieldType]
    record: np.dtype[np.void]
    end: int

    @property
    def format(self) -> str:
        return self.environment[0]

    @property
    def logger(self) -> list[str]:
        table = self.framing[0] if self.framing else self.environment[7]
        return [*self.environment[:7], table]


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:40]}...")


def bad_header(name: str, cause: str) -> InputError:
    return InputError(f"{name} has a header that cannot be used: {cause}. {REMEDY}")


def read_header(data: bytes, name: str, start: int = 0) -> TobHeader:
    if not data.startswith(SIGNATURES, start):
        raise InputError(
            f'{name} does not begin with "TOB1", "TOB2" or "TOB3", so its fields are not known. '
            "Have the logger write the file with its header."
        )
    framed = not data.startswith(SIGNATURES[0], start)
    lines, end = _lines(data, name, start, 6 if framed else 5)
    environment, framing = lines[0], lines[1] if framed else []
    names, units, processing, declared = lines[-4:]
    if len(environment) < 8:
        raise bad_header(name, f"its first line has {len(environment)} entries, not 8")
    if framed and len(framing) < 6:
        raise bad_header(name, f"its second line has {len(framing)} entries, not 6 or more")
    if not names or len(names) != len(declared):
        raise bad_header(name, f"it has {len(names)} field names and {len(declared)} types")
    type_names = [word.strip().upper() for word in declared]
    types = []
    for field, word, type_name in zip(names, declared, type_names, strict=True):
        if (known := field_type(type_name)) is None:
            raise bad_header(name, f"the type {quoted(word)} of {quoted(field)} is not known")
        types.append(known)
    if (size := sum(known.size for known in types)) > _MOST_BYTES_PER_RECORD:
        raise bad_header(name, f"a record would take {size} bytes, more than any logger writes")
    return TobHeader(
        environment,
        framing,
        names,
        _one_each(units, "units", len(names), name),
        _one_each(processing, "kinds of processing", len(names), name),
        type_names,
        types,
        np.dtype([(f"f{index}", known.stored_as) for index, known in enumerate(types)]),
        end,
    )


def _lines(data: bytes, name: str, start: int, count: int) -> tuple[list[list[str]], int]:
    lines = []
    for number in range(1, count + 1):
        end = data.find(b"\n", start)
        if end < 0:
            raise bad_header(name, f"the file ends in line {number} of {count}")
        if data[end - 1] != ord("\r"):
            # A transfer as text changes the same bytes within the numbers.
            raise bad_header(name, f"line {number} does not end in CR LF, as if sent as text")
        if data.count(b",", start, end) >= _MOST_FIELDS:
            raise bad_header(name, f"line {number} has more than {_MOST_FIELDS} entries")
        try:
            lines.append(next(csv.reader([as_text(data[start:end].rstrip())])))
        except csv.Error:
            raise bad_header(name, f"line {number} is not a list of quoted words") from None
        start = end + 1
    return lines, start


def _one_each(entries: list[str], what: str, count: int, name: str) -> list[str]:
    if len(entries) > count:
        raise bad_header(name, f"it has {count} field names and {len(entries)} {what}")
    # The manual's own example leaves out the last field's entries.
    return entries + [""] * (count - len(entries))


@dataclass(frozen=True)
class TobRecords:
    """`records` are still as stored. Their first `leading` fields gave `times` and `numbers`."""

    records: Array
    times: Array | None
    numbers: Array | None
    faults: list[str]
    leading: int = 0


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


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


FOOTER = 4

_NANOSECONDS = {
    "NSEC": 1,
    "NANO": 1,
    "USEC": 10**3,
    "MSEC": 10**6,
    "SEC": SECOND,
    "MIN": 60 * SECOND,
    "HR": 3600 * SECOND,
    "HOUR": 3600 * SECOND,
    "DAY": 86400 * SECOND,
}
_INTERVAL = re.compile(rf"([0-9]{{1,18}}) *({'|'.join(_NANOSECONDS)})S?")
_RESOLUTION = re.compile(r"SEC(1|10|100)?(NSEC|NANO|USEC|MSEC)")
# With the latest time stamp added, this still fits datetime64[ns].
_LONGEST_FRAME = 4 * 10**18


@dataclass(frozen=True)
class Framing:
    """Sizes are in bytes and times in nanoseconds. The interval of a table of events is 0."""

    size: int
    head: int
    record: int
    stamp: int
    interval: int
    resolution: int

    @property
    def numbered(self) -> bool:
        return self.head == 12

    @property
    def capacity(self) -> int:
        return (self.size - self.head - FOOTER) // self.record


def read_framing(header: TobHeader, name: str) -> Framing:
    interval, size, _, stamp, resolution = (word.strip() for word in header.framing[1:6])
    if not (every := _INTERVAL.fullmatch("0 SEC" if interval == "0" else interval.upper())):
        raise bad_header(name, f"the record interval {quoted(interval)} is not known")
    if not (tick := _RESOLUTION.fullmatch(resolution.upper())):
        raise bad_header(name, f"the frame time resolution {quoted(resolution)} is not known")
    framing = Framing(
        size=_whole(size, 2**30, "frame size", name),
        head=12 if header.format == "TOB3" else 8,
        record=header.record.itemsize,
        stamp=_whole(stamp, 0xFFFF, "validation stamp", name),
        interval=int(every[1]) * _NANOSECONDS[every[2]],
        resolution=int(tick[1] or 1) * _NANOSECONDS[tick[2]],
    )
    if framing.capacity < 1 or (framing.size - framing.head - FOOTER) % framing.record:
        raise bad_header(
            name, f"records of {framing.record} bytes do not fill frames of {framing.size}"
        )
    if framing.interval * framing.capacity > _LONGEST_FRAME:
        raise bad_header(name, f"the record interval {quoted(interval)} is too long for a frame")
    return framing


def _whole(word: str, most: int, what: str, name: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", word) or int(word) > most:
        raise bad_header(name, f"the {what} {quoted(word)} is not a number from 0 to {most}")
    return int(word)


_MINOR, _EMPTY, _SIZE = 0x8000, 0x4000, 0x0FFF
_MOST_RUNS_PER_FRAME = (_SIZE + 1) // FOOTER

RUN = np.dtype([(field, np.int64) for field in ("frame", "start", "count", "time", "number")])


def words(body: Array, starts: Array) -> Array:
    """The unsigned four-byte integers at these places."""
    return sliding_window_view(body, 4)[starts].view("<u4").ravel().astype(np.int64)


def stamps(body: Array, frames: Array, framing: Framing) -> Array:
    return words(body, (frames + 1) * framing.size - FOOTER) >> 16


def stamped(body: Array, framing: Framing) -> Array:
    """For each whole frame, whether it bears this file's stamp, as unused space does not."""
    starts = np.arange(len(body) // framing.size) * framing.size
    footers = words(body, starts + framing.size - FOOTER)
    # Erased space would pass for frames where the stamp is 0 or 65535.
    erased = ((footers == 0) | (footers == 0xFFFFFFFF)) & (words(body, starts) == footers)
    # Each lap of a ring inverts the stamp.
    ours: Array = np.isin(footers >> 16, (framing.stamp, framing.stamp ^ 0xFFFF)) & ~erased
    return ours


def find_runs(body: Array, frames: Array, framing: Framing) -> tuple[Array, Array]:
    """The runs in these frames, in the file's order, and the frames that make no sense."""
    found, broken = [np.empty(0, RUN)], []
    ends = (frames + 1) * framing.size
    for depth in range(_MOST_RUNS_PER_FRAME):
        if not len(frames):
            break
        room = ends - frames * framing.size
        footers = words(body, ends - FOOTER)
        minor, empty = footers & _MINOR != 0, footers & _EMPTY != 0
        sizes = np.where(minor, footers & _SIZE, room)
        sizes[empty & (sizes == 0) & (depth == 0)] = framing.size
        counts, rest = np.divmod(sizes - framing.head - FOOTER, framing.record)
        # Inner stamps do not count: a run begun before the file bears the previous file's.
        sound = (
            (minor | (depth == 0))
            & ((sizes == room) | (sizes <= room - FOOTER))
            & np.where(empty, sizes >= FOOTER, (counts >= 0) & (rest == 0))
        )
        filled = sound & ~empty & (counts > 0)
        starts = (ends - sizes)[filled]
        ticks = words(body, starts + 4) * framing.resolution
        runs = np.zeros(len(starts), RUN)
        runs["frame"], runs["count"] = frames[filled], counts[filled]
        runs["start"] = starts + framing.head
        runs["time"] = words(body, starts) * SECOND + ticks
        if framing.numbered:
            runs["number"] = words(body, starts + 8)
        found.append(runs)
        broken += [frames[~sound], runs["frame"][ticks >= SECOND]]
        more = sound & (sizes < room)
        frames, ends = frames[more], (ends - sizes)[more]
    runs, unsound = np.concatenate(found), np.concatenate([*broken, frames])
    runs = runs[~np.isin(runs["frame"], unsound)]
    return runs[np.argsort(runs["start"], kind="stable")], unsound


def gaps(runs: Array) -> Array:
    """How many records are missing after each run, the first following the last as in a ring."""
    missing: Array = np.roll(runs["number"], -1) - runs["number"] - runs["count"]
    return missing.astype(np.int32)  # the numbers start again after 2**32


def belonging(runs: Array, sound: Array, framing: Framing) -> Array:
    """Which runs to trust, since one unused frame in 32768 bears the stamp by chance."""
    frames = runs["frame"]
    beside = np.pad(sound, 1)
    accompanied: Array = beside[frames] | beside[frames + 2] | (frames == 0)
    if not framing.numbered:
        return accompanied
    unread = np.cumsum(~sound)[frames]
    between = np.append(np.diff(unread), 0)
    missing = gaps(runs)
    leads = (missing >= 0) & (missing <= between * framing.capacity)
    linked = leads | np.roll(leads, 1)
    forward = np.append(missing[:-1] >= 0, True)
    trusted: Array = linked | accompanied & forward & np.roll(forward, 1)
    trusted[0] |= frames[0] == 0 and not linked[1:].any()
    return trusted


def oldest(runs: Array, stamps: Array, framing: Framing) -> int:
    """The run that was written first: not the file's first if a ring has gone round."""
    if framing.numbered:
        missing = gaps(runs)
        seam = int(missing.argmin())
        if missing[-1] == 0 or (missing[-1] > 0 and stamps[seam] != stamps[seam + 1 - len(runs)]):
            return (seam + 1) % len(runs)
        return 0
    return int((stamps != stamps[0]).argmax())


_FIRST_LINE = re.compile(rb'"TOB[23]",(?:"[^"\r\n]{0,100}",){6}"([-0-9: ]{19})"\r\n')


def read_frames(data: bytes, header: TobHeader, name: str) -> TobRecords:
    framing = read_framing(header, name)
    body = np.frombuffer(data, np.uint8)[header.end :]
    whole, rest = divmod(len(body), framing.size)
    runs, faults = _trusted_runs(body, framing) if whole else (np.empty(0, RUN), [])
    if joined := _later_header(data, header):
        faults.append(f"another file begins at byte {joined}, and must be split off to be read")
    elif rest:
        faults.append(
            f"left out {counted(rest, 'byte')} (up to {counted(framing.capacity, 'record')}) where "
            "the file is cut short in the middle of a frame"
        )
    if framing.interval == 0 and (runs["count"] > 1).any():
        raise InputError(
            f"{name} has no record interval, yet several records under one time stamp, so their "
            "times are not known. Convert it to TOA5 with CardConvert."
        )
    counts = runs["count"]
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    records = np.empty(0, header.record)
    if len(runs):
        starts = np.repeat(runs["start"], counts) + place * framing.record
        records = sliding_window_view(body, framing.record)[starts].view(header.record).ravel()
    times = as_times(np.repeat(runs["time"], counts) + place * framing.interval)
    numbers = (np.repeat(runs["number"], counts) + place).astype(np.uint32)
    return TobRecords(records, times, numbers if framing.numbered else None, faults)


def _trusted_runs(body: Array, framing: Framing) -> tuple[Array, list[str]]:
    """The runs from the oldest to the newest, and what is wrong with the rest."""
    marked = stamped(body, framing)
    runs, broken = find_runs(body, np.flatnonzero(marked), framing)
    sound = marked.copy()
    sound[broken] = False
    if len(runs):
        sound[runs["frame"][~belonging(runs, sound, framing)]] = False
        runs = runs[sound[runs["frame"]]]
    if not len(runs):
        if sound[0]:
            return runs, []
        return runs, [f"none of its {len(sound)} frames is valid, so it is unused or damaged"]

    faults = []
    lost = np.flatnonzero(~sound[: _frames_in_use(body, runs, marked, framing)])
    if len(lost):
        faults.append(
            f"left out {counted(len(lost), 'damaged frame')} (up to "
            f"{counted(len(lost) * framing.capacity, 'record')}), the first "
            f"{lost[0] * framing.size} bytes after the header"
        )
    runs = np.roll(runs, -oldest(runs, stamps(body, runs["frame"], framing), framing))
    if framing.numbered and len(back := np.flatnonzero(gaps(runs)[:-1] < 0)):
        faults.append(
            f"the record numbers go back to {runs['number'][back[0] + 1]}, so the records from "
            "there on, which were kept, may be from an earlier use of the card"
        )
    return runs, faults


def _frames_in_use(body: Array, runs: Array, marked: Array, framing: Framing) -> int:
    """Damaged frames at the end differ from unused space by a stamp or by the next number."""
    last = runs[-1]
    used = int(last["frame"]) + 1
    if framing.numbered and used < len(marked):
        number = words(body, np.array([used * framing.size + 8]))[0]
        used += bool(number == last["number"] + last["count"])
    return used + int(np.append(marked[used:], False).argmin())


def _later_header(data: bytes, header: TobHeader) -> int:
    """Where a file was appended, or 0. Unused space holds the headers of older files only."""
    created = header.environment[7]
    found = _FIRST_LINE.finditer(data, header.end)
    return next((line.start() for line in found if as_text(line[1]) >= created), 0)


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
