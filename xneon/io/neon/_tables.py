"""Read the columns of NEON's text files, and stack the tables of a product."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError, warn
from xneon._typing import Array
from xneon.io._archive import Member
from xneon.io._parts import rises
from xneon.io.neon._products import FileName, NeonProduct, release_of
from xneon.io.text._cells import GAPS, fold, plain
from xneon.io.text._open_sheet import Sheets
from xneon.io.text._times import TimeHints, Times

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


UNKNOWN_SITE, UNKNOWN_POSITION = "unknown", "000.000"
_TEXT_COLUMN = re.compile(
    r".*(datetime|date|position|start|end)|siteid|horver|release|.*position..."
)
_FLAG_COLUMN = re.compile(r".*(qf|qfscirvw|flag)")
_NUMBER_COLUMN = re.compile(
    r".*(mean|minimum|maximum|variance|numpts|expuncert|qm)|corpres|zoffset"
)


class FileColumns:
    """One file's columns by name, with no tolerance for a cell that makes no sense."""

    def __init__(self, member: Member, sheets: Sheets) -> None:
        self.name, self._member = FileName.of(member.name), member
        self._hints = TimeHints.of(sheets.options.dayfirst)
        self._sheet = sheets.open(member).sheet
        if self._sheet.cut_line:
            raise InputError(
                f"{member.place} is truncated: it ends in the middle of line "
                f"{self._sheet.cut_line}. Download it again."
            )
        self.index = {fold(header): n for n, header in enumerate(self._sheet.names)}

    def __len__(self) -> int:
        return len(self._sheet)

    def find(self, *names: str) -> int | None:
        return next((self.index[key] for key in map(fold, names) if key in self.index), None)

    def require(self, *names: str) -> int:
        column = self.find(*names)
        if column is None:
            raise InputError(
                f"{self._member.place} has no column {' or '.join(names)}. "
                "Use the file as NEON published it."
            )
        return column

    def refuse(self, wrong: NDArray[np.bool_], column: int, cause: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self._sheet.where(row, column)}: {self._sheet.cell(row, column)!r} {cause}. "
                "Mend that cell, or use the file as NEON published it."
            )

    def numbers(self, column: int) -> NDArray[np.float64]:
        values, wrong = self._sheet.numbers(column)
        self.refuse(wrong, column, "is not a number")
        return values

    def all_numbers(self, product: NeonProduct) -> dict[str, NDArray[np.float64]]:
        """Of a flag that has two columns, either can object. Other repeats must agree."""
        found: dict[str, NDArray[np.float64]] = {}
        for column, key in enumerate(map(product.column, self._sheet.names)):
            is_flag = _FLAG_COLUMN.fullmatch(key)
            if is_flag or _NUMBER_COLUMN.fullmatch(key):
                values = self.numbers(column)
                if key in found and not is_flag:
                    self.refuse(abs(values - found[key]) > 0, column, "contradicts its namesake")
                found[key] = np.fmax(found[key], values) if key in found else values
        return found

    def times(self, column: int | None, *, complete: bool = False) -> Times:
        if column is None:
            return np.full(len(self._sheet), "NaT", "datetime64[us]")
        times = self._sheet.times(column, self._hints)
        if complete:
            self.refuse(np.isnat(times), column, "is not a time")
        return times

    def labels(self) -> Columns:
        """Each row's site, position and publication: from a stacked table, else from the name."""
        labels = file_labels(self._member, len(self))
        if (published := self.find("publicationDate")) is not None:
            own = self.times(published).astype("datetime64[s]")
            labels["published"] = np.where(np.isnat(own), labels["published"], own.view(np.int64))
        if (release := self.find("release")) is not None:
            rows, tags = pd.factorize(self._sheet.text(release))
            labels["release"] = Labels(rows, ["" if tag in GAPS else plain(tag) for tag in tags])
        if (site := self.find("siteID")) is not None:
            labels["site"] = self._codes(site, r"[A-Z0-9]{4}", "a site")
        else:
            labels["site"] = self.name.site or FileName.of(self._member.place).site or UNKNOWN_SITE
            if labels["site"] == UNKNOWN_SITE:
                warn(
                    f"{self._member.place} has no column siteID and its name shows no site, so "
                    f"its site is called {UNKNOWN_SITE!r}. Keep NEON's file names."
                )
        labels["position"] = self._position()
        return {
            k: Labels.alike(v, len(self)) if isinstance(v, str) else v for k, v in labels.items()
        }

    def _position(self) -> Labels | str:
        if (both := self.find("HOR.VER")) is not None:
            pattern = r"\d{1,3}([.,]\d{1,3})?|\d{4,6}|\d\.\d+E[-+]\d+"
            return self._codes(both, pattern, "a position").respelt(_position_code)
        halves = (
            ("horizontalPosition", "horizontalPosition.HOR"),
            ("verticalPosition", "verticalPosition.VER"),
        )
        if self.find(*halves[0], *halves[1]) is None:
            return self.name.position or UNKNOWN_POSITION
        across, up = (
            self._codes(self.require(*half), r"\d{1,3}([.,]0+)?", "a position").respelt(_half_code)
            for half in halves
        )
        count = len(up.names)
        numbers, pairs = pd.factorize(across.numbers * count + up.numbers)
        return Labels(numbers, [f"{across.names[n // count]}.{up.names[n % count]}" for n in pairs])

    def _codes(self, column: int, pattern: str, what: str) -> Labels:
        rows, cells = pd.factorize(self._sheet.text(column))
        codes = [plain(cell).upper().lstrip("'") for cell in cells]
        wrong = np.array([code in GAPS or not re.fullmatch(pattern, code) for code in codes])
        self.refuse(wrong[rows], column, f"is not the code of {what}")
        return Labels(rows, codes)


def stays_text(header: str) -> bool:
    return _TEXT_COLUMN.fullmatch(fold(header)) is not None


def _half_code(cell: str) -> str:
    return re.sub(r"[.,]0+$", "", cell).zfill(3)


def _position_code(cell: str) -> str:
    """`000.010` from the number that a spreadsheet makes of it, such as `0.01` or `0,01`."""
    number = float(cell.replace(",", "."))
    # Where the point groups thousands, 200.000 has become 200000.
    return f"{number / 1000 if number >= 1000 else number:07.3f}"


def file_labels(member: Member, count: int) -> Columns:
    """What a file's name says of all its rows: the file, its publication and its release."""
    published = np.datetime64(pd.Timestamp(FileName.of(member.name).published or "1970"), "s")
    return {
        "published": np.broadcast_to(published.astype(np.int64), count),
        "file": Labels.alike(member.name, count),
        "release": Labels.alike(release_of(member.place), count),
    }


def releases(rows: Mapping[NeonProduct, pd.DataFrame]) -> str:
    """A line for each run of months of one site, product and release. Empty if no file says."""
    if not any(any(labels_in(table["release"])) for table in rows.values()):
        return ""
    months: dict[tuple[str, str, str], set[int]] = defaultdict(set)
    for product, table in rows.items():
        for (site, tag), times in table.groupby(["site", "release"])["time"]:
            days = pd.unique(times.to_numpy().astype("datetime64[D]").view(np.int64))
            numbers = days.view("datetime64[D]").astype("datetime64[M]").view(np.int64)
            months[str(site), product.codes, str(tag) or "not stated"].update(numbers.tolist())
    lines = []
    for (site, codes, tag), found in months.items():
        ordered = np.array(sorted(found))
        for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1):
            span = " to ".join(map(str, np.unique(run[[0, -1]]).astype("datetime64[M]")))
            lines.append(f"{site} {codes} {span}: {tag}")
    return "\n".join(sorted(lines))
