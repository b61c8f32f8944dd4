"""NEON downloads: real ones, and small simulated ones for what those lack."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from tests.io.neon.downloads import STARTS, save, save_positions, table, zipped
from xneon import InputError, InputWarning
from xneon.io import _archive


@pytest.fixture(scope="module")
def puum(data):
    return xneon.open_neon(data / "neon/puum")


def test_stacked_tables_of_three_products(puum, data):
    assert dict(puum.sizes) == {"site": 1, "time": 2928, "hygrometer": 2, "plate": 3, "bounds": 2}
    assert puum.hygrometer.values.tolist() == ["002.000", "000.060"]
    assert puum.time_bounds.dims == ("time", "bounds")
    assert puum.dew_point.attrs["saturation_phase"] == "auto"
    assert puum.relative_humidity.attrs["saturation_phase"] == "water"
    rows = pd.read_csv(data / "neon/puum/SHF_30min.csv").query("horizontalPosition == 2")
    plate = puum.sel(site="PUUM", plate="002.501")
    assert_allclose(plate.soil_heat_flux, rows.SHFMean)
    assert_allclose(plate.soil_heat_flux_uncertainty, rows.SHFExpUncert / 2)
    assert_array_equal(plate.soil_heat_flux_flag, rows.finalQF != 0)
    assert_array_equal(plate.soil_heat_flux_count, rows.SHFNumPts.fillna(0))


@pytest.mark.slow
def test_a_download_is_valid_cf(puum, data, cf_errors):
    assert cf_errors(puum.isel(time=slice(4))) == []
    assert cf_errors(xneon.open_neon(data / "neon/blde")) == []


def test_blde_has_its_altitude_and_its_blanks(data):
    ds = xneon.open_neon(data / "neon/blde").sel(site="BLDE")
    assert (ds.altitude.item(), ds.latitude.item()) == (2032.36, 44.951368)
    assert ds.sizes["time"] == (31 + 29) * 48
    assert np.isnan(ds.air_pressure[0])
    assert ds.air_pressure_flag[0] == 1
    assert ds.air_pressure[-1] == 78.6161


def test_the_engine_reads_the_other_period(data):
    ds = xr.open_dataset(
        data / "neon/blde", engine="neon", period="1min", drop_variables="air_pressure_count"
    )
    assert ds.sizes["time"] == 31 * 1440
    assert ds.air_pressure[0, -1] == 80.22032
    assert "air_pressure_count" not in ds


def test_cper_has_one_row_for_each_half_hour(data):
    ds = xneon.open_neon(data / "neon/cper").sel(site="CPER")
    assert_array_equal(ds.time, pd.date_range("2016-12-31 23:30", "2017-02-28 23:30", freq="30min"))
    assert (ds.air_pressure_count[0], ds.air_pressure_flag[0]) == (180, 0)
    assert ds.neon_sea_level_pressure_flag[0] == 1


@pytest.mark.parametrize("site", ["blde", "cper", "harv"])
def test_a_zip_of_zips_is_read_like_its_folder(data, tmp_path, site):
    folder = data / "neon" / site
    files = [file for file in folder.rglob("*.csv") if "_1min" not in file.name]
    inner = {
        f"{n}/{file.parent.name}.zip": zipped({file.name: file.read_bytes()})
        for n, file in enumerate(files)
    }
    (tmp_path / "NEON_all.zip").write_bytes(zipped(inner | {"__MACOSX/._0.zip": b"fork"}))
    xr.testing.assert_identical(xneon.open_neon(tmp_path / "*.zip"), xneon.open_neon(folder))
    assert [path.name for path in tmp_path.iterdir()] == ["NEON_all.zip"]


def test_another_product_is_named(data, tmp_path):
    other = data / "neon/other/NEON_size-dust-particulate.zip"
    with pytest.raises(InputError, match=r"DP1\.00017.*It reads DP1\.00004"):
        xneon.open_neon(other)
    with pytest.warns(InputWarning, match=r"DP1\.00017"):
        assert "air_pressure" in xneon.open_neon(other, save(tmp_path, table()))


def test_sites_and_products_share_one_grid(tmp_path):
    save(tmp_path, table())
    save(tmp_path, table(values=[90.0, 91.0], starts=STARTS[2:]), site="WXYZ")
    for position, value in (("000.040", 1.0), ("200.000", 2.0), ("003.000", 3.0)):
        save(tmp_path, table("tempRH", value), position=position, kind="00098 RH")
    ds = xneon.open_neon(tmp_path)
    assert_array_equal(ds.air_pressure.sel(site="WXYZ"), [np.nan, np.nan, 90, 91])
    assert_array_equal(ds.air_pressure_flag.sel(site="WXYZ"), [1, 1, 0, 0])
    assert_array_equal(ds.air_temperature.isel(site=0, time=0), [3, 1, 2])


def test_the_latest_publication_wins(tmp_path):
    late = save(tmp_path, table(values=[70.0], starts=STARTS[:1]), stamp="20250101")
    early = save(tmp_path, table())
    for paths in ((late, early), ([early, late],)):
        assert_array_equal(xneon.open_neon(*paths).air_pressure, [[70, 80.25, 80.125, 80]])


def test_rows_that_contradict_each_other_are_refused(tmp_path):
    with pytest.raises(InputError, match="different values for ABCD at 2024-01-31 23:00"):
        xneon.open_neon(save(tmp_path, pd.concat([table(), table(values=70.0)])))
    barometers = save(tmp_path, table()), save(tmp_path, table(), position="000.035")
    with pytest.raises(InputError, match="two barometers"):
        xneon.open_neon(*barometers)


def test_an_expanded_package_has_metrics_and_reviews(tmp_path, cf_errors):
    frame = table(
        staPresRangePassQM=70,
        staPresRangeFailQM=20,
        staPresRangeNAQM=10,
        staPresAlphaQM=20,
        staPresFinalQFSciRvw=[None, 0, 1, None],
        staPresFinalQF=[0, 0, 0, None],
    )
    ds = xneon.open_neon(save(tmp_path, frame))
    assert_array_equal(ds.air_pressure_flag, [[0, 0, 1, 1]])
    metrics = ds.air_pressure_quality_metrics.isel(site=0, time=0).sel(air_pressure_test="range")
    assert metrics.to_series().to_dict() == {"pass": 70, "fail": 20, "na": 10}
    assert (ds.air_pressure_alpha == 20).all()
    assert cf_errors(ds) == []


def test_positions_are_matched_by_date_and_publication(tmp_path):
    save(tmp_path, table())
    save_positions(tmp_path, "000.025,2010-01-01T00:00:00Z,,9,1000", stamp="20240201")
    save_positions(
        tmp_path,
        "000.025,2010-01-01T00:00:00Z,2024-02-01T00:00:00Z,2,1000",
        "000.025,2024-02-01T00:00:00Z,,3,1000",
    )
    save(tmp_path, table("SHF"), position="001.501", kind="00040 SHF")
    save_positions(tmp_path, "1.501,1/1/2010 0:00,,-0.08,990", number="00040")
    save(tmp_path, table("RH"), position="000.060", kind="00098 RH")
    save_positions(tmp_path, "0.06,2010-01-01,,30,1000", number="00098")
    ds = xneon.open_neon(tmp_path)
    assert_array_equal(ds.altitude, [[1002, 1002, 1003, 1003]])
    assert_array_equal(ds.depth, [[0.08]])
    assert_array_equal(ds.hygrometer_altitude, [[1030]])
    assert_array_equal(ds.longitude, [-105.25])


def test_data_outside_the_positions_dates_get_no_altitude(tmp_path):
    save(tmp_path, table())
    save_positions(tmp_path, "000.025,2024-02-01T00:00:00Z,,3,1000")
    with pytest.warns(InputWarning, match="do not cover ABCD 000.025"):
        assert_array_equal(xneon.open_neon(tmp_path).altitude, [[np.nan, np.nan, 1003, 1003]])


def test_a_real_positions_file_of_2022(data, tmp_path):
    source = next((data / "neon/other").glob("*sensor_positions*"))
    (tmp_path / source.name.replace("00002", "00004")).write_bytes(source.read_bytes())
    save(tmp_path, table(), site="BARR", position="000.020")
    assert xneon.open_neon(tmp_path).altitude.item() == 6.52


@pytest.mark.parametrize(
    "csv",
    [
        {"index": True, "na_rep": "NA", "date_format": "%Y-%m-%d %H:%M:%S"},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M", "encoding": "utf-8-sig"},
        {"sep": "\t", "encoding": "utf-16", "date_format": "%m/%d/%Y %H:%M"},
    ],
)
def test_a_stacked_table_saved_again_under_any_name(tmp_path, csv):
    frame = table("RH", siteID="ABCD", horizontalPosition=2, verticalPosition=0)
    frame.rename(columns=str.upper).to_csv(tmp_path / "humidity.csv", **{"index": False} | csv)
    ds = xneon.open_neon(tmp_path)
    assert_array_equal(ds.time, STARTS)
    assert_array_equal(
        ds.relative_humidity.sel(site="ABCD", hygrometer="002.000"), [80.5, 80.25, 80.125, 80]
    )


def test_a_renamed_monthly_file_has_lost_its_site(tmp_path):
    with pytest.warns(InputWarning, match="shows no site"):
        ds = xneon.open_neon(save(tmp_path, table()).rename(tmp_path / "pressure.csv"))
    assert ds.site.item() == "unknown"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-16], "truncated.*line 5"),
        (lambda text: "", "is empty"),
        (lambda text: text.replace("80.25", "8.025.000"), "line 3.*is not a number"),
        (lambda text: text.replace("staPresMean", "mean"), "no column staPresMean"),
        (lambda text: text.replace(":00Z", ":00+05:45"), "not a window's start"),
    ],
)
def test_a_damaged_table_is_refused(tmp_path, change, message):
    path = save(tmp_path, table())
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=message):
        xneon.open_neon(path)


def test_what_is_not_there_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no NEON data table"):
        xneon.open_neon(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        xneon.open_neon(tmp_path / "absent.zip")
    with pytest.raises(InputError, match=r"no 1-minute table.*period='30min'"):
        xneon.open_neon(save(tmp_path, table()), period="1min")
    with pytest.raises(InputError, match="period='often'"):
        xneon.open_neon(tmp_path, period="often")


def test_damaged_zips_and_those_beyond_the_limits_are_refused(tmp_path, monkeypatch):
    def refusal(content):
        (tmp_path / "NEON.zip").write_bytes(content)
        with pytest.raises(InputError) as refused:
            xneon.open_neon(tmp_path / "NEON.zip")
        return str(refused.value)

    path = save(tmp_path, table())
    nested = whole = zipped({path.name: path.read_bytes()})
    assert "download it again" in refusal(whole[: len(whole) // 2])
    assert "download it again" in refusal(whole[:150] + bytes(8) + whole[158:])
    for _ in range(5):
        nested = zipped({"inner.zip": nested})
    assert "nested more than 5 deep" in refusal(nested)
    monkeypatch.setattr(_archive, "FREE_BYTES", 2**20)
    bomb = zipped({"inner.zip": zipped({"zeros.csv": bytes(2**23)})})
    assert "unpacks to more than" in refusal(bomb)
    monkeypatch.setattr(_archive, "MOST_BYTES_PER_FILE", 2**22)
    assert "holds a file of more than" in refusal(bomb)


def test_one_download_is_one_source_of_uncertainty_and_two_are_two(tmp_path):
    def sources(path):
        mean = xneon.open_neon(path).baro.altimeter(altitude=1656, uncertainty="budget")
        return set(mean.altimeter_setting_source_identity.values)

    one, other = save(tmp_path, table()), save(tmp_path, table(), site="WXYZ")
    assert sources(one) == sources(one)
    assert sources(one).isdisjoint(sources(other))


def test_a_flag_of_minus_one_is_kept_and_still_objects(tmp_path, cf_errors):
    frame = table(staPresFinalQF=[0, -1, 1, None], corPres=101, corPresTempQF=[-1, 0, 1, None])
    ds = xneon.open_neon(save(tmp_path, frame))
    assert_array_equal(ds.air_pressure_flag, [[0, -1, 1, 1]])
    assert_array_equal(ds.neon_sea_level_pressure_temperature_flag, [[-1, 0, 1, 1]])
    assert_array_equal(ds.baro.altimeter(altitude=1900).altimeter_setting_flag, [[0, 1, 1, 1]])
    assert xneon.average(ds.isel(time=[1]), "air_pressure", dim="time").air_pressure_flag == 1
    assert cf_errors(ds) == []


def test_each_month_keeps_its_release_and_so_do_the_results(tmp_path, data):
    tags = {"2023-11": "RELEASE-2025", "2023-12": "RELEASE-2025", "2024-01": "PROVISIONAL"}
    for month, tag in tags.items():
        folder = tmp_path / f"NEON.D01.ABCD.DP1.00004.001.{month}.basic.20250101T000000Z.{tag}"
        folder.mkdir()
        save(folder, table(starts=pd.date_range(month, periods=4, freq="30min")))
    stacked = table("RH", siteID="WXYZ", release=["RELEASE-2024"] * 2 + ["", "NA"])
    stacked.to_csv(tmp_path / "RH_30min.csv", index=False)
    result = xneon.open_dataset(tmp_path).baro.altimeter(altitude=1900)
    assert result.neon_releases.splitlines() == [
        "ABCD DP1.00004 2023-11 to 2023-12: RELEASE-2025",
        "ABCD DP1.00004 2024-01: PROVISIONAL",
        "WXYZ DP1.00098 2024-01: RELEASE-2024",
        "WXYZ DP1.00098 2024-02: not stated",
    ]
    assert xneon.open_neon(data / "neon/blde").neon_releases.endswith("2020-02: RELEASE-2021")


def test_position_rows_that_overlap_and_disagree_are_refused(tmp_path):
    save(tmp_path, table())
    first = "000.025,2010-01-01T00:00:00Z,,2,1000"
    save_positions(tmp_path, first, "000.025,2024-02-01T00:00:00Z,,3,1000")
    with pytest.raises(InputError, match=r"ABCD 000.025 overlap from 2024-02-01.*2.0 or 3.0"):
        xneon.open_neon(tmp_path)
    # Rows that agree, an overlap with no data in it, and one that NEON has since corrected.
    for other in ("2024-02-01T00:00:00Z,,2", "2012-01-01T00:00:00Z,2013-01-01T00:00:00Z,3"):
        save_positions(tmp_path, first, f"000.025,{other},1000")
        assert xneon.open_neon(tmp_path).altitude.item() == 1002
    save_positions(tmp_path, first, "000.025,2020-01-01T00:00:00Z,,7,1000", stamp="20200101")
    assert xneon.open_neon(tmp_path).altitude.item() == 1002


def test_the_engine_takes_xarrays_usual_keywords(tmp_path):
    paths = [save(tmp_path, table(), site=site) for site in ("ABCD", "WXYZ")]
    usual = {"mask_and_scale": True, "decode_timedelta": False, "decode_coords": "all"}
    ds = xr.open_dataset(paths[0], engine="neon", decode_times=True, chunks={}, **usual)
    xr.testing.assert_identical(ds.compute(), xneon.open_neon(paths[0]))
    for raw in ({"decode_times": False}, {"decode_cf": False}):
        counted = xr.open_dataset(paths[0], engine="neon", **raw)
        assert counted.time.dtype == float
        assert_array_equal(xr.decode_cf(counted).time_bounds, ds.time_bounds)
    coder = xr.coders.CFDatetimeCoder(use_cftime=True)
    assert str(xr.open_dataset(paths[0], decode_times=coder).time.values[0]) == str(STARTS[0])
    assert xr.open_mfdataset(paths, engine="neon").sizes["site"] == 2
