import doctest
import inspect
import re
import shutil
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

import hydrohelm as api
from daemon.commissioning.demo.replay import record_local_control
from daemon.site.examples import example_site
from tests import ROOT


def test_allocate_moves_supply_to_the_source_that_is_made_cheap():
    site = api.load_site(example_site("two_rings"))

    def flow_from_b(price):
        (case,) = api.allocate(site, prices={"A": 1, "B": price, "C": 1})["scenarios"]
        return case["sources"]["B"]["volume_m3"]

    assert flow_from_b(0.1) > flow_from_b(5) + 10


def test_ration_takes_a_shortage_by_source():
    site = api.load_site(example_site("drought"))
    (source,) = site.network.reservoirs
    mild, severe = (api.ration(site, capacities_m3h={source: flow}) for flow in (5000, 60))
    assert severe["after"]["squared_shortfall"] > mild["after"]["squared_shortfall"]


def test_a_series_is_read_and_forecast(tmp_path):
    times = pd.date_range("2026-01-01", periods=24 * 21, freq="h")
    pd.DataFrame({"North": 10 + 3 * np.sin(times.hour / 24 * 2 * np.pi)}, times).to_csv(
        tmp_path / "demand.csv", index_label="time"
    )
    history = api.read_series(tmp_path / "demand.csv")
    made = api.forecast(history, datetime.fromisoformat("2026-01-22"), 24)
    assert made["expected"]["North"].to_numpy() == pytest.approx(
        history["North"].to_numpy()[:24], abs=0.2
    )


def test_a_time_may_be_text_or_a_date():
    site = api.load_site(example_site("demo"))
    starts = "2027-01-12T00:00", date(2027, 1, 12), datetime.fromisoformat("2027-01-12")
    assert len({api.evaluate(site, {}, start=start)["cost"] for start in starts}) == 1
    assert api.plan(site, start=starts[0], evaluations=1)["start"].startswith("2027-01-11T23:00")


@pytest.mark.parametrize("given", ["12 January", 5, "0001-01-01"])
def test_what_is_no_time_is_named(given):
    site = api.load_site(example_site("demo"))
    for call, key in ((api.plan, "start"), (api.allocate, "at"), (api.ration, "at")):
        with pytest.raises(api.InputError, match=f"{key}: '{given}' is not"):
            call(site, **{key: given})
    with pytest.raises(api.InputError, match=f"'{given}' is not"):
        api.replay(site, given, given)


def test_a_path_is_no_site():
    with pytest.raises(api.InputError, match=r"hydrohelm\.load_site"):
        api.plan("town.toml")


def test_the_network_is_a_wntr_model():
    assert api.wntr_model(api.load_site(example_site("demo"))).num_pumps == 5


def test_the_manuals_example_runs(monkeypatch, capsys):
    root = ROOT
    monkeypatch.chdir(root)
    exec((root / "docs/python.md").read_text().split("```python")[1].split("```")[0], {})
    assert capsys.readouterr().out.count("\n") == 2


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """The files that the docstrings' examples name."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("config", "networks"):
        shutil.copytree(ROOT / name, folder / name)
    measured = record_local_control(api.load_site(example_site("demo")), date(2026, 5, 4), 2, 1)
    (folder / "scada.csv").write_text(measured)
    return folder


@pytest.mark.parametrize("name", api.__all__)
def test_the_example_in_each_docstring_gives_what_it_shows(checkout, monkeypatch, name):
    monkeypatch.chdir(checkout)
    text = inspect.getdoc(getattr(api, name))
    example = doctest.DocTestParser().get_doctest(text, {"hydrohelm": api}, name, None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


@pytest.mark.parametrize("name", [name for name in api.__all__ if name.islower()])
def test_each_docstring_gives_every_argument_and_the_result(name):
    function = getattr(api, name)
    arguments, result = inspect.getdoc(function).split("Args:")[1].split("Returns:")
    assert re.findall(r"^    (\w+): ", arguments, re.M) == [*inspect.signature(function).parameters]
    assert result.split("Example:")[0].strip()


def test_a_sweep_finds_the_lowest_pressure_that_serves_everyone():
    site = api.load_site(example_site("drought"))
    swept = api.ration(site, sweep=range(50, 71, 10), evaluations=300)
    assert [point["inlet_pressure_m"] for point in swept["points"]] == [70, 60, 50]
    assert swept["lowest_pressure_m"]["after"] < swept["lowest_pressure_m"]["before"]
    assert max(point["evaluations"] for point in swept["points"]) <= 300


def test_a_cap_ends_an_allocation_early():
    site = api.load_site(example_site("two_rings"))
    free, capped, timed = (
        api.allocate(site, day=True, **cap)["scenarios"][0]["evaluations"]
        for cap in ({}, {"evaluations": 50}, {"seconds": 1e-6})
    )
    assert max(capped, timed) < free / 4


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda site: api.ration(site, sweep=[]), "one or more"),
        (lambda site: api.ration(site, source="Works"), "give sweep too"),
        (lambda site: api.ration(site, seconds=-1), "above 0"),
        (lambda site: api.replay(site, "June", "2026-06-02"), "first: 'June' is not a time"),
        (lambda site: api.replay(site, "2026-06-03", "2026-06-02"), "on or after"),
    ],
)
def test_bad_arguments_are_input_errors(call, cause):
    with pytest.raises(api.InputError, match=cause):
        call(api.load_site(example_site("drought")))
