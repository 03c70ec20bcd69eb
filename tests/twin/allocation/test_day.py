import numpy as np
import pytest

from daemon.problems.schedule.problem import offline_problem
from tests.towns.build import site_of
from tests.towns.examples import RINGS
from tests.twin.allocation.outcomes import best, inflows_m3h
from twin.errors import InputError
from twin.optimisers.budget import Budget
from twin.schedule.planner import Planner

B_CHEAP_UNTIL_3 = f"sources.B.price_per_m3 = {[1.0] * 3 + [5.0] * 21}"
TANK = [
    ("[PIPES]", "[TANKS]\n T 33 3 0 6 12 0\n\n[PIPES]\n PT J5 T 100 150 120 0 Open"),
    ("[END]", " T 1750 0\n[END]"),
]


def night(folder, changes=""):
    return site_of(folder, RINGS, "planner.horizon_hours = 6", B_CHEAP_UNTIL_3, changes)


@pytest.fixture(scope="module")
def free(tmp_path_factory):
    return best(night(tmp_path_factory.mktemp("rings")), day=True)


def test_the_supply_follows_prices_that_change_by_the_hour(free):
    assert free.feasible
    assert inflows_m3h(free, 2)["C"] < 0.01 < 30 < inflows_m3h(free, 2)["B"]
    assert inflows_m3h(free, 4)["B"] < 0.01 < 30 < inflows_m3h(free, 4)["C"]
    assert free.run.pressures_m[:-1, :8].min() >= 25


@pytest.mark.parametrize("moves", [0, 1, 2])
def test_the_valves_move_no_more_often_than_allowed(tmp_path, free, moves):
    outcome = best(night(tmp_path, f"allocation.max_moves = {moves}"), day=True)
    assert outcome.feasible
    moments = {second for steps in outcome.schedule.values() for second in steps.times_s[1:]}
    assert len(moments) == moves < len(free.moves_s)
    assert outcome.cost > free.cost
    assert not moves or 3 * 3600 in moments


def test_no_move_is_larger_than_allowed_and_each_setting_keeps_its_resolution(tmp_path, free):
    limits = "allocation.valves.VB.max_move = 2\nallocation.valves.VC.max_move = 2"
    outcome = best(night(tmp_path, limits), day=True)
    assert outcome.feasible
    assert np.abs(np.diff(free.schedule["VB"].values)).max() > 2
    for steps in outcome.schedule.values():
        assert np.abs(np.diff(steps.values)).max() <= 2 + 1e-9
        assert all(value == round(value, 2) for value in steps.values)
    assert (
        free.cost < outcome.cost < best(night(tmp_path, "allocation.max_moves = 0"), day=True).cost
    )


def test_a_daily_volume_is_used_up_and_not_passed(tmp_path, free):
    outcome = best(
        night(tmp_path, "sources.B.max_daily_m3 = 400"), day=True
    )  # a quarter of it in 6 hours
    assert outcome.feasible
    assert 98 < outcome.taken_m3[:, 1].sum() < 100.1 < free.taken_m3[:, 1].sum()


def test_a_minimum_daily_take_is_met_from_a_source_that_would_be_shut(tmp_path):
    site = site_of(
        tmp_path,
        RINGS,
        "planner.horizon_hours = 6\nsources.B.price_per_m3 = 1\nsources.C.min_daily_m3 = 200",
    )
    outcome = best(site, day=True)
    assert outcome.feasible
    assert outcome.taken_m3[:, 2].sum() == pytest.approx(50, abs=1)


def test_a_long_period_keeps_the_pressure_through_its_peak(tmp_path):
    outcome = best(site_of(tmp_path, RINGS, "allocation.period_minutes = 720"), day=True)
    assert len(outcome.lengths_s) == 2
    assert outcome.run.pressures_m[:-1, :8].min() == pytest.approx(25, abs=0.02)


def test_with_a_tank_allocation_is_refused_and_points_to_the_schedule(tmp_path):
    with pytest.raises(InputError, match=r"with tanks, give the valves a range under \[valves\]"):
        site_of(tmp_path, RINGS.swapped(*TANK))


def test_with_a_tank_the_schedule_buys_from_whichever_source_is_cheap(tmp_path):
    valves = "\n".join(
        f"valves.{name} = {{ min_setting = 0, max_setting = 15, steps = 4 }}"
        for name in ("VB", "VC")
    )
    prices = f"sources.B.price_per_m3 = {[1.0] * 12 + [5.0] * 12}\nsources.C.price_per_m3 = 2"
    site = site_of(tmp_path, RINGS.swapped(*TANK), f"{valves}\n{prices}", without=["allocation"])
    with Planner(workers=0) as planner:
        outcome = planner.plan(offline_problem(site), Budget(evaluations=20_000)).outcome
    run, morning = outcome.run, outcome.run.times_s < 12 * 3600

    def taken_m3(source, rows):
        return run.supply_m3s(source)[rows] @ run.lengths_s[rows]

    assert outcome.feasible
    assert taken_m3("B", morning) > 3 * taken_m3("B", ~morning)
    assert taken_m3("C", ~morning) > taken_m3("C", morning)
