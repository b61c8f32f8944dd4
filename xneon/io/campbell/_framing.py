"""What the header of a TOB2 or TOB3 file says about its frames."""

import re
from dataclasses import dataclass

from xneon.io.campbell._fields import SECOND
from xneon.io.campbell._header import TobHeader, bad_header, quoted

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
