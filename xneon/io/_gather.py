"""Reads every file of an input, and keeps account of those that are left out or bad."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePath
from typing import Any

import xarray as xr

from xneon._errors import InputError, NoData, NoTable, held_warnings, message_of, warn
from xneon._remedies import Message, Remedy, joined, option, remedies_in
from xneon._user_files import not_text
from xneon.catalog._attributes import DIALECT
from xneon.io._archive import Member, walk
from xneon.io._formats import (
    NETCDF_SUFFIXES,
    STATE,
    files_and_stores,
    format_of,
    is_excluded,
    is_zipped_zarr,
    open_grib,
    open_zarr,
)
from xneon.io._header_cache import Alike, Models
from xneon.io._netcdf import file_state, open_netcdf
from xneon.io._options import Form, Options, Relabelling
from xneon.io._output_folder import done_outputs
from xneon.io._parts import FilePart
from xneon.io._table_file import open_text, read_table, table_parts
from xneon.io.text._open_sheet import Sheets
from xneon.io.text._rows import stays_text
from xneon.meaning._site import SiteNames

# A file of such a name is meant as data, so it is an error if it cannot be read.
_DATA_SUFFIXES = (*NETCDF_SUFFIXES, ".zip", ".gz", ".ghg", ".zarr")
# And so is one of these, among tables. Beside netCDF or a NEON download it may be a log book.
_TABLE_SUFFIXES = (".csv", ".dat", ".tsv")
_NEON_SUFFIXES = (".csv", ".h5", ".hdf5")
_MOST_NAMED = 100
_FILES_IN_A_TASK = 64

# While this is set, it takes the place of `map`, so that a cluster looks through the files.
MAP_FILES: ContextVar[Callable[..., Iterable[Any]] | None] = ContextVar("xneon_map", default=None)


@dataclass
class _FileOutcome:
    place: str
    found: bool
    items: list[FilePart | Alike] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: InputError | None = None

    @property
    def parts(self) -> list[FilePart]:
        return [item.model if isinstance(item, Alike) else item for item in self.items]

    @property
    def suffix(self) -> str:
        return PurePath(self.place).suffix.lower()

    @property
    def is_timed(self) -> bool:
        return any(part.times and len(part.stamps) for part in self.parts)


class Gathering:
    """`left_out` has the reason for each file that gives nothing, and `notes` the expected ones."""

    def __init__(self, options: Options, relabelling: Relabelling, exclude: Sequence[str]) -> None:
        self._options, self._relabelling, self._exclude = options, relabelling, exclude
        self._sheets = Sheets(options, stays_text, lazily=True)
        self._models = Models()
        self._outcomes: list[_FileOutcome] = []
        self._notes: dict[str, set[str]] = {}
        self.neon: dict[Path, None] = {}
        self.left_out: dict[str, str] = {}
        self.notes: list[str] = []
        self._kept: list[str] = []
        self._texts: set[str] = set()
        self.has_excluded = False

    @property
    def files_read(self) -> list[str]:
        return sorted({*self._kept, *map(str, self.neon)} - self.left_out.keys())

    @property
    def forms_read(self) -> set[Form]:
        """The forms of the files that gave data, as far as they have options of their own."""
        forms = {Form.NEON} if self.neon else set()
        for outcome in self._outcomes:
            if outcome.place not in self.left_out and any(p.is_table for p in outcome.parts):
                forms.add(Form.TEXT if outcome.place in self._texts else Form.BINARY_TABLE)
        return forms

    def read(self, paths: Sequence[Path]) -> list[FilePart | Alike]:
        listed: dict[Path, tuple[Path, bool]] = {}
        outputs: dict[str, str] = {}
        for root in paths:
            done = done_outputs(root) if root.is_dir() else None
            outputs |= {str(path): name for path, name in (done or {}).items()}
            for path in done or files_and_stores(root):
                if self._is_wanted(path, root):
                    listed.setdefault(path.absolute(), (path, path != root))
        files = list(listed.values())
        self._sheets.expect(len(files))
        if (mapped := MAP_FILES.get()) is None or len(files) <= _FILES_IN_A_TASK:
            self._add_all(files)
        else:
            shares = [
                files[n : n + _FILES_IN_A_TASK] for n in range(0, len(files), _FILES_IN_A_TASK)
            ]
            for share in mapped(partial(_read_apart, self._options, self._exclude), shares):
                self._take_in(share)
        for part in (
            part for each in self._outcomes if each.place in outputs for part in each.parts
        ):
            part.site, part.of_a_run = outputs[part.name], True
        return self._settled(paths)

    def _is_wanted(self, place: str | Path, root: Path) -> bool:
        excluded = is_excluded(place, self._exclude, root)
        self.has_excluded |= excluded
        return not excluded

    def _add_all(self, files: Sequence[tuple[Path, bool]]) -> None:
        for path, found in files:
            self._add(path, found=found)

    def _take_in(self, other: "Gathering") -> None:
        self._outcomes += other._outcomes
        self._notes |= other._notes
        self.neon |= other.neon
        self._texts |= other._texts
        self.has_excluded |= other.has_excluded
        self._relabelling.take_in(other._relabelling)

    def _add(self, path: Path, *, found: bool) -> None:
        if path.is_dir() or (path.suffix.lower() == ".zip" and is_zipped_zarr(path)):
            self._attempt(str(path), found, lambda: self._gridded(open_zarr(path), str(path)))
            return
        if path.name.startswith("NEON") and path.suffix.lower() == ".zip":
            self.neon[path] = None
            return
        try:
            for member in walk(path):
                if self._is_wanted(member.place, path):
                    self._add_member(member, path, found=found or member.in_zip)
        except InputError as error:
            self._outcomes.append(_FileOutcome(str(path), False, error=error))

    def _add_member(self, member: Member, path: Path, *, found: bool) -> None:
        if found and (dialects := self._options.dialects.notes_like(member.name)):
            self._notes[member.place] = dialects
        elif (kind := format_of(member)) != "neon":
            self._attempt(member.place, found, lambda: self._parts(member, kind, found))
        elif member.in_zip or not found or member.name.lower().endswith(_NEON_SUFFIXES):
            self.neon[path] = None

    def _attempt(
        self, place: str, found: bool, read: Callable[[], Iterable[FilePart | Alike]]
    ) -> None:
        with held_warnings() as warnings:
            outcome = _FileOutcome(place, found, warnings=warnings)
            try:
                outcome.items = list(read())
            except InputError as error:
                outcome.error = error
        for part in outcome.parts:
            part.found = found
        self._outcomes.append(outcome)

    def _parts(self, member: Member, kind: str, found: bool) -> Iterable[FilePart | Alike]:
        if kind == "table":
            return self._tabular(member, found)
        if kind == "grib":
            return self._gridded(open_grib(member), member.place)
        if kind != "netcdf":
            raise not_text(member.read(8), member.place)
        if member.path is None:
            return self._gridded(open_netcdf(Path(member.place), member.read(-1)), member.place)
        ds = open_netcdf(member.path)
        ds.encoding[STATE] = file_state(member.path)
        return self._gridded(ds, member.place)

    def _tabular(self, member: Member, found: bool) -> Iterable[FilePart | Alike]:
        opened = open_text(member, self._sheets)
        if opened:
            self._texts.add(member.place)

        def in_full() -> list[FilePart]:
            rows = read_table(member, opened, self._options, self._relabelling)
            return list(table_parts(rows, member.place))

        return self._models.read(opened, found, in_full) if opened else in_full()

    def _gridded(self, ds: xr.Dataset, place: str) -> Iterator[FilePart]:
        state = ds.encoding.pop(STATE, None)
        state = state and (str(Path(place).absolute()), state)
        dialects, names = self._options.dialects, SiteNames.of(ds.attrs)._asdict()
        dialects.label_times(ds, dialects.for_dataset(ds.attrs, ()))
        yield FilePart.of(self._relabelling.apply(ds), place, state=state, **names)

    def _settled(self, paths: Sequence[Path]) -> list[FilePart | Alike]:
        """Only beside files with data can others be left out."""
        timed = [each for each in self._outcomes if each.is_timed]
        readable = timed or self.neon or [each for each in self._outcomes if each.parts]
        suffixes = {each.suffix for each in timed}
        among_tables = any(part.is_table for each in self._outcomes for part in each.parts)
        meant = {*_DATA_SUFFIXES, *(_TABLE_SUFFIXES if among_tables else ())}
        kept, errors = [], []
        for each in self._outcomes:
            if why := readable and self._excuse(each, meant, suffixes, bool(timed or self.neon)):
                self.left_out[each.place] = why
            elif each.error:
                errors.append(each.error)
            else:
                kept.append(each)
        if errors:
            raise errors[0] if len(errors) == 1 else _all_of(errors)
        parts = [part for each in kept for part in each.parts]
        if not parts and not self.neon:
            left = ""
            if self._exclude:
                left = " beside those that " + option("exclude") + " leaves out"
            raise InputError(
                f"{', '.join(map(str, paths[:3]))} holds no netCDF file, NEON download or "
                "table" + left + ". Check the path."
            )
        producers = {part.ds.attrs.get(DIALECT) for part in parts}
        self.notes = [place for place, dialects in self._notes.items() if dialects & producers]
        self.left_out |= dict.fromkeys(self._notes.keys() - self.notes, "is a note, by its name.")
        for message in dict.fromkeys(message for each in kept for message in each.warnings):
            warn(message)
        self._kept = [each.place for each in kept]
        return [item for each in kept for item in each.items]

    @staticmethod
    def _excuse(outcome: _FileOutcome, meant: set[str], read: set[str], beside_times: bool) -> str:
        """Why a file may be left out, if it may. Others with the suffixes in `read` were read."""
        error = outcome.error
        if isinstance(error, NoData):
            return "is empty, or has no rows of data."
        if error is None:
            if outcome.is_timed or not beside_times:
                return ""
            if any(part.times for part in outcome.parts):
                return "has no steps of time."
            return "has no times to join it by. Open it separately." if outcome.found else ""
        like_the_others = outcome.suffix in read and not isinstance(error, NoTable)
        if outcome.suffix in meant or like_the_others or not outcome.found:
            return ""
        cause = str(error).removeprefix(outcome.place).strip(" ,:").partition(". ")[0]
        cause = _with_remedies_of(error, cause)
        return cause + "." if cause.startswith(("is ", "has ")) else "is no table (" + cause + ")."

    def warn_of_left_out(self) -> None:
        if self.left_out:
            lines = [f"{place} " + why for place, why in sorted(self.left_out.items())]
            opening = f"{len(lines)} file(s) were left out. If that is meant, pass "
            warn(_listing(opening + option("exclude") + ".", lines))


def _read_apart(
    options: Options, exclude: Sequence[str], files: list[tuple[Path, bool]]
) -> Gathering:
    share = Gathering(options, Relabelling(options), exclude)
    share._sheets.expect(_FILES_IN_A_TASK)
    share._add_all(files)
    return share


def _all_of(errors: list[InputError]) -> InputError:
    opening = f"{len(errors)} files cannot be read. Mend them, or leave them out with "
    lines = [_with_remedies_of(error, str(error)) for error in errors]
    return InputError(_listing(opening + option("exclude") + ".", lines))


def _with_remedies_of(error: InputError, excerpt: str) -> str:
    """Mark the remedies of an error again in a plain excerpt of its message."""
    parts: list[str | Remedy] = []
    for remedy in remedies_in(message_of(error)):
        if str(remedy) in excerpt:
            before, _, excerpt = excerpt.partition(str(remedy))
            parts += [before, remedy]
    return Message(*parts, excerpt)


def _listing(opening: str, lines: list[str]) -> str:
    more = [f"... and {len(lines) - _MOST_NAMED} more."] if lines[_MOST_NAMED:] else []
    return joined("\n  ", [opening, *lines[:_MOST_NAMED], *more])
