from dataclasses import replace

import numpy as np
import pytest

from daemon.problems.allocation.answer import notes_on
from daemon.problems.allocation.problem import allocation_problem, on_grid
from tests.towns.build import site_of
from tests.towns.examples import RINGS, RINGS_INP
from tests.twin.allocation.outcomes import best, inflows_m3h
from twin.allocation.outcome import verify
from twin.allocation.problem import AllocationProblem
from twin.allocation.solve import allocate, grid_forecast
from twin.errors import InputError
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import load_network
from twin.hydraulics.valve_solver import ValveSolver
from twin.steps import Steps

CASES = [(0.4, 3, 3), (0.4, 3, 1.5), (0.4, 1.5, 3), (3, 2, 2)]


@pytest.fixture(scope="module")
def grid_inflows_m3h():
    """Of every point of the 0.05 m grid that keeps 25 m. It shares nothing with the search."""
    network, kept = load_network(RINGS_INP), []
    with ValveSolver(network, ["VB", "VC"]) as solver:
        solver.prepare(Conditions.of_model(network))
        steps = (np.arange(401) * 0.05).tolist()
        for first in steps:
            for second in steps:
                assert solver.solve_with((first, second))
                if solver.pressures_m()[:8].min() >= 25:
                    kept.append(solver.supplies_m3s())
    return np.maximum(kept, 0) * 3600


@pytest.mark.parametrize("prices", CASES)
def test_the_default_search_is_never_worse_than_the_fine_grid(tmp_path, grid_inflows_m3h, prices):
    problem = allocation_problem(site_of(tmp_path, RINGS)).with_prices(
        dict(zip("ABC", prices, strict=True))
    )
    for seed in range(2):
        outcome = allocate(problem, seed=seed).outcome
        assert outcome.critical.value >= 25
        assert outcome.cost <= (grid_inflows_m3h @ prices).min() + 1e-3
        assert all(setting == round(setting, 2) for setting in outcome.settings.values())


def test_the_papers_method_and_a_coarse_grid_come_close_to_the_default(tmp_path):
    problem = allocation_problem(site_of(tmp_path, RINGS))
    cheapest = allocate(problem).outcome.cost
    paper = allocate(problem, "paper").outcome
    assert paper.feasible
    assert cheapest - 0.02 <= paper.cost < 1.03 * cheapest
    coarse = on_grid(problem, 0.5)
    found = allocate(coarse, "grid")
    assert found.evaluations == grid_forecast(coarse)[0] == 41 * 41
    assert allocate(coarse).outcome.cost == pytest.approx(found.outcome.cost, abs=1e-3)
    assert cheapest < found.outcome.cost


@pytest.mark.parametrize(("kind", "most"), [("PRV", 45), ("FCV", 150), ("TCV", 1e6)])
def test_every_kind_of_valve_reaches_the_same_cheapest_mix(tmp_path, kind, most):
    valves = "\n".join(
        f"allocation.valves.{name} = {{ min_setting = 0, max_setting = {most} }}"
        for name in ("VB", "VC")
    )
    site = site_of(
        tmp_path, RINGS.swapped(("PBV   6", f"{kind}   30")), valves, without=["allocation"]
    )
    outcome = best(site)
    assert outcome.feasible
    assert outcome.cost == pytest.approx(best(site_of(tmp_path, RINGS)).cost, rel=1e-3)


def test_a_source_gives_no_more_than_its_capacity_even_with_no_valve_of_its_own(tmp_path):
    outcome = best(site_of(tmp_path, RINGS, "sources.A.capacity_m3h = 60"))
    assert outcome.feasible
    assert inflows_m3h(outcome)["A"] == pytest.approx(60, abs=0.05)


def test_a_dear_source_gives_just_its_minimum_take(tmp_path):
    outcome = best(
        site_of(tmp_path, RINGS, "sources.B.price_per_m3 = 1.5\nsources.C.min_take_m3h = 12")
    )
    assert outcome.feasible
    assert inflows_m3h(outcome)["C"] == pytest.approx(12, abs=0.1)


def test_a_running_charge_shuts_a_source_and_a_fixed_one_only_adds_to_the_bill(tmp_path):
    plain = best(site_of(tmp_path, RINGS))
    assert min(inflows_m3h(plain).values()) > 20
    assert best(
        site_of(tmp_path, RINGS, "sources.B.fixed_charge_per_day = 240")
    ).cost == pytest.approx(plain.cost + 10, abs=0.02)
    charged = best(site_of(tmp_path, RINGS, "sources.B.running_charge_per_hour = 100"))
    assert inflows_m3h(charged)["B"] < 0.01
    assert plain.cost < charged.cost < plain.cost + 100


def test_backflow_into_a_dear_source_earns_nothing(tmp_path):
    site = site_of(
        tmp_path, RINGS.swapped(("0     CV", "0     Open")), "sources.C.price_per_m3 = 50"
    )
    forced = verify(allocation_problem(site), {"VB": Steps.constant(0), "VC": Steps.constant(20)})
    flows = inflows_m3h(forced)
    assert forced.run.supply_m3s("C")[0] < -0.001
    assert forced.cost == pytest.approx(0.4 * flows["A"] + 3 * flows["B"])
    assert "back into C" in next(notes_on(forced))
    assert best(site).cost > 0.4 * 144


def test_the_bill_is_price_times_volume_and_the_volumes_meet_the_demand(tmp_path):
    outcome = best(site_of(tmp_path, RINGS))
    assert outcome.cost == pytest.approx(outcome.taken_m3[0] @ [0.4, 3, 3])
    assert outcome.taken_m3.sum() == pytest.approx(144, abs=0.01)


def test_a_maximum_pressure_is_kept(tmp_path):
    outcome = best(
        site_of(tmp_path, RINGS, "sources.A.price_per_m3 = 9\npressure.nodes.J4.max_m = 31")
    )
    assert outcome.feasible
    assert outcome.run.pressure_m("J4")[0] == pytest.approx(31, abs=0.02)


def test_an_impossible_pressure_gives_the_least_bad_settings_and_names_the_node(tmp_path):
    outcome = best(site_of(tmp_path, RINGS, "pressure.min_m = 40"))
    assert [margin.limit for margin in outcome.breaches] == ["minimum pressure"]
    assert outcome.settings == {"VB": 0, "VC": 0}


def test_from_python_a_network_and_prices_are_enough(tmp_path):
    problem = AllocationProblem.of(load_network(RINGS_INP), {"A": 0.4, "B": 3, "C": 3}, 25)
    first, second = (allocate(problem, seed=3).outcome for _ in range(2))
    assert first.settings == second.settings
    assert first.cost <= best(site_of(tmp_path, RINGS)).cost + 0.005
    with pytest.raises(InputError, match="has no reservoir 'b'; did you mean 'B'"):
        problem.with_prices({"b": 1})
    with pytest.raises(InputError, match="has no PBV"):
        replace(problem, valves={})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ("allocation.valves.P1 = { min_setting = 0, max_setting = 9 }", "P1 is a pipe"),
        ("allocation.valves.VX = { min_setting = 0, max_setting = 9 }", "no valve 'VX'"),
        ("allocation.valves.VB.min_setting = 30", "must be below max_setting"),
        ("allocation.valves.VB.max_move = 0.001", "could never move"),
        ("allocation.scenarios.odd.D = 1", "no reservoir 'D'"),
        ("valves.VB = {}", "also scheduled"),
        ("sources.B = { capacity_m3h = 5, min_take_m3h = 6 }", "above capacity_m3h"),
    ],
)
def test_a_contradiction_in_the_site_file_is_named(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        site_of(tmp_path, RINGS, changes)
