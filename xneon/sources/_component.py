"""The share of an uncertainty that one source gives, left unevaluated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from xneon.sources._source import Source

# NEON.DOC.000852, 6.3: what is not measured by counting has 100 degrees of freedom.
DEFAULT_DEGREES_OF_FREEDOM = 100.0


def scaled(values: Any, factor: float) -> Any:
    return values * factor


def _constant(value: float) -> float:
    return value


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

    def variable(self) -> xr.Variable:
        """The result as an array of its own, lazy if an argument is."""
        if not self.arrays:
            return xr.Variable((), self.function(*self.constants))
        arrays = [array.astype(float, copy=False) for array in self.arrays]
        result: xr.Variable = xr.apply_ufunc(
            self.function, *arrays, *self.constants, dask="allowed", keep_attrs=False
        )
        return result


@dataclass(frozen=True, eq=False)
class Component:
    """The standard uncertainty, in SI, that one source gives an input.

    ``read_from`` names the variables behind ``amount``, which must not be negative. It is empty
    for the signed contributions of a budget.
    """

    source: Source
    amount: DeferredArray
    degrees_of_freedom: DeferredArray = field(
        default_factory=lambda: DeferredArray.constant(DEFAULT_DEGREES_OF_FREEDOM)
    )
    read_from: tuple[str, ...] = ()
