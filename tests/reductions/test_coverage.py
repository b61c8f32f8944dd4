"""How much of a window a mean stands for."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon
from tests.datasets import series


def daily(ds, **options):
    mean = xneon.average(ds, "t", period="1D", **options)
    return mean.t_coverage.values.tolist(), mean.t_flag.values.tolist()


@pytest.mark.parametrize("absent", [False, True])
@pytest.mark.parametrize("variant", ["plain", "lazy", "cftime", "reversed", "jitter", "zone"])
def test_missing_values_and_absent_rows_count_alike(absent, variant):
    ds = series(5 * 48, t=(12, "degC"))
    present = np.concatenate([np.arange(48) < number for number in (48, 1, 0, 39, 38)])
    ds = ds.isel(time=present) if absent else ds.where(xr.DataArray(present, dims="time"))
    late = np.random.default_rng(0).integers(0, 2000, ds.time.size).astype("m8[ms]")
    ds = {
        "plain": lambda: ds,
        "lazy": lambda: ds.chunk(time=17),
        "cftime": lambda: ds.convert_calendar("noleap"),
        "reversed": lambda: ds.isel(time=slice(None, None, -1)),
        "jitter": lambda: ds.assign_coords(time=ds.time + late),
        "zone": lambda: ds.assign_coords(time=ds.indexes["time"].tz_localize("UTC")),
    }[variant]()
    assert daily(ds) == (pytest.approx(np.array([48, 1, 0, 39, 38]) / 48), [0, 1, 1, 0, 1])
    assert daily(ds, min_coverage=0)[1] == [0, 0, 1, 0, 0]
    assert xneon.average(ds, "t", period="1D").t.values[1] == 12


def test_rows_that_are_lost_at_random():
    kept = np.random.default_rng(0).random(48 * 50) < 0.4
    coverage, _ = daily(series(len(kept), t=(12, "degC")).isel(time=kept))
    np.testing.assert_allclose(coverage, kept.reshape(-1, 48).mean(1))


def test_one_row_alone():
    ds = series(48, t=(12, "degC"))
    assert daily(ds.isel(time=slice(1))) == ([1 / 48], [1])
    unknown = ds.isel(time=[0]).assign_coords(time=ds.time.values[:1])
    assert daily(unknown) == ([pytest.approx(np.nan, nan_ok=True)], [1])
    noon = xneon.average(series(480, t=(12, "degC")), "t", period="30min").isel(
        time=slice(24, None, 48)
    )
    assert daily(noon) == ([1 / 48] * 10, [1] * 10)


@pytest.mark.parametrize("steps", [("30min", "1min"), ("1min", "30min"), ("10min", "15min")])
def test_a_logger_that_changes_its_rate_has_no_gap(steps):
    parts = [
        pd.date_range(start, end, freq=step, inclusive="left")
        for step, start, end in zip(
            steps, ("2024-01-01", "2024-01-11"), ("2024-01-11", "2024-01-21"), strict=True
        )
    ]
    time = parts[0].append(parts[1])
    ds = xr.Dataset({"t": ("time", np.ones(len(time)), {"units": "degC"})}, {"time": time})
    coverage, flags = daily(ds)
    assert (min(coverage), max(coverage), max(flags)) == (1, 1, 0)


@pytest.mark.parametrize(
    ("step", "period"),
    [("20min", "30min"), ("7min", "1h"), ("1D", "MS"), ("MS", "YS"), ("1h", "1h")],
)
def test_a_whole_record_is_covered_in_any_windows(step, period):
    mean = xneon.average(series(731, step, t=(12, "degC")), "t", period=period).isel(time=slice(-1))
    np.testing.assert_array_equal(mean.t_coverage, 1)


def test_values_that_are_skipped_do_not_cover():
    ds = series(48, t=(12, "degC")).assign(t_flag=("time", np.arange(48) < 12))
    assert daily(ds, skip_flagged=True) == ([0.75], [1])
    assert daily(ds, skip_flagged=True, min_coverage=0.75) == ([0.75], [0])


def test_over_a_dimension_nothing_is_flagged_unless_asked():
    ds = series(10, t=(12, "degC")).isel(time=[0, 1, 2, 3, 9])
    mean = xneon.average(ds, "t", dim="time")
    assert (mean.t_coverage.item(), mean.t_flag.item()) == (0.5, 0)
    sites = xr.Dataset({"t": ("site", [1, np.nan, 3, 4], {"units": "degC"})})
    mean = xneon.average(sites, "t", dim="site", min_coverage=0.8)
    assert (mean.t_coverage.item(), mean.t_flag.item()) == (0.75, 1)


@pytest.mark.parametrize("least", [80, -0.1, "0.8", np.nan])
def test_min_coverage_is_a_share(least):
    with pytest.raises(xneon.InputError, match="share from 0 to 1"):
        daily(series(4, t=(12, "degC")), min_coverage=least)
