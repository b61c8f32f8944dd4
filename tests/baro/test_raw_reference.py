"""screen and process against the outputs of NEON's own pipeline."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon  # noqa: F401
from tests.quality.series import TESTS

CASES = ["typical", "edges", "sparse", "small_window"]
FIGURES = {
    "mean": "air_pressure",
    "minimum": "air_pressure_minimum",
    "maximum": "air_pressure_maximum",
    "variance": "air_pressure_variance",
    "numPts": "air_pressure_count",
    "stdErMean": "air_pressure_standard_error",
}


def read(path):
    # Python rounds decimals correctly, which matters for readings that sit on a threshold.
    table = pd.read_csv(path, dtype=str)
    numbers = [name for name in table if "time" not in name.lower()]
    return table.assign(**{name: table[name].map(float) for name in numbers})


def load(data, case):
    folder = data / "qc" / case
    params = json.loads((folder / "params.json").read_text(encoding="utf-8"))
    rows = read(folder / "input.csv")
    time = pd.to_datetime(rows.time).dt.tz_localize(None).to_numpy()
    raw = xr.Dataset({"p": ("time", rows.value.to_numpy(), {"units": "kPa"})}, {"time": time})
    prefixes = ("range_", "step_", "persistence_", "gap_", "spike_")
    arguments = {
        "thresholds": {key: value for key, value in params.items() if key.startswith(prefixes)},
        "regularize": params["qc_input"],
        "start": params["start"],
        "end": params["end"],
    }
    return raw, arguments, read(folder / "points.csv")


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, 211])
@pytest.mark.parametrize("method", ["A", "B"])
@pytest.mark.parametrize("case", CASES)
def test_every_flag_and_kept_value(data, case, method, chunks):
    raw, arguments, points = load(data, case)
    arguments["thresholds"]["spike_method"] = method
    raw = raw if chunks is None else raw.chunk(time=chunks)
    result = raw.baro.screen("p", **arguments).compute()
    points["spike"] = points[f"spike_{method.lower()}_median"]
    np.testing.assert_array_equal(result.time, pd.to_datetime(points.time).dt.tz_localize(None))
    np.testing.assert_array_equal(result.air_pressure, points.kept)
    for test in TESTS:
        np.testing.assert_array_equal(result[f"air_pressure_{test}_flag"], points[test], test)


@pytest.mark.parametrize("rule", ["first", "first_valid"])
@pytest.mark.parametrize("case", CASES)
def test_regularisation(data, case, rule):
    raw, arguments, points = load(data, case)
    lenient = {"range_min": -1e6, "range_max": 1e6, "step_max": 1e6, "persistence_change": 0}
    result = raw.baro.screen("p", **arguments | {"thresholds": lenient, "regularize": rule})
    np.testing.assert_array_equal(result.air_pressure, points[rule])


@pytest.mark.parametrize("minutes", [1, 30])
@pytest.mark.parametrize("case", CASES)
def test_window_figures(data, case, minutes):
    raw, arguments, points = load(data, case)
    expected = read(data / "qc" / case / f"windows_{minutes:02}min.csv")
    result = raw.baro.process("p", period=f"{minutes}min", **arguments)
    spike = f"spike_{arguments['thresholds']['spike_method'].lower()}"
    differs = (points[spike] != points[f"{spike}_median"]).to_numpy()
    assert differs.sum() <= (7 if case == "small_window" else 0)
    same = ~differs.reshape(-1, 6 * minutes).any(axis=1)

    def agree(ours, column, where=slice(None)):
        np.testing.assert_allclose(
            ours.values[where], expected[column][where], rtol=1e-9, atol=1e-12, err_msg=column
        )

    for column, name in FIGURES.items():
        agree(result[name], column)
    for test in TESTS:
        for outcome, word in {"pass": "Pass", "fail": "Fail", "na": "NA"}.items():
            share = result.air_pressure_quality_metrics.sel(air_pressure_test=test, outcome=outcome)
            agree(share, f"{test}{word}QM", same if test == "spike" else slice(None))
    for suffix, column in {"alpha": "alphaQM", "beta": "betaQM", "flag": "finalQF"}.items():
        agree(result[f"air_pressure_{suffix}"], column, same)
    ends = pd.to_datetime(expected.endDateTime).dt.tz_localize(None)
    np.testing.assert_array_equal(result.time_bounds[:, 1], ends)
