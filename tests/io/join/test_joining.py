"""Simulated loggers' folders: joins lose nothing, and name whatever they leave out."""

import gzip
import json
import shutil
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from tests.io.campbell_writers import tob1, tob3
from xneon import InputError, InputWarning, open_dataset
from xneon.cli._main import main

UNITS = {"BP": "kPa", "AirTC": "degC", "RH": "%", "Baro": "kPa", "Tsoil": "degC", "SWC": "%"}


def series(count=48, start="2024-06-01 00:30", step="30min"):
    """Return a frame of pressure, temperature and humidity, with other values in every row."""
    numbers = np.arange(count)
    values = {"BP": 83 + numbers / 64, "AirTC": 10 + numbers / 8, "RH": 40 + numbers % 32.0}
    return pd.DataFrame(values, pd.date_range(start, periods=count, freq=step, name="time"))


def toa5(frame, station="Hill", table="Met", processing="Avg"):
    """Return a frame as the bytes of a Campbell logger's text table."""
    rows = [
        ["TOA5", station, "CR1000X", "1", "Std.5", "CPU:met.CR1X", "7", table],
        ["TIMESTAMP", *frame],
        ["TS", *(UNITS.get(name, "V") for name in frame)],
        ["", *[processing] * frame.shape[1]],
    ]
    head = "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows)
    return (
        head + frame.to_csv(header=False, na_rep="NAN", date_format="%Y-%m-%d %H:%M:%S")
    ).encode()


def as_dataset(frame):
    """Return a frame as a Dataset with units."""
    return xr.Dataset(
        {n: ("time", frame[n], {"units": UNITS[n]}) for n in frame}, {"time": frame.index}
    )


def plain_csv(frame, **options):
    """Return a frame as the bytes of plain CSV, with units in the header."""
    frame = frame.rename(columns=lambda name: f"{name} ({UNITS[name]})")
    return frame.to_csv(date_format="%Y-%m-%d %H:%M:%S", **options).encode()


def binary_table(write, frame, **options):
    """Return a frame as the bytes of the binary table that `write` makes."""
    columns = {name: frame[name].tolist() for name in frame}
    return write(columns, frame.index.to_numpy(), units=UNITS, **options)


def write_zip(path, content):
    """Write a zip that holds one file in a folder."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner/table", content)


def netcdf3(frame):
    """Return a frame as the bytes of a netCDF-3 file."""
    return bytes(as_dataset(frame).to_netcdf(engine="scipy"))


# Each function writes a frame to a path.
FORMATS = {
    "TOA5": lambda path, frame: path.write_bytes(toa5(frame, station=STATION)),
    "CSV": lambda path, frame: path.write_bytes(plain_csv(frame)),
    "European": lambda path, frame: path.write_bytes(plain_csv(frame, sep=";", decimal=",")),
    "backwards": lambda path, frame: path.write_bytes(plain_csv(frame[::-1])),
    "gzip": lambda path, frame: path.write_bytes(gzip.compress(plain_csv(frame))),
    "zip": lambda path, frame: write_zip(path, toa5(frame, station=STATION)),
    "TOB1": lambda path, frame: path.write_bytes(binary_table(tob1, frame)),
    "TOB3": lambda path, frame: path.write_bytes(binary_table(tob3, frame)),
    "netCDF": lambda path, frame: as_dataset(frame).to_netcdf(path, engine="netcdf4"),
    "zipped netCDF": lambda path, frame: write_zip(path, netcdf3(frame)),
    "Zarr": lambda path, frame: as_dataset(frame).to_zarr(path, consolidated=False),
}
# The station that the binary tables name. Text must name the same, or there is a warning.
STATION = tob1({"x": []}).split(b",")[1].strip(b'"').decode()


def write_files(path, **files):
    """Write files into a folder, and return its path. The keyword `a_dat` makes a.dat."""
    for name, content in files.items():
        (path / name.replace("_", ".")).write_bytes(content)
    return path


def assert_holds(ds, frame):
    """Assert that a Dataset has a frame's times and values."""
    assert_array_equal(ds.time, frame.index)
    for name in frame:
        assert_allclose(ds[name], frame[name], rtol=1e-7)


@pytest.mark.slow
@given(data=st.data(), cuts=st.sets(st.integers(1, 47), max_size=4))
def test_a_series_split_at_random_joins_back_to_itself(tmp_path_factory, data, cuts):
    path, whole = tmp_path_factory.mktemp("split"), series()
    edges = [0, *sorted(cuts), 48]
    names = data.draw(st.permutations(range(len(edges) - 1)))
    for name, low, high in zip(names, edges, edges[1:], strict=False):
        low = max(low - data.draw(st.integers(0, 30)), 0)
        FORMATS[data.draw(st.sampled_from(sorted(FORMATS)))](path / str(name), whole[low:high])
    assert_holds(open_dataset(path), whole)


@given(st.lists(st.lists(st.booleans(), min_size=3, max_size=3), min_size=20, max_size=20))
def test_files_fill_each_others_gaps_in_rows_and_in_cells(tmp_path_factory, absent):
    path, whole, absent = tmp_path_factory.mktemp("gaps"), series(20), np.array(absent)
    write_files(
        path, a=plain_csv(whole.mask(absent)), b=plain_csv(whole.mask(~absent)[absent.any(axis=1)])
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"1 file.s. were left out[\s\S]*is empty")
        assert_holds(open_dataset(path), whole)


def test_a_file_that_fills_anothers_gap_and_a_later_column(tmp_path):
    whole = series()
    gappy = whole.drop(whole.index[10:40])[["AirTC", "RH"]]
    ds = open_dataset(write_files(tmp_path, a_dat=toa5(gappy), b_dat=toa5(whole[8:40])))
    assert_holds(ds, whole[["AirTC", "RH"]])
    assert_array_equal(ds.BP.notnull(), [False] * 8 + [True] * 32 + [False] * 8)


def test_daily_means_take_the_rows_that_end_in_the_day(tmp_path):
    whole = series(96)
    ds = open_dataset(write_files(tmp_path, a=toa5(whole[:1]), b=toa5(whole[1:])))
    assert ds.time_bounds[0, 0] == np.datetime64("2024-06-01")
    days = xneon.average(ds, "BP", period="1D")
    assert_allclose(days.BP, [whole.BP[:48].mean(), whole.BP[48:].mean()])
    assert "time_bounds" not in open_dataset(
        write_files(tmp_path, c=toa5(whole, processing="Smp")) / "c"
    )
    assert set(xneon.open_table(tmp_path / "b").dims) == {"time"}


def test_windows_follow_a_change_of_step_and_stay_out_of_gaps(tmp_path):
    early, late = series(20).drop(series(20).index[3:9]), series(9, "2024-06-01 10:10", "10min")
    ds = open_dataset(write_files(tmp_path, a=toa5(early), b=toa5(late)))
    minutes = ds.time_bounds.diff("bounds")[:, 0] / np.timedelta64(1, "m")
    assert minutes.values.tolist() == [30] * 14 + [10] * 9


def test_every_file_that_is_left_out_is_named(tmp_path):
    whole = series()
    left = {
        "empty_dat": b"",
        "header_dat": toa5(whole[:0]),
        "header_csv": b"time,BP\nUTC,kPa\n",
        "README_txt": "Caf\xe9 notes, and more\nof them".encode("cp1252"),
        "photo_jpg": bytes(range(256)) * 9,
        "sites_csv": b"site,altitude\nHill,1656\n",
        "daily_dat": toa5(series(9, "2024-05-31", "6h"), table="Daily"),
    }
    write_files(tmp_path, met_dat=toa5(whole), **left)
    with pytest.warns(InputWarning, match="7 file.s. were left out") as warned:
        ds = open_dataset(tmp_path)
    assert_holds(ds, whole)
    names = sorted(str(tmp_path / name.replace("_", ".")) for name in left)
    assert len(warned) == 1
    assert all(name in str(warned[0].message) for name in names)
    assert ds.encoding["left_out"] == names
    assert_holds(open_dataset(tmp_path, exclude=["*.[jtc]*", "[ehd]*.dat"]), whole)
    with pytest.raises(InputError, match=r"step of 6 h.*exclude="):
        open_dataset(tmp_path / "met.dat", tmp_path / "daily.dat")


def test_the_manifest_names_what_was_left_out(tmp_path):
    (site := tmp_path / "site").mkdir()
    write_files(site, met_dat=toa5(series()), empty_dat=b"")
    step = {"call": "baro.altimeter", "altitude": 1656}
    recipe = {"inputs": str(site), "output": str(tmp_path / "out"), "steps": [step]}
    with pytest.warns(InputWarning, match=r"read\.exclude=\.\n.*empty\.dat is empty"):
        xneon.reprocess(recipe, workers=1, progress=False)
    entry = json.loads((tmp_path / "out/manifest.json").read_bytes())["inputs"]["site"]
    assert (entry["status"], entry["left_out"]) == ("done", [str(site / "empty.dat")])


def test_all_bad_files_are_reported_at_once(tmp_path):
    good = toa5(series())
    write_files(
        tmp_path,
        a_dat=good,
        b_dat=good.replace(b"2024-06-01 01:00", b"2024-06-41 01:00"),
        c_dat=good.replace(b"10.25", b"10,25"),
        d_nc=netcdf3(series())[:-90],
        e_gz=gzip.compress(good)[:-30],
    )
    with pytest.raises(InputError, match="4 files cannot be read") as error:
        open_dataset(tmp_path)
    for place in ("b.dat, line 6", "c.dat, line 7", "d.nc is truncated", "e.gz cannot be unzipped"):
        assert place in str(error.value)


def test_a_renamed_column_is_noticed_and_can_be_followed(tmp_path, capsys):
    whole = series()
    write_files(tmp_path, a=toa5(whole[:20]), b=toa5(whole[20:].rename(columns={"BP": "Baro"})))
    with pytest.warns(InputWarning, match=r"rename=\{'BP': 'Baro'\}"):
        assert open_dataset(tmp_path).Baro.count() == 28
    assert_allclose(open_dataset(tmp_path, rename={"BP": "Baro"}).Baro, whole.BP)
    main(["inspect", str(tmp_path)])
    assert "--rename 'BP=Baro'" in capsys.readouterr().err.replace('"', "'")
    main(["inspect", str(tmp_path), "--rename", "BP=Baro", "--utc-offset", "-07:00"])
    assert capsys.readouterr().err == ""
    with pytest.raises(InputError, match="two variables called 'RH'"):
        open_dataset(tmp_path, rename={"AirTC": "RH"})


def test_another_stations_file_is_noticed(tmp_path):
    whole = series()
    write_files(tmp_path, a=toa5(whole[:20]), b=toa5(whole[20:], station="Vale"))
    with pytest.warns(InputWarning, match="from the station 'Vale'"):
        assert_holds(open_dataset(tmp_path), whole)


def set_back(frame, row, by):
    """Return a frame whose clock is set back from this row on."""
    return frame.set_axis(
        frame.index.where(np.arange(len(frame)) < row, frame.index - pd.Timedelta(by))
    )


@pytest.mark.parametrize(
    ("by", "cut", "message", "rows"),
    [
        ("2h", None, "line 25: the time jumps from 2024-06-01 10:00:00 to", 48),
        ("30min", None, "line 25: the time .* is repeated", 48),
        ("9000D", None, "line 25: the time jumps", 48),
        ("2h", 20, "repeats 4 time", 44),
        ("100min", 20, "line 5: 3 time.s. fall between", 48),
    ],
)
def test_a_clock_that_is_set_back_is_noticed(tmp_path, by, cut, message, rows):
    frame = set_back(series(), 20, by)
    if cut:
        write_files(tmp_path, a=toa5(frame[:cut]), b=toa5(frame[cut:]))
    else:
        write_files(tmp_path, a=toa5(frame))
    with pytest.warns(InputWarning, match=message) as warned:
        assert open_dataset(tmp_path).sizes["time"] == rows
    assert len(warned) == 1


@pytest.mark.parametrize(
    ("row", "stamp"), [(0, "1990-01-01"), (9, "1990-01-01"), (9, "2099-01-01"), (47, "2099-01-01")]
)
def test_a_stray_stamp_is_named_and_the_advice_leaves_it_out(tmp_path, row, stamp):
    whole = series()
    frame = whole.set_axis(whole.index.where(np.arange(48) != row, stamp))
    if stamp < "2000":
        option, day = "start", "2024-06-01"
    else:
        option, day = "end", "2024-06-02" if row == 47 else "2024-06-03"
    with pytest.warns(InputWarning, match=f"line {row + 5}: .*{option}='{day}'") as warned:
        open_dataset(write_files(tmp_path, a=toa5(frame)))
    assert len(warned) == 1
    assert_holds(open_dataset(tmp_path, **{option: day}), whole.drop(whole.index[row]))


def test_downloads_that_were_appended_or_rows_that_were_sorted_need_no_warning(tmp_path):
    whole = series()
    write_files(
        tmp_path,
        a=toa5(whole[:30]) + toa5(whole[10:]),
        b=plain_csv(whole.sample(frac=1, random_state=1)),
    )
    assert_holds(open_dataset(tmp_path / "a"), whole)
    assert_holds(open_dataset(tmp_path / "b"), whole)


def test_two_instruments_lie_side_by_side_on_the_union_of_their_times(tmp_path):
    met = series().assign(Batt=12.0)
    soil = series(60).set_axis(["Tsoil", "SWC", "x"], axis=1).assign(Batt=13.0)
    write_files(tmp_path, a=toa5(met), b=toa5(soil[5:], station="Pit"))
    with pytest.warns(InputWarning, match="Its own are now 'Batt_file2'"):
        ds = open_dataset(tmp_path)
    assert (ds.sizes["time"], ds.BP.count(), ds.Tsoil.count()) == (60, 48, 55)
    assert (ds.Batt.max(), ds.Batt_file2.min()) == (12, 13)


def test_start_and_end(tmp_path):
    whole = series()
    FORMATS["netCDF"](tmp_path / "a", whole[:30])
    write_files(tmp_path, b=plain_csv(whole[30:]))
    assert_holds(
        open_dataset(tmp_path, start="2024-06-01 01:00", end="2024-06-01 20:00"), whole[1:39]
    )
    zoned = {"utc_offset": -7, "end": "2024-06-01T08:00Z"}
    assert_holds(open_dataset(tmp_path, **zoned), whole[:1])
    with pytest.raises(InputError, match=r"leave nothing.*from 2024-06-01"):
        open_dataset(tmp_path, start="2025")
    with pytest.raises(InputError, match="start='soon' is no time"):
        open_dataset(tmp_path, start="soon")


def smet(frame, site, zone, altitude):
    """Return a frame as the bytes of a SMET file, which states its site and its UTC offset."""
    head = f"SMET 1.1 ASCII\n[HEADER]\nstation_id = {site}\nlatitude = 46.8\nlongitude = 9.8\n"
    head += f"altitude = {altitude}\nnodata = -999\ntz = {zone}\nfields = timestamp P TA RH\n"
    head += "units_offset = 0 0 273.15 0\nunits_multiplier = 1 1000 1 0.01\n[DATA]\n"
    return (
        head + frame.to_csv(sep="\t", header=False, date_format="%Y-%m-%dT%H:%M", na_rep="-999")
    ).encode()


def test_sites_lie_along_site_and_different_offsets_go_on_utc(tmp_path):
    whole = series()
    write_files(
        tmp_path,
        a=smet(whole[:20], "B", 1, 1600),
        b=smet(whole[20:], "B", 1, 1600),
        c=smet(whole.mask(whole == 10), "A", -5.5, 1500),
    )
    ds = open_dataset(tmp_path)
    assert (ds.P.dims, ds.site.values.tolist(), ds.time.utc_offset) == (
        ("site", "time"),
        ["A", "B"],
        "+00:00",
    )
    assert ds.altitude.values.tolist() == [1500, 1600]
    assert_array_equal(ds.P.sel(site="B").dropna("time").time, whole.index - pd.Timedelta("1h"))
    assert_allclose(ds.TA.sel(site="A").dropna("time"), whole.AirTC[1:] + 273.15)
    both, alone = (
        d.baro.sea_level(over="water").sea_level_pressure
        for d in (ds, open_dataset(tmp_path / "c"))
    )
    assert_allclose(both.sel(site="A").dropna("time"), alone[1:])
    assert open_dataset(tmp_path / "[ab]").time.utc_offset == "+01:00"
    write_files(tmp_path, d=plain_csv(whole))
    with pytest.raises(InputError, match="d does not say of which"):
        open_dataset(tmp_path)


@pytest.mark.parametrize("how", ["loggers", "attributes", "coordinates", "columns"])
def test_sites_by_other_marks(tmp_path, how):
    for number, site in enumerate("AB"):
        frame, path = series()[number:] + number, tmp_path / site
        ds = as_dataset(frame)
        if how == "loggers":
            path.write_bytes(toa5(frame, station=site))
        elif how == "columns":
            frame.assign(site=site).to_csv(path)
        elif how == "attributes":
            ds.assign_attrs(site_id=site, latitude=40 + number).to_netcdf(path, engine="netcdf4")
        else:
            ds.assign_coords(site=site, latitude=40.0 + number).to_netcdf(path, engine="netcdf4")
    ds = open_dataset(tmp_path)
    assert_allclose(ds.BP.sel(site="B"), [np.nan, *series().BP[1:] + 1])
    if how in ("attributes", "coordinates"):
        assert ds.BP.chunks
        assert (ds.latitude.values.tolist(), ds.attrs) == ([40, 41], {})


def test_a_given_offset_is_for_the_files_that_state_none(tmp_path):
    whole = series()
    on_utc = whole[20:].tz_localize("Etc/GMT-2").rename(columns=lambda n: f"{n} ({UNITS[n]})")
    write_files(tmp_path, a=plain_csv(whole[:20]), b=on_utc.to_csv().encode())
    with pytest.warns(InputWarning) as warned:
        open_dataset(tmp_path)
    assert "Give theirs with utc_offset=" in str(warned[-1].message)
    ds = open_dataset(tmp_path, utc_offset="+2")
    assert_holds(ds, whole.shift(-2, "h"))
    assert (
        open_dataset(tmp_path / "b", utc_offset="+2").time.utc_offset
        == ds.time.utc_offset
        == "+00:00"
    )
    result = open_dataset(tmp_path / "a", utc_offset=5.75).baro.altimeter(altitude=1656)
    daily = xneon.average(result, "altimeter_setting", period="1D")
    assert result.time.utc_offset == daily.time.utc_offset == "+05:45"
    with pytest.raises(InputError, match="'CET' is no offset"):
        open_dataset(tmp_path, utc_offset="CET")


def test_an_earlier_result_in_the_folder_is_replaced_but_no_input_is(tmp_path):
    FORMATS["netCDF"](tmp_path / "a.nc", series()[:20])
    write_files(tmp_path, b_csv=plain_csv(series()[20:]))
    command = ["sea-level", str(tmp_path), "--altitude", "1656", "--latitude", "40", "-o"]
    for name in ("slp.csv", "slp.csv", "slp.nc", "slp.nc"):
        assert (
            main([*command, str(tmp_path / name), "--exclude", "slp.csv" if "nc" in name else "x"])
            == 0
        )
    assert [main([*command, str(tmp_path / name)]) for name in ("a.nc", "b.csv")] == [2, 2]


def test_zarr_is_lazy_in_a_folder_or_a_zip(tmp_path, no_compute):
    FORMATS["Zarr"](tmp_path / "site.zarr", series())
    with zipfile.ZipFile(tmp_path / "site.zip", "w") as archive:
        for file in (tmp_path / "site.zarr").rglob("*"):
            archive.write(file, file.relative_to(tmp_path / "site.zarr"))
    for name in ("site.zarr", "site.zip"):
        with no_compute():
            ds = open_dataset(tmp_path / name)
        assert ds.BP.chunks
        assert_holds(ds, series())
    (tmp_path / "site.zarr/BP/zarr.json").write_text("{")
    with pytest.raises(InputError, match="Zarr store that is damaged"):
        open_dataset(tmp_path / "site.zarr")


@pytest.mark.parametrize("lazy", [False, True])
def test_process_takes_the_averages_that_end_in_its_window(tmp_path, lazy):
    whole = series(120, "2024-06-01 00:01", "1min")
    ds = open_dataset(write_files(tmp_path, a=toa5(whole)))
    result = (ds.chunk() if lazy else ds).baro.process(sample_period="1min")
    assert_array_equal(result.time, pd.date_range("2024-06-01", periods=4, freq="30min"))
    assert_allclose(result.air_pressure, whole.BP.to_numpy().reshape(4, 30).mean(axis=1))
    assert_array_equal(ds.baro.screen(sample_period="1min").time, ds.time)


@pytest.mark.filterwarnings("error::UserWarning")
def test_notes_beside_netcdf_do_not_stop_it_and_what_is_opened_can_be_saved(data, tmp_path):
    (site := tmp_path / "site").mkdir()
    shutil.copy(next(data.glob("stations/gucmetM1*")), site / "met.cdf")
    write_files(site, log_csv=b"date,what\n2023-03-01,cleaned, at last\n")
    with pytest.warns(InputWarning, match=r"log\.csv is no table .line 2 has 3 cells"):
        ds = open_dataset(site)
    for opened in (ds, open_dataset(data / "field/text/TOB1_full9.dat")):
        opened.to_netcdf(tmp_path / "saved.nc")
        assert_array_equal(open_dataset(tmp_path / "saved.nc").time_bounds, opened.time_bounds)


def test_two_instruments_keep_their_own_altitudes(tmp_path):
    for name, altitude in (("BP", 1656.0), ("RH", 1660.0)):
        as_dataset(series()[[name]]).assign(altitude=altitude).to_netcdf(tmp_path / f"{name}.nc")
    with pytest.warns(InputWarning, match=r"RH\.nc.*now 'altitude_file2'"):
        ds = open_dataset(tmp_path)
    assert (ds.altitude, ds.altitude_file2) == (1656, 1660)
