"""``xneon demo``: the three accessors at work on simulated files."""

import argparse
import tempfile
from pathlib import Path

from xneon._errors import InputError
from xneon.cli._paths import from_home
from xneon.cli._simulate import simulate_weather
from xneon.cli._summary import summary
from xneon.io._open import open_dataset
from xneon.io.write._result_file import write_result
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

_WEATHER, _PLATE = "simulated_weather.nc", "simulated_plate.nc"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep",
        type=from_home,
        metavar="FOLDER",
        help=f"leave {_WEATHER} and {_PLATE} in this folder",
    )


def run(args: argparse.Namespace) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--keep {folder} is a file. Name a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        print("All data here are SIMULATED. They show how xneon works, and describe no real place.")
        _weather(folder / _WEATHER)
        _plate(folder / _PLATE)
    if args.keep:
        print(f"\nThe simulated files are in {folder}. Try: xneon inspect {folder / _WEATHER}")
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
