"""Unit strings, against what they mean to people and against UDUNITS."""

import re

import cf_units
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import xneon
from xneon.catalog._quantities import word_list
from xneon.units._parsing import parse_unit, try_unit

BASE = {
    "[length]": "m",
    "[mass]": "kg",
    "[time]": "s",
    "[temperature]": "K",
    "[substance]": "mol",
    "[voltage]": "V",
    "[angle]": "degree",
}


def assert_means(unit, udunits):
    """The unit converts to SI as UDUNITS converts the given spelling."""
    si = cf_units.Unit(" ".join(f"{BASE[name]}{power}" for name, power in unit.dimension) or "1")
    theirs = cf_units.Unit(udunits)
    # UDUNITS also converts between reciprocals, which a second point exposes.
    for value in (1.0, 7.0):
        assert theirs.convert(value, si) == pytest.approx(
            value * unit.scale + unit.offset, rel=1e-7, abs=0
        )


AS_FOUND = {
    "degC": ["deg C", "Deg C", "degrees_C", "°C", "C", "ºC", "celsius", "degrees Celsius", "DegC"],
    "degF": ["F", "deg F", "°F", "Fahrenheit"],
    "K": ["kelvin", "Kelvin", "deg K", "[K]"],
    "hPa": ["mb", "hpa", "hectopascals", "mbar", "MB", "HPA", "millibars"],
    "kPa": ["kpa", "KPa", "kilopascal"],
    "inHg": ["in Hg", "inch_Hg"],
    "m": ["masl", "m a.s.l.", "meters", "metres"],
    "degrees_north": ["degrees north", "degree_N", "degrees_N", "deg N", "decimalDegree"],
    "1": ["unitless", "fraction", "", "dimensionless"],
    "1e-6": [
        "1e-6",
        "1.e-6",
        "ppmv",
        "ppm",
        "µmol/mol",
        "μmol mol⁻¹",
        "[µmol+1mol_d-1]",
        "umolCO2 mol-1",
    ],
    "1e-9": ["1.e-9", "ppb"],
    "1e-12": ["ppt"],
    "kg kg-1": ["kg kg**-1", "kg/kg", "[kg+1kg-1]"],
    "mmol m-3": ["[mmol+1m-3]", "mmol/m^3", "mmol/m³"],
    "W m-2": ["W/m^2", "W/m2", "Wm-2", "[W+1m-2]", "W/m²"],
    "m s-1": ["m/S", "meters/second"],
    "percent": ["%", "%RH"],
    "MJ m-3 K-1": ["MJ/m^3/degC"],
}


@pytest.mark.parametrize(
    ("meaning", "text"), [(m, t) for m, texts in AS_FOUND.items() for t in texts]
)
def test_spellings_found_in_real_files(meaning, text):
    unit = parse_unit(text)
    assert_means(unit, meaning)
    assert_means(unit, unit.text)


NAMES = word_list(
    "m meter metre s sec second min minute h hr hour d day g kg gram mol mole K kelvin V volt ft"
    " foot feet in inch mi mile knot kt L l liter litre N newton J joule W watt Pa pascal bar atm"
    " atmosphere torr Torr mmHg mm_Hg inHg in_Hg psi degC degF celsius degK percent % ppm ppmv ppb"
    " ppbv ppt pptv count rad degree a b t u A H S T Hz cd lm yd gr at dam nmi ph Gs pt Np rd"
)
PREFIXES = list(word_list("p n u µ m c d da h k M G T P f a nano micro milli hecto kilo deka"))
factors = st.one_of(
    st.builds(
        "{}{}{}{}".format,
        st.sampled_from([""] * 20 + PREFIXES),
        st.sampled_from(NAMES),
        st.sampled_from([""] * 8 + ["s"]),
        st.sampled_from([""] * 6 + ["2", "-1", "-3", "^2", "^-2", "**-1", "**3", "+1", "²", "³"]),
    ),
    st.sampled_from(["1", "100", "0.01", "1e-6", "1.e-9", "1E3", "10^-3", "10**2", ".5", "10-3"]),
)
joints = st.sampled_from([" ", "/", ".", "*", " / ", " per ", "-", "·"])
products = st.recursive(
    factors,
    lambda inner: (
        st.builds("{}{}{}".format, inner, joints, inner)
        | st.builds("({}){}".format, inner, st.sampled_from(["", "-1", "2", "^-1"]))
    ),
    max_leaves=4,
)
# What these mean at a weather station; to UDUNITS they are coulomb, farad, millibarn and so on.
DELIBERATE = {"mb", "mbs", "Mb", "Mbs", "pa", "PA", "kpa", "hpa", "m/S", "mph", "Mph"}


def check_against_udunits(text):
    unit = try_unit(text)
    if unit is None or text in DELIBERATE:
        return False
    assert_means(unit, unit.text)
    try:
        cf_units.Unit(text)
    except ValueError:
        return False
    assert_means(unit, text)
    return True


def test_every_prefixed_name_is_read_as_udunits_reads_it_or_refused():
    texts = [p + name + s for p in ["", *PREFIXES] for name in NAMES for s in ("", "s")]
    assert sum(map(check_against_udunits, texts)) > 400


@settings(max_examples=800)
@given(products)
def test_products_are_read_as_udunits_reads_them_or_refused(text):
    # In "(m s)-1.kg" UDUNITS takes "-1." for a number, which nobody means.
    assume(not re.search(r"\)[-+]?\d+\.", text))
    check_against_udunits(text)


@pytest.mark.parametrize(
    ("text", "basis", "air"),
    [
        ("g/kg", "mass", None),
        ("mmol/mol", "mole", None),
        ("ppmv", "mole", None),
        ("uL/L", "mole", None),
        ("1e-6", None, None),
        ("[mmol+1mol_d-1]", "mole", "dry"),
        ("[mmol+1mol_a-1]", "mole", "wet"),
    ],
)
def test_ratios_remember_their_basis(text, basis, air):
    assert (parse_unit(text).basis, parse_unit(text).air) == (basis, air)


@pytest.mark.parametrize(
    "text", ["furlong", "0.1 degC", "K @ 273.15", "m/(s", "0 Pa", "1e999", "kPa;", "--"]
)
def test_refusal_names_the_unit(text):
    with pytest.raises(xneon.InputError) as caught:
        parse_unit(text, "'x'")
    assert f"{text!r} of 'x'" in str(caught.value)
