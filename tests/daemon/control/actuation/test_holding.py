from contextlib import suppress
from functools import partial

import pytest

from adapters.ports import Quality, Reading
from adapters.signals import order_word
from adapters.simulated_plc.links import DirectLink
from daemon.commissioning.drills.judge.acts import unjournaled
from daemon.control.journal.store import Journal
from daemon.control.loop import Loop
from daemon.control.reporting.report import Reporter
from tests.rigs import (
    Insisting,
    asynchronous,
    commanded,
    in_remote,
    minutes,
    takeovers,
)
from tests.towns.build import rig_of
from tests.towns.village import VILLAGE
from twin.hydraulics.network import LinkState

BOTH = {"Duty", "Assist"}
SLOW = "simulation.start_s = 40\nlive = { dispatch_s = 5, follow_s = 60 }"


@asynchronous
async def test_one_bad_poll_in_ten_gives_few_takeovers(tmp_path):
    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=0, Assist=1)) as rig:
        for minute in range(150):
            quality = Quality.BAD if minute % 10 == 9 else Quality.GOOD
            rig.plc.sensors.faults["Duty.running"] = partial(Reading, quality=quality)
            await rig.tick()
        assert (takeovers(rig, "Duty"), takeovers(rig, "Assist")) == (2, 1)
        assert rig.journal.latest_plan_id() < 10
        rig.plc.sensors.faults.clear()
        await minutes(rig, 14)
        assert in_remote(rig) == BOTH


@pytest.mark.parametrize("part", ["write", "report"])
@asynchronous
async def test_the_heartbeat_ends_with_the_first_dispatch_that_fails(tmp_path, monkeypatch, part):
    def fail(*_):
        raise RuntimeError("any unexpected error")

    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=0, Assist=0)) as rig:
        await minutes(rig, 4)
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 2))
        if part == "write":
            rig.plc.refuses = lambda signal: not signal.endswith(".heartbeat") and fail()
        else:
            monkeypatch.setattr(Reporter, "dispatched", fail)
        beats = len(rig.journal.heartbeats())
        for _ in range(6):
            with suppress(RuntimeError):
                await rig.loop.dispatch()
            rig.let_time_pass()
        assert (in_remote(rig), len(rig.journal.heartbeats())) == (set(), beats + 1)
        assert "dispatch" in {alarm.key for alarm in rig.loop.alarms.holding}


@pytest.mark.parametrize("dispatches_before", [0, 1, 2])
@pytest.mark.parametrize("on", [True, False])
@asynchronous
async def test_a_takeover_leaves_a_slow_pump_on_its_way(tmp_path, on, dispatches_before):
    """With one dispatch before, local control switches between the daemon's read and its claim."""
    planner = Insisting(Duty=not on, Assist=0)
    async with rig_of(tmp_path, VILLAGE, SLOW, planner=planner) as rig:
        duty = rig.plc.stations["Duty"]
        rig.plant.set_state("Duty", LinkState(not on))
        rig.let_time_pass(1800)

        def switch(_=None):
            rig.plc.on_write = lambda _: None
            rig.plant.set_state("Duty", LinkState(on))
            rig.plc.advance(0)

        if dispatches_before == 0:
            switch()
        await rig.tick()
        if dispatches_before == 1:
            rig.plc.on_write = switch
        elif dispatches_before == 2:
            switch()
        await minutes(rig, 2)
        assert (duty.claim, duty.output, duty.running) == (True, on, on)


@asynchronous
async def test_speeds_and_switches_are_carried_out(tmp_path):
    drive = "pumps.Duty = { min_speed = 0.9, max_change_per_minute = 0.02 }"
    async with rig_of(tmp_path, VILLAGE, drive, planner=Insisting(Duty=0.94, Assist=0)) as rig:
        await minutes(rig, 4)
        rig.interface.give("ann", rig.interface.forced("Duty", 1.0, 1))
        await minutes(rig, 2)
        assert rig.plant.state("Duty").setting == pytest.approx(0.98)
        assert not list(unjournaled(rig.record.writes, [rig.journal]))


async def standby_takes_over(rig):
    link, clock = DirectLink(rig.plc), rig.clock
    with Journal(None) as journal:
        parts = {"clock": clock, "reader": link, "writer": link, "journal": journal}
        standby = Loop(rig.site, planner=Insisting(Duty=0, Assist=0), **parts)
        for _ in range(8):
            rig.let_time_pass()
            await standby.step()
    assert in_remote(rig) == BOTH


@pytest.mark.parametrize("frozen_in", ["read", "heartbeat", "command", "the network"])
@asynchronous
async def test_a_thawed_daemon_starts_nothing_of_a_standbys(tmp_path, monkeypatch, frozen_in):
    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=0, Assist=0)) as rig:
        await minutes(rig, 4)
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 2))
        read, write, froze = DirectLink.read, DirectLink.write, []

        async def freeze():
            monkeypatch.undo()
            froze.append(await standby_takes_over(rig))

        async def slow_read(link, *arguments):
            readings = await read(link, *arguments)
            await freeze()
            return readings

        async def slow_write(link, values, is_current):
            if ("plc.heartbeat" in values) == (frozen_in == "heartbeat"):
                was_current = is_current()
                await freeze()
                is_current = (lambda: was_current) if frozen_in == "the network" else is_current
            return await write(link, values, is_current)

        monkeypatch.setattr(
            DirectLink, *(("read", slow_read) if frozen_in == "read" else ("write", slow_write))
        )
        await rig.loop.dispatch()
        assert (len(froze), commanded(rig, "Duty")) == (1, [])


@asynchronous
async def test_no_command_follows_a_heartbeat_that_came_too_late(tmp_path):
    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=0, Assist=0)) as rig:
        await minutes(rig, 4)
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 2))
        rig.let_time_pass(110)
        rig.plc.on_write = lambda _: rig.clock.advance(20)  # the watchdog may have run out
        await rig.loop.dispatch()
        assert not commanded(rig, "Duty")


@asynchronous
async def test_a_plc_that_stores_orders_and_ignores_them_gets_its_pump_back(tmp_path):
    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=0)) as rig:
        await minutes(rig, 4)
        take = rig.plc._take
        rig.plc._take = lambda station, quantity, value: (
            setattr(station, "order", round(value))
            if quantity == "order"
            else take(station, quantity, value)
        )
        rig.loop.planner = Insisting(Duty=1)
        await rig.loop.replan()
        await minutes(rig, 8)
        assert "Duty" not in in_remote(rig)
        assert "writing Duty.command failed" in rig.loop.status.assets["Duty"].reason


@asynchronous
async def test_behind_the_fence_a_strangers_setpoint_has_no_effect(tmp_path):
    keys = "valves.Reducer = { min_setting = 10, max_setting = 30, max_change_per_minute = 1 }"
    async with rig_of(tmp_path, VILLAGE, keys, planner=Insisting(Reducer=25)) as rig:
        await minutes(rig, 4)
        rig.plc.write("Reducer.setpoint", 10)
        rig.plc.write("Reducer.order", order_word(1 + rig.plc.watchdogs["plc"].owner, 1, True))
        await minutes(rig, 3)
        assert rig.record.run().pressure_m("Lane").min() == pytest.approx(25, abs=0.01)
        assert rig.plc.value("Reducer.setpoint") == 25


@asynchronous
async def test_a_hand_back_that_is_refused_ends_the_heartbeat_though_another_pump_is_well(tmp_path):
    async with rig_of(tmp_path, VILLAGE, planner=Insisting(Duty=0, Assist=0)) as rig:
        await minutes(rig, 4)
        rig.plc.refuses = lambda signal: signal == "Duty.claim"
        rig.plc.sensors.faults["Duty.running"] = lambda value: Reading(value, Quality.BAD)
        await minutes(rig, 2)
        beat = rig.plc.value("plc.heartbeat")
        await minutes(rig, 2)
        assert rig.plc.value("plc.heartbeat") == beat
        await minutes(rig, 2)
        assert "Duty" not in in_remote(rig)
