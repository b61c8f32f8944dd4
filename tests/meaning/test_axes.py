"""Axes by CF's attributes, where their names say nothing."""

import numpy as np
import pytest
import xarray as xr

import xneon


def on_two_grids(**attrs):
    return xr.Dataset(
        {"p": ("a", [9e4, 8e4], {"units": "Pa"}), "t": ("b", [280.0, 270, 260], {"units": "K"})},
        {"a": ("a", np.arange(2), attrs), "b": ("b", np.arange(3), attrs)},
    )


@pytest.mark.parametrize(
    ("attrs", "kind"),
    [
        ({"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}, "vertical grids"),
        ({"standard_name": "altitude"}, "vertical grids"),
        ({"_CoordinateAxisType": "GeoZ"}, "vertical grids"),
        ({"positive": "down"}, "vertical grids"),
        ({"_CoordinateAxisType": "Time"}, "time axes"),
    ],
)
def test_two_axes_of_one_kind_are_not_crossed(attrs, kind):
    with pytest.raises(xneon.InputError, match=f"different {kind}"):
        on_two_grids(**attrs).tgas.air_density(humidity=False)


def test_other_axes_broadcast():
    assert on_two_grids().tgas.air_density(humidity=False).air_density.shape == (2, 3)
