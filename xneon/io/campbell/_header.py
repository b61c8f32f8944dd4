"""The lines of text with which a binary table begins."""

import csv
from dataclasses import dataclass

import numpy as np

from xneon._errors import InputError
from xneon.io.campbell._fields import FieldType, as_text, field_type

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
