"""Open a text file as a sheet: in bulk where that is quicker, and else line by line."""

from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, NamedTuple

from xneon._errors import InputError, held_warnings, warn
from xneon._user_files import decode_text, read_bytes
from xneon.compiler._jit import numba_runs
from xneon.io._archive import InputFile
from xneon.io._options import Options
from xneon.io.text._layout import (
    HEAD_LINES,
    TableLayout,
    TextHeader,
    check_names_are_near,
    find_layout,
    join_quoted_lines,
)
from xneon.io.text._sheet import Sheet, careful_sheet
from xneon.meaning.dialects._apply import TableDialect

if TYPE_CHECKING:
    from xneon.io.text._bulk import TableShape

# The bulk reader takes half a second to load, which a few small files are spared. That is also why
# this module imports it only where it is used.
BULK_FROM_BYTES = 2**20
_FEW_FILES = 8
# So many bytes or characters at the start of a file are searched for its header.
_HEAD_SIZE = 2**21
_REMEMBERED_HEADERS = 8


class OpenSheet(NamedTuple):
    """A table's cells, the dialect's keys that apply to this file, and what its header states."""

    sheet: Sheet
    dialect: TableDialect
    header: TextHeader


class _RecognisedHead(NamedTuple):
    """The first lines of a file, and the shape and the dialect that they were found to have."""

    shape: "TableShape"
    lines: list[str]
    dialect: TableDialect  # without what the file's header or its name adds


class SheetOpener:
    """The opener of the tables of one call. Tables that have the same header are recognised once.

    ``is_label`` picks, by name, the columns whose cells must stay as they are written. With
    ``lazily``, the numbers of a file that is read in bulk may stay on disk until they are used.
    """

    def __init__(
        self, options: Options, is_label: Callable[[str], bool], *, lazily: bool = False
    ) -> None:
        self.options = options
        self._is_label = is_label
        self._lazily = lazily
        self._recognised: deque[_RecognisedHead] = deque(maxlen=_REMEMBERED_HEADERS)
        self._files_opened = 0
        self._files_expected = 0

    def expect(self, files: int) -> None:
        """Note how many files will be opened, so that many are read in bulk from the first on."""
        self._files_expected = files

    def open(self, member: InputFile) -> OpenSheet:
        """Open one text file: with the bulk reader if that pays and it can, and else with care."""
        source = member.path.absolute() if member.path else member.read(-1)
        self._files_opened += 1
        if self._bulk_pays(source) and numba_runs():
            opened = self._open_in_bulk(member, source)
            if opened is not None:
                return opened
        options = self.options
        text = decode_text(
            source if isinstance(source, bytes) else member.read(-1), member.place, options.encoding
        )
        head = _head_lines(text)
        dialect, header = self._read_header(options.for_table(head[:HEAD_LINES]), head, member)
        del source, head  # The careful reader needs the memory.
        sheet = careful_sheet(
            text,
            member.place,
            lambda layout: self._label_columns(layout, dialect),
            options.decimal,
            dialect,
        )
        return OpenSheet(sheet, dialect, header)

    def _bulk_pays(self, source: Path | bytes) -> bool:
        """Tell whether the file is large, the files are many, or the bulk reader is in use."""
        size = len(source) if isinstance(source, bytes) else source.stat().st_size
        many_files = max(self._files_opened, self._files_expected) > _FEW_FILES
        return size >= BULK_FROM_BYTES or many_files or bool(self._recognised)

    def _read_header(
        self, dialect: TableDialect, head: list[str], member: InputFile
    ) -> tuple[TableDialect, TextHeader]:
        """Read the header in a file's first lines, and add what it says to the dialect's table."""
        beside = ""
        if suffix := dialect.files.get("header"):
            beside = decode_text(
                member.beside(suffix), member.place + suffix, self.options.encoding
            )
        header = TextHeader(head, PurePath(member.place).name, dialect, beside)
        return dialect._replace(table=header.complete_table(dialect.table)), header

    def _label_columns(self, layout: TableLayout, dialect: TableDialect) -> set[int]:
        """Return the columns that stay as written: labels, and the dialect's columns of time."""
        time_names = {name for columns in dialect.time.get("columns", ()) for name in columns}
        return {
            column
            for column, name in enumerate(layout.names)
            if name in time_names or self._is_label(name)
        }

    def _open_in_bulk(self, member: InputFile, source: Path | bytes) -> OpenSheet | None:
        """Open a file with the bulk reader, or return None if it needs the careful one.

        The warnings of an attempt are given only if it succeeds.
        """
        from xneon.io.text._bulk import BulkSheet, NotPlain

        tried = None
        for head in self._candidate_heads(member, source):
            shape = head.shape
            lazily = self._lazily and shape.layout.may_be_lazy and isinstance(source, Path)
            try:
                with held_warnings() as warnings:
                    dialect, header = self._read_header(head.dialect, head.lines, member)
                    if dialect.table != shape.table or shape == tried:
                        continue
                    tried = shape
                    encoding = self.options.encoding
                    sheet = BulkSheet(source, member.place, shape, encoding, lazily=lazily)
            except NotPlain:
                continue
            # If the header's end is not stated, its facts may come from lines of data, and so hold
            # for this file only.
            if head not in self._recognised and (header.names_line or not dialect.header):
                self._recognised.appendleft(head)
            for message in warnings:
                warn(message)
            return OpenSheet(sheet, dialect, header)
        return None

    def _candidate_heads(
        self, member: InputFile, source: Path | bytes
    ) -> Iterator[_RecognisedHead]:
        """Yield the head of an earlier file, if one fits, and then that of this file itself."""
        longest_header = max((len(head.shape.header) for head in self._recognised), default=0)
        start = _first_bytes(source, 2 * longest_header + 4096)
        for head in self._recognised:
            if head.shape.fits(start):
                yield head
                break
        if own_head := self._recognise_head(member, source):
            yield own_head

    def _recognise_head(self, member: InputFile, source: Path | bytes) -> _RecognisedHead | None:
        """Find a file's dialect and shape from its first lines.

        Return None, with no warning, if anything is wrong: the careful reader will say what.
        """
        from xneon.io.text._bulk import NotPlain, TableShape

        options = self.options
        start = _first_bytes(source, _HEAD_SIZE)
        if len(start) == _HEAD_SIZE:
            start = start[: start.rfind(b"\n") + 1]
        try:
            with held_warnings():
                head = _head_lines(decode_text(start, member.place, options.encoding))
                recognised = options.for_table(head[:HEAD_LINES])
                dialect, header = self._read_header(recognised, head, member)
                check_names_are_near(head, member.place, dialect)
                line_count = (header.names_line or HEAD_LINES) + 2 * HEAD_LINES
                lines = join_quoted_lines(head[:line_count], member.place)
                layout = find_layout(lines, member.place, dialect)
                labels = self._label_columns(layout, dialect)
                shape = TableShape.guess(
                    start, lines, layout, dialect.table, labels, options.decimal
                )
        except (InputError, NotPlain):
            return None
        return _RecognisedHead(shape, head[:line_count], recognised)


def _first_bytes(source: Path | bytes, size: int) -> bytes:
    """Return at most ``size`` bytes from the start of a file, which is on disk or in memory."""
    return read_bytes(source, size) if isinstance(source, Path) else source[:size]


def _head_lines(text: str) -> list[str]:
    """Split the start of a file's text into lines, without zero bytes."""
    return text[:_HEAD_SIZE].replace("\0", "").split("\n")
