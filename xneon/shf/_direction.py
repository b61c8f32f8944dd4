"""Tells in which direction a soil heat flux is positive."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import check_choice
from xneon._typing import Array
from xneon._warn import Reporter, warn
from xneon.catalog._quantities import SOIL_HEAT_FLUX
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import hints_of

_REMEDY = "Pass positive='up' or positive='down'."
_FEWEST = 24
_CLEARLY_AGAINST = -0.7


def direction(
    flux: Operand, positive: str | None, temperature: Operand, dim: str
) -> tuple[Operand, bool]:
    """The flux, and whether it is positive upward. If nothing says, its values are watched."""
    if positive is not None:
        check_choice("positive", positive, ("down", "up"))
        return flux, positive == "up"
    stated = f"{flux.attrs.get('standard_name', '')} {flux.attrs.get('positive', '')}".lower()
    if word := re.search(r"(?<![a-z])(up|down)(ward)?(?![a-z])", stated):
        return flux, word[1] == "up"
    taken = f"{flux.name!r} is taken as positive downward, but"
    if SOIL_HEAT_FLUX.telling_word in hints_of(flux.attrs):
        warn(f"{taken} its description says 'upward'. {_REMEDY}")
    elif set(temperature.dims) <= set(flux.dims):
        doubt = partial(Reporter(), f"{taken} it falls as the soil warms. {_REMEDY}")
        watch = partial(_watch, axis=flux.dims.index(dim) - len(flux.dims), doubt=doubt)
        limits = (flux.limits, temperature.limits)
        values = xr.apply_ufunc(
            partial(watch, limits=limits),
            flux.values,
            temperature.values,
            dask="parallelized",
            output_dtypes=[float],
        )
        flux = replace(flux, values=values)
    return flux, False


def _watch(flux: Array, temperature: Array, axis: int, doubt: Any, limits: Any) -> Array:
    """Heat that flows down leads the temperature by an eighth of a cycle.

    So it goes both with the temperature and with the warming: each correlation is near 0.7. A
    thermometer that is deeper than the plate, or slower, shifts that towards the warming alone.
    """
    if flux.shape[axis] >= _FEWEST:
        # One fill value would swamp a correlation. The kernel warns of it.
        usable = [
            screen.without_fills(values)
            for screen, values in zip(limits, (flux, temperature), strict=True)
        ]
        heat, warmth = (np.moveaxis(a, axis, -1) for a in np.broadcast_arrays(*usable))
        middle, warming = heat[..., 1:-1], warmth[..., 2:] - warmth[..., :-2]
        with_warmth, with_warming = (
            _correlation(middle, warmth[..., 1:-1]),
            _correlation(middle, warming),
        )
        if np.any((with_warmth + with_warming < -1) | (with_warming < _CLEARLY_AGAINST)):
            doubt()
    return flux.astype(np.float64, copy=False)


def _correlation(one: Array, other: Array) -> Array:
    """Along the last axis; NaN where there are too few pairs."""
    paired = np.isfinite(one) & np.isfinite(other)
    count = paired.sum(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        x, y = (
            np.where(paired, a - a.sum(axis=-1, where=paired, keepdims=True) / count, 0)
            for a in (one, other)
        )
        found = (x * y).sum(axis=-1) / np.sqrt((x * x).sum(axis=-1) * (y * y).sum(axis=-1))
    return np.where(count[..., 0] >= _FEWEST - 2, found, np.nan)
