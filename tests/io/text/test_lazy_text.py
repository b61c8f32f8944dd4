"""Text stays in its files until it is used, and an archive of like files is read as one."""

import pickle
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xneon
from tests.io.both_readers import outcome, reading
from xneon import InputError, InputWarning
from xneon.io import _header_cache
from xneon.io.text._bulk import BulkBody, TextBlock

NAMES = ["BP", "AirTC", "RH"]
ROWS = 24


def values_of(day):
    return np.random.default_rng(day).normal([83.5, 15, 50], [0.1, 3, 5], (ROWS, 3)).round(3)


def day_file(folder, day, *, station="Hill", names=NAMES, how="Smp", table="Met", shift="0s"):
    times = pd.date_range("2024-01-01", periods=ROWS, freq="1h") + pd.Timedelta(days=day)
    head = [
        ["TOA5", station, "CR6", "1", "Std", "CPU:a", "7", table],
        ["TIMESTAMP", "RECORD", *names],
        ["TS", "RN", "kPa", "degC", "%"],
        ["", "", how, how, how],
    ]
    lines = [",".join(f'"{cell}"' for cell in row) for row in head]
    for n, (time, row) in enumerate(zip(times + pd.Timedelta(shift), values_of(day), strict=True)):
        lines.append(f'"{time}",{n},{",".join(map(str, row))}')
    path = folder / f"{table}_{day:03}.dat"
    path.write_text("\n".join([*lines, ""]))
    return path


@pytest.fixture
def archive(tmp_path):
    return [day_file(tmp_path, day) for day in range(20)]


@pytest.fixture
def parsed():
    """Record the columns that are turned into numbers, once for each block."""
    with patch.object(
        TextBlock, "numbers", autospec=True, side_effect=TextBlock.numbers
    ) as numbers:
        yield lambda: [column for call in numbers.call_args_list for column in call.args[1]]


def test_only_the_columns_and_the_files_that_are_used_are_parsed(tmp_path, archive, parsed):
    ds = xneon.open_dataset(tmp_path)
    assert parsed() == []
    assert ds.BP.chunks == ((2 * ROWS,) * 10,)
    assert_array_equal(ds.AirTC[:ROWS], values_of(0)[:, 1])
    assert parsed() == [3, 3]


def test_columns_that_are_computed_together_share_one_reading(tmp_path, archive):
    ds = xneon.open_dataset(tmp_path)
    with patch.object(BulkBody, "block", autospec=True, side_effect=BulkBody.block) as reads:
        found = ds[NAMES].compute(scheduler="synchronous").to_dataarray().T
    assert reads.call_count == len(archive)
    assert_array_equal(found, np.concatenate([values_of(day) for day in range(20)]))


@pytest.mark.parametrize("options", [{"optimize_graph": False}, {"scheduler": "threads"}])
def test_a_pickled_dataset_computes_however_it_is_run(tmp_path, archive, options):
    ds = pickle.loads(pickle.dumps(xneon.open_dataset(tmp_path)))
    assert_array_equal(ds.compute(**options).RH[-ROWS:], values_of(19)[:, 2])


def test_one_small_table_is_lazy_too(archive):
    assert xneon.open_dataset(archive[0]).BP.chunks == ((ROWS,),)
    assert xneon.open_table(archive[0]).BP.chunks is None


def test_a_logger_may_add_to_an_open_file_but_nothing_else_may_change(tmp_path, archive):
    ds = xneon.open_dataset(tmp_path)
    with archive[-1].open("a") as file:
        file.write('"2024-01-21 00:00:00",24,83.5,1,2\n')
    assert_array_equal(ds.BP[-ROWS:], values_of(19)[:, 0])
    archive[5].write_text(archive[5].read_text().replace(",83.", ",84."))
    with pytest.raises(InputError, match=r"Met_005\.dat has changed"):
        ds.BP.compute()
    archive[0].unlink()
    with pytest.raises(InputError, match=r"Cannot read .*Met_000\.dat"):
        ds.BP[0].compute()


def test_a_word_is_named_with_its_line_before_anything_is_computed(tmp_path, archive, no_compute):
    archive[7].write_text(archive[7].read_text().replace(f",{values_of(7)[5, 1]},", ",err,"))
    with no_compute(), pytest.warns(InputWarning, match=r"Met_007\.dat, line 10, column 'AirTC'"):
        ds = xneon.open_dataset(tmp_path)
    assert np.flatnonzero(ds.AirTC.isnull()).tolist() == [7 * ROWS + 5]


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))


def mishap(rng, folder, days):
    """Do up to two of the things that happen to an archive, and return options to open it with."""
    day = int(rng.integers(days))
    path, date = folder / f"Met_{day:03}.dat", pd.Timestamp("2024-01-01") + pd.Timedelta(days=day)
    mishaps = [
        lambda: day_file(folder, day, shift=str(rng.choice(["-1h", "-90min", "-3D", "-800D"]))),
        lambda: [day_file(folder, n, station="Vale") for n in range(day, days)],
        lambda: [day_file(folder, n, names=["PA", *NAMES[1:]]) for n in range(day, days)],
        lambda: [day_file(folder, n, how="Avg") for n in range(days)],
        lambda: [day_file(folder, n, table="Soil", names=["a", "b", "c"]) for n in range(day)],
        lambda: [
            day_file(folder, n + 40, table="Odd", names=["a", "b", "c"], how="Avg")
            for n in range(9)
        ],
        lambda: (folder / f"Met_{day:03} copy.dat").write_bytes(path.read_bytes()),
        lambda: edit(path, f'"{date.date()} 05', '"1990-01-01 05'),
        lambda: edit(path, f'"{date.date()} 23', '"2099-01-01 23'),
        lambda: edit(path, ",5,8", ",5,x"),
        lambda: edit(path, ",5,8", ",5\n#"),
        lambda: edit(path, ",5,8", ",5,\0\0\0"),
        lambda: edit(path, '"kPa"', '"hPa"'),
        lambda: path.write_text(path.read_text()[:-9]),
        lambda: path.write_text(""),
    ]
    for chosen in rng.choice(mishaps, rng.integers(3)):
        chosen()
    options = [
        {},
        {},
        {"start": f"{date.date()} 07:00"},
        {"end": f"{date.date()}T03:00Z", "utc_offset": 9},
    ]
    return rng.choice([*options, {"rename": {"BP": "p"}, "units": {"RH": "percent"}}])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_an_archive_reads_as_if_each_file_were_read_with_care(tmp_path, seed):
    for day in range(12):
        day_file(tmp_path, day)
    options = mishap(np.random.default_rng(seed), tmp_path, 12)
    with reading(in_bulk=False):
        expected = outcome(xneon.open_dataset, tmp_path, options)
    assert outcome(xneon.open_dataset, tmp_path, options) == expected


def test_like_files_are_read_in_full_only_once(tmp_path, archive):
    with patch.object(_header_cache, "_joined", wraps=_header_cache._joined) as joined:
        ds = xneon.open_dataset(tmp_path)
    assert [len(call.args[0]) for call in joined.call_args_list] == [1, 18, 1]
    xr.testing.assert_equal(ds.isel(time=slice(ROWS, 2 * ROWS)), xneon.open_dataset(archive[1]))
