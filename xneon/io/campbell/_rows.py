"""The records that a file holds, however they were laid out in it."""

from dataclasses import dataclass

from xneon._typing import Array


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
