"""Values against MetPy and earthkit-meteo."""

import earthkit.meteo.thermo.array as earthkit
import metpy.calc
import numpy as np
import pytest
from metpy.units import units

from tests.advice import in_the_cold
from tests.datasets import dataset

rng = np.random.default_rng(0)
T, RH, P = rng.uniform(235, 315, 500), rng.uniform(5, 100, 500), rng.uniform(6e4, 1.05e5, 500)
AIR = dataset(t=(T, "K"), rh=(RH, "%"), p=(P, "Pa"))


@pytest.mark.parametrize("phase", ["water", "ice", "mixed"])
def test_ifs_saturation_is_earthkits(phase):
    ours = AIR.tgas.saturation_vapor_pressure(formula="ifs", over=phase).saturation_vapor_pressure
    np.testing.assert_allclose(
        ours, earthkit.saturation_vapour_pressure(T, phase=phase), rtol=1e-13
    )


@in_the_cold
def test_ifs_conversions_are_earthkits():
    dew_point = AIR.tgas.convert("rh", "dew_point", formula="ifs", over="water").dew_point
    np.testing.assert_allclose(
        dew_point, earthkit.dewpoint_from_relative_humidity(T, RH), rtol=1e-13
    )
    q = AIR.tgas.convert("rh", "specific_humidity", formula="ifs", over="mixed").specific_humidity
    # earthkit rounds the ratio of molar masses to 0.621981; xneon's is 0.621978.
    np.testing.assert_allclose(
        q, earthkit.specific_humidity_from_relative_humidity(T, RH, P), rtol=6e-6
    )


@in_the_cold
@pytest.mark.parametrize(
    ("formula", "tolerance"), [("buck1981", 0.009), ("sonntag1990", 0.008), ("alduchov1996", 0.005)]
)
def test_metpy_above_freezing(formula, tolerance):
    """MetPy has no enhancement factor, which is 0.4 to 0.5 %."""
    warm = T > 273.15
    theirs = metpy.calc.mixing_ratio_from_relative_humidity(
        P * units.Pa, T * units.K, RH * units.percent
    )
    ours = AIR.tgas.convert("rh", "mixing_ratio", formula=formula, over="water").mixing_ratio
    np.testing.assert_allclose(ours[warm], theirs.m_as("")[warm], rtol=tolerance)


@in_the_cold
def test_table_3_is_low_for_supercooled_water():
    cold = dataset(t=(-40, "degC"), p=(0.001, "kPa")).assign_coords(level=1)
    buck, alduchov = (
        cold.tgas.saturation_vapor_pressure(formula=formula, over="water").saturation_vapor_pressure
        for formula in ("buck1981", "alduchov1996")
    )
    # Murphy and Koop (2005) give 18.91 Pa.
    assert buck.item() / 18.91 == pytest.approx(0.983, abs=0.003)
    assert alduchov.item() / 18.91 == pytest.approx(1, abs=0.004)
