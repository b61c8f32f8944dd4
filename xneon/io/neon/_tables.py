"""Read the columns of NEON's text files, and stack the tables of a product.

``FileColumns`` reads one file into ``ColumnArrays``. ``stack_tables`` makes one DataFrame from the
arrays of all files, and ``drop_superseded_rows`` leaves one row in it for each sensor and window.

Beside NEON's own columns, whose names are folded, each table has ``site``, ``position``, ``file``,
``release``, and ``published`` in seconds since 1970. A table of data also has the window's start
as ``time``.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError, warn
from xneon._typing import Array
from xneon.io._archive import InputFile
from xneon.io._parts import is_strictly_increasing
from xneon.io.neon._products import FileName, NeonProduct, release_of
from xneon.io.text._cells import MISSING_MARKERS, fold_name, normalize_cell
from xneon.io.text._open_sheet import SheetOpener
from xneon.io.text._times import TimeHints, Times

# The columns of one table by name, each an array or a `LabelColumn`.
ColumnArrays: TypeAlias = dict[str, Any]

NANOSECONDS_PER_MINUTE = 60_000_000_000
UNKNOWN_POSITION = "000.000"
_UNKNOWN_SITE = "unknown"
# The columns that name one window of one sensor.
_KEYS = ["site", "position", "time"]

# The folded names of the columns that are kept as text, and of those that are read as numbers.
_TEXT_COLUMN = re.compile(
    r".*(datetime|date|position|start|end)|siteid|horver|release|.*position..."
)
_FLAG_COLUMN = re.compile(r".*(qf|qfscirvw|flag)")
_NUMBER_COLUMN = re.compile(
    r".*(mean|minimum|maximum|variance|numpts|expuncert|qm)|corpres|zoffset"
)
_HORIZONTAL_NAMES = ("horizontalPosition", "horizontalPosition.HOR")
_VERTICAL_NAMES = ("verticalPosition", "verticalPosition.VER")


class LabelColumn(NamedTuple):
    """A column of text with few different cells. Row ``n`` has the text ``labels[codes[n]]``."""

    codes: Array
    labels: list[str]

    @classmethod
    def constant(cls, label: str, count: int) -> "LabelColumn":
        """Make a column of ``count`` rows that all have one label."""
        return cls(np.zeros(count, np.int8), [label])

    def respelt(self, spell: Callable[[str], str]) -> "LabelColumn":
        """Return the column with the function ``spell`` applied to each label."""
        return LabelColumn(self.codes, [spell(label) for label in self.labels])


def is_text_column(header: str) -> bool:
    """Tell whether a column of NEON's holds times or codes, which must stay as they are written."""
    return _TEXT_COLUMN.fullmatch(fold_name(header)) is not None


def file_labels(member: InputFile, row_count: int) -> ColumnArrays:
    """Make the columns ``published``, ``file`` and ``release``, all from a file's path.

    ``published`` is in seconds since 1970, and is 0 if the name has no date of publication.
    """
    published = np.datetime64(pd.Timestamp(FileName.parse(member.name).published or "1970"), "s")
    return {
        "published": np.broadcast_to(published.astype(np.int64), row_count),
        "file": LabelColumn.constant(member.name, row_count),
        "release": LabelColumn.constant(release_of(member.place), row_count),
    }


class FileColumns:
    """The columns of one of NEON's text files. A cell that cannot be read is an error.

    ``name`` has the parts of the file's name. ``by_name`` maps each header, in lower case and
    without punctuation, to the index of its column.
    """

    def __init__(self, member: InputFile, sheets: SheetOpener) -> None:
        self.name = FileName.parse(member.name)
        self._member = member
        self._hints = TimeHints.of(sheets.options.dayfirst)
        self._sheet = sheets.open(member).sheet
        if self._sheet.cut_line:
            raise InputError(
                f"{member.place} is truncated: it ends in the middle of line "
                f"{self._sheet.cut_line}. Download it again."
            )
        self.by_name = {
            fold_name(header): column for column, header in enumerate(self._sheet.names)
        }

    def __len__(self) -> int:
        return len(self._sheet)

    def find(self, *names: str) -> int | None:
        """Return the column of the first of these names that the file has, or None."""
        return next(
            (self.by_name[key] for key in map(fold_name, names) if key in self.by_name), None
        )

    def require(self, *names: str) -> int:
        """Return the column of the first of these names that the file has, or refuse the file."""
        column = self.find(*names)
        if column is None:
            raise InputError(
                f"{self._member.place} has no column {' or '.join(names)}. "
                "Use the file as NEON published it."
            )
        return column

    def refuse_any(self, wrong: NDArray[np.bool_], column: int, cause: str) -> None:
        """Raise an error for a column's first cell where the mask ``wrong`` is true, if any.

        In the message, ``cause`` follows the quoted cell.
        """
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self._sheet.where(row, column)}: {self._sheet.cell(row, column)!r} {cause}. "
                "Mend that cell, or use the file as NEON published it."
            )

    def numbers(self, column: int) -> NDArray[np.float64]:
        """Read a column as numbers, with NaN for missing values, and refuse any other cell."""
        values, is_word = self._sheet.numbers(column)
        self.refuse_any(is_word, column, "is not a number")
        return values

    def all_numbers(self, product: NeonProduct) -> dict[str, NDArray[np.float64]]:
        """Read all statistics, flags and quality metrics, by the names that the product uses.

        Two headers may be synonyms for one name. For a flag, the higher value is then used. Other
        columns must agree wherever both have a value.
        """
        numbers: dict[str, NDArray[np.float64]] = {}
        for column, key in enumerate(map(product.column, self._sheet.names)):
            is_flag = _FLAG_COLUMN.fullmatch(key)
            if not is_flag and not _NUMBER_COLUMN.fullmatch(key):
                continue
            values = self.numbers(column)
            if key in numbers:
                if not is_flag:
                    differs = abs(values - numbers[key]) > 0  # False where either is NaN
                    self.refuse_any(differs, column, "contradicts its namesake")
                values = np.fmax(numbers[key], values)
            numbers[key] = values
        return numbers

    def times(self, column: int | None, *, complete: bool = False) -> Times:
        """Read a column as times, or return all NaT if ``column`` is None.

        With ``complete``, a missing time is refused.
        """
        if column is None:
            return np.full(len(self._sheet), "NaT", "datetime64[us]")
        times = self._sheet.times(column, self._hints)
        if complete:
            self.refuse_any(np.isnat(times), column, "is not a time")
        return times

    def labels(self) -> ColumnArrays:
        """Return each row's ``published``, ``file``, ``release``, ``site`` and ``position``.

        A stacked table, which joins many monthly files, has columns for them. Otherwise they come
        from the file's path.
        """
        labels = file_labels(self._member, len(self))
        if (column := self.find("publicationDate")) is not None:
            published = self.times(column).astype("datetime64[s]")
            seconds = published.view(np.int64)
            labels["published"] = np.where(np.isnat(published), labels["published"], seconds)
        if (column := self.find("release")) is not None:
            codes, cells = pd.factorize(self._sheet.text(column))
            tags = ["" if cell in MISSING_MARKERS else normalize_cell(cell) for cell in cells]
            labels["release"] = LabelColumn(codes, tags)
        labels["site"] = self._sites()
        labels["position"] = self._positions()
        return labels

    def _sites(self) -> LabelColumn:
        """Return each row's site, from ``siteID`` or else the path. Warn if neither names it."""
        if (column := self.find("siteID")) is not None:
            return self._checked_labels(column, r"[A-Z0-9]{4}", "a site")
        site = self.name.site or FileName.parse(self._member.place).site
        if not site:
            site = _UNKNOWN_SITE
            warn(
                f"{self._member.place} has no column siteID and its name shows no site, so "
                f"its site is called {_UNKNOWN_SITE!r}. Keep NEON's file names."
            )
        return LabelColumn.constant(site, len(self))

    def _positions(self) -> LabelColumn:
        """Return each row's sensor position, a horizontal and a vertical code such as 000.025.

        It comes from the column ``HOR.VER``, else from a column for each code, else from the file's
        name.
        """
        if (column := self.find("HOR.VER")) is not None:
            # This includes the numbers that a spreadsheet makes of a position, such as 0,01.
            pattern = r"\d{1,3}([.,]\d{1,3})?|\d{4,6}|\d\.\d+E[-+]\d+"
            return self._checked_labels(column, pattern, "a position").respelt(_restore_position)
        if self.find(*_HORIZONTAL_NAMES, *_VERTICAL_NAMES) is None:
            return LabelColumn.constant(self.name.position or UNKNOWN_POSITION, len(self))
        horizontal = self._half_positions(self.require(*_HORIZONTAL_NAMES))
        vertical = self._half_positions(self.require(*_VERTICAL_NAMES))
        # Each pair of codes is packed into one number, to find the distinct pairs.
        vertical_count = len(vertical.labels)
        codes, pairs = pd.factorize(horizontal.codes * vertical_count + vertical.codes)
        labels = [
            f"{horizontal.labels[n // vertical_count]}.{vertical.labels[n % vertical_count]}"
            for n in pairs
        ]
        return LabelColumn(codes, labels)

    def _half_positions(self, column: int) -> LabelColumn:
        """Read horizontal or vertical positions, and restore their three digits: 25.0 is 025."""
        positions = self._checked_labels(column, r"\d{1,3}([.,]0+)?", "a position")
        return positions.respelt(lambda cell: re.sub(r"[.,]0+$", "", cell).zfill(3))

    def _checked_labels(self, column: int, pattern: str, what: str) -> LabelColumn:
        """Read a column of codes in upper case, and refuse any cell that does not match a pattern.

        ``what`` says what the codes stand for, such as "a site", for the message.
        """
        codes, cells = pd.factorize(self._sheet.text(column))
        labels = [normalize_cell(cell).upper().lstrip("'") for cell in cells]
        is_wrong = np.array(
            [label in MISSING_MARKERS or not re.fullmatch(pattern, label) for label in labels]
        )
        self.refuse_any(is_wrong[codes], column, f"is not the code of {what}")
        return LabelColumn(codes, labels)


def _restore_position(cell: str) -> str:
    """Restore a position such as 000.010 from the number that a spreadsheet makes of it: 0,01."""
    number = float(cell.replace(",", "."))
    # Where the point groups thousands, 200.000 has become 200000.
    if number >= 1000:
        number /= 1000
    return f"{number:07.3f}"


def stack_tables(tables: list[ColumnArrays]) -> pd.DataFrame:
    """Concatenate tables. Absent columns are filled with NaN, and labels become categories.

    The columns are removed from ``tables``, so that no column is in memory twice.
    """
    lengths = [len(table["published"]) for table in tables]
    stacked: dict[str, Any] = {}
    for key in dict.fromkeys([key for table in tables for key in table]):
        parts: list[Any] = [
            table.pop(key, np.broadcast_to(np.nan, length))
            for table, length in zip(tables, lengths, strict=True)
        ]
        is_text = isinstance(parts[0], LabelColumn)
        stacked[key] = _stack_labels(parts) if is_text else np.concatenate(parts)
    return pd.DataFrame(stacked, copy=False)


def _stack_labels(parts: list[LabelColumn]) -> "pd.Categorical[Any]":
    """Put columns of labels one below another, with all their labels as sorted categories."""
    labels = sorted({label for part in parts for label in part.labels})
    code_of_label = {label: code for code, label in enumerate(labels)}
    smallest_signed = np.min_scalar_type(-len(labels) - 1)
    codes = []
    for part in parts:
        new_codes = np.array([code_of_label[label] for label in part.labels], smallest_signed)
        codes.append(new_codes.take(part.codes))
    return pd.Categorical.from_codes(np.concatenate(codes), pd.Index(labels), validate=False)


def labels_in(column: "pd.Series[Any]") -> list[str]:
    """List the categories that occur in a column. A sole category is listed without checking."""
    labels = column.cat.categories
    if len(labels) == 1:
        return list(labels)
    return list(labels[np.bincount(column.cat.codes, minlength=len(labels)) > 0])


def drop_superseded_rows(rows: pd.DataFrame, product: NeonProduct) -> pd.DataFrame:
    """Keep only the most recently published row for each sensor and averaging window.

    Rows with the same date of publication but different means are refused. If the product has no
    dimension for its sensors, one row is kept for each site and window, and means from two sensors
    are refused.
    """
    mean_columns = [stream.mean_column for stream in product.streams if stream.mean_column in rows]
    if _has_repeats(rows, ["site", "position"]):
        # Among rows of one publication, the fullest wins, such as the row of an expanded package.
        rows["filled"] = rows.notna().sum(axis=1)
        # A release repeats the provisional files under their old dates, so the release tag breaks
        # the tie: RELEASE sorts after PROVISIONAL.
        rows = rows.sort_values(["published", "filled", "release"], kind="stable")
        repeats = rows[rows.duplicated([*_KEYS, "published"], keep=False)]
        groups = repeats.groupby([*_KEYS, "published"])[mean_columns]
        spread = groups.transform("max") - groups.transform("min")
        _refuse_clashes(repeats[(spread > 1e-9).any(axis=1)], "Remove the one that is not wanted.")
        rows = rows.drop_duplicates(_KEYS, keep="last")
    if product.dim is None and _has_repeats(rows, ["site"]):
        has_values = rows[mean_columns].notna().any(axis=1)
        measured = rows[has_values]
        _refuse_clashes(
            measured[measured.duplicated(["site", "time"], keep=False)],
            "They are from two barometers: open the files of one at a time.",
        )
        # The rows with values come first, so they win over empty rows of the same window.
        rows = pd.concat([measured, rows[~has_values]]).drop_duplicates(["site", "time"])
    return rows


def _has_repeats(rows: pd.DataFrame, label_columns: list[str]) -> bool:
    """Tell whether two rows start in the same minute, and have the same labels in these columns."""
    nanoseconds = rows["time"].to_numpy().view(np.int64)
    if is_strictly_increasing(nanoseconds):
        return False
    # The minute and the labels are packed into one number, which is quick to sort.
    keys = nanoseconds // NANOSECONDS_PER_MINUTE
    for name in label_columns:
        keys = keys * len(rows[name].cat.categories) + rows[name].cat.codes.to_numpy()
    return not is_strictly_increasing(np.sort(keys))


def _refuse_clashes(clashing: pd.DataFrame, remedy: str) -> None:
    """Refuse rows that contradict each other, if there are any, and name the first window."""
    if len(clashing):
        site, time = clashing.iloc[0][["site", "time"]]
        rivals = clashing[(clashing["site"] == site) & (clashing["time"] == time)]
        raise InputError(
            f"There are different values for {site} at {time}, at position "
            f"{' and '.join(rivals['position'].unique())}, in "
            f"{' and '.join(rivals['file'].unique())}. {remedy}"
        )


def describe_releases(rows: Mapping[NeonProduct, pd.DataFrame]) -> str:
    """Write a line for each run of months of one site, product and release; "" if no file says.

    A line is like ``BLDE DP1.00004 2020-01 to 2020-02: RELEASE-2021``.
    """
    if not any(any(labels_in(table["release"])) for table in rows.values()):
        return ""
    # Months count from January 1970.
    months_by_key: dict[tuple[str, str, str], set[int]] = defaultdict(set)
    for product, table in rows.items():
        for (site, tag), times in table.groupby(["site", "release"])["time"]:
            days = pd.unique(times.to_numpy().astype("datetime64[D]").view(np.int64))
            month_numbers = days.view("datetime64[D]").astype("datetime64[M]").view(np.int64)
            months_by_key[str(site), product.codes, str(tag) or "not stated"].update(
                month_numbers.tolist()
            )
    lines = []
    for (site, codes, tag), months in months_by_key.items():
        ordered = np.array(sorted(months))
        for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1):
            first_and_last = np.unique(run[[0, -1]]).astype("datetime64[M]")
            lines.append(f"{site} {codes} {' to '.join(map(str, first_and_last))}: {tag}")
    return "\n".join(sorted(lines))
