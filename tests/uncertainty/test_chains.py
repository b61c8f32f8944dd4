"""A result with a budget keeps its sources, so that a later call adds them coherently."""

import GTC
import numpy as np
import pytest

import xneon
from tests.datasets import dataset, network, through_netcdf
from tests.tgas import reference

BUDGET = {"uncertainty": "budget", "over": "water"}


def with_q(ds, **options):
    result = ds.tgas.convert("rh", "specific_humidity", **BUDGET | options)
    return ds.merge(result, compat="no_conflicts")


def declared_by_hand():
    ds = network()
    companions = [name for name in ds.data_vars if name.endswith("uncertainty")]
    plain = {name: ((), ds[name].values) for name in companions}
    ds = ds.drop_vars(companions).assign(plain)
    for variable in ds.data_vars.values():
        variable.attrs.pop("ancillary_variables", None)
    return ds


@pytest.mark.parametrize("start", ["declared", "by hand", "from a file"])
@pytest.mark.parametrize("step", ["merge", "sel", "netcdf", "netcdf in chunks"])
def test_two_calls_give_the_uncertainty_of_one(start, step, tmp_path):
    ds = network() if start == "declared" else declared_by_hand()
    if start == "from a file":
        ds = through_netcdf(ds, tmp_path / "input.nc")
    chain = with_q(ds)
    if step == "sel":
        ds, chain = (data.sel(site="middle").isel(time=slice(5, 50)) for data in (ds, chain))
    elif step != "merge":
        chunks = {"chunks": {"time": 20}} if "chunks" in step else {}
        chain = through_netcdf(chain, tmp_path / "chain.nc", **chunks)
    for to in ("dew_point", "relative_humidity"):
        two = chain.tgas.convert("specific_humidity", to, name="x", **BUDGET)
        one = ds.tgas.convert("rh", to, name="x", **BUDGET)
        for name in ("x", "x_uncertainty", "x_degrees_of_freedom"):
            np.testing.assert_allclose(two[name], one[name], rtol=1e-9)
        assert "assumed_independent" not in two.x.attrs
    np.testing.assert_allclose(two.x_uncertainty, 1.5, rtol=1e-9)


def test_without_a_budget_the_result_says_that_independence_was_assumed():
    chain = with_q(network(), uncertainty="expanded")
    back = chain.tgas.convert("specific_humidity", "relative_humidity", over="water")
    assert set(back.relative_humidity.assumed_independent.split()) == {
        "specific_humidity",
        "p",
        "t",
    }
    assert "Independence was assumed" in back.relative_humidity.comment
    assert (back.relative_humidity_uncertainty > 1.5).all()
    alone = chain.tgas.convert("specific_humidity", "mixing_ratio")
    assert "assumed_independent" not in alone.mixing_ratio.attrs


def test_a_hidden_source_is_remembered_through_a_later_budget():
    chain = with_q(network(), uncertainty="standard")
    chain = chain.merge(
        chain.tgas.convert("specific_humidity", "mixing_ratio", **BUDGET), compat="override"
    )
    back = chain.tgas.convert("mixing_ratio", "relative_humidity", over="water")
    assert "t" in back.relative_humidity.assumed_independent.split()


def independent_round_trip():
    """RH to specific humidity with one thermometer, and back with another."""
    q_air = (9e4, GTC.ureal(293.15, 0.5))
    e = reference.vapor_pressure("relative_humidity", 60, *q_air)
    return reference.amount("relative_humidity", e, 0.018, 9e4, GTC.ureal(293.15, 0.5), e).u


@pytest.mark.parametrize("origin", ["declared", "by hand", "files"])
def test_two_sensors_that_share_a_name_stay_independent(origin, tmp_path):
    def station(name):
        ds = dataset(p=(90, "kPa"), rh=(60, "%"), t=(20, "degC"))
        if origin == "declared":
            return xneon.set_uncertainty(ds, "t", 0.5)
        ds["t_uncertainty"] = 0.5
        return through_netcdf(ds, tmp_path / name) if origin == "files" else ds

    q = station("one.nc").tgas.convert("rh", "specific_humidity", **BUDGET)
    back = (
        station("other.nc")
        .merge(q)
        .tgas.convert("specific_humidity", "relative_humidity", **BUDGET)
    )
    assert back.relative_humidity_uncertainty.item() == pytest.approx(
        independent_round_trip(), rel=1e-9
    )
    assert list(back.relative_humidity_source.values) == ["t", "t #2"]


def test_two_heights_are_two_sources():
    ds = dataset(p=(90, "kPa"), rh=(60, "%")).assign_coords(height=[2, 10])
    ds = xneon.set_uncertainty(ds.assign(t=("height", [20.0, 20.0], {"units": "degC"})), "t", 0.5)
    q = ds.tgas.convert("rh", "specific_humidity", **BUDGET).sel(height=2)

    def back(height):
        data = ds.sel(height=height)
        held = q.assign(p=data.p.variable)
        return held.tgas.convert(
            "specific_humidity",
            "relative_humidity",
            temperature=data.t.assign_coords(t_uncertainty=data.t_uncertainty),
            **BUDGET,
        )

    assert back(2).relative_humidity_uncertainty.item() < 1e-12
    assert list(back(10).relative_humidity_source.values) == ["t[height=2]", "t[height=10]"]
    assert back(10).relative_humidity_uncertainty.item() == pytest.approx(
        independent_round_trip(), rel=1e-9
    )


def reassigned(chain):
    """assign aligns a new budget with the old one's sources, and so drops the others."""
    fewer = chain.tgas.convert("rh", "specific_humidity", temperature="10 degC", **BUDGET)
    chain = chain.drop_dims("specific_humidity_source").assign(fewer)
    return chain.assign(chain.tgas.convert("rh", "specific_humidity", temperature="t", **BUDGET))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda chain: chain.drop_vars("specific_humidity_source_identity"),
        lambda chain: chain.isel(specific_humidity_source=[0, 1]),
        lambda chain: chain.isel(specific_humidity_source=0),
        reassigned,
    ],
)
def test_a_budget_that_is_not_whole_gives_way_to_the_total(spoil):
    chain = with_q(network())
    with pytest.warns(xneon.InputWarning, match="no longer the whole budget"):
        result = spoil(chain).tgas.convert("specific_humidity", "mixing_ratio")
    expected = chain.tgas.convert("specific_humidity", "mixing_ratio")
    np.testing.assert_allclose(result.mixing_ratio_uncertainty, expected.mixing_ratio_uncertainty)


def test_a_budget_keeps_each_sources_correlation_and_degrees_of_freedom():
    ds = xneon.set_uncertainty(network(), "t", 0.1, correlation="random", degrees_of_freedom=7)
    budget = ds.tgas.convert("rh", "specific_humidity", name="x", **BUDGET).x_budget
    t = budget.sel(x_source="t")
    assert (t.x_source_correlation.item(), t.x_source_degrees_of_freedom.item()) == ("random", 7)
    assert budget.sel(x_source="p").x_source_correlation.item() == "systematic"
    assert (budget.sel(x_source="p") < 0).all()


def test_a_source_that_was_renamed_is_noted():
    chain = with_q(network()).rename(t="Tair")
    back = chain.tgas.convert("specific_humidity", "relative_humidity", over="water")
    assert back.relative_humidity.assumed_independent == "specific_humidity Tair"
