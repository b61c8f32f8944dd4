"""Odd input gets a result or an InputError, and neither takes long or much memory."""

import gzip
import json
import random
import tracemalloc
import warnings
import zipfile
from contextlib import suppress

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xneon
from xneon import InputError, InputWarning
from xneon.io import _archive
from xneon.io.text import _open_sheet
from xneon.meaning.dialects import _apply

ROWS = "\n2024-01-01,1\n2024-01-02,2\n"


def refusal(call, *arguments, **options):
    """Return the message of the InputError that a call must raise, which must be short."""
    with pytest.raises(InputError) as error:
        call(*arguments, **options)
    assert len(str(error.value)) < 1000
    return str(error.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "time," + ",".join(f"c{n}" for n in range(20_000)) + "\n2024-01-01" + ",1" * 20_000,
            "columns",
        ),
        ("time,a" + " " * 100_000 + "b" + ROWS, "the name of column 2"),
        ("time,a" + ROWS + "x" * 2**21, "line 4 has 2,097,152 characters"),
        ("time,a" + ROWS + "\n" * 2_000_000, "lines that are empty"),
        (
            "time," + ",".join(f"c{n}" for n in range(9000)) + "\n2024-01-01,1" * 9000,
            "far too short",
        ),
        ("time,a\n" + "9" * 5000 + ",1\n", "is not a date"),
        ("year,month,day,a\n1e300,1,1,1\n", "make no time"),
    ],
    ids=lambda text: text[:20],
)
def test_a_table_beyond_a_limit_is_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    assert cause in refusal(xneon.open_dataset, tmp_path / "t.csv")


def test_a_wide_table_and_an_endless_number_are_read(tmp_path):
    header = "time," + ",".join(f"c{n}" for n in range(3000))
    (tmp_path / "t.csv").write_text(f"{header}\n2024-01-01,{'9' * 5000}{',1' * 2999}\n")
    ds = xneon.open_dataset(tmp_path / "t.csv")
    assert (len(ds), ds.c0.count(), ds.c2999.item()) == (3000, 0, 1)


def test_archives_are_held_to_their_limits(tmp_path, monkeypatch):
    content = f"time,a{ROWS}".encode()
    for _ in range(_archive.MOST_NESTING):
        content = gzip.compress(content)
    (tmp_path / "deep").write_bytes(content)
    assert xneon.open_dataset(tmp_path / "deep").a.size == 2
    (tmp_path / "deep").write_bytes(gzip.compress(content))
    assert "nested more than 5" in refusal(xneon.open_dataset, tmp_path / "deep")
    with zipfile.ZipFile(tmp_path / "ends.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", b"\n" * 2**24)
    assert "lines that are empty" in refusal(xneon.open_dataset, tmp_path / "ends.zip")
    monkeypatch.setattr(_archive, "FREE_BYTES", 2**20)
    (tmp_path / "big.gz").write_bytes(gzip.compress(b"a" * 2**25))
    assert "unpacks to more than" in refusal(xneon.open_dataset, tmp_path / "big.gz")


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
    for call in (xneon.open_dataset, xneon.open_table):
        assert "Excel workbook" in refusal(call, tmp_path / "book.xlsx")


def test_netcdf_that_declares_more_than_it_can_hold(tmp_path):
    with netCDF4.Dataset(tmp_path / "t.nc", "w") as file:
        file.createDimension("time", 2 * 10**9)
        file.createVariable(
            "time", "f8", "time", chunksizes=[1024]
        ).units = "seconds since 2024-01-01"
    assert "declares 2,000,000,000 values" in refusal(xneon.open_dataset, tmp_path / "t.nc")


def test_a_grid_that_would_be_all_but_empty():
    times = np.array(["2024-01-01", "2024-04-01"], "M8[ns]")
    ds = xr.Dataset({"p": ("time", [83.0, 84], {"units": "kPa"})}, {"time": times})
    for call in (ds.baro.process, ds.baro.screen):
        assert "Check sample_period" in refusal(call, sample_period="1ms")


@pytest.mark.parametrize(
    "units", ["(" * 5000 + "K" + ")" * 5000, "9" * 5000, "m" + "9" * 5000], ids=len
)
def test_endless_units(units):
    ds = xr.Dataset({"p": ((), 83.0, {"units": units, "standard_name": "air_pressure"})})
    assert "cannot be read" in refusal(ds.baro.altimeter, altitude=1656)
    assert refusal(ds.baro.altimeter, pressure=f"83 {units}", altitude=1656)


@pytest.mark.parametrize(
    "toml", ["a = " + "[" * 5000 + "]" * 5000, "format = " + "9" * 5000], ids=len
)
def test_endless_toml(tmp_path, toml):
    (tmp_path / "t.toml").write_text(toml)
    assert refusal(xneon.reprocess, tmp_path / "t.toml")
    assert refusal(xneon.annotate, xr.Dataset(), tmp_path / "t.toml")


@pytest.mark.parametrize(
    "entry",
    ["[" * 100_000, '{"output": null}', '{"warnings": null}', '{"output": "\\u0000"}'],
    ids=len,
)
def test_an_edited_manifest(tmp_path, entry):
    (tmp_path / "t.csv").write_text(f"time,a{ROWS}")
    (tmp_path / "out").mkdir()
    start = json.dumps({"xneon_manifest": 1, "inputs": {"t": 0}})
    (tmp_path / "out/manifest.json").write_text(start.replace("0", entry))
    steps = [{"call": "average", "variable": "a", "dim": "time"}]
    recipe = {"inputs": str(tmp_path / "t.csv"), "output": str(tmp_path / "out"), "steps": steps}
    assert "manifest.json" in refusal(xneon.reprocess, recipe, dry_run=True)


SCRAPS = [
    b"",
    b",",
    b";",
    b'"',
    b"\n",
    b"\0",
    b" ",
    b"#",
    b"=",
    b"-",
    b"1e999",
    b"99999999999999999999",
    b"\xff",
    b"[",
    b"{",
]


def mutated(content, rng):
    """Damage a file's bytes at random: insert scraps, cut it short, or move a line."""
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = int(len(content) * rng.random() ** 2)
        lines = bytes(content).split(b"\n")
        draw = rng.random()
        if draw < 0.7:
            content[at : at + rng.choice([0, 1, 1, 5, 40])] = rng.choice(SCRAPS)
        elif draw < 0.8:
            del content[at:]
        else:
            lines.insert(rng.randrange(len(lines)), lines.pop(rng.randrange(len(lines))))
            content = bytearray(b"\n".join(lines))
    return bytes(content)


def assert_survives(call):
    """Assert that a call returns or raises an InputError, within 64 MiB of memory."""
    tracemalloc.start()
    try:
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


# For each real file, how many of its first lines are damaged at random.
FUZZED = {
    **dict.fromkeys(
        ["AMF*", "TOA5_Feud*", "HOBO*", "ISD*", "ndbc*", "produkt*", "tta*", "LGR*"], 9
    ),
    "LI7810*": 12,
    "Picarro*": 6,
    "DAV*": 20,
    "ICOS_ATC*": 38,
    "ICOS_lin*": 46,
    "KNMI*": 37,
    "*.ict": 138,
    "LCD*rows.csv": 6,
    "eddypro_DE*": 4,
    "TOB1_full9.dat": 12,
    "TOB3_long19.dat": 20,
}


@pytest.mark.slow
@pytest.mark.timeout(120)
@pytest.mark.parametrize("pattern", FUZZED)
def test_fuzzed_files(data, tmp_path, pattern, rounds=8):
    (path,) = data.glob(f"field/text/{pattern}")
    rng = random.Random(pattern)
    content = b"".join(path.read_bytes().splitlines(True)[: FUZZED[pattern]])
    for _ in range(rounds):
        (tmp_path / path.name).write_bytes(mutated(content, rng))
        assert_survives(lambda: xneon.open_dataset(tmp_path / path.name))


@pytest.mark.slow
@pytest.mark.timeout(120)
@pytest.mark.filterwarnings("ignore:Possible nested set")
@pytest.mark.parametrize(
    ("dialect", "pattern"),
    [
        ("smet", "DAV*"),
        ("isd", "ISD*"),
        ("dwd", "produkt*"),
        ("hobo", "HOBO*"),
        ("icos", "ICOS_ATC*"),
    ],
)
def test_fuzzed_dialects(data, tmp_path, dialect, pattern, rounds=20):
    (path,) = data.glob(f"field/text/{pattern}")
    rng = random.Random(dialect)
    content = (_apply._TABLE_DIALECTS / f"{dialect}.toml").read_bytes()
    for _ in range(rounds):
        (tmp_path / "own.toml").write_bytes(mutated(content, rng))
        assert_survives(lambda: xneon.open_dataset(path, dialect=tmp_path / "own.toml"))


@pytest.fixture(params=["line by line", "in bulk"])
def read(request, tmp_path, monkeypatch):
    """Give a function that opens a text as a table, with each of the two readers in turn."""
    monkeypatch.setattr(_open_sheet, "BULK_FROM_BYTES", 0 if request.param == "in bulk" else 2**30)

    def read(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return xneon.open_dataset(tmp_path / "t.csv", **options)

    return read


NOTES = ["This is a note", "note {}", "# note {}", "key{},7", "note {},,", "2023-01-05 a visit", ""]


@pytest.mark.parametrize("note", NOTES)
@pytest.mark.parametrize(
    "table", ["time,a" + ROWS, "b,a\n" + "5.5,1\n6.5,2\n"], ids=lambda t: t[:4]
)
def test_the_lines_above_the_names(read, note, table):
    def with_notes(count):
        return "".join(f"{note.format(n)}\n" for n in range(count)) + table

    assert read(with_notes(200)).a.values.tolist() == [1, 2]
    for count in (201, 300, 1000):
        assert "header_line=" in refusal(read, with_notes(count))
    assert read(with_notes(300), header_line=301).a.values.tolist() == [1, 2]


def test_a_summary_below_a_long_table_is_not_taken_for_the_data(read):
    with pytest.warns(InputWarning):
        assert read("a,b,c\n" + "1,2,3\n" * 300 + "least,most\n1,3\n1,3\n1,3\n").c.count() == 300


@pytest.mark.parametrize(
    ("table", "most"),
    [
        (lambda n: f"time,{'a' * n}{ROWS}", 500),
        (lambda n: f"time,a ({'m' * n}){ROWS}", 200),
        (lambda n: f"time,a\nTS,{'m' * n}{ROWS}", 200),
        (lambda n: f"time,a{ROWS}{'2024-01-03 00:00:00.':0<{n}},3\n", 80),
        (lambda n: f"time,a{ROWS}{'2024-01-03,3.':0<{n}}\n2024-01-04,4\n", 2**20),
    ],
    ids=["a name", "a unit in a name", "a unit in its row", "a time", "a line"],
)
def test_a_length_is_read_up_to_its_limit_and_no_further(read, table, most):
    assert len(read(table(most)).data_vars) == 1
    assert refusal(read, table(most + 1))


def test_too_long_a_unit_can_be_replaced(read):
    assert read(f"time,a ({'m' * 299}){ROWS}", units={"a": "m"}).a.units == "m"
