"""Read every file of an input, and keep account of those that are left out or bad.

All files are tried before any is judged, because a file's fate depends on the others: a note that
cannot be read is left out beside good tables, but is an error on its own. So each file's warnings
and error are held in a ``_FileOutcome`` until the end.
"""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import xarray as xr

from xneon._errors import InputError, NoData, NoTable, held_warnings, message_of, warn
from xneon._remedies import Message, Remedy, joined, option, remedies_in
from xneon._user_files import not_text_error
from xneon.catalog._attributes import DIALECT
from xneon.io._archive import InputFile, walk
from xneon.io._formats import (
    NETCDF_SUFFIXES,
    STATE,
    Format,
    files_and_stores,
    format_of,
    is_excluded,
    is_zipped_zarr,
    open_grib,
    open_zarr,
)
from xneon.io._header_cache import FileContent, HeaderCache, describing_part
from xneon.io._netcdf import file_state, open_netcdf
from xneon.io._options import InputForm, Options, Relabelling
from xneon.io._output_folder import done_outputs
from xneon.io._parts import FilePart
from xneon.io._table_file import open_if_text, read_table, table_parts
from xneon.io.text._open_sheet import SheetOpener
from xneon.io.text._rows import stays_text
from xneon.meaning._site import SiteNames

# A file with such a suffix is meant as data, so it is an error if it cannot be read.
_DATA_SUFFIXES = (*NETCDF_SUFFIXES, ".zip", ".gz", ".ghg", ".zarr")
# These suffixes mean data only among tables. Beside netCDF, such a file may be a log book.
_TABLE_SUFFIXES = (".csv", ".dat", ".tsv")
# The suffixes of the files in an unpacked NEON download that can hold data.
_NEON_SUFFIXES = (".csv", ".h5", ".hdf5")
_MOST_FILES_IN_A_MESSAGE = 100
_FILES_IN_A_TASK = 64

# While this is set, it takes the place of `map`, so that a cluster looks through the files.
MAP_FILES: ContextVar[Callable[..., Iterable[Any]] | None] = ContextVar("xneon_map", default=None)


class _ListedFile(NamedTuple):
    """A file or a Zarr store to read, and whether it was in a folder rather than named itself."""

    path: Path
    in_folder: bool


@dataclass
class _FileOutcome:
    """What came of reading one file: its contents or an error, and the warnings held back."""

    # The file's path, as messages give it.
    place: str
    # The file was found in a folder or a zip, rather than named by the caller.
    in_folder: bool
    contents: list[FileContent] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: InputError | None = None

    @property
    def parts(self) -> list[FilePart]:
        """Return the file's parts: its data, split by site.

        If the file reuses the metadata of an earlier file with the same header, that file's part
        stands in for it.
        """
        return [describing_part(content) for content in self.contents]

    @property
    def suffix(self) -> str:
        return PurePath(self.place).suffix.lower()

    @property
    def has_timestamps(self) -> bool:
        return any(part.times and len(part.timestamps) for part in self.parts)


class InputFileReader:
    """The reader of all the files in one call of ``open_dataset``.

    Attributes
    ----------
    neon_paths
        The paths of NEON's files, as an ordered set. They are left for ``open_neon`` to read.
    left_out
        For each file that gave no data, the reason, worded to follow the file's name.
    expected_notes
        The paths of notes that the data's producer always adds to its data. They need no warning.
    has_excluded
        Whether a pattern of ``exclude`` has fitted any file.
    """

    def __init__(self, options: Options, relabelling: Relabelling, exclude: Sequence[str]) -> None:
        self._options = options
        self._relabelling = relabelling
        self._exclude = exclude
        self._sheets = SheetOpener(options, stays_text, lazily=True)
        self._header_cache = HeaderCache()
        self._outcomes: list[_FileOutcome] = []
        # For each file that is named like a note, the dialects (producers) that write such notes.
        self._dialects_by_note: dict[str, set[str]] = {}
        self._kept_places: list[str] = []
        self._text_places: set[str] = set()
        self.neon_paths: dict[Path, None] = {}
        self.left_out: dict[str, str] = {}
        self.expected_notes: list[str] = []
        self.has_excluded = False

    def read(self, roots: Sequence[Path]) -> list[FileContent]:
        """Read the files at or below the caller's paths, and return the contents of the data files.

        One error names all the files that are bad. The other files' warnings are given here. NEON's
        files are not read, but only collected in ``neon_paths``.
        """
        files, site_by_output = self._list_files(roots)
        map_on_cluster = MAP_FILES.get()
        if map_on_cluster is None or len(files) <= _FILES_IN_A_TASK:
            self._read_files(files, expected_count=len(files))
        else:
            starts = range(0, len(files), _FILES_IN_A_TASK)
            batches = [files[start : start + _FILES_IN_A_TASK] for start in starts]
            read_batch = partial(_read_batch, self._options, self._exclude)
            for batch_reader in map_on_cluster(read_batch, batches):
                self._merge(batch_reader)
        # For an output of `reprocess`, the site is the name that the run's manifest gives it.
        for outcome in self._outcomes:
            if outcome.place in site_by_output:
                for part in outcome.parts:
                    part.site = site_by_output[part.name]
                    part.is_run_output = True
        return self._judge_outcomes(roots)

    @property
    def files_read(self) -> list[str]:
        """Return the paths of the files that gave data, sorted."""
        return sorted({*self._kept_places, *map(str, self.neon_paths)} - self.left_out.keys())

    @property
    def forms_read(self) -> set[InputForm]:
        """Return which forms of input gave data, out of text, binary tables and NEON downloads."""
        forms = {InputForm.NEON} if self.neon_paths else set()
        for outcome in self._outcomes:
            if outcome.place not in self.left_out and any(part.is_table for part in outcome.parts):
                is_text = outcome.place in self._text_places
                forms.add(InputForm.TEXT if is_text else InputForm.BINARY_TABLE)
        return forms

    def warn_of_left_out(self) -> None:
        """Give one warning that lists the files that were left out, if there are any."""
        if self.left_out:
            lines = [f"{place} " + reason for place, reason in sorted(self.left_out.items())]
            opening = f"{len(lines)} file(s) were left out. If that is meant, pass "
            warn(_list_below(opening + option("exclude") + ".", lines))

    # Finding the files

    def _list_files(self, roots: Sequence[Path]) -> tuple[list[_ListedFile], dict[str, str]]:
        """List the files to read, each once. Also return the site of each output of ``reprocess``.

        From an output folder of ``reprocess``, only the outputs that are done are listed.
        """
        files: dict[Path, _ListedFile] = {}
        site_by_output: dict[str, str] = {}
        for root in roots:
            outputs = done_outputs(root) if root.is_dir() else None
            if outputs:
                site_by_output |= {str(path): site for path, site in outputs.items()}
            for path in outputs or files_and_stores(root):
                if not self._excludes(path, root):
                    files.setdefault(path.absolute(), _ListedFile(path, in_folder=path != root))
        return list(files.values()), site_by_output

    def _excludes(self, place: str | Path, root: Path) -> bool:
        """Tell whether a pattern of ``exclude`` fits a file, and remember if one does."""
        excluded = is_excluded(place, self._exclude, root)
        self.has_excluded |= excluded
        return excluded

    # Reading them

    def _read_files(self, files: Sequence[_ListedFile], expected_count: int) -> None:
        """Read files in turn, and record the outcome of each.

        ``expected_count``, the number of files to expect, decides whether it pays to load the bulk
        reader of text.
        """
        self._sheets.expect(expected_count)
        for file in files:
            self._read_path(file.path, in_folder=file.in_folder)

    def _merge(self, other: "InputFileReader") -> None:
        """Add the outcomes of another reader, which has read a batch of the files on a worker."""
        self._outcomes += other._outcomes
        self._dialects_by_note |= other._dialects_by_note
        self.neon_paths |= other.neon_paths
        self._text_places |= other._text_places
        self.has_excluded |= other.has_excluded
        self._relabelling.merge(other._relabelling)

    def _read_path(self, path: Path, *, in_folder: bool) -> None:
        """Read a Zarr store, a file, or all the files in an archive. A NEON zip is only noted."""
        place = str(path)
        is_zip = path.suffix.lower() == ".zip"
        if path.is_dir() or (is_zip and is_zipped_zarr(path)):
            self._record(place, in_folder, lambda: [self._dataset_part(open_zarr(path), place)])
            return
        if is_zip and path.name.startswith("NEON"):
            self.neon_paths[path] = None
            return
        try:
            for member in walk(path):
                if not self._excludes(member.place, path):
                    self._read_member(member, path, in_folder=in_folder or member.in_zip)
        except InputError as error:
            # `in_folder=False` makes a missing file or a damaged archive an error even in a folder.
            self._outcomes.append(_FileOutcome(place, in_folder=False, error=error))

    def _read_member(self, member: InputFile, path: Path, *, in_folder: bool) -> None:
        """Read one file. ``path`` is the file itself on disk, or the archive that holds it.

        A file in a folder that is named like a producer's note is only remembered. NEON's files are
        collected in ``neon_paths``, except the files of an unpacked download that cannot hold data.
        """
        if in_folder and (dialects := self._options.dialects.producers_of_note(member.name)):
            self._dialects_by_note[member.place] = dialects
            return
        file_format = format_of(member)
        if file_format != "neon":
            read = partial(self._read_format, member, file_format, in_folder)
            self._record(member.place, in_folder, read)
        elif member.in_zip or not in_folder or member.name.lower().endswith(_NEON_SUFFIXES):
            self.neon_paths[path] = None

    def _record(
        self, place: str, in_folder: bool, read: Callable[[], Sequence[FileContent]]
    ) -> None:
        """Call ``read``, and record a file's outcome, with its warnings and error held back."""
        with held_warnings() as warnings:
            outcome = _FileOutcome(place, in_folder, warnings=warnings)
            try:
                outcome.contents = list(read())
            except InputError as error:
                outcome.error = error
        for part in outcome.parts:
            part.in_folder = in_folder
        self._outcomes.append(outcome)

    def _read_format(
        self, member: InputFile, file_format: Format, in_folder: bool
    ) -> Sequence[FileContent]:
        """Read a file with the reader for its format, and refuse a format that has no reader."""
        if file_format == "table":
            return self._read_table(member, in_folder)
        if file_format == "grib":
            ds = open_grib(member)
        elif file_format != "netcdf":
            raise not_text_error(member.read(8), member.place)
        elif member.path is None:  # The netCDF file is in an archive.
            ds = open_netcdf(Path(member.place), member.read(-1))
        else:
            ds = open_netcdf(member.path)
            ds.encoding[STATE] = file_state(member.path)
        return [self._dataset_part(ds, member.place)]

    def _read_table(self, member: InputFile, in_folder: bool) -> Sequence[FileContent]:
        """Read a text or binary table. A text table may reuse an earlier file's metadata."""
        opened = open_if_text(member, self._sheets)

        def read_in_full() -> list[FilePart]:
            rows = read_table(member, opened, self._options, self._relabelling)
            return list(table_parts(rows, member.place))

        if opened is None:
            return read_in_full()
        self._text_places.add(member.place)
        return self._header_cache.read(opened, in_folder, read_in_full)

    def _dataset_part(self, ds: xr.Dataset, place: str) -> FilePart:
        """Relabel a netCDF, GRIB or Zarr Dataset as the caller asks, and wrap it for the join."""
        state = ds.encoding.pop(STATE, None)
        site_names = SiteNames.of(ds.attrs)
        dialects = self._options.dialects
        dialects.label_times(ds, dialects.for_dataset(ds.attrs, ()))
        return FilePart.from_dataset(
            self._relabelling.apply(ds),
            place,
            state=(str(Path(place).absolute()), state) if state else None,
            site=site_names.site,
            station=site_names.station,
        )

    # Judging them

    def _judge_outcomes(self, roots: Sequence[Path]) -> list[FileContent]:
        """Refuse any bad files. Otherwise give the files' warnings, and return their contents."""
        kept_outcomes = self._leave_out_excusable()
        errors = [outcome.error for outcome in kept_outcomes if outcome.error]
        if errors:
            raise errors[0] if len(errors) == 1 else _combined_error(errors)
        parts = [part for outcome in kept_outcomes for part in outcome.parts]
        if not parts and not self.neon_paths:
            paths = ", ".join(map(str, roots[:3]))
            message = f"{paths} holds no netCDF file, NEON download or table"
            if self._exclude:
                message += " beside those that " + option("exclude") + " leaves out"
            raise InputError(message + ". Check the path.")
        # A note is expected only beside data from the producer that writes such notes.
        producers = {part.ds.attrs.get(DIALECT) for part in parts}
        for place, dialects in self._dialects_by_note.items():
            if dialects & producers:
                self.expected_notes.append(place)
            else:
                self.left_out[place] = "is a note, by its name."
        for warning in dict.fromkeys(
            warning for outcome in kept_outcomes for warning in outcome.warnings
        ):
            warn(warning)
        self._kept_places = [outcome.place for outcome in kept_outcomes]
        return [content for outcome in kept_outcomes for content in outcome.contents]

    def _leave_out_excusable(self) -> list[_FileOutcome]:
        """Note in ``left_out`` the files that can be skipped, and return the other files' outcomes.

        A file that is empty, is not meant as data or has no timestamps may be skipped, but only if
        other files have data. The outcomes that are returned may still hold errors.
        """
        parts = [part for outcome in self._outcomes for part in outcome.parts]
        if not parts and not self.neon_paths:
            return self._outcomes
        with_timestamps = [outcome for outcome in self._outcomes if outcome.has_timestamps]
        suffixes_read = {outcome.suffix for outcome in with_timestamps}
        data_suffixes = set(_DATA_SUFFIXES)
        if any(part.is_table for part in parts):
            data_suffixes.update(_TABLE_SUFFIXES)
        kept_outcomes = []
        for outcome in self._outcomes:
            if outcome.error is not None:
                reason = _excuse_for_error(outcome, outcome.error, data_suffixes, suffixes_read)
            elif with_timestamps or self.neon_paths:
                reason = _excuse_for_no_timestamps(outcome)
            else:
                reason = ""
            if reason:
                self.left_out[outcome.place] = reason
            else:
                kept_outcomes.append(outcome)
        return kept_outcomes


def _read_batch(
    options: Options, exclude: Sequence[str], files: list[_ListedFile]
) -> InputFileReader:
    """Read some of a call's files on a worker, and return the reader with their outcomes."""
    reader = InputFileReader(options, Relabelling(options), exclude)
    reader._read_files(files, expected_count=_FILES_IN_A_TASK)
    return reader


def _excuse_for_no_timestamps(outcome: _FileOutcome) -> str:
    """Say why a readable file is left out beside files with timestamps, or return "" if it stays.

    A file with an empty time axis is always left out. A file with no time axis is left out only if
    it was found in a folder, rather than named by the caller.
    """
    if outcome.has_timestamps:
        return ""
    if any(part.times for part in outcome.parts):
        return "has no steps of time."
    return "has no times to join it by. Open it separately." if outcome.in_folder else ""


def _excuse_for_error(
    outcome: _FileOutcome, error: InputError, data_suffixes: set[str], suffixes_read: set[str]
) -> str:
    """Say why a file that could not be read is left out. "" means that its error stands.

    An empty file is always left out. Any other error stands if the caller named the file, or if
    its suffix shows that it is meant as data: it is among ``data_suffixes``, or other files with
    that suffix were read (``suffixes_read``) and the error is not that the file holds no table.
    """
    if isinstance(error, NoData):
        return "is empty, or has no rows of data."
    is_like_the_others = outcome.suffix in suffixes_read and not isinstance(error, NoTable)
    if outcome.suffix in data_suffixes or is_like_the_others or not outcome.in_folder:
        return ""
    first_sentence = str(error).removeprefix(outcome.place).strip(" ,:").partition(". ")[0]
    cause = _with_remedies_of(error, first_sentence)
    if cause.startswith(("is ", "has ")):
        return cause + "."
    return "is no table (" + cause + ")."


def _combined_error(errors: list[InputError]) -> InputError:
    """Make one error that lists the messages of several files' errors."""
    opening = f"{len(errors)} files cannot be read. Mend them, or leave them out with "
    lines = [_with_remedies_of(error, str(error)) for error in errors]
    return InputError(_list_below(opening + option("exclude") + ".", lines))


def _with_remedies_of(error: InputError, excerpt: str) -> str:
    """Return ``excerpt``, a plain piece of an error's message, with its remedies marked again.

    A remedy is the mention of an option, marked so that the command line can word it its own way.
    """
    parts: list[str | Remedy] = []
    for remedy in remedies_in(message_of(error)):
        if str(remedy) in excerpt:
            before, _, excerpt = excerpt.partition(str(remedy))
            parts += [before, remedy]
    return Message(*parts, excerpt)


def _list_below(opening: str, lines: list[str]) -> str:
    """Write a message of an opening sentence and an indented list, cut short if it is long."""
    shown = lines[:_MOST_FILES_IN_A_MESSAGE]
    if len(lines) > len(shown):
        shown.append(f"... and {len(lines) - len(shown)} more.")
    return joined("\n  ", [opening, *shown])
