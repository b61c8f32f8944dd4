"""A test for each private name of a dependency. If one fails, a new release has changed it."""

from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pint
import pytest
import xarray as xr
from xarray.backends import NetCDF4DataStore

from xneon import _internals


class Squares(_internals.ReadLater):
    shape, dtype = (6,), np.dtype(float)

    def __init__(self):
        self.keys = []

    def read(self, key):
        self.keys.append(key)
        return (np.arange(6.0) ** 2)[key]


@pytest.fixture
def path(tmp_path):
    xr.Dataset({"a": ("x", [1.0, 2.0])}).to_netcdf(tmp_path / "a.nc")
    return tmp_path / "a.nc"


def test_xarray_reads_under_the_lock(path):
    with xr.open_dataset(path, engine="netcdf4") as ds, ThreadPoolExecutor(1) as pool:
        with _internals.XARRAY_NETCDF_LOCK:
            reading = pool.submit(lambda: ds.a.values.tolist())
            with pytest.raises(TimeoutError):
                reading.result(0.3)
        assert reading.result(60) == [1, 2]


def test_held_by():
    values, squares = np.arange(3.0), Squares()
    assert _internals.wrapped_array(xr.Variable("x", values)) is values
    _internals.wrapped_array(xr.Variable("x", squares.as_data()))
    assert not squares.keys


def test_share_data_and_is_unread(path):
    with xr.open_dataset(path) as ds:
        original = ds.variables["a"]
        copy = _internals.share_data(original.copy(deep=False), original)
        assert _internals.is_unread(original) and not _internals.is_unread(original.chunk())
        assert copy.values.tolist() == [1, 2]
        assert not _internals.is_unread(original)


def test_chunk_template():
    template = _internals.chunk_template(da.ones((4, 4), dtype="i2"))
    assert (type(template), template.dtype, template.size) == (np.ndarray, "i2", 0)
    assert _internals.chunk_template(np.ones(4)) is None


def test_registry_of():
    registry = pint.UnitRegistry(None)
    assert _internals.registry_of(registry.Quantity(1.0)) is registry


@pytest.mark.parametrize("takes_arrays", [False, True])
def test_read_later_reads_only_what_is_asked_for(takes_arrays):
    squares = Squares()
    squares.takes_arrays = takes_arrays
    assert xr.Variable("x", squares.as_data())[[1, 4]].values.tolist() == [1, 16]
    ((key,),) = squares.keys
    assert np.arange(6)[key].tolist() == ([1, 4] if takes_arrays else [1, 2, 3, 4])


def test_read_later_in():
    squares = Squares()
    array, (rows,) = _internals.read_later_in(xr.Variable("x", squares.as_data())[2:4])
    assert array is squares and range(6)[rows] == range(2, 4)
    assert _internals.read_later_in(xr.Variable("x", [1.0])) is None


def test_decoded_without_indexes():
    squares = Squares()
    axis = xr.Variable("x", squares.as_data(), {"scale_factor": 2.0})
    data = {"a": ("x", np.ones(6), {"coordinates": "b"}), "b": 1.0}
    raw = xr.Dataset(data, xr.Coordinates({"x": axis}, indexes={}), {"title": "t"})
    variables, attrs, coordinates = _internals.decoded_without_indexes(raw)
    assert (squares.keys, attrs, coordinates) == ([], {"title": "t"}, {"b"})
    assert variables["x"].values[3] == 18


def test_stored_but_for_chunks_and_name_of(tmp_path):
    ds = xr.Dataset({"now": ("x", [1.0, 2.0]), "later": ("x", da.ones(2))})
    store = NetCDF4DataStore.open(str(tmp_path / "a.nc"), mode="w")
    ((array, target),) = _internals.store_all_but_dask_arrays(ds, store, {"later": {"dtype": "f4"}})
    assert (array.dtype, _internals.target_variable_name(target)) == ("f4", "later")
    store.close()
    stored = xr.load_dataset(tmp_path / "a.nc")
    assert stored.now.values.tolist() == [1, 2] and stored.later.isnull().all()
