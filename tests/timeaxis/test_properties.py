"""Routes to one result, held against each other and the truth, on awkward simulated axes."""

import datetime
import inspect
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon
from tests.timeaxis.axes import random_logger
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

# No sound reading fails with these.
LENIENT = {"persistence_change": 0, "step_max": 100, "spike_min": 100}


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("bounds", [True, False])
def test_average_and_process_give_the_mean_over_time(seed, bounds):
    logger = random_logger(seed)
    ds = logger.dataset(bounds=bounds)
    for period, seconds in (("1h", 3600), ("1D", 86_400)):
        mean = xneon.average(ds, "TA", period=period)
        processed = xneon.process(ds, "TA", period=period, thresholds=LENIENT)
        truth = logger.true_means(seconds)
        same(mean.TA.dropna("time"), truth["mean"])
        same(mean.TA_coverage.sel(time=truth.time), truth.coverage)
        same(processed.TA, mean.TA)
        np.testing.assert_array_equal(processed.time_bounds, mean.time_bounds)
        np.testing.assert_array_equal(processed.TA_count, mean.TA_count)
        missing = processed.TA_quality_metrics.sel(TA_test="null", outcome="fail") / 100
        same(1 - missing, mean.TA_coverage)
        assert processed.time.utc_offset == mean.time.utc_offset == logger.offset


@pytest.mark.parametrize("seed", range(20))
def test_a_mean_of_means_is_the_direct_mean(seed):
    ds = random_logger(seed, gaps=False).dataset(bounds=seed % 2)
    ds = xneon.set_uncertainty(ds, "TA", 0.2, correlation="random", source="noise")
    ds = xneon.set_uncertainty(ds, "TA", 0.1, source="calibration")
    hourly = xneon.average(ds, "TA", period="1h", uncertainty="budget")
    for last in ({"period": "1D"}, {"dim": "time"}):
        direct, in_two_steps = (xneon.average(each, "TA", **last) for each in (ds, hourly))
        same(in_two_steps.TA, direct.TA)
        same(in_two_steps.TA_uncertainty, direct.TA_uncertainty)


@pytest.mark.parametrize("seed", range(10))
def test_a_weighted_mean_has_the_uncertainty_of_its_weights(seed):
    logger = random_logger(seed)
    ds = xneon.set_uncertainty(logger.dataset(), "TA", 0.2, correlation="random", source="noise")
    ds = xneon.set_uncertainty(ds, "TA", 0.1, source="calibration")
    weights = logger.lengths / logger.lengths.sum()
    expected = np.hypot(0.1, 0.2 * np.linalg.norm(weights))
    same(xneon.average(ds, "TA", dim="time").TA_uncertainty, expected)


def tower(logger, bounds):
    ds = logger.dataset(bounds=bounds)
    wave = (ds.TA - 15).values / 6

    def series(mean, swing, units, **attrs):
        return "time", mean + swing * wave, {"units": units, **attrs}

    ds = ds.assign(
        PA=series(83.5, 0.1, "kPa"),
        slp=series(101.3, 0.1, "kPa", standard_name="air_pressure_at_mean_sea_level"),
        RH=series(50, -10, "%", saturation_phase="water"),
        CO2=series(420, 10, "ppm", standard_name="mole_fraction_of_carbon_dioxide_in_dry_air"),
        WS=series(3, 1, "m s-1"),
        G=series(0, 30, "W m-2", positive="down"),
        TS=series(12, 2, "degC"),
        sonic=series(16, 6, "degC", quantity="sonic_temperature"),
        voltage=series(0, 1e-3, "V"),
        dust=series(2e-8, 1e-8, "kg kg-1"),
        number=series(20, 10, "cm-3"),
        absorbed=series(0.1, 0.01, "1"),
        vapour=series(900, 100, "Pa"),
        cloud=series(2e-4, 1e-4, "kg kg-1"),
        water=series(0.2, 0.1, "g m-3"),
    )
    ds = xneon.set_uncertainty(ds, ["TA", "TS"], 0.1, correlation="random")
    return ds.assign_coords(altitude=((), 1656.0, {"units": "m"}), latitude=40.8)


CALIBRATIONS = [xneon.Calibration(0.01), xneon.Calibration(0.02, start="2024-06-02T03:00Z")]


SOIL = {"flux": "G", "soil_temperature": "TS", "depth": 0.08, "heat_capacity": "2e6 J m-3 K-1"}
PLATE = {"plate": FACTORY_PLATE, "heater": False, "sample_period": None}
ANALYSER = {"gas": "CO2", "coefficients": [150, 5000]}
DUST = xneon.Aerosol.log_normal(mode_radius=0.07, sigma=1.95, density=2.6)
CALLS = {
    "average": lambda ds: xneon.average(ds, "TA", period="1h", uncertainty="budget"),
    "derive": lambda ds: xneon.derive(ds, lambda TA: 2 * TA, name="x", units="K"),
    "process": lambda ds: xneon.process(ds, "TA", period="1h"),
    "screen": lambda ds: xneon.screen(ds, "TA"),
    "set_uncertainty": lambda ds: xneon.set_uncertainty(ds, "RH", 2, correlation="random"),
    "baro.altimeter": lambda ds: ds.baro.altimeter(),
    "baro.at_altitude": lambda ds: ds.baro.at_altitude("1700 m"),
    "baro.dynamic_pressure": lambda ds: ds.baro.dynamic_pressure(),
    "baro.from_altimeter": lambda ds: ds.baro.altimeter().baro.from_altimeter(),
    "baro.from_sea_level": lambda ds: ds.baro.from_sea_level(),
    "baro.process": lambda ds: ds.baro.process(sample_period=None, calibration=CALIBRATIONS),
    "baro.screen": lambda ds: ds.baro.screen(sample_period=None, calibration=CALIBRATIONS),
    "baro.sea_level": lambda ds: ds.baro.sea_level(column_temperature="12h"),
    "shf.correct_deflection": lambda ds: ds.shf.correct_deflection(
        "G", conductivity=1.2, plate="HFT3"
    ),
    "shf.process": lambda ds: ds.shf.process(**PLATE, period="2h"),
    "shf.screen": lambda ds: ds.shf.screen(**PLATE),
    "shf.surface_flux": lambda ds: ds.shf.surface_flux(**SOIL),
    "tgas.accuracy": lambda ds: ds.tgas.accuracy("CO2", calibration_temperature="20 degC"),
    "tgas.aerosol_mass_fraction": lambda ds: ds.tgas.aerosol_mass_fraction("number", DUST),
    "tgas.aerosol_number_concentration": lambda ds: ds.tgas.aerosol_number_concentration(
        "dust", DUST
    ),
    "tgas.from_absorptance": lambda ds: ds.tgas.from_absorptance("absorbed", **ANALYSER),
    "tgas.saturation_temperature": lambda ds: ds.tgas.saturation_temperature(
        "vapour", over="water"
    ),
    "tgas.to_rttov": lambda ds: ds.tgas.to_rttov(),
    "tgas.zero_and_span": lambda ds: ds.tgas.zero_and_span("absorbed", **ANALYSER),
    "tgas.air_density": lambda ds: ds.tgas.air_density(),
    "tgas.cloud_mass_fraction": lambda ds: ds.tgas.cloud_mass_fraction("water"),
    "tgas.cloud_water_content": lambda ds: ds.tgas.cloud_water_content("cloud"),
    "tgas.convert": lambda ds: ds.tgas.convert("CO2", "mass_density"),
    "tgas.saturation_vapor_pressure": lambda ds: ds.tgas.saturation_vapor_pressure(),
    "tgas.temperature_from_sonic": lambda ds: ds.tgas.temperature_from_sonic("sonic"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*are left out")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("seed", [1, 2, 5, 9])
def test_lazy_equals_loaded(call, seed):
    ds = tower(random_logger(seed), bounds=seed != 5)
    lazy = CALLS[call](ds.chunk(time=37 * seed + 40))
    assert lazy.chunks
    xr.testing.assert_allclose(lazy.compute(), CALLS[call](ds), rtol=1e-12)


def test_a_plates_calibrations_are_the_same_lazy_and_loaded():
    ds = simulate_plate(0.6).drop_isel(time=range(700, 900))
    ds.time.attrs["utc_offset"] = "-05:00"
    lazy = ds.chunk(time=333).shf.calibrations(FACTORY_PLATE)
    xr.testing.assert_identical(lazy, ds.shf.calibrations(FACTORY_PLATE))


def test_no_method_is_left_out():
    accessors = {name: getattr(xr.Dataset(), name) for name in ("baro", "shf", "tgas")}
    methods = {
        f"{name}.{method}"
        for name, accessor in accessors.items()
        for method, _ in inspect.getmembers(accessor, inspect.ismethod)
        if not method.startswith("_")
    }
    assert methods - CALLS.keys() == {"shf.calibrations"}


def write_text(logger, path):
    """As a Campbell logger writes averages or samples, or with a column for each end."""
    times = pd.DatetimeIndex(logger.stamps).strftime("%Y-%m-%d %H:%M:%S.%f").str[:-3]
    rows = [f'"{time}",{value}' for time, value in zip(times, logger.values, strict=True)]
    processing = "Avg" if logger.label else "Smp"
    head = ['"TOA5","tower","CR1000","1","Std","CPU:a.CR1","1","met"', '"TIMESTAMP","TA"']
    path.write_text("\n".join([*head, '"TS","degC"', f'"","{processing}"', *rows, ""]))


@pytest.mark.slow
@pytest.mark.parametrize("call", ["process", "average"])
def test_text_netcdf_and_a_recipe_give_the_same_result(call, tmp_path):
    means, loggers = partial(getattr(xneon, call), variable="TA", period="1h"), {}
    for seed in range(8):
        logger = random_logger(seed, labels=("", "end"))
        write_text(logger, text := tmp_path / f"text{seed}.dat")
        logger.dataset().to_netcdf(netcdf := tmp_path / f"netcdf{seed}.nc")
        loggers |= {text: logger, netcdf: logger}
    steps = [{"call": "screen", "variable": "TA"}, {"call": call, **means.keywords}]
    recipe = {"inputs": list(loggers), "output": tmp_path / "out", "steps": steps}
    xneon.reprocess(recipe, progress=False, workers=1)
    for path, logger in loggers.items():
        expected = means(logger.dataset())
        by_recipe = xneon.open_dataset(tmp_path / "out" / f"{path.stem}.nc")
        for result in (means(xneon.open_dataset(path)), by_recipe):
            np.testing.assert_array_equal(result.time, expected.time)
            np.testing.assert_array_equal(result.TA_count, expected.TA_count)
            same(result.TA, expected.TA)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_time_in_any_zone_selects_the_same_rows(seed, tmp_path):
    logger = random_logger(seed, jitter=False, labels=("", "start"))
    ds = tower(logger, bounds=True)[["TA", "PA"]].drop_vars("TA_uncertainty", errors="ignore")
    ds["TA"].attrs = {"units": "degC"}
    ds.to_netcdf(tmp_path / "tower.nc")
    local = pd.Timestamp(logger.stamps[0]) + pd.Timedelta(hours=3 + seed)
    after = ds.time.values[ds.time.values >= local]
    instant = pd.Timestamp(f"{local.isoformat()}{logger.offset}")
    elsewhere = instant.tz_convert(datetime.timezone(datetime.timedelta(hours=seed - 4)))
    utc = instant.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ")
    for time in (local, instant.isoformat(), utc, elsewhere, elsewhere.to_pydatetime()):
        opened = xneon.open_dataset(tmp_path / "tower.nc", start=time)
        np.testing.assert_array_equal(opened.time, after)
        screened = xneon.screen(ds, "TA", start=time, thresholds=LENIENT)
        np.testing.assert_array_equal(screened.TA.dropna("time").time, after)
        before = xneon.process(ds, "TA", end=time, thresholds=LENIENT)
        assert before.TA_count.sum() == ds.time.size - len(after)
        calibration = xneon.Calibration(start=time)
        pressure = ds.baro.screen(sample_period=None, calibration=calibration, thresholds=LENIENT)
        np.testing.assert_array_equal(pressure.air_pressure.dropna("time").time, after)
