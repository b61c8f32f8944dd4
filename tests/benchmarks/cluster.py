"""From raw readings at 0.1 Hz to 30-minute sea-level pressure, on a simulated archive.

Each figure is of the whole command, the start of its cluster included. Memory is the peak resident
size, sampled ten times a second.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import psutil

YEAR = 365 * 8640
SITES = 47
RECIPE = """
inputs = {inputs}
output = "out"

[[steps]]
call = "baro.process"
calibration = {{ c0 = 0.01, measurement_uncertainty = 0.024 }}

[[steps]]
call = "baro.sea_level"
"""
# Standard name, units, mean, daily swing and noise.
STREAMS = {
    "pressure": ("air_pressure", "kPa", 83.5, 0.2, 0.005),
    "temperature": ("air_temperature", "degC", 15, 6, 0.05),
    "dew_point": ("dew_point_temperature", "degC", 4, 2, 0.05),
}


class Figures(NamedTuple):
    seconds: float
    worker: int  # bytes of the largest worker
    command: int  # of the process that holds a long input's time axis
    total: int  # of all the processes together
    balance: float  # processor time of the second busiest worker over the busiest's


def simulate(path, years, seed):
    random = np.random.default_rng(seed)
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", years * YEAR)
        seconds = file.createVariable("time", "i4", "time")
        seconds.units = "seconds since 2015-01-01"
        for name, (standard_name, units, *_) in STREAMS.items():
            variable = file.createVariable(name, "f4", "time")
            variable.setncatts({"standard_name": standard_name, "units": units})
        for name, units, value in (("altitude", "m", 1650), ("latitude", "degrees_north", 40)):
            file.createVariable(name, "f8").units = units
            file[name][...] = value
        day = np.sin(np.arange(YEAR) * (2 * np.pi / 8640)).astype("f4")
        for year in range(years):
            rows = slice(year * YEAR, (year + 1) * YEAR)
            seconds[rows] = 10 * np.arange(rows.start, rows.stop)
            for name, (*_, mean, swing, noise) in STREAMS.items():
                file[name][rows] = mean + swing * day + noise * random.standard_normal(YEAR, "f4")


def _is_worker(process):
    return "--multiprocessing-fork" in process.cmdline()


def measure(folder, inputs, workers, arguments=""):
    """`arguments` are for the last step."""
    (folder / "recipe.toml").write_text(RECIPE.format(inputs=inputs) + arguments)
    command = [sys.executable, "-m", "xneon", "reprocess", "recipe.toml", "--force"]
    worker = own = total = 0
    start = time.perf_counter()
    with psutil.Popen(
        [*command, "--workers", str(workers)],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    ) as process:
        family, listed, busy = [], 0, {}
        while process.poll() is None:
            with suppress(psutil.Error):
                if time.perf_counter() > listed + 1:
                    family, listed = process.children(recursive=True), time.perf_counter()
                sizes = [member.memory_info().rss for member in (process, *family)]
                own, total = max(own, sizes[0]), max(total, sum(sizes))
                worker = max([worker, *sizes[1:]])
                busy |= {
                    member.pid: sum(member.cpu_times()[:2])
                    for member in family
                    if _is_worker(member)
                }
            time.sleep(0.1)
        if process.returncode:
            raise RuntimeError(process.stderr.read().decode())
    *_, second, first = [0, 0, *sorted(busy.values())]
    figures = Figures(time.perf_counter() - start, worker, own, total, second / first)
    sizes = ", ".join(f"{name} {getattr(figures, name) >> 20} MiB" for name in Figures._fields[1:4])
    print(f"{len(inputs)} x {inputs[0]}, {workers} worker(s): {figures.seconds:.1f} s, {sizes}")
    return figures


def run():
    """Each job, its measured figure, the sense of its target, and the target."""
    with tempfile.TemporaryDirectory(prefix="xneon-benchmark-") as name:
        folder = Path(name)
        sites = [f"site{number:02}.nc" for number in range(SITES)]
        for number, site in enumerate(sites):
            simulate(folder / site, 1, number)
        simulate(folder / "decade.nc", 10, 0)
        measure(folder, sites[:1], 2)  # fills the cache of compiled code
        year, decade = measure(folder, sites[:1], 2), measure(folder, ["decade.nc"], 2)
        four, forty = measure(folder, sites[:4], 2), measure(folder, sites[:40], 2)
        one, two = measure(folder, sites, 1), measure(folder, sites, 2)
    rows = [
        ("47 site-years: GiB in the largest worker", max(one.worker, two.worker) / 2**30, "<=", 1),
        ("47 site-years: two workers' speed over one's", one.seconds / two.seconds, ">=", 1.6),
    ]
    for job, small, large in (
        ("ten times the sites", four, forty),
        ("ten times as long", year, decade),
    ):
        rows += [
            (f"{job}: time", large.seconds / small.seconds, "<=", 11),
            (f"{job}: memory of the largest worker", large.worker / small.worker, "<=", 1.3),
            (f"{job}: memory of all processes", large.total / small.total, "<=", 1.3),
            (f"{job}: memory of the command", large.command / small.command, None, None),
        ]
    return rows
