"""TOB2 and TOB3: records in frames, on a card whose unused space holds older data."""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xneon._errors import InputError
from xneon._typing import Array
from xneon.io.campbell._fields import as_text, as_times
from xneon.io.campbell._framing import Framing, read_framing
from xneon.io.campbell._header import TobHeader
from xneon.io.campbell._rows import TobRecords, counted
from xneon.io.campbell._runs import RUN, find_runs, stamped, stamps, words
from xneon.io.campbell._sequence import belonging, gaps, oldest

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
