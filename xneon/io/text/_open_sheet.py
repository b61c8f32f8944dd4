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
    """A table's cells, the dialect (format description) for the file, and what its header says."""

    sheet: Sheet
    dialect: TableDialect
    header: TextHeader


class _RecognisedHead(NamedTuple):
    """The first lines of a file, with the table's shape and the dialect that they revealed."""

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
        self._opened_count = 0
        self._expected_count = 0

    def expect(self, file_count: int) -> None:
        """Note how many files will be opened. If they are many, even the first is read in bulk."""
        self._expected_count = file_count

    def open(self, member: InputFile) -> OpenSheet:
        """Open one text file, with the fast bulk reader if possible, and else line by line."""
        source = member.path.absolute() if member.path else member.read(-1)
        self._opened_count += 1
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
        """Tell whether the bulk reader is worth the half second that it takes to load.

        It is if the file is large, if there are many files, or if it has read a file already.
        """
        size = len(source) if isinstance(source, bytes) else source.stat().st_size
        many_files = max(self._opened_count, self._expected_count) > _FEW_FILES
        return size >= BULK_FROM_BYTES or many_files or bool(self._recognised)

    def _read_header(
        self, dialect: TableDialect, head: list[str], member: InputFile
    ) -> tuple[TableDialect, TextHeader]:
        """Read the header in a file's first lines, and add what it says to the dialect's table.

        Return the completed dialect and the header. Some formats keep more of the header in a
        second file, with the same stem and the suffix that the dialect names.
        """
        sidecar_text = ""
        if suffix := dialect.files.get("header"):
            sidecar_text = decode_text(
                member.beside(suffix), member.place + suffix, self.options.encoding
            )
        header = TextHeader(head, PurePath(member.place).name, dialect, sidecar_text)
        return dialect._replace(table=header.complete_table(dialect.table)), header

    def _label_columns(self, layout: TableLayout, dialect: TableDialect) -> set[int]:
        """Return the columns whose cells stay text: labels, and the dialect's time columns."""
        time_names = {name for columns in dialect.time.get("columns", ()) for name in columns}
        return {
            column
            for column, name in enumerate(layout.names)
            if name in time_names or self._is_label(name)
        }

    def _open_in_bulk(self, member: InputFile, source: Path | bytes) -> OpenSheet | None:
        """Open a file with the bulk reader, or return None if it must be read line by line.

        The table shape of an earlier file with the same header is tried first, and then the shape
        that this file's own first lines give. Only a successful attempt gives its warnings.
        """
        from xneon.io.text._bulk import BulkSheet, NotPlain

        tried_shape = None
        for head in self._candidate_heads(member, source):
            shape = head.shape
            lazily = self._lazily and shape.layout.may_be_lazy and isinstance(source, Path)
            try:
                with held_warnings() as warnings:
                    dialect, header = self._read_header(head.dialect, head.lines, member)
                    # Skip a shape that was made for other table settings than this file's, or that
                    # has just failed.
                    if dialect.table != shape.table or shape == tried_shape:
                        continue
                    tried_shape = shape
                    encoding = self.options.encoding
                    sheet = BulkSheet(source, member.place, shape, encoding, lazily=lazily)
            except NotPlain:
                continue
            # Remember the head for later files. But if the end of the header is not stated, the
            # facts that the dialect finds may come from lines of data, and hold for this file only.
            if head not in self._recognised and (header.names_line or not dialect.header):
                self._recognised.appendleft(head)
            for message in warnings:
                warn(message)
            return OpenSheet(sheet, dialect, header)
        return None

    def _candidate_heads(
        self, member: InputFile, source: Path | bytes
    ) -> Iterator[_RecognisedHead]:
        """Yield an earlier file's recognised first lines, if they fit, and then this file's."""
        longest_header = max((len(head.shape.header) for head in self._recognised), default=0)
        # Enough bytes for the header and, as a rule, the first line of data.
        first_bytes = _first_bytes(source, 2 * longest_header + 4096)
        for head in self._recognised:
            if head.shape.fits(first_bytes):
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
        first_bytes = _first_bytes(source, _HEAD_SIZE)
        if len(first_bytes) == _HEAD_SIZE:
            # The file may go on, so drop the last line, which may be incomplete.
            first_bytes = first_bytes[: first_bytes.rfind(b"\n") + 1]
        try:
            with held_warnings():
                head = _head_lines(decode_text(first_bytes, member.place, options.encoding))
                base_dialect = options.for_table(head[:HEAD_LINES])
                dialect, header = self._read_header(base_dialect, head, member)
                check_names_are_near(head, member.place, dialect)
                line_count = (header.names_line or HEAD_LINES) + 2 * HEAD_LINES
                lines = join_quoted_lines(head[:line_count], member.place)
                layout = find_layout(lines, member.place, dialect)
                labels = self._label_columns(layout, dialect)
                shape = TableShape.guess(
                    first_bytes, lines, layout, dialect.table, labels, options.decimal
                )
        except (InputError, NotPlain):
            return None
        return _RecognisedHead(shape, head[:line_count], base_dialect)


def _first_bytes(source: Path | bytes, size: int) -> bytes:
    """Return at most ``size`` bytes from the start of a file, which is on disk or in memory."""
    return read_bytes(source, size) if isinstance(source, Path) else source[:size]


def _head_lines(text: str) -> list[str]:
    """Split the start of a file's text into lines, and remove any NUL characters."""
    return text[:_HEAD_SIZE].replace("\0", "").split("\n")
