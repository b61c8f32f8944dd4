"""An uncertainty that lacks some inputs' errors says so."""

from matplotlib.figure import Figure

import xneon
from tests.datasets import dataset, network, tower
from xneon.cli._main import main

SLP = "sea_level_pressure"


def test_in_the_descriptions_and_down_a_chain():
    result = xneon.set_uncertainty(tower(), "PA", 0.02).baro.sea_level(uncertainty="budget")
    for role in ("uncertainty", "expanded_uncertainty", "budget"):
        assert result[f"{SLP}_{role}"].long_name.endswith("(partial: without alt, TA, RH)")
    later = xneon.derive(result, lambda x: x + 1, name="y", units="Pa", inputs={"x": SLP})
    mean = xneon.average(later.expand_dims(time=2), "y", dim="time")
    added = xneon.set_uncertainty(mean, "y", 3, source="model")
    for ds in (later, mean, added):
        assert ds.y_uncertainty.partial_without == "alt, TA, RH"
    assert "partial: without alt" in str(xneon.inspect(result))
    assert "partial" not in xneon.set_uncertainty(mean, "y", 3).y_uncertainty.long_name


def test_what_is_exact_by_definition_leaves_it_whole():
    ds = xneon.set_uncertainty(network(), "altitude", 0.5)
    gas = dataset(co2_dry=(420, "ppm"), t=(20, "degC"))
    for result in (ds.baro.sea_level(), ds.baro.at_altitude(1500), gas.tgas.accuracy("co2_dry")):
        assert not any("partial" in each.long_name for each in result.data_vars.values())


def test_in_a_budgets_figure():
    ax = xneon.plot.budget(
        network().baro.sea_level(uncertainty="budget"), ax=Figure().add_subplot()
    )
    assert ax.get_legend().get_texts()[-1].get_text() == "partial: without altitude"


def test_in_a_commands_output(tmp_path, capsys):
    tower().to_netcdf(tmp_path / "tower.nc")
    for more in ([], ["-o", str(tmp_path / "out.csv")]):
        assert main(["sea-level", str(tmp_path / "tower.nc"), *more]) == 0
        assert (
            f"uncertainty of {SLP} is partial: without PA, alt, TA, RH." in capsys.readouterr().out
        )
