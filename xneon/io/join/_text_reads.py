"""The tasks that parse text: one for each chunk, for just the columns that a computation uses."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

from dask.base import tokenize
from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import Task, TaskRef

from xneon._typing import Array
from xneon.io.text._stored import Body, Chain, ColumnSlice, RowNumbers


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
