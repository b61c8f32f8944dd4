"""A simulated tower, and a call of each kind. As a script, it prints what becomes of each."""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import xneon
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate


def simulated_tower():
    plate = simulate_plate(0.6)
    time = plate.time
    random = np.random.default_rng(0)

    def series(mean, noise, units):
        return "time", random.normal(mean, noise, time.size), {"units": units}

    ds = plate.assign(
        PA=series(83.5, 0.005, "kPa"),
        TA=series(15, 0.05, "degC"),
        RH=series(50, 0.3, "%"),
        CO2=series(420, 0.3, "ppm"),
        WD=series(180, 5, "degree"),
        G=series(20, 1, "W m-2"),
        TS=series(12, 0.01, "degC"),
        TA_flag=("time", (random.random(time.size) < 0.01).astype("i1")),
    )
    ds.CO2.attrs["standard_name"] = "mole_fraction_of_carbon_dioxide_in_dry_air"
    ds.WD.attrs["standard_name"] = "wind_from_direction"
    ds = xneon.set_uncertainty(ds, "PA", sensor="PTB330")
    ds = xneon.set_uncertainty(ds, "TA", 0.1, correlation="random")
    return ds.assign_coords(altitude=((), 1656.0, {"units": "m"}), latitude=40.8)


def plate(n):
    return xneon.Plate(n * FACTORY_PLATE.sensitivity, FACTORY_PLATE.film_resistance)


def chain(ds, n):
    ds = xneon.set_uncertainty(ds, "RH", n, source="calibration")
    ds = xneon.set_uncertainty(ds, "RH", sensor="HMP155")
    dew = ds.tgas.convert("RH", "dew_point", over="water", uncertainty="budget")
    return xneon.average(dew, "dew_point", period="1h", uncertainty="budget")


# Each takes a Dataset and a number, which changes one argument.
CALLS = {
    "altimeter": lambda ds, n: ds.baro.altimeter(altitude=1656 + n),
    "sea level": lambda ds, n: ds.baro.sea_level(
        altitude_uncertainty=n, over="water", uncertainty="budget"
    ),
    "at altitude": lambda ds, n: ds.baro.at_altitude(
        xr.DataArray([1700, 1800 + n], dims="level", attrs={"units": "m"}), over="water"
    ),
    "12 hours": lambda ds, n: ds.baro.sea_level(
        altitude=1656 + n, column_temperature="12h", over="water"
    ),
    "convert": lambda ds, n: ds.tgas.convert(
        "CO2", "mass_density", temperature=f"{n} degC", humidity="5 %", over="water"
    ),
    "derive": lambda ds, n: xneon.derive(ds, lambda TA: n * TA, name="x", units="K"),
    "average": lambda ds, n: xneon.average(ds, "TA", period=f"{n}h"),
    "average of a direction": lambda ds, n: xneon.average(ds, "WD", period=f"{n}h"),
    "chain": chain,
    "screen": lambda ds, n: xneon.screen(ds, "TA", thresholds=xneon.Thresholds(step_max=n / 20)),
    "process": lambda ds, n: xneon.process(ds, "TA", period=f"{n}h", uncertainty="budget"),
    "barometer": lambda ds, n: ds.baro.process(calibration=xneon.Calibration(n / 100)),
    "plate": lambda ds, n: ds.shf.process(plate(n)),
    "surface flux": lambda ds, n: ds.shf.surface_flux(
        flux="G",
        soil_temperature="TS",
        depth=0.08,
        heat_capacity=f"{n + 1}e6 J m-3 K-1",
        layer_mean=True,
    ),
}


def outcome(compute, expected=None):
    try:
        found = compute()
    except xneon.InputError as error:
        return str(error)
    if expected is not None:
        xr.testing.assert_allclose(found.compute(), expected)
    return "works"


def main(folder):
    tower, outcomes = simulated_tower(), {}
    for name, call in CALLS.items():
        outcomes[f"loaded {name}"] = outcome(partial(call, tower, 1))
        lazy = partial(call, tower.chunk(time=1000), 1)
        outcomes[f"lazy {name}"] = outcome(lazy, call(tower, 1))
    tower.to_netcdf(folder / "tower.nc")
    tower[["PA"]].to_dataframe().to_csv(folder / "tower.csv")
    for name in ("tower.nc", "tower.csv"):
        outcomes[name] = outcome(lambda name=name: xneon.open_dataset(folder / name).compute())
    outcomes["inspect"] = outcome(partial(xneon.inspect, tower))
    recipe = {"inputs": folder / "tower.nc", "output": folder / "out"}
    recipe["steps"] = [{"call": "baro.altimeter"}]
    outcomes["reprocess"] = outcome(partial(xneon.reprocess, recipe, progress=False))
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
