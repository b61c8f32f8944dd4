"""Work with dask: read the few lazy values that shape a result, and build graphs by hand.

The arrays of that experimental mode cannot yet be stored or made from a graph, and lack most of
NumPy's functions. Where xneon needs those, it gives one clear message.

``dask.graph_manipulation.bind`` is meant for this, but does not rename within ``Task``s.
"""

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import dask.array as da
import xarray as xr
from dask.base import clone_key
from dask.core import flatten, get, get_dependencies, istask
from dask.task_spec import DataNode, GraphNode, Task, TaskRef

from xneon._errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_MESSAGE = (
    "This needs parts of dask that its experimental array.query-planning still lacks. Switch that "
    "off before dask.array is first imported: put DASK_ARRAY__QUERY_PLANNING=False in the "
    "environment, or remove the setting from dask's configuration."
)


def read_now(variable: xr.Variable) -> xr.Variable:
    """Compute a variable in this thread, unless it has been persisted on a cluster."""
    if variable.chunks is None:
        return variable
    if "distributed" in sys.modules:
        import distributed

        if distributed.futures_of(variable.data):
            return variable.compute()
    return variable.compute(scheduler="synchronous")


def plans_queries() -> bool:
    """Tell whether ``array.query-planning`` was on when dask.array was imported."""
    return da.Array is not da.core.Array


def refuse_query_planning() -> None:
    """Raise the error if it is on. Call this before making an array from a graph of tasks."""
    if plans_queries():
        raise InputError(_MESSAGE)


def explains_query_planning(call: Callable[P, T]) -> Callable[P, T]:
    """Make a public call raise the error in place of dask's bare NotImplementedError."""
    if not plans_queries():
        return call

    @wraps(call)
    def explaining(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return call(*arguments, **keywords)
        except NotImplementedError as error:
            raise InputError(_MESSAGE) from error

    return explaining


def methods_explain_query_planning(accessor: type[T]) -> type[T]:
    """Do the same for each public method of an accessor, the inherited ones too."""
    if not plans_queries():
        return accessor
    for name, method in inspect.getmembers(accessor, inspect.isfunction):
        if not name.startswith("_"):
            setattr(accessor, name, explains_query_planning(method))
    return accessor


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
