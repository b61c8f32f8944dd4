"""Puts the tables of a product below one another, with one row for each sensor and window."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from xneon._errors import InputError
from xneon._typing import Array
from xneon.io.join._timeline import rises
from xneon.io.neon._products import NeonProduct

KEYS = ["site", "position", "time"]


class Labels(NamedTuple):
    """A column of text, as each row's number among some `names`."""

    numbers: Array
    names: list[str]

    @classmethod
    def alike(cls, name: str, count: int) -> "Labels":
        return cls(np.zeros(count, np.int8), [name])

    def respelt(self, spell: Callable[[str], str]) -> "Labels":
        return Labels(self.numbers, [spell(name) for name in self.names])


Columns: TypeAlias = dict[str, Any]


def as_rows(tables: list[Columns]) -> pd.DataFrame:
    """It takes the tables' columns, so that none is held twice."""
    lengths, whole = [len(table["published"]) for table in tables], dict[str, Any]()
    for key in dict.fromkeys([key for table in tables for key in table]):
        parts: list[Any] = [
            t.pop(key, np.broadcast_to(np.nan, n)) for t, n in zip(tables, lengths, strict=True)
        ]
        whole[key] = _categories(parts) if isinstance(parts[0], Labels) else np.concatenate(parts)
    return pd.DataFrame(whole, copy=False)


def _categories(parts: list[Labels]) -> "pd.Categorical[Any]":
    names = sorted({name for part in parts for name in part.names})
    numbers, dtype = {name: n for n, name in enumerate(names)}, np.min_scalar_type(-len(names) - 1)
    codes = [np.array([numbers[n] for n in part.names], dtype).take(part.numbers) for part in parts]
    return pd.Categorical.from_codes(np.concatenate(codes), pd.Index(names), validate=False)


def labels_in(column: "pd.Series[Any]") -> list[str]:
    """Those that some row has."""
    names = column.cat.categories
    return list(
        names if len(names) == 1 else names[np.bincount(column.cat.codes, minlength=len(names)) > 0]
    )


def one_row_each(rows: pd.DataFrame, product: NeonProduct) -> pd.DataFrame:
    """The rows of a product, with one for each sensor and window: the latest published."""
    means = [stream.mean_column for stream in product.streams if stream.mean_column in rows]
    if _has_repeats(rows, ["site", "position"]):
        # Of one publication, an expanded package's row is the fuller.
        rows["filled"] = rows.notna().sum(axis=1)
        # A release has the provisional files again, under their old dates.
        rows = rows.sort_values(["published", "filled", "release"], kind="stable")
        repeats = rows[rows.duplicated([*KEYS, "published"], keep=False)]
        groups = repeats.groupby([*KEYS, "published"])[means]
        spread = groups.transform("max") - groups.transform("min")
        _refuse_clash(repeats[(spread > 1e-9).any(axis=1)], "Remove the one that is not wanted.")
        rows = rows.drop_duplicates(KEYS, keep="last")
    if product.dim is None and _has_repeats(rows, ["site"]):
        present = rows[means].notna().any(axis=1)
        live = rows[present]
        remedy = "They are from two barometers: open the files of one at a time."
        _refuse_clash(live[live.duplicated(["site", "time"], keep=False)], remedy)
        rows = pd.concat([live, rows[~present]]).drop_duplicates(["site", "time"])
    return rows


def _has_repeats(rows: pd.DataFrame, labels: list[str]) -> bool:
    """Whether two rows have the same labels and time."""
    if rises(ticks := rows["time"].to_numpy().view(np.int64)):
        return False
    keys = ticks // 60_000_000_000
    for label in labels:
        keys = keys * len(rows[label].cat.categories) + rows[label].cat.codes.to_numpy()
    return not rises(np.sort(keys))


def _refuse_clash(rows: pd.DataFrame, remedy: str) -> None:
    if len(rows):
        first = rows.iloc[0]
        alike = rows[(rows["site"] == first["site"]) & (rows["time"] == first["time"])]
        raise InputError(
            f"There are different values for {first['site']} at {first['time']}, at position "
            f"{' and '.join(alike['position'].unique())}, in "
            f"{' and '.join(alike['file'].unique())}. {remedy}"
        )
