"""The digests in users' files are those that release 0.2.0 wrote, whatever is renamed in the code.

If one changed, old and new results would count one error as two, or a recipe would be redone.
"""

import json

import xarray as xr

import xneon

DS = xr.Dataset({"pressure": ((), 835.0, {"units": "hPa"})})


def test_that_of_an_equation():
    result = xneon.derive(DS, lambda pressure: 2 * pressure + 1, name="d", units="Pa")
    assert result.d.method == "own equation lambda(pressure), 8c7613c16c22ecc5"


def test_that_of_a_data_sheets_sources():
    declared = xneon.set_uncertainty(DS, "pressure", sensor="PTB330")
    assert declared.pressure_uncertainty.source_origin == "c03f4546089a4371"


def test_that_of_a_recipe_with_a_data_sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DS.to_netcdf("a.nc")
    steps = [
        {"call": "set_uncertainty", "variable": "pressure", "sensor": "PTB330"},
        {"call": "baro.altimeter", "altitude": 1656},
    ]
    xneon.reprocess({"inputs": "a.nc", "output": "out", "steps": steps}, workers=1, progress=False)
    (entry,) = json.loads((tmp_path / "out/manifest.json").read_text())["inputs"].values()
    assert entry["recipe_hash"] == (
        "455553f5e9daf1416de16376a70f130b017818c956d4e3dcc5722ba080b9e7cf"
    )
