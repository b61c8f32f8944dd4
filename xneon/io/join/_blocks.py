"""Lay the pieces that files have of a variable on one time axis, in memory or as dask chunks.

A ``JoinedArray`` has the shape of the result, and makes it from ``FilePiece`` objects. Chunks of
netCDF, Zarr or GRIB read their own pieces. Chunks of text get theirs from a ``TextParsingLayer``,
so that variables which are computed together share one pass over the text.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import Task, TaskRef

from xneon._dask import array_from_tasks, graph_of_layer, refuse_query_planning
from xneon._typing import Array
from xneon.io._parts import Positions, as_index, blank_for
from xneon.io.text._stored import Body, BodyChain, ColumnSlice, RowNumbers, stored_slice_in

# The number of values that a chunk is meant to hold.
CHUNK_VALUES = 2**19
# A chunk of text may be parsed for all its columns at once, so its cells have a limit too.
_MOST_CELLS_IN_A_CHUNK = 2**24
# Short files are gathered into one chunk, but only as far as leaves about so many chunks.
_FEWEST_CHUNKS = 16

# What is done to a file's values as they are read, such as blanking those outside its valid range.
ValueCleaner: TypeAlias = Callable[[Array], Array]


class FilePiece(NamedTuple):
    """One file's variable, and the positions of its rows in the joined array.

    ``clean`` is applied to the values as they are read, as to blank those outside a valid range.
    """

    variable: xr.Variable
    positions: Positions
    clean: ValueCleaner


class _ChunkPiece(NamedTuple):
    """The rows of a file's variable that lie in one dask chunk, and their positions in it.

    ``source`` is the variable at those rows. For a text table it is instead the index of the
    section (one file's rows in the chunk) whose parsed values are passed in later.
    """

    source: xr.Variable | int
    positions: Positions
    clean: ValueCleaner


class JoinedArray(NamedTuple):
    """The shape and type of an array to be joined along ``dim`` from several files' variables.

    ``blank`` fills the positions that no file has. None means the type's usual missing-value
    marker, or 0 for integers.
    """

    sizes: Mapping[Hashable, int]
    dim: Hashable
    dtype: np.dtype[Any]
    blank: Any = None

    def in_memory(self, pieces: Sequence[FilePiece]) -> Array:
        """Read each file's piece of the variable into one NumPy array.

        Where pieces overlap, the first piece whose value is not missing wins.
        """
        axis = list(self.sizes).index(self.dim)
        if _lie_end_to_end(pieces, self.sizes[self.dim]):
            arrays = [self._read(piece) for piece in pieces]
            return np.concatenate(arrays, axis) if len(arrays) > 1 else arrays[0]
        usual_blank = 0 if self.dtype.kind in "biu" else blank_for(self.dtype)
        blank = usual_blank if self.blank is None else self.blank
        joined = np.full(tuple(self.sizes.values()), blank, self.dtype)
        # Earlier pieces overwrite later ones, except with their missing values.
        for piece in reversed(pieces):
            values = self._read(piece)
            region = (*[slice(None)] * axis, as_index(piece.positions))
            is_missing = pd.isna(values)
            if self.dtype.kind in "OUST":
                is_missing = is_missing | (values == usual_blank)
            joined[region] = (
                np.where(is_missing, joined[region], values) if is_missing.any() else values
            )
        return joined

    def _read(self, piece: FilePiece) -> Array:
        """Read one file's values, clean them, and convert them to the joined array's type."""
        values = piece.clean(piece.variable.values)
        if self.dtype.kind == "O" and values.dtype.kind in "iuf":
            # These are codes that happen to be all digits in one file, and are text in others.
            values = np.where(np.isnan(values), "", np.char.mod("%.15g", values))
        return np.asarray(values, self.dtype)

    def even_edges(self) -> list[int]:
        """Return edges along ``dim`` for chunks of one size, which ignore where files begin."""
        length = self.sizes[self.dim]
        values_per_row = math.prod(size for dim, size in self.sizes.items() if dim != self.dim)
        rows_per_chunk = max(CHUNK_VALUES // max(values_per_row, 1), 1)
        # A power of two, so that the chunks of wide and of narrow variables nest.
        step = 2 ** int(math.log2(rows_per_chunk))
        return [*range(0, max(length, 1), step), length]

    def chunks(self, edges: Sequence[int]) -> tuple[tuple[int, ...], ...]:
        """Return dask's ``chunks`` for these edges along ``dim``. Other dimensions stay whole."""
        lengths = tuple(stop - start for start, stop in pairwise(edges))
        return tuple(lengths if dim == self.dim else (size,) for dim, size in self.sizes.items())

    def in_chunks(
        self,
        pieces: Sequence[FilePiece],
        name: str,
        edges: Sequence[int],
        text_layer: "TextParsingLayer",
    ) -> Any:
        """Join the files' pieces of a variable as a dask array, with chunks between the ``edges``.

        Nothing is read. ``name`` is the dask array's name. Pieces that are columns of text are
        added to ``text_layer``, whose tasks parse the text and pass the values to this array's
        tasks.
        """
        refuse_query_planning()
        pieces_by_chunk = self._cut_into_chunks(pieces, name, edges, text_layer)
        tasks = {}
        needs_text = False
        for chunk_index, (start, stop) in enumerate(pairwise(edges)):
            key = (name, *(chunk_index if dim == self.dim else 0 for dim in self.sizes))
            chunk_array = self._replace(sizes={**self.sizes, self.dim: stop - start})
            make_chunk = _ChunkMaker(chunk_array, pieces_by_chunk[chunk_index])
            parsed_key = (text_layer.name, name, chunk_index)
            if parsed_key in text_layer:
                tasks[key] = Task(key, make_chunk, TaskRef(parsed_key))
                needs_text = True
            else:
                tasks[key] = Task(key, make_chunk, {})
        chunks = self.chunks(edges)
        if not needs_text:
            return array_from_tasks(name, tasks, chunks, self.dtype)
        graph = graph_of_layer(text_layer.name, text_layer)
        return array_from_tasks(
            name, tasks, chunks, self.dtype, graph=graph, needs=[text_layer.name]
        )

    def _cut_into_chunks(
        self,
        pieces: Sequence[FilePiece],
        name: str,
        edges: Sequence[int],
        text_layer: "TextParsingLayer",
    ) -> dict[int, list[_ChunkPiece]]:
        """Cut each file's piece of a variable at the ``edges``, and group the cuts by chunk index.

        Pieces that are columns of text are added to ``text_layer``, for the dask array ``name``.
        """
        by_chunk: dict[int, list[_ChunkPiece]] = defaultdict(list)
        for variable, positions, clean in pieces:
            if not len(positions):
                continue
            text_column = stored_slice_in(variable)
            first_chunk = bisect_right(edges, positions[0]) - 1
            for chunk_index in range(first_chunk, bisect_right(edges, positions[-1])):
                rows, positions_in_chunk = _rows_between(
                    positions, edges[chunk_index], edges[chunk_index + 1]
                )
                if not len(positions_in_chunk):
                    continue
                source: xr.Variable | int
                if text_column:
                    source = text_layer.add(
                        name, chunk_index, text_column._replace(rows=text_column.rows[rows])
                    )
                else:
                    source = variable.isel({self.dim: rows})
                by_chunk[chunk_index].append(_ChunkPiece(source, positions_in_chunk, clean))
        return by_chunk


def _lie_end_to_end(pieces: Sequence[FilePiece], length: int) -> bool:
    """Tell whether the files' rows, in this order, fill ``length`` rows with no gap or overlap."""
    end = 0
    for piece in pieces:
        positions = piece.positions
        if not len(positions) or positions[0] != end or positions[-1] + 1 != end + len(positions):
            return len(pieces) == 1 and len(positions) == length
        end = positions[-1] + 1
    return bool(pieces) and end == length


def _rows_between(positions: Positions, start: int, stop: int) -> tuple[slice, Positions]:
    """Find which of a file's rows lie in the chunk from ``start`` to ``stop`` of a joined array.

    ``positions`` has each row's position in the joined array. Return the slice of those rows, and
    their positions counted from ``start``.
    """
    rows = slice(bisect_left(positions, start), bisect_left(positions, stop))
    inside = positions[rows]
    if isinstance(inside, range):
        return rows, range(inside.start - start, inside.stop - start)
    return rows, inside - start


class _ChunkMaker:
    """The function of a dask task that makes one chunk, from as many files as it spans."""

    def __init__(self, chunk: JoinedArray, pieces: list[_ChunkPiece]) -> None:
        self._chunk = chunk
        self._pieces = pieces

    def __call__(self, parsed: Mapping[int, Array]) -> Array:
        """Make the chunk. ``parsed`` has the values from each text file in it, by section index."""
        pieces = []
        for source, positions, clean in self._pieces:
            if isinstance(source, int):
                source = xr.Variable((self._chunk.dim,), parsed[source])
            pieces.append(FilePiece(source, positions, clean))
        return self._chunk.in_memory(pieces)


def table_chunk_edges(file_starts: Iterable[int], length: int, column_count: int) -> list[int]:
    """Return the edges of the dask chunks for text tables that are joined into ``length`` rows.

    All chunks but the last have one size, as Zarr needs. To choose it, trial chunks are made that
    end where files end, and their median size is taken. So if the files are equally long, no file
    is parsed twice.
    """
    target_rows = max(min(CHUNK_VALUES // 2, _MOST_CELLS_IN_A_CHUNK // column_count), 1)
    fewest_rows = min(target_rows, length // _FEWEST_CHUNKS)
    # Short files are gathered into one chunk, and long ones are split evenly.
    edges = [0]
    for boundary in sorted({*file_starts, length} - {0}):
        start = edges[-1]
        row_count = boundary - start
        if row_count >= fewest_rows or boundary == length:
            chunk_count = max(round(row_count / target_rows), 1)
            edges += [
                start + row_count * number // chunk_count for number in range(1, chunk_count + 1)
            ]
    sizes = np.diff(edges)
    # The last trial chunk is only a remainder, so it does not count.
    step = int(np.quantile(sizes[:-1], 0.5, method="higher")) if len(sizes) > 1 else length
    return [*range(0, length, max(step, fewest_rows, 1)), length]


# Parsing text


class _TextColumn(NamedTuple):
    """A column's number in its file, and what is done to its values once they are parsed."""

    number: int
    finish: Callable[[Array], Array] | None


class _FileSection(NamedTuple):
    """The rows of a text table that lie in one chunk, and its columns by their arrays' names."""

    body: Body
    rows: RowNumbers
    columns: dict[str, _TextColumn]


class TextParsingLayer(MaterializedLayer):
    """A layer of a dask graph that parses the text for all the arrays of one join.

    The task with the key ``(layer's name, array's name, chunk)`` gives that array's values in each
    section of the chunk, a section being one file's rows. Before dask computes, it culls the graph
    to the tasks that are needed. That tells which arrays are wanted, and those arrays then share
    one pass over the text. Without culling, each array is parsed by itself.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._tasks: dict[Any, Task] = {}
        self._sections_by_chunk: dict[Hashable, list[_FileSection]] = defaultdict(list)
        self._section_numbers: dict[Hashable, int] = {}
        super().__init__(self._tasks)

    def add(self, array_name: str, chunk: Hashable, stored: ColumnSlice) -> int:
        """Note that a chunk of the dask array ``array_name`` needs some rows of a text column.

        Return the index of those rows among the chunk's sections. A section is one file's rows in
        the chunk, and is shared by all the arrays that need a column of it.
        """
        sections = self._sections_by_chunk[chunk]
        section_index = self._section_numbers.setdefault((chunk, stored.place), len(sections))
        if section_index == len(sections):  # No other array has asked for these rows yet.
            body, rows = stored.column.body, stored.rows
            if isinstance(body, BodyChain) and isinstance(rows, range) and rows.step == 1:
                # The task then carries only the files that it reads.
                body, rows = body.around(rows)
            sections.append(_FileSection(body, rows, {}))
        column = _TextColumn(stored.column.number, stored.column.finish)
        sections[section_index].columns[array_name] = column
        key = (self.name, array_name, chunk)
        if key not in self._tasks:
            self._tasks[key] = Task(key, partial(_parse_for_one_array, sections, array_name))
        return section_index

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> tuple[Layer, Any]:
        """Return a layer with only the tasks for ``keys``, and each task's dependencies.

        In the new layer, one task parses a chunk's text for all the arrays that are wanted.
        """
        wanted_by_chunk = defaultdict(list)
        for _, array_name, chunk in sorted(keys & self._tasks.keys()):
            wanted_by_chunk[chunk].append(array_name)
        tasks: dict[Any, Task] = {}
        for chunk, array_names in wanted_by_chunk.items():
            shared_key = (f"{self.name}-{tokenize(array_names)}", chunk)
            sections = _with_only(self._sections_by_chunk[chunk], array_names)
            tasks[shared_key] = Task(shared_key, partial(_parse, sections))
            for array_name in array_names:
                key = (self.name, array_name, chunk)
                tasks[key] = Task(key, itemgetter(array_name), TaskRef(shared_key))
        dependencies = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks), dependencies


def _with_only(sections: list[_FileSection], array_names: list[str]) -> list[_FileSection]:
    """Return the sections (each one file's rows) with only the columns that these arrays need."""
    narrowed = []
    for section in sections:
        columns = {name: section.columns[name] for name in array_names if name in section.columns}
        narrowed.append(section._replace(columns=columns))
    return narrowed


def _parse(sections: list[_FileSection]) -> dict[str, dict[int, Array]]:
    """Parse each section (one file's rows) once. Return values by array name and section index."""
    parsed: dict[str, dict[int, Array]] = defaultdict(dict)
    for section_index, (body, rows, columns) in enumerate(sections):
        if not columns:
            continue
        arrays = body.read([column.number for column in columns.values()], rows)
        for (array_name, column), values in zip(columns.items(), arrays, strict=True):
            parsed[array_name][section_index] = column.finish(values) if column.finish else values
    return parsed


def _parse_for_one_array(sections: list[_FileSection], array_name: str) -> dict[int, Array]:
    """Parse only one array's column, and return the values by the index in ``sections``."""
    return _parse(_with_only(sections, [array_name]))[array_name]
