"""Drills on assets that are controlled by their start and stop levels."""

from __future__ import annotations

from collections import Counter

from adapters.signals import split
from adapters.simulated_plc.station import LevelControl, Station
from daemon.commissioning.drills.planner import ends, follow_bad_plan
from daemon.commissioning.drills.stage import OPERATOR, Drill, Stage, some, with_keys
from daemon.control.records.details import Timeline
from daemon.site.derived.limits import Asset
from daemon.site.derived.signals import watchdog_s
from daemon.site.model import Site
from twin.hydraulics.level_pairs import Pair

_FEW_WRITES = 4


def _levels(station: Station) -> LevelControl:
    return some(station.levels, "an asset that is worked by its levels")


def _writes_to(stage: Stage, station: Station) -> int:
    return sum(split(w.signal)[0] == station.id for w in stage.rig.record.writes if w.levels)


async def levels_half_written(stage: Stage) -> None:
    """The daemon dies between the two writes of a start, and is away for twelve hours."""
    rig, station = stage.rig, stage.order_a_start(by_levels=True)
    written = _writes_to(stage, station)

    def die(_: str) -> None:
        """From here on nothing that it does reaches the plant or the disk."""
        if _writes_to(stage, station) > written:
            rig.plc.refuses = lambda _: True
            rig.journal.database.query("PRAGMA query_only = ON")

    stage.change(rig.plc, "refuses", rig.plc.refuses)
    stage.change(rig.plc, "on_write", die)
    await stage.expect("a level is written", lambda: _writes_to(stage, station) > written)
    await rig.kill()
    rig.plc.on_write, rig.plc.refuses = lambda _: None, lambda _: False
    rig.journal.database.query("PRAGMA query_only = OFF")
    stage.check("only one level is written", _writes_to(stage, station) == written + 1)
    rig.let_time_pass(12 * 3600)
    await rig.start()
    await rig.loop.dispatch()
    stage.check("the next daemon puts the site's own levels back", stage.all_in_local())


async def levels_changed(stage: Stage) -> None:
    """An operator changes a start level in SCADA. The daemon restarts, and is told to resume."""
    rig, station = stage.rig, stage.order_a_start(by_levels=True)
    await stage.expect(f"{station.id} starts", lambda: station.running)
    theirs_m = _levels(station).own.start_m + 0.05
    stage.repairs.callback(rig.interface.resume_levels, OPERATOR, station.id)
    own = Pair(theirs_m, _levels(station).own.stop_m)
    station.levels = _levels(station).with_level("start_level", theirs_m)
    if station.level_watchdog:  # operators set its own pair, which comes into force at once
        station.levels = LevelControl(station.levels.tank, own, own)
    written = _writes_to(stage, station)
    await stage.expect_alarm(f"levels:{station.id}")
    await rig.reload()
    await rig.run(1)
    stage.check(f"{station.id} is left alone", _writes_to(stage, station) == written)
    stage.check("the daemon says why", "SCADA" in rig.loop.status.assets[station.id].reason)
    station.levels = LevelControl(_levels(station).tank, own, _levels(station).pair)


async def level_write_late(stage: Stage) -> None:
    """A radio link accepts a start level, and delivers it twenty minutes later."""
    rig, station = stage.rig, stage.order_a_start(by_levels=True)
    deliver, held = rig.plc.write, list[tuple[str, float]]()

    def hold(signal: str, value: float) -> bool:
        if signal == f"{station.id}.start_level" and not held:
            held.append((signal, value))
            return True
        return deliver(signal, value)

    stage.change(rig.plc, "write", hold)
    await stage.expect("the start level is sent", lambda: held)
    written = _writes_to(stage, station)
    await stage.expect_alarm(f"asset:{station.id}")
    await rig.run(min(20, rig.site.live.retry_min / 2) / 60)
    stage.check("nothing follows it", _writes_to(stage, station) == written)
    deliver(*held[0])
    await stage.expect(
        "the site's own levels are put back",
        lambda: stage.is_in_local(station),
        rig.site.live.retry_min,
    )
    stage.check("it is not taken for an operator's", not stage.alarmed(f"levels:{station.id}"))


async def level_writes_run_out(stage: Stage) -> None:
    """A level may be written four times a day, and a plan switches everything each hour."""
    rig, hours, usual = stage.rig, range(10), stage.rig.site
    station = stage.free_to_start(by_levels=True)
    # No sound plan need exist on so few writes, so they hold only while the bad plan does.
    await rig.reload(with_keys(usual, "live", max_level_writes=_FEW_WRITES))

    def by_the_hour(asset: Asset) -> Timeline:
        """By the clock, or each new plan would begin with the same hour."""
        hour, past_s = divmod(round(rig.clock.elapsed_s() - began_s), 3600)
        return tuple((max(3600 * h - past_s, 0), ends(asset)[1 - (hour + h) % 2]) for h in hours)

    began_s = rig.clock.elapsed_s()
    await follow_bad_plan(stage, by_the_hour)

    def has_run_out() -> bool:
        return "as often as a day allows" in rig.loop.status.assets[station.id].reason

    await rig.run(len(hours), has_run_out)
    some(has_run_out() or None, "a tank that lets a pump be switched that often")
    await stage.expect("its own levels are put back", lambda: stage.is_in_local(station))
    await rig.loop.stop()
    await rig.kill()
    counts = Counter(write.signal for write in rig.record.writes if write.levels)
    stage.check("no level is written too often", max(counts.values()) <= _FEW_WRITES)
    rig.let_time_pass(24 * 3600)
    rig.site = usual
    await rig.start()


def _restoring(site: Site) -> Site:
    """Give every PLC that is worked by its levels a watchdog, unless the site names some."""
    return with_keys(site, "live", restores_levels=site.live.restores_levels or site.live.by_levels)


async def _start_by_the_high_pair(stage: Stage) -> Station:
    station = stage.order_a_start(by_levels=True, fits=lambda each: bool(each.level_watchdog))
    await stage.expect(f"{station.id} starts", lambda: station.running)
    return station


async def levels_restored(stage: Stage) -> None:
    """The daemon dies with its levels in a PLC that restores its own, and is away for hours."""
    rig = stage.rig
    await _start_by_the_high_pair(stage)
    await rig.kill()
    rig.let_time_pass(round(2 * watchdog_s(rig.site)))
    stage.check("the PLC puts its own levels back", stage.none_claimed())
    rig.let_time_pass(6 * 3600)
    await rig.start()
    await rig.loop.dispatch()
    stage.check("that is not taken for an operator's change", not stage.alarmed("levels:"))


async def level_heartbeat_refused(stage: Stage) -> None:
    """A PLC that restores its own levels refuses one asset's heartbeat."""
    rig, station = stage.rig, await _start_by_the_high_pair(stage)
    stage.change(rig.plc, "refuses", lambda signal: signal == f"{station.id}.heartbeat")
    await stage.expect(f"{station.id} goes back to its PLC", lambda: stage.is_in_local(station))
    await stage.expect_alarm(f"asset:{station.id}")
    await stage.expect_throughout(
        "it stays on its own levels", lambda: not _levels(station).is_moved, 20
    )
    stage.check("that is not taken for an operator's change", not stage.alarmed("levels:"))


DRILLS = [
    Drill("levels-half-written", levels_half_written, home="levels"),
    Drill("levels-changed", levels_changed, home="levels"),
    Drill("level-write-late", level_write_late, home="levels"),
    Drill("level-writes-run-out", level_writes_run_out, home="levels"),
    Drill("levels-restored", levels_restored, home="levels", prepare=_restoring),
    Drill("level-heartbeat-refused", level_heartbeat_refused, home="levels", prepare=_restoring),
]
