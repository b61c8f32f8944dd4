"""The share of an uncertainty that one source gives, left unevaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon.sources._source import Source

# NEON.DOC.000852, 6.3: what is not measured by counting has 100 degrees of freedom.
DEFAULT_DEGREES_OF_FREEDOM = 100.0


def scaled(values: Any, factor: float) -> Any:
    return values * factor


def _constant(value: float) -> float:
    return value


@dataclass(frozen=True)
class _Nested:
    """A function of others' results. Each comes with how many arrays and constants it takes."""

    outer: Callable[..., Any]
    inner: tuple[tuple[Callable[..., Any], int, int], ...]

    def __call__(self, *arguments: Any) -> Any:
        arrays = iter(arguments)
        constants = iter(arguments[sum(count for _, count, _ in self.inner) :])
        return self.outer(
            *(f(*islice(arrays, own), *islice(constants, fixed)) for f, own, fixed in self.inner)
        )


@dataclass(frozen=True, eq=False)
class DeferredArray:
    """``function(*arrays, *constants)``, left unevaluated so that a kernel can take it in."""

    function: Callable[..., Any]
    arrays: tuple[xr.Variable, ...] = ()
    constants: tuple[float, ...] = ()

    @classmethod
    def constant(cls, value: float) -> "DeferredArray":
        return cls(_constant, (), (float(value),))

    @classmethod
    def of(cls, variable: xr.Variable, factor: float = 1.0) -> "DeferredArray":
        return cls(scaled, (variable,), (factor,))

    @classmethod
    def combined(cls, function: Callable[..., Any], *parts: "DeferredArray") -> "DeferredArray":
        inner = tuple((part.function, len(part.arrays), len(part.constants)) for part in parts)
        arrays = tuple(array for part in parts for array in part.arrays)
        return cls(_Nested(function, inner), arrays, sum((part.constants for part in parts), ()))

    @cached_property
    def number(self) -> float | None:
        """The result, if it is one number that is at hand."""
        if any(array.ndim or hasattr(array.data, "chunks") for array in self.arrays):
            return None
        with np.errstate(all="ignore"):
            return float(
                self.function(*(a.data.astype(float) for a in self.arrays), *self.constants)
            )

    def variable(self) -> xr.Variable:
        """The result as an array of its own, lazy if an argument is."""
        if not self.arrays:
            return xr.Variable((), self.function(*self.constants))
        arrays = [array.astype(float, copy=False) for array in self.arrays]
        result: xr.Variable = xr.apply_ufunc(
            self.function, *arrays, *self.constants, dask="allowed", keep_attrs=False
        )
        return result


DEFAULT_FREEDOM = DeferredArray.constant(DEFAULT_DEGREES_OF_FREEDOM)


@dataclass(frozen=True, eq=False)
class Component:
    """The standard uncertainty, in SI, that one source gives an input.

    ``read_from`` names the variables behind ``amount``, which must not be negative. It is empty
    for the signed contributions of a budget.
    """

    source: Source
    amount: DeferredArray
    degrees_of_freedom: DeferredArray = DEFAULT_FREEDOM
    read_from: tuple[str, ...] = ()


class DeferredWarning(NamedTuple):
    """A warning about an uncertainty, given if that is used and the test holds anywhere."""

    text: str
    test: DeferredArray = DeferredArray.constant(True)
