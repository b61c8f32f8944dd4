"""Decode Campbell Scientific's binary tables: TOB1, TOB2 and TOB3.

The three formats
-----------------
Each file begins with lines of quoted text. The first describes the logger, and the last four give
each field's name, units, kind of processing and type. Then come binary records, all of one size.

TOB1
    The records simply follow one another. The timestamp (SECONDS, NANOSECONDS) and the record
    number (RECORD) are ordinary fields at the start of a record, and may be absent.
TOB2
    The records are packed into frames of one size. A second header line gives that size, the
    interval between records, and the file's validation stamp, a 16-bit number. Only a frame's first
    record has a timestamp. The other records' times follow from the interval.
TOB3
    This is TOB2 with the number of the first record beside its timestamp.

A frame normally holds one *run*: a head (seconds, ticks and, in TOB3, the record number), records,
and a footer of four bytes. The footer's upper half is the validation stamp, which tells a frame
from unused space on the card. Its lower half has flags and a size. Where the timestamps lapse, the
logger writes a *minor frame*: a chain of shorter runs, which is read from its end, and in which an
empty run fills what was left over. A file may be a *ring*, whose newest frames overwrite its
oldest. Each lap inverts the stamp.

Times count from 1990-01-01. No format has a checksum, so damage can be seen only where it makes
the structure, a timestamp or a record number impossible.

The sections of this file
-------------------------
1. Reading a table: ``read_tob``, which uses all the rest.
2. The header.
3. The types of fields, and how each is decoded.
4. TOB1's records, without those that are cut, zeroed or damaged.
5. TOB2's and TOB3's frames: which runs are sound, and in which order they were written.
"""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xneon._errors import InputError, warn
from xneon._typing import Array

_TOB1_SIGNATURE = b'"TOB1",'
_SIGNATURES = (_TOB1_SIGNATURE, b'"TOB2",', b'"TOB3",')
_REMEDY = "Copy it from the logger or card again, or convert it to TOA5 with CardConvert."

# Times are counted in nanoseconds.
_SECOND = 10**9
_EPOCH = np.datetime64("1990-01-01", "ns")
_RECORDS_DECODED_AT_ONCE = 2**14


# 1. Reading a table


@dataclass(frozen=True)
class BinaryTable:
    """A decoded table: the columns that its TOA5 text would have, with TIMESTAMP as ``times``.

    ``logger`` is the format, station, model, serial number, OS, program, signature and table's
    name. Each column is float64, datetime64[ns], or objects that are str.
    """

    logger: list[str]
    names: list[str]
    units: list[str]
    processing: list[str]
    columns: list[Array]
    times: Array | None


@dataclass(frozen=True)
class _StoredRecords:
    """The records of a file that can be trusted, with their fields not yet decoded."""

    records: Array
    # Each record's timestamp and number, or None if the file has none.
    times: Array | None
    numbers: Array | None
    # What is wrong with the file, as clauses for a warning.
    faults: list[str]
    # How many fields at the start of a record gave the times and numbers. They become no columns.
    leading_field_count: int = 0


def is_tob(head: bytes) -> bool:
    """Tell from a file's first eight or more bytes whether it is a Campbell binary table."""
    return head.startswith(_SIGNATURES)


def read_tob(data: bytes, name: str) -> BinaryTable:
    """Decode the bytes of a Campbell binary table, keeping every record that can be trusted.

    One warning says what was left out or is doubtful. ``name`` names the file in messages.
    """
    header = _read_header(data, name)
    read_records = _read_tob1_records if header.format == "TOB1" else _read_framed_records
    stored = read_records(data, header, name)
    faults = list(stored.faults)
    first_column = stored.leading_field_count
    fields = {
        index: stored.records[f"f{index}"] for index in range(first_column, len(header.names))
    }
    double_indices = [index for index in fields if header.type_names[index] == "IEEE8"]
    if double_indices:
        is_swapped = _is_byte_swapped([fields[index] for index in double_indices])
        if is_swapped:
            fields |= {index: fields[index].view(">f8") for index in double_indices}
        elif is_swapped is None:
            faults.append("its IEEE8 values do not show their byte order, so they may be wrong")
    if faults:
        warn(f"{name}: {'; '.join(faults)}. {_REMEDY}")

    names = header.names[first_column:]
    units = header.units[first_column:]
    processing = header.processing[first_column:]
    columns = _decode_fields(header.types[first_column:], list(fields.values()))
    if stored.numbers is not None:
        names.insert(0, "RECORD")
        units.insert(0, "RN")
        processing.insert(0, "")
        columns.insert(0, stored.numbers.astype(np.float64))
    return BinaryTable(header.logger, names, units, processing, columns, stored.times)


def _decode_fields(types: "list[_FieldType]", fields: list[Array]) -> list[Array]:
    """Decode the stored values of each field into a column.

    The records are decoded in batches, so that a batch stays in the processor's cache while each of
    its fields is decoded.
    """
    # Decoding a single value shows which type the column needs.
    columns = [
        np.empty(len(stored), field_type.decode(stored[:1]).dtype)
        for field_type, stored in zip(types, fields, strict=True)
    ]
    for start in range(0, max(map(len, columns), default=0), _RECORDS_DECODED_AT_ONCE):
        rows = slice(start, start + _RECORDS_DECODED_AT_ONCE)
        for column, field_type, stored in zip(columns, types, fields, strict=True):
            column[rows] = field_type.decode(stored[rows])
    return columns


def _plural(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 record" or "2 records"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


# 2. The header

# These are far beyond any logger's memory for one record.
_MOST_FIELDS = 2**16
_MOST_BYTES_PER_RECORD = 2**24


@dataclass(frozen=True)
class _TobHeader:
    """The lines of text at the top of a binary table, and the layout of a record that they give."""

    # The first line: format, station, model, serial number, OS, program and signature. Then TOB1
    # has the table's name, and the others the time at which the file was created.
    environment: list[str]
    # The second line of TOB2 and TOB3: the table's name, the record interval, the frame size, the
    # table's size, the validation stamp and the time resolution. It is empty for TOB1.
    frame_line: list[str]
    names: list[str]
    units: list[str]
    processing: list[str]
    type_names: list[str]
    types: "list[_FieldType]"
    # The structured type of a record, whose fields are called f0, f1 and so on.
    record_dtype: np.dtype[np.void]
    # The offset in the file at which the binary data begin.
    data_start: int

    @property
    def format(self) -> str:
        """Return "TOB1", "TOB2" or "TOB3"."""
        return self.environment[0]

    @property
    def logger(self) -> list[str]:
        """Return the first line as TOA5 and TOB1 have it, with the table's name at its end."""
        table_name = self.frame_line[0] if self.frame_line else self.environment[7]
        return [*self.environment[:7], table_name]


def _read_header(data: bytes, name: str, start: int = 0) -> _TobHeader:
    """Parse the TOB header that begins at byte ``start``, and refuse it if it is unusable."""
    if not data.startswith(_SIGNATURES, start):
        raise InputError(
            f'{name} does not begin with "TOB1", "TOB2" or "TOB3", so its fields are not known. '
            "Have the logger write the file with its header."
        )
    has_frames = not data.startswith(_TOB1_SIGNATURE, start)
    lines, data_start = _read_header_lines(data, name, start, count=6 if has_frames else 5)
    environment = lines[0]
    frame_line = lines[1] if has_frames else []
    names, units, processing, written_types = lines[-4:]
    if len(environment) < 8:
        raise _header_error(name, f"its first line has {len(environment)} entries, not 8")
    if has_frames and len(frame_line) < 6:
        raise _header_error(name, f"its second line has {len(frame_line)} entries, not 6 or more")
    if not names or len(names) != len(written_types):
        raise _header_error(name, f"it has {len(names)} field names and {len(written_types)} types")
    type_names = [written.strip().upper() for written in written_types]
    types = []
    for field, written, type_name in zip(names, written_types, type_names, strict=True):
        field_type = _field_type(type_name)
        if field_type is None:
            raise _header_error(name, f"the type {_quote(written)} of {_quote(field)} is not known")
        types.append(field_type)
    size = sum(field_type.size for field_type in types)
    if size > _MOST_BYTES_PER_RECORD:
        raise _header_error(name, f"a record would take {size} bytes, more than any logger writes")
    record_fields = [(f"f{index}", field_type.stored_as) for index, field_type in enumerate(types)]
    return _TobHeader(
        environment=environment,
        frame_line=frame_line,
        names=names,
        units=_pad_to_field_count(units, "units", len(names), name),
        processing=_pad_to_field_count(processing, "kinds of processing", len(names), name),
        type_names=type_names,
        types=types,
        record_dtype=np.dtype(record_fields),
        data_start=data_start,
    )


def _read_header_lines(
    data: bytes, name: str, start: int, count: int
) -> tuple[list[list[str]], int]:
    """Read ``count`` header lines from byte ``start`` on, and split each line at its commas.

    Return the entries of each line, and the offset of the first byte after the last line. ``name``
    is the file's name, for errors.
    """
    lines = []
    for number in range(1, count + 1):
        end = data.find(b"\n", start)
        if end < 0:
            raise _header_error(name, f"the file ends in line {number} of {count}")
        if data[end - 1] != ord("\r"):
            # A transfer in text mode, as by FTP, changes the line ends. It has then also changed
            # every byte of the binary data that happens to equal CR or LF.
            raise _header_error(name, f"line {number} does not end in CR LF, as if sent as text")
        if data.count(b",", start, end) >= _MOST_FIELDS:
            raise _header_error(name, f"line {number} has more than {_MOST_FIELDS} entries")
        try:
            lines.append(next(csv.reader([_as_text(data[start:end].rstrip())])))
        except csv.Error:
            raise _header_error(name, f"line {number} is not a list of quoted words") from None
        start = end + 1
    return lines, start


def _pad_to_field_count(entries: list[str], what: str, field_count: int, name: str) -> list[str]:
    """Pad a header line with empty entries until each field has an entry. Refuse a longer line.

    ``what`` says what the entries are, and ``name`` names the file, both for the error message.
    """
    if len(entries) > field_count:
        raise _header_error(name, f"it has {field_count} field names and {len(entries)} {what}")
    # The manual's own example leaves out the last field's entries.
    return entries + [""] * (field_count - len(entries))


def _header_error(name: str, cause: str) -> InputError:
    """Make the error for a file whose header cannot be used."""
    return InputError(f"{name} has a header that cannot be used: {cause}. {_REMEDY}")


def _quote(text: str) -> str:
    """Quote an entry of the header for a message, cut short if it is long."""
    return repr(text if len(text) <= 40 else f"{text[:40]}...")


# 3. The types of fields


@dataclass(frozen=True)
class _FieldType:
    """A type of field: its size in bytes, its NumPy type as stored, and its decoder."""

    size: int
    stored_as: str
    decode: Callable[[Array], Array]


def _as_times(nanoseconds: Array) -> Array:
    """Turn nanoseconds since 1990-01-01, the loggers' epoch, from int64 into datetime64."""
    times: Array = _EPOCH + nanoseconds.view("m8[ns]")
    return times


def _as_text(raw: bytes) -> str:
    """Decode a logger's text as UTF-8, or else in Windows' code page.

    A logger copies such text from its program, which may have been saved in either encoding.
    """
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _decode_floats(stored: Array) -> Array:
    """Convert IEEE floats to float64, with NaN for the infinities."""
    with np.errstate(invalid="ignore"):  # A logger's NAN can be a signalling NaN.
        values = stored.astype(np.float64)
    values[np.isinf(values)] = np.nan
    return values


def _decode_integers(stored: Array, missing: tuple[int, ...] = ()) -> Array:
    """Convert integers to float64, with NaN for the codes in ``missing``."""
    values = stored.astype(np.float64)
    for code in missing:
        values[values == code] = np.nan
    return values


# These are what the loggers store for NAN and INF. UINT2's 0 and 65535 are too common as counts to
# be dropped.
_decode_int32 = partial(_decode_integers, missing=(-(2**31), 2**31 - 1))
_decode_uint32 = partial(_decode_integers, missing=(2**31, 2**32 - 1))


@cache
def _fp2_lookup() -> Array:
    """Return the value of each of the 65,536 bit patterns of Campbell's two-byte float, FP2.

    It has a sign bit, two bits for the number of decimal places, and 13 for the digits.
    """
    bits = np.arange(2**16)
    digits = bits & 0x1FFF
    decimal_places = (bits >> 13) & 3
    values = np.where(bits >> 15, -digits, digits) / np.array([1, 10, 100, 1000])[decimal_places]
    # The digits of a real number go up to 7999. Higher digits encode NAN and ±INF.
    return np.where(digits > 7999, np.nan, values)


def _decode_fp2(stored: Array) -> Array:
    """Convert Campbell's two-byte floats to float64."""
    return _fp2_lookup().take(stored)


def _decode_fp4(stored: Array) -> Array:
    """Convert Campbell's four-byte floats to float64.

    Each has a sign bit, seven bits for a power of two plus 64, and 24 for a fraction.
    """
    bits = stored.astype(np.int64)
    fraction = (bits & 0xFFFFFF) / 2**24
    exponent = ((bits >> 24) & 0x7F).astype(np.int32) - 64
    magnitude = np.ldexp(fraction, exponent)
    # The two largest magnitudes stand for values that are out of range.
    magnitude[(bits & 0x7FFFFFFF) >= 0x7FFFFFFE] = np.nan
    return np.where(bits >> 31, -magnitude, magnitude)


def _decode_booleans(stored: Array) -> Array:
    """Convert booleans to -1 for true and 0 for false, as TOA5 has them."""
    return np.where(stored != 0, -1.0, 0.0)


_BOOL8_LOOKUP = np.array([float(f"{byte:08b}"[::-1]) for byte in range(256)])


def _decode_bool8(stored: Array) -> Array:
    """Convert bytes of eight flags to numbers of eight digits, with the lowest bit on the left."""
    return _BOOL8_LOOKUP.take(stored)


def _decode_seconds(stored: Array) -> Array:
    """Convert seconds since the epoch to times."""
    return _as_times(stored.astype(np.int64) * _SECOND)


def _decode_seconds_and_nanoseconds(stored: Array) -> Array:
    """Convert pairs of seconds and nanoseconds to times, with NaT for impossible nanoseconds."""
    seconds, nanoseconds = stored.astype(np.int64).T
    times = _as_times(seconds * _SECOND + nanoseconds)
    times[(nanoseconds < 0) | (nanoseconds >= _SECOND)] = np.datetime64("NaT", "ns")
    return times


def _decode_hundredths(stored: Array) -> Array:
    """Convert six-byte counts of hundredths of a second to times, with NaT from 2**32 s on."""
    byte_weights = 256 ** np.arange(5, -1, -1)
    hundredths = stored.astype(np.int64) @ byte_weights
    is_too_late = hundredths >= 100 * 2**32
    times = _as_times(np.where(is_too_late, 0, hundredths) * (_SECOND // 100))
    times[is_too_late] = np.datetime64("NaT", "ns")
    return times


def _decode_texts(stored: Array) -> Array:
    """Convert texts of a fixed width, each of which ends at its first zero byte, to str."""
    letters = stored.copy().view(np.uint8).reshape(len(stored), stored.itemsize)
    # Clear the bytes after the first zero byte, which are left over from earlier, longer texts.
    letters *= np.logical_and.accumulate(letters != 0, axis=1)
    distinct_texts, indices = np.unique(letters.view(stored.dtype).ravel(), return_inverse=True)
    return np.array([_as_text(text) for text in distinct_texts.tolist()], dtype=object)[indices]


# The names that a header may give a type, its NumPy type as stored, and its decoder.
_FIXED_SIZE_TYPES: list[tuple[str, str, Callable[[Array], Array]]] = [
    ("FP2", ">u2", _decode_fp2),
    ("FP4", ">u4", _decode_fp4),
    ("IEEE4 IEEE4L", "<f4", _decode_floats),
    ("IEEE4B", ">f4", _decode_floats),
    ("IEEE8 IEEE8L", "<f8", _decode_floats),
    ("IEEE8B", ">f8", _decode_floats),
    ("BYTE UINT1", "u1", _decode_integers),
    ("INT1", "i1", _decode_integers),
    ("USHORT", "<u2", _decode_integers),
    ("SHORT", "<i2", _decode_integers),
    ("UINT2", ">u2", _decode_integers),
    ("INT2", ">i2", _decode_integers),
    ("ULONG", "<u4", _decode_uint32),
    ("LONG", "<i4", _decode_int32),
    ("UINT4", ">u4", _decode_uint32),
    ("INT4", ">i4", _decode_int32),
    ("BOOL", "u1", _decode_booleans),
    ("BOOL2", "u2", _decode_booleans),
    ("BOOL4", "u4", _decode_booleans),
    ("BOOL8", "u1", _decode_bool8),
    ("SEC", ">i4", _decode_seconds),
    ("USEC", "(6,)u1", _decode_hundredths),
    ("SECNANO", "(2,)<i4", _decode_seconds_and_nanoseconds),
    ("NSEC", "(2,)>i4", _decode_seconds_and_nanoseconds),
]
_TYPES_BY_NAME = {
    name: _FieldType(np.dtype(stored_as).itemsize, stored_as, decode)
    for names, stored_as, decode in _FIXED_SIZE_TYPES
    for name in names.split()
}
_TEXT_TYPE = re.compile(r"ASCII\(([1-9][0-9]{0,17})\)")


def _field_type(type_name: str) -> _FieldType | None:
    """Return the type that a header's word, in capitals, stands for, or None if it is unknown."""
    if match := _TEXT_TYPE.fullmatch(type_name):
        return _FieldType(int(match[1]), f"S{match[1]}", _decode_texts)
    return _TYPES_BY_NAME.get(type_name)


_BYTE_ORDER_SAMPLE = 1000
_SMALLEST_PLAUSIBLE, _LARGEST_PLAUSIBLE = 1e-30, 1e30


def _is_byte_swapped(fields: list[Array]) -> bool | None:
    """Tell whether a table's columns of 8-byte floats (IEEE8) have their highest byte first.

    The type's name implies the lowest byte first, and converters read it so, but a CR1000X logger
    writes the highest byte first under the same name. Read in the wrong order, nine numbers in ten
    are absurdly tiny or huge. If both orders give equally many absurd numbers, return None, or
    False if the order makes no difference to the values.
    """
    # Try a sample first, and all the values only if the sample does not decide.
    for stride in (len(fields[0]) // _BYTE_ORDER_SAMPLE + 1, 1):
        values = np.concatenate([field[::stride] for field in fields])
        swapped = values.byteswap()
        absurd_count, absurd_count_if_swapped = _count_absurd(values), _count_absurd(swapped)
        if absurd_count != absurd_count_if_swapped:
            return absurd_count > absurd_count_if_swapped
    return False if values.tobytes() == swapped.tobytes() else None


def _count_absurd(values: Array) -> int:
    """Count the numbers that are too tiny or too huge to be measured, zero and infinity aside."""
    with np.errstate(invalid="ignore"):
        magnitude = np.abs(values)
        is_tiny = (magnitude > 0) & (magnitude < _SMALLEST_PLAUSIBLE)
        is_huge = (magnitude > _LARGEST_PLAUSIBLE) & (magnitude < np.inf)
        return int(np.count_nonzero(is_tiny | is_huge))


# 4. TOB1's records

_SECONDS_PER_YEAR = 366 * 86400
_SECTOR_BYTES = 512


class _LeadingFields(NamedTuple):
    """The keys, such as "f0", of the timestamp and the record number in a TOB1 record.

    A key is None if the records lack that field.
    """

    seconds: str | None
    nanoseconds: str | None
    number: str | None


def _read_tob1_records(data: bytes, header: _TobHeader, name: str) -> _StoredRecords:
    """Return the records of a TOB1 file, without those that are cut, zeroed or damaged."""
    leading = _find_leading_fields(header)
    record_size = header.record_dtype.itemsize
    # A body is the bytes after a header. Files that were joined end to end have several.
    bodies = [memoryview(data)[header.data_start :]]
    if not _is_numbered_throughout(bodies[0], header, leading.number):
        bodies = _split_at_repeated_headers(data, header, name)

    kept_records = []
    cut_bytes = zeroed_count = damaged_count = 0
    # Zeroed records are found by the seconds or the record number, which are rarely 0 otherwise.
    counter_key = leading.seconds or leading.number
    for body in bodies:
        count, leftover_bytes = divmod(len(body), record_size)
        cut_bytes += leftover_bytes
        records = np.frombuffer(body, header.record_dtype, count)
        if count and counter_key:
            is_zeroed = _find_zeroed(
                body, records[counter_key], record_size, counter_key == leading.seconds
            )
            if is_zeroed.any():
                zeroed_count += int(is_zeroed.sum())
                records = records[~is_zeroed]
        if count and leading.seconds and leading.nanoseconds:
            is_damaged = _find_damaged(
                records[leading.seconds],
                records[leading.nanoseconds],
                records[leading.number] if leading.number else None,
            )
            if is_damaged.any():
                damaged_count += int(is_damaged.sum())
                records = records[~is_damaged]
        kept_records.append(records)
    # With the type given, the fields keep their byte order.
    records = (
        kept_records[0]
        if len(kept_records) == 1
        else np.concatenate(kept_records, dtype=header.record_dtype)
    )

    losses = [
        (cut_bytes, "byte", "where the file is cut short in the middle of a record"),
        (zeroed_count, "record", "overwritten with zeros, wholly or in part"),
        (damaged_count, "record", "at or next to impossible time stamps, a sign of damage"),
    ]
    faults = [f"left out {_plural(count, noun)} {why}" for count, noun, why in losses if count]
    if not counter_key and data.endswith(bytes(max(_SECTOR_BYTES, record_size))):
        faults.append("it ends in zeros, which were kept but may never have been measured")
    return _StoredRecords(
        records=records,
        times=_tob1_times(records, leading),
        numbers=records[leading.number] if leading.number else None,
        faults=faults,
        leading_field_count=len(leading) - leading.count(None),
    )


def _find_leading_fields(header: _TobHeader) -> _LeadingFields:
    """Find which of SECONDS, NANOSECONDS and RECORD a TOB1 record begins with, in that order."""
    keys: dict[str, str] = {}
    for wanted in ("SECONDS", "NANOSECONDS", "RECORD"):
        index = len(keys)  # The first field after those that have been found.
        if index == len(header.names) or (wanted == "NANOSECONDS" and "SECONDS" not in keys):
            continue
        if header.names[index] == wanted and header.type_names[index] in ("ULONG", "LONG"):
            keys[wanted] = f"f{index}"
    return _LeadingFields(keys.get("SECONDS"), keys.get("NANOSECONDS"), keys.get("RECORD"))


def _tob1_times(records: Array, leading: _LeadingFields) -> Array | None:
    """Return the timestamps of TOB1 records, or None if they have none."""
    if not leading.seconds:
        return None
    nanoseconds = np.multiply(records[leading.seconds], _SECOND, dtype=np.int64)
    if leading.nanoseconds:
        nanoseconds += records[leading.nanoseconds]
    return _as_times(nanoseconds)


def _is_numbered_throughout(body: memoryview, header: _TobHeader, number_key: str | None) -> bool:
    """Tell whether the record numbers rise by 1 throughout, which rules out a second header.

    ``body`` is the bytes after the first header. The answer is also False where this quick test
    cannot tell: for a cut record, records without numbers, or records longer than a header.
    """
    record_size = header.record_dtype.itemsize
    count, leftover_bytes = divmod(len(body), record_size)
    if leftover_bytes or number_key is None or record_size > header.data_start:
        return False
    numbers = np.frombuffer(body, header.record_dtype, count)[number_key].copy()
    return bool(np.all(np.diff(numbers) == 1))


def _split_at_repeated_headers(data: bytes, header: _TobHeader, name: str) -> list[memoryview]:
    """Return the bytes that follow each header, for TOB1 files that were joined end to end.

    A header of another table is refused.
    """
    bodies = []
    start = header.data_start
    while (end := data.find(_TOB1_SIGNATURE + b'"', start)) >= 0:
        bodies.append(memoryview(data)[start:end])
        repeated = _read_header(data, f"{name}, from byte {end} on,", end)
        if _table_identity(repeated) != _table_identity(header):
            raise InputError(
                f"{name} has the header of another station, table or set of fields at byte {end}. "
                "Split the file there, or pass the files that it was joined from."
            )
        start = repeated.data_start
    return [*bodies, memoryview(data)[start:]]


def _table_identity(header: _TobHeader) -> tuple[object, ...]:
    """Return what two headers must share to be of the same table of the same station."""
    station, table_name = header.logger[1], header.logger[7]
    return station, table_name, header.names, header.units, header.processing, header.type_names


def _find_zeroed(body: memoryview, keys: Array, record_size: int, keys_are_times: bool) -> Array:
    """Return a mask of the records that are overwritten with zeros, wholly or in part.

    A power cut leaves such zeros. ``body`` is the records' bytes. ``keys`` has each record's
    seconds if ``keys_are_times``, and else its record number. Only a record whose key is 0 has all
    its bytes checked.
    """
    stored = np.frombuffer(body, np.uint8)
    whole_bytes = len(keys) * record_size
    rows = stored[:whole_bytes].reshape(-1, record_size)
    leftover = stored[whole_bytes:]
    is_zeroed: Array = keys == 0
    is_zeroed[is_zeroed] = ~rows[is_zeroed].any(axis=1)
    if not keys_are_times and not is_zeroed[1:2].any():
        is_zeroed[0] = False  # Record number 0 may well hold nothing but zeros.
    # The zeros may reach into the record before or after them, if its adjoining byte is zero too.
    # The bytes of a cut record at the end of the file can be such zeros as well.
    ends_in_zeros = len(leftover) >= 4 and not leftover.any()
    before_zeros = np.flatnonzero(np.append(is_zeroed[1:], ends_in_zeros))
    after_zeros = np.flatnonzero(is_zeroed[:-1]) + 1
    is_zeroed[before_zeros] |= rows[before_zeros, -1] == 0
    is_zeroed[after_zeros] |= rows[after_zeros, 0] == 0
    return is_zeroed


def _find_damaged(seconds: Array, nanoseconds: Array, numbers: Array | None) -> Array:
    """Return a mask of the TOB1 records that are overwritten, or misaligned after lost bytes.

    One sign is nanoseconds of a second or more. The other is an isolated record, whose number is
    consecutive with neither neighbour's, with a time more than a year from the other records.
    """
    is_damaged: Array = nanoseconds.view("<u4") >= _SECOND
    is_isolated = np.ones(len(is_damaged), bool)
    if numbers is not None:
        follows = np.diff(numbers) == 1
        is_isolated[1:] &= ~follows
        is_isolated[:-1] &= ~follows
        if is_isolated.any() and not is_isolated.all():
            trusted_seconds = seconds[~is_isolated]
            earliest = int(trusted_seconds.min()) - _SECONDS_PER_YEAR
            latest = int(trusted_seconds.max()) + _SECONDS_PER_YEAR
            suspect_seconds = seconds[is_isolated].astype(np.int64)
            is_damaged[is_isolated] |= (suspect_seconds < earliest) | (suspect_seconds > latest)
    if is_damaged.any():
        # After the first damage, a record is kept only if its number fits a neighbour's.
        is_damaged |= is_isolated & np.logical_or.accumulate(is_damaged)
        # The damage may have begun in the values of the record before.
        is_damaged[:-1] |= is_damaged[1:]
    return is_damaged


# 5. TOB2's and TOB3's frames
#
# Here ``body`` is the array of the bytes after the header, and frames go by their index in it.

_TOB2_HEAD_BYTES = 8
_TOB3_HEAD_BYTES = 12
_FOOTER_BYTES = 4
# The bits in the lower half of a footer. The size, in bytes, is that of a run in a minor frame.
_MINOR_FLAG, _EMPTY_FLAG, _SIZE_MASK = 0x8000, 0x4000, 0x0FFF
_MOST_RUNS_PER_FRAME = (_SIZE_MASK + 1) // _FOOTER_BYTES

# A run: its frame's index, the offset in the body of its first record, its count of records, and
# the first one's time in nanoseconds and number.
_RUN = np.dtype([(field, np.int64) for field in ("frame", "start", "count", "time", "number")])

_NANOSECONDS_BY_UNIT = {
    "NSEC": 1,
    "NANO": 1,
    "USEC": 10**3,
    "MSEC": 10**6,
    "SEC": _SECOND,
    "MIN": 60 * _SECOND,
    "HR": 3600 * _SECOND,
    "HOUR": 3600 * _SECOND,
    "DAY": 86400 * _SECOND,
}
_INTERVAL = re.compile(rf"([0-9]{{1,18}}) *({'|'.join(_NANOSECONDS_BY_UNIT)})S?")
_RESOLUTION = re.compile(r"SEC(1|10|100)?(NSEC|NANO|USEC|MSEC)")
# In nanoseconds. With the latest timestamp added, this still fits datetime64[ns].
_LONGEST_FRAME = 4 * 10**18
# The first line of a TOB2 or TOB3 header. The group is the time at which the file was created.
_FIRST_LINE = re.compile(rb'"TOB[23]",(?:"[^"\r\n]{0,100}",){6}"([-0-9: ]{19})"\r\n')


@dataclass(frozen=True)
class _FrameLayout:
    """How a TOB2 or TOB3 file lays out its frames. Sizes are in bytes, and times in nanoseconds.

    A frame is a block of fixed size with a head (time and record number), records and a footer.
    """

    frame_size: int
    head_size: int
    record_size: int
    # The 16-bit number in a frame's footer that tells this file's frames from unused space.
    validation_stamp: int
    # The time between two records. It is 0 for a table of events.
    interval: int
    # The length of one tick, in which a head counts the fraction of a second.
    resolution: int

    @property
    def has_record_numbers(self) -> bool:
        return self.head_size == _TOB3_HEAD_BYTES

    @property
    def records_per_frame(self) -> int:
        return (self.frame_size - self.head_size - _FOOTER_BYTES) // self.record_size


def _read_framed_records(data: bytes, header: _TobHeader, name: str) -> _StoredRecords:
    """Return the records in the undamaged frames of a TOB2 or TOB3 file, the oldest first.

    A frame is a block of fixed size that holds runs of consecutive records. Only the first record
    of a run has a stored time and number, from which the other records' are counted on.
    """
    layout = _read_frame_layout(header, name)
    body = np.frombuffer(data, np.uint8)[header.data_start :]
    frame_count, leftover_bytes = divmod(len(body), layout.frame_size)
    runs, faults = _trusted_runs(body, layout) if frame_count else (np.empty(0, _RUN), [])
    if offset := _find_appended_file(data, header):
        faults.append(f"another file begins at byte {offset}, and must be split off to be read")
    elif leftover_bytes:
        faults.append(
            f"left out {_plural(leftover_bytes, 'byte')} (up to "
            f"{_plural(layout.records_per_frame, 'record')}) where the file is cut short in the "
            "middle of a frame"
        )
    counts = runs["count"]
    if layout.interval == 0 and (counts > 1).any():
        raise InputError(
            f"{name} has no record interval, yet several records under one time stamp, so their "
            "times are not known. Convert it to TOA5 with CardConvert."
        )
    index_in_run = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    records = np.empty(0, header.record_dtype)
    if len(runs):
        starts = np.repeat(runs["start"], counts) + index_in_run * layout.record_size
        record_bytes = sliding_window_view(body, layout.record_size)[starts]
        records = record_bytes.view(header.record_dtype).ravel()
    times = _as_times(np.repeat(runs["time"], counts) + index_in_run * layout.interval)
    numbers = None
    if layout.has_record_numbers:
        numbers = (np.repeat(runs["number"], counts) + index_in_run).astype(np.uint32)
    return _StoredRecords(records, times, numbers, faults)


def _read_frame_layout(header: _TobHeader, name: str) -> _FrameLayout:
    """Parse the second line of a TOB2 or TOB3 header, and refuse a layout that is impossible."""
    interval, frame_size, _, validation_stamp, resolution = [
        word.strip() for word in header.frame_line[1:6]
    ]
    interval_match = _INTERVAL.fullmatch("0 SEC" if interval == "0" else interval.upper())
    if not interval_match:
        raise _header_error(name, f"the record interval {_quote(interval)} is not known")
    resolution_match = _RESOLUTION.fullmatch(resolution.upper())
    if not resolution_match:
        raise _header_error(name, f"the frame time resolution {_quote(resolution)} is not known")
    layout = _FrameLayout(
        frame_size=_read_whole_number(frame_size, 2**30, "frame size", name),
        head_size=_TOB3_HEAD_BYTES if header.format == "TOB3" else _TOB2_HEAD_BYTES,
        record_size=header.record_dtype.itemsize,
        validation_stamp=_read_whole_number(validation_stamp, 0xFFFF, "validation stamp", name),
        interval=int(interval_match[1]) * _NANOSECONDS_BY_UNIT[interval_match[2]],
        resolution=int(resolution_match[1] or 1) * _NANOSECONDS_BY_UNIT[resolution_match[2]],
    )
    room_for_records = layout.frame_size - layout.head_size - _FOOTER_BYTES
    if layout.records_per_frame < 1 or room_for_records % layout.record_size:
        raise _header_error(
            name, f"records of {layout.record_size} bytes do not fill frames of {layout.frame_size}"
        )
    if layout.interval * layout.records_per_frame > _LONGEST_FRAME:
        raise _header_error(name, f"the record interval {_quote(interval)} is too long for a frame")
    return layout


def _read_whole_number(entry: str, most: int, what: str, name: str) -> int:
    """Parse an entry of the header as a number from 0 to ``most``. ``what`` names the entry."""
    if not re.fullmatch("[0-9]{1,18}", entry) or int(entry) > most:
        raise _header_error(name, f"the {what} {_quote(entry)} is not a number from 0 to {most}")
    return int(entry)


def _find_appended_file(data: bytes, header: _TobHeader) -> int:
    """Return the offset at which another file was appended, or 0 if none was.

    The card's unused space may hold headers too, but those are from files created earlier. So a
    header counts only if its time of creation is not before this file's.
    """
    created = header.environment[7]
    for line in _FIRST_LINE.finditer(data, header.data_start):
        if _as_text(line[1]) >= created:
            return line.start()
    return 0


def _trusted_runs(body: Array, layout: _FrameLayout) -> tuple[Array, list[str]]:
    """Return a file's undamaged runs of records, oldest first, and its faults for a warning.

    ``body`` is the bytes after the header. The runs are an array of the type ``_RUN``. A frame with
    any run that cannot be trusted is left out whole.
    """
    is_stamped = _find_stamped_frames(body, layout)
    runs, broken_frames = _find_runs(body, np.flatnonzero(is_stamped), layout)
    is_sound = is_stamped.copy()
    is_sound[broken_frames] = False
    if len(runs):
        belongs = _find_runs_that_belong(runs, is_sound, layout)
        is_sound[runs["frame"][~belongs]] = False
        runs = runs[is_sound[runs["frame"]]]
    if not len(runs):
        if is_sound[0]:  # A valid first frame without records is an empty table, and no fault.
            return runs, []
        return runs, [f"none of its {len(is_sound)} frames is valid, so it is unused or damaged"]

    faults = []
    lost_frames = np.flatnonzero(~is_sound[: _count_frames_in_use(body, runs, is_stamped, layout)])
    if len(lost_frames):
        faults.append(
            f"left out {_plural(len(lost_frames), 'damaged frame')} (up to "
            f"{_plural(len(lost_frames) * layout.records_per_frame, 'record')}), the first "
            f"{lost_frames[0] * layout.frame_size} bytes after the header"
        )
    runs = np.roll(runs, -_find_oldest_run(body, runs, layout))
    if layout.has_record_numbers:
        steps_back = np.flatnonzero(_records_missing_after(runs)[:-1] < 0)
        if len(steps_back):
            faults.append(
                f"the record numbers go back to {runs['number'][steps_back[0] + 1]}, so the "
                "records from there on, which were kept, may be from an earlier use of the card"
            )
    return runs, faults


def _uint32_at(body: Array, offsets: Array) -> Array:
    """Read the little-endian unsigned four-byte integers at these offsets, as int64."""
    return sliding_window_view(body, 4)[offsets].view("<u4").ravel().astype(np.int64)


def _find_stamped_frames(body: Array, layout: _FrameLayout) -> Array:
    """Return a mask of the frames that bear the file's validation stamp. Unused space lacks it.

    The validation stamp is a 16-bit number in the upper half of a frame's footer.
    """
    starts = np.arange(len(body) // layout.frame_size) * layout.frame_size
    footers = _uint32_at(body, starts + layout.frame_size - _FOOTER_BYTES)
    # Erased space would pass for frames where the stamp is 0 or 65535.
    is_erased = ((footers == 0) | (footers == 0xFFFFFFFF)) & (_uint32_at(body, starts) == footers)
    # A full file may overwrite its oldest frames, and each such lap inverts the validation stamp.
    stamps = (layout.validation_stamp, layout.validation_stamp ^ 0xFFFF)
    is_stamped: Array = np.isin(footers >> 16, stamps) & ~is_erased
    return is_stamped


def _find_runs(body: Array, frames: Array, layout: _FrameLayout) -> tuple[Array, Array]:
    """Return the runs of records in some frames, in file order, and the broken frames' indices.

    ``frames`` holds indices of frames in ``body``. A run is a head, consecutive records and a
    footer. A frame is one run, or if its footer flags it as minor, a chain of shorter runs whose
    footers give their sizes. So all frames are read together from their ends: each pass takes one
    more run from every frame that has bytes left. A broken frame gives no runs at all.
    """
    found = [np.empty(0, _RUN)]
    broken = []
    ends = (frames + 1) * layout.frame_size
    for depth in range(_MOST_RUNS_PER_FRAME):
        if not len(frames):
            break
        is_last_run = depth == 0
        bytes_left = ends - frames * layout.frame_size
        footers = _uint32_at(body, ends - _FOOTER_BYTES)
        is_minor = (footers & _MINOR_FLAG) != 0
        is_empty = (footers & _EMPTY_FLAG) != 0
        sizes = np.where(is_minor, footers & _SIZE_MASK, bytes_left)
        if is_last_run:
            sizes[is_empty & (sizes == 0)] = layout.frame_size
        counts, excess_bytes = np.divmod(
            sizes - layout.head_size - _FOOTER_BYTES, layout.record_size
        )
        # The validation stamps within a frame are not checked, because a run that was begun before
        # this file bears the previous file's validation stamp.
        is_sound = (
            (is_minor | is_last_run)
            & ((sizes == bytes_left) | (sizes <= bytes_left - _FOOTER_BYTES))
            & np.where(is_empty, sizes >= _FOOTER_BYTES, (counts >= 0) & (excess_bytes == 0))
        )
        has_records = is_sound & ~is_empty & (counts > 0)
        head_offsets = (ends - sizes)[has_records]
        nanoseconds = _uint32_at(body, head_offsets + 4) * layout.resolution
        runs = np.zeros(len(head_offsets), _RUN)
        runs["frame"] = frames[has_records]
        runs["start"] = head_offsets + layout.head_size
        runs["count"] = counts[has_records]
        runs["time"] = _uint32_at(body, head_offsets) * _SECOND + nanoseconds
        if layout.has_record_numbers:
            runs["number"] = _uint32_at(body, head_offsets + 8)
        found.append(runs)
        broken += [frames[~is_sound], runs["frame"][nanoseconds >= _SECOND]]
        has_more = is_sound & (sizes < bytes_left)
        frames = frames[has_more]
        ends = (ends - sizes)[has_more]
    # Any frames that are still left have more runs than is possible.
    broken_frames = np.concatenate([*broken, frames])
    runs = np.concatenate(found)
    runs = runs[~np.isin(runs["frame"], broken_frames)]
    return runs[np.argsort(runs["start"], kind="stable")], broken_frames


def _records_missing_after(runs: Array) -> Array:
    """Count the record numbers skipped after each run of records. A step back counts as negative.

    The first run is taken to follow the last, as in a full file that overwrites its oldest frames.
    """
    missing: Array = np.roll(runs["number"], -1) - runs["number"] - runs["count"]
    return missing.astype(np.int32)  # The numbers start again after 2**32.


def _find_runs_that_belong(runs: Array, is_sound: Array, layout: _FrameLayout) -> Array:
    """Return a mask of the runs of records that belong to this file, and not to unused space.

    One unused frame in 32768 bears the file's validation stamp by chance. ``is_sound`` marks the
    undamaged frames. A run belongs if its frame is the first or is next to an undamaged frame,
    unless the record numbers go back there. It also belongs if its record numbers link up with a
    neighbouring run's numbers.
    """
    frames = runs["frame"]
    padded = np.pad(is_sound, 1)
    has_neighbour: Array = padded[frames] | padded[frames + 2] | (frames == 0)
    if not layout.has_record_numbers:
        return has_neighbour
    # Two runs link up if the unsound frames between them can hold the records that are missing.
    unsound_so_far = np.cumsum(~is_sound)[frames]
    unsound_until_next = np.append(np.diff(unsound_so_far), 0)
    missing_counts = _records_missing_after(runs)
    links_to_next = (missing_counts >= 0) & (
        missing_counts <= unsound_until_next * layout.records_per_frame
    )
    is_linked = links_to_next | np.roll(links_to_next, 1)
    goes_forward = np.append(missing_counts[:-1] >= 0, True)
    belongs: Array = is_linked | (has_neighbour & goes_forward & np.roll(goes_forward, 1))
    # The very first run counts, unless others make a chain without it.
    belongs[0] |= frames[0] == 0 and not is_linked[1:].any()
    return belongs


def _count_frames_in_use(body: Array, runs: Array, is_stamped: Array, layout: _FrameLayout) -> int:
    """Count the frames that the logger has written, damaged or not. The rest is unused space.

    After the last good run of records, a damaged frame is told from unused space by having the next
    record number, or by bearing the file's validation stamp (``is_stamped``).
    """
    last = runs[-1]
    count = int(last["frame"]) + 1
    if layout.has_record_numbers and count < len(is_stamped):
        next_number = _uint32_at(body, np.array([count * layout.frame_size + 8]))[0]
        if next_number == last["number"] + last["count"]:
            count += 1
    # `argmin` finds the first False, and so counts the leading Trues.
    stamped_in_a_row = int(np.append(is_stamped[count:], False).argmin())
    return count + stamped_in_a_row


def _find_oldest_run(body: Array, runs: Array, layout: _FrameLayout) -> int:
    """Return the index of the run of records that was written first.

    It is 0 unless the file filled up and began a second lap, overwriting its oldest frames. In
    TOB2, the earlier lap begins where the validation stamp changes. In TOB3 it begins where the
    record numbers fall most, provided that they run on from the end of the file to its start.
    """
    validation_stamps = (
        _uint32_at(body, (runs["frame"] + 1) * layout.frame_size - _FOOTER_BYTES) >> 16
    )
    if not layout.has_record_numbers:
        return int((validation_stamps != validation_stamps[0]).argmax())
    missing_counts = _records_missing_after(runs)
    newest_index = int(missing_counts.argmin())
    oldest_index = (newest_index + 1) % len(runs)
    # If records are missing at the end of the file, only the validation stamps show a second lap.
    if missing_counts[-1] == 0 or (
        missing_counts[-1] > 0
        and validation_stamps[newest_index] != validation_stamps[oldest_index]
    ):
        return oldest_index
    return 0
