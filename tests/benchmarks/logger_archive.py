"""``xneon reprocess`` on simulated TOA5 files, beside pandas, which only reads them."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
import psutil
import xarray as xr

import xneon
from tests.benchmarks import archives
from tests.benchmarks.cluster import measure
from tests.benchmarks.reading import pandas_toa5
from tests.benchmarks.timing import agree, ratio, seconds

YEARS = 10
POSITION = "altitude = 1650\nlatitude = 40\n"


def archive(folder):
    """Each year's folder is a site, and all together are one site of ten years."""
    (folder / "tower").mkdir()
    for year in range(YEARS):
        archives.daily_toa5(folder / f"tower/{year}", 365 * year, 365)
    files = sorted(folder.glob("tower/*/*.dat"))
    run = partial(measure, folder, workers=2, arguments=POSITION)
    run(["tower/0"])  # fills the cache of compiled code
    year = run(["tower/0"])
    read = partial(seconds, lambda: [len(pandas_toa5(file)) for file in files])
    # In turn and twice each, since one run is too long to be spared a busy spell.
    rounds = [(read(), run(["tower/*"]), run(["tower"])) for _ in range(2)]
    pandas, sites, decade = map(min, zip(*rounds, strict=True))
    print(
        f"pandas reads {sum(file.stat().st_size for file in files) / 1e9:.1f} GB in {pandas:.1f} s"
    )

    table = pd.concat(map(pandas_toa5, files[-3:])).set_index("TIMESTAMP")
    means = table.BP.resample("30min").mean() + 0.01
    for name in ("tower", str(YEARS - 1)):
        found = xr.load_dataset(folder / f"out/{name}.nc").sel(time=means.index.values)
        agree("pandas", found.air_pressure, means, atol=5e-4)  # despiking takes a few readings
        assert found.sea_level_pressure.notnull().all()
    job = f"{YEARS} site-years of daily files"
    yield f"{job}: two workers over pandas' reading on one core", sites.seconds / pandas, "<=", 1
    yield f"{job}: GiB in the largest worker", sites.worker / 2**30, "<=", 0.5
    job = f"One site of {YEARS} years"
    yield (
        f"{job}: two workers over pandas' reading on one core",
        decade.seconds / pandas,
        None,
        None,
    )
    yield f"{job}: processor time of one worker over the other's", decade.balance, ">=", 0.8
    yield (
        f"{job}: memory of the largest worker over one year's",
        decade.worker / year.worker,
        "<=",
        1.3,
    )
    yield f"{job}: memory of all processes over one year's", decade.total / year.total, "<=", 1.3
    yield f"{job}: memory of the command over one year's", decade.command / year.command, None, None


def command(folder, *arguments):
    subprocess.run(
        [sys.executable, "-m", "xneon", *arguments], cwd=folder, check=True, capture_output=True
    )


def write_recipe(folder, inputs):
    steps = f'[[steps]]\ncall = "baro.sea_level"\n{POSITION}'
    (folder / "small.toml").write_text(f'inputs = "{inputs}"\noutput = "done"\n{steps}')
    return folder / "small.toml"


def small_inputs(folder):
    day = archives.toa5(archives.WEATHER, pd.date_range("2024-06-01", periods=48, freq="30min"))
    (folder / "small").mkdir()
    for number in range(1000):
        (folder / f"small/{number}.dat").write_bytes(day)
    recipe = write_recipe(folder, "small/0.dat")
    reprocess = partial(command, folder, "reprocess", recipe, "--force")
    position = ("--altitude", "1650", "--latitude", "40")
    direct = partial(command, folder, "sea-level", "small/0.dat", "-o", "direct.nc", *position)
    figure = ratio(reprocess, direct, 5)
    found, expected = (xr.load_dataset(folder / name) for name in ("done/0.nc", "direct.nc"))
    agree("xneon sea-level", found.sea_level_pressure, expected.sea_level_pressure)
    yield "One small file: xneon reprocess over xneon sea-level", figure, "<=", 1.5

    xneon.reprocess(write_recipe(folder, "small/*"), progress=False)
    spent = sum(psutil.Process().cpu_times()[2:4])
    assert set(xneon.reprocess(recipe, progress=False).status) == {"skipped"}
    job = "1,000 inputs with nothing to do"
    yield (
        f"{job}: seconds in other processes",
        sum(psutil.Process().cpu_times()[2:4]) - spent,
        "<=",
        0,
    )
    again = partial(command, folder, "reprocess", recipe)
    yield f"{job}: seconds of the whole command", seconds(again, 3), None, None
    yield f"{job}: over xneon sea-level on one", ratio(again, direct, 3), None, None


def run():
    with tempfile.TemporaryDirectory(prefix="xneon-benchmark-") as name:
        return [row for job in (small_inputs, archive) for row in job(Path(name))]
