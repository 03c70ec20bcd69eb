"""What a drill works with: the rig, ways to provoke it, and ways to say what must follow."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from adapters.signals import split
from adapters.simulated_plc.logic import Plc
from adapters.simulated_plc.plant import SensorFault
from adapters.simulated_plc.station import Station
from daemon.control.journal.store import Journal
from daemon.control.planning.envelopes import envelopes_of
from daemon.control.planning.process import ProcessPlanner
from daemon.control.records.orders import Override
from daemon.simulation.rig import Rig
from daemon.site.derived.assets import limits_of
from daemon.site.model import Site

T = TypeVar("T")
EVENING = datetime.fromisoformat("2026-06-09T21:40")  # by the site's clock
OPERATOR = "drill"
_ORDER_H = 3


class DrillFailedError(Exception):
    """What should have happened did not."""


class NotApplicableError(Exception):
    """The site lacks what the drill would break."""


@dataclass(frozen=True)
class Drill:
    name: str
    fault: Callable[[Stage], Awaitable[None]]
    fullness: float = 0.4
    """Where in their bands the tanks start."""
    start: Callable[[Site], datetime] | None = None
    home: str = "demo"
    """The example site that suits it, for when no site is named."""
    prepare: Callable[[Site], Site] | None = None
    """What it changes in the site beforehand."""

    @property
    def summary(self) -> str:
        return (self.fault.__doc__ or "").strip()


class Stage:
    """`alone` is the same plant with no daemon. It meets every mishap too."""

    def __init__(self, rig: Rig, planner: ProcessPlanner, alone: Plc) -> None:
        self._alone = alone
        self.rig = rig
        self.planner = planner
        self.limits = limits_of(rig.site)
        plan = rig.journal.plan(rig.loop.status.latest_plan_id or 0)
        planned = plan.schedule if plan else rig.plc.stations
        ours = filter(rig.site.live.may_command, planned)
        self.stations = {name: rig.plc.stations[name] for name in ours}
        """Those that the daemon commands when all is well, which a rationing valve is not."""
        self.repairs = AsyncExitStack()
        """Run when the fault is over."""
        self.other_journals: list[Journal] = []

    @property
    def alone(self) -> Plc:
        self._alone.advance((self.rig.plant.now - self._alone.plant.now).total_seconds())
        return self._alone

    # What the plant shows

    def is_lent(self, station: Station) -> bool:
        """A PLC has no claim for an asset worked by its levels, which may need no moving."""
        if station.levels is None:
            return station.claim
        status = self.rig.interface.status() if self.rig.is_up else None
        return bool(status and status.assets[station.id].controlled)

    def is_back(self, station: Station) -> bool:
        return not (self.is_lent(station) or (station.levels and station.levels.is_moved))

    def all_lent(self) -> bool:
        return all(map(self.is_lent, self.stations.values()))

    def none_lent(self) -> bool:
        return all(map(self.is_back, self.stations.values()))

    def none_claimed(self) -> bool:
        """All that a watchdog can bring about. Levels stay as they are, and must be safe."""
        return not any(station.claim for station in self.stations.values())

    def takeovers_since(self, at: datetime, asset: str) -> int:
        writes = [w for w in self.rig.record.writes if split(w.signal)[0] == asset and w.at >= at]
        put_back = sum(bool(w.levels and not w.levels.is_moved) for w in writes)
        return put_back + sum(w.signal.endswith(".claim") and w.new == 1 for w in writes)

    def alarmed(self, key: str) -> bool:
        return any(alarm.key.startswith(key) for alarm in self.rig.loop.alarms.holding)

    # What must follow

    async def expect(self, what: str, holds: Callable[[], object], within_min: float = 0) -> None:
        """Allowing for the few ticks that a takeover, a command or a watchdog takes."""
        if not holds():
            await self.rig.run(within_min / 60 + 6 * self.rig.site.live.dispatch_s / 3600, holds)
        self.check(what, holds())

    async def expect_in_two_dispatches(self, what: str, holds: Callable[[], object]) -> None:
        await self.rig.run(2 * self.rig.site.live.dispatch_s / 3600, holds)
        self.check(what, holds())

    async def expect_throughout(
        self, what: str, holds: Callable[[], object], minutes: float
    ) -> None:
        await self.rig.run(minutes / 60, lambda: not holds())
        self.check(what, holds())

    async def expect_alarm(self, key: str, within_min: float = 0) -> None:
        await self.expect(f"an alarm {key!r} is raised", lambda: self.alarmed(key), within_min)

    async def expect_handed_back(
        self, station: Station, because: str, within_min: float = 0
    ) -> None:
        def is_back() -> bool:
            return (
                self.is_back(station) and because in self.rig.loop.status.assets[station.id].reason
            )

        await self.expect(f"{station.id} goes back to its PLC ({because})", is_back, within_min)

    def check(self, what: str, holds: object) -> None:
        if not holds:
            said = self.rig.loop.reason
            raise DrillFailedError(f"expected: {what}" + f" (the daemon says: {said})" * bool(said))

    # Provoking it

    def befall(self, mishap: Callable[[Plc], object]) -> None:
        for plc in (self.rig.plc, self.alone):
            mishap(plc)
            plc.advance(0)  # one scan

    def befall_for_now(
        self, mishap: Callable[[Plc], object], repair: Callable[[Plc], object]
    ) -> None:
        self.befall(mishap)
        self.repairs.callback(self.befall, repair)

    def break_sensor(self, signal: str, fault: SensorFault) -> None:
        self.rig.plc.sensors.faults[signal] = fault
        self.repairs.callback(self.rig.plc.sensors.faults.pop, signal, None)

    def set_clock(self, hours: float) -> None:
        self.rig.clock.set_forward(hours * 3600)
        self.repairs.callback(self.rig.clock.set_forward, -hours * 3600)

    def change(self, thing: object, attribute: str, value: object) -> None:
        """Until the repairs."""
        self.repairs.callback(setattr, thing, attribute, getattr(thing, attribute))
        setattr(thing, attribute, value)

    def order(self, station: Station, on: bool) -> None:
        """Make the daemon want a switch now, as an operator would."""
        asset = self.limits.assets[station.id]
        running = 1.0 if asset.kind == "switch" else asset.max_setting
        self.give(
            self.rig.interface.forced(station.id, running if on else asset.off_value, _ORDER_H)
        )

    def give(self, order: Override) -> None:
        self.repairs.callback(self._withdraw, order.asset)
        self.rig.interface.give(OPERATOR, order)

    def _withdraw(self, asset: str) -> None:
        if asset in self.rig.interface.orders().overrides:
            self.rig.interface.withdraw_override(OPERATOR, asset)

    def order_a_start(self, by_levels: bool | None = None) -> Station:
        self.order(station := self.free_to_start(by_levels), on=True)
        return station

    def free_to_start(self, by_levels: bool | None = None) -> Station:
        """One that is worked by its levels, or under the contract, or either way."""
        fit = (s for s in self.stations.values() if by_levels in (None, bool(s.levels)))
        free = (s for s in fit if self._could_start(s) and self._may_start(s))
        way = {None: "", True: " by its levels", False: " under the PLC contract"}[by_levels]
        return some(next(free, None), f"a stopped pump or valve that is free to start{way}")

    def _may_start(self, station: Station) -> bool:
        """By itself, or with the partners that it brings along, none of which has an order."""
        group, ordered = self.limits.group_of(station.id), self.rig.interface.orders().overrides
        partners = (self.rig.plc.stations[name] for name in group.members)
        given = {s.id: s.running for s in partners if not self._could_start(s)}
        is_apart = ordered.keys().isdisjoint(group.members)
        return is_apart and group.allows({**given, station.id: True})

    def _could_start(self, station: Station) -> bool:
        asset, levels_m = self.limits.assets[station.id], self.rig.plant.levels_m
        reach = envelopes_of(self.rig.site)[0].get(station.id)
        tanks, starts = self.limits.tanks, self.rig.loop.status.assets[station.id].starts_24h
        return (
            self.is_lent(station)
            and not station.running
            and not (reach and levels_m[reach.tank] > reach.high.start_m - 0.2)
            and (self.rig.plc.value(f"{station.id}.held") or 0) > max(3600, asset.min_rest_s)
            and starts < asset.max_starts_per_day - asset.spare_starts
            and all(levels_m[tank] < tanks[tank].high_m - 0.5 for tank in asset.fills)
        )

    def a_tank(self) -> str:
        """The one that the fewest assets depend on."""
        touched = [tank for name in self.stations for tank in self.limits.assets[name].touches]
        return some(min(touched, key=touched.count, default=None), "a tank")


def some(thing: T | None, what: str) -> T:
    if thing is None:
        raise NotApplicableError(f"it needs {what}")
    return thing


def with_keys(site: Site, table: str, **keys: object) -> Site:
    return site.model_copy(update={table: getattr(site, table).model_copy(update=keys)})


def command_wire(station: Station) -> str:
    """The signal by which a start reaches the PLC."""
    return f"{station.id}.{'start_level' if station.levels else 'order'}"


def evaluations_for(site: Site) -> int:
    """For each plan. A drill needs a sound one, not the cheapest."""
    return max(2000, 900 * (len(site.pumps) + len(site.valves)))
