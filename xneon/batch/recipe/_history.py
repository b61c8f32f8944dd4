"""Turns the dated rows of one site into periods that follow one another."""

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby, zip_longest
from typing import Any, Generic, NamedTuple, TypeVar

import pandas as pd

from xneon._errors import InputError
from xneon._toml_files import Table
from xneon.batch.recipe._arguments import is_array
from xneon.batch.recipe._overrides import Address
from xneon.batch.recipe._site_table import SiteRow
from xneon.catalog._quantities import ALTITUDE
from xneon.meaning._site import read_position
from xneon.units._parsing import parse_unit

T = TypeVar("T")
U = TypeVar("U")
ERA = "era"
_DAY, _MINUTE = pd.Timedelta("1D"), pd.Timedelta("1min")


class Era(NamedTuple, Generic[T]):
    """It lasts until the next begins; the first has no `start`. None is what no row covers."""

    start: pd.Timestamp | None
    content: T | None


def history(rows: Sequence[SiteRow]) -> list[Era[dict[Address, Any]]]:
    """A blank cell leaves a value as it was. A row without dates holds where no other does."""
    if faulty := [row.error for row in rows if row.error]:
        raise InputError(faulty[0])
    if len({date.tz is None for row in rows for date in (row.start, row.end) if date}) > 1:
        raise InputError(
            f"{rows[0].place}: only some of this site's dates have a zone. Write all alike."
        )
    undated = [row for row in rows if not (row.start or row.end)]
    _refuse_twins(undated)
    usual = _cells_of(undated) if undated else None
    dated = sorted(
        (row for row in rows if row.start or row.end),
        key=lambda r: (r.start is not None, r.start or r.end),
    )
    for _, twins in groupby(dated, lambda row: (row.start, row.start or row.end)):
        _refuse_twins(list(twins))
    eras, cells = [Era(None, usual)], usual or {}
    for row, later in zip_longest(dated, dated[1:]):
        start, end = row.start or eras[-1].start, _end_of(row, later)
        cells = (eras[-1].content or cells) | row.cells
        if eras[-1].start == start:
            eras.pop()
        eras.append(Era(start, cells))
        if end and not (later and later.start == end):
            eras.append(Era(end, usual))
    return eras


def _cells_of(rows: Sequence[SiteRow]) -> dict[Address, Any]:
    return {address: value for row in rows for address, value in row.cells.items()}


def _refuse_twins(rows: Sequence[SiteRow]) -> None:
    cells = _cells_of(rows)
    for row in rows:
        for address in (address for address in row.cells if row.cells[address] != cells[address]):
            raise InputError(
                f"{row.place} and a later row give different values of {'.'.join(address[1:])} for "
                "the same time. Give each its date in a column start, or remove one."
            )


def _end_of(row: SiteRow, later: SiteRow | None) -> pd.Timestamp | None:
    """One that is written as the last day or minute before the next row's start leaves no gap."""
    if row.start and row.end and row.end <= row.start:
        raise InputError(f"{row.place}: the end is not after the start. Correct one of them.")
    if row.end is None or later is None or later.start is None or later.start == row.start:
        return row.end
    gap = later.start - row.end
    if gap < pd.Timedelta(0):
        raise InputError(f"{row.place} ends after {later.place} begins. Correct one of the dates.")
    closes = gap <= _MINUTE or (gap == _DAY and row.end == row.end.normalize())
    return later.start if closes else row.end


def mapped(eras: Sequence[Era[T]], function: Callable[[T], U]) -> list[Era[U]]:
    """Neighbours that become equal are one."""
    found = [Era(start, None if own is None else function(own)) for start, own in eras]
    return [next(run) for _, run in groupby(found, lambda era: repr(era.content))]


def contents(eras: Sequence[Era[T]]) -> list[T]:
    return [era.content for era in eras if era.content is not None]


def with_own_dates(call: str, eras: list[Era[Table]]) -> list[Era[Table]]:
    """A barometer's tests take a history themselves, and so can see across its changes."""
    if len(eras) == 1 or call not in ("baro.screen", "baro.process"):
        return eras
    common: Table = {}
    places = [read_position(values.get("altitude"), "", ALTITUDE) for values in contents(eras)]
    if len(set(places)) > 1 and all(places):
        # It only sets the range, which is then what any of them allows.
        metres = [number * parse_unit(units).scale for number, units in filter(None, places)]
        common["altitude"] = {"dim": ERA, "values": metres, "units": "m"}
    certificates = mapped(eras, lambda values: values.get("calibration") or None)
    tables = contents(certificates)
    zoned = any(era.start is not None and era.start.tz for era in eras)
    is_whole = all(values.get("calibration") for values in contents(eras))
    if len(tables) > 1 and is_whole and not zoned:
        ends = [*(era.start for era in certificates[1:]), None]
        common["calibration"] = [
            {"start": start, "end": end, **each}
            if isinstance(each, Mapping) and not is_array(each)
            else each
            for (start, own), end in zip(certificates, ends, strict=True)
            for each in (own if isinstance(own, list) else [own] if own else [])
        ]
    return mapped(eras, lambda values: values | common)
