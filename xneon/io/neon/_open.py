"""Open NEON's downloads as one Dataset.

``_Download`` sorts the files, and reads the tables of data and of sensor positions. ``open_neon``
then stacks each product's tables, keeps the latest row for each window, and lays all products out
on common axes.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import joined, option
from xneon._user_files import ascii_in
from xneon.catalog._attributes import BY_PLOT
from xneon.companions._sources import text_labels
from xneon.io._archive import InputFile, walk, without_system_files
from xneon.io._formats import PathArgument, expand_paths
from xneon.io._options import Options
from xneon.io._parts import is_strictly_increasing
from xneon.io.neon._bundle import BUNDLE_CODE, GROUPS, REFERENCE_DIM, BundleReader, is_bundle
from xneon.io.neon._products import (
    KNOWN_CODES,
    PRODUCTS,
    FileName,
    NeonProduct,
    code_of_folder,
    product_with_columns,
    product_with_table,
    side_table_kind,
)
from xneon.io.neon._tables import (
    NANOSECONDS_PER_MINUTE,
    ColumnArrays,
    FileColumns,
    LabelColumn,
    describe_releases,
    drop_superseded_rows,
    is_text_column,
    labels_in,
    stack_tables,
)
from xneon.io.neon._variables import (
    Axes,
    PositionCoordinates,
    ProductGrid,
    name_lone_sensors,
    positions_of,
    stream_dataset,
)
from xneon.io.text._cells import fold_name
from xneon.io.text._open_sheet import SheetOpener
from xneon.outputs._assemble import dataset_attrs, window_coordinates
from xneon.outputs._inherited import RELEASES
from xneon.timeaxis._clock import SECOND
from xneon.timeaxis._windows import read_duration

_ByProduct: TypeAlias = dict[NeonProduct, pd.DataFrame]

USUAL_PERIOD = "30min"
# All that xneon reads, in words for messages.
_READABLE = ", ".join(
    [
        *(f"{product.codes} ({product.title})" for product in PRODUCTS),
        f"{BUNDLE_CODE} (trace gases)",
    ]
)
# A column of the sensor positions, and its names in older and newer files.
_POSITION_TIMES = {
    "start": ("start", "positionStartDateTime", "startDateTime"),
    "end": ("end", "positionEndDateTime", "endDateTime"),
    "reference_start": ("referenceStart", "referenceLocationIDStartDateTime"),
    "reference_end": ("referenceEnd", "referenceLocationIDEndDateTime"),
}
_POSITION_NUMBERS = {
    "latitude": ("referenceLatitude", "locationReferenceLatitude"),
    "longitude": ("referenceLongitude", "locationReferenceLongitude"),
    "elevation": ("referenceElevation", "locationReferenceElevation"),
    "offset": ("zOffset",),
}


def open_neon(
    *paths: PathArgument,
    period: str = USUAL_PERIOD,
    reference_gases: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read NEON's products of the air, the soil and trace gases, for any number of sites.

    They are pressure (DP1.00004), humidity (DP1.00098), aspirated air temperature (DP1.00002 and
    DP1.00003), the soil's heat flux, temperature, water and CO2 (DP1.00040, DP1.00041, DP1.00094
    and DP1.00095), and the ``dp01`` tables of the eddy covariance bundle (DP4.00200), which needs
    h5py. Where two files cover one window, the later publication wins.

    Parameters
    ----------
    *paths : str, os.PathLike or list of these
        Portal zips, which are read in place, folders, monthly files, stacked tables, or patterns
        such as ``"downloads/*.zip"``.
    period : str, default "30min"
        The averaging period of the tables to read: ``"30min"`` or ``"1min"``, and for the bundle
        also ``"9min"``, ``"2min"`` and others.
    reference_gases : bool, default False
        Whether to read the bundle's reference gases, in place of its levels.
    dayfirst : bool, optional
        Whether a date such as ``01/02/2024`` has its day first, for files that a spreadsheet has
        saved. By default the times must show their order.
    decimal : {".", ","}, optional
        The decimal mark. By default the numbers must show it.
    encoding : str, optional
        The encoding of text files that are neither Unicode nor Western European, such as
        ``"cp1251"``.

    Returns
    -------
    xarray.Dataset
        The means, in memory, along ``site``, ``time`` (the window's start, in UTC) and each
        product's sensors. Of these variables, it has those that the files hold:

        - ``air_pressure`` and ``neon_sea_level_pressure``, in kPa;
        - ``air_temperature`` and ``dew_point`` in degC, and ``relative_humidity`` in percent;
        - ``aspirated_air_temperature`` and ``soil_temperature``, in degC;
        - ``soil_heat_flux`` in W m-2, ``soil_water_content`` in m3 m-3, and ``soil_co2`` in
          umol mol-1;
        - the bundle's terms as ``<group>_<term>``, and ``tower_air_temperature``, in the file's
          units.

        Each has the companions that its tables hold, such as ``<name>_uncertainty`` and
        ``<name>_flag``. The sensor positions give coordinates such as ``altitude`` and ``depth``,
        in m. The attribute ``neon_releases`` has the release of each month, if the files state it.

    Raises
    ------
    InputError
        If the paths hold no table of that period which xneon reads, if a file is damaged, or if
        two files of one publication disagree.

    Warns
    -----
    InputWarning
        If files of another product or period were left out, if a file's site is not known, or if
        the positions of some sensors are missing or known to be wrong.

    See Also
    --------
    open_dataset : Open files of any producer, NEON's among them.
    read_calibration : Read one of NEON's calibration files.

    Examples
    --------
    >>> import pathlib, tempfile, xneon
    >>> table = '''startDateTime,endDateTime,staPresMean,staPresExpUncert,staPresFinalQF
    ... 2024-01-31T12:00:00Z,2024-01-31T12:30:00Z,83.52,0.05,0
    ... 2024-01-31T12:30:00Z,2024-01-31T13:00:00Z,83.49,0.05,0
    ... '''
    >>> name = "NEON.D10.CPER.DP1.00004.001.000.025.030.BP_30min.2024-01.basic.csv"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, name).write_text(table)
    ...     ds = xneon.open_neon(folder)
    >>> ds.air_pressure.sel(site="CPER").values.tolist(), ds.air_pressure.units
    ([83.52, 83.49], 'kPa')
    >>> ds.air_pressure_uncertainty.sel(site="CPER").values.tolist()
    [0.025, 0.025]
    """
    files = without_system_files(expand_paths(paths))
    if not files:
        raise InputError("open_neon needs a path: a zip, a folder or a table from NEON's portal.")
    options = Options.of(False, dayfirst=dayfirst, decimal=decimal, encoding=encoding)
    download = _Download(_period_in_minutes(period), options, reference_gases)
    download.read(files)
    _check_contents(download, files, reference_gases)

    # Tables are popped as they are used, so that none is in memory twice.
    rows: _ByProduct = {}
    # `PRODUCTS` sets the order. The bundle's products, which are not listed there, follow.
    for product in [*PRODUCTS, *download.tables]:
        if product in download.tables:
            rows[product] = stack_tables(download.tables.pop(product))
    positions = _positions_by_product(download, rows)
    for product in positions:
        name_lone_sensors(rows[product], positions[product])
    rows = {product: drop_superseded_rows(rows.pop(product), product) for product in list(rows)}

    ds = _lay_out(rows, positions, download)
    ds.attrs = dataset_attrs("open_neon", _global_attrs(rows))
    ds.encoding["source"] = str(files[0].absolute())
    return ds


def _period_in_minutes(period: str) -> int:
    """Convert an averaging period such as "30min" to minutes, which must be whole and positive."""
    try:
        minutes = read_duration(period, "period") / (60 * SECOND)
    except InputError:
        minutes = 0
    if minutes < 1 or minutes % 1:
        raise InputError(
            option("period", period) + " is not one of NEON's. Pass '30min', '9min' or '1min'."
        )
    return int(minutes)


class _Download:
    """The tables of one averaging period in the files of a call, and what else was seen there.

    Attributes
    ----------
    tables
        Each product's tables of data, one for each file or each of the bundle's tables.
    positions, depths
        The tables of sensor positions, and the tables of the soil water probes' depths. Both have
        the same columns.
    other_periods
        The averaging periods, in minutes, of each product's tables that were left out.
    other_products
        The codes of the products, and the names of the tables, that xneon does not read.
    """

    def __init__(self, minutes: int, options: Options, reference_gases: bool) -> None:
        self.minutes = minutes
        self._sheets = SheetOpener(options, is_text_column)
        self.bundle = BundleReader(minutes, reference_gases)
        self.tables: dict[NeonProduct, list[ColumnArrays]] = defaultdict(list)
        self.positions: list[ColumnArrays] = []
        self.depths: list[ColumnArrays] = []
        self.other_periods: dict[NeonProduct, set[int]] = defaultdict(set)
        self.other_products: set[str] = set()

    def read(self, paths: Iterable[Path]) -> None:
        """Read each file in ``paths``. In folders and zips, read only bundle and CSV files."""
        for path in paths:
            for member in walk(path):
                is_named = member.place == str(path)
                if is_bundle(member, named=is_named):
                    for product, rows in self.bundle.read(member):
                        self.tables[product].append(rows)
                elif is_named or member.name.lower().endswith(".csv"):
                    self._add_text_file(member)

    def _add_text_file(self, member: InputFile) -> None:
        """Recognise a text file by its header and its name, and read it if it is of use.

        It may be a product's table of data, a table of sensor positions, or the table of the soil
        water probes' depths. Other products and other averaging periods are noted for a warning.
        """
        name = FileName.parse(member.name)
        # The bundle is read only from its HDF5 files.
        if name.code == BUNDLE_CODE:
            return
        if name.code and name.code not in KNOWN_CODES:
            self.other_products.add(name.code)
            return
        head = ascii_in(member.read(16384))
        if product := product_with_columns(head) or product_with_table(member.name):
            if name.minutes and int(name.minutes) != self.minutes:
                self.other_periods[product].add(int(name.minutes))
            else:
                self._add_data_table(FileColumns(member, self._sheets), product)
            return
        kind = side_table_kind(head)
        if kind == "depths":
            self.depths.append(_read_depths(FileColumns(member, self._sheets)))
        elif kind == "positions" or "sensorpositions" in fold_name(member.name):
            # Files that describe the sensor positions are not the positions themselves.
            if not re.search("variables|readme", member.name, re.IGNORECASE):
                code = name.code or code_of_folder(member.place)
                self.positions.append(_read_positions(FileColumns(member, self._sheets), code))
        elif name.minutes and "startdatetime" in fold_name(head):
            self.other_products.add(f"the table {member.name}")

    def _add_data_table(self, columns: FileColumns, product: NeonProduct) -> None:
        """Read a product's table, and check that its windows have the wanted averaging period.

        If the file's name states no period, and all its windows have one other length, the file is
        left out. Any other wrong window is refused.
        """
        if not product.has_mean_among(columns.by_name):
            first_stream = product.streams[0]
            # This raises the error that names a missing column.
            columns.require(first_stream.prefix + first_stream.mean_suffix)
        start_column = columns.require("startDateTime")
        starts = columns.times(start_column, complete=True)
        if (end_column := columns.find("endDateTime")) is not None:
            lengths = (columns.times(end_column, complete=True) - starts) / np.timedelta64(1, "m")
            have_one_length = lengths[0] > 0 and np.all(lengths == lengths[0])
            if have_one_length and lengths[0] != self.minutes and not columns.name.minutes:
                self.other_periods[product].add(int(lengths[0]))
                return
            cause = f"does not end {self.minutes} minutes on"
            columns.refuse_any(lengths != self.minutes, end_column, cause)
        microseconds = starts.astype(np.int64)
        off_grid = microseconds % (60_000_000 * self.minutes) != 0
        columns.refuse_any(off_grid, start_column, "is not a window's start in UTC")
        rows = columns.labels() | {"time": starts.astype("datetime64[ns]")}
        self.tables[product].append(rows | columns.all_numbers(product))


def _read_positions(columns: FileColumns, code: str) -> ColumnArrays:
    """Read a table of sensor positions. ``code`` is its product's, or "" if that is not known."""
    if columns.find("horizontalPosition") is None:
        columns.require("HOR.VER")
    places = {
        key: columns.numbers(columns.require(*names)) for key, names in _POSITION_NUMBERS.items()
    }
    return _sensors_and_dates(columns, code) | places


def _read_depths(columns: FileColumns) -> ColumnArrays:
    """Read the depths of the soil water probes, as sensor positions that have only a z offset."""
    places = dict.fromkeys(_POSITION_NUMBERS, np.full(len(columns), np.nan))
    places["offset"] = columns.numbers(columns.require("sensorDepth"))
    return _sensors_and_dates(columns, "") | places


def _sensors_and_dates(columns: FileColumns, code: str) -> ColumnArrays:
    """Read the sensor and the dates of validity of each row in a table of sensor positions.

    ``code`` is the product's code, or "" if it is not known. Absent dates are NaT.
    """
    rows = columns.labels()
    rows["code"] = LabelColumn.constant(code, len(columns))
    for key, names in _POSITION_TIMES.items():
        rows[key] = columns.times(columns.find(*names))
    return rows


def _check_contents(download: _Download, files: list[Path], reference_gases: bool) -> None:
    """Refuse files that hold nothing to read, and else warn of what was left out."""
    where = ", ".join(map(str, files[:3])) + (", ..." if len(files) > 3 else "")
    bundle = download.bundle
    if reference_gases and not bundle.periods:
        raise InputError(f"{where} has no reference gases. They are in the files of {BUNDLE_CODE}.")
    # The averaging periods on offer, for each product that lacks the wanted period.
    periods_by_title = {
        product.title: periods
        for product, periods in download.other_periods.items()
        if product not in download.tables
    }
    # A tower is noted only if rows were read, so the bundle has no rows of the wanted period.
    if bundle.periods and not bundle.towers:
        title = "reference gases" if reference_gases else "the eddy covariance bundle"
        periods_by_title[title] = bundle.periods
    problems: list[str] = []
    for title, periods in periods_by_title.items():
        choices = [option("period", f"{minutes}min") for minutes in sorted(periods)]
        problems.append(
            f"{where} has no {download.minutes}-minute table of {title}. To read it, pass "
            + joined(" or ", choices)
            + "."
        )
    if bundle.file_count and not bundle.periods:
        groups = ", ".join(GROUPS)
        problems.append(f"Of {BUNDLE_CODE}, {where} has no table in the groups {groups}.")
    if download.other_products:
        others = ", ".join(sorted(download.other_products))
        problems.append(f"{where} holds {others}, which xneon does not read. It reads {_READABLE}.")
    if not download.tables and not problems:
        raise InputError(f"{where} holds no NEON data table. Pass a download of {_READABLE}.")
    if not download.tables:
        raise InputError(joined(" ", problems))
    if problems:
        warn(joined(" ", ["Some files were left out.", *problems]))


def _positions_by_product(download: _Download, rows: _ByProduct) -> _ByProduct:
    """Return the sensor positions for each product. Products without any are left out."""
    if not download.positions:
        return {}
    all_positions = stack_tables(download.positions)
    # The products that get an altitude, a height or a depth from the sensor positions.
    placeable = {product: table for product, table in rows.items() if product.verticals}
    by_product = {}
    for product in placeable:
        if (positions := positions_of(product, all_positions, placeable)) is not None:
            by_product[product] = positions
    return by_product


def _lay_out(rows: _ByProduct, positions: _ByProduct, download: _Download) -> xr.Dataset:
    """Put the variables of all products on common axes, with the coordinates of their sensors."""
    axes = _common_axes(rows)
    depths = stack_tables(download.depths) if download.depths else None
    places = PositionCoordinates(axes)
    datasets = []
    for product, table in rows.items():
        grid = ProductGrid(table, product, axes)
        if product.verticals:
            places.add_sensors(product, grid, positions.get(product), depths)
        for stream in product.streams:
            if stream.mean_column in table:
                datasets.append(stream_dataset(grid, stream, download.minutes))
    if download.bundle.towers:
        places.add_towers(download.bundle.towers)
    coords = _axis_coordinates(axes, rows, download.minutes) | places.finish()
    return xr.merge(datasets, join="exact", compat="override").assign_coords(coords)


def _common_axes(rows: _ByProduct) -> Axes:
    """Collect the sites, the windows' starts and the sensors that any product has, each sorted."""
    starts = np.concatenate([table["time"].to_numpy().view(np.int64) for table in rows.values()])
    if not is_strictly_increasing(starts):
        starts.sort()
        is_new = np.r_[True, starts[1:] > starts[:-1]]
        starts = starts[is_new]
    sites = {site for table in rows.values() for site in labels_in(table["site"])}
    sensors: dict[str, set[str]] = defaultdict(set)
    for product, table in rows.items():
        if product.dim:
            sensors[product.dim].update(labels_in(table["position"]))
    return {
        "site": pd.Index(sorted(sites)),
        "time": pd.DatetimeIndex(starts.view("datetime64[ns]"), copy=False),
        **{dim: pd.Index(sorted(labels, key=_soil_plots_first)) for dim, labels in sensors.items()},
    }


def _soil_plots_first(position: str) -> tuple[bool, str]:
    """Return a key that sorts sensors in the order in which methods prefer them.

    Soil plots (001 to 099) come first, then the tower (000), and then aquatic stations (beyond).
    """
    in_soil_plot = position.startswith("0") and not position.startswith("000")
    return not in_soil_plot, position


def _axis_coordinates(axes: Axes, rows: _ByProduct, minutes: int) -> dict[str, xr.Variable]:
    """Make the coordinates of the time with its bounds, of the sites, and of the sensors."""
    starts = axes["time"].to_numpy()
    bounds = np.repeat(starts.view(np.int64), 2).reshape(-1, 2)
    if all("end" in table for table in rows.values()):
        # The bundle states its windows' ends. If windows with the same start end at different
        # times, the latest end is used.
        for table in rows.values():
            np.maximum.at(bounds[:, 1], np.searchsorted(starts, table["time"]), table["end"])
    else:
        bounds[:, 1] += minutes * NANOSECONDS_PER_MINUTE
    coords = window_coordinates(
        "time", bounds.view(starts.dtype), long_name="start of the window, UTC", axis="T"
    )
    coords["site"] = text_labels("site", axes["site"], "NEON site")
    for product in rows:
        if product.dim is None:
            continue
        if product.dim == REFERENCE_DIM:
            long_name = product.sensor
        else:
            long_name = f"position of the {product.sensor} (horizontal.vertical)"
        coords[product.dim] = text_labels(product.dim, axes[product.dim], long_name)
        if product.by_plot:
            coords[product.dim].attrs[BY_PLOT] = product.by_plot
    return coords


def _global_attrs(rows: _ByProduct) -> dict[str, str]:
    """Return the attributes that name the products and, if the files state them, the releases."""
    titles_by_codes = {product.codes: product.title for product in rows}
    attrs = {
        "title": f"NEON {', '.join(titles_by_codes.values())}",
        "source": f"National Ecological Observatory Network, {', '.join(titles_by_codes)}",
    }
    if releases := describe_releases(rows):
        attrs[RELEASES] = releases
    return attrs
