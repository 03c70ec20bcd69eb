"""Limits that reach back into the past, or that a live plan may miss."""

import json
import zlib
from dataclasses import replace

import numpy as np
import pytest

from adapters.ports import Quality, Reading
from daemon.control.planning.problem import problem_of
from daemon.control.planning.soft_constraints import hard_breaches
from daemon.control.records.cycle import ValvePlan
from daemon.control.records.details import RationingDetails
from tests.rigs import alarms, asynchronous, in_remote, last_request, minutes
from tests.towns.build import rig_of
from tests.towns.village import VILLAGE
from twin.formulation.constraints.steady_output import change_times_s
from twin.formulation.evaluate import evaluate, own_rules, verify
from twin.hydraulics.conditions import PressureDriven
from twin.steps import Steps

BOTH = {"Duty", "Assist"}
METER = """
opcua.plc = { url = "opc.tcp://127.0.0.1:1", node_template = "nsu=urn:t;s={signal}" }
tags.Spring.flow = {}
"""


def present_problem(rig):
    return problem_of(rig.site, last_request(rig), {})


def output_breaches(problem, **lines):
    schedule = {name: Steps.of(line) for name, line in lines.items()}
    return [m for m in verify(problem, schedule).breaches if "output" in m.limit and m.at_s < 3000]


async def by_hand(rig, *spells):
    """As local control might, with the daemon looking on."""
    for pumps, length_min in spells:
        for name, station in rig.plc.stations.items():
            station.stuck = True
            rig.plant.set_state(name, replace(rig.plant.state(name), open=name in pumps, setting=1))
        rig.plc.advance(0)
        await minutes(rig, length_min)
    for station in rig.plc.stations.values():
        station.stuck = False


@pytest.mark.parametrize("meter", [METER, ""], ids=["noisy meter", "no meter"])
@asynchronous
async def test_a_sources_changes_are_counted_whoever_made_them_and_across_a_restart(
    tmp_path, meter
):
    changes = f'sources.Spring.max_changes = 9\nlive.mode = "advisory"\n{meter}'
    async with rig_of(tmp_path, VILLAGE, changes) as rig:
        rng = np.random.default_rng(0)  # the meter reads a fifth too much, and never quite zero
        rig.plc.sensors.faults["Spring.flow"] = lambda value: Reading(
            value * rng.normal(1.2, 0.05) + rng.normal(0, 3e-4), Quality.GOOD
        )
        await by_hand(rig, ((), 12), (["Duty"], 60), (BOTH, 21), (["Assist"], 47))
        await rig.kill()
        await rig.start()
        await rig.loop.replan()
        problem = present_problem(rig)
    past_m3s = problem.past_outputs_m3s["Spring"]
    assert change_times_s(*np.array(past_m3s).T) == [-128 * 60, -68 * 60, -47 * 60]
    twin_m3s = verify(problem, {"Duty": Steps.constant(0), "Assist": Steps.constant(1)})
    assert past_m3s[-1][1] == pytest.approx(twin_m3s.run.supply_m3s("Spring")[0])


@asynchronous
async def test_the_step_into_a_plan_counts_and_a_large_one_just_before_does_not_doom_it(tmp_path):
    changes = 'sources.Spring.max_change_m3h = 150\nlive.mode = "advisory"'  # a pump gives 115
    async with rig_of(tmp_path, VILLAGE, changes) as rig:
        await by_hand(rig, ((), 6))
        await rig.loop.replan()
        on, off = [(0, 1)], [(0, 0)]
        assert not output_breaches(present_problem(rig), Duty=on, Assist=off)
        assert output_breaches(present_problem(rig), Duty=on, Assist=on)
        await by_hand(rig, (["Duty"], 10))
        await rig.loop.replan()
        assert output_breaches(present_problem(rig), Duty=on, Assist=[(0, 0), (600, 1)])
        await by_hand(rig, (BOTH, 5))
        await rig.loop.replan()
        assert not output_breaches(present_problem(rig), Duty=on, Assist=on)


@asynchronous
async def test_changes_that_local_control_used_up_bring_a_warning_and_no_hand_back(tmp_path):
    changes = "sources.Spring.max_changes = 2\ntanks.Tower.initial_level_m = 1.6"
    async with rig_of(tmp_path, VILLAGE, changes) as rig:
        rig.interface.hand_back("ann")
        await by_hand(rig, ((), 6), (["Duty"], 6), ((), 6), (["Assist"], 6), ((), 12))
        rig.interface.resume("ann")
        await rig.loop.replan()
        await minutes(rig, 3)
        assert (in_remote(rig), alarms(rig)) == (BOTH, {"output:Spring"})


@asynchronous
async def test_a_request_journaled_without_outputs_still_plans(tmp_path):
    async with rig_of(tmp_path, VILLAGE, "sources.Spring.max_changes = 9") as rig:
        await minutes(rig, 1)
        query = rig.journal.database.query
        stored = json.loads(zlib.decompress(query("SELECT request FROM plans")[0][0]))
        del stored["outputs_m3s"]
        query("UPDATE plans SET request = ?", zlib.compress(json.dumps(stored).encode()))
        assert present_problem(rig).past_outputs_m3s["Spring"] == (
            (-1, pytest.approx(0, abs=1e-5)),
        )


@asynchronous
async def test_a_target_out_of_reach_is_a_warning_and_the_tank_is_still_filled(tmp_path):
    target = 'tanks.Tower.targets = [{ at = "20:30", level_m = 4.4 }]'
    async with rig_of(tmp_path, VILLAGE, target) as rig:
        await minutes(rig, 10)
        assert (in_remote(rig), alarms(rig)) == (BOTH, {"target:Tower"})
        assert all(station.running for station in rig.plc.stations.values())


@pytest.mark.parametrize(
    ("is_short", "undelivered_m3", "is_followed"),
    [(True, 102, True), (True, 120, False), (False, 102, False)],
)
@asynchronous
async def test_only_in_a_shortage_may_a_plan_deliver_a_little_less(
    tmp_path, is_short, undelivered_m3, is_followed
):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 1)
        own = own_rules(present_problem(rig))
    allowed = replace(own.problem.baseline, shortfall_m3=100)
    conditions = replace(own.problem.conditions, pressure_driven=PressureDriven(0, 20))
    problem = replace(own.problem, baseline=allowed, conditions=conditions)
    lacking_m3s = np.full(len(own.run.times_s), undelivered_m3 / problem.horizon_s)
    outcome = evaluate(problem, own.schedule, replace(own.run, shortfalls_m3s=lacking_m3s))
    duties = {"rationing": ValvePlan(details=RationingDetails(short=is_short))}
    assert (not hard_breaches(outcome, duties)) == is_followed
