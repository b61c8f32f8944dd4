"""Writes a Dataset as a table that spreadsheets and `open_table` read rightly."""

import math
from collections.abc import Hashable, Iterator
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon.io.text._cells import protect
from xneon.io.write._atomic import flush_to_disk
from xneon.meaning._axes import bounded_by
from xneon.sources._labels import label_text
from xneon.sources._source import CONTRIBUTION, ROLE
from xneon.timeaxis._dimensions import time_dims
from xneon.timeaxis._stored import exact_step

_CELLS_AT_ONCE = 2**19
_VALUES_AT_ONCE = 2**24


def write_csv(ds: xr.Dataset, path: Path) -> None:
    """One row for each time and label, and one column for each variable, with its units."""
    dims = _row_dims(ds)
    table = xr.Dataset({f"#{n}": column for n, column in enumerate(_columns(ds, dims))})
    header = [protect(column.attrs["header"]) for column in table.variables.values()]
    texts = [v.values.ravel() for v in table.variables.values() if v.dtype.kind in "OU"]
    plain = all(str(text).isascii() for text in chain(header, *texts))
    formats = [_time_unit(variable) for variable in table.variables.values()]
    # Without a byte-order mark, Excel reads UTF-8 in the local code page.
    with path.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        file.write(",".join(map(_quoted, header)) + "\n")
        for batch in _slices(table, dims, _VALUES_AT_ONCE):
            for piece in _slices(batch.compute(), dims, _CELLS_AT_ONCE):
                sizes = {dim: piece.sizes[dim] for dim in dims}
                columns = [
                    _cells(variable.set_dims(sizes).values.ravel(), unit)
                    for variable, unit in zip(piece.variables.values(), formats, strict=True)
                ]
                file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))
    flush_to_disk(path)


def _row_dims(ds: xr.Dataset) -> list[Hashable]:
    """The dimensions of the results, time first. Those that only companions have make columns."""
    bounds = bounded_by(ds)
    main = [v for name, v in ds.data_vars.items() if ROLE not in v.attrs and name not in bounds]
    dims = list(dict.fromkeys(dim for v in main or ds.data_vars.values() for dim in v.dims))
    times = time_dims(ds, dims)
    return sorted(dims, key=lambda dim: dim not in times)


def _columns(ds: xr.Dataset, dims: list[Hashable]) -> Iterator[xr.Variable]:
    def column(name: str, values: xr.Variable, units: object = None) -> xr.Variable:
        header = f"{name} ({units})" if units else name
        return xr.Variable(values.dims, values.data, {"header": header})

    times = time_dims(ds, dims)
    bounds = bounded_by(ds)
    for dim in sorted(dims, key=lambda dim: dim in times):
        if dim in ds.variables or dim != "row":
            yield column(str(dim), ds[dim].variable.to_base_variable(), ds[dim].attrs.get("units"))
    for name, variable in {**ds.coords.variables, **ds.data_vars.variables}.items():
        extra = [dim for dim in variable.dims if dim not in dims]
        if name in bounds:
            if bounds[name] in times and len(extra) == 1:
                start, end = (variable.isel({extra[0]: side}).compute() for side in (0, -1))
                if not np.array_equal(start.values, ds[bounds[name]].values):
                    yield column(f"{bounds[name]}_start", start)
                yield column(f"{bounds[name]}_end", end)
        elif variable.attrs.get(ROLE) == CONTRIBUTION:
            continue  # The budget has its column.
        elif name not in dims and not (extra and name in ds.coords):
            for index in product(*(range(ds.sizes[dim]) for dim in extra)):
                chosen = dict(zip(extra, index, strict=True))
                words = [str(name), *(label_text(ds[d].values[n]) for d, n in chosen.items())]
                yield column("_".join(words), variable.isel(chosen), variable.attrs.get("units"))


def _slices(table: xr.Dataset, dims: list[Hashable], cells: int) -> Iterator[xr.Dataset]:
    if not dims:
        yield table
        return
    width = len(table) * math.prod(table.sizes[dim] for dim in dims[1:])
    step = max(cells // max(width, 1), 1)
    for start in range(0, table.sizes[dims[0]], step):
        yield table.isel({dims[0]: slice(start, start + step)})


def _time_unit(variable: xr.Variable) -> str:
    return exact_step(variable) if variable.dtype.kind == "M" else ""


def _cells(values: Array, time_unit: Any) -> list[str]:
    if values.dtype.kind == "M":
        # Excel takes a space between date and time for a time, and a T for text.
        stamps = np.datetime_as_string(values, time_unit).tolist()
        return ["" if stamp == "NaT" else stamp.replace("T", " ") for stamp in stamps]
    if values.dtype.kind in "biu":
        return list(map(str, values.astype(np.int64).tolist()))
    if values.dtype.kind == "f":
        numbers = values.tolist() if values.dtype == np.float64 else values
        return [str(number) if number == number else "" for number in numbers]
    cells = {value: _text_cell(value) for value in set(values.tolist())}
    return [cells[value] if value == value else "" for value in values.tolist()]


def _text_cell(value: object) -> str:
    if hasattr(value, "timetuple"):
        return str(value)
    return "" if value is None else _quoted(protect(label_text(value)))


def _quoted(text: str) -> str:
    """Some spreadsheets split at semicolons or tabs, so those need quotes as commas do."""
    if any(mark in text for mark in ',;"\t\r\n|') or text != text.strip():
        return '"' + text.replace('"', '""') + '"'
    return text
