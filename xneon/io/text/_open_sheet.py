"""Opens a table as a sheet: in bulk where that is quicker, and else line by line."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, NamedTuple

from xneon._errors import InputError, held_warnings, warn
from xneon._user_files import decode, read_bytes
from xneon.compiler._jit import numba_runs
from xneon.io._archive import Member
from xneon.io._options import Options
from xneon.io.text._layout import (
    HEAD_LINES,
    TableLayout,
    TextHeader,
    check_names_are_near,
    find_layout,
    logical_lines,
)
from xneon.io.text._sheet import Sheet, careful_sheet
from xneon.meaning.dialects._apply import TableDialect

if TYPE_CHECKING:
    from xneon.io.text._bulk import Shape

# The bulk reader takes half a second to load, which a few small files are spared.
BULK_FROM_BYTES, _FEW_FILES = 2**20, 8
_HEAD_SIZE, _REMEMBERED = 2**21, 8


class OpenSheet(NamedTuple):
    sheet: Sheet
    dialect: TableDialect
    header: TextHeader


class _Known(NamedTuple):
    """The top of a file, and what it was found to be."""

    shape: "Shape"
    head: list[str]
    dialect: TableDialect


class Sheets:
    """The tables of one call. Those that have the same header are recognised only once.

    `is_label` picks, by name, the columns whose cells must stay as they are written.
    """

    def __init__(
        self, options: Options, is_label: Callable[[str], bool], *, lazily: bool = False
    ) -> None:
        self.options, self._is_label, self._lazily = options, is_label, lazily
        self._known: deque[_Known] = deque(maxlen=_REMEMBERED)
        self._opened = self._expected = 0

    def expect(self, files: int) -> None:
        self._expected = files

    def open(self, member: Member) -> OpenSheet:
        source = member.path.absolute() if member.path else member.read(-1)
        size = len(source) if isinstance(source, bytes) else source.stat().st_size
        self._opened += 1
        worth_it = (
            size >= BULK_FROM_BYTES or max(self._opened, self._expected) > _FEW_FILES or self._known
        )
        if worth_it and numba_runs() and (found := self._in_bulk(member, source)):
            return found
        options = self.options
        text = decode(
            source if isinstance(source, bytes) else member.read(-1), member.place, options.encoding
        )
        head = _head_of(text)
        dialect, header = self._completed(options.for_table(head[:HEAD_LINES]), head, member)
        del source, head
        sheet = careful_sheet(
            text,
            member.place,
            lambda layout: self._labels(layout, dialect),
            options.decimal,
            dialect,
        )
        return OpenSheet(sheet, dialect, header)

    def _completed(
        self, dialect: TableDialect, head: list[str], member: Member
    ) -> tuple[TableDialect, TextHeader]:
        """The dialect with what this file says for itself."""
        suffix = dialect.files.get("header")
        more = (
            decode(member.beside(suffix), member.place + suffix, self.options.encoding)
            if suffix
            else ""
        )
        header = TextHeader(head, PurePath(member.place).name, dialect, more)
        return dialect._replace(table=header.table_keys(dialect.table)), header

    def _labels(self, layout: TableLayout, dialect: TableDialect) -> set[int]:
        stamps = {name for columns in dialect.time.get("columns", ()) for name in columns}
        return {n for n, name in enumerate(layout.names) if name in stamps or self._is_label(name)}

    def _in_bulk(self, member: Member, source: Path | bytes) -> OpenSheet | None:
        from xneon.io.text._bulk import BulkSheet, NotPlain

        tried = None
        for known in self._candidates(member, source):
            with suppress(NotPlain), held_warnings() as warnings:
                dialect, header = self._completed(known.dialect, known.head, member)
                if dialect.table != known.shape.table or known.shape == tried:
                    continue
                tried = known.shape
                lazily = self._lazily and tried.layout.may_be_lazy and isinstance(source, Path)
                sheet = BulkSheet(
                    source, member.place, known.shape, self.options.encoding, lazily=lazily
                )
                break
        else:
            return None
        # What the lines of data say of a file holds for that one only.
        if known not in self._known and (header.line or not dialect.header):
            self._known.appendleft(known)
        for message in warnings:
            warn(message)
        return OpenSheet(sheet, dialect, header)

    def _candidates(self, member: Member, source: Path | bytes) -> Iterator[_Known]:
        """An earlier file's shape, if it fits; then this file's own."""
        from xneon.io.text._bulk import NotPlain, Shape

        def first(size: int) -> bytes:
            return read_bytes(source, size) if isinstance(source, Path) else source[:size]

        top = first(2 * max((len(known.shape.header) for known in self._known), default=0) + 4096)
        yield from [known for known in self._known if known.shape.fits(top)][:1]
        options, top = self.options, first(_HEAD_SIZE)
        top = top if len(top) < _HEAD_SIZE else top[: top.rfind(b"\n") + 1]
        try:
            # If anything is wrong here, the careful reader will say so.
            with held_warnings():
                head = _head_of(decode(top, member.place, options.encoding))
                found = options.for_table(head[:HEAD_LINES])
                dialect, header = self._completed(found, head, member)
                check_names_are_near(head, member.place, dialect)
                lines = logical_lines(
                    head[: (header.line or HEAD_LINES) + 2 * HEAD_LINES], member.place
                )
                layout = find_layout(lines, member.place, dialect)
                labels = self._labels(layout, dialect)
                shape = Shape.of(top, lines, layout, dialect.table, labels, options.decimal)
        except (InputError, NotPlain):
            return
        yield _Known(shape, head[: len(lines)], found)


def _head_of(text: str) -> list[str]:
    return text[:_HEAD_SIZE].replace("\0", "").split("\n")
