"""Wires a plate's streams, constants and thresholds to quality control."""

from dataclasses import replace
from functools import partial
from typing import Literal

import xarray as xr

from xneon.catalog._quantities import SOIL_HEAT_FLUX
from xneon.inputs._call_inputs import Inputs
from xneon.meaning._lineage import Lineage
from xneon.outputs._describe import Description, Level, result_unit
from xneon.quality._control import SCREENING, QualityControl
from xneon.quality._instrument import Instrument
from xneon.quality._reading_times import on_same_times
from xneon.quality._regular_grid import Timing
from xneon.quality.checks._defaults import HEAT_FLUX
from xneon.quality.checks._limits import Rules
from xneon.shf._flux import LOGGER_TERMS, PlainPlate, SelfCalibratingPlate
from xneon.shf._plate import PLAIN_ERRORS, SENSITIVITY_UNITS, Constants, plate_settings
from xneon.shf._streams import Heating, Named, read_voltage
from xneon.sources._attributes import DEFLECTION_SHARE
from xneon.uncertainty.declare._amounts import DIVISORS

FLAGS = {
    "heater": "the heater is on",
    "calibration": "calibration period",
    "heater_quality": "the last pulse did not heat",
    "in_situ": "the factory sensitivity is in use",
}
# Table 2: those that count towards the final flag, beside the six tests.
_IN_FINAL_FLAG = ("calibration", "in_situ")


def plate_flux(
    ds: xr.Dataset,
    plate: object,
    streams: tuple[Named, Named | Literal[False], Named],
    tests: tuple[object, object],
    timing: Timing,
    uncertainty: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    """The result of ``screen`` or, if ``timing`` has a period, of ``process``.

    ``tests`` are the arguments ``thresholds`` and ``replicates``.
    """
    inputs, settings = Inputs(ds), plate_settings(plate)
    voltage, heater, current = streams
    raw = read_voltage(inputs, voltage)
    heating = None if heater is False else Heating.read(inputs, heater, current, settings)
    windowed = timing.period is not None
    least_bound = float(settings["deflection_error"].min())
    description = Description(
        name,
        result_unit(units, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX),
        "soil heat flux, positive downward",
        f"NEON.DOC.000814 D, section 5: {'in-situ' if heating else 'factory'} sensitivity, "
        f"{SCREENING}",
        "downward_heat_flux_in_soil",
        {} if heating else {DEFLECTION_SHARE: least_bound / DIVISORS["rectangular"]},
        Lineage(supersedes=True, deflection_removed=heating is not None),
    )
    rules = Rules(*tests, HEAT_FLUX, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX.unit)
    control = QualityControl(inputs, raw, timing, rules, [settings], heating or ())
    graph = control.graph
    plates = graph.given("constants", control.sensors.each(Constants.of, settings))
    in_use = {"long_name": "sensitivity of the plate that is in use", "units": SENSITIVITY_UNITS}
    instrument = Instrument(
        SOIL_HEAT_FLUX.unit,
        extras={"sensitivity": in_use},
        terms=["calibration", *PLAIN_ERRORS],
        # Stored budgets know a plate's calibration by these alone.
        settings=[value for key, value in settings.items() if key not in PLAIN_ERRORS.values()],
    )
    if heating is None:
        sensors = graph.apply("plates", partial(PlainPlate, raw.unit.scale), plates)
    else:
        histories = heating.histories(graph, control.stream, control.clean, plates)
        build = partial(SelfCalibratingPlate, raw.unit.scale)
        sensors = graph.apply("plates", build, plates, histories)
        instrument = replace(
            instrument,
            flags=FLAGS,
            alpha=_IN_FINAL_FLAG,
            beta=_IN_FINAL_FLAG,
            in_windows=list(FLAGS),
            terms=["calibration", *LOGGER_TERMS],
        )
    result = control.result(
        instrument,
        sensors,
        description,
        uncertainty,
        "shf.process" if windowed else "shf.screen",
        wait=heating is not None,
        finer_axis=heating is not None and on_same_times(heating.state, raw),
    )
    if windowed or name == "soil_heat_flux":
        return result
    return result.rename_vars(sensitivity=f"{name}_sensitivity")
