"""Define the commands that write simulated files: demo and examples.

Both write into a temporary folder first, and copy from there without replacing any file. The file
has the two commands, then that copying, the simulated weather, and a writer for each producer's
format. The same command always writes the same bytes, so that a user's edit can be detected.
"""

import argparse
import filecmp
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, warn
from xneon._user_files import expand_home
from xneon.cli._commands import result_summary
from xneon.companions._sources import DECLARED, ORIGIN, digest
from xneon.io._archive import files_under
from xneon.io._open import open_dataset
from xneon.io._write import replacing, write_result
from xneon.outputs._assemble import dataset_attrs, described_coordinate
from xneon.physics._pressure import LAPSE_RATE
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate
from xneon.uncertainty._set_uncertainty import set_uncertainty

_WEATHER_FILE = "simulated_weather.nc"
_PLATE_FILE = "simulated_plate.nc"
# Each simulated site's altitude in m, and its latitude in degrees north.
_SITES = {"coast": (12.0, 44.6), "plains": (1656.0, 40.8), "alpine": (3490.0, 40.1)}
# The made-up codes of NEON's sites, and the simulated site that each stands for.
_NEON_SITES = {"SIMA": "coast", "SIMB": "plains"}
_NEON_TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
_HALF_HOUR = pd.Timedelta("30min")


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``xneon demo``."""
    parser.add_argument(
        "--keep",
        type=expand_home,
        metavar="FOLDER",
        help=f"leave {_WEATHER_FILE} and {_PLATE_FILE} in this folder",
    )


def run_demo(args: argparse.Namespace) -> int:
    """Simulate weather and a heat flux plate, and print some calls on them with their results."""
    folder = args.keep
    if folder is not None:
        _make_folder(folder)
    with tempfile.TemporaryDirectory() as scratch:
        print("All data here are SIMULATED. They show how xneon works, and describe no real place.")
        _demonstrate_weather(Path(scratch, _WEATHER_FILE))
        _demonstrate_plate(Path(scratch, _PLATE_FILE))
        if folder is not None and _WEATHER_FILE in _copy_new_files(Path(scratch), folder):
            weather = folder / _WEATHER_FILE
            print(f"\nThe simulated files are in {folder}. Try: xneon inspect {weather}")
    return 0


def _demonstrate_weather(path: Path) -> None:
    """Write simulated weather to ``path``, and print its sea-level pressure and humidity."""
    write_result(_simulate_weather(), path)
    with open_dataset(path) as ds:
        print(f"\n>>> ds = xneon.open_dataset({path.name!r})")
        print(">>> ds.baro.sea_level()")
        print(result_summary(ds.baro.sea_level()))
        print('\n>>> ds.tgas.convert("rh", "specific_humidity", units="g kg-1")')
        print(result_summary(ds.tgas.convert("rh", "specific_humidity", units="g kg-1")))


def _demonstrate_plate(path: Path) -> None:
    """Write a simulated plate with one failed calibration to ``path``, and print its heat flux."""
    write_result(simulate_plate(faults={3: "dead_heater"}), path)
    plate = FACTORY_PLATE
    with open_dataset(path) as ds:
        print(f"\n>>> ds = xneon.open_dataset({path.name!r})")
        print(f">>> ds.shf.process(xneon.Plate({plate.sensitivity}, {plate.film_resistance}))")
        print(result_summary(ds.shf.process(plate)))


def add_examples_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``xneon examples``."""
    parser.add_argument(
        "folder", nargs="?", type=expand_home, default=Path(), help="by default, the current one"
    )


def run_examples(args: argparse.Namespace) -> int:
    """Write the simulated weather in the formats of several producers, and list the files."""
    folder = args.folder
    _make_folder(folder)
    weather = _simulate_weather()
    with tempfile.TemporaryDirectory() as scratch:
        for name, write in _EXAMPLES.items():
            write(weather, Path(scratch, name))
        copied = _copy_new_files(Path(scratch), folder)
    # An example may be a folder. The paths of its files then begin with the example's name.
    names = [name for name in _EXAMPLES if any(file.startswith(name) for file in copied)]
    print(f"Wrote SIMULATED data of no real place into {folder.resolve()}:", *names, sep="\n  ")
    return 0


def _make_folder(folder: Path) -> None:
    """Make a folder and its parents, unless it exists. Refuse a file of that name."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    folder.mkdir(parents=True, exist_ok=True)


def _copy_new_files(source: Path, folder: Path) -> list[str]:
    """Copy the files below ``source`` into a folder, without replacing anything that is there.

    Return the relative paths of the files that were copied, or were already there with the same
    content. A warning names the files that were not copied because something else has their name.
    """
    copied_names, clashes = [], []
    for file in files_under(source):
        name = file.relative_to(source)
        if _copy_unless_taken(file, folder / name):
            copied_names.append(name.as_posix())
        else:
            clashes.append(str(folder / name))
    if clashes:
        warn(
            f"xneon kept {', '.join(clashes)}: what is there differs from the simulated file, and "
            "may hold your own work. For a fresh one, move that away or name another folder."
        )
    return copied_names


def _copy_unless_taken(file: Path, target: Path) -> bool:
    """Copy a file to ``target``, unless something is there or in the place of its folder.

    Return True if ``target`` afterwards has the same content as ``file``.
    """
    if os.path.lexists(target):
        return target.is_file() and filecmp.cmp(file, target, shallow=False)
    if os.path.lexists(target.parent) and not target.parent.is_dir():
        return False
    target.parent.mkdir(exist_ok=True)
    with replacing(target) as temporary:
        shutil.copyfile(file, temporary)
    return True


def _simulate_weather(days: int = 14, seed: int = 0) -> xr.Dataset:
    """Simulate half-hourly pressure, temperature, humidity and CO2 at three sites.

    The pressure has a run of missing values at one site, and a run of flagged values at another.
    All variables but the CO2 have an uncertainty.
    """
    rng = np.random.default_rng(seed)
    time = pd.date_range("2024-07-01", periods=48 * days, freq="30min")
    day = np.arange(time.size) / 48
    altitude, latitude = np.array(list(_SITES.values())).T
    shape = (len(_SITES), time.size)

    # The daily cycle rises through zero at 09:00, and so peaks at 15:00.
    daily_cycle = np.sin(2 * np.pi * (day - 9 / 24))
    sea_level_pressure = (
        101.4 + 0.9 * np.sin(2 * np.pi * day / 6) + 0.3 * np.sin(2 * np.pi * day / 2.3)
    )
    mean_temperature = 30 - LAPSE_RATE * altitude[:, None]
    temperature = mean_temperature + 4 * daily_cycle + rng.normal(0, 0.3, shape)
    # The air below a site is taken at its temperature halfway down. 29.35 m/K is about R / g.
    column_kelvin = mean_temperature + 273.15 + LAPSE_RATE * altitude[:, None] / 2
    scale_height = 29.35 * column_kelvin
    pressure = sea_level_pressure * np.exp(-altitude[:, None] / scale_height)
    pressure += rng.normal(0, 0.004, shape)
    humidity = 60 - 18 * daily_cycle + rng.normal(0, 2, shape)
    co2 = 424 - 14 * daily_cycle + rng.normal(0, 1, shape)
    pressure[1, 200:230] = np.nan
    flag = np.zeros(shape, np.int8)
    flag[2, 400:420] = 1

    def series(values: object, units: str, standard_name: str) -> xr.Variable:
        return xr.Variable(
            ("site", "time"), values, {"units": units, "standard_name": standard_name}
        )

    coordinates = {
        "site": xr.Variable("site", np.array(list(_SITES), object)),
        "time": xr.Variable("time", time),
        "altitude": xr.Variable("site", altitude, {"units": "m"}),
        "latitude": xr.Variable("site", latitude),
    }
    ds = xr.Dataset(
        {
            "pressure": series(pressure, "kPa", "air_pressure"),
            "pressure_flag": (("site", "time"), flag, {"long_name": "1 for doubtful pressure"}),
            "temperature": series(temperature, "degC", "air_temperature"),
            "rh": series(humidity, "percent", "relative_humidity"),
            "co2": series(co2, "umol mol-1", "mole_fraction_of_carbon_dioxide_in_dry_air"),
        },
        {name: described_coordinate(name, values) for name, values in coordinates.items()},
        dataset_attrs("demo", {"title": "Simulated weather", "source": "simulated"}),
    )
    ds["rh"].attrs["saturation_phase"] = "water"
    for name, uncertainty in {"pressure": 0.024, "temperature": 0.1, "rh": 1.1}.items():
        ds = set_uncertainty(ds, name, uncertainty, separate_along="site")
        # set_uncertainty identifies each declaration by a random text in the attribute ORIGIN. A
        # fixed one makes the same command write the same bytes.
        ds[f"{name}_uncertainty"].attrs[ORIGIN] = DECLARED + digest("simulated", name, days, seed)
    return ds


def _site_readings(weather: xr.Dataset, site: str) -> pd.DataFrame:
    """Return one site's simulated readings as a table, indexed by time."""
    readings = weather[["pressure", "temperature", "rh", "co2"]]
    return readings.sel(site=site, drop=True).to_dataframe()


def _write_text(path: Path, header: list[str], table: str) -> None:
    """Write header lines and then a table, with Windows line endings as loggers write them."""
    path.write_text("\n".join([*header, table]), encoding="utf-8", newline="\r\n")


def _write_campbell(weather: xr.Dataset, folder: Path) -> None:
    """Write three downloads of ten-minute means into a folder, in Campbell's TOA5 text format.

    The downloads overlap, and the barometer is stuck for a night.
    """
    rows = _site_readings(weather, "plains").resample("10min").interpolate(limit=2)
    noise = np.random.default_rng(1).normal(0, 0.02, len(rows))
    columns = {"BP_Avg": 10 * rows.pressure + noise, "AirTC_Avg": rows.temperature, "RH": rows.rh}
    table = pd.DataFrame({"RECORD": range(len(rows)), "BattV_Min": 12.6, **columns}).round(2)
    table.loc["2024-07-09 18:00":"2024-07-10 08:00", "BP_Avg"] = 838.0
    # A logger's timestamp marks the end of the interval.
    table = table.shift(freq="10min")
    header = [
        '"TOA5","Simulated","CR1000X","1","CR1000X.Std.06","CPU:met.CR1X","1","Met"',
        '"TIMESTAMP","RECORD","BattV_Min","BP_Avg","AirTC_Avg","RH"',
        '"TS","RN","Volts","mbar","Deg C","%"',
        '"","","Min","Avg","Avg","Smp"',
    ]
    folder.mkdir(exist_ok=True)
    for first_day, last_day in (("01", "06"), ("06", "11"), ("11", "15")):
        download = table.loc[f"2024-07-{first_day}" : f"2024-07-{last_day}"]
        text = download.to_csv(header=False, na_rep="NAN", lineterminator="\n")
        _write_text(folder / f"Met_2024-07-{last_day}.dat", header, text)


def _write_ameriflux(weather: xr.Dataset, path: Path) -> None:
    """Write an AmeriFlux BASE file, in which the humidity is missing for one day's daytime."""
    rows = _site_readings(weather, "plains").interpolate()
    starts = pd.DatetimeIndex(rows.index)
    timestamps = {"TIMESTAMP_START": starts, "TIMESTAMP_END": starts + _HALF_HOUR}
    values = {
        "TA_1_1_1": rows.temperature,
        "RH_1_1_1": rows.rh,
        "PA": rows.pressure,
        "CO2": rows.co2,
    }
    table = pd.DataFrame(values).round(3).assign(**timestamps)[[*timestamps, *values]]
    table.loc["2024-07-09 06:00":"2024-07-09 18:00", "RH_1_1_1"] = np.nan
    text = table.to_csv(index=False, na_rep="-9999", date_format="%Y%m%d%H%M", lineterminator="\n")
    _write_text(path, ["# Site: XX-Sim", "# Version: simulated"], text)


def _write_neon(
    weather: xr.Dataset,
    path: Path,
    *,
    product: str,
    table: str,
    position: str,
    streams: dict[str, str],
) -> None:
    """Write a NEON download of two sites: a zip of their data and their sensor positions.

    ``product`` and ``table`` go into the file names. ``position`` is NEON's HOR.VER code for the
    sensor's place on the tower. ``streams`` maps NEON's variable names to the names in ``weather``.
    """
    with zipfile.ZipFile(path, "w") as download:
        for code, site in _NEON_SITES.items():
            at_site = weather.sel(site=site)
            prefix = f"NEON.D00.{code}.{product}.001"
            suffix = "20240810T000000Z.csv"
            _add_to_zip(
                download,
                f"{prefix}.{position}.030.{table}.2024-07.basic.{suffix}",
                _neon_table(at_site, streams),
            )
            _add_to_zip(
                download,
                f"{prefix}.sensor_positions.{suffix}",
                "HOR.VER,start,end,zOffset,referenceLatitude,referenceLongitude,"
                f"referenceElevation\n{position},2020-01-01T00:00:00Z,,4,"
                f"{at_site.latitude.item()},-100,{at_site.altitude.item() - 4}\n",
            )


def _neon_table(at_site: xr.Dataset, streams: dict[str, str]) -> str:
    """Return one site's data as NEON's CSV, with a mean, uncertainty and flag for each variable.

    ``streams`` maps NEON's variable names to the names in ``at_site``.
    """
    starts = pd.DatetimeIndex(at_site.indexes["time"])
    columns: dict[str, object] = {"startDateTime": starts, "endDateTime": starts + _HALF_HOUR}
    for stream, name in streams.items():
        columns[f"{stream}Mean"] = at_site[name].values.round(3)
        columns[f"{stream}ExpUncert"] = 2 * at_site[f"{name}_uncertainty"].values
        columns[f"{stream}FinalQF"] = at_site[name].isnull().values.astype(int)
    return pd.DataFrame(columns).to_csv(index=False, date_format=_NEON_TIME_FORMAT)


def _add_to_zip(download: zipfile.ZipFile, name: str, text: str) -> None:
    """Add a file with a fixed date, so that the same command writes the same bytes."""
    download.writestr(zipfile.ZipInfo(name, (2024, 8, 10, 0, 0, 0)), text, zipfile.ZIP_DEFLATED)


def _write_era5(weather: xr.Dataset, path: Path) -> None:
    """Write a week of hourly surface data on a 2 x 2 grid, with the variable names of ERA5."""
    # Take every second row of the first 336 half-hours, which are one week.
    hourly = (
        weather.sel(site="plains", drop=True).interpolate_na("time").isel(time=slice(0, 336, 2))
    )
    hourly = hourly.rename(time="valid_time")
    dew_point = hourly.tgas.convert("rh", "dew_point", over="water").dew_point
    grid_coords = {
        "latitude": ("latitude", [41.0, 40.75], {"units": "degrees_north"}),
        "longitude": ("longitude", [-105.0, -104.75], {"units": "degrees_east"}),
    }
    metres_above_site = xr.DataArray([[150.0, 60.0], [90.0, 0.0]], xr.Coordinates(grid_coords))
    arrays_with_attrs = {
        "t2m": (
            hourly.temperature + 273.15 - 0.0065 * metres_above_site,
            "K",
            "2 metre temperature",
        ),
        "d2m": (dew_point - 0.002 * metres_above_site, "K", "2 metre dewpoint temperature"),
        "sp": (
            1000 * hourly.pressure * np.exp(-metres_above_site / 8600),
            "Pa",
            "Surface pressure",
        ),
        "z": ((1656 + metres_above_site) * 9.80665, "m**2 s**-2", "Geopotential"),
    }
    variables = {
        name: (array.dims, array.values.astype("f4"), {"units": units, "long_name": long_name})
        for name, (array, units, long_name) in arrays_with_attrs.items()
    }
    coordinates = {"valid_time": hourly.indexes["valid_time"], **grid_coords}
    write_result(
        xr.Dataset(variables, coordinates, {"GRIB_centre": "ecmf", "source": "simulated"}), path
    )


def _write_unknown_logger(weather: xr.Dataset, path: Path) -> None:
    """Write a table in a logger format that xneon does not know.

    Its channels are numbered, and hold tenths of degC, percent and hPa. 9999 marks a missing value.
    """
    rows = _site_readings(weather, "plains")
    tenths = {"CH1": 10 * rows.temperature, "CH2": 10 * rows.rh, "CH3": 100 * rows.pressure}
    table = pd.DataFrame(tenths).round().fillna(9999).astype(int).shift(freq=_HALF_HOUR)
    text = table.to_csv(
        sep=";", index_label="Zeit", date_format="%d.%m.%Y %H:%M", lineterminator="\n"
    )
    _write_text(path, ["Hilltop HT-3, simulated"], text)


# The name of each example's file or folder, and the function that writes the weather there.
_EXAMPLES: dict[str, Callable[[xr.Dataset, Path], None]] = {
    "simulated_campbell": _write_campbell,
    "simulated_AMF_XX-Sim_BASE_HH.csv": _write_ameriflux,
    "simulated_NEON_pressure-air.zip": partial(
        _write_neon,
        product="DP1.00004",
        table="BP_30min",
        position="000.025",
        streams={"staPres": "pressure"},
    ),
    "simulated_NEON_rel-humidity.zip": partial(
        _write_neon,
        product="DP1.00098",
        table="RH_30min",
        position="000.040",
        streams={"RH": "rh", "tempRH": "temperature"},
    ),
    "simulated_era5.nc": _write_era5,
    "simulated_logger.txt": _write_unknown_logger,
    _WEATHER_FILE: write_result,
}
