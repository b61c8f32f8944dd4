"""One logger's or spreadsheet's table as a Dataset, as it is written."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray as xr

from xneon._errors import InputError
from xneon._paths import from_home
from xneon._warn import warn
from xneon.io._archive import walk
from xneon.io._backends import with_source
from xneon.io._formats import format_of
from xneon.io._options import Form, Options, unused_option_warning, unused_options
from xneon.io._relabel import Relabelling
from xneon.io._table_file import label_of, open_text, read_table
from xneon.io.join._windows import SiteBounds
from xneon.io.text._long_table import to_grid, warn_of_repeats
from xneon.io.text._rows import TableRows, stays_text
from xneon.io.text._sheets import Sheets
from xneon.meaning._annotate import annotated
from xneon.meaning.dialects._choice import DialectArgument
from xneon.timeaxis._axis import keep_labels_of_bounds
from xneon.timeaxis._clock import UTC_OFFSET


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
    for option in unused_options(options.named, [form]):
        warn(unused_option_warning(option))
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
