"""Tells the user what a run did."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from xneon._errors import first_few
from xneon._text_table import text_table
from xneon._warn import warn
from xneon.batch._manifest import PARTIAL
from xneon.io._open import FILES_READ, LEFT_OUT
from xneon.io._output_folder import SHARES, Entry
from xneon.sources._partial import partial_sentence

_WORDS = {
    "done": "done",
    "ready": "to do",
    "skipped": "already current",
    "verified": "verified",
    "unverified": "of the right size, but without a checksum",
    "pending": "not finished",
    "failed": "failed",
}
_MOST_LISTED, _MOST_ROWS = 20, 100


def progress_bar(total: int, wanted: bool) -> "tqdm[Any]":
    """In a log file, each update would be a new line."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_seen = is_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit="input", disable=not (wanted and is_seen))


def table(entries: Mapping[str, Entry], statuses: Mapping[str, str], folder: Path) -> pd.DataFrame:
    rows = {name: _row(entries[name], status, folder) for name, status in statuses.items()}
    columns = list(_row({}, "", folder))
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("input")


def _row(entry: Entry, status: str, folder: Path) -> dict[str, Any]:
    shares = list(entry.get("shares", {}).values())
    return {
        "status": status,
        "output": str(folder / entry.get("output", "")),
        "error": entry.get("error") or "",
        "warnings": list(entry.get("warnings", [])),
        FILES_READ: list(entry.get(FILES_READ, [])),
        LEFT_OUT: list(entry.get(LEFT_OUT, [])),
        **{key: entry.get(key, "") for key in ("start", "end")},
        **{key: max((each[key] for each in shares), default=np.nan) for key in SHARES},
    }


def summary(report: pd.DataFrame, entries: Mapping[str, Entry], notes: list[str], end: str) -> str:
    lines = _overview(
        report[report["status"].isin(["done", "verified"]) & report["missing"].notna()]
    )
    by_cause = defaultdict(list)
    for name, error in report.loc[report["status"] == "failed", "error"].items():
        by_cause[error].append(str(name))
    for error, names in list(by_cause.items())[:_MOST_ROWS]:
        lines.append(f"{first_few(names, most=_MOST_LISTED)} failed: {error}")
    lines += _partial_notes({str(name): entries[name].get(PARTIAL) for name in report.index})
    counts = report["status"].value_counts()
    parts = ", ".join(f"{counts[key]} {words}" for key, words in _WORDS.items() if key in counts)
    return "\n".join(
        [*lines, *notes, f"{len(report)} input{'s' * (len(report) != 1)}: {parts}. {end}"]
    )


def _overview(report: pd.DataFrame) -> list[str]:
    rows = [
        (
            str(name),
            *(str(len(row[key])) for key in (FILES_READ, LEFT_OUT)),
            *(row[key][:16].replace("T", " ") for key in ("start", "end")),
            *(f"{100 * row[key]:.1f} %" for key in SHARES),
        )
        for name, row in report.iloc[:_MOST_ROWS].iterrows()
    ]
    more = [f"... and {len(report) - _MOST_ROWS} more."] if len(report) > _MOST_ROWS else []
    header = ("input", "files", "left out", "from", "to", *SHARES)
    return [text_table([header, *rows], numeric_from=1), *more] if rows else []


def _partial_notes(by_input: Mapping[str, object]) -> list[str]:
    notes = {
        name: [
            partial_sentence(result, map(str, np.ravel(omitted)))
            for result, omitted in results.items()
        ]
        for name, results in by_input.items()
        if isinstance(results, dict)
    }
    return _each_once(notes.items())[:_MOST_LISTED]


def pass_on_warnings(report: pd.DataFrame) -> None:
    for line in _each_once(report.loc[report["status"] != "skipped", "warnings"].items()):
        warn(line)


def _each_once(by_input: Iterable[tuple[object, Iterable[str]]]) -> list[str]:
    """Each message once, with the inputs that gave it."""
    inputs = defaultdict(list)
    for name, messages in by_input:
        for message in messages:
            inputs[message].append(str(name))
    return [f"{first_few(names)}: {message}" for message, names in inputs.items()]
