"""Reads that lag writes: no false alarm and nothing sent twice, yet real failures are caught."""

from collections import Counter
from itertools import pairwise
from zlib import crc32

import pytest

from adapters.simulated_plc.links import DirectLink, Gateway
from daemon.commissioning.drills.judge.acts import command_faults, switching_faults, unjournaled
from daemon.control.actuation.audited_writer import AuditedWriter, WriteIntent
from tests.rigs import Insisting, alarms, asynchronous, commanded, in_remote, minutes
from tests.towns.build import rig_of
from tests.towns.village import VILLAGE

BOTH = {"Duty", "Assist"}
DRIVE = "pumps.Duty = { min_speed = 0.85, max_change_per_minute = 0.06 }"
AGES = {"1 s": lambda _: 1, "20 s": lambda _: 20, "mixed": lambda s: 1 + crc32(s.encode()) % 20}


def village(tmp_path, *changes):
    live = "live = { dispatch_s = 5, follow_s = 60, watchdog_s = 19 }"
    return rig_of(tmp_path, VILLAGE, live, *changes, planner=Insisting(Duty=0, Assist=0))


def cache(rig, age_s=AGES["20 s"]):
    gateway = Gateway(rig.plc, age_s)
    rig.plc.read = gateway.read
    return gateway


def writes(rig, since=0):
    return Counter(w.signal for w in rig.record.writes[since:] if w.signal != "plc.heartbeat")


def ever_raised(rig):
    return [alarm.message for alarm in rig.journal.alarms()]


def lose(rig, signal):
    """The gateway says Good, and the PLC never hears of it."""
    deliver = rig.plc.write
    rig.plc.write = lambda name, value: name == signal or deliver(name, value)


@pytest.mark.parametrize("age", AGES)
@asynchronous
async def test_a_takeover_starts_and_a_ramp_are_each_sent_once(tmp_path, age):
    async with village(tmp_path, DRIVE) as rig:
        cache(rig, AGES[age])
        await minutes(rig, 2)
        assert in_remote(rig) == BOTH
        assert set(writes(rig).values()) == {1}
        before = len(rig.record.writes)
        rig.interface.give("ann", rig.interface.forced("Duty", 0.88, 2))
        rig.interface.give("ann", rig.interface.forced("Assist", 1, 2))
        await minutes(rig, 2)
        expected = ["Duty.setpoint", "Duty.order", "Assist.order"]
        assert writes(rig, before) == Counter(expected)
        rig.interface.withdraw("ann", "force", "Duty")
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 2))
        await minutes(rig, 2.1)
        assert rig.plant.state("Duty").setting == pytest.approx(1)
        await minutes(rig, 1)
        speeds = [w.new for w in rig.record.writes if w.signal == "Duty.setpoint"]
        assert all(one < next_one for one, next_one in pairwise(speeds))
        assert (in_remote(rig), ever_raised(rig)) == (BOTH, [])
        assert not [
            *command_faults(rig.site, rig.record.writes),
            *switching_faults(rig.site, rig.record.switches),
            *unjournaled(rig.record.writes, [rig.journal]),
        ]
        assert {e.outcome for e in rig.journal.audit(kind="write")} == {"accepted, read back"}


@asynchronous
async def test_a_start_that_is_accepted_and_lost_is_caught(tmp_path):
    async with village(tmp_path) as rig:
        cache(rig)
        await minutes(rig, 2)
        lose(rig, "Duty.order")
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 2))
        await minutes(rig, 2)
        assert (in_remote(rig), alarms(rig)) == ({"Assist"}, {"asset:Duty"})
        assert "Duty.command failed" in rig.loop.status.assets["Duty"].reason


@asynchronous
async def test_a_start_waits_for_a_read_of_its_setpoint(tmp_path):
    async with village(tmp_path, DRIVE) as rig:
        cache(rig)
        await minutes(rig, 2)
        lose(rig, "Duty.setpoint")
        rig.interface.give("ann", rig.interface.forced("Duty", 0.88, 2))
        await minutes(rig, 2)
        assert (commanded(rig, "Duty"), alarms(rig)) == ([], {"asset:Duty"})


@pytest.mark.parametrize("lost", ["Duty.claim", "plc.owner"])
@asynchronous
async def test_a_takeover_that_never_shows_is_given_up(tmp_path, lost):
    async with village(tmp_path) as rig:
        cache(rig)
        lose(rig, lost)
        await minutes(rig, 3)
        assert f"writing {lost} failed" in rig.loop.status.assets["Duty"].reason
        assert "asset:Duty" in alarms(rig)


@asynchronous
async def test_a_pump_that_does_not_start_is_still_handed_back(tmp_path):
    async with village(tmp_path) as rig:
        cache(rig)
        await minutes(rig, 2)
        rig.plc.stations["Duty"].stuck, before = True, len(rig.record.writes)
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 2))
        await minutes(rig, 2.5)
        assert "did not start" in rig.loop.status.assets["Duty"].reason
        assert writes(rig, before) == Counter(["Duty.order", "Duty.claim"])


@asynchronous
async def test_a_hand_back_that_is_accepted_and_lost_stops_the_heartbeat(tmp_path):
    async with village(tmp_path) as rig:
        cache(rig)
        await minutes(rig, 2)
        lose(rig, "Duty.claim")
        rig.plc.sensors.faults["Duty.running"] = lambda _: rig.plc.sensors.read("", None)
        await minutes(rig, 1.1)
        assert in_remote(rig) == set()
        assert any("handing an asset back failed" in words for words in ever_raised(rig))


@asynchronous
async def test_a_cache_that_stands_still_does_not_keep_the_watchdog_fed(tmp_path):
    async with village(tmp_path) as rig:
        gateway = cache(rig)
        await minutes(rig, 2)
        gateway.age_s = lambda _: 1e6
        await minutes(rig, 1)
        assert (in_remote(rig), "plc:plc" in alarms(rig)) == (set(), True)


@asynchronous
async def test_a_token_in_the_cache_is_no_proof_after_a_gap(tmp_path):
    async with village(tmp_path) as rig:
        cache(rig)
        await minutes(rig, 2)
        rig.let_time_pass(25)
        rig.plc.write("plc.owner", 1 + rig.plc.watchdogs["plc"].heartbeat)  # a standby
        rig.plc.write("Duty.claim", 1)
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 2))
        await minutes(rig, 0.5)
        assert not commanded(rig, "Duty")


@asynchronous
async def test_a_reload_does_not_take_its_own_old_token_for_another_daemons(tmp_path):
    async with village(tmp_path) as rig:
        cache(rig)
        await minutes(rig, 2)
        await rig.reload()
        assert rig.journal.audit()[0].outcome == "accepted, not yet read back"
        await minutes(rig, 2)
        assert (in_remote(rig), ever_raised(rig)) == (BOTH, [])


@pytest.mark.parametrize("values", [[1], [1, 0], [1, 0, 1], [1, 2, 1, 2]])
@asynchronous
async def test_any_tag_is_written_once_for_each_change_of_mind(tmp_path, values):
    """With no commander. A value that returns is not taken as read back from before it left."""
    async with village(tmp_path) as rig:
        cache(rig)
        link, clock, told = DirectLink(rig.plc), rig.clock, []
        audited_writer = AuditedWriter(link, link, rig.journal, clock, lambda _: 30, told.append)
        signal, settled_s = "Duty.setpoint", None
        rig.plc.stations["Duty"].has_setting, rig.plc.stations["Duty"].setpoint = True, 0
        rig.plc._scan = lambda **_: None  # a plain word of memory
        rig.plc.advance = lambda seconds: rig.plant.advance(seconds, {})
        for wanted in [*values, *[values[-1]] * 10]:
            found = rig.plc.read(signal).value
            audited_writer.read_back({signal: found}, clock.elapsed_s())
            await audited_writer.write(
                {signal: WriteIntent(found, wanted, "test")}, None, lambda: True
            )
            if settled_s is None and audited_writer.awaited(signal) is None:
                settled_s = clock.elapsed_s()
            rig.let_time_pass()
        assert [w.new for w in rig.record.writes] == values
        assert settled_s == 5 * len(values) + 20
        assert [entry.outcome for entry in told] == ["accepted, read back"] * len(values)
