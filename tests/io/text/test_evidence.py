"""A table that no dialect knows is read as its cells bear out, or refused."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import xneon
from xneon import InputError
from xneon.io._write import write_result


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.txt").write_text(text)
        return xneon.open_table(tmp_path / "table.txt", **options)

    return read


def written(times, order, mark, year):
    form = mark.join({"y": year, "m": "%m", "d": "%d"}[part] for part in order)
    return times.strftime(f"{form} %H:%M")


@pytest.mark.slow
@settings(max_examples=400)
@given(
    start=st.datetimes(pd.Timestamp("1995"), pd.Timestamp("2035")),
    early=st.booleans(),
    step=st.sampled_from(["10min", "1h", "6h", "1D", "7D", "MS"]),
    count=st.integers(1, 60),
    order=st.sampled_from(["ymd", "dmy", "mdy"]),
    mark=st.sampled_from("-/."),
    year=st.sampled_from(["%y", "%Y"]),
    decimal=st.sampled_from(".,"),
    separator=st.sampled_from(",;\t"),
    values=st.lists(st.integers(-999_000, 999_999), min_size=60, max_size=60),
    digits=st.integers(0, 4),
    gaps=st.sets(st.integers(1, 59), max_size=5),
)
def test_any_date_order_and_decimal_mark_is_read_rightly_or_refused(
    tmp_path, start, early, step, count, order, mark, year, decimal, separator, values, digits, gaps
):
    if (order, mark, year) == ("mdy", ".", "%Y"):
        return  # dots before a full year mean the day first, unless the times speak against it
    start = pd.Timestamp(start).floor("h")
    start = start.replace(day=start.day % 12 + 1) if early else start
    times = pd.date_range(start, periods=count, freq=step).delete([n for n in gaps if n < count])
    numbers = np.array(values[: len(times)]) / 10**digits
    frame = pd.DataFrame({"when": written(times, order, mark, year), "x": numbers})
    frame.to_csv(
        tmp_path / "t", sep=separator, decimal=decimal, index=False, float_format=f"%.{digits}f"
    )
    try:
        ds = xneon.open_table(tmp_path / "t")
    except InputError as error:
        assert "dayfirst=" in str(error) or "time_format=" in str(error) or "decimal=" in str(error)
        ds = xneon.open_table(tmp_path / "t", time_format=order, decimal=decimal)
    assert_array_equal(ds.time, times)
    assert_array_equal(ds.x, np.where(numbers == -9999, np.nan, numbers))


@pytest.mark.parametrize("year", ["%y", "%Y"])
@pytest.mark.parametrize("mark", "/.")
@pytest.mark.parametrize("order", ["".join(order) for order in permutations("ymd")])
def test_one_midnight_shows_the_order(read, order, mark, year):
    # Any midnight shows which is the day. A month's end also tells the month from a short year.
    times = pd.date_range(f"2011-04-{30 if year == '%y' else 8} 22:00", periods=6, freq="h")
    text = "t,x\n" + "".join(f"{stamp},1\n" for stamp in written(times, order, mark, year))
    assert_array_equal(read(text).time, times)


def test_a_single_day_is_refused_with_the_options_that_settle_it(read):
    text = "t,x\n21.04.08 10:00,1\n21.04.08 11:00,2\n"
    with pytest.raises(
        InputError, match=r"2021-04-08 or 2008-04-21.*time_format='ymd' or dayfirst=True"
    ):
        read(text)
    for form in ("ymd", "%y.%m.%d %H:%M"):
        assert read(text, time_format=form).time[0] == np.datetime64("2021-04-08T10")
    with pytest.raises(InputError, match=r"line 2.*not a time in the format '%Y'"):
        read(text, time_format="%Y")
    with pytest.raises(InputError, match="time_format='%q' cannot be used"):
        read(text, time_format="%q")


@pytest.mark.parametrize(
    "text",
    [
        'time,x,y\n2024-01-01,"+0020,1",7\n2024-01-02,"-0080,1",8\n',
        'time,x,y\n2024-01-01,"10318,1",7.5\n2024-01-02,"10320,5",8.25\n',
        "time;x;y\n2024-01-01;0020,1;7,5\n2024-01-02;1080,1;8\n",
    ],
)
def test_a_comma_between_a_value_and_a_code_is_no_decimal_mark(read, text):
    ds = read(text)
    assert (ds.x.dtype, ds.y[1] >= 8) == (object, True)


@pytest.mark.parametrize(
    "above",
    [
        "date = the day, in UTC\nT = temperature, in tenths\nU = humidity, at 2 m, in %\n",
        "date,day of the reading,UTC\nT,temperature,degC\nU,humidity,%\n\n",
        "# date: the day, month, year\n",
        "Station,Name,Owner\n260,De Bilt,KNMI\n",
    ],
)
def test_a_legend_or_a_title_is_no_header(read, above):
    ds = read(above + "date,T,U\n2024-01-01,1,2\n2024-01-02,3,4\n")
    assert (list(ds), ds.sizes["time"]) == (["T", "U"], 2)


def test_options_for_the_header_the_names_the_marks_and_the_time(read):
    rows = "2024 31 2330 1.5 M\n2024 31 2400 -99 7\n2024 32 30 2.5 8\n"
    options = {"missing": [-99, "M"], "time": ["y", "j", "hm"], "time_format": "%Y %j %H%M"}
    names = ["y", "j", "hm", "a (K)", "b"]
    for ds in (
        read("Hilltop, 1656 m\n" + rows, names=names, **options),
        read("1 2 3 4 5\n" + rows, names=names, header_line=1, **options),
        read("time of day as noted here\ny j hm a(K) b\n" + rows, header_line=2, **options),
    ):
        assert ds.indexes["time"].equals(pd.date_range("2024-01-31 23:30", periods=3, freq="30min"))
        assert_array_equal(ds.to_dataarray(), [[1.5, np.nan, 2.5], [np.nan, 7, 8]])
        assert ds.a.units == "K"
    with pytest.raises(InputError, match="has 5 cells, but there are 3 names"):
        read(rows, names=names[:3])
    with pytest.raises(InputError, match="ends before line 9"):
        read(rows, header_line=9)


def test_a_column_that_is_almost_empty_is_no_key(read):
    ds = read(
        "time,note,x\n2024-01-01,,1\n2024-01-01,a,2\n"
        + "".join(f"2024-01-0{n},,3\n" for n in range(2, 9))
    )
    assert ds.sizes == {"time": 9}


@pytest.mark.parametrize(
    "label", ["1-2", "MAR1", "12:30", "5%", "1/2", "3 Jan", "Sept 2", "$5", "1:30 PM"]
)
def test_labels_that_a_spreadsheet_would_retype_are_protected(tmp_path, label):
    labels = [label, "Marsh", "A1"]
    ds = pd.DataFrame({"x": [1.0, 2, 3]}, pd.Index(labels, name="site")).to_xarray()
    write_result(ds, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == [
        f"'{label},1.0",
        "Marsh,2.0",
        "A1,3.0",
    ]
    assert xneon.open_table(tmp_path / "out.csv").site.values.tolist() == labels


def test_days_that_a_spreadsheet_has_taken_for_years_are_refused(read):
    text = "t;x\n21.04.2008 23:30;1\n21.04.2008 23:45;1\n21.04.2009 00:00;1\n"
    with pytest.raises(InputError, match=r"line 4.*each midnight adds a year.*'dmy'"):
        read(text)
    assert read(text, time_format="dmy").time.dt.year[-1] == 2009


@pytest.mark.parametrize(
    ("stamp", "form", "clock", "offset"),
    [
        ("13:30 31-01-2024", "%H:%M %d-%m-%Y", "13:30", "+02:00"),
        ("2401311330", "%y%m%d%H%M", "13:30", "+02:00"),
        ("202401311330+0100", "%Y%m%d%H%M%z", "12:30", "+00:00"),
        ("2024-01-31T13:30Z", "%Y-%m-%dT%H:%MZ", "13:30", "+00:00"),
        ("20240131T133000Z", None, "13:30", "+00:00"),
        ("2024-01-31 13:30 utc", None, "13:30", "+00:00"),
    ],
)
def test_a_given_offset_is_that_of_times_without_a_zone(tmp_path, stamp, form, clock, offset):
    (tmp_path / "table.csv").write_text(f"time,T\n{stamp},1\n{stamp.replace('30', '45')},2\n")
    ds = xneon.open_dataset(tmp_path / "table.csv", time_format=form, utc_offset=2)
    assert ds.time.values[0] == np.datetime64(f"2024-01-31T{clock}")
    assert ds.time.attrs["utc_offset"] == offset


@pytest.mark.parametrize(
    ("zone", "offset"), [("UTC+5.5", "+05:30"), ("GMT+5.75", "+05:45"), ("UTC-3.5", "-03:30")]
)
def test_a_header_may_give_its_offset_in_decimal_hours(read, zone, offset):
    assert read(f"Time ({zone}),T\n2024-01-31 13:30,1\n").time.attrs["utc_offset"] == offset


@pytest.mark.parametrize(
    ("names", "sound", "impossible"),
    [
        ("hour", "13", "99"),
        ("hour", "1300", "133000"),
        ("hour,minute", "13,0", "25,0"),
        ("hour,minute", "1300,0", "1300,99"),
        ("hour,minute,second", "13,0,0", "13,0,99"),
    ],
)
def test_columns_that_make_no_time_of_day_are_refused(read, names, sound, impossible):
    text = f"year,month,day,{names},T\n2024,1,30,{sound},1\n"
    assert read(text).time.values[0] == np.datetime64("2024-01-30T13:00")
    with pytest.raises(InputError, match=r"line 3.*make no time"):
        read(f"{text}2024,1,31,{impossible},2\n")
