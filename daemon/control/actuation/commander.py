"""The daemon's side of the PLC contract: it turns the guard's verdict into writes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from adapters.signals import split
from daemon.control.actuation.audited_writer import AuditedWriter
from daemon.control.actuation.awaiting import Intent
from daemon.control.actuation.following import Follower
from daemon.control.actuation.leases import HELD_BY_ANOTHER, NO_WATCHDOG, TAKING_OVER, Leases
from daemon.control.actuation.steering import Steering
from daemon.control.clock import Clock, Deadline
from daemon.control.guard.situation import AssetState, Trouble, Verdict
from daemon.control.records.cycle import Alarm, Snapshot
from daemon.site.derived.limits import Asset
from daemon.site.derived.signals import watchdog_s
from daemon.site.derived.tags import read_lag_s
from daemon.site.model import Site


@dataclass(frozen=True)
class CommandOutcome:
    controlled: frozenset[str]
    obstacles: Mapping[str, str]
    """Why assets that the guard passed are not under our command."""
    alarms: tuple[Alarm, ...] = ()


class Commander:
    def __init__(
        self, audited_writer: AuditedWriter, assets: Mapping[str, Asset], site: Site, clock: Clock
    ) -> None:
        self._audited_writer, self._assets, self._clock = audited_writer, assets, clock
        self._live = live = site.live
        lags_s = {plc: read_lag_s(site, f"{plc}.owner") for plc in map(live.plc_of, assets)}
        self.leases = Leases(audited_writer, lags_s, clock, watchdog_s(site))
        self._steering = Steering(audited_writer, self.leases, assets, live.follow_s)
        self._follower = Follower(live.follow_s, live.retry_min * 60)

    def benched(self) -> dict[str, Trouble]:
        return self._follower.benched(self._clock.elapsed_s())

    def as_told(self, states: Mapping[str, AssetState]) -> dict[str, AssetState]:
        ours = states.keys() & self._assets.keys()
        return {**states, **{name: self._steering.as_told(name, states[name]) for name in ours}}

    async def carry_out(
        self,
        verdict: Verdict,
        snapshot: Snapshot,
        states: Mapping[str, AssetState],
        plan_id: int | None,
        deadline: Deadline,
    ) -> CommandOutcome:
        """Nothing is sent after the `deadline`: by then the verdict is about the past."""
        plc_of, values, steering = self._live.plc_of, snapshot.measured, self._steering
        write = partial(self._audited_writer.write, plan_id=plan_id, is_current=deadline.is_ahead)
        lent = {name for name, state in self.as_told(states).items() if state.claimed}
        releases = self._releases(verdict, values)
        parting = (name for name in verdict.stopped_first if f"{name}.claim" in releases)
        await write(
            {f"{n}.command": steering.switch(n, True, False, verdict.released[n]) for n in parting}
        )
        await write(releases)
        # Stopping the heartbeat is the one way of handing back that cannot fail.
        must_lapse = {plc_of(split(s)[0]) for s in releases if s in self._audited_writer.failures}
        wanted = {plc_of(name) for name in verdict.commands}
        obstacles = await self.leases.renew(values, wanted, must_lapse, write)
        commands = {n: c for n, c in verdict.commands.items() if not obstacles[plc_of(n)]}
        blocked = {name: obstacles[plc_of(name)] or TAKING_OVER for name in verdict.commands}
        troubles = dict.fromkeys(self._assets.keys() - commands.keys()) | {
            name: Trouble(why)
            for name, why in blocked.items()
            if why not in (TAKING_OVER, HELD_BY_ANOTHER, NO_WATCHDOG)
        }
        troubles |= await steering.steer(commands, states, write)
        for name, trouble in troubles.items():
            self._follower.note(name, trouble, self._clock.elapsed_s())
        alarms = tuple(
            Alarm(f"plc:{plc}", f"Cannot command {plc}: {obstacle}", "critical")
            for plc, obstacle in obstacles.items()
            if obstacle not in ("", TAKING_OVER)
        )
        return CommandOutcome(frozenset(lent & commands.keys()), blocked, alarms)

    def _releases(self, verdict: Verdict, values: Mapping[str, float]) -> dict[str, Intent]:
        """A claim that cannot be read is cleared only if we may have set it."""
        plc_of, asked_for = self._live.plc_of, self._steering.asked_for
        asked_for -= {name for name in asked_for if self.leases.is_lost(plc_of(name), values)}
        return {
            signal: Intent(values.get(signal), 0, reason)
            for name, reason in verdict.released.items()
            if self.leases.holds(plc_of(name), values)
            and (
                values.get(signal := f"{name}.claim", name in asked_for)
                or self._audited_writer.awaited(signal)
            )
        }
