"""Lay the pieces of a variable on one time axis, at once or as dask chunks."""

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
from xneon.io.text._stored import Body, Chain, ColumnSlice, RowNumbers, stored_in


class _FileSection(NamedTuple):
    """Some rows of a file, and by variable its column and what is done to that."""

    body: Body
    rows: RowNumbers
    columns: dict[str, tuple[int, Callable[[Array], Array] | None]]


class TextReads(MaterializedLayer):
    """Under the key (name, variable, chunk) it gives the variable's values in each section.

    dask culls a graph before it computes. That tells which variables are wanted, and those then
    share one pass over the text.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._tasks: dict[Any, Task] = {}
        self._sections: dict[Hashable, list[_FileSection]] = defaultdict(list)
        self._numbers: dict[Hashable, int] = {}
        super().__init__(self._tasks)

    def add(self, variable: str, chunk: Hashable, stored: ColumnSlice) -> int:
        """The number of the section that has these values."""
        sections = self._sections[chunk]
        number = self._numbers.setdefault((chunk, stored.place), len(sections))
        if number == len(sections):
            body, rows = stored.column.body, stored.rows
            if isinstance(body, Chain) and isinstance(rows, range) and rows.step == 1:
                body, rows = body.around(rows)
            sections.append(_FileSection(body, rows, {}))
        sections[number].columns[variable] = stored.column.number, stored.column.finish
        if (key := (self.name, variable, chunk)) not in self._tasks:
            self._tasks[key] = Task(key, partial(_parse_one, sections, variable))
        return number

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> tuple[Layer, Any]:
        wanted = defaultdict(list)
        for _, variable, chunk in sorted(keys & self._tasks.keys()):
            wanted[chunk].append(variable)
        tasks: dict[Any, Task] = {}
        for chunk, variables in wanted.items():
            together = (f"{self.name}-{tokenize(variables)}", chunk)
            sections = [_only(section, variables) for section in self._sections[chunk]]
            tasks[together] = Task(together, partial(_parse, sections))
            for variable in variables:
                key = (self.name, variable, chunk)
                tasks[key] = Task(key, itemgetter(variable), TaskRef(together))
        return MaterializedLayer(tasks), {k: set(task.dependencies) for k, task in tasks.items()}


def _only(section: _FileSection, variables: list[str]) -> _FileSection:
    columns = section.columns
    return section._replace(columns={name: columns[name] for name in variables if name in columns})


def _parse(sections: list[_FileSection]) -> dict[str, dict[int, Array]]:
    parsed: dict[str, dict[int, Array]] = defaultdict(dict)
    for number, (body, rows, columns) in enumerate(sections):
        arrays = body.read([column for column, _ in columns.values()], rows) if columns else []
        for (variable, (_, finish)), values in zip(columns.items(), arrays, strict=True):
            parsed[variable][number] = finish(values) if finish else values
    return parsed


def _parse_one(sections: list[_FileSection], variable: str) -> dict[int, Array]:
    return _parse([_only(section, [variable]) for section in sections])[variable]


CHUNK_VALUES = 2**19
# A chunk of text may be parsed for all its columns at once.
_MOST_CELLS, _FEWEST_CHUNKS = 2**24, 16
Reader: TypeAlias = Callable[[Array], Array]


class Piece(NamedTuple):
    """A file's variable, where its rows go, and what is done to its values as they are read."""

    variable: xr.Variable
    at: Positions
    read: Reader


# A piece within one chunk. A number stands for a section of text.
_Cut: TypeAlias = tuple[xr.Variable | int, Positions, Reader]


class Canvas(NamedTuple):
    """What pieces are laid on. They lie along `dim`."""

    sizes: Mapping[Hashable, int]
    dim: Hashable
    dtype: np.dtype[Any]
    # What stands where no piece does, if that is not the type's own blank.
    blank: Any = None

    def filled(self, pieces: Sequence[Piece]) -> Array:
        """Where pieces overlap the earliest counts, and later ones fill its gaps."""
        axis = list(self.sizes).index(self.dim)
        if _lie_end_to_end(pieces, self.sizes[self.dim]):
            arrays = [self._values(piece) for piece in pieces]
            return np.concatenate(arrays, axis) if len(arrays) > 1 else arrays[0]
        blank = 0 if self.dtype.kind in "biu" else blank_for(self.dtype)
        whole = np.full(
            tuple(self.sizes.values()), blank if self.blank is None else self.blank, self.dtype
        )
        for piece in reversed(pieces):
            values, at = self._values(piece), (*[slice(None)] * axis, as_index(piece.at))
            gaps = pd.isna(values) | (values == blank if self.dtype.kind in "OUST" else False)
            whole[at] = np.where(gaps, whole[at], values) if gaps.any() else values
        return whole

    def _values(self, piece: Piece) -> Array:
        values = piece.read(piece.variable.values)
        if self.dtype.kind == "O" and values.dtype.kind in "iuf":
            # Codes that happen to be all digits in one file.
            values = np.where(np.isnan(values), "", np.char.mod("%.15g", values))
        return np.asarray(values, self.dtype)

    def even_edges(self) -> list[int]:
        """Chunks that ignore the files' boundaries."""
        length = self.sizes[self.dim]
        across = math.prod(size for dim, size in self.sizes.items() if dim != self.dim)
        # A power of two, so that the chunks of wide and of narrow variables nest.
        step = 2 ** int(math.log2(max(CHUNK_VALUES // max(across, 1), 1)))
        return [*range(0, max(length, 1), step), length]

    def chunks(self, edges: Sequence[int]) -> tuple[tuple[int, ...], ...]:
        lengths = tuple(high - low for low, high in pairwise(edges))
        return tuple(lengths if dim == self.dim else (n,) for dim, n in self.sizes.items())

    def chunked(
        self, pieces: Sequence[Piece], key: str, edges: Sequence[int], reads: TextReads
    ) -> Any:
        refuse_query_planning()
        cuts: dict[int, list[_Cut]] = defaultdict(list)
        for variable, at, read in (piece for piece in pieces if len(piece.at)):
            stored = stored_in(variable)
            for number in range(bisect_right(edges, at[0]) - 1, bisect_right(edges, at[-1])):
                rows, own = _within(at, edges[number], edges[number + 1])
                if len(own) and stored:
                    section = reads.add(key, number, stored._replace(rows=stored.rows[rows]))
                    cuts[number].append((section, own, read))
                elif len(own):
                    cuts[number].append((variable.isel({self.dim: rows}), own, read))
        tasks, parses = {}, False
        for number, (low, high) in enumerate(pairwise(edges)):
            name = (key, *(number if dim == self.dim else 0 for dim in self.sizes))
            block = _ChunkMaker(
                self._replace(sizes={**self.sizes, self.dim: high - low}), cuts[number]
            )
            if (parsed := (reads.name, key, number)) in reads:
                tasks[name], parses = Task(name, block, TaskRef(parsed)), True
            else:
                tasks[name] = Task(name, block, {})
        chunks = self.chunks(edges)
        if not parses:
            return array_from_tasks(key, tasks, chunks, self.dtype)
        graph = graph_of_layer(reads.name, reads)
        return array_from_tasks(key, tasks, chunks, self.dtype, graph=graph, needs=[reads.name])


def even_edges_at_files(starts: Iterable[int], length: int, columns: int) -> list[int]:
    """Chunks of one size, as Zarr needs. Where that can be whole files, none is parsed twice."""
    usual = max(min(CHUNK_VALUES // 2, _MOST_CELLS // columns), 1)
    least, edges = min(usual, length // _FEWEST_CHUNKS), [0]
    for start in sorted({*starts, length} - {0}):
        if (size := start - edges[-1]) >= least or start == length:
            count = max(round(size / usual), 1)
            edges += [edges[-1] + size * n // count for n in range(1, count + 1)]
    sizes = np.diff(edges)
    step = int(np.quantile(sizes[:-1], 0.5, method="higher")) if len(sizes) > 1 else length
    return [*range(0, length, max(step, min(usual, length // _FEWEST_CHUNKS), 1)), length]


def _lie_end_to_end(pieces: Sequence[Piece], length: int) -> bool:
    """Whether each piece begins where the one before ends, and none is missing."""
    ends = [0]
    for piece in pieces:
        at = piece.at
        if not len(at) or at[0] != ends[-1] or at[-1] + 1 != ends[-1] + len(at):
            return len(pieces) == 1 and len(at) == length
        ends.append(at[-1] + 1)
    return bool(pieces) and ends[-1] == length


def _within(at: Positions, low: int, high: int) -> tuple[slice, Positions]:
    """Which rows lie in a chunk, and where in it."""
    rows = slice(bisect_left(at, low), bisect_left(at, high))
    at = at[rows]
    return rows, range(at.start - low, at.stop - low) if isinstance(at, range) else at - low


class _ChunkMaker:
    """Makes one chunk, from as many files as it spans."""

    def __init__(self, canvas: Canvas, cuts: list[_Cut]) -> None:
        self._canvas, self._cuts = canvas, cuts

    def __call__(self, parsed: Mapping[int, Array]) -> Array:
        dim = self._canvas.dim
        pieces = [
            Piece(
                xr.Variable((dim,), parsed[source]) if isinstance(source, int) else source, at, read
            )
            for source, at, read in self._cuts
        ]
        return self._canvas.filled(pieces)
