"""A plate's calibrations as a Dataset."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon.catalog._quantities import PLATE_SENSITIVITY
from xneon.inputs._call_inputs import Inputs
from xneon.meaning._lineage import CLEANED
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.quality._pipeline import Cleaner
from xneon.quality._product import outcome_attrs
from xneon.quality._product_sources import calibration_source, estimate_of
from xneon.quality._reading_times import ReadingTimes
from xneon.quality.graph._graph import SensorGraph
from xneon.quality.graph._sensors import Sensors
from xneon.shf._plate import Constants, plate_settings
from xneon.shf._selfcalibration import CalibrationHistory
from xneon.shf._streams import Heating, Named, read_voltage
from xneon.sources._component import Component, DeferredArray

_DIM = "calibration"
_TERMS = ("calibration", "current voltage", "response")
_TIMES = {
    "start": "time at which the heater came on (t0)",
    "heater_off": "time at which the heater went off (t180)",
    "end": "end of the calibration period (tc)",
}
_VOLTAGE_LONG_NAMES = {
    "voltage_start": "voltage of the plate at t0",
    "voltage_peak": "voltage of the plate at t180",
    "voltage_end": "voltage of the plate at tc",
    "current_voltage_peak": "voltage over the current-sensing resistor at t180",
    "response": "response of the plate to the pulse",
}
# What fills the rows of a plate that has fewer calibrations than another, by kind of data.
_PADDING = {"M": np.datetime64("NaT", "s"), "f": np.nan, "b": False, "i": -1, "O": ""}


def calibration_table(
    ds: xr.Dataset,
    plate: object,
    streams: tuple[Named, Named, Named],
    uncertainty: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    inputs, settings = Inputs(ds), plate_settings(plate)
    voltage, heater, current = streams
    if heater is False:  # type: ignore[comparison-overlap]
        raise InputError("A plate with no heater has no calibrations. Use screen or process.")
    raw = read_voltage(inputs, voltage)
    heating = Heating.read(inputs, heater, current, settings)
    description = Description(
        name,
        result_unit(units, PLATE_SENSITIVITY.unit, PLATE_SENSITIVITY),
        "in-situ sensitivity of the plate",
        "NEON.DOC.000814 D, Eq. 1 and 2",
        lineage=CLEANED,
    )
    sensors = Sensors(inputs, [raw, *heating], [settings])
    graph, constants = SensorGraph(sensors, raw.values), sensors.each(Constants.of, settings)
    stream, clean = graph.stream(raw.values, ReadingTimes.of_stream(raw)), Cleaner.of(raw)
    plates = graph.given("constants", constants)
    histories = graph.compute(heating.histories(graph, stream, clean, plates))
    if not histories:
        raise InputError(f"{raw.name!r} holds no plate: a dimension other than time is empty.")
    table = _stacked(list(map(_columns, histories, constants)), sensors)

    scale = 1 / description.unit.scale
    source = calibration_source(raw, sensors.dims, list(settings.values()))
    components = [
        Component(replace(source, part=term), DeferredArray.of(table[f"{term} term"], scale))
        for term in _TERMS
    ]
    estimate = estimate_of(inputs, table["sensitivity"] * scale, components, uncertainty)
    estimate.companions["flag"] = (table["failed"] | table["start"].isnull()).astype(np.int8)
    factory = settings["sensitivity"].variable * scale
    factory.attrs = {"long_name": "factory sensitivity", "units": description.unit.text}
    variables = {
        **_described(table),
        **describe(description, estimate),
        "factory_sensitivity": factory,
    }
    numbers = np.arange(table["start"].sizes[_DIM], dtype=np.int32)
    coords = {_DIM: xr.Variable(_DIM, numbers, {"long_name": "number of the calibration"})}
    return assemble(inputs, variables, "shf.calibrations", coords=coords, replaced=[_DIM])


def _columns(history: CalibrationHistory, plate: Constants) -> dict[str, Array]:
    times = [instants.astype("M8[us]") for instants in history.schedule.instants]
    terms = history.logger_terms(plate, plate.u_v1)
    terms["calibration"] = -plate.u_a1 * history.sensitivity
    return {
        **dict(zip(_TIMES, times, strict=True)),
        **dict(
            zip(_VOLTAGE_LONG_NAMES, [*history.readings.values(), history.response], strict=True)
        ),
        **{f"{name} term": term for name, term in terms.items()},
        "sensitivity": history.sensitivity,
        "failed": history.failed,
        "cause": history.causes.astype(object),
        "heater_quality_flag": history.heater_quality,
        "in_situ_flag": history.failed.astype(np.int8),
    }


def _stacked(plates: Sequence[dict[str, Array]], sensors: Sensors) -> dict[str, xr.Variable]:
    rows = max(len(columns["start"]) for columns in plates)
    table = {}
    for name, first in plates[0].items():
        data = np.full((len(plates), rows), _PADDING[first.dtype.kind], first.dtype)
        for row, columns in zip(data, plates, strict=True):
            row[: len(columns[name])] = columns[name]
        shape = (*sensors.sizes.values(), rows)
        table[name] = xr.Variable((*sensors.dims, _DIM), data.reshape(shape))
    return table


def _described(table: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    attrs = {
        **{name: {"long_name": title} for name, title in _TIMES.items()},
        **{name: {"long_name": title, "units": "V"} for name, title in _VOLTAGE_LONG_NAMES.items()},
        "failed": {"long_name": "whether the calibration failed"},
        "cause": {"long_name": "why the calibration failed"},
        "heater_quality_flag": outcome_attrs("the pulse did not heat (Eq. 6)"),
        "in_situ_flag": outcome_attrs("the calibration failed (Eq. 7)"),
    }
    return {name: xr.Variable(table[name].dims, table[name].data, a) for name, a in attrs.items()}
