"""Inputs as Windows and macOS leave them."""

import unicodedata
import zipfile

import pandas as pd
import pytest
import xarray as xr

import xneon
from tests.io.neon import downloads

TABLE = b"time,T\n2024-01-31 13:30,1\n"
DELETED = b"time,T\n2024-01-31 14:30,2\n"
RESOURCE_FORK = b"\0\5\x16\7\0\2\0\0Mac OS X        " + bytes(range(32)) * 8


@pytest.mark.parametrize(
    "name",
    [
        *("._a.csv", "~$a.csv", ".DS_Store", "__MACOSX/a.csv", "THUMBS.DB", "Desktop.ini"),
        *("$RECYCLE.BIN/S-1-5/$R1.csv", "System Volume Information/a.dat"),
    ],
)
def test_the_systems_files_are_no_data_in_a_folder_a_listing_or_a_zip(tmp_path, name):
    card, files = tmp_path / "card", {"a.csv": TABLE, name: DELETED}
    for each, content in files.items():
        (card / each).parent.mkdir(parents=True, exist_ok=True)
        (card / each).write_bytes(content)
    (tmp_path / "card.zip").write_bytes(downloads.zipped(files))
    for given in (card, card / "*", list(card.iterdir()), tmp_path / "card.zip"):
        assert xneon.open_dataset(given)["T"].values.tolist() == [1]


def test_such_a_file_is_read_if_it_is_the_only_one_named(tmp_path):
    (tmp_path / "~$a.csv").write_bytes(TABLE)
    assert xneon.open_dataset(tmp_path / "~$a.csv")["T"].values.tolist() == [1]


def test_a_listing_of_neons_files_may_have_their_resource_forks(tmp_path):
    path = downloads.save(tmp_path, downloads.table())
    path.with_name(f"._{path.name}").write_bytes(RESOURCE_FORK)
    assert xneon.open_neon(tmp_path.glob("*.csv")).sizes["time"] == 4


def test_a_zip_from_powershell_has_backslashes(tmp_path):
    (tmp_path / "a.zip").write_bytes(downloads.zipped({"in\\": b"", "in\\a.csv": TABLE}))
    assert xneon.open_dataset(tmp_path / "a.zip").encoding["left_out"] == []


@pytest.mark.filterwarnings("error:Object at")
def test_a_store_may_have_been_browsed_and_zipped(tmp_path):
    store = tmp_path / "a.zarr"
    ds = xr.Dataset({"T": ("time", [1.0, 2.0])}, {"time": pd.date_range("2024", periods=2)})
    ds.to_zarr(store, consolidated=False)
    for name in (".DS_Store", "._zarr.json", "Thumbs.db"):
        (store / name).write_bytes(RESOURCE_FORK)
    with zipfile.ZipFile(tmp_path / "A.ZIP", "w") as archive:
        for file in filter(lambda path: path.is_file(), store.rglob("*")):
            archive.write(file, file.relative_to(store))
    for given in (store, tmp_path / "A.ZIP"):
        assert xneon.open_dataset(given)["T"].values.tolist() == [1, 2]


def test_a_site_is_found_in_a_name_whose_accents_are_stored_apart(tmp_path):
    path, dialect = tmp_path / unicodedata.normalize("NFD", "Hyytiälä.csv"), tmp_path / "own.toml"
    path.write_bytes(TABLE)
    dialect.write_text("format = 1\nname = 'own'\nheader.site = '^(\\w+)[.]csv'\n")
    assert xneon.open_table(path, dialect=dialect).attrs["site"] == "Hyytiälä"
