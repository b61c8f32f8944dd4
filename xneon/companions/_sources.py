"""Identify the sources of an uncertainty, and hold the share that each of them gives."""

import hashlib
import json
import os
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._internals import held_by
from xneon._typing import Array
from xneon.units._pint_arrays import plain

# The name under which a component was declared, and the data sheet that it is from.
SOURCE_NAME = "source_name"
SENSOR = "sensor"
# The variables that have one error in common.
SHARED_BY = "shared_by"
# The dimensions longer than 1 that its variable had, as JSON. Another holds other sites.
DECLARED_ALONG = "declared_along"
# The one number that was declared, with its units, against which arithmetic on it shows.
DECLARED_VALUE = "declared_value"
# The units that a number without any was taken to be in.
UNITS_ASSUMED = "units_assumed"
# The seconds between the values whose random errors are independent.
RANDOM_STEP = "random_step_seconds"
# The inputs whose errors are not in it, here or in an earlier call.
PARTIAL = "partial_without"
# A plain plate's flux times this is the part of its total uncertainty that deflection gives.
DEFLECTION_SHARE = "deflection_uncertainty_share"


Correlation = Literal["random", "systematic"]
CORRELATIONS: tuple[Correlation, ...] = ("random", "systematic")

# The attribute by which a companion tells its role, whatever its name.
ROLE = "companion"
# The companions that are read. Each is also a suffix, and stands before any that it ends with.
ROLES = (
    "expanded_uncertainty",
    "uncertainty",
    "standard_error",
    "degrees_of_freedom",
    "coverage_factor",
    "count",
    "budget",
    "accuracy",
    "flag",
)
# The roles of which a variable can have several. A component is read as a source. A contribution
# repeats a row of a budget for other tools.
PARTS = COMPONENT, CONTRIBUTION = ("component", "contribution")
# The attribute of an uncertainty that says where it was declared, and how those origins begin that
# are a call's own, and that are the same wherever one name is declared.
ORIGIN = "source_origin"
DECLARED, NAMED = "declared:", "named:"
# How the origins begin of one that was not declared, but found in a file or in memory.
IN_FILE, IN_MEMORY = "file:", "memory:"
# The attribute of an uncertainty that is another variable's source: it holds that identity.
SAME_AS = "source_identity"
# Stands for the time axis in ``Source.separate``, whatever that is called by then.
TIME = "time"
# In ``Source.separate``, it marks a coordinate within each of whose labels errors are shared.
PERIODS = "time/"
# In ``Source.fixed``, it begins a key that is no coordinate, but tells two means apart.
MARK = "/"
# Coordinates that tell where a station is. They belong to an identity, but clutter a label.
_POSITION = ("lat", "lon", "latitude", "longitude", "alt", "altitude", "elevation", "depth")


@dataclass(frozen=True)
class Source:
    """One cause of error.

    ``origin`` tells where the uncertainty was declared. ``fixed`` holds the scalar coordinates,
    and ``dims`` the dimensions that give one more on selection. Errors are independent along the
    dimensions in ``separate`` (time is one for a random source) and shared along all others. An
    ``unlisted`` source is 0 in sound data, and so has no row in a budget.
    """

    origin: str
    name: str
    part: str = ""
    fixed: tuple[tuple[str, str], ...] = ()
    dims: tuple[str, ...] = ()
    correlation: Correlation = "systematic"
    separate: tuple[str, ...] = ()
    unlisted: bool = False

    @property
    def identity(self) -> str:
        fields = [self.origin, self.name, self.part, dict(self.fixed), self.dims]
        return json.dumps(fields, separators=(",", ":"))

    @classmethod
    def from_identity(cls, identity: str, correlation: Correlation, separate: str) -> "Source":
        origin, name, part, fixed, dims = json.loads(identity)
        along = tuple(json.loads(separate))
        return cls(origin, name, part, tuple(fixed.items()), tuple(dims), correlation, along)

    @property
    def ancestor(self) -> str:
        """A short mark, by which a later call can tell that two results may share this source."""
        return digest("memory" if self.in_memory else self.origin, self.name)

    @property
    def periods(self) -> str:
        """The coordinate that labels the periods within which the error is shared, if any."""
        return next((d.removeprefix(PERIODS) for d in self.separate if d.startswith(PERIODS)), "")

    def in_periods(self, coordinate: str) -> "Source":
        """With another such coordinate, or with none."""
        dims = tuple(dim for dim in self.separate if not dim.startswith(PERIODS))
        return replace(self, separate=(*dims, PERIODS + coordinate) if coordinate else dims)

    def branch(self, words: str) -> "Source":
        """Another error of the same cause."""
        return replace(self, part=f"{self.part}, {words}" if self.part else words)

    @property
    def in_memory(self) -> bool:
        return self.origin.startswith(IN_MEMORY)

    @property
    def undeclared(self) -> bool:
        return self.origin.startswith((IN_MEMORY, IN_FILE))

    def label(self, *, full: bool = False) -> str:
        shown = [
            f"{key.removeprefix(MARK)}={value}"
            for key, value in self.fixed
            if full or self._shows(key)
        ]
        label = f"{self.name}[{','.join(shown)}]" if shown else self.name
        return f"{label} ({self.part})" if self.part else label

    def _shows(self, key: str) -> bool:
        """A named source has one label at all sites, so that their budgets can be joined."""
        is_position = key.rpartition("_")[2] in _POSITION
        return not (is_position or key.startswith(MARK) or self.origin.startswith(NAMED))

    def same_as(self, other: "Source") -> bool:
        if (self.origin, self.name, self.part) != (other.origin, other.name, other.part):
            return False
        # A Dataset gives its scalar coordinates to every variable, so an extra one proves nothing.
        mine, theirs = dict(self.fixed), dict(other.fixed)
        return not (
            any(theirs.get(key, value) != value for key, value in mine.items())
            or any(key in (*other.dims, other.periods) for key in mine)
            or any(key in (*self.dims, self.periods) for key in theirs)
        )

    def among(self, sources: Sequence["Source"]) -> int:
        """Its place in a list of distinct sources, which is at the end if it is new."""
        return next((n for n, known in enumerate(sources) if known.same_as(self)), len(sources))

    def may_be(self, other: "Source") -> bool:
        """Whether two sources that are not known to be the same could yet be."""
        if self.origin != other.origin:
            return self.name == other.name and (self.in_memory or other.in_memory)
        # One declaration, under a new name or with a dimension put back.
        theirs = dict(other.fixed)
        apart = any(theirs.get(key, value) != value for key, value in self.fixed)
        related = self.name == other.name or self.origin.startswith((DECLARED, NAMED))
        return related and self.part == other.part and not apart and not self.same_as(other)

    def after_selection(self, scalars: Mapping[str, str], dims: Sequence[Hashable]) -> "Source":
        """This source in data that have since lost some dimensions to ``sel``."""
        chosen = {key: scalars[key] for key in (*self.dims, self.periods) if key in scalars}
        source = self.in_periods("") if self.periods in chosen else self
        return replace(source.at(chosen), dims=tuple(dim for dim in self.dims if dim in dims))

    def at(self, more: Mapping[str, str]) -> "Source":
        return replace(self, fixed=tuple(sorted({**dict(self.fixed), **more}.items())))

    def apart_along(self, dims: Sequence[str]) -> "Source":
        """Another error at each place along some more dimensions."""
        if not dims:
            return self
        joined = (tuple(dict.fromkeys([*held, *dims])) for held in (self.dims, self.separate))
        return replace(self, dims=next(joined), separate=next(joined))


def labels(sources: Sequence[Source]) -> list[str]:
    """Readable labels, no two of them alike."""
    short = Counter(source.label() for source in sources)
    seen = Counter[str]()
    unique = []
    for source in sources:
        label = source.label(full=short[source.label()] > 1)
        seen[label] += 1
        unique.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return unique


def digest(*parts: object) -> str:
    """A short name that depends on nothing but its parts."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def scalar_coordinates(ds: xr.Dataset) -> dict[str, str]:
    """The scalar coordinates as text that a trip through netCDF leaves alone. None is computed."""
    return {
        str(name): label_text(plain(variable).values[()])
        for name, variable in ds.variables.items()
        if not variable.dims and name in ds.coords
        if variable.chunks is None and ROLE not in variable.attrs
    }


def label_text(value: object) -> str:
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value).isoformat()
    if isinstance(value, float | np.floating):
        return f"{value:.7g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def text_labels(dim: str, names: Iterable[str], long_name: str) -> xr.Variable:
    return xr.Variable(dim, np.array(list(names), object), {"long_name": long_name})


def label_codes(labels: Array) -> Array:
    """A number from 0 for each distinct label. All that are missing are one."""
    codes: Array = pd.factorize(labels.ravel(), use_na_sentinel=False)[0]
    return codes.reshape(labels.shape)


def file_origin(path: str | Path) -> str:
    """The same for any letter case on Windows, or one file's error would count as two."""
    return IN_FILE + digest(os.path.normcase(Path(path).absolute()))


def origin_of(companion: xr.Variable, values: xr.Variable) -> str:
    """Where an uncertainty was declared: by its own word, in a file, or else in memory."""
    if ORIGIN in companion.attrs:
        return str(companion.attrs[ORIGIN])
    if "source" in companion.encoding:
        return file_origin(companion.encoding["source"])
    return IN_MEMORY + digest(_storage(companion.data), _storage(values.data))


_buffers: dict[int, str] = {}


def _storage(data: Any) -> str:
    """A name for an array's memory, which its views share."""
    data = getattr(data, "magnitude", data)
    if not isinstance(data, np.ndarray):
        return str(getattr(data, "name", None) or uuid.uuid4().hex)
    while isinstance(data.base, np.ndarray):
        data = data.base
    if id(data) not in _buffers:
        _buffers[id(data)] = uuid.uuid4().hex
        weakref.finalize(data, _buffers.pop, id(data), None)
    return _buffers[id(data)]


_BETWEEN = ", "


def partial_attrs(names: Iterable[str]) -> dict[str, str]:
    return {PARTIAL: text} if (text := _BETWEEN.join(dict.fromkeys(names))) else {}


def omitted_from(attrs: Mapping[Any, Any]) -> tuple[str, ...]:
    return tuple(str(attrs[PARTIAL]).split(_BETWEEN)) if attrs.get(PARTIAL) else ()


def partial_note(names: Iterable[str]) -> str:
    """The words for a description or a legend; none if nothing is omitted."""
    return f"partial: without {text}" if (text := _BETWEEN.join(dict.fromkeys(names))) else ""


def partial_sentence(result: str, names: Iterable[str]) -> str:
    return f"The uncertainty of {result} is {partial_note(names)}."


def partial_results(ds: xr.Dataset) -> dict[str, list[str]]:
    """What each result's uncertainty omits, for those that omit anything."""
    return {
        str(name).removesuffix("_uncertainty"): list(omitted)
        for name, variable in ds.variables.items()
        if (omitted := omitted_from(variable.attrs))
    }


# A lazy constant has its value in its name, which any operation on it changes.
_CONSTANT = "xneon-constant-"


def spread_over(amount: xr.Variable, variable: xr.Variable) -> xr.Variable:
    if variable.chunks is None or set(amount.dims) == set(variable.dims):
        return xr.Variable(variable.dims, amount.set_dims(variable.sizes).data)
    import dask.array as da
    from dask.base import tokenize

    if amount.ndim == 0 and amount.chunks is None:
        name = f"{_CONSTANT}{float(amount.values).hex()}@{tokenize(variable.chunks)}"
        data = da.full(variable.shape, amount.values.item(), chunks=variable.chunks, name=name)
    else:
        own = {dim: variable.chunksizes[dim] for dim in amount.dims}
        thin = amount.chunk(own).set_dims(variable.dims).data
        data = da.broadcast_to(thin, variable.shape, variable.chunks)
    return xr.Variable(variable.dims, data)


def compact(variable: xr.Variable) -> xr.Variable:
    """The inverse, as far as it can be seen without looking at the values."""
    data = held_by(variable)
    if isinstance(data, np.ndarray) and data.size and 0 in data.strides:
        return variable.isel(
            {d: 0 for d, n in zip(variable.dims, data.strides, strict=True) if not n}
        )
    if (name := str(getattr(data, "name", ""))).startswith(_CONSTANT):
        value = float.fromhex(name.removeprefix(_CONSTANT).partition("@")[0])
        return xr.Variable((), value, variable.attrs, variable.encoding)
    return variable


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
