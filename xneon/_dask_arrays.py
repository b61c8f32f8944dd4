"""Reads the few lazy values that shape a result, and explains dask's query planning.

The arrays of that experimental mode cannot yet be stored or made from a graph, and lack most of
NumPy's functions. Where xneon needs those, it gives one clear message.
"""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import dask.array as da
import xarray as xr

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
