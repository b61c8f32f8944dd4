"""Describe a screened series or a window product as a CF Dataset, with its uncertainty."""

from collections.abc import Hashable, Sequence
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
from xneon.quality._pipeline import Instrument
from xneon.timeaxis._axis import TimeAxis, date_index
from xneon.timeaxis._clock import SECOND, holds_times
from xneon.timeaxis._labels import bounds_of
from xneon.timeaxis._windows import as_dates, shortest_window, window_bounds
from xneon.uncertainty._engine import propagate
from xneon.units._parsing import Unit, parse_unit, try_unit
from xneon.units._pint_arrays import plain


def calibration_source(
    raw: Operand, dims: Sequence[Hashable], settings: Sequence[xr.DataArray]
) -> Source:
    """Equal settings are one calibration in any call. Sensors with their own are independent."""
    own = {dim for setting in settings for dim in setting.dims}
    scalars = {} if raw.dataset is None else scalar_coordinates(raw.dataset)
    return Source(
        digest([setting.values.tolist() for setting in settings]),
        raw.name,
        fixed=tuple(sorted(scalars.items())),
        dims=tuple(map(str, dims)),
        separate=tuple(str(dim) for dim in dims if dim in own),
    )


def carried(component: Component, amount: DeferredArray) -> Component:
    """A source of the raw input on the new grid, where degrees of freedom by row do not fit."""
    if component.degrees_of_freedom.arrays:
        return Component(component.source, amount)
    return Component(component.source, amount, component.degrees_of_freedom)


def scatter(
    sensor: Source, grid: Grid, error: xr.Variable, count: xr.Variable, *, alone: bool
) -> Component:
    """The standard error. If it is the one term (``alone``), one reading has no uncertainty."""
    dims, period = (*sensor.dims, grid.times.dim), grid.period
    assert period is not None
    source = replace(
        sensor,
        origin=digest(sensor.origin, period.frequency or period.length),
        part="standard error",
        dims=dims,
        correlation="random",
        separate=dims,
    )
    amount = DeferredArray(_standard_error, (error, count), (np.nan if alone else 0.0,))
    return Component(source, amount, DeferredArray(_freedom, (count,)))


def estimate_of(
    inputs: Inputs, value: xr.Variable, components: Sequence[Component], level: Level
) -> Estimate:
    """A value with the uncertainty of its components, which are in the value's own unit."""
    estimate = Estimate(value)
    if check_level(level) != "none" and components:
        operand = replace(parameter("value", value), components=tuple(components))
        estimate = propagate(_itself, {"value": operand}, parse_unit("1"), level)
    names = [operand.name for operand in inputs.operands if operand.kind is not PARAMETER]
    return replace(estimate, value=value, inputs=names)


def _itself(value: Any) -> Any:
    return value


def _standard_error(error: Any, count: Any, of_one: float) -> Any:
    return np.where(count > 1, error, of_one)


def _freedom(count: Any) -> Any:
    return np.maximum(count - 1, 1)


_STANDARD_NAMES = {
    "gap": "gap_test_quality_flag",
    "range": "gross_range_test_quality_flag",
    "step": "rate_of_change_test_quality_flag",
    "persistence": "flat_line_test_quality_flag",
    "spike": "spike_test_quality_flag",
}


def outcome_attrs(long_name: str, standard_name: str = "quality_flag") -> dict[str, Any]:
    """The attributes of a flag that can also be -1."""
    return flag_attrs(long_name, standard_name) | {
        "flag_values": np.array([-1, 0, 1], np.int8),
        "flag_meanings": "not_evaluated pass fail",
    }


@dataclass
class QualityResult:
    """``arrays`` are in the instrument's unit, and ``description`` has the unit that is wanted."""

    inputs: Inputs
    raw: Operand
    sensor_dims: Sequence[Hashable]
    grid: Grid
    instrument: Instrument
    description: Description
    arrays: dict[str, xr.Variable]

    @property
    def scale(self) -> float:
        return self.instrument.unit.scale / self.description.unit.scale

    def dataset(self, level: Level, call: str) -> xr.Dataset:
        description, estimate = self.description, self._estimate(level)
        time, coords = self.grid.times.dim, self._time_coordinates()
        more = self._flags()
        if self.grid.windowed:
            method = f"{time}: mean"
            if len(self.grid.steps) == 1:
                method += f" (interval: {self.grid.steps[0] / SECOND:g} s)"
            description = replace(description, attrs=with_cell_method(description.attrs, method))
            for role in ("minimum", "maximum", "standard_error"):
                estimate.companions[role] = self._scaled(role)
            estimate.companions["count"] = self.arrays["count"]
            more |= self._window_figures()
            coords |= metric_coordinates(description.name, [*TESTS, *self.instrument.flags])
        variables = describe(description, estimate, more)
        for role in ("minimum", "maximum", "variance") if self.grid.windowed else ():
            variables[f"{description.name}_{role}"].attrs["cell_methods"] = f"{time}: {role}"
        for name, attrs in {} if self.grid.windowed else self.instrument.extras.items():
            variables[name] = _described(self.arrays[name], dict(attrs))
        return assemble(
            self.inputs, variables, call, coords=coords, replaced=coords.keys() & {time}
        )

    def _scaled(self, field: str, power: int = 1) -> xr.Variable:
        array = self.arrays[field] if self.scale == 1 else self.arrays[field] * self.scale**power
        own, wanted = self.instrument.unit, self.description.unit
        zero = (own.offset - wanted.offset) / wanted.scale
        return array + zero if zero and field in ("value", "minimum", "maximum") else array

    def _components(self) -> list[Component]:
        """The sources of the result's uncertainty, with their contributions in its unit."""
        own = calibration_source(self.raw, self.sensor_dims, self.instrument.settings)
        amounts = {
            field.removeprefix("term "): DeferredArray.of(array, self.scale)
            for field, array in self.arrays.items()
        }
        components = [Component(replace(own, part=t), amounts[t]) for t in self.instrument.terms]
        for number, component in enumerate(self.raw.components):
            components.append(carried(component, amounts[str(number)]))
        if not self.grid.windowed:
            return components
        error, count = self._scaled("standard_error"), self.arrays["count"]
        return [scatter(own, self.grid, error, count, alone=not components), *components]

    def _estimate(self, level: Level) -> Estimate:
        estimate = estimate_of(self.inputs, self._scaled("value"), self._components(), level)
        estimate.companions["flag"] = self.arrays["flag"]
        estimate.ancestors, estimate.omitted = self.raw.ancestors, self.raw.omitted or ()
        estimate.random_step = self.raw.random_step
        if self.grid.period is not None:
            shortest = shortest_window(self.grid.limits)
            estimate.random_step = shortest or self.grid.period.length / SECOND
        if level != "none" and not self.instrument.terms and not self.raw.components:
            estimate.exact = estimate.omitted = [self.raw.name]
        return estimate

    def _flags(self) -> dict[str, xr.Variable]:
        titles = {test: f"{test} test" for test in TESTS} | dict(self.instrument.flags)
        within = ", for any reading of the window" if self.grid.windowed else ""
        return {
            f"{name}_flag": _described(
                self.arrays[f"{name}_flag"],
                outcome_attrs(
                    f"{self.description.long_name}: {title}{within}",
                    _STANDARD_NAMES.get(name, "quality_flag"),
                ),
            )
            for name, title in titles.items()
            if f"{name}_flag" in self.arrays
        }

    def _window_figures(self) -> dict[str, xr.Variable]:
        of = self.description.long_name
        unit = self.description.unit
        shares = {
            "quality_metrics": f"share of the slots of {of} with each outcome of each test",
            "alpha": f"share of the slots of {of} that failed a test",
            "beta": f"share of the slots of {of} that could not be tested",
        }
        variance = {"long_name": f"variance of {of}", **_squared_attrs(unit)}
        return {"variance": _described(self._scaled("variance", 2), variance)} | {
            field: _described(self.arrays[field], {"long_name": title, "units": "percent"})
            for field, title in shares.items()
        }

    def _time_coordinates(self) -> dict[str, xr.Variable]:
        """Return the new time axis and what lies along it, or nothing if the input's stays.

        It is on the input's clock. A zone-aware axis gives UTC with no zone, which netCDF can hold.
        """
        grid, dim = self.grid, self.grid.times.dim
        if grid.keeps_stamps:
            return self._stamped_rows() if grid.times.axis.unstamped else {}
        starts = grid.starts()
        if grid.windowed:
            edges = window_bounds(grid.limits, grid.times.axis)
            coords = window_coordinates(dim, edges, axis="T", long_name="start of the window")
        else:
            dates = as_dates(starts, grid.times.axis)
            label = TimeAxis(date_index(dates), grid.times.axis.label).label_attrs()
            time = described_coordinate(dim, xr.Variable(dim, dates, {"axis": "T", **label}))
            coords = {dim: time, **self._own_bounds(time)}
        return coords | self._moving_coordinates(starts)

    def _along_time(self) -> dict[str, xr.Variable]:
        """Return the input's coordinates that vary in time."""
        dataset = self.raw.dataset
        assert dataset is not None
        return {
            str(name): plain(coordinate)
            for name, coordinate in dataset.coords.variables.items()
            if self.grid.times.dim in coordinate.dims and set(coordinate.dims) <= set(self.raw.dims)
        }

    def _stamped_rows(self) -> dict[str, xr.Variable]:
        """Return the input's coordinates along time, without the rows that have no timestamp."""
        times = self.grid.times
        rows = {times.dim: np.sort(times.axis.stored(np.arange(len(times))))}
        along = self._along_time()
        return {name: described_coordinate(name, each.isel(rows)) for name, each in along.items()}

    def _moving_coordinates(self, starts: Array) -> dict[str, xr.Variable]:
        """Coordinates along time, such as a moved sensor's altitude, as of each next reading."""
        times = self.grid.times
        moving = {
            name: coordinate
            for name, coordinate in self._along_time().items()
            if not (holds_times(coordinate) or coordinate.dtype.kind == "m")
        }
        if not moving or not len(times):
            return {}
        starts = times.axis.first_stamps(starts) if self.grid.windowed else starts
        rows = {
            times.dim: times.axis.stored(np.minimum(times.axis.rows_from(starts), len(times) - 1))
        }
        return {name: described_coordinate(name, each.isel(rows)) for name, each in moving.items()}

    def _own_bounds(self, time: xr.Variable) -> dict[str, xr.Variable]:
        """Averages that stay on their stamps keep their bounds, which a later mean goes by."""
        times, dataset = self.grid.times, self.raw.dataset
        assert dataset is not None
        name = bounds_of(dataset, times.dim)
        if name is None or not np.array_equal(time.values, times.axis.index.to_numpy()):
            return {}
        time.attrs["bounds"] = name
        return {str(name): described_bounds(dataset.variables[name], time)}


def _squared_attrs(unit: Unit) -> dict[str, str]:
    """UDUNITS cannot square a scale with a zero point."""
    if not unit.text:
        return {}
    text = unit.text if not unit.is_temperature else "K" if unit.scale == 1 else f"{unit.scale} K"
    squared = try_unit(f"({text})^2")
    attrs = {"units": squared.text if squared else f"({text})^2"}
    return attrs | ({"units_metadata": "temperature: difference"} if unit.is_temperature else {})


def _described(array: xr.Variable, attrs: dict[str, Any]) -> xr.Variable:
    return xr.Variable(array.dims, array.data, attrs)
