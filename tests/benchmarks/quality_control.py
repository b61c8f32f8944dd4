"""Times quality control on one simulated site-year at 0.1 Hz, on one thread."""

from functools import partial

import numpy as np

import xneon
from tests.benchmarks.timing import agree, ratio
from tests.quality.series import barometer, weather
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

DAY = 8640
CALIBRATION = xneon.Calibration(0.01, 0.9999, measurement_uncertainty=0.024)


def run() -> list[tuple[str, float, str, float]]:
    """Rows of (job, measured ratio, comparison, target)."""
    year, plate = barometer(weather(365 * DAY)), simulate_plate(365)
    series = year.p.to_series()
    means = year.baro.process("p").air_pressure
    agree("pandas", means, series.resample("30min").mean(), rtol=1e-12)
    # The faulty month is a third of its series, so that a cost of its own would show.
    normal = year.isel(time=slice(90 * DAY))
    stuck, outage, month = normal.copy(deep=True), normal.copy(deep=True), slice(30 * DAY, 60 * DAY)
    stuck.p[month], outage.p[month] = 83.5, np.nan
    process = partial(year.baro.process, "p", calibration=CALIBRATION)
    screen = partial(year.baro.screen, "p", calibration=CALIBRATION)
    own_slots = partial(xneon.process, year, "p")
    median = series.rolling(361, center=True).median
    rows = {
        "baro.process of a site-year, over pandas' rolling median": (process, median, 1.0),
        "xneon.process, each reading in its own slot, over the same": (own_slots, median, 1.0),
        "a stuck month, over normal data": (stuck.baro.process, normal.baro.process, 1.0),
        "a month's outage, over normal data": (outage.baro.process, normal.baro.process, 1.0),
        "shf.process, over baro.process": (partial(plate.shf.process, FACTORY_PLATE), process, 2.0),
        "shf.screen, over baro.screen": (partial(plate.shf.screen, FACTORY_PLATE), screen, 2.0),
    }
    return [(job, ratio(one, other, 3), "<=", most) for job, (one, other, most) in rows.items()]
