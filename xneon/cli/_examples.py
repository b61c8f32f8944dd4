"""Define the commands that write simulated files: demo and examples."""

import argparse
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xneon._user_files import from_home
from xneon.cli._commands import summary
from xneon.cli._options import copy_new_files, made_folder
from xneon.companions._sources import DECLARED, ORIGIN, digest
from xneon.io._open import open_dataset
from xneon.io._write import write_result
from xneon.outputs._assemble import dataset_attrs, described_coordinate
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate
from xneon.uncertainty._set_uncertainty import set_uncertainty

WEATHER_FILE = "simulated_weather.nc"
_SITES = {"coast": (12.0, 44.6), "plains": (1656.0, 40.8), "alpine": (3490.0, 40.1)}


def simulate_weather(days: int = 14, seed: int = 0) -> xr.Dataset:
    """Half-hourly pressure, temperature, humidity and CO2, with one gap and one flagged spell."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("2024-07-01", periods=48 * days, freq="30min")
    day = np.arange(time.size) / 48
    altitude, latitude = np.array(list(_SITES.values())).T
    shape = (len(_SITES), time.size)

    daily = np.sin(2 * np.pi * (day - 0.375))
    sea_level = 101.4 + 0.9 * np.sin(2 * np.pi * day / 6) + 0.3 * np.sin(2 * np.pi * day / 2.3)
    mean_temperature = 30 - 0.0065 * altitude[:, None]
    temperature = mean_temperature + 4 * daily + rng.normal(0, 0.3, shape)
    scale_height = 29.35 * (mean_temperature + 273.15 + 0.0065 * altitude[:, None] / 2)
    pressure = sea_level * np.exp(-altitude[:, None] / scale_height) + rng.normal(0, 0.004, shape)
    humidity = 60 - 18 * daily + rng.normal(0, 2, shape)
    co2 = 424 - 14 * daily + rng.normal(0, 1, shape)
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
        # In place of a random origin, so that the same command writes the same bytes.
        ds[f"{name}_uncertainty"].attrs[ORIGIN] = DECLARED + digest("simulated", name, days, seed)
    return ds


_PLATE_FILE = "simulated_plate.nc"


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep",
        type=from_home,
        metavar="FOLDER",
        help=f"leave {WEATHER_FILE} and {_PLATE_FILE} in this folder",
    )


def run_demo(args: argparse.Namespace) -> int:
    folder = made_folder(args.keep) if args.keep else None
    with tempfile.TemporaryDirectory() as scratch:
        print("All data here are SIMULATED. They show how xneon works, and describe no real place.")
        _weather(Path(scratch, WEATHER_FILE))
        _plate(Path(scratch, _PLATE_FILE))
        if folder is not None and WEATHER_FILE in copy_new_files(Path(scratch), folder):
            weather = folder / WEATHER_FILE
            print(f"\nThe simulated files are in {folder}. Try: xneon inspect {weather}")
    return 0


def _weather(path: Path) -> None:
    write_result(simulate_weather(), path)
    with open_dataset(path) as ds:
        print(f"\n>>> ds = xneon.open_dataset({path.name!r})")
        print(">>> ds.baro.sea_level()")
        print(summary(ds.baro.sea_level()))
        print('\n>>> ds.tgas.convert("rh", "specific_humidity", units="g kg-1")')
        print(summary(ds.tgas.convert("rh", "specific_humidity", units="g kg-1")))


def _plate(path: Path) -> None:
    write_result(simulate_plate(faults={3: "dead_heater"}), path)
    plate = FACTORY_PLATE
    with open_dataset(path) as ds:
        print(f"\n>>> ds = xneon.open_dataset({path.name!r})")
        print(f">>> ds.shf.process(xneon.Plate({plate.sensitivity}, {plate.film_resistance}))")
        print(summary(ds.shf.process(plate)))


_NEON_TIME = "%Y-%m-%dT%H:%M:%SZ"
_HALF_HOUR = pd.Timedelta("30min")


def add_examples_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=from_home, default=Path(), help="by default, the current one"
    )


def run_examples(args: argparse.Namespace) -> int:
    folder, weather = made_folder(args.folder), simulate_weather()
    with tempfile.TemporaryDirectory() as scratch:
        for name, write in _EXAMPLES.items():
            write(weather, Path(scratch, name))
        copied = copy_new_files(Path(scratch), folder)
    names = [name for name in _EXAMPLES if any(file.startswith(name) for file in copied)]
    print(f"Wrote SIMULATED data of no real place into {folder.resolve()}:", *names, sep="\n  ")
    return 0


def _site(weather: xr.Dataset, site: str) -> pd.DataFrame:
    return (
        weather[["pressure", "temperature", "rh", "co2"]].sel(site=site, drop=True).to_dataframe()
    )


def _save(path: Path, header: list[str], table: str) -> None:
    path.write_text("\n".join([*header, table]), encoding="utf-8", newline="\r\n")


def _campbell(weather: xr.Dataset, folder: Path) -> None:
    """Three downloads of ten-minute means. They overlap, and the barometer is stuck for a night."""
    rows = _site(weather, "plains").resample("10min").interpolate(limit=2)
    noise = np.random.default_rng(1).normal(0, 0.02, len(rows))
    columns = {"BP_Avg": 10 * rows.pressure + noise, "AirTC_Avg": rows.temperature, "RH": rows.rh}
    table = pd.DataFrame({"RECORD": range(len(rows)), "BattV_Min": 12.6, **columns}).round(2)
    table.loc["2024-07-09 18:00":"2024-07-10 08:00", "BP_Avg"] = 838.0
    table = table.shift(freq="10min")
    header = [
        '"TOA5","Simulated","CR1000X","1","CR1000X.Std.06","CPU:met.CR1X","1","Met"',
        '"TIMESTAMP","RECORD","BattV_Min","BP_Avg","AirTC_Avg","RH"',
        '"TS","RN","Volts","mbar","Deg C","%"',
        '"","","Min","Avg","Avg","Smp"',
    ]
    folder.mkdir(exist_ok=True)
    for first, last in (("01", "06"), ("06", "11"), ("11", "15")):
        download = table.loc[f"2024-07-{first}" : f"2024-07-{last}"]
        text = download.to_csv(header=False, na_rep="NAN", lineterminator="\n")
        _save(folder / f"Met_2024-07-{last}.dat", header, text)


def _ameriflux(weather: xr.Dataset, path: Path) -> None:
    """The hygrometer misses a day."""
    rows = _site(weather, "plains").interpolate()
    starts = pd.DatetimeIndex(rows.index)
    edges = {"TIMESTAMP_START": starts, "TIMESTAMP_END": starts + _HALF_HOUR}
    values = {
        "TA_1_1_1": rows.temperature,
        "RH_1_1_1": rows.rh,
        "PA": rows.pressure,
        "CO2": rows.co2,
    }
    table = pd.DataFrame(values).round(3).assign(**edges)[[*edges, *values]]
    table.loc["2024-07-09 06:00":"2024-07-09 18:00", "RH_1_1_1"] = np.nan
    text = table.to_csv(index=False, na_rep="-9999", date_format="%Y%m%d%H%M", lineterminator="\n")
    _save(path, ["# Site: XX-Sim", "# Version: simulated"], text)


def _neon(product: str, table: str, position: str, **streams: str) -> "_Writer":
    """A zip of two sites. `streams` has the weather's variable for each of NEON's."""

    def write(weather: xr.Dataset, path: Path) -> None:
        with zipfile.ZipFile(path, "w") as download:
            for code, site in {"SIMA": "coast", "SIMB": "plains"}.items():
                here = weather.sel(site=site)
                starts = pd.DatetimeIndex(here.indexes["time"])
                columns: dict[str, object] = {
                    "startDateTime": starts,
                    "endDateTime": starts + _HALF_HOUR,
                }
                for stream, name in streams.items():
                    columns[f"{stream}Mean"] = here[name].values.round(3)
                    columns[f"{stream}ExpUncert"] = 2 * here[f"{name}_uncertainty"].values
                    columns[f"{stream}FinalQF"] = here[name].isnull().values.astype(int)
                start, end = f"NEON.D00.{code}.{product}.001", "20240810T000000Z.csv"
                _add(
                    download,
                    f"{start}.{position}.030.{table}.2024-07.basic.{end}",
                    pd.DataFrame(columns).to_csv(index=False, date_format=_NEON_TIME),
                )
                _add(
                    download,
                    f"{start}.sensor_positions.{end}",
                    "HOR.VER,start,end,zOffset,referenceLatitude,referenceLongitude,"
                    f"referenceElevation\n{position},2020-01-01T00:00:00Z,,4,"
                    f"{here.latitude.item()},-100,{here.altitude.item() - 4}\n",
                )

    return write


def _add(download: zipfile.ZipFile, name: str, text: str) -> None:
    """Add a file with a fixed date, so that the same command writes the same bytes."""
    download.writestr(zipfile.ZipInfo(name, (2024, 8, 10, 0, 0, 0)), text, zipfile.ZIP_DEFLATED)


def _era5(weather: xr.Dataset, path: Path) -> None:
    """Four cells at the surface, with the names of the Climate Data Store."""
    hours = weather.sel(site="plains", drop=True).interpolate_na("time").isel(time=slice(0, 336, 2))
    hours = hours.rename(time="valid_time")
    dew_point = hours.tgas.convert("rh", "dew_point", over="water").dew_point
    cells = {
        "latitude": ("latitude", [41.0, 40.75], {"units": "degrees_north"}),
        "longitude": ("longitude", [-105.0, -104.75], {"units": "degrees_east"}),
    }
    higher = xr.DataArray([[150.0, 60.0], [90.0, 0.0]], xr.Coordinates(cells))  # m
    fields = {
        "t2m": (hours.temperature + 273.15 - 0.0065 * higher, "K", "2 metre temperature"),
        "d2m": (dew_point - 0.002 * higher, "K", "2 metre dewpoint temperature"),
        "sp": (1000 * hours.pressure * np.exp(-higher / 8600), "Pa", "Surface pressure"),
        "z": ((1656 + higher) * 9.80665, "m**2 s**-2", "Geopotential"),
    }
    variables = {
        name: (values.dims, values.values.astype("f4"), {"units": units, "long_name": title})
        for name, (values, units, title) in fields.items()
    }
    coordinates = {"valid_time": hours.indexes["valid_time"], **cells}
    write_result(
        xr.Dataset(variables, coordinates, {"GRIB_centre": "ecmf", "source": "simulated"}), path
    )


def _unknown_logger(weather: xr.Dataset, path: Path) -> None:
    """Numbered channels in tenths, with 9999 for a gap."""
    rows = _site(weather, "plains")
    tenths = {"CH1": 10 * rows.temperature, "CH2": 10 * rows.rh, "CH3": 100 * rows.pressure}
    table = pd.DataFrame(tenths).round().fillna(9999).astype(int).shift(freq=_HALF_HOUR)
    text = table.to_csv(
        sep=";", index_label="Zeit", date_format="%d.%m.%Y %H:%M", lineterminator="\n"
    )
    _save(path, ["Hilltop HT-3, simulated"], text)


_Writer = Callable[[xr.Dataset, Path], None]
_EXAMPLES: dict[str, _Writer] = {
    "simulated_campbell": _campbell,
    "simulated_AMF_XX-Sim_BASE_HH.csv": _ameriflux,
    "simulated_NEON_pressure-air.zip": _neon(
        "DP1.00004", "BP_30min", "000.025", staPres="pressure"
    ),
    "simulated_NEON_rel-humidity.zip": _neon(
        "DP1.00098", "RH_30min", "000.040", RH="rh", tempRH="temperature"
    ),
    "simulated_era5.nc": _era5,
    "simulated_logger.txt": _unknown_logger,
    WEATHER_FILE: write_result,
}
