"""Drills on taking control, and on keeping it no longer than it is safe to."""

from __future__ import annotations

from contextlib import suppress

from adapters.ports import Quality, Reading
from daemon.commissioning.drills.stage import Drill, Stage, command_wire, some, with_keys
from daemon.site.derived.signals import watchdog_s
from daemon.site.model import Site

_STANDBY = 4711  # its token


async def signal_flaps(stage: Stage) -> None:
    """For six hours, one poll in ten of a pump's feedback is bad."""
    name, live, began = next(iter(stage.stations)), stage.rig.site.live, stage.rig.plant.now

    def flapping(value: float) -> Reading:
        poll = round((stage.rig.plant.now - began).total_seconds() / live.dispatch_s)
        return Reading(value, Quality.BAD if poll % 10 == 9 else Quality.GOOD)

    stage.break_sensor(f"{name}.running", flapping)
    await stage.rig.run(6)
    stage.check(f"{name} is taken over only a few times", stage.takeovers_since(began, name) <= 5)


async def dispatch_fails(stage: Stage) -> None:
    """A fault in the daemon ends every dispatch that would write anything but the heartbeat."""
    rig = stage.rig
    stage.order_a_start()

    def fail(_: object) -> None:
        raise RuntimeError("a fault in the daemon")

    stage.change(rig.journal, "add_audit", fail)
    for _ in range(8):
        with suppress(RuntimeError):
            await rig.loop.step()
        rig.let_time_pass()
    stage.check("the watchdog takes everything back", stage.none_claimed())
    stage.check("an alarm is raised", stage.alarmed("dispatch"))


def _needs_the_contract(stage: Stage) -> None:
    some(stage.rig.plc.watchdogs or None, "an asset under the PLC contract")


def _with_slow_pumps(site: Site) -> Site:
    return with_keys(site, "simulation", start_s=site.simulation.start_s or 40)


async def slow_pump(stage: Stage) -> None:
    """Takeovers fall in the 40 s in which local control starts a pump, and in which it stops."""
    _needs_the_contract(stage)
    rig = stage.rig
    rules = [rule for rule in rig.site.network.level_rules if rule.link in rig.site.pumps]
    starts = [
        rule for rule in rules if rule.link in stage.stations and rule.state.open and not rule.above
    ]
    start = some(max(starts, key=lambda rule: rule.level_m, default=None), "a pump on level rules")
    stops = (r for r in rules if (r.link, r.tank) == (start.link, start.tank) and not r.state.open)
    stop, station = some(next(stops, None), "a level at which it stops"), stage.stations[start.link]

    def put_level(level_m: float) -> None:
        stage.inject(lambda plc: plc.plant.levels_m.update({start.tank: level_m}))
        rig.let_time_pass(2)

    async def take_over_at(level_m: float, on: bool) -> None:
        keys = rig.site.pumps[station.id]
        await rig.loop.stop()
        await rig.kill()
        await rig.run(max(keys.min_run_minutes, keys.min_rest_minutes) / 60)
        put_level(level_m)
        await rig.start()
        some((station.output, station.running) == (on, not on) or None, "a pump that switches then")
        for _ in range(3):
            await rig.loop.step()
            rig.let_time_pass(2)
        some(station.claim or None, "a plan for that moment")
        what = f"{station.id} goes on {'starting' if on else 'stopping'}"
        await stage.expect_throughout(what, lambda: station.output == on, 4)

    await rig.loop.stop()
    put_level(stop.level_m + 0.01)
    await take_over_at(start.level_m - 0.02, on=True)
    await take_over_at(stop.level_m + 0.01, on=False)


def _freeze(stage: Stage) -> int:
    """Let the watchdog run out and a standby take over. Return the number of writes so far."""
    rig = stage.rig
    rig.let_time_pass(round(2 * watchdog_s(rig.site)))
    for watchdog in rig.plc.watchdogs.values():
        watchdog.owner, watchdog.fed_at = _STANDBY, rig.plant.now
    for station in stage.stations.values():
        station.claim = not station.levels
    return len(rig.record.writes)


async def daemon_frozen(stage: Stage) -> None:
    """The daemon freezes with a start decided, and thaws when a standby has taken over."""
    rig, thawed_at = stage.rig, list[int]()
    stage.order_a_start(by_levels=False)

    def freeze(written: str) -> None:
        if written.endswith(".heartbeat") and not thawed_at:
            thawed_at.append(_freeze(stage))

    stage.change(rig.plc, "on_write", freeze)
    await rig.loop.step()
    await rig.loop.dispatch()
    late = [
        w
        for w in rig.record.writes[some(next(iter(thawed_at), None), "a heartbeat") :]
        if not w.signal.endswith(".heartbeat")
    ]
    stage.check("nothing more is sent", not late)


async def write_held_up(stage: Stage) -> None:
    """A start is held up on its way, and arrives when a standby has taken over."""
    _needs_the_contract(stage)
    rig, station = stage.rig, stage.order_a_start(by_levels=False)
    deliver, moved = rig.plc.write, list[bool]()

    def late(signal: str, value: float) -> bool:
        if moved or signal != command_wire(station):
            return deliver(signal, value)
        _freeze(stage)
        before, taken = station.output, deliver(signal, value)
        moved.append(station.output != before)
        return taken

    stage.change(rig.plc, "write", late)
    await stage.expect("the start is sent", lambda: moved)
    stage.check("the PLC refuses it", not moved[0])


DRILLS = [
    Drill("signal-flaps", signal_flaps, home="drives"),
    Drill("dispatch-fails", dispatch_fails),
    Drill("slow-pump", slow_pump, home="drives", prepare=_with_slow_pumps),
    Drill("daemon-frozen", daemon_frozen),
    Drill("write-held-up", write_held_up),
]
