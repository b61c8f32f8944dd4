"""``xneon demo``: the three accessors at work on simulated files."""

import argparse
import tempfile
from pathlib import Path

from xneon._paths import from_home
from xneon.cli._paths import copy_new_files, made_folder
from xneon.cli._simulate import WEATHER_FILE, simulate_weather
from xneon.cli._summary import summary
from xneon.io._open import open_dataset
from xneon.io.write._result_file import write_result
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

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
