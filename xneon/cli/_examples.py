"""``xneon examples``: simulated weather, in the formats that the how-to pages start from."""

import argparse
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xneon._paths import from_home
from xneon.cli._paths import copy_new_files, made_folder
from xneon.cli._simulate import WEATHER_FILE, simulate_weather
from xneon.io.write._result_file import write_result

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
