"""Lazy data never go stale in silence."""

import os
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon
from xneon import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def readings(value=83.5):
    """Return 6000 minutes of one constant pressure."""
    time = pd.date_range("2024-06-01", periods=6000, freq="1min")
    return xr.Dataset({"PA": ("time", np.full(6000, value), {"units": "kPa"})}, {"time": time})


def aged(path):
    """Set all files' times back, since a file system's clock may not tick within a test."""
    for file in (path, *path.rglob("*")):
        os.utime(file, (1e9, 1e9))
    return path


@pytest.fixture(params=[2, 3])
def store(request, tmp_path):
    """Give a Zarr store of six chunks, in each of Zarr's formats in turn."""
    encoding = {"PA": {"chunks": 1000}}
    readings().to_zarr(tmp_path / "a.zarr", zarr_format=request.param, encoding=encoding)
    return aged(tmp_path / "a.zarr")


def a_chunk(store):
    """Return the file of one of the store's chunks."""
    return next((store / "PA").rglob("3"))


CHANGES = {
    "removed": shutil.rmtree,
    "written again": lambda store: readings(84).to_zarr(store, mode="w"),
    "a region": lambda store: readings(84).isel(time=[5]).to_zarr(store, region="auto"),
    "a chunk removed": lambda store: a_chunk(store).unlink(),
    "a chunk overwritten": lambda store: a_chunk(store).write_bytes(b"no chunk"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_store_that_changes_after_opening(store, change):
    ds = pickle.loads(pickle.dumps(xneon.open_dataset(store)))
    assert (ds.PA == 83.5).all()
    CHANGES[change](store)
    with pytest.raises(InputError, match=r"a\.zarr has changed.*Open it again"):
        ds.PA.compute()


def test_a_result_can_be_added_to_the_store_that_it_comes_from(store):
    ds = xneon.open_dataset(store)
    ds.baro.altimeter(altitude=1656)[["altimeter_setting"]].to_zarr(store, mode="a")
    assert (ds.PA == 83.5).all()


def test_chunks_that_were_never_written_are_gaps(tmp_path):
    readings(np.nan).to_zarr(tmp_path / "a.zarr")
    assert xneon.open_dataset(tmp_path / "a.zarr").PA.count() == 0


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
@pytest.mark.parametrize("change", ["run again", "removed"])
def test_an_output_folder_that_changes_after_opening(tmp_path, form, change):
    def run(units):
        recipe = {"inputs": tmp_path / "a.nc", "output": tmp_path / "out", "output_format": form}
        recipe["steps"] = [{"call": "baro.altimeter", "altitude": 1656, "units": units}]
        xneon.reprocess(recipe, progress=False)

    readings().to_netcdf(tmp_path / "a.nc")
    run("kPa")
    ds = xneon.open_dataset(tmp_path / "out")
    if change == "removed":
        shutil.rmtree(tmp_path / "out")
    else:
        run("hPa")
    for name in ("altimeter_setting", "altimeter_setting_flag"):
        with pytest.raises(InputError, match=r"changed|Cannot read"):
            ds[name].compute()


def test_a_zipped_store_that_changes_after_opening(store, tmp_path):
    zipped = shutil.make_archive(tmp_path / "b", "zip", store)
    os.utime(zipped, (1e9, 1e9))
    ds = xneon.open_dataset(zipped)
    assert (ds.PA == 83.5).all()
    shutil.make_archive(tmp_path / "b", "zip", store / "PA")
    with pytest.raises(InputError, match="has changed"):
        ds.PA.compute()


def test_a_grib_file_that_changes_after_opening(data, tmp_path, monkeypatch):
    monkeypatch.setattr("xneon.io.join._blocks.CHUNK_VALUES", 100)
    path = shutil.copyfile(data / "field/netcdf/nam_surface.grib2", tmp_path / "a.grib2")
    ds = xneon.open_dataset(aged(path))
    shutil.copyfile(data / "more/gfs_some_fields.grib2", path)
    with pytest.raises(InputError, match="has changed"):
        ds.compute()
