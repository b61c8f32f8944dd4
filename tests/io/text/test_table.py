"""Tables as loggers, Excel, Windows and R write them."""

import codecs

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from xneon import InputError, InputWarning

TABLE = """time,TA (°C),PA [Pa]
2024-01-31 23:30:00,-1.5,98312.5
2024-02-01 00:00:00,NAN,98310
2024-02-01 13:30:00,0.125,-9999
"""
TIMES = np.array(["2024-01-31T23:30", "2024-02-01T00:00", "2024-02-01T13:30"], "M8[ns]")
ROWS = TABLE.splitlines()
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return xneon.open_table(path, **options)

    return read


def lines(*rows):
    return "\n".join(rows) + "\n"


def with_times(*stamps):
    pairs = zip(stamps, ROWS[1:], strict=True)
    return lines(ROWS[0], *(f'"{stamp}"{row[19:]}' for stamp, row in pairs))


def with_time_columns(header, *stamps):
    pairs = zip([header, *stamps], ROWS, strict=True)
    return lines(*(f"{stamp},{row.partition(',')[2]}" for stamp, row in pairs))


SAME_TABLE = {
    "plain": TABLE,
    "byte-order mark": codecs.BOM_UTF8 + TABLE.encode(),
    "UTF-16 with tabs": TABLE.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": TABLE.encode("utf-16-be"),
    "code page": TABLE.encode("cp1252"),
    "Windows line ends": TABLE.replace("\n", "\r\n"),
    "Mac line ends": TABLE.replace("\n", "\r"),
    "no last line end": TABLE.rstrip(),
    "decimal commas": EUROPEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("983", "98.3"),
    "thousands spaces": EUROPEAN.replace("983", "98\xa03"),
    "thousands commas": TABLE.replace("98312.5", '"98,312.5"').replace("98310", '"98,310"'),
    "typographic minus": TABLE.replace(",-", ",\u2212"),
    "padding": TABLE.replace(",", " , "),
    "empty rows": lines(ROWS[0], "", ROWS[1], "  ", ",,", *ROWS[2:], ",,"),
    "trailing separator": TABLE.replace("\n", ",\n"),
    "title": "Station report,,\nDate,2024-02-02,\n,,\n" + TABLE,
    "comments": lines("# Source: a, b, c", *ROWS[:2], "# sensor wiped", *ROWS[2:]),
    "commented header": "# " + TABLE,
    "group names": "When,Air,\n" + TABLE,
    "units row": lines("time,TA,PA", "UTC,°C,Pa", *ROWS[1:]),
    "line break in a header": TABLE.replace("TA (°C)", '"TA\n(°C)"'),
    "joined files": lines(*ROWS[:2], ROWS[0], *ROWS[2:]),
    "R write.csv": lines(*(f'"{n or ""}",{row}' for n, row in enumerate(ROWS))),
    "R write.table": lines(ROWS[0], *(f'"{n}",{row}' for n, row in enumerate(ROWS) if n)),
    "R midnight": TABLE.replace(" 00:00:00", ""),
    "spreadsheet error": TABLE.replace("NAN", "#DIV/0!"),
    "NA": TABLE.replace("NAN", "NA").replace("-9999", "-9999.0"),
    "day first": with_times("31/01/2024 23:30", "01/02/2024 00:00", "01/02/2024 13:30"),
    "month first": with_times("1/31/24 11:30 PM", "2/1/24 12:00 AM", "2/1/24 1:30 PM"),
    "dots": with_times("31.01.2024 23:30", "01.02.2024", "1.2.2024 13:30"),
    "month names": with_times("31-Jan-24 23:30", "Feb 1, 2024", "1 February 2024 13:30"),
    "end of day": with_times("2024/01/31 23:30", "2024/01/31 24:00", "2024/02/01 13:30"),
    "zones": with_times("2024-02-01T05:00+05:30", "2024-01-31T20:30-0330", "2024-02-01T13:30Z"),
    "compact": with_times("202401312330", "202402010000", "202402011330"),
    "compact floats": with_times("202401312330.0", "202402010000.0", "202402011330.0"),
    "serial days": with_times("45322.97917", "45323", "45323.5625"),
    "Unix seconds": with_times("1706743800", "1706745600", "1706794200"),
    "other name": TABLE.replace("time", "observed"),
    "date and time": with_time_columns(
        "Date,Time", "2024-01-31,23:30", "2024-02-01,0:00", "2024-02-01,13:30"
    ),
    "date and HHMM": with_time_columns("date,time", "20240131,2330", "20240201,0", "20240201,1330"),
    "calendar parts": with_time_columns(
        "Year,Month,Day,Hour,Minute", "2024,1,31,23,30", "2024,2,1,0,0", "2024,2,1,13,30"
    ),
    "day of year": with_time_columns("Year,DoY,Hour", "2024,31,23.5", "2024,32,0", "2024,32,13.5"),
    "offsets": with_time_columns("time (hours since 2024-02-01)", "-0.5", "0", "13.5"),
}


@pytest.mark.parametrize("variant", SAME_TABLE)
def test_a_table_is_the_same_however_it_was_saved(read, variant):
    ds = read(SAME_TABLE[variant])
    assert {name: ds[name].attrs["units"] for name in ds} == {"TA": "°C", "PA": "Pa"}
    assert_array_equal(ds.time, TIMES)
    assert_array_equal(ds.TA, [-1.5, np.nan, 0.125])
    assert_array_equal(ds.PA, [98312.5, 98310, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (ROWS[0], "no rows of data"),
        ("1,2\n3,4\n", "no row of column names"),
        (b"PK\x03\x04...", "cannot be unzipped"),
        (b"\xd0\xcf\x11\xe0...", "Excel workbook"),
        (TABLE + "Total,1,2\n", "line 5, column 'time': 'Total' is not a date"),
        (TABLE.replace("-1.5", "-1,5"), "line 2 has 4 cells"),
        (TABLE.replace("NAN", '"NAN'), "line 3 has a quotation mark"),
        ('t,a,b\n1,2,3\n4,5","6\n7,8",9"\n', "line 3 has a quotation mark"),
        (TABLE.replace("01-31", "02-31"), "'2024-02-31 23:30:00' is not a date"),
        (TABLE.replace("23:30:00", "23:30:00Z"), "do not all have a time zone"),
        (TABLE.replace("23:30:00", "23:30:00 CET"), "is not a date"),
        (TABLE.replace("2024-01", "3024-01"), "year is not between"),
        (with_times("00:00.1", "00:00.2", "00:00.3"), "is not a date"),
        (with_times(*["2.02401E+11"] * 3), "lost digits"),
        (with_times("0", "10", "20"), "is not a date"),
        (with_times("31/01/2024", "01/31/2024", "01/02/2024"), "line 3.*is not a date"),
        (with_times("01/02/2024", "02/02/2024", "03/02/2024"), "cannot be told apart.*dayfirst"),
        (with_times("19/08/23", "20/08/23", "21/08/23"), "cannot be told apart"),
        ('time,p\n2024-01-01,"1,234"\n', "'1,234' is a decimal mark or groups thousands"),
        ("time,site,p\n2024-01-01,a,1\n2024-01-01,a,2\n2024-01-01,b,3\n", "different rows"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_what_the_file_leaves_open(read):
    text = 'when,p,site\n01/02/2024,"1,234",Воронеж\n'.encode("cp1251")
    european = read(text, dayfirst=True, decimal=",", encoding="cp1251", time="When")
    assert (european.time.dt.month.item(), european.p.item()) == (2, 1.234)
    assert european.site.item() == "Воронеж"
    with pytest.warns(InputWarning, match="cp1252.*line 2"):
        american = read(text, dayfirst=False, decimal=".")
    assert (american.time.dt.month.item(), american.p.item()) == (1, 1234)


def test_units_argument_wins_and_is_checked(read):
    assert read(TABLE, units={"pa": "hPa"}).PA.attrs["units"] == "hPa"
    with pytest.raises(InputError, match="Did you mean 'TA'"):
        read(TABLE, units={"TAA": "K"})


@pytest.mark.parametrize(
    ("content", "message", "pressures"),
    [
        (TABLE.replace("98310", "98310x"), "line 3, column 'PA .*'98310x'", [98312.5, None, None]),
        (TABLE[: TABLE.index("125")], "middle of line 4", [98312.5, 98310]),
        (TABLE.replace(",98310", ""), "fewer cells.*line 3", [98312.5, None, None]),
        (TABLE.replace("2024-01-31 23:30:00", ""), "without a time", [98310, None]),
        (with_times(*["2024-01-01 10:00"] * 3), "dropped the seconds", [98312.5, 98310, None]),
    ],
)
def test_a_doubtful_line_gives_one_warning(read, content, message, pressures):
    with pytest.warns(InputWarning, match=message) as warned:
        ds = read(content)
    assert len(warned) == 1
    assert_array_equal(ds.PA, np.array(pressures, float))


def test_labels_become_dimensions_and_stay_text(read):
    ds = read(
        lines(
            "time,station,height (m),t",
            "2024-01-01,007,2,1",
            "2024-01-01,007,10,2",
            "2024-01-02,007,2,3",
            "2024-01-01,NA,10,4",
        )
    )
    assert ds.t.dims == ("station", "height", "time")
    assert ds.station.values.tolist() == ["007", "NA"]
    assert_array_equal(ds.t, [[[1, 3], [2, np.nan]], [[np.nan] * 2, [4, np.nan]]])


def test_labels_that_differ_in_case_alone_are_doubted(read):
    with pytest.warns(InputWarning, match="both 'Oslo' and 'OSLO'"):
        read("time,site,t\n2024-01-01,Oslo,1\n2024-01-02,OSLO,2\n")


def test_a_repeated_time_among_many_is_kept_in_order(read):
    seconds = [0, 10, 10, 20, 30, 40]
    ds = read(
        lines("n,time,p", *(f"{n},2024-01-01 00:00:{s:02},{n}" for n, s in enumerate(seconds)))
    )
    assert ds.p.dims == ("time",)
    assert ds.time.dt.second.values.tolist() == seconds


def test_columns_of_one_name_are_all_kept(read):
    ds = read("time,T (K),T (degC),T(1)\n2024-01-01,274.15,1,5\n")
    assert {name: ds[name].attrs.get("units") for name in ds} == {
        "T (K)": "K",
        "T (degC)": "degC",
        "T(1)": None,
    }
    with pytest.warns(InputWarning, match="p_column_3"):
        assert read("time,p,p\n2024-01-01,1,2\n").p_column_3.item() == 2


def test_start_and_end_columns_give_bounds(read):
    ds = read("TIMESTAMP_START,TIMESTAMP_END,TA\n202401312330,202402010000,1\n")
    assert_array_equal(ds.time_bounds, [TIMES[:2]])


def test_toa5_statistics_are_marked_so_that_they_are_not_taken_for_the_mean(read):
    ds = read(
        lines(
            '"TOA5","Tower","CR1000X","1","Std.1","CPU:a.CR1X","2","Met"',
            '"TIMESTAMP","RECORD","T(1)","T(2)"',
            '"TS","RN","Deg C","Deg C"',
            '"","","Avg","Max"',
            '"2024-01-01 00:30:00",0,"NAN",2.5',
        )
    )
    assert ds["T(2)"].attrs == {"units": "Deg C", "cell_methods": "time: maximum"}
    assert np.isnan(ds["T(1)"].item())
    assert ds.attrs["station"] == "Tower"


@given(
    values=st.lists(st.floats(-9e3, 1e12).filter(bool), min_size=1, max_size=6),
    start=st.datetimes(pd.Timestamp("1980"), pd.Timestamp("2060")),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_and_times_come_back_exactly(tmp_path, values, start, dialect, encoding):
    frame = pd.DataFrame(
        {"time": pd.date_range(start, periods=len(values), freq="7h"), "x (µV)": values}
    )
    path = tmp_path / "any.csv"
    frame.to_csv(path, sep=dialect[0], decimal=dialect[1], encoding=encoding)
    ds = xneon.open_table(path)
    assert list(ds) == ["x"]
    assert ds.x.values.tolist() == values
    assert_array_equal(ds.time, frame.time)


def test_finse_fast_table_gives_the_analysers_dry_co2(data):
    ds = xneon.open_table(data / "tables/finse_HFData_2025-06-10.dat")
    assert (np.diff(ds.time) == np.timedelta64(50, "ms")).all()
    inputs = {"temperature": "T_out", "pressure": "Ptotal", "humidity": "H2O"}
    dry = ds.tgas.convert("CO2", "dry_mole_fraction", units="umol/mol", **inputs)
    assert_allclose(dry.co2_dry_mole_fraction, ds.CO2_dry, rtol=6e-4)


def test_finse_biomet_table_has_plates_in_both_units(data):
    ds = xneon.open_table(data / "tables/finse_Biomet_2019-08-23.dat")
    assert "units" not in ds.TA_2_1_1_1_1.attrs
    for plate, sensitivity in ((1, 42.78), (2, 44.23)):
        volts, flux = ds[f"SHF_99_37_{plate}_1_2"], ds[f"SHF_6_37_{plate}_1_1"]
        assert (volts.attrs["units"], flux.attrs["units"]) == ("mV", "W/m^2")
        assert_allclose(1000 * volts / sensitivity, flux, rtol=2e-4)


def test_eddypro_wet_co2_gives_its_dry_co2(data):
    ds = xneon.open_table(data / "tables/eddypro_CH-FRU_full_output.csv")
    assert ds.time[0] == np.datetime64("2024-03-29T01:30")
    assert np.isnan(ds.H_strg[0])
    dry = ds.tgas.convert(
        "co2_mole_fraction", "dry_mole_fraction", humidity="h2o_mole_fraction", units="umol/mol"
    )
    assert_allclose(dry.co2_dry_mole_fraction, ds.co2_mixing_ratio, rtol=1e-5)


def test_a_table_of_stations_needs_no_time(data):
    ds = xneon.open_table(data / "stations/dwd_synop_20210516.csv")
    assert ds.sizes == {"row": 184}
    assert (ds.pressure_Pa.attrs["units"], ds.pressure_Pa[0]) == ("Pa", 99660)
    assert ds.barometer_altitude_m.attrs["units"] == "m"


def test_days_of_the_year_that_count_from_zero_are_refused(tmp_path):
    """Counted from 1, they would all be a day early."""
    (tmp_path / "a.csv").write_text("year,doy,TA\n2024,0.5,1\n2024,1.5,2\n")
    with pytest.raises(xneon.InputError, match="1 January is day 0"):
        xneon.open_table(tmp_path / "a.csv")
