"""One calibration and one window, from the document's equations and GTC alone."""

import numpy as np
import pytest
import xarray as xr
from GTC import ureal

import xneon

FACTORY, FILM, SHUNT, AREA, CURRENT = 61e-6, 97.3, 5.0, 0.003885, 0.5821
U_A1, U_A3, U_V1, U_V3, OFFSET = 0.015, 0.012, 0.000387, 0.000374, 2e-7
PLATE = xneon.Plate(FACTORY, FILM, u_a3=U_A3)
# The heater is on from 103 s to 285 s, so tc is 1123 s and the readings are rows 10, 28 and 112.
ROWS = (10, 28, 112)
WINDOW = slice(180, 360)

pytestmark = pytest.mark.parametrize("sign", [1, -1])


def record(sign):
    """Make an hour of raw data with one pulse, and a flux of the given sign."""
    seconds, ticks = np.arange(0, 3600, 10), np.arange(3600)
    voltage = sign * (1.2e-3 + 1e-7 * seconds + 2e-5 * np.sin(seconds / 47))
    voltage[11:29] += 9.1e-3 * np.linspace(0.3, 1, 18)
    current = np.where((seconds > 103) & (seconds < 285), CURRENT + 1e-5 * (280 - seconds), 0)
    origin, second = np.datetime64("2024-06-01"), np.timedelta64(1, "s")
    return xr.Dataset(
        {
            "voltage": ("time", voltage, {"units": "V"}),
            "current_voltage": ("time", current, {"units": "V"}),
            "heater": ("tick", (ticks >= 103) & (ticks < 285)),
        },
        {"time": origin + seconds * second, "tick": origin + ticks * second},
    )


def logged(volts, relative):
    """Give a voltage the logger's uncertainty (Eq. 10)."""
    return ureal(volts, relative * abs(volts) + OFFSET)


def calibration(voltage, relative):
    """Return the response (Eq. 1) and the sensitivity (Eq. 2), as GTC's numbers."""
    start, peak, end = (logged(voltage[row], relative) for row in ROWS)
    response = peak - ((end - start) / 1020 * 182 + start)
    return response, 2 * response * SHUNT**2 * AREA / (logged(CURRENT, relative) ** 2 * FILM)


def test_the_calibration(sign):
    raw = record(sign)
    response, sensitivity = calibration(raw.voltage.values, U_V1)
    row = raw.shf.calibrations(PLATE).squeeze("calibration")
    assert not row.failed
    assert row.start == raw.tick[103]
    assert row.end == raw.tick[1123]
    used = [row.voltage_start, row.voltage_peak, row.voltage_end, row.current_voltage_peak]
    assert used == [*raw.voltage.values[list(ROWS)], CURRENT]
    np.testing.assert_allclose(row.response, response.x, rtol=1e-12)
    np.testing.assert_allclose(row.sensitivity, sensitivity.x, rtol=1e-12)
    np.testing.assert_allclose(
        row.sensitivity_uncertainty, (sensitivity * ureal(1, U_A1)).u, rtol=1e-9
    )


def test_each_reading(sign):
    raw = record(sign)
    voltage = raw.voltage.values
    sensitivity = calibration(voltage, U_V1)[1]
    fluxes = [logged(v, U_V1) / sensitivity * ureal(1, U_A1) for v in voltage[113:]]
    result = raw.shf.screen(PLATE)
    np.testing.assert_allclose(result.soil_heat_flux[113:], [f.x for f in fluxes], rtol=1e-12)
    expanded = result.soil_heat_flux_expanded_uncertainty
    np.testing.assert_allclose(expanded[113:], [2 * f.u for f in fluxes], rtol=1e-9)
    np.testing.assert_allclose(result.soil_heat_flux[:11], voltage[:11] / FACTORY, rtol=1e-12)
    np.testing.assert_allclose(expanded[:11], 2 * U_A1 * abs(voltage[:11]) / FACTORY, rtol=1e-9)


def mean_of(fluxes, logger):
    """Return a window's mean with the calibration's, the natural and the logger's errors."""
    mean = fluxes.mean()
    natural = ureal(0, fluxes.std(ddof=1) / len(fluxes) ** 0.5)
    return mean * ureal(1, U_A3) + natural + (logger - logger.x)


def test_the_window(sign):
    raw = record(sign)
    voltage = raw.voltage.values
    single, true = (calibration(voltage, relative)[1] for relative in (U_V1, U_V3))
    greatest = max(voltage[WINDOW], key=lambda v: (logged(v, U_V1) / single * ureal(1, U_A1)).u)
    expected = mean_of(voltage[WINDOW] / true.x, logged(greatest, U_V3) / true)
    window = raw.shf.process(PLATE, uncertainty="budget").isel(time=1)
    np.testing.assert_allclose(window.soil_heat_flux, expected.x, rtol=1e-12)
    np.testing.assert_allclose(window.soil_heat_flux_uncertainty, expected.u, rtol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(window.soil_heat_flux_budget), expected.u, rtol=1e-9)


@pytest.mark.parametrize("early", [1, 3])
def test_a_window_with_two_sensitivities_takes_the_reading_of_greatest_uncertainty(sign, early):
    raw = record(sign)
    voltage = raw.voltage.values
    voltage[:5] *= early
    true = calibration(voltage, U_V3)[1]
    fluxes = np.concatenate([voltage[:11] / FACTORY, voltage[113:180] / true.x])
    logger = logged(max(voltage[113:180], key=abs), U_V3) / true if early == 1 else ureal(0, 0)
    window = raw.shf.process(PLATE).isel(time=0)
    np.testing.assert_allclose(
        window.soil_heat_flux_uncertainty, mean_of(fluxes, logger).u, rtol=1e-9
    )


def test_a_window_with_one_reading_has_that_readings_uncertainty(sign):
    raw = record(sign).isel(time=slice(181))
    window, reading = raw.shf.process(PLATE).isel(time=1), raw.shf.screen(PLATE).isel(time=180)
    assert window.soil_heat_flux_count == 1
    assert window.soil_heat_flux_uncertainty == pytest.approx(
        reading.soil_heat_flux_uncertainty.item()
    )
