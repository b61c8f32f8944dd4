"""Sort files into sites and series, and check that they agree where their times overlap.

``group_by_site`` decides which site each file is of. ``fit_together`` then takes the files of one
site. Those that share most of their variables are one series, and follow one another in time. Other
series are from other instruments, and lie side by side. The last section compares the values of
files that overlap.

Throughout, ``record_columns`` names the columns that only number a logger's rows. They say nothing
about what a file measures, and are never compared.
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
from xneon.io._options import rename_variables
from xneon.io._parts import (
    FilePart,
    as_index,
    name_files,
    regular_step_of,
    shared_rows,
    union_of_times,
)
from xneon.io.join._results import fit_results_of_sites, is_result_file
from xneon.io.text._cells import fold_name
from xneon.io.text._stored import read_stored
from xneon.meaning._site import SITE, site_coordinate, stated_position
from xneon.timeaxis._clock import SECOND, in_microseconds
from xneon.units._parsing import parse_unit_leniently

# A logger's binary file and its text hold the same number to seven digits.
_RELATIVE_TOLERANCE = 1e-6
_VALUES_COMPARED_AT_ONCE = 2**21
_SECONDS_BY_UNIT = {"d": 86_400, "h": 3600, "min": 60}
# The coordinates of a site's position, each with a quantity that may give it, the best first.
_POSITION_COORDINATES = (
    ("latitude", LATITUDE),
    ("longitude", LONGITUDE),
    ("altitude", ALTITUDE),
    ("altitude", GROUND_ALTITUDE),
)


# Sites


class PartsBySite(NamedTuple):
    """The parts of each site by the site's name, and the name of the dimension of sites.

    A part is one file's data for one site. A lone site may have the name "", and the joined Dataset
    then has no dimension of sites.
    """

    parts: dict[str, list[FilePart]]
    dim: Hashable = SITE

    @property
    def all_parts(self) -> list[FilePart]:
        """Return the parts of all sites in one list, site by site."""
        return [part for site_parts in self.parts.values() for part in site_parts]


def group_by_site(parts: list[FilePart], record_columns: Collection[str]) -> PartsBySite:
    """Group the files' data (parts) by site. A single site gets the name "".

    The outputs of ``reprocess`` keep their site's name even if there is only one. Files that name
    no different sites, but different stations (loggers), are several sites only if the stations
    measured side by side. Names that differ only in case or punctuation are the same site.
    """
    parts, dim = _split_site_coordinates(parts)
    if not _needs_site_dim(parts, {fold_name(part.site) for part in parts} - {""}):
        if not _stations_are_side_by_side(parts, record_columns):
            return PartsBySite({"": parts})
        parts = [replace(part, site=part.station or part.site) for part in parts]
    first_spellings: dict[str, str] = {}
    by_site = defaultdict(list)
    for part in parts:
        site = part.site or part.station
        if not site:
            raise InputError(
                f"The files are of several sites, and {part.name} does not say of which it is. "
                "Open each site separately, or leave it out with " + option("exclude") + "."
            )
        site = first_spellings.setdefault(fold_name(site), site)
        by_site[site].append(_with_position_coordinates(part, dim))
    sites = PartsBySite(dict(sorted(by_site.items())), dim)
    if all(is_result_file(part.ds) for part in sites.all_parts):
        _fit_result_files(sites)
    return sites


def _needs_site_dim(parts: Sequence[FilePart], site_names: Collection[object]) -> bool:
    """Tell whether the joined Dataset needs a dimension of sites.

    It does for several sites, and for the outputs of ``reprocess``, however few are done.
    """
    return len(site_names) > 1 or any(part.is_run_output for part in parts)


def _split_site_coordinates(parts: list[FilePart]) -> tuple[list[FilePart], Hashable]:
    """Split each file that has a coordinate of sites into a ``FilePart`` for each site.

    Nothing is split if all files have the same sites, unless they are outputs of ``reprocess``.
    Return the parts, and the name for the dimension of sites.
    """
    coordinate_names = {part: name for part in parts if (name := site_coordinate(part.ds))}
    labels = {
        part: tuple(map(label_text, part.ds[name].values.ravel()))
        for part, name in coordinate_names.items()
    }
    # A coordinate says more than an attribute, which may have another name for the same site.
    site_lists = {labels.get(part, (part.site,)) for part in parts} - {("",)}
    if not _needs_site_dim(parts, site_lists):
        return [replace(part, site="") if part in labels else part for part in parts], SITE
    split = []
    for part in parts:
        if part not in coordinate_names:
            split.append(part)
            continue
        name = coordinate_names[part]
        for index, label in enumerate(labels[part]):
            site_ds = part.ds.isel({name: index}, missing_dims="ignore").drop_vars([name])
            split.append(replace(part, ds=site_ds, site=label))
    return split, next(iter(coordinate_names.values()), SITE)


def _stations_are_side_by_side(parts: Sequence[FilePart], record_columns: Collection[str]) -> bool:
    """Tell whether stations of different names measure the same things at the same time.

    They do if two of their files overlap for at least half the shorter file. If one station only
    follows another, it was probably renamed, and there is a warning. ``record_columns``, which only
    number a logger's rows, do not count as things measured.
    """
    name_changes = []
    tables_ignored = [replace(part, table_name="") for part in parts]
    for series in _group_into_series(tables_ignored, record_columns):
        for earlier, later in pairwise(part for part in series.parts if part.station):
            if fold_name(earlier.station) == fold_name(later.station):
                continue
            overlap = min(earlier.timestamps[-1], later.timestamps[-1]) - later.timestamps[0]
            shorter = min(part.timestamps[-1] - part.timestamps[0] for part in (earlier, later))
            if overlap >= shorter / 2:
                return True
            name_changes.append((earlier, later))
    if name_changes:
        earlier, later = name_changes[0]
        warn(
            f"{later.name} is from the station {later.station!r}, but {earlier.name} from "
            f"{earlier.station!r}. They were joined as one site's. If it is another's, leave it "
            "out with " + option("exclude") + "."
        )
    return False


def _with_position_coordinates(part: FilePart, site_dim: Hashable) -> FilePart:
    """Return a file's data with coordinates for the position that its global attributes state.

    Unlike attributes, coordinates can differ by site. A variable named ``site_dim`` is dropped.
    """
    coords: dict[str, xr.Variable] = {}
    for name, quantity in _POSITION_COORDINATES:
        standard_name = quantity.standard_names[0]
        if name in part.ds.variables or standard_name in part.ds.variables:
            continue
        if stated := stated_position(part.ds.attrs, quantity):
            attrs = {"standard_name": standard_name, "units": stated.units}
            coords.setdefault(name, xr.Variable((), stated.value, attrs))
    return replace(part, ds=part.ds.drop_vars([site_dim], errors="ignore").assign_coords(coords))


def _fit_result_files(sites: PartsBySite) -> None:
    """Give xneon's results for several sites the same units, labels and uncertainty sources.

    The Datasets in ``sites`` are replaced in place.
    """
    parts = sites.all_parts
    _check_window_lengths(parts)
    site_names = [site for site, site_parts in sites.parts.items() for _ in site_parts]
    fitted = fit_results_of_sites([part.ds for part in parts], site_names)
    for part, ds in zip(parts, fitted, strict=True):
        part.ds = ds


def _check_window_lengths(parts: Sequence[FilePart]) -> None:
    """Refuse results whose first averaging windows differ in length: sites share their bounds."""
    windowed = [part for part in parts if part.bounds_name and part.timestamps.dtype.kind == "M"]
    lengths = [
        np.ptp(part.ds.variables[part.bounds_name].isel({part.time_dim: 0}).values)
        for part in windowed
    ]
    # The margin is for months, which differ by a tenth.
    if lengths and max(lengths) > 1.2 * min(lengths):
        shortest = windowed[int(np.argmin(lengths))]
        longest = windowed[int(np.argmax(lengths))]
        raise InputError(
            f"{shortest.name} has windows of {pd.Timedelta(min(lengths))} and {longest.name} of "
            f"{pd.Timedelta(max(lengths))}, so they cannot share a time axis. Give all sites one "
            "period, or leave some out with " + option("exclude") + "."
        )


# The series of one site


@dataclass(eq=False)
class _FileSeries:
    """Files that share most of their variables, as those of one logger's table do."""

    table_name: str
    variable_names: set[Hashable] = field(default_factory=set)
    parts: list[FilePart] = field(default_factory=list)

    @cached_property
    def times(self) -> Array:
        """Return the union of the files' timestamps."""
        return union_of_times([part.timestamps for part in self.parts])

    @property
    def labels(self) -> set[str]:
        """Return whether the files' timestamps mark the "start" or "end" of averages, or both."""
        return {part.label for part in self.parts if part.label}

    @property
    def is_named_by_caller(self) -> bool:
        """Tell whether the caller named any of the files, rather than only their folder."""
        return not all(part.in_folder for part in self.parts)

    @property
    def value_count(self) -> int:
        """Count the values in all files, as rows times numeric variables."""
        return sum(len(part.timestamps) * len(part.numeric_names) for part in self.parts)

    def accepts(self, variable_names: frozenset[Hashable], table_name: str) -> bool:
        """Tell whether a file with these variables, from this logger table, belongs to the series.

        It does if the two have half of the smaller set of variables in common, or both have no
        variables, and they are not from different logger tables.
        """
        smaller_count = min(len(variable_names), len(self.variable_names))
        has_half_in_common = 2 * len(variable_names & self.variable_names) >= max(smaller_count, 1)
        is_alike = has_half_in_common or variable_names == self.variable_names
        return is_alike and not _are_different_tables(table_name, self.table_name)


def fit_together(
    parts: list[FilePart], record_columns: Collection[str], left_out: dict[str, str]
) -> list[FilePart]:
    """Check that one site's files can be joined, and return them as they are to be joined.

    ``parts`` are the files' data, in the order of their first timestamps. A series is the files
    that have most variables in common, such as one logger table. Files that cannot share the time
    axis of the main series are dropped, and added to ``left_out`` with the reason. Where two series
    use one name for different values, the later series' variable is renamed. ``record_columns``
    only number a logger's rows, and are dropped if there are several series.
    """
    all_series = _drop_misfits(_group_into_series(parts, record_columns), left_out)
    series_index = {part: index for index, series in enumerate(all_series) for part in series.parts}
    parts = [part for part in parts if part in series_index]
    within_series = []
    clashing_names: dict[int, set[Hashable]] = defaultdict(set)
    for overlap in _find_disagreements(parts, record_columns):
        earlier_index, later_index = series_index[overlap.earlier], series_index[overlap.later]
        if earlier_index == later_index:
            within_series.append(overlap)
        else:
            clashing_names[max(earlier_index, later_index)].update(
                overlap.names, overlap.constant_names
            )
    _check_disagreements(within_series)
    _warn_of_renamed_columns(parts, record_columns)
    for index, names in clashing_names.items():
        _warn_of_clashes(all_series[index], index, names)
    fitted = []
    for part in parts:
        index = series_index[part]
        if len(all_series) > 1:
            # Each table has its own count of records.
            part = replace(part, ds=part.ds.drop_vars(record_columns, errors="ignore"))
        fitted.append(_rename_clashes(part, index, clashing_names[index]))
    return fitted


def _group_into_series(
    parts: Sequence[FilePart], record_columns: Collection[str]
) -> list[_FileSeries]:
    """Group files into series, which have most variables in common, as one logger table's do.

    Each file joins the first series that accepts it. ``record_columns``, which only number a
    logger's rows, do not count as variables.
    """
    all_series: list[_FileSeries] = []
    for part in parts:
        names = part.numeric_names.difference(record_columns)
        for series in all_series:
            if series.accepts(names, part.table_name):
                break
        else:
            series = _FileSeries(part.table_name)
            all_series.append(series)
        series.variable_names |= names
        series.parts.append(part)
    return all_series


def _are_different_tables(first_name: str, second_name: str) -> bool:
    """Tell whether two names of logger tables differ. If either is unknown (""), they do not."""
    return bool(first_name and second_name) and first_name != second_name


def _drop_misfits(all_series: list[_FileSeries], left_out: dict[str, str]) -> list[_FileSeries]:
    """Return the series of files that can share a time axis with the main series.

    The main series has the most values, though a series with a file that the caller named comes
    first. The files of a series that does not fit are added to ``left_out`` with the reason, or
    refused if the caller named any of them.
    """
    main = max(all_series, key=lambda series: (series.is_named_by_caller, series.value_count))
    kept_series = []
    for series in all_series:
        reason = "" if series is main else _why_misfit(main, series)
        if not reason:
            kept_series.append(series)
        elif series.is_named_by_caller:
            raise InputError(
                f"{name_files(series.parts)} cannot lie on one time axis with the other files, "
                f"since it has {reason}. Open them separately, or leave some out with "
                + option("exclude")
                + "."
            )
        else:
            files = [name for part in series.parts for name in part.file_names]
            left_out |= dict.fromkeys(files, f"has {reason}. Open it separately.")
    return kept_series


def _why_misfit(main: _FileSeries, other: _FileSeries) -> str:
    """Say why another series of files cannot share the main series' time axis. "" means it can.

    The reason is worded to follow "it has".
    """
    first = main.parts[0]
    if other.parts[0].time_dim not in first.times:
        return ""  # It keeps a time dimension of its own.
    if main.labels and other.labels and main.labels != other.labels:
        return f"averages labelled by their {other.labels.pop()}, unlike {first.name}"

    # Only the span that both series cover is compared.
    start = max(main.times[0], other.times[0])
    end = min(main.times[-1], other.times[-1])
    main_times = main.times[(main.times >= start) & (main.times <= end)]
    other_times = other.times[(other.times >= start) & (other.times <= end)]
    shared_count = len(shared_rows(main_times, other_times)[0])
    main_step, other_step = regular_step_of(main.times), regular_step_of(other.times)
    if main_step is not None and main_step == other_step:
        # With equal steps, at least half of the timestamps must coincide.
        fits = 2 * shared_count >= min(len(main_times), len(other_times))
        return "" if fits else f"its times between those of {first.name}"

    # Another logger table may have too few rows to show its step, all of them on the main series'
    # times, and yet hold daily means. It is coarser if no two of its rows are one main step apart.
    is_coarser_table = (
        main_step is not None
        and main_step not in np.diff(in_microseconds(other.times))
        and _are_different_tables(main.table_name, other.table_name)
    )
    if start > end:
        # One series follows the other. They fit if a step is unknown, or if they have a variable
        # in common, since a logger's program may change its step and keep its variables.
        is_step_unknown = not is_coarser_table and (main_step is None or other_step is None)
        fits = is_step_unknown or not main.variable_names.isdisjoint(other.variable_names)
    else:
        fits = not is_coarser_table and shared_count > 0.6 * max(len(main_times), len(other_times))
    if fits:
        return ""
    return f"{_step_in_words(other_step)}, and {first.name} {_step_in_words(main_step)}"


def _step_in_words(microseconds: int | None) -> str:
    """Describe a time step for a message, as in "a step of 30 min". None is no regular step."""
    if microseconds is None:
        return "no regular step"
    seconds = microseconds / SECOND
    for unit, unit_seconds in _SECONDS_BY_UNIT.items():
        if seconds % unit_seconds == 0:
            return f"a step of {seconds / unit_seconds:g} {unit}"
    return f"a step of {seconds:g} s"


def _warn_of_renamed_columns(parts: Sequence[FilePart], record_columns: Collection[str]) -> None:
    """Warn if a column seems to have been renamed between two files.

    That is when a variable ends for good, and the next file begins a new variable of the same
    physical dimension. ``record_columns``, which only number a logger's rows, are ignored.
    """
    first_part: dict[Hashable, FilePart] = {}
    last_part: dict[Hashable, FilePart] = {}
    for part in parts:
        for name in sorted(part.numeric_names.difference(record_columns), key=str):
            first_part.setdefault(name, part)
            if name not in last_part or part.timestamps[-1] >= last_part[name].timestamps[-1]:
                last_part[name] = part

    # The variables by the time at which they begin, and by the dimension of their units.
    names_by_start: dict[tuple[object, object], list[Hashable]] = defaultdict(list)
    for name, part in first_part.items():
        names_by_start[part.timestamps[0], _unit_dimension(part, name)].append(name)
    file_starts = sorted({part.timestamps[0] for part in parts})
    successors = {}
    for name, part in last_part.items():
        next_file_index = bisect_right(file_starts, part.timestamps[0])
        if next_file_index < len(file_starts):
            candidates = names_by_start[file_starts[next_file_index], _unit_dimension(part, name)]
            if candidates and _takes_over(first_part[candidates[0]], part):
                successors[name] = candidates.pop(0)

    if successors:
        old, new = next(iter(successors.items()))
        more = f" So it is with {len(successors) - 1} more." if len(successors) > 1 else ""
        warn(
            f"{old!r} ends with {last_part[old].name}, and {new!r} begins with "
            f"{first_part[new].name}. They are kept apart.{more} If a column was renamed, pass "
            + Message(Rename(str(old), str(new)))
            + "."
        )


def _unit_dimension(part: FilePart, name: Hashable) -> object:
    """Return the physical dimension of a variable's units, such as that of a pressure."""
    return parse_unit_leniently(part.ds.variables[name].attrs.get("units")).dimension


def _takes_over(later: FilePart, earlier: FilePart) -> bool:
    """Tell whether a later file carries on from an earlier file, rather than running beside it.

    It must end later, and repeat at most half of the earlier file's timestamps.
    """
    shared_count = len(shared_rows(earlier.timestamps, later.timestamps)[0])
    ends_later = bool(later.timestamps[-1] > earlier.timestamps[-1])
    return ends_later and 2 * shared_count <= len(earlier.timestamps)


def _numbered_name(name: Hashable, series_index: int) -> str:
    """Add the number of a series of files to a variable's name, as in ``TA_file2``."""
    return f"{name}_file{series_index + 1}"


def _warn_of_clashes(series: _FileSeries, series_index: int, names: set[Hashable]) -> None:
    """Warn that these variables of a series of files are renamed, as other files use the names."""
    if names:
        new_names = [repr(_numbered_name(name, series_index)) for name in sorted(names, key=str)]
        warn(
            f"{name_files(series.parts)} and other files have different variables of the same "
            f"name. Its own are now {', '.join(new_names)}."
        )


def _rename_clashes(part: FilePart, series_index: int, names: set[Hashable]) -> FilePart:
    """Return a file's data with its series' number added to these names, as in ``TA_file2``."""
    renames = {
        str(name): _numbered_name(name, series_index) for name in names if name in part.ds.variables
    }
    return replace(part, ds=rename_variables(part.ds, renames)) if renames else part


# Files that overlap


class _Overlap(NamedTuple):
    """The comparison of two files whose times overlap."""

    earlier: FilePart
    later: FilePart
    # The variables that differ at shared timestamps, and the later file's rows at which any does.
    names: list[Hashable]
    differing_rows: Array
    # The later file's rows whose times fall between two consecutive steps of the earlier file.
    interleaved_rows: Array
    # The scalar variables that differ, such as an altitude.
    constant_names: list[Hashable]
    # The later file has every timestamp of the earlier one.
    covers_earlier: bool


def _find_disagreements(
    parts: Sequence[FilePart], record_columns: Collection[str]
) -> Iterator[_Overlap]:
    """Compare the files that overlap in time, and yield each comparison that shows a difference.

    ``parts`` are the files' data, in the order of their first timestamps. ``record_columns``, which
    only number a logger's rows, are not compared.
    """
    # The earlier parts that may still reach into later ones.
    active: list[FilePart] = []
    for part in parts:
        active = [earlier for earlier in active if earlier.timestamps[-1] >= part.timestamps[0]]
        for earlier in list(active):
            overlap = _compare(earlier, part, record_columns)
            if overlap.names or len(overlap.interleaved_rows) or overlap.constant_names:
                yield overlap
            # A file that repeats all of an earlier file stands in for it in later comparisons.
            has_all_variables = earlier.numeric_names <= part.numeric_names
            is_repeated = overlap.covers_earlier and has_all_variables
            if is_repeated and not overlap.names:
                active.remove(earlier)
        active.append(part)


def _check_disagreements(overlaps: list[_Overlap]) -> None:
    """Refuse overlapping files of one series that mostly differ, and warn of lesser differences.

    A few different values may be a clock's jump or a correction. If more than half of the later
    file's rows differ, and more than one row, the files are two sites or two versions. Timestamps
    that fall between the earlier file's steps get a warning too.
    """
    differing = [overlap for overlap in overlaps if overlap.names]
    for overlap in differing:
        if 2 * len(overlap.differing_rows) > max(len(overlap.later.timestamps), 2):
            raise InputError(
                f"{overlap.earlier.name} and {overlap.later.name} cover the same times with "
                f"different values of {overlap.names[0]!r}, so they cannot be joined along time. "
                "If they are two sites or two versions, open them separately, or leave one out "
                "with " + option("exclude") + "."
            )
    if differing:
        first = differing[0]
        warn(
            f"{first.later.name} repeats {len(first.differing_rows)} time(s) of "
            f"{first.earlier.name} with other values of {first.names[0]!r} ({len(differing)} "
            "file(s) do so), as when a clock is set back. The values of the earlier file are used."
        )
    interleaved = [overlap for overlap in overlaps if len(overlap.interleaved_rows)]
    if interleaved:
        first = interleaved[0]
        rows = first.interleaved_rows
        warn(
            f"{first.later.place_of(rows[0])}: {len(rows)} time(s) fall between those of "
            f"{first.earlier.name}, as when a clock is set back. All rows were kept, and put in "
            "order. Check these times."
        )


def _compare(earlier: FilePart, later: FilePart, record_columns: Collection[str]) -> _Overlap:
    """Compare two files at the timestamps that they share, along each common time dimension.

    ``record_columns``, which only number a logger's rows, are not compared.
    """
    names: list[Hashable] = []
    differing_rows = np.empty(0, np.intp)
    interleaved_rows = np.empty(0, np.intp)
    covers_earlier = False
    for dim in later.times:
        if dim not in earlier.times:
            continue
        earlier_rows, later_rows = shared_rows(earlier.times[dim], later.times[dim])
        compared_names = (
            _comparable_names(earlier, later, dim, record_columns) if len(later_rows) else []
        )
        differing_names, differs = _find_differences(
            earlier.ds,
            later.ds,
            compared_names,
            dim,
            earlier_rows=earlier_rows,
            later_rows=later_rows,
        )
        names += differing_names
        # The rows of another time dimension are reported only if no rows differ so far.
        if dim == later.time_dim or not len(differing_rows):
            differing_rows = later_rows[differs]
        if dim == later.time_dim == earlier.time_dim:
            interleaved_rows = _interleaved_rows(earlier.timestamps, later.timestamps, later_rows)
            covers_earlier = len(later_rows) == len(earlier.timestamps)
    return _Overlap(
        earlier=earlier,
        later=later,
        names=names,
        differing_rows=differing_rows,
        interleaved_rows=interleaved_rows,
        constant_names=_differing_constants(earlier, later),
        covers_earlier=covers_earlier,
    )


def _comparable_names(
    earlier: FilePart, later: FilePart, dim: Hashable, record_columns: Collection[str]
) -> list[Hashable]:
    """List, sorted, the numeric variables that both files have along ``dim`` in the same shape."""
    names = []
    for name in sorted(earlier.numeric_names & later.numeric_names, key=str):
        first, second = earlier.ds.variables[name], later.ds.variables[name]
        if name in record_columns or dim not in first.dims or first.dims != second.dims:
            continue
        # The sizes must be equal in every dimension but `dim`.
        if first.ndim == 1 or {**first.sizes, dim: 0} == {**second.sizes, dim: 0}:
            names.append(name)
    return names


def _find_differences(
    earlier: xr.Dataset,
    later: xr.Dataset,
    names: list[Hashable],
    dim: Hashable,
    *,
    earlier_rows: Array,
    later_rows: Array,
) -> tuple[list[Hashable], Array]:
    """Compare variables at paired rows of two Datasets, a limited number of rows at a time.

    Return the names of the variables that differ, and a mask of the pairs of rows at which any
    variable differs. A missing value never counts as a difference. Nor does a difference that
    rounding, or packing into integers, can explain.
    """
    differs = np.zeros(len(later_rows), bool)
    if not names:
        return [], differs
    values_per_row = sum(earlier.variables[name].size for name in names) // earlier.sizes[dim]
    batch_size = max(_VALUES_COMPARED_AT_ONCE // max(values_per_row, 1), 1)
    differing_names = set()
    for start in range(0, len(later_rows), batch_size):
        batch = slice(start, start + batch_size)
        earlier_arrays = _read_rows(earlier, names, dim, as_index(earlier_rows[batch]))
        later_arrays = _read_rows(later, names, dim, as_index(later_rows[batch]))
        for name, first, second in zip(names, earlier_arrays, later_arrays, strict=True):
            if (first == second).all():
                continue
            packing_step = max(
                abs(float(ds.variables[name].encoding.get("scale_factor", 0)))
                for ds in (earlier, later)
            )
            is_close = np.isclose(first, second, rtol=_RELATIVE_TOLERANCE, atol=0.75 * packing_step)
            is_apart = ~(is_close | pd.isna(first) | pd.isna(second))
            differs[batch] |= is_apart.reshape(len(is_apart), -1).any(axis=1)
            if is_apart.any():
                differing_names.add(name)
    return [name for name in names if name in differing_names], differs


def _read_rows(
    ds: xr.Dataset, names: list[Hashable], dim: Hashable, rows: slice | Array
) -> Iterator[Array]:
    """Yield each variable's values at some rows of ``dim``, with ``dim`` as the first axis."""
    # A text table's columns are parsed together, in one pass.
    from_text = read_stored(ds, names, rows)
    for name in names:
        if name in from_text:
            yield from_text[name]
        else:
            variable = ds.variables[name]
            yield np.moveaxis(variable.isel({dim: rows}).values, variable.get_axis_num(dim), 0)


def _interleaved_rows(earlier: Array, later: Array, shared_later_rows: Array) -> Array:
    """Find the rows of ``later`` whose timestamps fall between consecutive steps of ``earlier``.

    ``shared_later_rows`` are the rows whose timestamps ``earlier`` has too. They do not count, nor
    do rows that fill a gap in ``earlier``. The result is empty unless both arrays have the same
    regular step.
    """
    inside_rows = np.arange(np.searchsorted(later, earlier[0]), np.searchsorted(later, earlier[-1]))
    inside_rows = np.setdiff1d(inside_rows, shared_later_rows, assume_unique=True)
    if not len(inside_rows):
        return inside_rows
    step = regular_step_of(earlier)
    if step is None or step != regular_step_of(later):
        return inside_rows[:0]
    following_rows = np.searchsorted(earlier, later[inside_rows], "right")
    gaps = in_microseconds(earlier[following_rows]) - in_microseconds(earlier[following_rows - 1])
    interleaved: Array = inside_rows[gaps <= step]
    return interleaved


def _differing_constants(earlier: FilePart, later: FilePart) -> list[Hashable]:
    """Name the numeric scalar variables that both files have, but with different values."""
    names = []
    for name, variable in later.ds.variables.items():
        if variable.dims or variable.dtype.kind not in "iuf":
            continue
        namesake = earlier.ds.variables.get(name)
        if namesake is not None and not namesake.dims and not variable.equals(namesake):
            names.append(name)
    return names
