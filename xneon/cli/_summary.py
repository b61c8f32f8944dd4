"""A result in a few lines of text."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xneon._text_table import text_table
from xneon.sources._labels import label_text
from xneon.sources._partial import partial_results, partial_sentence
from xneon.timeaxis._dimensions import time_dims

_MOST_ROWS = 50


def summary(result: xr.Dataset) -> str:
    """The statistics of the first variable, with a row for each site or sensor."""
    name = str(next(iter(result.data_vars)))
    value = result[name]
    others = [dim for dim in value.dims if dim not in time_dims(result, value.dims)]
    by = next((dim for dim in others if dim in result.indexes), None)
    if by is not None and (value.ndim < 2 or value.sizes[by] > _MOST_ROWS):
        by = None
    over = [dim for dim in value.dims if dim != by]
    present = value.notnull()
    columns = {
        "values": present.sum(over),
        "missing": (~present).sum(over),
        "flagged": (present & (result[f"{name}_flag"] == 1)).sum(over),
        "mean": _mean(value, over),
        "minimum": _extreme(value.fillna(np.inf), "min", over),
        "maximum": _extreme(value.fillna(-np.inf), "max", over),
    }
    for title, suffix in (("mean u", "uncertainty"), ("mean U95", "expanded_uncertainty")):
        if f"{name}_{suffix}" in result:
            columns[title] = _mean(result[f"{name}_{suffix}"], over)
    figures = xr.Dataset(columns).reset_coords(drop=True).compute()
    labels = [label_text(label) for label in result[by].values] if by else [""]
    rows = [[str(by or ""), *columns]]
    for index, label in enumerate(labels):
        cells = (np.atleast_1d(figures[title].values)[index] for title in columns)
        rows.append([label, *(_number(c, t) for c, t in zip(cells, columns, strict=True))])
    notes = [
        f"  {key.replace('_', ' ')}: {value.attrs[key]}"
        for key in ("method", "inputs", "assumed_exact", "assumed_pressure")
        if key in value.attrs
    ]
    table = text_table(rows, numeric_from=1)
    return "\n".join([f"{name} ({value.attrs['units']})", *notes, "", table, *if_partial(result)])


def if_partial(result: xr.Dataset) -> list[str]:
    return [partial_sentence(*each) for each in partial_results(result).items()]


def _mean(array: xr.DataArray, over: Sequence[object]) -> xr.DataArray:
    count = array.count(over)
    return array.sum(over) / count.where(count > 0)


def _extreme(filled: xr.DataArray, which: str, over: Sequence[object]) -> xr.DataArray:
    extreme: xr.DataArray = (
        getattr(filled, which)(over) if filled.size else filled.sum(over) * np.nan
    )
    return extreme


def _number(value: np.generic, title: str) -> str:
    if isinstance(value, np.integer):
        return str(value)
    number = float(value)
    return f"{number:.{3 if title.startswith('mean ') else 6}g}" if np.isfinite(number) else "-"
