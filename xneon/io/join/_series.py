"""Sort files into sites and series, and check that they agree where their times overlap.

Files that share most of their variables are one series, and follow one another. Others are from
other instruments, and lie side by side.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import Message, Rename, option
from xneon._typing import Array
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.companions._sources import label_text
from xneon.io._options import renamed
from xneon.io._parts import FilePart, as_index, listed, shared, step_of, united
from xneon.io.join._results import is_result_file, of_sites
from xneon.io.text._cells import fold
from xneon.io.text._stored import read_stored
from xneon.meaning._site import SITE, site_coordinate, stated_position
from xneon.timeaxis._clock import SECOND, in_microseconds
from xneon.units._parsing import unit_as_found

# A logger's binary file and its text hold the same number to seven digits.
_SAME = 1e-6
_COMPARED_AT_ONCE = 2**21


class Overlap(NamedTuple):
    """Where two files that cover the same span disagree."""

    earlier: FilePart
    later: FilePart
    # The variables that differ, and the rows of the later file at which any does.
    names: list[Hashable]
    rows: Array
    # The rows of the later file that fall between the earlier one's, where that has no gap.
    between: Array
    # The numbers without a time axis that differ, such as an altitude.
    constants: list[Hashable]


def overlaps(parts: Sequence[FilePart], counters: Collection[str]) -> Iterator[Overlap]:
    """`parts` are in the order of their first times."""
    open_parts: list[FilePart] = []
    for part in parts:
        open_parts = [each for each in open_parts if _reaches(each, part)]
        for earlier in list(open_parts):
            found, covered = _compared(earlier, part, counters)
            if found.names or len(found.between) or found.constants:
                yield found
            # Downloads that each repeat all the earlier ones need only be compared in turn.
            if covered and earlier.along_time <= part.along_time and not found.names:
                open_parts.remove(earlier)
        open_parts.append(part)


def _reaches(earlier: FilePart, later: FilePart) -> bool:
    return bool(earlier.stamps[-1] >= later.stamps[0])


def _compared(
    earlier: FilePart, later: FilePart, counters: Collection[str]
) -> tuple[Overlap, bool]:
    names, rows = [], np.empty(0, np.intp)
    between, covered = rows, False
    for axis in (axis for axis in later.times if axis in earlier.times):
        theirs, own = shared(earlier.times[axis], later.times[axis])
        differs = np.zeros(len(own), bool)
        ones, others = earlier.ds.variables, later.ds.variables
        compared = [
            name
            for name in sorted(earlier.along_time & later.along_time if len(own) else (), key=str)
            if name not in counters and axis in ones[name].dims
            if _same_shape(ones[name], others[name], axis)
        ]
        unequal = set()
        for piece, name, found in _differing(earlier.ds, later.ds, compared, axis, theirs, own):
            differs[piece] |= found
            unequal |= {name} if found.any() else set()
        names += [name for name in compared if name in unequal]
        if axis == later.axis or not len(rows):
            rows = own[differs]
        if axis == later.axis == earlier.axis:
            between, covered = (
                _between(earlier.stamps, later.stamps, own),
                len(own) == len(earlier.stamps),
            )
    return Overlap(earlier, later, names, rows, between, _constants(earlier, later)), covered


def _constants(earlier: FilePart, later: FilePart) -> list[Hashable]:
    theirs = earlier.ds.variables
    return [
        name
        for name, own in later.ds.variables.items()
        if not own.dims and own.dtype.kind in "iuf" and name in theirs and not theirs[name].dims
        if not own.equals(theirs[name])
    ]


def _same_shape(one: xr.Variable, other: xr.Variable, axis: Hashable) -> bool:
    if one.dims != other.dims or one.ndim == 1:
        return one.dims == other.dims
    return {**one.sizes, axis: 0} == {**other.sizes, axis: 0}


def _differing(
    one: xr.Dataset,
    other: xr.Dataset,
    names: list[Hashable],
    axis: Hashable,
    theirs: Array,
    own: Array,
) -> Iterator[tuple[slice, Hashable, Array]]:
    """Where each variable differs, for some shared rows at a time. A gap differs from nothing."""
    if not names:
        return
    across = sum(one.variables[name].size for name in names) // one.sizes[axis]
    step = max(_COMPARED_AT_ONCE // max(across, 1), 1)
    for start in range(0, len(own), step):
        piece = slice(start, start + step)
        sides = [
            _rows_of(ds, names, axis, as_index(rows[piece]))
            for ds, rows in ((one, theirs), (other, own))
        ]
        for name, a, b in zip(names, *sides, strict=True):
            if not (a == b).all():
                packings = (
                    ds.variables[name].encoding.get("scale_factor", 0) for ds in (one, other)
                )
                close = np.isclose(a, b, _SAME, 0.75 * max(abs(float(step)) for step in packings))
                apart = ~(close | pd.isna(a) | pd.isna(b))
                yield piece, name, apart.reshape(len(apart), -1).any(axis=1)


def _rows_of(
    ds: xr.Dataset, names: list[Hashable], axis: Hashable, rows: slice | Array
) -> Iterator[Array]:
    stored = read_stored(ds, names, rows)
    for name in names:
        variable = ds.variables[name]
        yield (
            stored[name]
            if name in stored
            else np.moveaxis(variable.isel({axis: rows}).values, variable.get_axis_num(axis), 0)
        )


def _between(earlier: Array, later: Array, shared_rows: Array) -> Array:
    inside = np.arange(np.searchsorted(later, earlier[0]), np.searchsorted(later, earlier[-1]))
    inside = np.setdiff1d(inside, shared_rows, assume_unique=True)
    if not len(inside) or (step := step_of(earlier)) is None or step != step_of(later):
        return inside[:0]
    after = np.searchsorted(earlier, later[inside], "right")
    steps = in_microseconds(earlier[after]) - in_microseconds(earlier[after - 1])
    gapless: Array = inside[steps <= step]
    return gapless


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
                    f"since it has {why}. Open them separately, or leave some out with "
                    + option("exclude")
                    + "."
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
                "versions, open them separately, or leave one out with " + option("exclude") + "."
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
            + Message(Rename(str(old), str(new_name)))
            + "."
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


_POSITION = (
    *(("latitude", LATITUDE), ("longitude", LONGITUDE)),
    *(("altitude", ALTITUDE), ("altitude", GROUND_ALTITUDE)),
)


class Sites(NamedTuple):
    """Each site's files. A lone site may have no name, and then has no dimension."""

    parts: dict[str, list[FilePart]]
    dim: Hashable = SITE


def by_site(parts: list[FilePart], counters: Collection[str]) -> Sites:
    parts, dim = _split(parts)
    if not _are_several(parts, {fold(part.site) for part in parts} - {""}):
        if not _stations_side_by_side(parts, counters):
            return Sites({"": parts})
        parts = [replace(part, site=part.station or part.site) for part in parts]
    names: dict[str, str] = {}
    sites = defaultdict(list)
    for part in parts:
        if not (site := part.site or part.station):
            raise InputError(
                f"The files are of several sites, and {part.name} does not say of which it is. "
                "Open each site separately, or leave it out with " + option("exclude") + "."
            )
        sites[names.setdefault(fold(site), site)].append(_located(part, dim))
    return Sites(_fitted(dict(sorted(sites.items()))), dim)


def _are_several(parts: Sequence[FilePart], names: Collection[object]) -> bool:
    """The outputs of a run lie along the sites, however few are done."""
    return len(names) > 1 or any(part.of_a_run for part in parts)


def _fitted(sites: dict[str, list[FilePart]]) -> dict[str, list[FilePart]]:
    owned = [(site, part) for site, own in sites.items() for part in own]
    if all(is_result_file(part.ds) for _, part in owned):
        _check_windows([part for _, part in owned])
        fitted = of_sites([part.ds for _, part in owned], [site for site, _ in owned])
        for (_, part), ds in zip(owned, fitted, strict=True):
            part.ds = ds
    return sites


def _check_windows(parts: Sequence[FilePart]) -> None:
    """All sites share one time axis, and its bounds. Months differ by a tenth."""
    windowed = [part for part in parts if part.bounds and part.stamps.dtype.kind == "M"]
    lengths = [np.ptp(p.ds.variables[p.bounds].isel({p.axis: 0}).values) for p in windowed]
    if lengths and max(lengths) > 1.2 * min(lengths):
        short, long = (windowed[int(find(lengths))] for find in (np.argmin, np.argmax))
        raise InputError(
            f"{short.name} has windows of {pd.Timedelta(min(lengths))} and {long.name} of "
            f"{pd.Timedelta(max(lengths))}, so they cannot share a time axis. Give all sites one "
            "period, or leave some out with " + option("exclude") + "."
        )


def _split(parts: list[FilePart]) -> tuple[list[FilePart], Hashable]:
    """Files that have their sites as a coordinate, and differ in it, give a part for each site."""
    dims = {id(part): site_coordinate(part.ds) for part in parts}
    labels = {
        id(part): tuple(map(label_text, part.ds[dim].values.ravel()))
        for part in parts
        if (dim := dims[id(part)])
    }
    # A coordinate says more than an attribute, which may have another name for the same site.
    named = {labels.get(id(part), (part.site,)) for part in parts} - {("",)}
    if not _are_several(parts, named):
        return [replace(p, site="") if id(p) in labels else p for p in parts], SITE
    split = []
    for part in parts:
        dim = dims[id(part)]
        for number, label in enumerate(labels.get(id(part), ())):
            one = part.ds.isel({dim: number}, missing_dims="ignore").drop_vars([dim])
            split.append(replace(part, ds=one, site=label))
        split += [] if dim else [part]
    return split, next(filter(None, dims.values()), SITE)


def _stations_side_by_side(parts: Sequence[FilePart], counters: Collection[str]) -> bool:
    """Whether stations measure the same things at the same time. Else one has followed another."""
    changes = []
    for series in series_of([replace(part, table="") for part in parts], counters):
        named = [part for part in series.parts if part.station]
        for one, other in pairwise(named):
            if fold(one.station) != fold(other.station):
                overlap = min(one.stamps[-1], other.stamps[-1]) - other.stamps[0]
                shortest = min(part.stamps[-1] - part.stamps[0] for part in (one, other))
                if overlap >= shortest / 2:
                    return True
                changes.append((one, other))
    for one, other in changes[:1]:
        warn(
            f"{other.name} is from the station {other.station!r}, but {one.name} from "
            f"{one.station!r}. They were joined as one site's. If it is another's, leave it out "
            "with " + option("exclude") + "."
        )
    return False


def _located(part: FilePart, dim: Hashable) -> FilePart:
    """Global attributes cannot differ by site, so a position in them becomes coordinates."""
    coords: dict[str, xr.Variable] = {}
    for name, kind in _POSITION:
        is_known = not part.ds.variables.keys().isdisjoint([name, kind.standard_names[0]])
        if not is_known and (stated := stated_position(part.ds.attrs, kind)):
            attrs = {"standard_name": kind.standard_names[0], "units": stated.units}
            coords.setdefault(name, xr.Variable((), stated.value, attrs))
    return replace(part, ds=part.ds.drop_vars([dim], errors="ignore").assign_coords(coords))
