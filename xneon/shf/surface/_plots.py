"""Gives each plate the thermometers and the water probe of its own soil plot."""

from typing import Any

import numpy as np
import xarray as xr

from xneon._dask_arrays import read_now
from xneon._errors import InputError, first_few
from xneon._typing import Array
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import SOIL_HEAT_FLUX
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._located import LocatedVariable
from xneon.meaning._attributes import BY_PLOT
from xneon.outputs._flags import blank_of
from xneon.sources._labels import label_text

# The sensors of one plot, from the top.
PLOT_LEVEL = "soil_level"
_DEPTH = "sensor_depth"


def in_own_plot(inputs: Inputs, sensors: LocatedVariable, kind: Kind) -> LocatedVariable:
    """A variable along the plates and `PLOT_LEVEL`, if labels tell the plots. Else as it is.

    The plate is the first of the inputs.
    """
    of_plate = inputs.operands[0].dataset
    dim, plates = _labels_of(sensors.dataset, kind), _labels_of(of_plate, SOIL_HEAT_FLUX)
    if (
        sensors.dataset is None
        or dim is None
        or not {*sensors.dataset[dim].dims} <= {*sensors.variable.dims}
    ):
        return sensors
    ds = _with_own_depth(sensors.dataset, dim)
    if of_plate is not None and plates is not None:
        picks = _picks(inputs, of_plate.variables[plates], ds.variables[dim], dim, kind)
        if ds.variables[dim].dims:
            ds = _regrouped(ds, dim, picks, of_plate[plates])
    elif ds.sizes.get(dim) and len(set(_plots(ds.variables[dim]))) > 1:
        raise InputError(
            f"{sensors.name!r} is from several soil plots, and nothing says in which the plate is. "
            f"Select the sensors of one plot along {dim!r}."
        )
    return sensors.in_other(ds)


def shallowest(probes: LocatedVariable) -> LocatedVariable:
    """Of each plot's probes, the one that is nearest to the surface."""
    ds = probes.dataset
    if ds is None or PLOT_LEVEL not in ds.dims:
        return probes
    chosen: Any = xr.Variable((), 0)
    if _DEPTH in ds.variables:
        chosen = read_now(ds.variables[_DEPTH]).fillna(np.inf).argmin(PLOT_LEVEL)
    ds = ds.drop_vars(_DEPTH, errors="ignore")
    first, *others = np.unique(chosen.values)
    result = ds.isel({PLOT_LEVEL: first})
    for name, variable in ds.variables.items():
        for level in others if PLOT_LEVEL in variable.dims else ():
            other = variable.isel({PLOT_LEVEL: level})
            result[name] = _where(chosen != level, result.variables[name], other)
    return probes.in_other(result)


def _labels_of(ds: xr.Dataset | None, kind: Kind) -> str | None:
    coordinates = () if ds is None else ds.coords.variables.items()
    return next((str(n) for n, v in coordinates if v.attrs.get(BY_PLOT) == kind.key), None)


def _plots(labels: xr.Variable) -> Array:
    return np.array([label_text(label).partition(".")[0] for label in labels.values.ravel()])


def _with_own_depth(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """Other sensors' depths are dropped. One that is above the ground has none."""
    own = ds.variables.get(f"{dim}_depth")
    ds = ds.drop_vars([name for name in ds.coords if str(name).endswith("depth")])
    if own is None:
        return ds
    depth = _where(own >= 0, own, np.nan)
    depth.attrs = own.attrs | {"standard_name": "depth"}
    return ds.assign_coords({_DEPTH: depth})


def _picks(inputs: Inputs, plates: xr.Variable, labels: xr.Variable, dim: str, kind: Kind) -> Array:
    """For each plate, the numbers of its plot's sensors, and -1 where another plot has more."""
    texts = [label_text(label) for label in labels.values.ravel()]
    own = [
        sorted(np.flatnonzero(_plots(labels) == p), key=texts.__getitem__) for p in _plots(plates)
    ]
    lacking = [label_text(n) for n, found in zip(plates.values.flat, own, strict=True) if not found]
    if lacking and not labels.dims:
        inputs.report(
            f"The {kind.label} of {texts[0]} is used for the plate {first_few(lacking)}, which is "
            f"in another plot. To pair each plate with its own, leave {dim!r} unselected."
        )
    elif len(lacking) == len(own):
        raise InputError(
            f"No {kind.label} is from the plot of the plate {first_few(lacking)}. Add that plot's "
            f"files, or choose a sensor of another with ds.sel({dim}={texts[0]!r})."
        )
    elif lacking:
        inputs.report(
            f"The plot of the plate {first_few(lacking)} has no {kind.label}, so its surface flux "
            "is missing. Add that plot's files, or select the other plates."
        )
    most = max(map(len, own))
    return np.array([found + [-1] * (most - len(found)) for found in own])


def _regrouped(ds: xr.Dataset, dim: str, picks: Array, plates: xr.DataArray) -> xr.Dataset:
    def regrouped(variable: xr.Variable) -> xr.Variable:
        blank = blank_of(variable)
        rows = []
        for row in picks:
            piece = variable.isel({dim: row})
            if (row < 0).any():
                piece = _where(
                    xr.Variable(dim, row >= 0), piece, np.nan if blank is None else blank
                )
            rows.append(
                xr.Variable([PLOT_LEVEL if d == dim else d for d in piece.dims], piece.data)
            )
        stacked = xr.Variable.concat(rows, plates.dims[0]) if plates.dims else rows[0]
        order = [
            n for d in variable.dims for n in ((*plates.dims, PLOT_LEVEL) if d == dim else (d,))
        ]
        return xr.Variable(order, stacked.transpose(*order).data, variable.attrs, variable.encoding)

    moved = {n: v for n, v in ds.variables.items() if dim in v.dims and v.dtype.kind in "biuf"}
    rest = ds.drop_dims([dim, plates.name], errors="ignore")
    rest = rest.assign_coords({plates.name: plates.variable})
    rest = rest.assign({name: regrouped(variable) for name, variable in moved.items()})
    return rest.set_coords([name for name in moved if name in ds.coords])


def _where(condition: xr.Variable, variable: xr.Variable, other: Any) -> xr.Variable:
    chosen: xr.Variable = variable.where(condition, other)
    chosen.attrs, chosen.encoding = variable.attrs, variable.encoding
    return chosen
