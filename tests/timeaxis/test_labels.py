"""Which end of its span a timestamp marks, and the clock that it is on."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xneon
from tests.timeaxis.axes import MIDNIGHT, SECOND, Logger, random_logger

HOUR = np.timedelta64(60, "m")
SHORT_WAVE = "SW_IN_M1_1_1_Avg"
CHANGES = {
    "none": lambda ds, name: ds,
    "selected": lambda ds, name: ds[[name]],
    "an array": lambda ds, name: ds[name].to_dataset(),
    "shifted": lambda ds, name: ds.assign_coords(time=ds.time + HOUR),
    "shifted back": lambda ds, name: ds.assign_coords(time=ds.time - 5 * HOUR),
    "new values": lambda ds, name: ds.assign_coords(time=ds.time.values + HOUR),
    "both": lambda ds, name: ds[[name]].assign_coords(time=ds.time.values + HOUR),
    "screened": lambda ds, name: xneon.screen(ds, name, thresholds={"range_min": 0}),
    "on a grid": lambda ds, name: xneon.screen(
        ds[[name]], name, thresholds={"range_min": 0}, sample_period="1min"
    ),
    "moved to the start": lambda ds, name: ds.assign_coords(time=ds.time - HOUR / 60),
    "selected and moved": lambda ds, name: ds[[name]].assign_coords(time=ds.time - HOUR / 60),
    "labelled by the start": lambda ds, name: ds.assign_coords(time=ds.time_bounds[:, 0].values),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_loggers_end_label_survives(data, change, tmp_path):
    path = data / "field/text/CH-OE2_TOA5.dat"
    table = pd.read_csv(path, skiprows=[0, 2, 3], index_col=0, parse_dates=True)
    expected = table[SHORT_WAVE].resample("30min", closed="right").mean()
    assert expected.iloc[1] == pytest.approx(394.46, abs=0.005)
    ds = CHANGES[change](xneon.open_dataset(path), SHORT_WAVE)
    ds.drop_vars("time_bounds", errors="ignore").to_netcdf(tmp_path / "saved.nc")
    for each in (ds, xr.load_dataset(tmp_path / "saved.nc")):
        np.testing.assert_allclose(
            xneon.average(each, SHORT_WAVE, period="30min")[SHORT_WAVE], expected
        )
        means = xneon.process(each, SHORT_WAVE, thresholds={"range_min": 0})
        np.testing.assert_allclose(means[SHORT_WAVE], expected)


@pytest.mark.parametrize("hours", [-1, 1, 5])
@pytest.mark.parametrize("label", ["start", "end"])
def test_a_shifted_clock_keeps_the_label_of_hours_and_of_quarters(hours, label):
    lengths = np.repeat([3600, 900], [100, 60])
    starts = np.cumsum(lengths) - lengths
    stamps = MIDNIGHT + (starts + (label == "end") * lengths) * SECOND
    logger = Logger(starts, lengths, stamps, label, "+00:00", np.sin(starts / 9000))
    ds = xneon.annotate(logger.dataset())
    shifted = ds.assign_coords(time=ds.time + hours * HOUR)
    truth = logger._replace(starts=starts + 3600 * (hours + 24)).true_means(86_400)
    np.testing.assert_allclose(xneon.average(shifted, "TA", period="1D").TA, truth["mean"])


def test_a_resampled_series_is_labelled_by_its_start_again(data):
    ds = xneon.open_dataset(data / "field/text/promice_SlimTableMem1.txt").compute()
    name = next(name for name in ds if ds[name].attrs.get("cell_methods") == "time: mean")
    coarser = ds[[name]].resample(time="6h").mean()
    found = xneon.average(coarser, name, period="1D")[name]
    np.testing.assert_allclose(found, coarser[name].resample(time="1D").mean())


@pytest.mark.parametrize(
    ("opener", "path", "name"),
    [
        (xneon.open_table, "field/text/TOA5_Feud.meteo_12.dat", None),
        (xneon.open_dataset, "field/text/TOA5_Feud.meteo_12.dat", None),
        (xneon.open_dataset, "field/netcdf/ozflux_wallaby.nc", "AH"),
        (xr.load_dataset, "field/netcdf/ozflux_wallaby.nc", "AH"),
    ],
)
def test_half_hours_that_a_user_moved_to_their_start_are_not_moved_again(data, opener, path, name):
    ds = opener(data / path).compute()
    name = name or next(n for n in ds if ds[n].attrs.get("cell_methods") == "time: mean")
    moved = ds.assign_coords(time=ds.time - pd.Timedelta("30min"))
    expected = moved[name].resample(time="2h").count()
    np.testing.assert_array_equal(
        xneon.average(moved, name, period="2h")[f"{name}_count"], expected
    )
    assert xneon.average(moved, name, period="30min").time[0] == moved.time[0]


def test_an_hours_shift_of_hourly_means_is_in_doubt():
    hourly = xneon.average(random_logger(0, gaps=False).dataset(), "TA", period="1h")
    shifted = hourly.assign_coords(time=hourly.time + HOUR)
    with pytest.warns(xneon.InputWarning, match="another clock or another label"):
        found = xneon.average(shifted, "TA", period="1D")
    np.testing.assert_allclose(found.TA, shifted.TA.resample(time="1D").mean())
    shifted.time.attrs["timestamp_label"] = "end"
    relabelled = xneon.average(shifted, "TA", period="1D")
    np.testing.assert_allclose(relabelled.TA, hourly.TA.resample(time="1D").mean())


@pytest.mark.parametrize("call", [xneon.average, xneon.process])
def test_all_of_lazy_bounds_count(call, tmp_path):
    ends = pd.date_range("2024-06-01 01:00", periods=48, freq="1h")
    ends = ends.append(pd.date_range(ends[-1], periods=289, freq="10min")[1:])
    starts = ends[:-1].insert(0, pd.Timestamp("2024-06-01"))
    values = 15 + 8 * np.sin(np.asarray((starts - starts[0]) / pd.Timedelta("4h")))
    ds = xr.Dataset(
        {"TA": ("time", values, {"units": "degC"}), "b": (("time", "n"), np.c_[starts, ends])},
        {"time": ("time", ends, {"bounds": "b"})},
    )
    ds.to_netcdf(tmp_path / "a.nc", encoding={"time": {"units": "minutes since 2024-01-01"}})
    expected = pd.Series(values, starts).resample("1h").mean()
    for each in (
        ds,
        xneon.open_dataset(tmp_path / "a.nc"),
        xr.open_dataset(tmp_path / "a.nc", chunks=50),
    ):
        mean = call(each, "TA", period="1h").TA
        np.testing.assert_array_equal(mean.time, expected.index)
        np.testing.assert_allclose(mean, expected)


def test_rows_with_both_labels_go_by_their_bounds():
    parts = [random_logger(0, jitter=False, labels=[end]).dataset() for end in ("start", "end")]
    half = parts[0].time.size // 2
    both = xr.concat(
        [parts[0].isel(time=slice(half)), parts[1].isel(time=slice(half, None))], "time"
    )
    xr.testing.assert_equal(*(xneon.average(ds, "TA", period="1h") for ds in (both, parts[0])))


@pytest.mark.parametrize("opener", [xneon.open_dataset, xr.open_dataset])
def test_arm_and_ozflux_stamp_the_end(data, opener):
    with opener(data / "field/netcdf/ozflux_wallaby.nc") as tower:
        day = tower.isel(time=slice(26, 74))
        assert day.time.dt.strftime("%H:%M").values[[0, -1]].tolist() == ["00:30", "00:00"]
        assert xneon.average(day, "CO2", period="1D").CO2_count.values.ravel().tolist() == [48]
        assert "time_bounds" not in tower.variables
    with opener(data / "field/netcdf/sgpmetE13.b1.20190101.000000.cdf") as met:
        counts = xneon.average(met, "temp_mean", period="1h").temp_mean_count
        assert counts.values.tolist() == [1, 60, 59]
        coarser = met[["temp_mean"]].resample(time="10min").mean()
        counts = xneon.average(coarser, "temp_mean", period="1h").temp_mean_count
        assert counts.values.tolist() == [6, 6]
    with opener(data / "stations/bnfsondewnpnM1.b1.20250619.053000.cdf") as sonde:
        assert "timestamp_label" not in xneon.annotate(sonde).time.attrs


def test_a_users_dialect_labels_a_netcdf_file(tmp_path):
    logger = random_logger(3, jitter=False, labels=["end"])
    bare = logger.dataset(bounds=False)
    del bare.time.attrs["timestamp_label"]
    bare.to_netcdf(tmp_path / "tower.nc")
    dialect = {"time": {"label": "end"}}
    opened = xneon.open_dataset(tmp_path / "tower.nc", dialect=dialect)
    np.testing.assert_array_equal(opened.time_bounds, logger.dataset().time_bounds)
    for ds in (opened, xneon.annotate(bare, dialect)):
        mean = xneon.average(ds, "TA", period="1h").TA.dropna("time")
        np.testing.assert_allclose(mean, logger.true_means(3600)["mean"])


def test_stamps_that_were_saved_as_floats_are_on_the_given_clock(data, tmp_path):
    path = data / "field/text/AMF_US-CRT_BASE_HH_2-5.csv"
    lines = path.read_text().splitlines()
    floats = [line.replace(",", ".0,", 2) if line[:1].isdigit() else line for line in lines]
    (tmp_path / path.name).write_text("\n".join([*floats[:40], ""]))
    clean = xneon.open_dataset(path, utc_offset=-5)
    assert xneon.open_dataset(tmp_path / path.name, utc_offset=-5).time.utc_offset == "-05:00"
    both = xneon.open_dataset(tmp_path / path.name, path, utc_offset=-5)
    xr.testing.assert_identical(both.time, clean.time)


def test_neons_calibrations_are_in_utc_on_any_clock():
    time = xr.Variable("time", pd.date_range("2024-06-01", periods=24, freq="1h"))
    time.attrs["utc_offset"] = "-05:00"
    ds = xr.Dataset({"p": ("time", 83 + np.arange(24) / 100, {"units": "kPa"})}, {"time": time})
    for in_utc, hour in ((True, 7), (None, 12)):
        calibration = xneon.Calibration(start="2024-06-01T12:00", in_utc=in_utc)
        found = ds.baro.screen("p", calibration=calibration, sample_period="1h").air_pressure
        assert found.dropna("time").time.dt.hour[0] == hour


def test_a_figure_names_the_clock():
    logger = random_logger(0)._replace(offset="-05:00")
    ds = xneon.set_uncertainty(logger.dataset(), "TA", 0.1)
    assert xneon.plot.series(ds, "TA", ax=Figure().subplots()).get_xlabel() == "time (UTC-05:00)"
