"""Each producer's table, after another program has saved it again."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from tests.io.resaving import WAYS
from xneon import InputError
from xneon.units._parsing import parse_unit

# A file, its separator, the line of its names from 0, and a variable that its dialect describes.
TABLES = {
    "AMF*": (",", 2, "TA"),
    "FLX*": (",", 0, "PA_F"),
    "eddypro_CH*": (",", 0, "TA_EP"),
    "eddypro_DE*": (",", 1, "co2_molar_density"),
    "CH-OE2*": (",", 1, "PA_CF1_1_1_Avg"),
    "LI7810*": ("\t", 5, "CO2"),
    "LGR*": (",", 1, "[CO2]d_ppm"),
    "Picarro*": (" ", 0, "H2O"),
    "ICOS_ATC*": (";", 32, "co2"),
    "ICOS_lin*": (";", 41, "sf6"),
    "tta*": (" ", 0, "co2"),
    "*.ict": (",", 135, "PRESSURE"),
    "HOBO*": (",", 1, "Temp, °C"),
    "DAV*": (" ", None, "TA"),
    "ISD*": (",", 0, "TMP"),
    "LCD*rows.csv": (",", 0, "HourlyStationPressure"),
    "ndbc*": (" ", 0, "ATMP"),
    "produkt*": (";", 0, "P0"),
    "KNMI*": (",", 30, "T"),
}
MEANING = ("standard_name", "quantity", "gas", "xneon_place")
# What the other program has destroyed, and the words of the refusal.
LOST = {
    ("Picarro*", "Excel"): "day and month cannot be told apart",
    ("LI7810*", "Excel"): "day and month cannot be told apart",
}
# With the header go the units, and a call then refuses a variable for the lack of them.
UNITS_LOST_IN_R = ("*.ict", "HOBO*")


# SMET has no line of names for read.csv.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "way"), [(p, w) for p in TABLES for w in WAYS if (p, w) != ("DAV*", "R")]
)
def test_the_same_result_or_an_error(data, tmp_path, pattern, way):
    (path,) = data.glob(f"field/text/{pattern}")
    separator, header, name = TABLES[pattern]
    text = path.read_text("utf-8-sig")
    (tmp_path / path.name).write_bytes(WAYS[way](text, separator, header))
    before = xneon.open_dataset(path)
    if cause := LOST.get((pattern, way)):
        with pytest.raises(InputError, match=cause):
            xneon.open_dataset(tmp_path / path.name)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Western European code page")
        after = xneon.open_dataset(tmp_path / path.name)
    if way == "R" and pattern in UNITS_LOST_IN_R:
        assert not any("units" in variable.attrs for variable in after.values())
        return
    name_after = name if name in after else "X.CO2.d_ppm"
    assert_array_equal(after.time, before.time)
    assert after.time.attrs.get("utc_offset") == before.time.attrs.get("utc_offset")
    assert_allclose(after[name_after], before[name])
    ours, theirs = after[name_after].attrs, before[name].attrs
    assert [ours.get(key) for key in MEANING] == [theirs.get(key) for key in MEANING]
    assert parse_unit(ours["units"]).scale == pytest.approx(parse_unit(theirs["units"]).scale)
    if way != "R":
        for position in {"altitude", "latitude"} & set(before.coords):
            assert np.isclose(after[position], before[position])
