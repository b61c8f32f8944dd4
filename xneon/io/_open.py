"""Open files as a Dataset: ``open_dataset`` and ``open_table``."""

import os
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from datetime import date
from pathlib import Path

import numpy as np
import xarray as xr

from xneon._dask import explains_query_planning
from xneon._errors import InputError, warn
from xneon._remedies import option
from xneon._user_files import from_home
from xneon.io._archive import walk, without_litter
from xneon.io._formats import PathArgument, exclusions, expanded, format_of, with_source
from xneon.io._gather import Gathering
from xneon.io._header_cache import as_parts
from xneon.io._options import Form, Options, Relabelling, unused_option_warning, unused_options
from xneon.io._parts import FilePart, listed
from xneon.io._table_file import label_of, open_text, read_table
from xneon.io.join._clocks import (
    SiteBounds,
    between,
    follows_its_clock,
    in_order,
    look_for_strays,
    on_one_clock,
    warn_of_unknown_offsets,
    with_bounds,
)
from xneon.io.join._join import join
from xneon.io.join._series import Sites, by_site, fitting_together
from xneon.io.neon._open import USUAL_PERIOD, open_neon
from xneon.io.text._columns import to_grid, warn_of_repeats
from xneon.io.text._open_sheet import Sheets
from xneon.io.text._rows import TableRows, stays_text
from xneon.meaning._annotate import annotated
from xneon.meaning.dialects._apply import DialectArgument
from xneon.timeaxis._axis import keep_labels_of_bounds, write_label
from xneon.timeaxis._clock import UTC, UTC_OFFSET, read_offset, read_time
from xneon.timeaxis._labels import Label

# In a Dataset's encoding: the files that it is from, and those that were there but gave it nothing.
FILES_READ, LEFT_OUT = "files_read", "left_out"
# And the options that were given, but applied to nothing.
UNUSED_OPTIONS = "unused_options"
# A recipe switches this off, since its option may be meant for its other inputs.
WARN_OF_UNUSED = ContextVar("xneon_warn_of_unused", default=True)


@explains_query_planning
def open_dataset(
    *paths: PathArgument,
    dialect: DialectArgument = None,
    units: Mapping[str, str] | None = None,
    start: str | date | np.datetime64 | None = None,
    end: str | date | np.datetime64 | None = None,
    drop_strays: bool = False,
    exclude: str | Sequence[str] | None = None,
    utc_offset: str | float | None = None,
    rename: Mapping[str, str] | None = None,
    period: str | None = None,
    reference_gases: bool = False,
    time: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    names: Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    time_format: str | None = None,
) -> xr.Dataset:
    """Open tables, Campbell's binary files, netCDF, Zarr, GRIB and NEON downloads, annotated.

    A file's format and its producer are told by its content. Files of one site are joined along
    ``time``, and files that name different sites lie along ``site``. A warning names each file
    that is left out, and each option that applies to nothing. One error names all the bad files.

    Args:
        *paths: Files, folders, zips and gzip files; also lists of them, and patterns such as
            ``"logger/*.dat"``. An output folder of :func:`reprocess` stands for the outputs that
            are done, along ``site``.
        dialect: What the producer's files mean, where no built-in dialect is recognised: see
            :func:`annotate`.
        units: Units by variable. They replace those in the files.
        start: The first time to keep.
        end: The first time not to keep.
        drop_strays: Leave out up to three stamps that are far from all the others. There is a
            warning either way.
        exclude: Patterns for the files or folders to leave out, such as ``"*Status*"``.
        utc_offset: How far the clock is ahead of UTC, such as ``"+01:00"`` or ``-5``, for the files
            that do not say. If all do, it replaces what they say.
        rename: New names for variables, as for a column that was renamed between two files.
        period: As in :func:`open_neon`, like ``reference_gases``.
        time: As in :func:`open_table`, like all the options that follow.

    Returns:
        A Dataset in the order of time. Text, netCDF, Zarr and GRIB are read lazily. Times stay
        as written, with the attribute ``utc_offset`` where that is known; files with different
        offsets are put on UTC. Averages have ``time_bounds``. The position in a header becomes
        ``altitude``, ``latitude`` and ``longitude``.
    """
    options = Options.of(
        dialect,
        units=units,
        rename=rename,
        time=time,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        header_line=header_line,
        names=names,
        missing=missing,
        time_format=time_format,
    )
    span = read_time(start, "start"), read_time(end, "end")
    offset = "" if utc_offset is None else read_offset(utc_offset)
    if not (files := without_litter(expanded(paths))):
        raise InputError("open_dataset needs a path: a file, a folder or a pattern.")
    relabelling = Relabelling(options)
    gathering = Gathering(options, relabelling, exclusions(exclude))
    items = gathering.read(files)
    if gathering.neon:
        neon = open_neon(
            gathering.neon,
            period=USUAL_PERIOD if period is None else period,
            reference_gases=reference_gases,
            dayfirst=dayfirst,
            decimal=decimal,
            encoding=encoding,
        )
        name = str(next(iter(gathering.neon)))
        items.insert(
            0, FilePart.of(relabelling.apply(neon), name, is_table=True, offset=UTC, zoned=True)
        )
    relabelling.check_all_used("the input")
    parts = on_one_clock(as_parts(items, [limit for limit in span if limit]), offset)
    if any(span):
        parts = _within([between(part, *span) for part in parts], parts, start, end)
    sites = _arranged(parts, options.dialects.record_columns, gathering.left_out)
    ds = _joined(sites, (options, span, offset), drop_strays, options.dialects.users_give_label)
    gathering.warn_of_left_out()
    ds = annotated(ds, options.dialects, relabelling.fixed)
    ds.encoding[LEFT_OUT] = sorted([*gathering.left_out, *gathering.notes])
    ds.encoding[FILES_READ] = gathering.files_read
    named, forms = list(options.named), gathering.forms_read
    if period is not None:
        named.append("period")
    if reference_gases:
        named.append("reference_gases")
    unused = unused_options(named, forms)
    if exclusions(exclude) and not gathering.has_excluded:
        unused.append("exclude")
    if offset and not any(part.times for part in parts):
        unused.append("utc_offset")
    if _has_idle_dialect(options, forms):
        unused.append("dialect")
    if WARN_OF_UNUSED.get():
        for name in unused:
            warn(unused_option_warning(name))
    ds.encoding[UNUSED_OPTIONS] = unused
    return ds


def _has_idle_dialect(options: Options, forms: set[Form]) -> bool:
    """A dialect with rules for variables has a warning of its own, if it names none of them."""
    given = options.dialects.given
    has_tables = bool(forms - {Form.NEON})
    if given is None or given.variables or has_tables:
        return False
    return "label" not in given.time


def _within(
    cut: list[FilePart], whole: list[FilePart], start: object, end: object
) -> list[FilePart]:
    if timeless := [part for part in whole if not part.times]:
        raise InputError(
            f"{listed(timeless)} has no times, so "
            + option("start")
            + " and "
            + option("end")
            + " cannot choose any."
        )
    if kept := [part for part in cut if len(part.stamps)]:
        return kept
    stamps = [part.stamps for part in whole if len(part.stamps)]
    ends = sorted(edge for times in stamps for edge in (times.min(), times.max()))
    runs = f", whose times run from {ends[0]} to {ends[-1]}" if ends else ""
    raise InputError(
        option("start", start)
        + " and "
        + option("end", end)
        + f" leave nothing of the input{runs}."
    )


def _arranged(parts: list[FilePart], counters: list[str], left_out: dict[str, str]) -> Sites:
    """The parts of each site, in order, without those that cannot lie beside the others."""
    if all(part.of_a_run and not part.times for part in parts):
        return by_site(parts, counters)
    if len(parts) == 1 and not (parts[0].of_a_run or (parts[0].is_table and parts[0].times)):
        return Sites({"": parts})
    if timeless := [part for part in parts if not part.times]:
        raise InputError(
            f"{timeless[0].name} has no time axis, so it cannot be joined to the other files. "
            "Open it separately."
        )
    if len({(type(p.stamps[0]), getattr(p.stamps[0], "calendar", "")) for p in parts}) > 1:
        raise InputError(f"{listed(parts)} have different calendars. Open them separately.")
    for part in parts:
        checked = part.is_table and not (part.repeats or warn_of_repeats(part.stamps, part.name))
        # Sorting would shuffle the rows from before the clock's step with those from after it.
        if checked and follows_its_clock(part) and len(parts) == 1:
            return Sites({"": parts})
    parts = sorted(map(in_order, parts), key=lambda part: part.stamps[0])
    sites = by_site(parts, counters)
    return sites._replace(
        parts={site: fitting_together(own, counters, left_out) for site, own in sites.parts.items()}
    )


def _joined(sites: Sites, reading: object, drop_strays: bool, asks_for_bounds: bool) -> xr.Dataset:
    parts = [part for own in sites.parts.values() for part in own]
    labels = {part.label for part in parts} - {""}
    if len(labels) > 1:
        raise InputError(
            f"Of {listed(parts)}, some label an average by its start and some by its end, so they "
            "cannot be joined. Open them separately."
        )
    warn_of_unknown_offsets(parts)
    label: Label = next(iter(labels), "")
    # Bounds add a dimension, so netCDF files get them only if others have some, or if asked.
    if asks_for_bounds or any(part.is_table or part.bounds for part in parts):
        sites = sites._replace(parts={k: with_bounds(v, label) for k, v in sites.parts.items()})
    ds = join(sites, reading)
    if label:
        write_label(ds, parts[0].axis, label)
    if timed := [part for part in parts if part.times and (part.is_table or drop_strays)]:
        axis = timed[0].axis
        kept = look_for_strays(timed, ds[axis].to_numpy(), drop=drop_strays)
        return ds if kept is None else ds.isel({axis: kept})
    return ds


def open_table(
    path: str | os.PathLike[str],
    *,
    units: Mapping[str, str] | None = None,
    time: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dialect: DialectArgument = None,
    header_line: int | None = None,
    names: Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    time_format: str | None = None,
) -> xr.Dataset:
    """Read one table into memory: plain CSV, or that of a logger, an analyser or a network.

    Its rows stay as they are, in their order. :func:`open_dataset` also sorts and joins them, and
    gives averages their bounds.

    Units come from a units row, from a header such as ``TA (degC)``, or from the producer's
    dialect. They are checked only when a column is used. ``NAN``, ``NA`` and -9999 are missing.

    Args:
        path: The file, which may be compressed.
        units: Units by column name. They replace those in the file.
        time: The name of the time column, where it is not found by itself. Several are a date and
            a time of day, or the year, month, day, hour, minute and second.
        dayfirst: Whether ``01/02/2024`` is the first of February, where the file does not show it.
        decimal: The decimal mark, ``"."`` or ``","``, where the file does not show it.
        encoding: The code page of a file that is neither Unicode nor Western European.
        dialect: How its producer lays a table out, and what the columns mean: see
            :func:`annotate`. With one, the result is annotated.
        header_line: The number of the line with the columns' names, from 1. With ``names``, that
            of the last line above the data.
        names: A name for each column, in place of the file's.
        missing: More marks for a gap, such as ``[-999, "MM"]``.
        time_format: How the time is written, in the codes of ``strptime``, with a space between
            columns. Or only the order of the date: ``"ymd"``, ``"dmy"``, ``"mdy"`` and so on.

    Returns:
        One variable for each column, along ``time``. A column such as ``site`` or ``height``
        that tells the rows of one time apart becomes a dimension too. Times that have a zone
        are converted to UTC; the others stay as written.
    """
    options = Options.of(
        dialect,
        units=units,
        time=time,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        header_line=header_line,
        names=names,
        missing=missing,
        time_format=time_format,
        all_rows=True,
    )
    path, relabelling = from_home(path), Relabelling(options)
    rows = _only_table(path, options, relabelling)
    relabelling.check_all_used(str(path))
    form = Form.BINARY_TABLE if rows.lines is None else Form.TEXT
    for name in unused_options(options.named, [form]):
        warn(unused_option_warning(name))
    ds = with_source(to_grid(rows.ds, rows.leading, str(path)), str(path.absolute()))
    if "time" in ds.dims:
        times, label = ds["time"].to_numpy(), label_of(rows)
        if not rows.dialect.time.get("repeats"):
            warn_of_repeats(times, str(path))
        ds["time"].attrs.update({UTC_OFFSET: rows.offset} if rows.offset else {})
        # Bounds add a dimension, which programs that call `to_dataframe` do not expect unasked.
        if label and options.dialects.users_give_label:
            ds = SiteBounds(times, label).add_to(ds, times)
        # Without bounds there is no label either, since programs shift such times themselves.
        keep_labels_of_bounds(ds)
    ds = rows.header.with_position(ds)
    return annotated(ds, options.dialects, relabelling.fixed) if options.dialects.users else ds


def _only_table(path: Path, options: Options, relabelling: Relabelling) -> TableRows:
    several = InputError(f"{path} holds no table, or several. Open it with xneon.open_dataset.")
    if path.is_dir():
        raise several
    tables: list[TableRows] = []
    sheets = Sheets(options, stays_text)
    for member in walk(path):
        if not member.in_zip or (
            format_of(member) == "table" and not options.dialects.notes_like(member.name)
        ):
            if tables:
                raise several
            tables.append(read_table(member, open_text(member, sheets), options, relabelling))
    if not tables:
        raise several
    return tables[0]
