import json
from dataclasses import replace

import numpy as np
import pytest

import hydrohelm as api
from daemon.cli import main
from daemon.problems.allocation.problem import allocation_problem, over_horizon
from daemon.problems.schedule.problem import offline_problem
from tests.towns.build import site_of
from tests.towns.examples import RINGS
from tests.towns.gravity import TWO_SOURCES
from tests.twin.hydraulics.generated import Town
from twin.allocation.problem import AllocationProblem, insert_inlets
from twin.allocation.solve import allocate, cost_surface
from twin.errors import InputError
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.simulator import Simulator


def test_a_network_without_valves_gets_one_at_each_source_and_says_so(tmp_path, capsys):
    (tmp_path / "town.inp").write_text(TWO_SOURCES, "utf-8")
    words = ["allocate", str(tmp_path / "town.inp"), "--prices", "1,5", "--min-pressure", "20"]
    assert (
        main([*words, "--out", str(tmp_path / "a.json"), "--report", str(tmp_path / "a.html")]) == 0
    )
    assert "Cheap-inlet at Cheap, Dear Süd-inlet at Dear Süd" in capsys.readouterr().out
    document = json.loads((tmp_path / "a.json").read_text())
    assert [each["source"] for each in document["inserted"].values()] == ["Cheap", "Dear Süd"]
    assert document["scenarios"][0]["cost"] == pytest.approx(36, rel=1e-3)


def test_nothing_runs_back_through_an_inserted_valve():
    network = network_from_text(TWO_SOURCES, "town")
    outcome = allocate(AllocationProblem.of(network, {"Cheap": 5, "Dear Süd": 1}, 100)).outcome
    assert (outcome.feasible, outcome.backflows) == (True, [])
    assert outcome.cost == pytest.approx(36, rel=1e-3)


def test_only_sources_without_a_valve_get_one_and_only_when_asked(tmp_path):
    prices, site = {"A": 9, "B": 1, "C": 1}, site_of(tmp_path, RINGS, "pressure.min_m = 10")
    asked = site_of(tmp_path, RINGS, 'pressure.min_m = 10\nallocation.insert_at = "all"')
    plain, by_key = (api.allocate(each, prices=prices) for each in (site, asked))
    by_name = api.allocate(site, prices=prices, insert_at=["A"])
    assert (plain["inserted"], list(by_key["inserted"])) == ({}, ["A-inlet"])
    assert by_name["scenarios"][0]["cost"] == by_key["scenarios"][0]["cost"]
    assert by_key["scenarios"][0]["sources"]["A"]["volume_m3"] < 0.1
    assert plain["scenarios"][0]["sources"]["A"]["volume_m3"] > 1


def test_the_daemon_plans_without_valves_that_the_plant_lacks(tmp_path):
    site = site_of(tmp_path, RINGS, 'allocation.insert_at = ["A"]')
    assert "A-inlet" in allocation_problem(site).valves
    problem = over_horizon(site, offline_problem(site))
    assert (list(problem.valves), problem.network.text) == (["VB", "VC"], site.network.text)


def test_an_unknown_source_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"insert_at.*'a'"):
        site_of(tmp_path, RINGS, 'allocation.insert_at = ["a"]')
    with pytest.raises(InputError, match="has no reservoir 'J1'"):
        api.allocate(site_of(tmp_path, RINGS), insert_at=["J1"])


@pytest.mark.parametrize("seed", range(11))
def test_an_open_inserted_valve_changes_nothing_in_any_unit(seed):
    network = network_from_text(Town(seed, tanks=False).text, "town")
    conditions = replace(Conditions.of_model(network), duration_s=1)
    own, fitted = (
        Simulator(each).run(conditions)
        for each in (network, insert_inlets(network, ["R1"]).network)
    )
    for node in network.consumers:
        assert fitted.pressure_m(node)[0] == pytest.approx(own.pressure_m(node)[0], abs=0.005)


def test_a_saving_that_comes_from_delivering_less_is_pointed_out(tmp_path, capsys):
    (tmp_path / "town.inp").write_text(
        f"{TWO_SOURCES}DEMAND MODEL PDA\nREQUIRED PRESSURE 30", "utf-8"
    )
    for least_m in (20, 30):
        main(["allocate", str(tmp_path / "town.inp"), "--prices=1,5", f"--min-pressure={least_m}"])
        assert ("Consumers lack" in capsys.readouterr().out) == (least_m == 20)


def test_the_cost_surface_closes_in_on_the_settings_that_keep_the_limits():
    network = network_from_text(TWO_SOURCES.replace("110", "40"), "town")
    outcome = allocate(AllocationProblem.of(network, {"Cheap": 1, "Dear Süd": 5}, 39)).outcome
    axes, costs = cost_surface(outcome, list(outcome.settings))
    assert max(axis[-1] for axis in axes) < 5
    assert np.isfinite(costs).sum() > 10
