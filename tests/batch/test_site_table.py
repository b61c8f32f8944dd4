"""Site tables, and the histories in them. All sites are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from xneon import InputError, InputWarning
from xneon.batch import _site_table
from xneon.batch._recipe import load_recipe
from xneon.batch._work import JobOutcome, build_results
from xneon.shf._simulate import simulate_plate

ALTIMETER = '[[steps]]\ncall = "baro.altimeter"\n'
HEAT = '[[steps]]\ncall = "shf.process"\nid = "heat"\nplate = { film_resistance = 100 }\n'
PROCESS = '[[steps]]\ncall = "baro.process"\nuncertainty = "budget"\n'


@pytest.fixture
def with_table(tmp_path, recipe):
    def write(text, steps=ALTIMETER, more="", **saving):
        (tmp_path / "sites.csv").write_text(text, **{"encoding": "utf-8"} | saving)
        return recipe(f'site_table = "sites.csv"\n{steps}', more)

    return write


@pytest.fixture
def jobs(tmp_path, with_table):
    def load(*arguments, **saving):
        for name in ("a", "Bé"):
            (tmp_path / f"archive/{name}.nc").touch()
        return {job.name: job for job in load_recipe(with_table(*arguments, **saving)).jobs}

    return load


@pytest.fixture
def result(tmp_path, with_table):
    def run(site, *arguments):
        site.to_netcdf(tmp_path / "archive/a.nc")
        report = xneon.reprocess(with_table(*arguments), progress=False)
        assert report.error["a"] == ""
        return xr.load_dataset(report.output["a"])

    return run


@pytest.mark.parametrize(
    ("text", "saving"),
    [
        ("site,altitude\na,1650.5\nBé,12\n", {}),
        ("Site;Altitude [m]\r\nA;1.650,5\r\n\r\n bé ;12\r\n;\r\n", {"encoding": "utf-8-sig"}),
        ("SITE,ALTITUDE (M)\n,m\na,1650.5\nBé,12\n", {}),
        ("site\taltitude\n\tm\na\t1650.5\nBé\t12\n", {"encoding": "utf-16"}),
        ('"","site","altitude..m."\n"1","a",1650.5\n"2","Bé",12\n', {}),
        ("Our sites\n\nName,Site ID,Elevation (m a.s.l.)\nAlp,a,1650.5\nBay,Bé,12 m\n", {}),
    ],
)
def test_a_table_is_read_as_users_save_it(jobs, text, saving):
    found = jobs(text, **saving)
    assert found["a"].steps[0].arguments == {"altitude": "1650.5 m"}
    assert found["Bé"].steps[0].arguments == {"altitude": "12.0 m"}


def test_a_column_is_for_every_step_a_call_an_id_or_the_reading(jobs):
    text = (
        "site,Altitude uncertainty (cm),heat.plate.sensitivity (µV/W/m²),shf.process.heater,"
        "thresholds.gap_points,utc_offset,read.units.PA,baro.altimeter.pressure\n"
        "a,50,61.8,FALSE,3,+01:00,hPa,P1\nBé,,60,,,-5,,\n"
    )
    found = jobs(text, HEAT + ALTIMETER, "[sites.a]\nheat.thresholds.gap_points = 9")
    heat, altimeter = (step.arguments for step in found["a"].steps)
    assert heat["plate"] == xneon.Plate("61.8 µV/W/m²", 100)
    assert (heat["heater"], heat["thresholds"].gap_points) == (False, 9)
    assert altimeter == {"altitude_uncertainty": "50.0 cm", "pressure": "P1"}
    assert found["a"].read == {"utc_offset": "+01:00", "units": {"PA": "hPa"}}
    assert found["Bé"].steps[1].arguments == {}


def test_only_the_input_whose_row_changed_is_redone(jobs):
    before, after = (jobs(f"site,altitude,lon\na,1,2\nBé,3,{lon}\n") for lon in (4, 5))
    assert before["a"].recipe_hash == after["a"].recipe_hash
    assert before["Bé"].recipe_hash != after["Bé"].recipe_hash


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tower,altitude\na,1\n", "no column site"),
        ("site,altitde\na,1\n", "Did you mean 'altitude'"),
        ("site,heat.plate.sensitivty\na,1\n", "Did you mean 'sensitivity'"),
        ("site,altitude,alt\na,1,2\n", "both give altitude"),
        ("site,start,altitude\na,01/02/2024,1\n", r'site_table = \{ path = "sites.csv", dayfirst'),
    ],
)
def test_a_table_that_is_wrong_for_all_is_refused(jobs, text, message):
    with pytest.raises(InputError, match=message):
        jobs(text, ALTIMETER + HEAT)


def test_a_column_that_looks_meant_for_a_step_is_not_passed_over_in_silence(jobs):
    with pytest.warns(InputWarning, match="Did you mean 'plate.sensitivity'"):
        jobs("site,sensitivity (uV/W/m2),canopy height (m),PI\na,60,25,N.N.\n", HEAT)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,,,16500", "line 2, column 'altitude': '16500' is no altitude"),
        ("a,,,1\na,,,2", "different values of altitude"),
        (
            "a,2024-01-01,2024-03-01,1\na,2024-02-01,,2",
            "line 2 ends after sites.csv, line 3 begins",
        ),
        ("a,2024-02-01,2024-01-01,1", "the end is not after the start"),
    ],
)
def test_a_wrong_row_fails_its_input_alone(jobs, rows, message):
    found = jobs(f"site,start,end,altitude\n{rows}\nBé,,,5\n")
    assert message in found["a"].error
    assert not found["Bé"].error


def test_mere_years_and_what_cannot_change(jobs):
    found = jobs("site,start,end,altitude\na,2010,2019,5\n")["a"]
    assert [str(era.start)[:10] for era in found.steps[0].eras] == [
        "None",
        "2010-01-01",
        "2020-01-01",
    ]
    found = jobs("site,start,period\na,,1h\na,2020,30min\n", PROCESS)["a"]
    assert "period cannot change with the date" in found.error


def test_a_row_without_an_input_and_inputs_without_a_row(tmp_path, with_table, simulate, client):
    site = simulate(days=0.01)
    site.to_netcdf(tmp_path / "archive/placed.nc")
    for name in ("listed", "lost"):
        site.drop_vars("altitude").to_netcdf(tmp_path / f"archive/{name}.nc")
    path = with_table("site,altitude\nlisted,1600\nplanned,5\n")
    with pytest.warns(InputWarning, match="not used: planned. No row is for lost, placed"):
        report = xneon.reprocess(path, client=client, progress=False)
    assert report.status.to_dict() == {"listed": "done", "lost": "failed", "placed": "done"}
    assert report.error["lost"].endswith("sites.csv has no row for it.")
    assert xr.load_dataset(report.output["placed"]).altitude == 1650


def test_a_moved_barometer(result, simulate):
    site = simulate()
    text = (
        "site;from;to;altitude (ft);lat\na;;01.06.2024 23:59;5400;40\na;02.06.2024;present;5460;\n"
    )
    steps = PROCESS + '[[steps]]\ncall = "baro.sea_level"\nuncertainty = "budget"\n'
    found = result(site, text, steps)
    altitude = xr.where(found.time.dt.day == 1, 5400, 5460).reset_coords(drop=True) * 0.3048
    assert_allclose(found.altitude, altitude)
    air = [site.baro.process(), *(xneon.average(site, n, period="30min") for n in ("TA", "RH"))]
    expected = xr.merge(air, compat="override").baro.sea_level(
        altitude=altitude.drop_attrs(), latitude=40
    )
    for name in expected:
        assert_allclose(found[name], expected[name])
    periods = json.loads(found.xneon_steps)[1]["periods"]
    assert [period["start"] for period in periods] == [None, "2024-06-02 00:00:00"]


def test_a_new_calibration_and_a_new_survey_are_errors_of_their_own(result, simulate):
    site = simulate().drop_vars("altitude")
    text = (
        "site,start,calibration.c0 (hPa),calibration.measurement_uncertainty,altitude,"
        "altitude_uncertainty\na,,1,0.02,1650,1\na,2024-06-02,-2,,,2\n"
    )
    found = result(site, text, PROCESS + ALTIMETER + 'uncertainty = "budget"')
    offsets = np.where(found.time.dt.day == 1, 0.1, -0.2)
    assert_allclose(
        found.air_pressure[12::24], (site.baro.process().air_pressure + offsets)[12::24]
    )
    surveys = found.altimeter_setting_budget.sel(
        altimeter_setting_source=["altitude", "altitude #2"]
    )
    assert_array_equal(surveys[:, [2, -2]] != 0, [[True, False], [False, True]])
    mean = xneon.average(found, "altimeter_setting", dim="time", uncertainty="budget")
    assert {"altitude", "altitude #2"} <= set(mean.altimeter_setting_source.values)


def test_a_new_plate_does_not_inherit_the_old_ones_calibration(result):
    plate = simulate_plate(days=2)
    swap = plate.time.values[0] + np.timedelta64(27 * 60 + 10, "m")
    text = f"site,date,heat.plate.sensitivity (uV/(W m-2))\na,,60\na,{str(swap)[:16]},58\n"
    found = result(plate, text, HEAT)
    times = [dim for dim in plate.dims if plate[dim].dtype.kind == "M"]
    old = plate.shf.process(xneon.Plate(60e-6, 100)).isel(time=slice(52))
    new = plate.sel(dict.fromkeys(times, slice(swap, None))).shf.process(xneon.Plate(58e-6, 100))
    assert found.sizes["time"] == 96
    assert_allclose(found.soil_heat_flux[:52], old.soil_heat_flux)
    assert_allclose(found.soil_heat_flux[55:], new.soil_heat_flux[1:])
    assert_array_equal(found.soil_heat_flux_in_situ_flag[[51, 56]], [0, 1])
    assert found.soil_heat_flux_flag[54] == 1


def test_a_window_that_holds_a_change_is_flagged(result, simulate):
    steps = '[[steps]]\ncall = "average"\nvariable = "PA"\nperiod = "6h"\n' + ALTIMETER
    found = result(
        simulate(days=1), "site,start,altitude\na,,1650\na,2024-06-01 07:00,1660\n", steps
    )
    assert_array_equal(found.altimeter_setting_flag, [0, 1, 0, 0])
    assert_array_equal(found.altitude, [1650, 1660, 1660, 1660])


def test_times_that_no_row_covers_are_missing(result, simulate):
    site = simulate(days=1).isel(time=slice(None, None, 2160))
    with pytest.warns(InputWarning, match="No row of the site table covers the times from"):
        found = result(site, "site,start,end,altitude\na,2024-06-01 06:00,2024-06-01 18:00,1600\n")
    assert_array_equal(found.altimeter_setting.isnull(), [1, 0, 0, 1])
    assert_array_equal(found.altimeter_setting_flag, [1, 0, 0, 1])
    # A row without dates holds before and after.
    found = result(
        site, "site,start,end,altitude\na,2024-06-01 06:00,2024-06-01 18:00,1600\na,,,1700\n"
    )
    assert_array_equal(found.altitude, [1700, 1600, 1600, 1700])


def test_a_new_sensor_has_its_own_data_sheet(result, simulate):
    site = simulate(days=1).isel(time=slice(None, None, 2160))
    steps = '[[steps]]\ncall = "set_uncertainty"\nvariable = "PA"\n' + ALTIMETER
    found = result(site, "site,start,sensor\na,,PTB110\na,2024-06-01 12:00,PTB330\n", steps)
    for sensor, rows in (("PTB110", slice(2)), ("PTB330", slice(2, 4))):
        expected = xneon.set_uncertainty(site, "PA", sensor=sensor).baro.altimeter()
        name = "altimeter_setting_uncertainty"
        assert_allclose(found[name][rows], expected[name][rows])


def test_a_number_names_an_input_without_its_zeros_unless_two_have_it(tmp_path, jobs):
    for name in ("007", "08", "008"):
        (tmp_path / f"archive/{name}.nc").touch()
    with pytest.warns(InputWarning, match=r"not used: 8\."):
        found = jobs("site,altitude\n7,1\n8,2\n08,3\n")
    altitudes = [found[name].steps[0].arguments.get("altitude") for name in ("007", "08", "008")]
    assert altitudes == ["1.0 m", "3.0 m", None]


def test_a_row_is_not_compared_with_every_input(tmp_path, jobs, monkeypatch):
    for number in range(100):
        (tmp_path / f"archive/s{number}.nc").touch()
    compared = []
    monkeypatch.setattr(_site_table, "comparable_name", lambda name: compared.append(name) or name)
    jobs("site,altitude\n" + "".join(f"s{number},1\n" for number in range(100)))
    assert len(compared) < 500


@pytest.mark.parametrize(
    ("name", "value", "units", "expected"),
    [
        ("longitude", 105.5, "degrees_west", -105.5),
        ("longitude", -105.5, None, -105.5),
        ("longitude", 10.5, "degreesE", 10.5),
        ("longitude", 1e-5, "degrees_east", 1e-5),
        ("latitude", 40.0, "degrees_south", -40),
        ("latitude", np.pi / 4, "rad", 45),
        ("latitude", -9999.0, "degrees_north", np.nan),
        ("altitude", -9999.0, "m", np.nan),
        ("altitude", 999.0, "ft", 304.4952),
    ],
)
def test_an_inputs_own_position_is_converted(result, simulate, name, value, units, expected):
    site = simulate(days=0.01).assign({name: ((), value, {"units": units} if units else {})})
    steps = '[[steps]]\ncall = "average"\nvariable = "PA"\nperiod = "1h"\n'
    assert_allclose(result(site, "site,surface_altitude\na,1600\n", steps)[name], expected)


def test_a_latitude_in_radians_is_written_in_degrees(result, simulate):
    found = result(simulate(days=0.01), "site,latitude (rad)\na,0.5\n")
    assert_allclose(found.latitude, np.degrees(0.5))


@pytest.mark.parametrize(
    "error", ["#REF!", "#N/A", "#DIV/0!", "#BEZUG!", "#¿NOMBRE?", "Err:502", "###"]
)
@pytest.mark.parametrize("column", ["altitude", "altitude_uncertainty", "start", "utc_offset"])
def test_a_spreadsheets_error_fails_its_input_alone(jobs, error, column):
    cells = {
        "altitude": "1650",
        "altitude_uncertainty": "1",
        "start": "2024-01-01",
        "utc_offset": "1",
    }
    rows = {"site": cells, "a": (cells | {column: error}).values(), "Bé": cells.values()}
    found = jobs("".join(f"{name},{','.join(row)}\n" for name, row in rows.items()))
    assert f"line 2, column '{column}': {error} is a spreadsheet's error" in found["a"].error
    assert not found["Bé"].error


def test_an_error_in_a_column_that_is_not_used_does_no_harm(jobs):
    assert not jobs("site,altitude,notes\na,1650,#REF!\nBé,12,\n")["a"].error


def surveys(count):
    starts = pd.date_range("2024-06-01", periods=count, freq="1D")
    return "site,start,altitude\n" + "".join(f"a,{t:%F},{1650 + n}\n" for n, t in enumerate(starts))


SURVEYED = 'altitude_uncertainty = 2\nuncertainty = "budget"\n'


def test_a_later_step_keeps_each_survey_as_one_source(result, simulate):
    """Each of its eras reads only the sources near it, and must still know them again."""
    site = simulate(days=6).isel(time=slice(None, None, 360))
    back = '[[steps]]\ncall = "baro.from_altimeter"\nname = "back"\nuncertainty = "budget"\n'
    found = result(site, surveys(6), ALTIMETER + SURVEYED + back)
    assert found.back_source.values.tolist() == [
        "altitude",
        *(f"altitude #{n}" for n in range(2, 7)),
    ]
    for day in range(6):
        own = site.isel(time=slice(24 * day, 24 * day + 24))
        there = own.baro.altimeter(
            altitude=1650 + day, altitude_uncertainty=2, uncertainty="budget"
        )
        expected = there.baro.from_altimeter(altitude=1650 + day, name="back").back_uncertainty
        budget = found.back_budget.sel(time=own.time)
        assert_allclose(abs(budget[day]), expected)
        assert_array_equal(np.delete(budget, day, 0), 0)


def test_the_tasks_of_a_history_grow_with_its_rows(tmp_path, with_table, simulate):
    simulate(days=40).isel(time=slice(None, None, 360)).to_netcdf(tmp_path / "archive/a.nc")
    mean = '[[steps]]\ncall = "average"\nvariable = "altimeter_setting"\nperiod = "1D"\n'

    def graph(rows):
        (job,) = load_recipe(with_table(surveys(rows), ALTIMETER + SURVEYED + mean)).jobs
        return build_results(job, JobOutcome()).__dask_graph__()

    assert len(graph(40)) <= 10 * len(graph(4))
