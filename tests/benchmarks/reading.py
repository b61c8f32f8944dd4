"""Logger files and NEON's, simulated, into memory on one core. The files are in the page cache."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import xneon
from tests.benchmarks import archives
from tests.benchmarks.timing import agree, ratio

TIMES = pd.date_range("2024-06-01", periods=3_200_000, freq="50ms")
NAMES = ["TIMESTAMP", "RECORD", *archives.SONIC]
PEAK_MEMORY = """
import sys, psutil, xneon
xneon.open_table(sys.argv[1])
before = psutil.Process().memory_info().rss
result = xneon.open_table(sys.argv[2])
peak = [line for line in open("/proc/self/status") if line.startswith("VmHWM")][0].split()[1]
print((1024 * int(peak) - before) / result.nbytes)
"""


def pandas_toa5(path):
    dates = {"parse_dates": ["TIMESTAMP"], "date_format": "ISO8601"}
    return pd.read_csv(path, skiprows=[0, 2, 3], na_values=["NAN"], **dates)


def pyarrow_toa5(path):
    types = dict.fromkeys(NAMES, pa.float64()) | {"TIMESTAMP": pa.timestamp("ns")}
    return pyarrow.csv.read_csv(
        path,
        pyarrow.csv.ReadOptions(use_threads=False, skip_rows=4, column_names=NAMES),
        convert_options=pyarrow.csv.ConvertOptions(column_types=types, null_values=["NAN"]),
    )


def polars_toa5(path):
    os.environ["POLARS_MAX_THREADS"] = "1"
    import polars as pl

    types = dict.fromkeys(NAMES, pl.Float64) | {"TIMESTAMP": pl.String}
    frame = pl.read_csv(path, skip_rows=4, has_header=False, schema=types, null_values="NAN")
    return frame.with_columns(pl.col("TIMESTAMP").str.to_datetime("%Y-%m-%d %H:%M:%S%.f"))


def agree_in_columns(peer, ds, table, rows=slice(None)):
    for name in NAMES[1:]:
        agree(peer, ds[name].values[rows], np.asarray(table[name])[rows])
    assert np.array_equal(ds.time, np.asarray(table["TIMESTAMP"])), f"{peer} has other times"


def with_odd_lines(content):
    """One line in a hundred has a word for a number, or stops short, or is followed by no data."""
    lines = content.split(b"\r\n")
    for n in range(104, len(lines) - 1, 100):
        cells, kind = lines[n].split(b","), n // 100 % 4
        if kind == 0:
            cells[2 + n // 400 % 9] = b"err"
        extra = [b"", b"", b"\r\n# restarted", b"\r\n" + lines[1]][kind]
        lines[n] = b",".join(cells[:-3] if kind == 1 else cells) + extra
    return b"\r\n".join(lines)


def toa5(folder):
    content = archives.toa5(archives.SONIC, TIMES)
    clean, short, odd, commas = (folder / f"{n}.dat" for n in ("clean", "short", "odd", "commas"))
    clean.write_bytes(content)
    short.write_bytes(content[: content.index(b"\n", 2**21) + 1])
    odd.write_bytes(with_odd_lines(content))
    commas.write_bytes(content.translate(bytes.maketrans(b",.", b";,")))
    ours, table = partial(xneon.open_table, clean), pandas_toa5(clean)
    job = f"{len(content) / 1e6:.0f} MB of TOA5"
    for peer, read, most in (
        ("pandas", pandas_toa5, 1),
        ("pyarrow", pyarrow_toa5, None),
        ("polars", polars_toa5, None),
    ):
        agree_in_columns(peer, ours(), read(clean))
        yield (
            f"{job}: open_table over {peer}",
            ratio(ours, partial(read, clean), 5),
            most and "<=",
            most,
        )

    def lazily(*names):
        ds = xneon.open_dataset(clean)
        return (ds[list(names)] if names else ds).compute(scheduler="synchronous")

    agree_in_columns("pandas", lazily(), table)
    for label, names in (("all columns", ()), ("one column", ("press",))):
        figure = ratio(partial(lazily, *names), partial(pandas_toa5, clean), 3)
        yield f"{job}: open_dataset and {label}, over pandas", figure, None, None
    peak = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, short, clean])
    yield f"{job}: peak memory over the result", float(peak), "<=", 2
    for label, path, rows in (
        ("1 % of irregular lines", odd, np.arange(len(TIMES)) % 100 > 0),
        ("decimal commas", commas, slice(None)),
    ):
        agree_in_columns("pandas", xneon.open_table(path), table, rows)
        figure = ratio(partial(xneon.open_table, path), ours, 3)
        yield f"{job}: with {label}, over the clean file", figure, "<=", 2


def tob1(folder):
    path = folder / "binary.dat"
    content, record, start = archives.tob1(archives.SONIC, TIMES)
    path.write_bytes(content)

    def numpy_columns():
        records = np.fromfile(path, record, offset=start)
        return {name: records[name].astype(np.float64) for name in record.names}

    ours = partial(xneon.open_table, path)
    agree_in_columns("NumPy", ours(), numpy_columns() | {"TIMESTAMP": TIMES})
    yield "TOB1: open_table over numpy.fromfile and a cast", ratio(ours, numpy_columns), "<=", 3


def neon(folder):
    (folder := folder / "neon").mkdir()
    for month in pd.period_range("2020-01", periods=40, freq="M"):
        archives.neon_month(folder, month)

    def pandas_table(**options):
        return pd.concat([pd.read_csv(p, **options) for p in sorted(folder.glob("*BP_1min*"))])

    with_times = partial(pandas_table, parse_dates=[0, 1], date_format="ISO8601")
    ours = partial(xneon.open_neon, folder, period="1min")
    ds, table = ours(), with_times()
    agree("pandas", ds.air_pressure[0], table.staPresMean)
    agree("pandas", ds.neon_sea_level_pressure_expanded_uncertainty[0], table.corPresExpUncert)
    assert np.array_equal(ds.time, table.startDateTime.dt.tz_localize(None))
    job = "open_neon of 40 one-minute months, over pandas"
    yield f"{job} with its times parsed", ratio(ours, with_times, 5), "<=", 1.5
    yield f"{job} with its times left as text", ratio(ours, pandas_table, 5), None, None


def run():
    with tempfile.TemporaryDirectory(prefix="xneon-benchmark-") as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", xneon.InputWarning)
        return [row for job in (toa5, tob1, neon) for row in job(Path(name))]
