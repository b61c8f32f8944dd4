"""Take means over windows of time or over a dimension, in which only independent errors shrink.

This file reads the arguments and describes the result. ``_mean`` has the arithmetic.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import xarray as xr

from xneon._dask import explains_unsupported_dask_mode
from xneon._docstrings import fill_docstring
from xneon._errors import InputError, suggestion
from xneon._remedies import option
from xneon.catalog._attributes import MEASURED_AT, Lineage, attrs_as_stated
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
from xneon.reductions._mean import Mean, MeanAxis, take_mean
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._windows import (
    Windows,
    axis_for_windows,
    read_period,
    shortest_window,
    window_bounds,
)
from xneon.uncertainty._engine import propagate
from xneon.units._parsing import Unit
from xneon.units._pint_arrays import plain_variable

_DEFAULT_WINDOW_COVERAGE = 0.8


@explains_unsupported_dask_mode
@fill_docstring()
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
    r"""Average a variable over time windows or a dimension, with its uncertainty and coverage.

    Errors that are independent along the dimension shrink with the number of values, and shared
    errors do not. Missing values are skipped. Along time, each row is weighted by its duration.
    Directions are averaged as unit vectors.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset that holds the variable, with its uncertainty and flags.
    variable : str or xarray.DataArray
        What to average: a variable's name, or a selection from a variable.
    period : str, optional
        The length of the windows, such as ``"30min"``, ``"1D"`` or ``"MS"`` (months). They count
        from midnight on the data's own clock, are labelled by their start and have
        ``time_bounds``. A value that is labelled by its end counts in the window before.
    dim : str, optional
        The dimension to average along. With ``period`` it is time by default. Without ``period``
        it must be given, and is averaged away.
    skip_flagged : bool, default False
        Whether to leave out flagged values. If they stay in, they flag the mean.
    min_coverage : float, optional
        The fraction of a window, from 0 to 1, that must have values. Below it, the mean is kept but
        flagged. The default is 0.8 with ``period``, and else 0.
    {uncertainty}
    name : str, optional
        The name of the result. By default it is the variable's.
    units : str, optional
        The units of the result. By default they are the variable's.

    Returns
    -------
    xarray.Dataset
        The mean ``<name>`` in ``units``, with its uncertainty and ``<name>_flag``.
        ``<name>_count`` is the number of values in each mean. ``<name>_coverage`` is the fraction
        of each window that has values, from 0 to 1, where absent rows count as missing. The
        coverage factor of the expanded uncertainty is 2, unless the variable states degrees of
        freedom or a coverage factor for each value.

    Raises
    ------
    InputError
        If neither ``period`` nor ``dim`` is given, or the variable lacks the dimension.

    Warns
    -----
    InputWarning
        If values with random errors seem interpolated, so that those errors shrink less. Also if
        an angle is averaged as a plain number, but would have another mean as a direction.

    See Also
    --------
    set_uncertainty : Declare which errors are random, and which are shared.
    process : Test raw readings, and average those that pass.

    Notes
    -----
    Let the values :math:`x_i` have the durations :math:`w_i`, and the standard uncertainties
    :math:`u_i` from one source. The mean, and that source's contribution to it if its error is
    shared or if its errors are independent, are

    .. math::

        \bar{x} = \frac{\sum_i w_i x_i}{\sum_i w_i}, \qquad
        u_\mathrm{shared} = \frac{\sum_i w_i u_i}{\sum_i w_i}, \qquad
        u_\mathrm{independent} = \frac{\sqrt{\sum_i w_i^2 u_i^2}}{\sum_i w_i}.

    The contributions of the sources add in quadrature. This is the uncertainty of the mean of the
    values that are present: it covers neither the gaps nor the weather's own variation.

    An earlier result without a budget counts as one source, which is systematic unless all the
    sources behind it were random. So make that result with ``uncertainty="budget"`` if its random
    errors should shrink.

    References
    ----------
    {GUM}

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneon
    >>> ds = xr.Dataset({"t": ("time", np.full(100, 12.0), {"units": "degC"})})
    >>> ds = xneon.set_uncertainty(ds, "t", 0.5, correlation="random")
    >>> round(float(xneon.average(ds, "t", dim="time").t_uncertainty), 6)
    0.05
    """
    check_level(uncertainty)
    min_coverage = _read_min_coverage(min_coverage, period)
    inputs = Inputs(ds)
    operand = read_any(inputs, inputs.locate(variable, "variable"))
    dataset = inputs.ds if operand.dataset is None else operand.dataset
    dim = _choose_dimension(dataset, operand, dim, period)
    windows = None
    if period is not None:
        windows = Windows.of(axis_for_windows(dataset, dim), read_period(period))
    return _average_operand(
        inputs,
        operand,
        dim,
        windows,
        uncertainty,
        skip_flagged=skip_flagged,
        min_coverage=min_coverage,
        name=name,
        units=units,
    )


def average_in_windows(
    ds: xr.Dataset, variable: str, dim: str, windows: Windows, uncertainty: Level
) -> xr.Dataset:
    """Do what ``average`` does by default, in windows that need not follow a period."""
    inputs = Inputs(ds)
    operand = read_any(inputs, inputs.locate(variable, "variable"))
    return _average_operand(inputs, operand, dim, windows, uncertainty)


def _read_min_coverage(min_coverage: float | None, period: str | None) -> float:
    """Check the argument ``min_coverage``, and return it or its default."""
    if min_coverage is None:
        return 0.0 if period is None else _DEFAULT_WINDOW_COVERAGE
    if not isinstance(min_coverage, Real) or not 0 <= min_coverage <= 1:
        raise InputError(
            f"min_coverage={min_coverage!r} must be a share from 0 to 1: write 80 % as 0.8."
        )
    return float(min_coverage)


def _choose_dimension(ds: xr.Dataset, operand: Operand, dim: str | None, period: str | None) -> str:
    """Return the dimension to average along: ``dim``, or else the variable's only time axis."""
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


def _average_operand(
    inputs: Inputs,
    operand: Operand,
    dim: str,
    windows: Windows | None,
    uncertainty: Level,
    *,
    skip_flagged: bool = False,
    min_coverage: float = _DEFAULT_WINDOW_COVERAGE,
    name: str | None = None,
    units: str | None = None,
) -> xr.Dataset:
    """Average a variable that has been read, and return the same Dataset as ``average``.

    With no ``windows``, the whole dimension is averaged away.
    """
    dataset = inputs.ds if operand.dataset is None else operand.dataset
    unit = result_unit(units, operand.unit, operand.kind)
    axis = MeanAxis(dataset, dim, windows, operand.name, str(name or operand.name))
    mean = take_mean(operand, axis, skip_flagged=skip_flagged, uncertain=uncertainty != "none")
    estimate = _estimate(mean, operand, axis, unit, uncertainty, min_coverage)

    description = _description(operand, axis, unit, name)
    coords = {}
    if windows is not None:
        coords = window_coordinates(dim, window_bounds(windows.limits, windows.axis))
    coords |= _altitude_coordinate(operand, description.name, axis)
    if uncertainty == "budget":
        coords |= mean.period_labels
    variables = describe(description, estimate)
    if "uncertainty" in estimate.companions and "degrees_of_freedom" not in estimate.companions:
        # Without this attribute, a later call would take the degrees of freedom from the count of
        # values, which is right only for a standard error.
        total = variables[f"{description.name}_uncertainty"]
        total.attrs["degrees_of_freedom"] = _least_shared_freedom(mean.operand)
    return assemble(inputs, variables, "average", coords=coords, replaced=[dim])


def _estimate(
    mean: Mean, original: Operand, axis: MeanAxis, unit: Unit, level: Level, min_coverage: float
) -> Estimate:
    """Combine a mean's components of uncertainty, and add its flag, count and coverage.

    ``original`` is the variable that was averaged, and ``unit`` is the unit of the result. The
    coverage is the fraction of each window that has values, and flags the mean if below
    ``min_coverage``.
    """
    coverage = (mean.weight / axis.full_weights()).where(mean.value_count > 0, 0.0)
    if axis.weights is not None:
        # Sums of weights differ in their last bits, and a whole window must have exactly 1.
        coverage = coverage.round(12)
    flag = mean.flagged
    if min_coverage:
        flag = flag | ~(coverage >= min_coverage)  # Unlike "<", this also flags a coverage of NaN.
    use_student_t = original.dataset is not None and _states_freedom(axis.ds, original.name)
    # The mean is still counted from the zero of the original's unit. Shift it straight to the zero
    # of the result's unit, since a trip through kelvins would add a rounding error to 0.1 degC.
    new_zero = 0.0 if is_difference(original.name, original.attrs) else unit.offset
    shifted_unit = replace(mean.operand.unit, offset=original.unit.offset - new_zero)
    arguments = {"value": replace(mean.operand, unit=shifted_unit, flags=(flag,))}
    estimate = propagate(
        _identity, arguments, replace(unit, offset=0.0), level, student=use_student_t
    )

    estimate.companions |= {"count": mean.value_count, "coverage": coverage}
    estimate.inputs = [original.name]
    if level != "none":
        estimate.exact = [] if original.components else [original.name]
        estimate.ancestors = original.ancestors
        estimate.omitted = original.lacking
        window_seconds = 0.0 if axis.windows is None else shortest_window(axis.windows.limits)
        estimate.random_step = max(original.random_step, window_seconds)
    return estimate


def _identity(*, value: Any) -> Any:
    """Return the value as it is, so that ``propagate`` only adds up a mean's uncertainty."""
    return value


def _states_freedom(ds: xr.Dataset, name: str) -> bool:
    """Tell whether a variable's uncertainty states degrees of freedom or coverage factors.

    The components of the uncertainty are checked too.
    """
    component_names = part_names(ds, name)
    if any(
        "degrees_of_freedom" in ds.variables[component_name].attrs
        for component_name in component_names
    ):
        return True
    for owner in (name, *component_names):
        by_role, _ = companion_names(ds, owner)
        if "coverage_factor" in by_role or "degrees_of_freedom" in by_role:
            return True
    return False


def _least_shared_freedom(mean: Operand) -> float:
    """Return the least degrees of freedom among the errors that a mean's values have in common.

    That is a lower bound on the mean's effective degrees of freedom. A shared error is known by its
    degrees of freedom, which are still a constant and not an array. Without such an error, the
    default is returned.
    """
    freedoms = [component.degrees_of_freedom for component in mean.components]
    constants = [freedom.constants[0] for freedom in freedoms if not freedom.arrays]
    return min(constants, default=DEFAULT_DEGREES_OF_FREEDOM)


def _description(operand: Operand, axis: MeanAxis, unit: Unit, name: str | None) -> Description:
    """Describe the mean of a variable, with the variable's attributes that still hold for it."""
    lost_dim = None if axis.windows else axis.dim
    attrs = inherited_attrs(operand, same_name=name is None, lost_dim=lost_dim)
    method = f"mean over {axis.dim}"
    if axis.windows is not None:
        attrs = with_cell_method(attrs, f"{axis.dim}: mean")
        method += f" in windows of {axis.windows.period}"
    return Description(
        name or operand.name,
        unit,
        long_name(operand),
        method,
        attrs_as_stated(operand.attrs).get("standard_name"),
        attrs,
        Lineage.of(operand.attrs).averaged(),
    )


def _altitude_coordinate(
    operand: Operand, result_name: str, axis: MeanAxis
) -> dict[str, xr.Variable]:
    """Make the coordinate ``<result_name>_altitude``, if the variable has an altitude of its own.

    An altitude that varies along the axis is averaged like the variable. Without this coordinate, a
    later call would take a reduced pressure to be at the station's altitude.
    """
    altitude_name = operand.attrs.get(MEASURED_AT)
    if altitude_name not in axis.ds.coords:
        return {}
    altitude = plain_variable(axis.ds.variables[altitude_name])
    if axis.dim in altitude.dims:
        altitude_operand = parameter(str(altitude_name), xr.Variable(altitude.dims, altitude.data))
        mean = take_mean(altitude_operand, axis, skip_flagged=False, uncertain=False).operand.values
        altitude = xr.Variable(mean.dims, mean.data, altitude.attrs)
    name = f"{result_name}_altitude"
    return {name: described_coordinate(name, altitude)}
