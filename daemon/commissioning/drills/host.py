"""Drills on the daemon's own machine: its process, its disk, its clock."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from multiprocessing.connection import Connection
from pathlib import Path
from zoneinfo import ZoneInfo

from adapters.simulated_plc.station import Station
from daemon.commissioning.drills.stage import Drill, Stage, command_wire, evaluations_for, some
from daemon.control.clock import SteppedClock
from daemon.control.journal.store import Journal
from daemon.control.loop import Loop
from daemon.control.planning.maker import InlinePlanner, PlanMaker
from daemon.service.wiring import open_loop
from daemon.site.model import Site
from twin.child_process import Worker, WorkerError


def _doomed_daemon(pipe: Connection) -> None:
    """A daemon in a process of its own, which steps each time it is told the time."""

    async def serve(site: Site, path: Path, start: datetime) -> None:
        clock = SteppedClock(start)
        with Journal(path) as journal, PlanMaker(site, evaluations_for(site), workers=0) as maker:
            async with open_loop(site, clock, InlinePlanner(maker), journal, None) as loop:
                while True:
                    now = await asyncio.to_thread(pipe.recv)
                    clock.advance((now - clock.now()).total_seconds())
                    await loop.step()
                    pipe.send("done")

    asyncio.run(serve(*pipe.recv()))


async def _stop_is_held_back(stage: Stage, station: Station) -> None:
    """Order a stop just after a start, so that the judge has a minimum run to check."""
    stage.order(station, on=False)
    run_min = stage.limits.assets[station.id].min_run_s / 60
    await stage.expect(f"{station.id} stops in the end", lambda: not station.running, 2 * run_min)


async def daemon_killed(stage: Stage) -> None:
    """SIGKILL strikes between a start and its answer. After the restart, a stop is ordered."""
    rig, station = stage.rig, stage.order_a_start(by_levels=False)
    signal, wire = f"{station.id}.command", command_wire(station)
    await rig.loop.stop()
    await rig.kill()
    daemon = Worker("the daemon", _doomed_daemon)
    rig.plc.on_write = lambda written: daemon.kill() if written == wire and station.output else None
    try:
        with daemon, suppress(WorkerError):
            await asyncio.to_thread(daemon.send, (rig.site, rig.journal_path, rig.clock.now()))
            for _ in range(12):
                await asyncio.to_thread(daemon.call, rig.clock.now())
                rig.let_time_pass()
    finally:
        rig.plc.on_write = lambda _: None
        await rig.start()
    outcome = next((entry.outcome for entry in rig.journal.audit() if entry.subject == signal), "")
    stage.check(
        "it dies with the write made, and journaled", station.output and outcome == "intended"
    )
    await stage.expect("the watchdog ends the dead daemon's claims", stage.none_claimed)
    await _stop_is_held_back(stage, station)


async def second_daemon(stage: Stage) -> None:
    """Another daemon starts, with a journal of its own, and takes over when the first stops."""
    some(not stage.rig.site.live.by_levels or None, "a lease, which levels do not have")
    rig, journal = stage.rig, Journal(None)
    stage.other_journals.append(journal)

    async def both(other: Loop, ticks: int) -> None:
        for _ in range(ticks):
            await other.step()
            await rig.tick()

    async with open_loop(rig.site, rig.clock, stage.planner, journal, None) as other:
        await both(other, 8)
        stage.check("the second writes nothing", not journal.audit() and not journal.heartbeats())
        stage.check("the second says why", "another daemon" in other.status.reason)
        stage.check("the first keeps control", stage.all_in_remote())
        await rig.loop.stop()
        await rig.kill()
        stage.repairs.push_async_callback(rig.start)
        await both(other, 5)
        took_over = stage.all_in_remote()
        await other.stop()
    stage.check("the second takes over once the first has stopped", took_over)


async def disk_full(stage: Stage) -> None:
    """The journal can grow no more."""
    query = stage.rig.journal.database.query
    [(most,)] = query("PRAGMA max_page_count")
    query("VACUUM")  # or it would live off its free pages
    query("PRAGMA max_page_count = 1")  # SQLite makes that its present size
    stage.repairs.callback(query, f"PRAGMA max_page_count = {most}")
    await stage.expect_alarm("journal", 360)
    await stage.expect("everything goes back to the PLC", stage.none_claimed)
    stage.check("the daemon says why", "full" in stage.rig.loop.status.reason)
    await stage.expect_throughout("local control keeps everything", stage.none_claimed, 20)


async def _set_the_clock(stage: Stage, hours: float) -> None:
    station = stage.order_a_start()
    await stage.expect(f"{station.id} starts", lambda: station.running)
    await stage.rig.tick()
    stage.set_clock(hours)
    await stage.expect_alarm("clock")
    await _stop_is_held_back(stage, station)


async def clock_forward(stage: Stage) -> None:
    """Just after a start the clock is set two hours ahead, and a stop is ordered."""
    await _set_the_clock(stage, 2)


async def clock_back(stage: Stage) -> None:
    """Just after a start the clock is set two hours back, and a stop is ordered."""
    await _set_the_clock(stage, -2)


def _before_clock_change(forward: bool) -> Callable[[Site], datetime]:
    def start(site: Site) -> datetime:
        zone: ZoneInfo = site.tzinfo
        hours = (datetime(2026, 1, 1, tzinfo=UTC) + timedelta(hours=k) for k in range(366 * 24))
        for at in hours:
            then, later = (
                each.astimezone(zone).utcoffset() for each in (at, at + timedelta(hours=1))
            )
            if (
                then is not None
                and later is not None
                and then != later
                and (later > then) == forward
            ):
                return at
        return some(None, "a time zone with summer time")

    return start


async def _through_the_night(stage: Stage) -> None:
    def is_calm() -> bool:
        return stage.all_in_remote() and not (stage.alarmed("clock") or stage.alarmed("planner"))

    await stage.expect_throughout("planning and control go on as ever", is_calm, 130)


async def summer_time_begins(stage: Stage) -> None:
    """The clocks go forward, and the day has 23 hours."""
    await _through_the_night(stage)


async def summer_time_ends(stage: Stage) -> None:
    """The clocks go back, and the day has 25 hours."""
    await _through_the_night(stage)


DRILLS = [
    Drill("daemon-killed", daemon_killed),
    Drill("second-daemon", second_daemon),
    Drill("disk-full", disk_full),
    Drill("clock-forward", clock_forward),
    Drill("clock-back", clock_back),
    Drill("summer-time-begins", summer_time_begins, start=_before_clock_change(True)),
    Drill("summer-time-ends", summer_time_ends, start=_before_clock_change(False)),
]
