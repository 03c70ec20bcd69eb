"""Driving a rig from a test, and asking what became of it."""

import asyncio
import functools
from datetime import UTC, datetime

from adapters.simulated_plc.links import DirectLink
from daemon.commissioning.onboarding.plc_check import Bench
from daemon.control.records.cycle import LivePlan
from daemon.control.records.plc_tests import PlcTest, PlcTests, wiring_of
from daemon.simulation import standalone
from twin.errors import PlannerError


def in_remote(rig):
    return {name for name, station in rig.plc.stations.items() if station.claim}


def record_a_pass(site, journal):
    """As `hydrohelm test-plc` would leave it."""
    wiring = {name: wiring_of(site, name) for name in (*site.pumps, *site.valves)}
    journal.save("PLC tests", {"plc": PlcTest(datetime.now(UTC), 60, wiring=wiring)}, PlcTests)


def pace_by_reads(rig, monkeypatch):
    """Give a command the rig's clock, on which ten seconds pass at each read of the tower."""

    async def in_step_with_the_plant(_):
        return rig.clock, 1e3

    def ten_seconds_a_look(signal):
        if signal == "Tower.level":
            rig.let_time_pass(10)
        return read(signal)

    read, rig.plc.read = rig.plc.read, ten_seconds_a_look
    monkeypatch.setattr(standalone, "clock_of_plc", in_step_with_the_plant)


def alarms(rig):
    return {alarm.key for alarm in rig.loop.status.alarms}


def last_request(rig):
    return rig.journal.request(rig.journal.latest_plan_id())


async def minutes(rig, count):
    await rig.run(count / 60)


def asynchronous(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run


def minutes_under(rig, node, limit_m):
    run = rig.record.run()
    return run.lengths_s[run.pressure_m(node) < limit_m].sum() / 60


def takeovers(rig, asset):
    return sum(write.signal == f"{asset}.claim" and write.new == 1 for write in rig.record.writes)


def commanded(rig, asset, on=True):
    return [
        s for s in rig.record.switches if (s.asset, s.running, s.commanded) == (asset, on, True)
    ]


class Down:
    async def plan(self, request):
        raise PlannerError("the planner's process died")


class Insisting:
    """A planner that calls any schedule safe, and predicts nothing that could give it away."""

    def __init__(self, **values):
        self.schedule = {name: ((0, value),) for name, value in values.items()}

    async def plan(self, request):
        return LivePlan(request.snapshot.at, 86_400, self.schedule)


async def on_the_bench(rig):
    """End the daemon, and connect to its PLC as `test-plc` does."""

    async def pause():
        rig.let_time_pass()

    await rig.kill()
    link = DirectLink(rig.plc)
    return Bench(link, link, rig.journal, rig.clock, pause)
