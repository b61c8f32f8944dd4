"""Means over time windows or a dimension, in which only random errors shrink."""

from dataclasses import replace
from numbers import Real
from typing import Any

import xarray as xr

from xneon._dask import explains_query_planning
from xneon._errors import InputError, suggestion
from xneon._remedies import option
from xneon.catalog._attributes import MEASURED_AT, Lineage, stated
from xneon.companions._links import companion_names, is_difference, part_names
from xneon.companions._sources import DEFAULT_DEGREES_OF_FREEDOM
from xneon.inputs._call import Argument, Inputs, read_any
from xneon.inputs._operand import Operand, parameter
from xneon.outputs._assemble import assemble, described_coordinate, window_coordinates
from xneon.outputs._describe import (
    Description,
    Estimate,
    Level,
    check_level,
    describe,
    result_unit,
)
from xneon.outputs._inherited import inherited_attrs, long_name, with_cell_method
from xneon.reductions._mean import MeanAxis, mean_of
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._windows import (
    Windows,
    axis_for_windows,
    read_period,
    shortest_window,
    window_bounds,
)
from xneon.uncertainty._engine import propagate
from xneon.units._pint_arrays import plain

_LEAST_OF_A_WINDOW = 0.8


@explains_query_planning
def average(
    ds: xr.Dataset,
    variable: Argument,
    *,
    period: str | None = None,
    dim: str | None = None,
    skip_flagged: bool = False,
    min_coverage: float | None = None,
    uncertainty: Level = "expanded",
    name: str | None = None,
    units: str | None = None,
) -> xr.Dataset:
    """The mean of a variable over time windows or a dimension, with its uncertainty and coverage.

    Errors that are independent along the dimension shrink with the count; shared ones stay whole.
    Along time, each row counts for its duration. A direction's mean is that of unit vectors.
    Missing values are skipped. The uncertainty is that of the mean of the values present: it does
    not cover the gaps, but ``X_coverage`` tells the share of each window that has values, where
    rows that are absent count as missing. Without a budget, a result of several sources counts as
    systematic.

    Args:
        ds: The Dataset.
        variable: What to average.
        period: The length of the windows, such as ``"30min"``, ``"1D"`` or ``"MS"`` (months). They
            count from midnight on the data's own clock, are labelled by their start and have
            ``time_bounds``. A value that is labelled by its end counts in the window before.
        dim: The dimension; by default time. Without ``period`` it is averaged away.
        skip_flagged: Leave out flagged values. If they stay in, they flag the mean.
        min_coverage: Below this share the mean is kept, but flagged. The default is 0.8 with
            ``period``, and else 0.
        uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
        name: The name of the result; by default the variable's.
        units: The units of the result; by default the variable's.

    Example:
        >>> import numpy as np, xarray as xr, xneon
        >>> ds = xr.Dataset({"t": ("time", np.full(100, 12.0), {"units": "degC"})})
        >>> ds = xneon.set_uncertainty(ds, "t", 0.5, correlation="random")
        >>> round(float(xneon.average(ds, "t", dim="time").t_uncertainty), 6)
        0.05
    """
    check_level(uncertainty)
    least = _least_coverage(min_coverage, period)
    inputs = Inputs(ds)
    operand = read_any(inputs, inputs.locate(variable, "variable"))
    dataset = inputs.ds if operand.dataset is None else operand.dataset
    along = _dimension(dataset, operand, dim, period)
    windows = None
    if period is not None:
        windows = Windows.of(axis_for_windows(dataset, along), read_period(period))
    return _mean(inputs, operand, along, windows, skip_flagged, least, uncertainty, name, units)


def average_in_windows(
    ds: xr.Dataset, variable: str, dim: str, windows: Windows, uncertainty: Level
) -> xr.Dataset:
    """Do what ``average`` does by default, in windows that need not follow a period."""
    inputs = Inputs(ds)
    operand = read_any(inputs, inputs.locate(variable, "variable"))
    return _mean(inputs, operand, dim, windows, False, _LEAST_OF_A_WINDOW, uncertainty, None, None)


def _mean(
    inputs: Inputs,
    operand: Operand,
    along: str,
    windows: Windows | None,
    skip_flagged: bool,
    least: float,
    uncertainty: Level,
    name: str | None,
    units: str | None,
) -> xr.Dataset:
    dataset = inputs.ds if operand.dataset is None else operand.dataset
    unit = result_unit(units, operand.unit, operand.kind)
    axis = MeanAxis(dataset, along, windows, (operand.name, str(name or operand.name)))
    mean, count, weight, flag, labels = mean_of(
        operand, axis, skip_flagged=skip_flagged, uncertain=uncertainty != "none"
    )
    coverage = (weight / axis.full_weights()).where(count > 0, 0.0)
    if axis.weights is not None:
        # Sums of weights differ in their last bits, and a whole window must have exactly 1.
        coverage = coverage.round(12)
    if least:
        flag = flag | ~(coverage >= least)
    student = operand.dataset is not None and _states_freedom(dataset, operand.name)
    # Only the difference between the two zeros is applied, so 0.1 degC is not rounded in kelvin.
    zero = 0.0 if is_difference(operand.name, operand.attrs) else unit.offset
    shifted = replace(mean.unit, offset=operand.unit.offset - zero)
    arguments = {"value": replace(mean, unit=shifted, flags=(flag,))}
    estimate = propagate(
        _identity, arguments, replace(unit, offset=0.0), uncertainty, student=student
    )
    estimate.companions |= {"count": count, "coverage": coverage}
    _note_inputs(estimate, operand, axis, uncertainty)

    attrs = inherited_attrs(operand, same_name=name is None, lost_dim=None if windows else along)
    method = f"mean over {along}"
    if windows is not None:
        attrs = with_cell_method(attrs, f"{along}: mean")
        method += f" in windows of {windows.period}"
    description = Description(
        name or operand.name,
        unit,
        long_name(operand),
        method,
        stated(operand.attrs).get("standard_name"),
        attrs,
        Lineage.of(operand.attrs).averaged(),
    )
    coords = {}
    if windows is not None:
        coords = window_coordinates(along, window_bounds(windows.limits, windows.axis))
    coords |= _altitude_of_mean(dataset, operand, description.name, axis)
    coords |= labels if uncertainty == "budget" else {}
    variables = describe(description, estimate)
    if "uncertainty" in estimate.companions and "degrees_of_freedom" not in estimate.companions:
        # Or else a later call would take them from the count, which is right only for a scatter.
        variables[f"{description.name}_uncertainty"].attrs["degrees_of_freedom"] = _freedom(mean)
    return assemble(inputs, variables, "average", coords=coords, replaced=[along])


def _least_coverage(given: float | None, period: str | None) -> float:
    if given is None:
        return 0.0 if period is None else _LEAST_OF_A_WINDOW
    if not isinstance(given, Real) or not 0 <= given <= 1:
        raise InputError(f"min_coverage={given!r} must be a share from 0 to 1: write 80 % as 0.8.")
    return float(given)


def _states_freedom(ds: xr.Dataset, name: str) -> bool:
    parts = part_names(ds, name)
    roles = {role for each in (name, *parts) for role in companion_names(ds, each)[0]}
    in_attrs = any("degrees_of_freedom" in ds.variables[part].attrs for part in parts)
    return in_attrs or not roles.isdisjoint(("coverage_factor", "degrees_of_freedom"))


def _note_inputs(estimate: Estimate, operand: Operand, axis: MeanAxis, level: Level) -> None:
    estimate.inputs = [operand.name]
    if level != "none":
        estimate.exact = [] if operand.components else [operand.name]
        estimate.ancestors, estimate.omitted = operand.ancestors, operand.lacking
        shortest = 0.0 if axis.windows is None else shortest_window(axis.windows.limits)
        estimate.random_step = max(operand.random_step, shortest)


def _dimension(ds: xr.Dataset, operand: Operand, dim: str | None, period: str | None) -> str:
    if dim is None and period is None:
        raise InputError(
            "Say what to average over: " + option("period", "1D") + " for windows, or dim='time'."
        )
    if dim is None:
        times = time_dims(ds, operand.dims)
        if len(times) != 1:
            raise InputError(f"{operand.name!r} has {len(times)} time axes. Name one in dim=.")
        return times[0]
    if dim not in operand.dims:
        raise InputError(
            f"dim={dim!r} is no dimension of {operand.name!r}. {suggestion(dim, operand.dims)}"
        )
    return dim


def _freedom(mean: Operand) -> float:
    """A lower bound on the effective degrees of freedom: those of the shared errors."""
    fixed = (c.degrees_of_freedom for c in mean.components if not c.degrees_of_freedom.arrays)
    return min((deferred.constants[0] for deferred in fixed), default=DEFAULT_DEGREES_OF_FREEDOM)


def _altitude_of_mean(
    ds: xr.Dataset, operand: Operand, new: str, axis: MeanAxis
) -> dict[str, xr.Variable]:
    """``X_altitude`` follows X: without it a pressure would be put at the station's altitude."""
    if (old := operand.attrs.get(MEASURED_AT)) not in ds.coords:
        return {}
    altitude = plain(ds.variables[old])
    if axis.dim in altitude.dims:
        bare = parameter(str(old), xr.Variable(altitude.dims, altitude.data))
        mean = mean_of(bare, axis, skip_flagged=False, uncertain=False).value.values
        altitude = xr.Variable(mean.dims, mean.data, altitude.attrs)
    return {f"{new}_altitude": described_coordinate(f"{new}_altitude", altitude)}


def _identity(*, value: Any) -> Any:
    return value
