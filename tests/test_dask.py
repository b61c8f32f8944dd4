"""What every call owes to dask: keys that follow its content, and a word on query planning."""

import json
import os
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import xneon
from tests.lazy_calls import CALLS, simulated_tower
from xneon import _dask
from xneon.io.text import _open_sheet


def keys(ds):
    return set(ds.__dask_graph__())


@pytest.fixture(scope="module")
def tower():
    return simulated_tower().chunk(time=1000)


@pytest.mark.parametrize("call", CALLS)
def test_the_same_call_gives_the_same_keys(tower, call):
    first, second = (CALLS[call](tower, 1) for _ in range(2))
    assert keys(first) == keys(second)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_calls_that_differ_keep_their_own_values_in_one_graph(tower, call):
    """They differ in one argument, in the readings, or only in the times of those."""
    noisier = tower.assign({name: tower[name].roll(time=7) for name in ("PA", "TA", "RH", "CO2")})
    later = tower.assign_coords(time=tower.time + np.timedelta64(10, "m"))
    results = [CALLS[call](ds, n) for ds, n in ((tower, 1), (tower, 2), (noisier, 1), (later, 1))]
    arrays = [{name: array.data for name, array in result.items()} for result in results]
    together = dask.compute(*arrays, scheduler="synchronous")
    for own, found in zip(arrays, together, strict=True):
        np.testing.assert_equal(found, dask.compute(own, scheduler="synchronous")[0])
    assert not results[0].equals(results[1])


def test_a_repeated_call_warns_again():
    ds = xr.Dataset({"PA": ("n", [83.5, -9999], {"units": "kPa"})}).chunk()
    for _ in range(2):
        with pytest.warns(xneon.InputWarning, match="-9999"):
            ds.baro.altimeter(altitude=1656).compute()


@pytest.mark.parametrize("form", ["netcdf", "zarr", "small text", "large text"])
def test_a_file_has_the_same_keys_until_it_changes(tmp_path, monkeypatch, form):
    monkeypatch.setattr(_open_sheet, "BULK_FROM_BYTES", 0 if form == "large text" else 2**30)
    path, ds = tmp_path / "data", simulated_tower()[["PA", "TA"]].drop_attrs()

    def opened(value):
        changed = ds.assign(PA=ds.PA * 0 + value)
        if form == "netcdf":
            changed.to_netcdf(path)
        elif form == "zarr":
            changed.to_zarr(path, mode="w", zarr_format=2)
        else:
            changed.to_dataframe().to_csv(path)
            os.utime(path, (0, 0))
        return xneon.open_dataset(path)

    first = opened(83.5)
    assert keys(first) == keys(xneon.open_dataset(path))
    assert first.PA.data.name != opened(84.5).PA.data.name


def test_an_option_for_reading_changes_the_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(_open_sheet, "BULK_FROM_BYTES", 0)
    (path := tmp_path / "t.csv").write_text("time,a\n2024-01-01,1\n2024-01-02,2\n")
    both = dask.compute(xneon.open_dataset(path).a, xneon.open_dataset(path, missing=2).a)
    np.testing.assert_array_equal(both, [[1, 2], [1, np.nan]])


@pytest.mark.slow
def test_under_query_planning_each_call_works_or_names_the_setting(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tests.lazy_calls", tmp_path],
        env={**os.environ, "DASK_ARRAY__QUERY_PLANNING": "True"},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    assert {outcomes[f"loaded {call}"] for call in CALLS} == {"works"}
    assert outcomes["lazy altimeter"] == "works"
    for outcome in outcomes.values():
        assert outcome == "works" or "DASK_ARRAY__QUERY_PLANNING=False" in outcome


def test_an_accessors_inherited_methods_name_the_setting_too(monkeypatch):
    class Mixin:
        def method(self):
            raise NotImplementedError

    monkeypatch.setattr(_dask, "plans_queries", lambda: True)
    accessor = _dask.methods_explain_unsupported_dask_mode(type("Accessor", (Mixin,), {}))
    with pytest.raises(xneon.InputError, match="query-planning"):
        accessor().method()
