"""Sorts one site's files into series, and checks that they can lie on one time axis.

Files that share most of their variables are one series, and follow one another. Others are from
other instruments, and lie side by side.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from xneon._errors import InputError
from xneon._typing import Array
from xneon._warn import warn
from xneon.io._relabel import renamed
from xneon.io.join._overlaps import Overlap, overlaps
from xneon.io.join._part import FilePart, listed
from xneon.io.join._timeline import shared, step_of, united
from xneon.timeaxis._clock import SECOND, in_microseconds
from xneon.units._parsing import unit_as_found

_UNITS = (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1))


@dataclass(eq=False)
class FileSeries:
    table: str
    names: set[Hashable] = field(default_factory=set)
    parts: list[FilePart] = field(default_factory=list)

    @cached_property
    def times(self) -> Array:
        return united([part.stamps for part in self.parts])

    @property
    def labels(self) -> set[str]:
        return {part.label for part in self.parts if part.label}

    @property
    def weight(self) -> tuple[bool, int]:
        """What the caller has named counts most, and then what has the most values."""
        values = sum(len(part.stamps) * len(part.along_time) for part in self.parts)
        return not all(part.found for part in self.parts), values


def series_of(parts: Sequence[FilePart], counters: Collection[str]) -> list[FileSeries]:
    groups: list[FileSeries] = []
    for part in parts:
        names = part.along_time.difference(counters)
        for group in groups:
            alike = 2 * len(names & group.names) >= max(min(len(names), len(group.names)), 1)
            if (alike or names == group.names) and not _are_other_tables(part.table, group.table):
                break
        else:
            groups.append(group := FileSeries(part.table))
        group.names |= names
        group.parts.append(part)
    return groups


def _are_other_tables(one: str, other: str) -> bool:
    return bool(one and other) and one != other


def fitting_together(
    parts: list[FilePart], counters: Collection[str], left_out: dict[str, str]
) -> list[FilePart]:
    """A site's files, which are in the order of their first times, as they can be joined."""
    groups = series_of(parts, counters)
    main = max(groups, key=lambda group: group.weight)
    for group in list(groups):
        if group is not main and (why := _misfit(main, group)):
            if not all(part.found for part in group.parts):
                raise InputError(
                    f"{listed(group.parts)} cannot lie on one time axis with the other files, "
                    f"since it has {why}. Open them separately, or leave some out with exclude=."
                )
            files = (name for part in group.parts for name in part.names)
            left_out |= dict.fromkeys(files, f"has {why}. Open it separately.")
            groups.remove(group)
    number = {id(part): n for n, group in enumerate(groups) for part in group.parts}
    parts = [part for part in parts if id(part) in number]
    numbers = [number[id(part)] for part in parts]
    found = list(overlaps(parts, counters))
    _check_overlaps([each for each in found if number[id(each.earlier)] == number[id(each.later)]])
    _warn_of_renaming(parts, counters)
    clashes: dict[int, set[Hashable]] = defaultdict(set)
    for each in found:
        if (one := number[id(each.earlier)]) != (other := number[id(each.later)]):
            clashes[max(one, other)].update(each.names, each.constants)
    for n, names in clashes.items():
        _warn_of_clashes(groups[n], names, n)
    if len(groups) > 1:
        # Each table has its own count.
        parts = [replace(p, ds=p.ds.drop_vars(counters, errors="ignore")) for p in parts]
    return [_set_apart(part, clashes[n], n) for part, n in zip(parts, numbers, strict=True)]


def _misfit(main: FileSeries, other: FileSeries) -> str:
    """Why the rows of one series are not those of another, if they are not."""
    first = main.parts[0]
    if other.parts[0].axis not in first.times:
        return ""
    if main.labels and other.labels and main.labels != other.labels:
        return f"averages labelled by their {other.labels.pop()}, unlike {first.name}"
    low, high = max(main.times[0], other.times[0]), min(main.times[-1], other.times[-1])
    mine, theirs = (t[(t >= low) & (t <= high)] for t in (main.times, other.times))
    common = len(shared(mine, theirs)[0])
    step, own_step = step_of(main.times), step_of(other.times)
    if step is not None and step == own_step:
        fits = 2 * common >= min(len(mine), len(theirs))
        return "" if fits else f"its times between those of {first.name}"
    # The few rows of another table may all be on these times, and yet be its daily means.
    coarser = step is not None and step not in np.diff(in_microseconds(other.times))
    coarser &= _are_other_tables(main.table, other.table)
    if low > high:
        # A logger's program may change its step, and keep its variables.
        too_few = not coarser and (step is None or own_step is None)
        fits = too_few or not main.names.isdisjoint(other.names)
    else:
        fits = not coarser and common > 0.6 * max(len(mine), len(theirs))
    return "" if fits else f"{_in_words(own_step)}, and {first.name} {_in_words(step)}"


def _in_words(step: int | None) -> str:
    if step is None:
        return "no regular step"
    seconds = step / SECOND
    unit, size = next(each for each in _UNITS if seconds % each[1] == 0 or each[1] == 1)
    return f"a step of {seconds / size:g} {unit}"


def _check_overlaps(found: list[Overlap]) -> None:
    """Within a series, a few other values are a clock's step or a correction. Many are not."""
    differing = [each for each in found if each.names]
    for earlier, later, names, rows, *_ in differing:
        if 2 * len(rows) > max(len(later.stamps), 2):
            raise InputError(
                f"{earlier.name} and {later.name} cover the same times with different values of "
                f"{names[0]!r}, so they cannot be joined along time. If they are two sites or two "
                "versions, open them separately, or leave one out with exclude=."
            )
    for earlier, later, names, rows, *_ in differing[:1]:
        warn(
            f"{later.name} repeats {len(rows)} time(s) of {earlier.name} with other values of "
            f"{names[0]!r} ({len(differing)} file(s) do so), as when a clock is set back. The "
            "values of the earlier file are used."
        )
    for each in [each for each in found if len(each.between)][:1]:
        warn(
            f"{each.later.place(each.between[0])}: {len(each.between)} time(s) fall between those "
            f"of {each.earlier.name}, as when a clock is set back. All rows were kept, and put in "
            "order. Check these times."
        )


def _warn_of_renaming(parts: Sequence[FilePart], counters: Collection[str]) -> None:
    """A variable that ends for good just where another of the same dimension begins."""
    firsts: dict[Hashable, FilePart] = {}
    lasts: dict[Hashable, FilePart] = {}
    for part in parts:
        for name in sorted(part.along_time.difference(counters), key=str):
            firsts.setdefault(name, part)
            if name not in lasts or part.stamps[-1] >= lasts[name].stamps[-1]:
                lasts[name] = part
    starts = sorted({part.stamps[0] for part in parts})
    begun: dict[tuple[object, object], list[Hashable]] = defaultdict(list)
    for name, part in firsts.items():
        begun[part.stamps[0], _dimension_of(part, name)].append(name)
    pairs = {}
    for name, part in lasts.items():
        following = bisect_right(starts, part.stamps[0])
        new = begun[starts[following], _dimension_of(part, name)] if following < len(starts) else []
        if new and _takes_over(firsts[new[0]], part):
            pairs[name] = new.pop(0)
    for old, new_name in list(pairs.items())[:1]:
        more = f" So it is with {len(pairs) - 1} more." if len(pairs) > 1 else ""
        warn(
            f"{old!r} ends with {lasts[old].name}, and {new_name!r} begins with "
            f"{firsts[new_name].name}. They are kept apart.{more} If a column was renamed, pass "
            f"rename={{{old!r}: {new_name!r}}}."
        )


def _takes_over(later: FilePart, earlier: FilePart) -> bool:
    """Rather than running beside it."""
    common = len(shared(earlier.stamps, later.stamps)[0])
    return bool(later.stamps[-1] > earlier.stamps[-1]) and 2 * common <= len(earlier.stamps)


def _dimension_of(part: FilePart, name: Hashable) -> object:
    return unit_as_found(part.ds.variables[name].attrs.get("units")).dimension


def _own_name(name: Hashable, number: int) -> str:
    return f"{name}_file{number + 1}"


def _warn_of_clashes(group: FileSeries, names: set[Hashable], number: int) -> None:
    if names:
        new = ", ".join(repr(_own_name(name, number)) for name in sorted(names, key=str))
        warn(
            f"{listed(group.parts)} and other files have different variables of the same name. "
            f"Its own are now {new}."
        )


def _set_apart(part: FilePart, names: set[Hashable], number: int) -> FilePart:
    renames = {str(name): _own_name(name, number) for name in names if name in part.ds.variables}
    return replace(part, ds=renamed(part.ds, renames)) if renames else part
