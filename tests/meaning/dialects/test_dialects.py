"""Dialects: the built-in ones, a user's own, and the errors in one."""

from pathlib import PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.datasets import PLACE, dataset, through_netcdf
from xneon import open_dataset
from xneon.cli._main import main
from xneon.meaning.dialects._apply import _files_in

SGPMET = "field/netcdf/sgpmetE13.b1.20190101.000000.cdf"
DIALECT = """
format = 1
name = "Hilltop"
[match]
header = "^day,hh"
[time]
columns = ["day", "hh"]
label = "end"
utc_offset = "+01:00"
[variables.T]
standard_name = "air_temperature"
units = "0.1 degC"
missing = [999]
flag = "{name}q"
uncertainty = "dT"
[variables.U]
quantity = "relative_humidity"
units = "%"
saturation_phase = "water"
[variables.RH]
standard_name = "thickness_of_rainfall_amount"
units = "mm"
[variables."B*"]
standard_name = "air_pressure"
units = "0.1 hPa"
"""
TABLE = """Simulated, with a legend that looks like a header
date = day,T = 0.1 degC,U = humidity,RH = rain,B = barometer,q = quality,d = error,h = hour
day,hh,T,Tq,dT,U,RH,B1
20240131,23,120,0,2,50,0,8350
20240131,24,120,1,2,50,3,8350
20240201,1,999,0,2,50,1,8350
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "dialects").mkdir()
    (tmp_path / "dialects/hilltop.toml").write_text(DIALECT)
    (tmp_path / "logger.csv").write_text(TABLE)
    return tmp_path / "logger.csv", tmp_path / "dialects/hilltop.toml"


def check_hilltop(result):
    clean = dataset(p=(835, "hPa"), t=(12, "degC", 0.2), rh=(50, "%")).baro.sea_level(**PLACE)
    for name in ("sea_level_pressure", "sea_level_pressure_uncertainty"):
        np.testing.assert_allclose(result[name], [clean[name], clean[name], np.nan], rtol=1e-12)
    assert result.sea_level_pressure_flag.values.tolist() == [0, 1, 1]


@pytest.mark.parametrize("folder", [False, True])
def test_a_users_file_reads_a_table(files, folder, tmp_path):
    table, dialect = files
    dialect = dialect.parent if folder else dialect
    ds = xneon.open_table(table, dialect=dialect)
    check_hilltop(ds.baro.sea_level(**PLACE))
    assert ds["T"].xneon_evidence == "Hilltop"
    assert ds.time.utc_offset == "+01:00"
    midnight = np.array(["2024-01-31T23", "2024-02-01T00"], "M8[ns]")
    np.testing.assert_array_equal(
        [ds.time.values[1], *ds.time_bounds.values[1]], [midnight[1], *midnight]
    )
    xr.testing.assert_identical(xneon.annotate(ds, dialect), ds)
    stored = through_netcdf(ds, tmp_path / "stored.nc")
    check_hilltop(xneon.annotate(stored.rename(T="a", U="b"), dialect).baro.sea_level(**PLACE))


def test_commands_take_a_dialect_and_units_overrule_it(files, tmp_path):
    table, dialect = map(str, files)
    out = str(tmp_path / "out.nc")
    place = ["--altitude", "1656", "--latitude", "40.8", "--dialect", dialect, "-o", out]
    assert main(["sea-level", table, *place]) == 0
    check_hilltop(xr.load_dataset(out))
    xr.Dataset({"B1": ((), 83.5), "T": ((), 120), "U": ((), 50)}).to_netcdf(tmp_path / "in.nc")
    assert main(["sea-level", str(tmp_path / "in.nc"), *place, "--units", "B1=kPa"]) == 0
    assert xr.load_dataset(out).sea_level_pressure.item() == pytest.approx(101.375, abs=0.002)


def test_a_recipe_takes_a_dialect_and_notices_an_edit(files, tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(
        'inputs = "logger.csv"\noutput = "out"\nread.dialect = "dialects/hilltop.toml"\n'
        '[[steps]]\ncall = "baro.sea_level"\naltitude = 1656\nlatitude = 40.8\n'
    )

    def status(**options):
        return xneon.reprocess(recipe, workers=1, progress=False, **options).status.item()

    assert status() == "done"
    check_hilltop(xr.load_dataset(tmp_path / "out/logger.nc"))
    assert status(dry_run=True) == "skipped"
    files[1].write_text(DIALECT.replace("999", "998"))
    assert status(dry_run=True) == "ready"


def test_a_given_dialect_overrules_attributes_and_other_variables():
    ds = dataset(a=(280, "degC"), b=(300, "K"), t=(310, "K"))
    ds.a.attrs["standard_name"] = "soil_temperature"
    ds.b.attrs["standard_name"] = "air_temperature"
    told = xneon.annotate(
        ds, {"variables": {"a": {"standard_name": "air_temperature", "units": "K"}}}
    )
    assert told.tgas.saturation_vapor_pressure().saturation_vapor_pressure.inputs == "a"
    assert told.a.units == "K"


def test_a_cleaned_series_still_comes_before_the_one_that_a_dialect_names(files):
    ds = xneon.open_table(files[0], dialect=files[1]).drop_vars("time_bounds")
    # Twice, so that the result no longer names the dialect's variable as its source.
    cleaned = ds.baro.screen(sample_period="1h").baro.screen(sample_period="1h")
    both = ds.assign(cleaned[["air_pressure", "air_pressure_flag"]])
    assert both.baro.altimeter(altitude=1656).altimeter_setting.inputs == "air_pressure altitude"


def test_an_edited_dialect_does_not_scale_twice():
    ds = dataset(x=([120, 999], "count"))
    for scale in (0.1, 0.01):
        ds = xneon.annotate(ds, {"variables": {"x": {"units": f"{scale} degC", "missing": 999}}})
    np.testing.assert_allclose(ds.x, [1.2, np.nan])


def test_a_dialect_scales_an_index_and_a_packed_variable():
    packed = ("z", np.array([10, -1], "i2"), {"scale_factor": 2.0, "_FillValue": -1})
    rules = {"z": {"units": "0.01 m"}, "x": {"units": "0.1 hPa"}}
    ds = xneon.annotate(xr.Dataset({"x": packed}, {"z": [5, 50]}), {"variables": rules})
    np.testing.assert_allclose(ds.x.sel(z=[0.05, 0.5]), [2, np.nan])
    assert (ds.z.units, "scale_factor" in ds.x.attrs) == ("m", False)


def test_a_recognised_dialect_corrects_only_what_it_knows_to_be_wrong(tmp_path):
    (tmp_path / "acme.toml").write_text(
        'match.attributes.maker = "^ACME"\n[variables]\n'
        'a.units = "K"\nb.units = "K"\n"c?" = { units = "K", when.units = "degC" }\n'
    )
    ds = dataset(b=(1, "degF"), c1=(1, "degC"), c2=(1, "degF")).assign(a=1.0)
    known = xneon.annotate(ds.assign_attrs(maker="ACME Ltd"), tmp_path)
    assert [known[name].units for name in ("a", "b", "c1", "c2")] == ["K", "degF", "K", "degF"]
    assert "units" not in xneon.annotate(ds.assign_attrs(maker="other"), tmp_path).a.attrs


def test_arms_flags_are_read_where_the_file_does_not_link_them(data):
    ds = xr.load_dataset(data / SGPMET)
    ds.qc_atmos_pressure[7] = 8

    def flagged(ds):
        return np.flatnonzero(ds.baro.altimeter().altimeter_setting_flag).tolist()

    assert flagged(ds) == flagged(xneon.set_uncertainty(ds, "atmos_pressure", 0.01)) == [7]
    assert flagged(xneon.annotate(ds, False)) == flagged(ds.drop_attrs(deep=False)) == [7]


def test_eddypros_names_say_wet_or_dry_where_the_units_do_not(data):
    path = next(data.glob("tables/eddypro*"))
    ds = xneon.open_table(path, units={"co2_mole_fraction": "ppm"})
    dry = ds.tgas.convert("co2_mole_fraction", "dry_mole_fraction", units="ppm", name="x").x
    np.testing.assert_allclose(dry, ds.co2_mixing_ratio, rtol=1e-5)
    plain = xneon.open_table(path, units={"co2_mole_fraction": "ppm"}, dialect=False)
    with pytest.raises(xneon.InputError, match="wet or dry"):
        plain.tgas.convert("co2_mole_fraction", "dry_mole_fraction")


def test_a_standard_name_that_the_user_sets_comes_before_a_recognised_dialect(data):
    ds = xneon.open_table(next(data.glob("tables/eddypro*")))
    ds.sonic_temperature.attrs["standard_name"] = "air_temperature"
    assert "sonic_temperature" in ds.tgas.air_density(over="water").air_density.inputs


def test_a_users_names_on_top_of_campbells_layout(data):
    rule = {"variables": {"T_out": {"standard_name": "air_temperature"}}}
    ds = xneon.open_table(next(data.glob("tables/finse_HF*")), dialect=rule)
    ours = ds.tgas.convert("CO2", "dry_mole_fraction", humidity="H2O", units="ppm", name="x").x
    np.testing.assert_allclose(ours, ds.CO2_dry, rtol=6e-4)
    assert ds.logger == "CR6"


def test_calendar_parts_and_declared_rows(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,c,d,x\n1,2,3,4,5\n-,-,-,-,kPa\n2024,2,29,13,83.5\n")
    dialect = {"table": {"rows": ["skip", "units"]}, "time": {"columns": list("abcd")}}
    ds = xneon.open_table(tmp_path / "t.csv", dialect=dialect)
    assert (str(ds.indexes["time"][0]), ds.x.units) == ("2024-02-29 13:00:00", "kPa")


def test_a_record_column_does_not_join_two_tables(tmp_path):
    for name, header, value in (("a", "p (kPa)", 99.5), ("b", "alt (m)", 0)):
        (tmp_path / f"{name}.csv").write_text(
            f"time,n,{header}\n2024-01-01 00:00,{value},{value}\n"
        )
    ds = open_dataset([tmp_path], dialect={"table": {"record_column": "n"}})
    assert ds.baro.altimeter().altimeter_setting.values == pytest.approx([99.5])
    assert "n" not in ds


def test_times_with_a_zone_are_on_utc_whatever_the_dialect_says(tmp_path):
    (tmp_path / "t.csv").write_text("time,x\n2024-01-01T12:00+01:00,1\n")
    ds = xneon.open_table(tmp_path / "t.csv", dialect={"time": {"utc_offset": "+01:00"}})
    assert (ds.time.dt.hour.item(), ds.time.utc_offset) == (11, "+00:00")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2\nnew = 1", "format = 2 cannot be read"),
        ("[variable.T]", "'variable' is no key of a dialect. Did you mean 'variables'"),
        ('variables.T.unit = "K"', r"'unit' is no key of \[variables.T\]. Did you mean 'units'"),
        ("variables.T.units = 5", "variables.T.units = 5 must be text"),
        ('variables.T = "K"', "variables.T = 'K' must be a table"),
        ('variables.T.missing = ["x"]', "variables.T.missing = 'x' must be a number"),
        ('variables.T.quantity = "dewpoint"', "variables.T.quantity. Did you mean 'dew_point'"),
        ('variables.T.gas = "argon"', "variables.T.gas: .*add molar_mass"),
        ('variables.T = {quantity = "dew_point", units = "hPa"}', "variables.T.units: 'hPa' is no"),
        ('match.header = "("', "match.header = '\\(' must be a regular expression"),
        ('time.label = "middle"', "'middle' is no value of time.label"),
        ('time.utc_offset = "CET"', "time.utc_offset = 'CET' must be an offset"),
        ("a = ", "not valid TOML"),
        ("", "is empty"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
    ],
)
def test_an_error_names_the_file_and_the_key(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(xneon.InputError, match=rf"mine\.toml.*{message}"):
        xneon.annotate(xr.Dataset(), tmp_path / "mine.toml")


def test_a_dialect_that_is_not_there_or_not_for_these_data(tmp_path):
    for dialect, message in (("eddyprp", "mean 'EddyPro'"), (3, "must be"), (tmp_path, "no .toml")):
        with pytest.raises(xneon.InputError, match=message):
            xneon.annotate(xr.Dataset(), dialect)
    for rules, message in (
        ({"x": {"units": "K"}}, "names none of the variables"),
        ({"*": {}, "TA": {"units": "K"}}, "rule for 'TA', but the variable is called 'ta'"),
        ({"ta": {"flag": "{name}_qc"}}, "gives 'ta' the flag 'ta_qc', which is not there"),
    ):
        with pytest.warns(xneon.InputWarning, match=message):
            xneon.annotate(dataset(ta=(1, "K")), {"variables": rules})


def test_text_in_a_dialect_stays_text():
    code = "{name.__class__} __import__('os').getcwd()"
    ds = xneon.annotate(
        dataset(x=(1, "K")), {"variables": {"*": {"long_name": code, "flag": code}}}
    )
    assert ds.x.long_name == code
    assert "ancillary_variables" not in ds.x.attrs


VALUES = st.recursive(
    st.sampled_from(["K", "0.1 degC", "x", "*", "CO2", "dew_point", "(", "", 1, 1e300, True]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("units"), inner),
    max_leaves=3,
)
RULE_KEYS = ["standard_name", "quantity", "gas", "molar_mass", "units", "missing", "flag", "when"]


@pytest.mark.filterwarnings("ignore::xneon.InputWarning")
@given(
    st.dictionaries(
        st.sampled_from("xy*"), st.dictionaries(st.sampled_from(RULE_KEYS), VALUES, max_size=2)
    )
)
def test_any_rule_is_refused_or_is_the_same_applied_twice(rules):
    ds = dataset(x=([1, 2], "K")).assign(y=("time", ["a", "b"]))
    try:
        once = xneon.annotate(ds, {"variables": rules})
    except xneon.InputError:
        return
    xr.testing.assert_identical(xneon.annotate(once, {"variables": rules}), once)


def test_a_folders_dialects_are_tried_in_the_same_order_on_windows():
    folder = SimpleNamespace(glob=lambda _: map(PureWindowsPath, ["acme.toml", "Hilltop.toml"]))
    assert [file.name for file in _files_in(folder)] == ["Hilltop.toml", "acme.toml"]
