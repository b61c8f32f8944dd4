"""Copies a dask array's tasks, so that they run again once another task is done.

``dask.graph_manipulation.bind`` is meant for this, but does not rename within ``Task``s.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

from dask.base import clone_key
from dask.core import flatten, get, get_dependencies, istask
from dask.task_spec import DataNode, GraphNode, Task, TaskRef


def gated_copy(array: Any, gate: Any, seed: Any) -> tuple[str, dict[Any, Any]]:
    """The copy's name and tasks. Data in the graph, or on a cluster, need none and keep theirs."""
    keys = set(flatten(array.__dask_keys__()))
    original = dict(array.dask.cull(keys))
    tasks = {key: task for key in original if (task := _as_task(original, key)) is not None}
    if keys.isdisjoint(tasks):
        return str(array.name), {}
    renamed = {key: clone_key(key, seed) for key in original if key in tasks or key in keys}
    copy = {key: held for key, held in original.items() if key not in tasks}
    for key, new in renamed.items():
        needed = tasks[key].dependencies if key in tasks else ()
        inner = {old: renamed[old] for old in needed if old in renamed}
        again = tasks[key].substitute(inner, key=new) if key in tasks else TaskRef(key)
        copy[new] = again if inner else Task(new, first, again, TaskRef(gate))
    return str(clone_key(array.name, seed)), copy


def first(value: Any, _: Any) -> Any:
    return value


def _as_task(graph: Mapping[Any, Any], key: Any) -> GraphNode | None:
    """A graph's entry as a task whose needs can be renamed. None if it is data."""
    entry = graph[key]
    needed = list(get_dependencies(graph, key))
    if isinstance(entry, DataNode) or needed == [key]:
        return None
    if isinstance(entry, GraphNode):
        return entry
    if not (needed or istask(entry)):
        return None
    return Task(key, partial(_run_tuple, key, entry, needed), *map(TaskRef, needed))


def _run_tuple(key: Any, entry: Any, needed: list[Any], *values: Any) -> Any:
    """dask runs a task of its older form itself, so that its rules are not repeated here."""
    given = {name: DataNode(name, value) for name, value in zip(needed, values, strict=True)}
    return get({**given, key: entry}, [key])[0]
