"""A reserve by time of day holds in a plan, live, in fixed levels and in the diagnosis."""

import math
from dataclasses import replace

import numpy as np
import pytest

import hydrohelm
from tests.rigs import alarms, asynchronous, in_remote
from tests.towns.build import START, WEDNESDAY, problem_of, rig_of, site_of
from tests.towns.tower import TOWER, varied
from tests.towns.two_zones import NETWORK as TWO_ZONES
from twin.errors import InputError
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import load_network
from twin.hydraulics.simulator import Simulator
from twin.steps import DAY_S, HOUR_S

SITE = """
pumps.Lift = {}
tanks.Tower.min_level_m = 1
tariffs.grid.price_per_kwh = 0.2
tariffs.grid.bands = [
    { from = "00:00", until = "07:00", price_per_kwh = 0.1 },
    { from = "18:00", until = "23:00", price_per_kwh = 0.4 },
]
"""
NOON = WEDNESDAY.replace(hour=12)


def reserve(amount, start="18:00", until="06:00", tank="Tower"):
    return f'tanks.{tank}.reserves = [{{ from = "{start}", until = "{until}", {amount} }}]'


def planned(folder, *changes, network=TOWER, start=NOON):
    site = site_of(folder, network, SITE, *changes)
    return hydrohelm.plan(site, start=start, evaluations=15_000, seed=1)


def levels_m(plan, from_h, until_h):
    times_s, levels = np.array(plan["predicted"]["times_s"]), plan["predicted"]["levels_m"]["Tower"]
    return np.array(levels)[(from_h * HOUR_S <= times_s) & (times_s <= until_h * HOUR_S)]


def test_a_plan_holds_it_all_night_and_may_spend_it_by_day(tmp_path):
    assert levels_m(planned(tmp_path), 6, 18).min() < 2
    plan = planned(tmp_path, reserve("level_m = 3.5"))
    assert plan["feasible"]
    assert 3.499 < levels_m(plan, 6, 18).min() < 3.6
    assert plan["floors_m"] == {"Tower": [[6 * HOUR_S, 18 * HOUR_S, 3.5]]}


def test_a_tank_that_starts_under_it_regains_it_at_once(tmp_path):
    plan = planned(tmp_path, reserve("level_m = 3.5"), start=WEDNESDAY.replace(hour=19))
    assert plan["feasible"]
    assert levels_m(plan, 1, 11).min() > 3.499


@pytest.mark.parametrize(
    ("amount", "volume_m3"), [("volume_m3 = 400", 400), ("hours = 8", 8 * 15 * 3.6)]
)
def test_it_can_be_a_volume_or_hours_of_demand(tmp_path, amount, volume_m3):
    network = varied(("Tower 50 3 0 6", "Tower 50 3 0.5 6"))
    [limit] = problem_of(tmp_path, network, SITE, reserve(amount), start=NOON).limits
    assert limit.least_m == pytest.approx(0.5 + volume_m3 / (math.pi * 7**2), abs=1e-3)


def test_hours_of_demand_leave_out_a_zone_that_has_its_own_tank(tmp_path):
    both = reserve("hours = 1", tank="Low") + "\n" + reserve("hours = 1", tank="High")
    problem = problem_of(tmp_path, TWO_ZONES, "pumps.Pump = {}", both, start=NOON)
    tanks = problem.network.tanks
    held_m3 = [
        np.ptp(tanks[c.place].volume_m3([tanks[c.place].min_level_m, c.least_m]))
        for c in problem.limits
    ]
    with Simulator(problem.network) as simulator:
        run = simulator.run(problem.conditions)
    used_m3 = run.lengths_s @ run.demands_m3s[:, : len(problem.network.junctions)].sum(axis=1)
    assert sum(held_m3) == pytest.approx(used_m3 / 24, rel=0.01)


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        (reserve("days = ['mon']"), r"reserves\[1\]: must have exactly one of"),
        (reserve("level_m = 3, hours = 2"), "exactly one of"),
        (reserve("level_m = 6"), r"reserves\[1\].level_m: needs the tank filled"),
        (reserve("volume_m3 = 5000"), "volume_m3: needs the tank filled"),
        (reserve("hours = 48"), "hours: needs the tank filled"),
        (reserve("level_m = 3", "6:00"), "until: is the same as from"),
    ],
)
def test_a_reserve_that_makes_no_sense_is_refused(tmp_path, toml, cause):
    with pytest.raises(InputError, match=cause):
        site_of(tmp_path, TOWER, SITE, toml)


def test_the_diagnosis_names_a_reserve_that_cannot_be_reached(tmp_path):
    diagnosis = planned(tmp_path, reserve("level_m = 5.8", "13:00", "15:00"))["diagnosis"]
    [cause] = diagnosis["causes"]
    assert (cause["kind"], cause["at_s"], cause["proved"]) == ("timed reserve", HOUR_S, True)
    assert (
        "Without the reserve of 5.8 m in Tower from Wed 13:00 to 15:00"
        in diagnosis["cures"][0]["text"]
    )


LIVE = """
planner = { horizon_hours = 8, workers = 1 }
live = { mode = "control", dispatch_s = 60, follow_s = 180 }
"""


@asynchronous
async def test_the_daemon_fills_for_it_in_dear_hours_and_holds_it(tmp_path):
    due = reserve("level_m = 4", "22:30", "02:00")
    async with rig_of(tmp_path, TOWER, SITE, LIVE, due) as rig:
        await rig.run(6)
        run = rig.record.run()
        assert run.conditions.start == START
        # The guard starts the pump at the reserve, as a noisy sensor reads it.
        assert run.level_m("Tower")[run.times_s >= 2.5 * HOUR_S].min() >= 4 - 0.01
        assert in_remote(rig) == {"Lift"}
        assert not alarms(rig)


@asynchronous
async def test_a_reserve_out_of_reach_is_an_alarm_and_the_daemon_pumps_for_it(tmp_path):
    due = reserve("level_m = 5", "20:30", "02:00")
    async with rig_of(tmp_path, TOWER, SITE, LIVE, due) as rig:
        await rig.run(0.3)
        assert alarms(rig) == {"timed reserve:Tower"}
        assert in_remote(rig) == {"Lift"}
        assert rig.plc.stations["Lift"].running


def test_fixed_levels_keep_it(tmp_path):
    site, out = site_of(tmp_path, TOWER, SITE, reserve("level_m = 3.5")), tmp_path / "ruled.inp"
    assert hydrohelm.rules(site, out=out, start=WEDNESDAY.date(), evaluations=150)["feasible"]
    network = load_network(out)
    with Simulator(network) as simulator:
        run = simulator.run(replace(Conditions.of_model(network), duration_s=4 * DAY_S, step_s=300))
    at_night = (run.times_s > 12 * HOUR_S) & ((run.times_s + 6 * HOUR_S) % DAY_S <= 12 * HOUR_S)
    assert run.level_m("Tower")[at_night].min() >= 3.5


def test_a_plan_says_when_a_tank_regains_it_and_may_not_let_the_tank_fall_further(tmp_path):
    site = site_of(tmp_path, TOWER, SITE, reserve("level_m = 3.5"), "planner.horizon_hours = 8")
    start = WEDNESDAY.replace(hour=19)
    at_once, late = (
        hydrohelm.evaluate(site, {"Lift": line}, start=start)
        for line in ([[0, 1], [3 * HOUR_S, 0]], [[0, 0], [HOUR_S, 1], [4 * HOUR_S, 0]])
    )
    assert not any("reserve" in breach for breach in at_once["breaches"])
    [note] = (note for note in at_once["notes"] if "reserve" in note)
    assert note.startswith(
        "At first, tank Tower is at 3 m at Wed 19:00, under its reserve of 3.5 m"
    )
    assert "regains it by Wed 19:" in note
    assert any("Wed 20:00, under its reserve of 3.5 m" in each for each in late["breaches"])


@asynchronous
async def test_the_alarm_stands_for_as_long_as_the_tank_is_under_it(tmp_path):
    due = reserve("level_m = 4.5", "19:00", "02:00")
    async with rig_of(tmp_path, TOWER, SITE, LIVE, due) as rig:
        await rig.run(1)
        assert alarms(rig) == {"timed reserve:Tower"}
        await rig.run(2)
        assert rig.plant.levels_m["Tower"] > 4.5
        assert not alarms(rig)
