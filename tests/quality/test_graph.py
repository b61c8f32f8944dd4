"""Laziness, the size of the graph, and how much of the input is held at once."""

import operator
import pickle
import weakref

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xneon
from tests.quality.series import barometer, weather
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

CALIBRATION = xneon.Calibration(0.01, measurement_uncertainty=0.02)


def test_nothing_is_computed_and_every_result_is_lazy(no_compute):
    raw = xneon.set_uncertainty(barometer(weather(900)).chunk(time=200), "p", 0.01)
    plate = simulate_plate(0.2).chunk(500)
    with no_compute():
        results = [
            raw.baro.screen("p", calibration=CALIBRATION, uncertainty="budget"),
            raw.baro.process("p", calibration=CALIBRATION, uncertainty="budget"),
            plate.shf.screen(FACTORY_PLATE, uncertainty="budget"),
            plate.shf.process(FACTORY_PLATE, uncertainty="budget"),
        ]
    assert all(v.chunks for result in results for v in result.data_vars.values())


def tasks(result):
    return len(result.__dask_graph__())


def test_tasks_follow_chunks_and_not_windows():
    raw = barometer(weather(86_400))
    five, ten, twenty = (raw.chunk(time=86_400 // n) for n in (5, 10, 20))
    assert tasks(five.baro.process("p", period="1min")) == tasks(five.baro.process("p"))
    few, some, many = (tasks(each.baro.process("p")) for each in (five, ten, twenty))
    assert many - some == 2 * (some - few)


def test_screen_keeps_the_chunks_of_a_regular_series():
    raw = barometer(weather(1000)).chunk(time=300)
    assert raw.baro.screen("p").air_pressure.chunks == raw.p.chunks


def test_regular_time_stamps_take_no_room_in_the_graph():
    def size(count):
        raw = barometer(da.full(count, 83.5, chunks=count // 4))
        return len(pickle.dumps(dict(raw.baro.process("p").air_pressure.data.dask)))

    assert size(720_000) < 1.1 * size(7200)


@pytest.mark.parametrize("accessor", ["baro", "shf"])
@pytest.mark.parametrize("outage", ["0D", "20D"])
def test_only_a_few_chunks_are_held_at_once(accessor, outage):
    alive, most = [], [0]

    def load(chunk):
        copy = chunk.copy()
        alive.append(weakref.ref(copy))
        most[0] = max(most[0], sum(reference() is not None for reference in alive))
        return copy

    raw = barometer(weather(17_280)) if accessor == "baro" else simulate_plate(2)
    for dim, times in raw.indexes.items():
        raw[dim] = times.where(times < times[0] + pd.Timedelta("1D"), times + pd.Timedelta(outage))
    name, argument = ("p", "p") if accessor == "baro" else ("voltage", FACTORY_PLATE)
    raw[name].data = da.from_array(raw[name].values, 432).map_blocks(load, meta=np.empty(0))
    getattr(raw, accessor).process(argument).compute(scheduler="synchronous")
    assert len(alive) >= 40
    assert most[0] <= 5


@pytest.mark.slow
def test_a_chunked_file_and_data_that_are_on_a_cluster(tmp_path):
    raw = simulate_plate(0.3)
    raw.to_netcdf(tmp_path / "raw.nc")
    expected = raw.shf.process(FACTORY_PLATE)
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
        xr.open_dataset(tmp_path / "raw.nc", chunks=1000) as stored,
    ):
        persisted = raw.chunk(1000).persist()
        derived = persisted.assign(voltage=persisted.voltage.astype("f8").roll(time=0) + 0)
        derived.voltage.attrs["units"] = "V"
        for lazy in (stored, persisted, derived):
            xr.testing.assert_equal(lazy.shf.process(FACTORY_PLATE).compute(), expected)


def test_an_input_whose_tasks_are_tuples():
    """dask's older form, which libraries and users still write: keys, nested calls and lists."""
    raw = simulate_plate(0.3)
    values, half = raw.voltage.values, raw.voltage.size // 2
    tasks = {
        "whole": values,
        "alias": "whole",
        ("pieces", 0): (np.copy, (operator.getitem, "alias", slice(half))),
        "tail": (operator.getitem, "whole", slice(half, None)),
        ("pieces", 1): (np.concatenate, ["tail"]),
    }
    array = da.Array(tasks, "pieces", ((half, values.size - half),), dtype=values.dtype)
    lazy = raw.assign(voltage=raw.voltage.copy(data=array))
    xr.testing.assert_equal(
        lazy.shf.process(FACTORY_PLATE).compute(), raw.shf.process(FACTORY_PLATE)
    )
