"""Describe a screened series or its window means as a CF Dataset, with flags and uncertainty."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon.companions._flags import TESTS, flag_attrs, metric_coordinates
from xneon.companions._sources import Component, DeferredArray, Source, digest, scalar_coordinates
from xneon.inputs._call import Inputs
from xneon.inputs._operand import PARAMETER, Operand, parameter
from xneon.outputs._assemble import (
    assemble,
    described_bounds,
    described_coordinate,
    window_coordinates,
)
from xneon.outputs._describe import Description, Estimate, Level, check_level, describe
from xneon.outputs._inherited import with_cell_method
from xneon.quality._grid import Grid
from xneon.quality._pipeline import Instrument, uncertainty_term_key
from xneon.timeaxis._axis import TimeAxis, date_index
from xneon.timeaxis._clock import SECOND, holds_times
from xneon.timeaxis._labels import find_bounds_name
from xneon.timeaxis._windows import as_dates, shortest_window, window_bounds
from xneon.uncertainty._engine import propagate
from xneon.units._parsing import Unit, parse_unit, try_unit
from xneon.units._pint_arrays import plain_variable

# CF's standard names for the flags of the tests. Any other flag is a plain "quality_flag".
_STANDARD_NAMES = {
    "gap": "gap_test_quality_flag",
    "range": "gross_range_test_quality_flag",
    "step": "rate_of_change_test_quality_flag",
    "persistence": "flat_line_test_quality_flag",
    "spike": "spike_test_quality_flag",
}


@dataclass
class QualityResult:
    """The outcome of one call of ``screen`` or ``process``, ready to be made into a Dataset.

    ``arrays`` are the output arrays of the tasks by name, in the unit of the ``instrument``. The
    ``description`` has the name, the attributes and the unit that the result is to have.
    """

    inputs: Inputs
    raw: Operand
    sensor_dims: Sequence[Hashable]
    grid: Grid
    instrument: Instrument
    description: Description
    arrays: dict[str, xr.Variable]

    def dataset(self, level: Level, call: str) -> xr.Dataset:
        """Assemble the result's Dataset.

        ``level`` says how much of the uncertainty is wanted, and ``call`` names the public
        function.
        """
        estimate = self._estimate(level)
        coords = self._time_coordinates()
        if self.grid.windowed:
            variables = self._window_variables(estimate)
            coords |= metric_coordinates(self.description.name, [*TESTS, *self.instrument.flags])
        else:
            variables = describe(self.description, estimate, self._flags())
            for name, attrs in self.instrument.extras.items():
                variables[name] = _with_attrs(self.arrays[name], attrs)
        # If the result has a new time coordinate, it replaces the input's.
        replaced_coords = coords.keys() & {self.grid.times.dim}
        return assemble(self.inputs, variables, call, coords=coords, replaced=replaced_coords)

    def _window_variables(self, estimate: Estimate) -> dict[str, xr.Variable]:
        """Return the window means with their statistics, uncertainty and flags, by name.

        The minimum, maximum, standard error and count are added to ``estimate`` in place.
        """
        time = self.grid.times.dim
        method = f"{time}: mean"
        if len(self.grid.steps) == 1:
            method += f" (interval: {self.grid.steps[0] / SECOND:g} s)"
        attrs = with_cell_method(self.description.attrs, method)
        description = replace(self.description, attrs=attrs)
        for role in ("minimum", "maximum", "standard_error"):
            estimate.companions[role] = self._in_result_unit(role)
        estimate.companions["count"] = self.arrays["count"]
        variables = describe(description, estimate, self._flags() | self._variance_and_metrics())
        for role in ("minimum", "maximum", "variance"):
            variables[f"{description.name}_{role}"].attrs["cell_methods"] = f"{time}: {role}"
        return variables

    @property
    def _scale(self) -> float:
        """Return the factor from the instrument's unit to the result's unit, for differences."""
        return self.instrument.unit.scale / self.description.unit.scale

    def _in_result_unit(self, name: str, power: int = 1) -> xr.Variable:
        """Convert the output array ``name`` to the result's unit, or to a ``power`` of it."""
        array = self.arrays[name] if self._scale == 1 else self.arrays[name] * self._scale**power
        unit, wanted = self.instrument.unit, self.description.unit
        offset = (unit.offset - wanted.offset) / wanted.scale
        # The other arrays measure a spread, to which the offset between two units does not apply.
        return array + offset if offset and name in ("value", "minimum", "maximum") else array

    def _estimate(self, level: Level) -> Estimate:
        """Return the values with their uncertainty and their final flag."""
        value = self._in_result_unit("value")
        estimate = combine_components(self.inputs, value, self._components(), level)
        estimate.companions["flag"] = self.arrays["flag"]
        estimate.ancestors = self.raw.ancestors
        estimate.omitted = self.raw.omitted or ()
        estimate.random_step = self.raw.random_step
        if self.grid.period is not None:
            # The random errors of the means are independent from one window to the next.
            shortest = shortest_window(self.grid.limits)
            estimate.random_step = shortest or self.grid.period.length / SECOND
        if level != "none" and not self.instrument.terms and not self.raw.components:
            # Nothing is known of the readings' own errors. Record that the uncertainty lacks them.
            estimate.exact = estimate.omitted = [self.raw.name]
        return estimate

    def _components(self) -> list[Component]:
        """Return the components of the result's uncertainty, in the result's unit.

        They are the standard error if the result is a mean, the instrument's uncertainty terms, and
        the components that the raw input came with.
        """
        source = calibration_source(self.raw, self.sensor_dims, self.instrument.settings)

        def contribution(term: str | int) -> DeferredArray:
            return DeferredArray.of(self.arrays[uncertainty_term_key(term)], self._scale)

        components = [
            Component(replace(source, part=term), contribution(term))
            for term in self.instrument.terms
        ]
        for index, component in enumerate(self.raw.components):
            components.append(_on_new_grid(component, contribution(index)))
        if not self.grid.windowed:
            return components
        return [self._standard_error(source, is_only_source=not components), *components]

    def _standard_error(self, calibration: Source, *, is_only_source: bool) -> Component:
        """Return the standard error of the means as a random component of their uncertainty.

        Its errors are independent between windows and between sensors. Its source is derived from
        ``calibration``, which identifies the sensors. A mean of one reading has no standard error.
        Such a mean gets 0, so that the other components give its uncertainty, or NaN if
        ``is_only_source`` says that there are no others.
        """
        period = self.grid.period
        assert period is not None
        dims = (*calibration.dims, self.grid.times.dim)
        source = replace(
            calibration,
            origin=digest(calibration.origin, period.frequency or period.length),
            part="standard error",
            dims=dims,
            correlation="random",
            separate=dims,
        )
        error, count = self._in_result_unit("standard_error"), self.arrays["count"]
        for_one_reading = np.nan if is_only_source else 0.0
        uncertainty = DeferredArray(_fill_single_readings, (error, count), (for_one_reading,))
        return Component(source, uncertainty, DeferredArray(_degrees_of_freedom, (count,)))

    def _flags(self) -> dict[str, xr.Variable]:
        """Return the flags of the tests and of the instrument, with their attributes.

        Flags that the tasks did not return are skipped: window means have only a few of them.
        """
        titles = {test: f"{test} test" for test in TESTS} | dict(self.instrument.flags)
        scope = ", for any reading of the window" if self.grid.windowed else ""
        flags = {}
        for name, title in titles.items():
            key = f"{name}_flag"
            if key in self.arrays:
                long_name = f"{self.description.long_name}: {title}{scope}"
                attrs = outcome_attrs(long_name, _STANDARD_NAMES.get(name, "quality_flag"))
                flags[key] = _with_attrs(self.arrays[key], attrs)
        return flags

    def _variance_and_metrics(self) -> dict[str, xr.Variable]:
        """Return the variance of each window and its quality metrics, with their attributes."""
        subject = self.description.long_name
        attrs = {"long_name": f"variance of {subject}", **_squared_units(self.description.unit)}
        variables = {"variance": _with_attrs(self._in_result_unit("variance", 2), attrs)}
        long_names = {
            "quality_metrics": f"share of the slots of {subject} with each outcome of each test",
            "alpha": f"share of the slots of {subject} that failed a test",
            "beta": f"share of the slots of {subject} that could not be tested",
        }
        for key, long_name in long_names.items():
            attrs = {"long_name": long_name, "units": "percent"}
            variables[key] = _with_attrs(self.arrays[key], attrs)
        return variables

    def _time_coordinates(self) -> dict[str, xr.Variable]:
        """Return the result's time axis, and the coordinates along it.

        If the readings keep their timestamps, the input's coordinates serve and the dict is empty,
        unless rows without a timestamp must be dropped. A new axis is on the input's clock. For a
        zone-aware input it is in UTC with no zone, which netCDF can hold.
        """
        grid = self.grid
        dim, axis = grid.times.dim, grid.times.axis
        if grid.keeps_stamps:
            return self._coordinates_of_rows_with_timestamps() if axis.unstamped else {}
        starts = grid.starts()
        if grid.windowed:
            bounds = window_bounds(grid.limits, axis)
            coords = window_coordinates(dim, bounds, axis="T", long_name="start of the window")
        else:
            dates = as_dates(starts, axis)
            label = TimeAxis(date_index(dates), axis.label).label_attrs()
            time = described_coordinate(dim, xr.Variable(dim, dates, {"axis": "T", **label}))
            coords = {dim: time, **self._keep_input_bounds(time)}
        return coords | self._coordinates_at(starts)

    def _coordinates_along_time(self) -> dict[str, xr.Variable]:
        """Return the coordinates along time whose dimensions the raw input has too."""
        dataset = self.raw.dataset
        assert dataset is not None
        return {
            str(name): plain_variable(coordinate)
            for name, coordinate in dataset.coords.variables.items()
            if self.grid.times.dim in coordinate.dims and set(coordinate.dims) <= set(self.raw.dims)
        }

    def _coordinates_of_rows_with_timestamps(self) -> dict[str, xr.Variable]:
        """Return the input's coordinates along time, without the rows that have no timestamp."""
        times = self.grid.times
        rows = np.sort(times.axis.stored(np.arange(len(times))))
        return self._select_rows(self._coordinates_along_time(), rows)

    def _coordinates_at(self, starts: Array) -> dict[str, xr.Variable]:
        """Return the coordinates that vary in time, such as a moved sensor's altitude, on the grid.

        ``starts`` are the starts of the time grid's slots, or of the windows. Each takes the value
        at the first reading from that time on, or at the last reading if there is no later one.
        Coordinates of dates or time spans are left out.
        """
        times = self.grid.times
        varying = {
            name: coordinate
            for name, coordinate in self._coordinates_along_time().items()
            if not (holds_times(coordinate) or coordinate.dtype.kind == "m")
        }
        if not varying or not len(times):
            return {}
        if self.grid.windowed:
            starts = times.axis.earliest_stamps(starts)
        rows = np.minimum(times.axis.rows_from(starts), len(times) - 1)
        return self._select_rows(varying, times.axis.stored(rows))

    def _select_rows(self, coords: dict[str, xr.Variable], rows: Array) -> dict[str, xr.Variable]:
        """Select rows along time from the input's coordinates, and describe them for the result.

        ``rows`` are positions in the stored order.
        """
        return {
            name: described_coordinate(name, coordinate.isel({self.grid.times.dim: rows}))
            for name, coordinate in coords.items()
        }

    def _keep_input_bounds(self, time: xr.Variable) -> dict[str, xr.Variable]:
        """Return the input's time bounds by name, if ``time`` equals the input's time axis.

        ``time`` then gets the attribute ``bounds`` in place, so that a later average can use the
        bounds. Otherwise, or if the input has no bounds, the dict is empty.
        """
        times, dataset = self.grid.times, self.raw.dataset
        assert dataset is not None
        name = find_bounds_name(dataset, times.dim)
        if name is None or not np.array_equal(time.values, times.axis.index.to_numpy()):
            return {}
        time.attrs["bounds"] = name
        return {str(name): described_bounds(dataset.variables[name], time)}


def calibration_source(
    raw: Operand, dims: Sequence[Hashable], settings: Sequence[xr.DataArray]
) -> Source:
    """Identify the calibration of the sensors along ``dims`` as a source of uncertainty.

    Calls with equal ``settings`` get the same source, and so have the same calibration errors.
    Along any dimension of the settings, each sensor has its own calibration, with independent
    errors.
    """
    setting_dims = {dim for setting in settings for dim in setting.dims}
    scalars = {} if raw.dataset is None else scalar_coordinates(raw.dataset)
    return Source(
        digest([setting.values.tolist() for setting in settings]),
        raw.name,
        fixed=tuple(sorted(scalars.items())),
        dims=tuple(map(str, dims)),
        separate=tuple(str(dim) for dim in dims if dim in setting_dims),
    )


def combine_components(
    inputs: Inputs, value: xr.Variable, components: Sequence[Component], level: Level
) -> Estimate:
    """Combine the components of a value's uncertainty, which are in the value's own unit.

    ``level`` says how much of the uncertainty the estimate is to have. The estimate also lists the
    names of the call's ``inputs``, other than parameters.
    """
    estimate = Estimate(value)
    if check_level(level) != "none" and components:
        operand = replace(parameter("value", value), components=tuple(components))
        estimate = propagate(_identity, {"value": operand}, parse_unit("1"), level)
    names = [operand.name for operand in inputs.operands if operand.kind is not PARAMETER]
    return replace(estimate, value=value, inputs=names)


def _identity(value: Any) -> Any:
    """Return the value. Propagating uncertainty through this model only combines components."""
    return value


def _on_new_grid(component: Component, uncertainty: DeferredArray) -> Component:
    """Return a copy of an uncertainty component that holds ``uncertainty``, on a new time axis.

    Degrees of freedom that are an array would not fit the new axis, and are dropped.
    """
    if component.degrees_of_freedom.arrays:
        return Component(component.source, uncertainty)
    return Component(component.source, uncertainty, component.degrees_of_freedom)


def _fill_single_readings(standard_error: Any, count: Any, fill: float) -> Any:
    """Return the standard errors, with ``fill`` for the windows of fewer than two readings."""
    return np.where(count > 1, standard_error, fill)


def _degrees_of_freedom(count: Any) -> Any:
    """Return the degrees of freedom of the standard error of ``count`` readings, at least 1."""
    return np.maximum(count - 1, 1)


def outcome_attrs(long_name: str, standard_name: str = "quality_flag") -> dict[str, Any]:
    """Return the CF attributes of a flag that is 0 (pass), 1 (fail) or -1 (not evaluated)."""
    return flag_attrs(long_name, standard_name) | {
        "flag_values": np.array([-1, 0, 1], np.int8),
        "flag_meanings": "not_evaluated pass fail",
    }


def _squared_units(unit: Unit) -> dict[str, str]:
    """Return the attributes that state the square of a unit. They are empty if it is not known."""
    if not unit.text:
        return {}
    text = unit.text
    if unit.is_temperature:
        # UDUNITS cannot square a scale with a zero point.
        text = "K" if unit.scale == 1 else f"{unit.scale} K"
    squared = try_unit(f"({text})^2")
    attrs = {"units": squared.text if squared else f"({text})^2"}
    if unit.is_temperature:
        attrs["units_metadata"] = "temperature: difference"
    return attrs


def _with_attrs(array: xr.Variable, attrs: Mapping[str, Any]) -> xr.Variable:
    """Return a variable with the same data and with new attributes."""
    return xr.Variable(array.dims, array.data, dict(attrs))
