"""Other files of the built-in producers: simulated, after their documentation and real headers."""

import shutil
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from tests.datasets import flag_of, main_variable
from xneon import InputError, InputWarning

WATER = {"over": "water"}


@pytest.fixture
def read(tmp_path):
    """Give a function that saves a text as a table, and opens it."""

    def read(text, name="table.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return xneon.open_dataset(tmp_path / name, **options)

    return read


def days(ds):
    """Return the dates of each row's bounds as text."""
    return ds.time_bounds.values.astype("M8[D]").astype(str).tolist()


@pytest.mark.parametrize(
    ("header", "stamps", "second"),
    [
        ("TIMESTAMP", ["20050101", "20050102", "20050103"], ["2005-01-02", "2005-01-03"]),
        ("TIMESTAMP", ["200501", "200502", "200503"], ["2005-02-01", "2005-03-01"]),
        ("TIMESTAMP", ["2005", "2006", "2007"], ["2006-01-01", "2007-01-01"]),
        (
            "TIMESTAMP_START,TIMESTAMP_END",
            ["20050101,20050107", "20050108,20050114", "20050115,20050121"],
            ["2005-01-08", "2005-01-15"],
        ),
    ],
)
def test_in_fluxnets_longer_periods_a_flag_of_one_is_best(read, header, stamps, second):
    rows = [f"{stamp},3,4,{share},97,1" for stamp, share in zip(stamps, (1, 0.9, 0), strict=True)]
    ds = read("\n".join([f"{header},TA_F_DAY,TA_F,TA_F_QC,PA_F,PA_F_QC", *rows]))
    result = ds.baro.sea_level(altitude=393, latitude=47, humidity=False)
    assert (flag_of(result), days(ds)[1]) == ([0, 0, 1], second)
    assert "TA_F" in result.sea_level_pressure.inputs.split()


def test_ameriflux_prefers_what_was_measured_and_knows_no_spread_for_it(read):
    ds = read(
        "TIMESTAMP_START,TIMESTAMP_END,PA_PI_F,PA,TA_1_1_A,TA_1_1_A_SD,TA_IU,RH_PI_F\n"
        "201101010000,201101010030,98,99,11,0.2,1200,50\n"
    )
    result = ds.baro.sea_level(altitude=180, latitude=41, **WATER)
    assert {"PA", "TA_1_1_A", "RH_PI_F"} <= set(result.sea_level_pressure.inputs.split())
    assert "units" not in ds.TA_IU.attrs


def test_ameriflux_sites_lie_along_site(tmp_path):
    for site, pressure in (("US-Aaa", 99), ("US-Bbb", 83)):
        with zipfile.ZipFile(tmp_path / f"AMF_{site}_BASE-BADM_1-5.zip", "w") as archive:
            table = f"TIMESTAMP_START,TIMESTAMP_END,PA\n201101010000,201101010030,{pressure}\n"
            archive.writestr(f"AMF_{site}_BASE_HH_1-5.csv", f"# Site: {site}\n{table}")
            archive.writestr(f"AMF_{site}_BIF_20240101.xlsx", b"\xd0\xcf\x11\xe0")
    ds = xneon.open_dataset(tmp_path)
    assert ds.PA.sel(site="US-Bbb").values.item() == 83
    assert ds.time_bounds.dims == ("time", "bounds")


def test_of_a_fluxnet_download_the_finest_table_is_read(tmp_path):
    names = "TA_F,TA_F_QC\n"
    hours = "".join(f"20050101{h:02}00,20050101{h + 1:02}00,1,0\n" for h in range(9))
    tables = {
        "FULLSET_HR": f"TIMESTAMP_START,TIMESTAMP_END,{names}{hours}",
        "FULLSET_DD": f"TIMESTAMP,{names}20050101,2,1\n20050102,2,1\n",
        "FULLSET_YY": f"TIMESTAMP,{names}2005,3,1\n",
        "AUXNEE": "ID,VARIABLE,PARAMETER,TIMESTAMP,VALUE\n1,USTAR,x,-9999,1\n",
    }
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for kind, text in tables.items():
            archive.writestr(f"FLX_CH-Aaa_FLUXNET2015_{kind}_2005-2005_1-4.csv", text)
    with pytest.warns(InputWarning, match=r"2 file.s. were left out[\s\S]*_DD_[\s\S]*_YY_"):
        assert xneon.open_dataset(tmp_path / "download.zip").TA_F.values.tolist() == [1] * 9


def test_a_variable_that_is_added_later_is_not_scaled_by_the_files_dialect(read):
    ds = read("# STN,YYYYMMDD,HH,T\n260,20000101,1,49\n")
    again = xneon.annotate(ds.assign(T=("time", [4.9])))
    assert again["T"].item() == 4.9


def test_eddypros_closed_path_is_converted_with_its_cell(read):
    names = "TA_EP,PA_EP,AIR_MV,T_CELL,PA_CELL,CO2_MOLAR_DENSITY,CO2"
    density = 400e-3 * 95_000 / (8.314462618 * 303.15)
    ds = read(
        f"TIMESTAMP_START,TIMESTAMP_END,{names}\n"
        f"201206091500,201206091530,15,98,0.024447,30,95,{density},400\n"
    )
    result = ds.tgas.convert("CO2_MOLAR_DENSITY", "wet_mole_fraction", units="ppm")
    assert_allclose(main_variable(result), 400)


def test_a_ghg_of_an_enclosed_analyser_with_its_biomet_table(tmp_path):
    names = (
        "Seconds\tNanoseconds\tCO2 (mmol/m^3)\tCO2 (mg/m^3)\tTotal Pressure (kPa)\t"
        "Box Pressure (kPa)\tCO2 (umol/mol)\tCO2 dry(umol/mol)\tCell Temperature (C)"
    )
    values = "17.1392\t754.1\t99.9784\t101.027\t407.414\t412.147\t12.7135"
    rows = "".join(f"DATA\t{1556301600 + n}\t0\t{values}\n" for n in range(200))
    biomet = "".join(f"DATA\t2019-04-26\t19:0{n}:00:000\t12.{n}\n" for n in range(4))
    with zipfile.ZipFile(tmp_path / "a.ghg", "w") as archive:
        archive.writestr("a.data", f"Model:\tLI-7200\nDATAH\t{names}\n{rows}")
        archive.writestr("a.metadata", "[Site]\naltitude=-9999\nlatitude=.5\n")
        archive.writestr("a-biomet.data", f"Timezone:\tUTC\nDATAH\tDATE\tTIME\tTA(C)\n{biomet}")
    with pytest.warns(InputWarning, match=r"left out[\s\S]*a-biomet\.data has a step of 1 min"):
        ds = xneon.open_dataset(tmp_path / "a.ghg")
    result = ds.tgas.convert("CO2 (mmol/m^3)", "wet_mole_fraction", units="ppm")
    assert_allclose(main_variable(result), 407.414, atol=0.1)
    assert (ds.latitude, "altitude" in ds, ds.time.utc_offset) == (0.5, False, "+00:00")
    table = xneon.open_dataset(tmp_path / "a.ghg", exclude="a.data")
    assert (table.TA.size, "utc_offset" in table.time.attrs) == (4, False)


def test_lgr_takes_the_order_of_its_dates_from_its_name(read):
    text = "VC:904M BD:May 23 2013\n Time, [CO2]_ppm\n05/09/2022 11:07:10.965, 4.2e+2\n"
    assert read(text, "gga_2022-05-09_f0000.txt").time.dt.month.item() == 5
    with pytest.raises(InputError, match="dayfirst"):
        read(text)


def test_icos_weather_is_at_its_sampling_height(read):
    ds = read(
        "# LATITUDE: 51.9975 N\n# LONGITUDE: -2.5399 E\n# ALTITUDE: 207 m asl\n"
        "#Site;SamplingHeight;Year;Month;Day;Hour;Minute;AP;AP-Stdev;AP-NbPoints;AP-Flag;AT;AT-Flag\n"
        "RGL;90;2021;02;26;12;00;980.0;-9.990;60;O;-9.990;R\n"
        "RGL;90;2021;02;26;13;00;980.0;0.1;60;O;5.0;H\n"
    )
    result = ds.baro.sea_level(humidity=False)
    assert (ds.AT[0], ds.longitude, flag_of(result)) == (-9.99, -2.5399, [0, 1])
    assert_allclose(
        main_variable(result), main_variable(ds.baro.sea_level(humidity=False, altitude=297))
    )


def test_icartt_2_with_scales_marks_and_windows(read):
    lines = [
        *("19, 1001, V02_2016", "PI", "Org", "Source", "Mission", "1, 1"),
        *("2020, 02, 29, 2021, 01, 01", "0", "Time_Start, seconds, Time_Start", "2"),
        *("1, 0.01", "-9999, -99", "Time_Stop, seconds, Time_Stop"),
        *("CO2, ppm, Gas_CO2_InSitu_S_DMF, Carbon dioxide, dried", "0", "3"),
        *("ULOD_FLAG: -7777", "LLOD_FLAG: -8888", "Time_Start, Time_Stop, CO2"),
        *("86390, 86400, 41000", "86400, 86410, -99", "86410, 86420, -8888"),
    ]
    ds = read("\n".join(lines))
    assert_array_equal(ds.CO2, [410, np.nan, np.nan])
    assert (ds.CO2.quantity, days(ds)[0]) == ("dry_mole_fraction", ["2020-02-29", "2020-03-01"])


@pytest.mark.parametrize(
    "text",
    [
        '"Plot Title: 1"\n"#","Date Time, GMT-05:00","Temp, °F (LGR S/N: 1, LBL: a, b)"\n'
        "1,07/29/16 01:26:34 PM,72.86\n",
        '"Date Time, GMT-05:00";"Temp., °F (LGR S/N: 1, SEN S/N: 1)"\n29.07.2016 13:26:34;72,86\n',
        'Plot Title: 1\nDate,"Time, GMT-05:00",Temp (°F) c:1\n2016-07-29,13:26:34,72.86\n',
    ],
)
def test_hobo_exports(read, text):
    ds = read(text)
    (temperature,) = ds.filter_by_attrs(standard_name="air_temperature").values()
    assert (temperature.values.item(), temperature.units) == (72.86, "°F")
    assert (str(ds.indexes["time"][0]), ds.time.utc_offset) == ("2016-07-29 13:26:34", "-05:00")


def test_isd_flags_and_station_pressure(read):
    ds = read(
        "STATION,DATE,LATITUDE,ELEVATION,REPORT_TYPE,TMP,DEW,MA1\n"
        '72551014939,2017-02-10T14:00:00,40.85,362.7,FM-15,"+0020,C","-0080,1","10318,1,09883,5"\n'
        '72551014939,2017-02-10T14:00:00,40.85,362.7,FM-12,"+0520,3","-0080,1","99999,9,09883,5"\n'
        '72551014939,2017-02-10T15:00:00,40.85,362.7,FM-15,"+9999,9","-0080,1",\n'
        '72551014939,2017-02-11T05:59:00,40.85,362.7,SOD  ,"+9999,9","+9999,9",\n'
    )
    assert_array_equal(ds.TMP, [2, 52, np.nan])
    assert flag_of(ds.baro.sea_level(**WATER)) == [0, 1, 1]
    assert ds.baro.altimeter().altimeter_setting[0] == pytest.approx(1031.8, abs=0.2)


@pytest.mark.parametrize("position", ["", "LATITUDE,"])
def test_lcd_in_fahrenheit_and_inches(read, position):
    start = "72551014939,2018-01-01T0{}:54:00," + ("40.85," if position else "")
    ds = read(
        f"STATION,DATE,{position}REPORT_TYPE,HourlyAltimeterSetting,HourlyDewPointTemperature,"
        "HourlyDryBulbTemperature,HourlyStationPressure,HourlyWindDirection,REPORT_TYPE\n"
        f"{start.format(0)}FM-15,30.47,18,36,29.18,VRB,FM-15\n"
        f"{start.format(1)}FM-15,30.47,M,99s,29.18s,010,FM-15\n"
        f"{start.format(2)}SOD  ,,,,,,SOD  \n"
    )
    result = ds.baro.altimeter(altitude=362.7)
    assert_allclose(result.altimeter_setting, ds.HourlyAltimeterSetting, atol=0.01)
    assert (flag_of(result), ds.HourlyDryBulbTemperature.units) == ([0, 1], "degF")


@pytest.mark.parametrize(
    "top", ["YY MM DD hh WD WSPD BAR ATMP DEWP\n86", "YYYY MM DD hh WD WSPD BAR ATMP DEWP\n1986"]
)
def test_ndbcs_yearly_files(read, top):
    ds = read(f"{top} 02 21 03 99 99.0 999.0 25.0 999.0\n", "41002h1986.txt")
    assert (str(ds.indexes["time"][0]), ds.site) == ("1986-02-21 03:00:00", "41002")
    assert_array_equal(
        ds[["WD", "WSPD", "BAR", "DEWP"]].to_dataarray()[:, 0], [99, np.nan, 999, np.nan]
    )


def test_dwds_zips_of_pressure_and_of_temperature(tmp_path):
    tables = {
        "p0": ("QN_8;   P;  P0", range(6), "3; 1021.2;  980.9"),
        "tu": ("QN_9;TT_TU;RF_TU", range(2, 9), "3;  12.0;-999"),
    }
    for kind, (names, hours, values) in tables.items():
        rows = "".join(f"  7412;201809150{hour};  {values};eor\r\n" for hour in hours)
        with zipfile.ZipFile(tmp_path / f"stundenwerte_{kind}_07412.zip", "w") as archive:
            archive.writestr(f"produkt_{kind}.txt", f"STATIONS_ID;MESS_DATUM;{names};eor\r\n{rows}")
            archive.writestr(
                "Metadaten_Geographie_07412.txt", "Stationshöhe;x\n1;2".encode("cp1252")
            )
    ds = xneon.open_dataset(tmp_path)
    result = ds.baro.sea_level(altitude=340, latitude=50, humidity=False).sea_level_pressure
    assert (ds.sizes["time"], ds.RF_TU.count(), result.count()) == (9, 0, 4)
    assert result.max() == pytest.approx(1021.2, abs=0.5)
    assert len(ds.encoding["left_out"]) == 2


def test_knmis_stations_with_their_positions(read):
    ds = read(
        "# STN         LON(east)   LAT(north)  ALT(m)      NAME\n"
        "# 240         4.790       52.318      -3.30       Schiphol\n"
        "# 260:        5.180       52.100      1.90        De Bilt\n"
        "# T         : Temperatuur, in 0.1 graden\n# STN,YYYYMMDD,HH,    T\n# \n"
        "  240,20180601,   23,  157\n  240,20180601,   24,  150\n  260,20180601,   24,  140\n"
    )
    assert_allclose(ds["T"], [[15.7, 15], [np.nan, 14]])
    assert (ds.altitude.values.tolist(), ds.longitude.sel(site="260")) == ([-3.3, 1.9], 5.18)
    assert days(ds)[1] == ["2018-06-01", "2018-06-02"]
    daily = read(
        "# STN,YYYYMMDD,   TG,   PG\n  260,20180101,   68,10013\n  260,20180102,   65,10063\n"
    )
    assert (daily.TG[1], days(daily)[0]) == (6.5, ["2018-01-01", "2018-01-02"])


def test_of_icos_etcs_temperatures_that_of_the_site_is_taken(read):
    ds = read(
        "TIMESTAMP_START,TIMESTAMP_END,PA,TA_1,TA,TA_SD,TA_N,TA_2,RH,RH_1\n"
        "202001010000,202001010030,99,9,10,0.1,2,11,50,60\n"
    )
    result = ds.baro.sea_level(altitude=180, latitude=61, **WATER)
    assert {"TA", "RH"} <= set(result.sea_level_pressure.inputs.split())


def test_eddypros_biomet_output_is_labelled_by_its_end(read):
    ds = read(
        "date,time,DOY,Ta_1_1_1\n[yyyy-mm-dd],[HH:MM],[ddd.ddd],[K]\n"
        "2024-03-29,00:00,89.0,280\n2024-03-29,00:30,89.02,281\n"
    )
    assert days(ds)[0] == ["2024-03-28", "2024-03-29"]


def test_a_small_table_of_results_does_not_join_a_ghgs_readings(data, tmp_path):
    for pattern in ("*.ghg", "eddypro_DE*"):
        (path,) = data.glob(f"field/text/{pattern}")
        shutil.copy(path, tmp_path)
    with pytest.warns(InputWarning, match=r"left out[\s\S]*full_output\.csv has no regular step"):
        assert "air_pressure" not in xneon.open_dataset(tmp_path)


def test_picarros_water_is_in_ppm_on_an_isotope_analyser(read):
    ds = read("DATE TIME ALARM_STATUS H2O Delta_18_16\n2023-01-08 09:16:50.161 0 12000 -15\n")
    assert ds.tgas.convert(
        "H2O", "wet_mole_fraction"
    ).h2o_wet_mole_fraction.values.item() == pytest.approx(0.012)


def test_hoboconnect(read):
    ds = read(
        "#,Date-Time (PDT),Ch: 1 - Temperature   (°C ),Ch: 2 - RH   (%)\n"
        "1,07/29/2021 13:00:00,20,50\n"
    )
    dew_point = ds.tgas.convert("Ch: 2 - RH", "dew_point", units="degC", **WATER).dew_point
    assert dew_point.values.item() == pytest.approx(9.3, abs=0.05)


def test_dwds_ten_minute_files_claim_no_offset(read):
    ds = read("STATIONS_ID;MESS_DATUM;QN;PP_10;TT_10\n 3;199304281230; 1; 987.3; -999\n")
    assert (ds.PP_10.units, ds.TT_10.count(), "utc_offset" in ds.time.attrs) == ("hPa", 0, False)


def test_codes_that_are_digits_in_one_file_and_letters_in_the_next(tmp_path):
    for year, sources in ((2017, "447"), (2018, "44O")):
        rows = (f'1,{year}-01-0{n + 1},{code},FM-15,"+0020,1"\n' for n, code in enumerate(sources))
        (tmp_path / f"{year}.csv").write_text(
            "STATION,DATE,SOURCE,REPORT_TYPE,TMP\n" + "".join(rows)
        )
    assert "".join(xneon.open_dataset(tmp_path).SOURCE.values) == "44744O"
