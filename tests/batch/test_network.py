"""A network in one run, and its outputs as one Dataset. All sites are simulated."""

import hashlib
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from tests.io.neon.downloads import save, table
from xneon import InputError, InputWarning
from xneon.cli._main import main

ALTITUDES = {"coast": 12.5, "fen": 340.0, "mesa": 1656.0, "peak": 3490.25, "007": 870.0}
STEPS = """
[[steps]]
call = "baro.process"
sample_period = "1min"
calibration = { measurement_uncertainty = 0.024 }
uncertainty = "budget"

[[steps]]
call = "baro.sea_level"
uncertainty = "budget"
"""
ALTIMETER = '[[steps]]\ncall = "baro.altimeter"\n'
ZARR = 'output_format = "zarr"\n'


def readings(site, days=3):
    time = pd.date_range("2024-05-30", periods=days * 1440, freq="1min", name="TIMESTAMP")
    wave = np.sin(np.arange(len(time)) / 229)
    noise = np.random.default_rng(len(site)).normal(0, 0.02, len(time))
    pressure = 1013 * np.exp(-ALTITUDES[site] / 8300) + 2 * wave + noise
    columns = {"BP": pressure, "AirTC": 15 + 5 * wave, "RH": 50 - 9 * wave}
    return pd.DataFrame(columns, time).round(3)


def toa5(path, rows, program="met.CR1X"):
    units = {"BP": "hPa", "AirTC": "Deg C", "RH": "%", "BattV": "Volts"}
    header = (
        f'"TOA5","{path.parent.name}","CR1000X","1","Std.05","CPU:{program}","1","Met"\n'
        f'"TIMESTAMP",{",".join(rows)}\n"TS",{",".join(map(units.get, rows))}\n'
        f'""{",Smp" * len(rows.columns)}\n'
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(header + rows.to_csv(header=False, date_format="%Y-%m-%d %H:%M:%S"))


def write_archives(folder):
    for site in ALTITUDES:
        rows, messy = readings(site), folder / "messy" / site
        toa5(folder / "clean" / site / "Met.dat", rows)
        first, second = rows[: 2000 if site == "coast" else 1440], rows[1440:]
        if site == "mesa":
            second = second.assign(BattV=12.5)[["BattV", "RH", "BP", "AirTC"]]
        if site == "peak":
            stray = rows[:1].set_axis(pd.to_datetime(["1990-01-01"]))
            second = pd.concat([second[:99], stray, second[99:]])
        toa5(messy / "Met_1.dat", first)
        toa5(messy / "Met_2.dat", second, "met_v2.CR1X" if site == "mesa" else "met.CR1X")
    shutil.copy(folder / "messy/fen/Met_1.dat", folder / "messy/fen/Met_1.dat.backup")
    (folder / "messy/007/Met_3.dat").touch()
    lines = [f"{s.upper().lstrip('0')};{z};40,5;-105,25;near a road" for s, z in ALTITUDES.items()]
    text = "Site;Altitude (m);Lat;Lon;Notes\r\n" + "\r\n".join(lines).replace(".", ",")
    (folder / "sites.csv").write_text(text, encoding="utf-8-sig")


@pytest.fixture
def run(client):
    return lambda path, **options: xneon.reprocess(path, client=client, **options)


@pytest.mark.slow
def test_a_messy_archive_is_done_in_the_first_run_and_equals_the_clean_one(
    tmp_path, recipe, run, capsys, cf_errors, no_compute
):
    write_archives(tmp_path)
    steps = f'site_table = "sites.csv"\n{STEPS}'
    assert set(run(recipe(steps, inputs='"clean/*"', output='"ideal"')).status) == {"done"}
    with pytest.warns(InputWarning) as warned:
        report = run(recipe(ZARR + steps, inputs='"messy/*"'))
    assert set(report.status) == {"done"}
    assert sorted(str(w.message).split(":")[0] for w in warned) == ["007", "peak"]
    assert "read.drop_strays=false" in report.warnings["peak"][0]
    assert report.files_read["coast"] == ["Met_1.dat", "Met_2.dat"]
    assert report.left_out["007"] == [str(tmp_path / "messy/007/Met_3.dat")]
    assert (report.start["peak"], report.end["peak"]) == (
        "2024-05-30T00:00:00",
        "2024-06-02T00:00:00",
    )
    printed = capsys.readouterr()
    assert "not used: Notes." in printed.out
    assert not printed.err

    ds, ideal = (xneon.open_dataset(tmp_path / name) for name in ("out", "ideal"))
    with no_compute():
        mean = xneon.average(ds, "sea_level_pressure", dim="site", uncertainty="budget")
    assert ds.sea_level_pressure.dims == ("site", "time")
    assert ds.sea_level_pressure_flag.dtype == np.int8
    assert ds.altitude.to_series().to_dict() == ALTITUDES
    assert_array_equal(ds.longitude, -105.25)
    for name in ideal.data_vars:
        assert_array_equal(ds[name], ideal[name])
    direct = xneon.open_dataset(tmp_path / "clean/peak")
    air = [xneon.average(direct, name, period="30min") for name in ("AirTC", "RH")]
    air = xr.merge([direct.baro.process(sample_period="1min"), *air], compat="override")
    expected = air.baro.sea_level(altitude=3490.25, latitude=40.5).sea_level_pressure
    assert_allclose(ds.sea_level_pressure.sel(site="peak"), expected)

    # Each barometer has an error of its own, but all sites share the model's lapse rates.
    budget = ds.sea_level_pressure_budget.compute()
    shared = budget.sea_level_pressure_source.str.contains("lapse_rate")
    rows = xr.where(shared, budget.mean("site") ** 2, (budget**2).sum("site") / 25)
    assert shared.sum() == 2
    assert_allclose(
        mean.sea_level_pressure_uncertainty, rows.sum("sea_level_pressure_source") ** 0.5
    )

    one = xr.load_dataset(tmp_path / "ideal/peak.nc")
    assert (one.site.item(), one.altitude.item(), one.latitude.item()) == ("peak", 3490.25, 40.5)
    process, reduction = json.loads(one.xneon_steps)
    assert process["arguments"]["period"] == "30min"
    assert process["arguments"]["calibration"][0]["measurement_uncertainty"] == 0.024
    assert (reduction["call"], reduction["arguments"]["altitude"]) == (
        "baro.sea_level",
        "3490.25 m",
    )
    assert cf_errors(tmp_path / "ideal/peak.nc") == []
    joined = xr.open_mfdataset(
        str(tmp_path / "ideal/*.nc"),
        combine="nested",
        concat_dim="site",
        coords="different",
        compat="equals",
    )
    assert_array_equal(joined.sea_level_pressure, ideal.sea_level_pressure)


def test_sites_that_differ_in_span_units_and_sources_are_one_dataset(
    tmp_path, recipe, run, simulate
):
    def declared(ds, *sources):
        for source in sources:
            ds = xneon.set_uncertainty(ds, "PA", "0.03 kPa", source=source)
        return ds

    site = simulate(days=1).isel(time=slice(None, None, 360))
    other = site.isel(time=slice(12, None)).assign(PA=(site.PA * 10).assign_attrs(units="hPa"))
    declared(site, "calibration").to_netcdf(tmp_path / "archive/a.nc")
    declared(other, "drift", "calibration").to_netcdf(tmp_path / "archive/b.nc")
    (tmp_path / "archive/c.nc").write_bytes(bytes(range(256)))
    report = run(recipe(ALTIMETER + 'uncertainty = "budget"'), progress=False)
    assert report.missing["a"] == 0
    with pytest.warns(InputWarning, match=r"without c \(failed\)"):
        ds = xneon.open_dataset(tmp_path / "out")
    assert ds.site.values.tolist() == ["a", "b"]
    late = ds.isel(time=slice(12, None))
    assert_allclose(late.altimeter_setting[1], late.altimeter_setting[0])
    assert_array_equal(ds.altimeter_setting_flag[1], [1] * 12 + [0] * 12)
    assert ds.altimeter_setting_flag.dtype == np.int8
    assert ds.altimeter_setting_source.values.tolist() == ["PA (calibration)", "PA (drift)"]
    mean = xneon.average(late, "altimeter_setting", dim="site").altimeter_setting_uncertainty
    # Three independent errors of one size, each with half the weight.
    assert_allclose(mean, late.altimeter_setting_uncertainty[0] * np.sqrt(3) / 2)


def test_one_output_outputs_without_time_and_those_of_neon_lie_along_site(
    tmp_path, recipe, run, simulate
):
    simulate(days=0.01).to_netcdf(tmp_path / "archive/a.nc")
    run(recipe(ALTIMETER), progress=False)
    assert xneon.open_dataset(tmp_path / "out").altimeter_setting.sizes == {"site": 1, "time": 86}
    simulate(days=0.02, seed=1).to_netcdf(tmp_path / "archive/b.nc")
    run(recipe('[[steps]]\ncall = "average"\nvariable = "PA"\ndim = "time"'), progress=False)
    ds = xneon.open_dataset(tmp_path / "out")
    assert_array_equal(ds.PA_count, [86, 173])
    assert_array_equal(ds.altitude, [1650, 1651])

    for site, position, tag in (
        ("ABCD", "000.040", "RELEASE-2025"),
        ("WXYZ", "003.000", "PROVISIONAL"),
    ):
        (folder := tmp_path / "neon" / f"{site}.{tag}").mkdir(parents=True)
        save(folder, table("tempRH", 10), site, position, "00098 RH")
    steps = '[[steps]]\ncall = "tgas.saturation_vapor_pressure"'
    run(recipe(steps, inputs='"neon/*"', output='"joined"'), progress=False)
    ds = xneon.open_dataset(tmp_path / "joined")
    assert ds.site.values.tolist() == ["ABCD", "WXYZ"]
    assert_array_equal(ds.saturation_vapor_pressure_flag[..., 0], [[0, 1], [1, 0]])
    assert "RELEASE-2025" in ds.neon_releases
    assert "PROVISIONAL" in ds.neon_releases


def test_sites_with_other_windows_are_not_given_the_first_ones_bounds(
    tmp_path, recipe, run, simulate
):
    for name in "ab":
        simulate(days=0.1).to_netcdf(tmp_path / f"archive/{name}.nc")
    steps = '[[steps]]\ncall = "average"\nvariable = "PA"\nperiod = "1h"'
    run(recipe(steps, '[sites.b.average]\nperiod = "30min"'), progress=False)
    with pytest.raises(InputError, match=r"b\.nc has windows of 0 days 00:30:00.*exclude="):
        xneon.open_dataset(tmp_path / "out")
    assert xneon.open_dataset(tmp_path / "out", exclude="b.*").site.item() == "a"


def test_the_summary_counts_the_times_that_have_no_row(tmp_path, recipe, simulate, capsys):
    site = simulate(days=1).isel(time=np.r_[:4320, 6480:8640])
    site["PA_flag"] = ("time", (np.arange(6480) < 864).astype("i1"))
    site.PA[-432:] = np.nan
    site.to_netcdf(tmp_path / "archive/a.nc")
    report = xneon.reprocess(recipe(ALTIMETER))
    assert (report.missing["a"], report.flagged["a"]) == (0.3, 0.1)
    assert "30.0 %   10.0 %" in capsys.readouterr().out
    entry = json.loads((tmp_path / "out/manifest.json").read_text())["inputs"]["a"]
    assert entry["shares"] == {"altimeter_setting": {"missing": 0.3, "flagged": 0.1}}
    assert xneon.reprocess(recipe(ALTIMETER), progress=False).missing["a"] == 0.3


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_verify_names_the_damaged_outputs_and_has_them_redone(
    tmp_path, recipe, run, simulate, suffix, capsys
):
    for name in "abc":
        simulate(days=0.1).to_netcdf(tmp_path / f"archive/{name}.nc")
    path = recipe(ZARR * (suffix == "zarr") + ALTIMETER)
    with pytest.raises(InputError, match="nothing to verify"):
        xneon.reprocess(path, verify=True)
    run(path, progress=False)
    assert main(["reprocess", str(path), "--verify"]) == 0
    damaged = tmp_path / "out" / ("b.nc" if suffix == "nc" else "b.zarr/altimeter_setting/0")
    whole = damaged.read_bytes()
    if suffix == "nc":
        entry = json.loads((tmp_path / "out/manifest.json").read_text())["inputs"]["b"]
        assert entry["output_sha256"] == hashlib.sha256(whole).hexdigest()
    damaged.write_bytes(whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:])
    capsys.readouterr()
    # It needs none of the inputs.
    away = (tmp_path / "archive").rename(tmp_path / "tape")
    assert main(["reprocess", str(path), "--verify"]) == 1
    away.rename(tmp_path / "archive")
    printed = capsys.readouterr().out
    assert f"b.{suffix} is damaged: its checksum has changed" in printed
    assert "2 verified, 1 failed" in printed
    assert run(path, progress=False).status.tolist() == ["skipped", "done", "skipped"]
    assert set(xneon.reprocess(path, verify=True, progress=False).status) == {"verified"}
    assert not list((tmp_path / "out").glob(".xneon-*"))
