"""Identify the sources of an uncertainty, and hold what each source contributes.

A ``Source`` is one cause of error, such as one barometer's calibration. It follows a measurement
through every call, so that an error which enters a result twice is counted as one. A ``Component``
is the standard uncertainty that one source gives one variable, held as a ``DeferredArray``.

The constants at the top are attributes of stored results, so their values must never change.
"""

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

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xneon._internals import wrapped_array
from xneon._typing import Array
from xneon.units._pint_arrays import plain_variable

# The attribute by which a companion tells its role, whatever its name.
ROLE = "companion"
# The roles of the companions that are read. Each is also the suffix of such a companion's name. A
# suffix stands before any other that it ends with, so that the longest is found first.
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
# only repeats a row of a budget, for other tools.
COMPONENT = "component"
CONTRIBUTION = "contribution"
PARTS = (COMPONENT, CONTRIBUTION)

# Attributes of an uncertainty

# Where it was declared.
ORIGIN = "source_origin"
# The identity of its source, if that is a source of another variable.
SAME_AS = "source_identity"
# The name under which a component was declared, and the data sheet that it is from.
SOURCE_NAME = "source_name"
SENSOR = "sensor"
# The variables that have this one error in common.
SHARED_BY = "shared_by"
# The dimensions longer than 1 that its variable had when it was declared, as JSON. A dimension that
# was added since may hold sites.
DECLARED_ALONG = "declared_along"
# The one number that was declared, with its units. A value far from it reveals later arithmetic.
DECLARED_VALUE = "declared_value"
# The units that were assumed for an uncertainty that was declared as a plain number.
UNITS_ASSUMED = "units_assumed"
# The seconds between the values whose random errors are independent.
RANDOM_STEP = "random_step_seconds"
# The inputs whose errors it lacks, in this call or an earlier one.
PARTIAL = "partial_without"
# A plain plate's flux times this is the part of its total uncertainty that deflection gives.
DEFLECTION_SHARE = "deflection_uncertainty_share"

# How an origin begins

# It was declared with no name, and is new in each call of set_uncertainty.
DECLARED = "declared:"
# It was declared under a name, and is the same wherever that name is declared.
NAMED = "named:"
# It was not declared, but found in a file or in memory.
IN_FILE = "file:"
IN_MEMORY = "memory:"

# In ``Source.separate``, this stands for the time axis, whatever that is called by then.
TIME = "time"
# In ``Source.separate``, this begins the name of a coordinate that labels periods, such as those of
# calibrations. An error is shared within a period, and independent between two.
PERIODS = "time/"
# In ``Source.fixed``, this begins a key that is no coordinate, but tells two means apart.
MARK = "/"

Correlation = Literal["random", "systematic"]
CORRELATIONS: tuple[Correlation, ...] = ("random", "systematic")

# NEON.DOC.000852, 6.3: what is not measured by counting has 100 degrees of freedom.
DEFAULT_DEGREES_OF_FREEDOM = 100.0

# Coordinates that tell where a station is. They belong to an identity, but clutter a label.
_POSITION_NAMES = ("lat", "lon", "latitude", "longitude", "alt", "altitude", "elevation", "depth")
# What stands between the names in the attribute PARTIAL.
_NAME_SEPARATOR = ", "
# A lazy constant has its value in its dask name, after this. Any operation on it changes the name.
_LAZY_CONSTANT = "xneon-constant-"


@dataclass(frozen=True)
class Source:
    """One cause of error.

    Attributes
    ----------
    origin
        Where the uncertainty was declared.
    name, part
        The name of the variable that has the error, and a word such as "drift" that tells the error
        from the variable's other errors.
    fixed
        The scalar coordinates of that variable, such as its site, as pairs of name and text.
    dims
        The variable's dimensions that identify the error. Selecting one label along such a
        dimension moves it into ``fixed``.
    correlation
        Whether the error is independent along time (random) or shared (systematic).
    separate
        All the dimensions along which the error is independent. It is shared along the others.
    unlisted
        Whether the error is 0 in sound data, and so has no row in a budget.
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
        """The JSON text under which a budget stores which source this is."""
        fields = [self.origin, self.name, self.part, dict(self.fixed), self.dims]
        return json.dumps(fields, separators=(",", ":"))

    @classmethod
    def from_identity(cls, identity: str, correlation: Correlation, separate: str) -> "Source":
        """Rebuild a stored source. ``identity`` and ``separate`` are JSON texts."""
        origin, name, part, fixed, dims = json.loads(identity)
        along = tuple(json.loads(separate))
        return cls(origin, name, part, tuple(fixed.items()), tuple(dims), correlation, along)

    @property
    def ancestor(self) -> str:
        """A short hash, by which a later call can tell that two results may share this source."""
        return digest("memory" if self.in_memory else self.origin, self.name)

    @property
    def periods(self) -> str:
        """The name of the coordinate that labels periods, such as calibration periods, or else "".

        The error is shared within a period, and independent between periods.
        """
        for entry in self.separate:
            if entry.startswith(PERIODS):
                return entry.removeprefix(PERIODS)
        return ""

    def in_periods(self, coordinate: str) -> "Source":
        """Return the source with its error shared within each period that ``coordinate`` labels.

        An empty ``coordinate`` removes the periods.
        """
        dims = tuple(dim for dim in self.separate if not dim.startswith(PERIODS))
        return replace(self, separate=(*dims, PERIODS + coordinate) if coordinate else dims)

    def branch(self, words: str) -> "Source":
        """Return a source with the same cause but an independent error, labelled by ``words``."""
        return replace(self, part=f"{self.part}, {words}" if self.part else words)

    @property
    def in_memory(self) -> bool:
        """Whether the source is known only by its array's place in memory, which a copy loses."""
        return self.origin.startswith(IN_MEMORY)

    @property
    def undeclared(self) -> bool:
        """Whether the uncertainty was found in a file or in memory, with no stated origin."""
        return self.origin.startswith((IN_MEMORY, IN_FILE))

    def label(self, *, full: bool = False) -> str:
        """Write a label for people, such as "pressure[site=CPER] (drift)".

        Only a ``full`` label shows all the scalar coordinates.
        """
        shown = [
            f"{key.removeprefix(MARK)}={value}"
            for key, value in self.fixed
            if full or self._is_in_short_label(key)
        ]
        label = f"{self.name}[{','.join(shown)}]" if shown else self.name
        return f"{label} ({self.part})" if self.part else label

    def _is_in_short_label(self, coordinate: str) -> bool:
        """Tell whether a label that is not full shows a scalar coordinate."""
        # A named source has one label at all sites, so that their budgets can be joined.
        if self.origin.startswith(NAMED) or coordinate.startswith(MARK):
            return False
        return coordinate.rpartition("_")[2] not in _POSITION_NAMES

    def same_as(self, other: "Source") -> bool:
        """Tell whether two sources are known to be one and the same error."""
        if (self.origin, self.name, self.part) != (other.origin, other.name, other.part):
            return False
        # A Dataset gives its scalar coordinates to every variable, so an extra scalar coordinate
        # proves nothing. But if it is a dimension of the other source, one source is only a slice
        # of the other.
        return not (
            self._has_other_coordinates(other)
            or any(key in (*other.dims, other.periods) for key, _ in self.fixed)
            or any(key in (*self.dims, self.periods) for key, _ in other.fixed)
        )

    def _has_other_coordinates(self, other: "Source") -> bool:
        """Tell whether two sources differ in a scalar coordinate that both have."""
        others = dict(other.fixed)
        return any(key in others and others[key] != value for key, value in self.fixed)

    def index_among(self, sources: Sequence["Source"]) -> int:
        """Return this source's index in a list of distinct ``sources``, or else their number."""
        for index, known in enumerate(sources):
            if known.same_as(self):
                return index
        return len(sources)

    def may_be(self, other: "Source") -> bool:
        """Tell whether two sources could be the same error, although that is not known for sure."""
        if self.origin != other.origin:
            # Copying an array gives a source in memory a new origin.
            return self.name == other.name and (self.in_memory or other.in_memory)
        # They may be one declaration, under a new name or with a dimension put back.
        are_related = self.name == other.name or self.origin.startswith((DECLARED, NAMED))
        if not are_related or self.part != other.part or self._has_other_coordinates(other):
            return False
        return not self.same_as(other)

    def after_selection(self, scalars: Mapping[str, str], dims: Sequence[Hashable]) -> "Source":
        """Return this source as it is after labels were selected, as by ``Dataset.sel``.

        ``scalars`` and ``dims`` are the scalar coordinates and the dimensions that the selection
        left.
        """
        chosen = {key: scalars[key] for key in (*self.dims, self.periods) if key in scalars}
        source = self.in_periods("") if self.periods in chosen else self
        return replace(source.at(chosen), dims=tuple(dim for dim in self.dims if dim in dims))

    def at(self, more: Mapping[str, str]) -> "Source":
        """Return this source with ``more`` scalar coordinates, which are given as text by name."""
        return replace(self, fixed=tuple(sorted({**dict(self.fixed), **more}.items())))

    def apart_along(self, dims: Sequence[str]) -> "Source":
        """Return this source with its error also independent along ``dims``."""
        if not dims:
            return self
        return replace(
            self,
            dims=tuple(dict.fromkeys([*self.dims, *dims])),
            separate=tuple(dict.fromkeys([*self.separate, *dims])),
        )


def unique_labels(sources: Sequence[Source]) -> list[str]:
    """Write a readable label for each source, so that no two are alike."""
    short_counts = Counter(source.label() for source in sources)
    seen = Counter[str]()
    unique = []
    for source in sources:
        label = source.label(full=short_counts[source.label()] > 1)
        seen[label] += 1
        unique.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return unique


def digest(*parts: object) -> str:
    """Hash the ``repr`` of some objects to 16 hexadecimal digits, the same in every process."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


# The uncertainty that each source gives


@dataclass(frozen=True, eq=False)
class DeferredArray:
    """The array ``function(*arrays, *constants)``, not yet evaluated.

    A kernel traces the function together with its model, so the array never takes up memory.
    """

    function: Callable[..., Any]
    arrays: tuple[xr.Variable, ...] = ()
    constants: tuple[float, ...] = ()

    @classmethod
    def constant(cls, value: float) -> "DeferredArray":
        """Make a deferred array that is one number."""
        return cls(_unchanged, (), (float(value),))

    @classmethod
    def of(cls, variable: xr.Variable, factor: float = 1.0) -> "DeferredArray":
        """Make a deferred array that is a variable times a factor."""
        return cls(_scaled, (variable,), (factor,))

    @classmethod
    def combined(cls, function: Callable[..., Any], *parts: "DeferredArray") -> "DeferredArray":
        """Make a deferred array that is a function of other deferred arrays."""
        inner = tuple((part.function, len(part.arrays), len(part.constants)) for part in parts)
        arrays = tuple(array for part in parts for array in part.arrays)
        constants = tuple(constant for part in parts for constant in part.constants)
        return cls(_NestedFunction(function, inner), arrays, constants)

    @cached_property
    def number(self) -> float | None:
        """The result if it is a single number and is not lazy. Else None."""
        if any(array.ndim or hasattr(array.data, "chunks") for array in self.arrays):
            return None
        scalars = [array.data.astype(float) for array in self.arrays]
        with np.errstate(all="ignore"):
            return float(self.function(*scalars, *self.constants))

    def variable(self) -> xr.Variable:
        """Evaluate the array outside a kernel. It is lazy if one of its ``arrays`` is."""
        if not self.arrays:
            return xr.Variable((), self.function(*self.constants))
        arrays = [array.astype(float, copy=False) for array in self.arrays]
        result: xr.Variable = xr.apply_ufunc(
            self.function, *arrays, *self.constants, dask="allowed", keep_attrs=False
        )
        return result


def _scaled(values: Any, factor: float) -> Any:
    """Multiply values by a factor."""
    return values * factor


def _unchanged(value: float) -> float:
    """Return a number as it is."""
    return value


@dataclass(frozen=True)
class _NestedFunction:
    """An ``outer`` function applied to the results of some ``inner`` functions.

    Unlike closures, two instances can compare equal. Each inner function comes with the number of
    arrays and of constants that it takes. A call passes the arrays of all inner functions first,
    and then all their constants.
    """

    outer: Callable[..., Any]
    inner: tuple[tuple[Callable[..., Any], int, int], ...]

    def __call__(self, *arguments: Any) -> Any:
        total_array_count = sum(array_count for _, array_count, _ in self.inner)
        arrays = iter(arguments[:total_array_count])
        constants = iter(arguments[total_array_count:])
        results = [
            function(*islice(arrays, array_count), *islice(constants, constant_count))
            for function, array_count, constant_count in self.inner
        ]
        return self.outer(*results)


DEFAULT_FREEDOM = DeferredArray.constant(DEFAULT_DEGREES_OF_FREEDOM)


@dataclass(frozen=True, eq=False)
class Component:
    """The standard uncertainty, in SI, that one source of error gives an input.

    ``amount`` is that uncertainty. ``read_from`` names the variables behind ``amount.arrays``, in
    the same order, and a negative value in one of them is an error. It is empty for the rows of a
    budget, which have signs.
    """

    source: Source
    amount: DeferredArray
    degrees_of_freedom: DeferredArray = DEFAULT_FREEDOM
    read_from: tuple[str, ...] = ()


class DeferredWarning(NamedTuple):
    """A warning that is given only if an uncertainty is used, and ``test`` is true somewhere."""

    text: str
    test: DeferredArray = DeferredArray.constant(True)


def spread_over(amount: xr.Variable, variable: xr.Variable) -> xr.Variable:
    """Broadcast an uncertainty to its variable's shape and chunks, at no cost in memory or time.

    Other tools, such as obsarray, need the whole shape.
    """
    if variable.chunks is None or set(amount.dims) == set(variable.dims):
        return xr.Variable(variable.dims, amount.set_dims(variable.sizes).data)
    if amount.ndim == 0 and amount.chunks is None:
        # The value goes into the dask name, from which `compact` reads it back without computing.
        name = f"{_LAZY_CONSTANT}{float(amount.values).hex()}@{tokenize(variable.chunks)}"
        data = da.full(variable.shape, amount.values.item(), chunks=variable.chunks, name=name)
    else:
        chunks = {dim: variable.chunksizes[dim] for dim in amount.dims}
        thin = amount.chunk(chunks).set_dims(variable.dims).data
        data = da.broadcast_to(thin, variable.shape, variable.chunks)
    return xr.Variable(variable.dims, data)


def compact(variable: xr.Variable) -> xr.Variable:
    """Shrink a variable that was broadcast, as by ``spread_over``, without reading its values.

    Any other variable comes back as it is.
    """
    data = wrapped_array(variable)
    if isinstance(data, np.ndarray) and data.size and 0 in data.strides:
        # NumPy broadcasts along an axis by giving it a stride of 0.
        strides = dict(zip(variable.dims, data.strides, strict=True))
        return variable.isel({dim: 0 for dim, stride in strides.items() if stride == 0})
    name = str(getattr(data, "name", ""))
    if name.startswith(_LAZY_CONSTANT):
        value = float.fromhex(name.removeprefix(_LAZY_CONSTANT).partition("@")[0])
        return xr.Variable((), value, variable.attrs, variable.encoding)
    return variable


# Where an uncertainty was declared


def origin_of(companion: xr.Variable, values: xr.Variable) -> str:
    """Return the text that identifies where the uncertainty ``companion`` comes from.

    That is its attribute ``ORIGIN``, else its file, else the memory that it and its variable's
    ``values`` occupy.
    """
    if ORIGIN in companion.attrs:
        return str(companion.attrs[ORIGIN])
    if "source" in companion.encoding:
        return file_origin(companion.encoding["source"])
    return IN_MEMORY + digest(_name_of_memory(companion.data), _name_of_memory(values.data))


def file_origin(path: str | Path) -> str:
    """Return the text that identifies a file as the origin of the uncertainties in it.

    On Windows it ignores the path's letter case, or else one file's error would count as two.
    """
    return IN_FILE + digest(os.path.normcase(Path(path).absolute()))


# The random names that `_name_of_memory` has given to arrays that still exist, by the array's id.
_memory_names: dict[int, str] = {}


def _name_of_memory(data: Any) -> str:
    """Return a name for an array's memory, which the array's views share.

    A dask array has a name already. Any other array that is not NumPy's gets a new name each time.
    """
    data = getattr(data, "magnitude", data)
    if not isinstance(data, np.ndarray):
        return str(getattr(data, "name", None) or uuid.uuid4().hex)
    while isinstance(data.base, np.ndarray):
        data = data.base
    if id(data) not in _memory_names:
        _memory_names[id(data)] = uuid.uuid4().hex
        # Forget the name when the array is freed, since a later array may get the same id.
        weakref.finalize(data, _memory_names.pop, id(data), None)
    return _memory_names[id(data)]


# Labels, which tell two sources apart


def scalar_coordinates(ds: xr.Dataset) -> dict[str, str]:
    """Return a Dataset's scalar coordinates as text, except lazy ones, uncertainties and flags."""
    scalars = {}
    for name, variable in ds.variables.items():
        is_scalar_coordinate = not variable.dims and name in ds.coords
        if is_scalar_coordinate and variable.chunks is None and ROLE not in variable.attrs:
            scalars[str(name)] = label_text(plain_variable(variable).values[()])
    return scalars


def label_text(value: object) -> str:
    """Write a coordinate's value as a text that is the same after a trip through netCDF."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value).isoformat()
    if isinstance(value, float | np.floating):
        return f"{value:.7g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def text_labels(dim: str, names: Iterable[str], long_name: str) -> xr.Variable:
    """Make a coordinate along ``dim`` whose labels are the strings in ``names``."""
    return xr.Variable(dim, np.array(list(names), object), {"long_name": long_name})


def label_codes(labels: Array) -> Array:
    """Replace each label of an array by an integer from 0, which equal labels share.

    All missing labels share one integer too.
    """
    codes: Array = pd.factorize(labels.ravel(), use_na_sentinel=False)[0]
    return codes.reshape(labels.shape)


# Uncertainties that are partial, because they lack the errors of some inputs


def partial_attrs(names: Iterable[str]) -> dict[str, str]:
    """Return the attribute which says that an uncertainty lacks the errors of the named inputs.

    The dict is empty if there are no names.
    """
    text = _NAME_SEPARATOR.join(dict.fromkeys(names))
    return {PARTIAL: text} if text else {}


def omitted_from(attrs: Mapping[Any, Any]) -> tuple[str, ...]:
    """Read from an uncertainty's attributes the names of the inputs whose errors it lacks."""
    return tuple(str(attrs[PARTIAL]).split(_NAME_SEPARATOR)) if attrs.get(PARTIAL) else ()


def partial_note(names: Iterable[str]) -> str:
    """Write "partial: without ..." for a description or a legend, or "" if there are no names."""
    attrs = partial_attrs(names)
    return f"partial: without {attrs[PARTIAL]}" if attrs else ""


def partial_sentence(result: str, names: Iterable[str]) -> str:
    """Write a sentence which says that a result's uncertainty lacks the named inputs."""
    return f"The uncertainty of {result} is {partial_note(names)}."


def partial_results(ds: xr.Dataset) -> dict[str, list[str]]:
    """Map each result whose uncertainty is partial to the inputs whose errors are left out."""
    results = {}
    for name, variable in ds.variables.items():
        if omitted := omitted_from(variable.attrs):
            results[str(name).removesuffix("_uncertainty")] = list(omitted)
    return results
