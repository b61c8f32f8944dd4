"""Open files as a Dataset: ``open_dataset`` and ``open_table``.

``open_dataset`` takes these steps, in this order.

1. ``_options`` checks the arguments.
2. ``_gather`` finds the files, tells their formats, and reads each into a ``FilePart``.
3. ``join._clocks`` puts the parts on one clock, cuts them to ``start`` and ``end``, and sorts rows.
4. ``join._series`` groups the parts by site, and checks that those of a site fit together.
5. ``join._join`` lays each variable on the union of all timestamps.
6. The Dataset is annotated, and warnings name the files and options that went unused.

``open_table`` reads a single table with ``_table_file``, and joins nothing.
"""

import os
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from datetime import date
from pathlib import Path

import numpy as np
import xarray as xr

from xneon._dask import explains_unsupported_dask_mode
from xneon._docstrings import fill_docstring
from xneon._errors import InputError, warn
from xneon._remedies import option
from xneon._user_files import expand_home
from xneon.io._archive import walk, without_system_files
from xneon.io._formats import PathArgument, exclusion_patterns, expand_paths, format_of, with_source
from xneon.io._gather import InputFileReader
from xneon.io._header_cache import combine_into_parts
from xneon.io._options import (
    InputForm,
    Options,
    Relabelling,
    unused_option_warning,
    unused_options,
)
from xneon.io._parts import FilePart, name_files
from xneon.io._table_file import open_if_text, read_table, table_label
from xneon.io.join._clocks import (
    SiteBounds,
    add_time_bounds,
    check_clock_jumps,
    check_for_strays,
    cut_to_time_range,
    put_on_one_clock,
    sort_by_time,
    warn_of_unknown_offsets,
)
from xneon.io.join._join import join_parts
from xneon.io.join._series import PartsBySite, fit_together, group_by_site
from xneon.io.neon._open import USUAL_PERIOD, open_neon
from xneon.io.text._columns import to_grid, warn_of_repeats
from xneon.io.text._open_sheet import SheetOpener
from xneon.io.text._rows import TableRows, stays_text
from xneon.meaning._annotate import annotate_with_dialects
from xneon.meaning.dialects._apply import DialectArgument
from xneon.timeaxis._axis import write_label, write_labels_from_bounds
from xneon.timeaxis._clock import UTC, UTC_OFFSET, read_offset, read_time
from xneon.timeaxis._labels import Label

# Keys of a Dataset's encoding: the files that it is from, the files that gave it no data, and the
# options that were given but applied to nothing.
FILES_READ = "files_read"
LEFT_OUT = "left_out"
UNUSED_OPTIONS = "unused_options"
# Whether to warn of such options. A recipe does not, since they may be meant for its other inputs.
WARN_OF_UNUSED = ContextVar("xneon_warn_of_unused", default=True)

_TABLE_PARAMETERS = {
    "time": """
        time : str or list of str, optional
            The name of a table's time column, where it is not found by itself. Several names are a
            date and a time of day, or the year, month, day, hour, minute and second.
        """,
    "dayfirst": """
        dayfirst : bool, optional
            Whether ``01/02/2024`` is the first of February, where a table does not show it.
        """,
    "decimal": """
        decimal : {".", ","}, optional
            The decimal mark, where a table does not show it.
        """,
    "encoding": """
        encoding : str, optional
            The code page of a table that is neither Unicode nor Western European, such as
            ``"cp1251"``.
        """,
    "header_line": """
        header_line : int, optional
            The number of the line with the column names, counted from 1. With `names`, it is the
            number of the last line above the data.
        """,
    "names": """
        names : list of str, optional
            A name for each column, in place of those in the table.
        """,
    "missing": """
        missing : float, str or list, optional
            More missing-value markers in a table, such as ``[-999, "MM"]``.
        """,
    "time_format": """
        time_format : str, optional
            How a table writes its times, in the codes of ``strptime``, with a space between
            columns. Or only the order of the date: ``"ymd"``, ``"dmy"``, ``"mdy"`` and so on.
        """,
}


@explains_unsupported_dask_mode
@fill_docstring(_TABLE_PARAMETERS)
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
    """Open files, folders or patterns as one annotated Dataset.

    The files may be text tables, Campbell's binary tables, netCDF, Zarr, GRIB or NEON downloads. A
    file's format and its producer are told from its content. Files of one site are joined along
    ``time``, and files that name different sites lie along ``site``.

    Parameters
    ----------
    *paths : str, os.PathLike or list of these
        Files, folders, zips and gzip files, or patterns such as ``"logger/*.dat"``. An output
        folder of :func:`reprocess` stands for the outputs that are done, along ``site``.
    dialect : str, os.PathLike, dict or False, optional
        What the producer's files mean, where no built-in dialect is recognised: the name of a
        built-in dialect, a TOML file, a folder of such files, or a mapping with their keys. With
        False, no dialect is used.
    units : dict of str, optional
        Units by variable name. They replace those in the files.
    start : str, datetime.date or numpy.datetime64, optional
        The first timestamp to keep. Unless it has a zone, it is on the clock of the result.
    end : str, datetime.date or numpy.datetime64, optional
        The first timestamp not to keep.
    drop_strays : bool, default False
        Leave out up to three timestamps at either end that are more than a year from all the
        others.
    exclude : str or list of str, optional
        Patterns for the files or folders to leave out, such as ``"*Status*"``.
    utc_offset : str or float, optional
        How far the clock is ahead of UTC, such as ``"+01:00"`` or ``-5``, for the files that do
        not say. If all files state an offset, this one replaces it, except where the timestamps
        themselves have a zone.
    rename : dict of str, optional
        New names by old name, as for a column that was renamed between two files.
    period : str, optional
        The averaging period of the tables to read from a NEON download, such as ``"1min"``. By
        default it is ``"30min"``. No means are taken.
    reference_gases : bool, default False
        Read the reference gases of NEON's eddy covariance bundle, in place of its levels.
    {time}
    {dayfirst}
    {decimal}
    {encoding}
    {header_line}
    {names}
    {missing}
    {time_format}

    Returns
    -------
    xarray.Dataset
        The files' variables in their own units, in the order of time. Text, netCDF, Zarr and GRIB
        are read lazily. Times stay as written, with the attribute ``utc_offset`` where that is
        known; files with different offsets are put on UTC. A table's averages have
        ``time_bounds``. The position in a header becomes ``altitude``, ``latitude`` and
        ``longitude``. ``encoding["files_read"]`` and ``encoding["left_out"]`` list the files.

    Raises
    ------
    InputError
        If files cannot be read, in which case one error names them all; or if they cannot be
        joined, as when they give a variable different units.

    Warns
    -----
    InputWarning
        For files that are left out, options that apply to nothing, stray timestamps, and a clock
        that was set back.

    See Also
    --------
    open_table : Read one table into memory, with its rows as they are.
    open_neon : Read NEON downloads only.
    annotate : Settle what the variables of any Dataset are.

    Examples
    --------
    Two files of one logger are joined along time.

    >>> import pathlib, tempfile, xneon
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for day, pressure in ((1, 83.5), (2, 83.7)):
    ...         path = pathlib.Path(folder, f"met_{day}.csv")
    ...         _ = path.write_text(f"time,PA (kPa)\\n2024-06-0{day} 12:00,{pressure}\\n")
    ...     ds = xneon.open_dataset(folder, utc_offset=-7).load()
    >>> ds["PA"].values, ds["time"].attrs["utc_offset"]
    (array([83.5, 83.7]), '-07:00')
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
    start_time = read_time(start, "start")
    end_time = read_time(end, "end")
    offset = "" if utc_offset is None else read_offset(utc_offset)
    roots = without_system_files(expand_paths(paths))
    if not roots:
        raise InputError("open_dataset needs a path: a file, a folder or a pattern.")

    # Read each file. NEON's are only collected, since the files of a download are read together.
    relabelling = Relabelling(options)
    reader = InputFileReader(options, relabelling, exclusion_patterns(exclude))
    contents = reader.read(roots)
    if reader.neon_paths:
        neon = open_neon(
            reader.neon_paths,
            period=USUAL_PERIOD if period is None else period,
            reference_gases=reference_gases,
            dayfirst=dayfirst,
            decimal=decimal,
            encoding=encoding,
        )
        contents.insert(0, _neon_part(relabelling.apply(neon), next(iter(reader.neon_paths))))
    relabelling.check_all_used("the input")

    # Make one Dataset of the files. A part is one file's data for one site.
    cut_times = [limit for limit in (start_time, end_time) if limit]
    parts = put_on_one_clock(combine_into_parts(contents, cut_times), offset)
    if cut_times:
        cut_parts = [cut_to_time_range(part, start_time, end_time) for part in parts]
        parts = _parts_with_rows_left(cut_parts, parts, start, end)
    sites = _arrange_by_site(parts, options.dialects.record_columns, reader.left_out)
    ds = _join_with_bounds(
        sites,
        read_settings=(options, (start_time, end_time), offset),
        drop_strays=drop_strays,
        wants_bounds=options.dialects.caller_gives_label,
    )
    reader.warn_of_left_out()
    ds = annotate_with_dialects(ds, options.dialects, relabelling.names_with_given_units)

    # Account for the files and the options.
    ds.encoding[LEFT_OUT] = sorted([*reader.left_out, *reader.expected_notes])
    ds.encoding[FILES_READ] = reader.files_read
    given = list(options.given_names)
    if period is not None:
        given.append("period")
    if reference_gases:
        given.append("reference_gases")
    forms = reader.forms_read
    unused = unused_options(given, forms)
    if exclusion_patterns(exclude) and not reader.has_excluded:
        unused.append("exclude")
    if offset and not any(part.times for part in parts):
        unused.append("utc_offset")
    if _is_dialect_unused(options, forms):
        unused.append("dialect")
    if WARN_OF_UNUSED.get():
        for name in unused:
            warn(unused_option_warning(name))
    ds.encoding[UNUSED_OPTIONS] = unused
    return ds


def _neon_part(ds: xr.Dataset, first_path: Path) -> FilePart:
    """Wrap the Dataset of all NEON downloads for the join, under the first download's path."""
    return FilePart.from_dataset(
        ds, str(first_path), is_table=True, utc_offset=UTC, times_state_zone=True
    )


def _parts_with_rows_left(
    cut_parts: list[FilePart], whole_parts: list[FilePart], start: object, end: object
) -> list[FilePart]:
    """Return the files' data (parts) that still have rows after the cut to ``start`` and ``end``.

    Refuse if no part has rows left, or if any part has no time axis. ``whole_parts`` are the parts
    before the cut, and ``start`` and ``end`` are as the caller wrote them, for the message.
    """
    if timeless := [part for part in whole_parts if not part.times]:
        raise InputError(
            f"{name_files(timeless)} has no times, so "
            + option("start")
            + " and "
            + option("end")
            + " cannot choose any."
        )
    if with_rows := [part for part in cut_parts if len(part.timestamps)]:
        return with_rows
    all_times = [part.timestamps for part in whole_parts if len(part.timestamps)]
    extent = ""
    if all_times:
        extremes = sorted(time for times in all_times for time in (times.min(), times.max()))
        extent = f", whose times run from {extremes[0]} to {extremes[-1]}"
    raise InputError(
        option("start", start)
        + " and "
        + option("end", end)
        + f" leave nothing of the input{extent}."
    )


def _arrange_by_site(
    parts: list[FilePart], record_columns: list[str], left_out: dict[str, str]
) -> PartsBySite:
    """Group the files' data (parts) by site and in time order, and check that they can be joined.

    ``record_columns`` names the columns that only number a logger's rows. A file from a folder that
    does not fit the other files is dropped, and added to ``left_out`` with the reason. A lone file
    keeps the order of its rows if it is not a table with times, or if its clock was set back. The
    site's name is "" if the result needs no dimension of sites.
    """
    # Outputs of `reprocess` that have no time axis only need to be laid along sites.
    if all(part.is_run_output and not part.times for part in parts):
        return group_by_site(parts, record_columns)
    is_lone = len(parts) == 1
    is_timed_table = parts[0].is_table and bool(parts[0].times)
    if is_lone and not parts[0].is_run_output and not is_timed_table:
        return PartsBySite({"": parts})
    _check_times_are_comparable(parts)
    for part in parts:
        if not part.is_table or part.allows_repeated_times:
            continue
        if warn_of_repeats(part.timestamps, part.name):
            continue  # This warning stands in for the one about the clock.
        was_set_back = check_clock_jumps(part)
        if was_set_back and is_lone:
            # Sorting would shuffle the rows from before the clock's jump with those from after it.
            return PartsBySite({"": parts})
    parts = sorted(map(sort_by_time, parts), key=lambda part: part.timestamps[0])
    sites = group_by_site(parts, record_columns)
    fitted = {
        site: fit_together(site_parts, record_columns, left_out)
        for site, site_parts in sites.parts.items()
    }
    return sites._replace(parts=fitted)


def _check_times_are_comparable(parts: list[FilePart]) -> None:
    """Refuse the files unless each has a time axis, and all use one calendar."""
    if timeless := [part for part in parts if not part.times]:
        raise InputError(
            f"{timeless[0].name} has no time axis, so it cannot be joined to the other files. "
            "Open it separately."
        )
    first_times = [part.timestamps[0] for part in parts]
    if len({(type(time), getattr(time, "calendar", "")) for time in first_times}) > 1:
        raise InputError(f"{name_files(parts)} have different calendars. Open them separately.")


def _join_with_bounds(
    sites: PartsBySite, *, read_settings: object, drop_strays: bool, wants_bounds: bool
) -> xr.Dataset:
    """Give averages their time bounds, join all files into one Dataset, and warn of stray times.

    A stray is a timestamp that is far from all the others. Strays are looked for in tables only,
    unless ``drop_strays`` asks to drop them from any file. ``read_settings`` is whatever the values
    depend on beside the files' content. With ``wants_bounds``, bounds are added even to netCDF
    files that have no bounds.
    """
    parts = sites.all_parts
    label = _common_label(parts)
    warn_of_unknown_offsets(parts)
    # Bounds add a dimension, so netCDF files get them only if others have some, or if asked.
    if wants_bounds or any(part.is_table or part.bounds_name for part in parts):
        bounded = {
            site: add_time_bounds(site_parts, label) for site, site_parts in sites.parts.items()
        }
        sites = sites._replace(parts=bounded)
    ds = join_parts(sites, read_settings)
    if label:
        write_label(ds, parts[0].time_dim, label)
    parts_to_check = [part for part in parts if part.times and (part.is_table or drop_strays)]
    if not parts_to_check:
        return ds
    dim = parts_to_check[0].time_dim
    kept_rows = check_for_strays(parts_to_check, ds[dim].to_numpy(), drop=drop_strays)
    return ds if kept_rows is None else ds.isel({dim: kept_rows})


def _common_label(parts: list[FilePart]) -> Label:
    """Return whether the files' timestamps mark the "start" or the "end" of their averages.

    Return "" if no file says, and refuse files that disagree.
    """
    labels = {part.label for part in parts} - {""}
    if len(labels) > 1:
        raise InputError(
            f"Of {name_files(parts)}, some label an average by its start and some by its end, so "
            "they cannot be joined. Open them separately."
        )
    return next(iter(labels), "")


def _is_dialect_unused(options: Options, forms_read: set[InputForm]) -> bool:
    """Tell whether the caller's dialect only says how to read a table, and no table was read.

    A dialect that says which end of an average a timestamp marks (``label``) applies to any format.
    So does a dialect with rules for variables, which has a warning of its own if no rule fits.
    """
    dialect = options.dialects.given
    has_tables = bool(forms_read - {InputForm.NEON})
    if dialect is None or dialect.variables or has_tables:
        return False
    return "label" not in dialect.time


@fill_docstring(_TABLE_PARAMETERS)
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

    The rows stay as they are, in their order. Units come from a units row, from a header such as
    ``TA (degC)``, or from the producer's dialect. They are checked only when a column is used.
    ``NAN``, ``NA`` and -9999 are missing values.

    Parameters
    ----------
    path : str or os.PathLike
        The file, which may be compressed. It holds text, or a Campbell binary table.
    units : dict of str, optional
        Units by column name. They replace those in the file.
    {time}
    {dayfirst}
    {decimal}
    {encoding}
    dialect : str, os.PathLike, dict or False, optional
        How the producer lays a table out, and what its columns mean: the name of a built-in
        dialect, a TOML file, a folder of such files, or a mapping with their keys. With one of
        these, the result is annotated. With False, no dialect is used.
    {header_line}
    {names}
    {missing}
    {time_format}

    Returns
    -------
    xarray.Dataset
        One variable for each column, in the table's own units, along ``time``. A column such as
        ``site`` or ``height`` that tells the rows of one time apart becomes a dimension too. Times
        that have a zone are converted to UTC, and the others stay as written.

    Raises
    ------
    InputError
        If the file holds no table or several, or has a line that cannot be understood.

    Warns
    -----
    InputWarning
        For cells and lines that are left out, many repeated times, and options that apply to
        nothing.

    See Also
    --------
    open_dataset : Also sort the rows, join several files, and give averages their bounds.
    annotate : Settle what the variables of any Dataset are.

    Examples
    --------
    >>> import pathlib, tempfile, xneon
    >>> text = "time;PA [hPa];RH\\n31.01.2024 12:00;835,2;61\\n31.01.2024 12:30;835,0;NAN\\n"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "met.csv")
    ...     _ = path.write_text(text)
    ...     ds = xneon.open_table(path, units={"RH": "%"})
    >>> ds["PA"].attrs["units"], ds["RH"].values
    ('hPa', array([61., nan]))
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
    path = expand_home(path)
    relabelling = Relabelling(options)
    rows = _read_single_table(path, options, relabelling)
    relabelling.check_all_used(str(path))
    form = InputForm.BINARY_TABLE if rows.lines is None else InputForm.TEXT
    for name in unused_options(options.given_names, [form]):
        warn(unused_option_warning(name))
    ds = with_source(to_grid(rows.ds, rows.leading, str(path)), str(path.absolute()))
    if "time" in ds.dims:
        times = ds["time"].to_numpy()
        label = table_label(rows)
        if not rows.dialect.time.get("repeats"):
            warn_of_repeats(times, str(path))
        if rows.offset:
            ds["time"].attrs[UTC_OFFSET] = rows.offset
        # Bounds add a dimension, which programs that call `to_dataframe` do not expect unasked.
        if label and options.dialects.caller_gives_label:
            ds = SiteBounds(times, label).add_to(ds, times)
        # Without bounds there is no label either, since programs shift such times themselves.
        write_labels_from_bounds(ds)
    ds = rows.header.with_position(ds)
    if options.dialects.passed_by_caller:
        return annotate_with_dialects(ds, options.dialects, relabelling.names_with_given_units)
    return ds


def _read_single_table(path: Path, options: Options, relabelling: Relabelling) -> TableRows:
    """Read the one table that a file or an archive holds. A zip's other files are passed over."""
    refusal = InputError(f"{path} holds no table, or several. Open it with xneon.open_dataset.")
    if path.is_dir():
        raise refusal
    rows = None
    sheets = SheetOpener(options, stays_text)
    for member in walk(path):
        if member.in_zip and (
            format_of(member) != "table" or options.dialects.producers_of_note(member.name)
        ):
            continue
        if rows is not None:
            raise refusal
        rows = read_table(member, open_if_text(member, sheets), options, relabelling)
    if rows is None:
        raise refusal
    return rows
