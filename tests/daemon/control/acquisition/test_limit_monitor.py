import pytest

from adapters.ports import Reading
from daemon.commissioning.onboarding.tag_checks import wiring_findings
from daemon.site.derived.watches import needing_pressure
from tests.rigs import (
    Insisting,
    alarms,
    asynchronous,
    commanded,
    in_remote,
    minutes,
    minutes_under,
)
from tests.towns.boosted import ACCEPTED, BOOSTED, UNGAUGED
from tests.towns.build import rig_of, site_of
from tests.towns.village import VILLAGE
from twin.hydraulics.network import LinkState

BOTH = {"Duty", "Assist"}
METERS = """
opcua.plc = { url = "opc.tcp://127.0.0.1:0", node_template = "nsu=urn:t;s={signal}" }
tags.Duty.flow = {}
"""


@pytest.mark.parametrize("gauge", ["Green", "Out"])
@asynchronous
async def test_a_fire_frees_the_zone_in_two_dispatches_and_is_not_forgotten(tmp_path, gauge):
    async with rig_of(tmp_path, BOOSTED, f"tags.{gauge}.pressure = {{}}", **UNGAUGED) as rig:
        await minutes(rig, 5)
        assert in_remote(rig) == BOTH
        rig.plant.bursts_m3s["Green"] = 0.035
        await minutes(rig, 2)
        assert not in_remote(rig)
        assert (f"pressure:{gauge}", "critical") in [
            (a.key, a.severity) for a in rig.loop.status.alarms
        ]
        await minutes(rig, 90)
        assert minutes_under(rig, "Green", 25) <= 3
        assert in_remote(rig) == BOTH


@asynchronous
async def test_too_much_pressure_frees_its_zone_and_one_wild_reading_does_not(tmp_path):
    async with rig_of(tmp_path, BOOSTED, "pressure.max_m = 60") as rig:
        await minutes(rig, 5)
        rig.plc.sensors.faults["Green.pressure"] = lambda _: Reading(3.0)
        await rig.tick()
        rig.plc.sensors.faults.clear()
        await minutes(rig, 2)
        assert (in_remote(rig), alarms(rig)) == (BOTH, set())
        rig.plant.heads_m["Spring"] = 30
        await minutes(rig, 2)
        assert "over its maximum of 60 m" in rig.loop.status.reason


@asynchronous
async def test_a_zone_with_no_tank_and_no_gauge_stays_local_unless_the_site_accepts_that(tmp_path):
    async with rig_of(tmp_path, BOOSTED, **UNGAUGED) as rig:
        await minutes(rig, 5)
        assert not rig.record.writes
        assert "neither a tank nor a live pressure tag" in rig.loop.status.assets["Duty"].reason
        assert "no-pressure-tag" in [each.code for each in wiring_findings(rig.site)]
        await rig.reload(site_of(tmp_path, BOOSTED, ACCEPTED, **UNGAUGED))
        await minutes(rig, 5)
        assert in_remote(rig) == BOTH


@asynchronous
async def test_a_gauge_that_does_not_move_when_a_pump_starts_is_not_live(tmp_path):
    async with rig_of(tmp_path, BOOSTED, planner=Insisting(Duty=1, Assist=1)) as rig:
        rig.plc.sensors.faults["Green.pressure"] = lambda _: Reading(47.0)
        await minutes(rig, 10)
        assert (len(commanded(rig, "Assist")), in_remote(rig)) == (1, set())


@pytest.mark.parametrize(
    ("swap", "needing"),
    [
        (("Stem Green Tower 200 250 120 0 Open", "Stem Green Tower 200 250 120 0 Open"), set()),
        (("Rise Out Green 300 250 120 0 Open", "Rise Out Green 300 250 120 0 CV"), set()),
        (("120 0 Open\n Spur", "120 0 Closed\n Spur"), BOTH),
        (("Stem Green Tower 200 250 120 0 Open", "Stem Green Tower 200 250 120 0 CV"), BOTH),
        (("120 0 Open\n Spur", "120 0 CV\n Back Tower Green 200 250 120 0 CV\n Spur"), set()),
    ],
)
def test_a_tank_counts_only_if_it_can_feed_the_zone(tmp_path, swap, needing):
    assert needing_pressure(site_of(tmp_path, VILLAGE.swapped(swap))).keys() == needing


@asynchronous
async def test_a_pump_without_flow_is_stopped_and_its_zone_goes_back(tmp_path):
    async with rig_of(tmp_path, VILLAGE, METERS, planner=Insisting(Duty=1, Assist=0)) as rig:
        await minutes(rig, 8)
        rig.plant.heads_m["Spring"] = -30
        await minutes(rig, 2)
        assert (in_remote(rig), rig.plc.stations["Duty"].running) == (set(), False)
        await minutes(rig, 15)
        assert (in_remote(rig), "flow:Duty" in alarms(rig)) == (set(), True)


@pytest.mark.parametrize("mode", ["control", "advisory"])
@asynchronous
async def test_a_pump_that_is_slow_to_report_its_stop_raises_no_alarm(tmp_path, mode):
    slow = f'simulation.start_s = 40\nlive = {{ dispatch_s = 5, follow_s = 60, mode = "{mode}" }}'
    async with rig_of(tmp_path, VILLAGE, METERS, slow, "tanks.Tower.initial_level_m = 1.99") as rig:
        await minutes(rig, 22)
        rig.loop.planner = Insisting(Duty=0, Assist=0)
        await rig.loop.replan()
        if mode == "advisory":
            rig.plant.set_state("Duty", LinkState(False))
        await minutes(rig, 2)
        assert not rig.plc.stations["Duty"].running
        assert not [alarm for alarm in rig.journal.alarms() if alarm.key.startswith("flow")]


@asynchronous
async def test_a_level_that_was_found_frozen_is_not_believed_after_a_restart(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        rig.plc.sensors.faults["Tower.level"] = lambda _: Reading(2.5)
        await rig.run(2, until=lambda: "sensor:Tower.level" in alarms(rig))
        await rig.reload()
        await minutes(rig, 4)
        assert (in_remote(rig), rig.loop.status.snapshot.faults) == (
            set(),
            {"Tower.level": "frozen"},
        )
        rig.plc.sensors.faults.clear()
        await minutes(rig, 4)
        assert in_remote(rig) == BOTH


@pytest.mark.parametrize(("reported_after_min", "is_dry"), [(15, False), (99, True)])
@asynchronous
async def test_a_flow_that_is_reported_seldom_is_waited_for(tmp_path, reported_after_min, is_dry):
    slow, planner = "tags.Duty.flow.report_s = 900", Insisting(Duty=1, Assist=0)
    async with rig_of(tmp_path, VILLAGE, METERS, slow, planner=planner) as rig:
        due_s = rig.clock.elapsed_s() + 60 * reported_after_min
        rig.plc.sensors.faults["Duty.flow"] = lambda v: Reading(v * (rig.clock.elapsed_s() > due_s))
        await minutes(rig, 32)
        assert ("flow:Duty" in alarms(rig)) == is_dry


@asynchronous
async def test_takeovers_do_not_use_up_the_starts_of_a_zone_with_no_tank(tmp_path):
    keys = "pumps.Duty = { max_starts = 3, min_run_minutes = 1, min_rest_minutes = 0 }"
    async with rig_of(
        tmp_path, BOOSTED, keys, "live.retake_min = 0", planner=Insisting(Duty=0, Assist=0)
    ) as rig:
        await minutes(rig, 60)
        starts = [each for each in rig.record.switches if each.asset == "Duty" and each.running]
        assert 1 <= len(starts) <= 3
        assert "no start to spare" in rig.loop.status.assets["Duty"].reason
