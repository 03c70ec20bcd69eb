"""Test that a real PLC puts an asset's own levels back when that asset's heartbeat stops.

Both levels are moved by a few centimetres, so nothing is switched, and a PLC that keeps them does
no harm. The site's own are journaled first, as before any other write of a level.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from adapters.signals import LEVELS
from daemon.commissioning.onboarding.plc_check import (
    REASON,
    Bench,
    InconclusiveError,
    PlcCheck,
    longest_wait_s,
)
from daemon.control.actuation.level_commander import LevelCommander
from daemon.control.clock import Deadline
from daemon.control.guard.levels import trial_pair, write_sequence
from daemon.control.guard.situation import Command, Verdict
from daemon.control.planning.envelopes import whole_bands
from daemon.control.records.orders import OperatorOrders
from daemon.control.records.plc_tests import PlcTest
from daemon.site.derived.floors import bands_m
from daemon.site.derived.level_switches import level_step_m, level_tolerance_m
from daemon.site.derived.signals import watchdog_s
from daemon.site.model import Site
from twin.hydraulics.level_pairs import Pair

_LEAST_STEP_M = 0.02


class RestoringCheck(PlcCheck):
    """The test of one asset in `live.restores_levels`."""

    def __init__(self, site: Site, name: str, bench: Bench) -> None:
        super().__init__(site, [name], f"{name}.start_level", bench)
        self._name, self._envelope = name, whole_bands(site)[name]
        alone = site.model_copy(
            update={"live": site.live.model_copy(update={"by_levels": (name,)})}
        )
        self._commander = LevelCommander(
            alone, {name: self._envelope}, {}, self._audited_writer, self._journal, self._clock
        )
        self._own = self._moved = Pair(0, 0)
        self._beats = set[float | None]()

    def _prepare(self) -> None:
        name, commander, acquisition = self._name, self._commander, self._acquisition
        if len(self._beats) > 1:
            raise InconclusiveError(f"{name}.heartbeat is changing, so a daemon is in control")
        if (
            (holding := commander.ownership.held.get(name))
            and holding.is_own
            and not holding.is_yielded
        ):
            commander.ownership.forget(name)  # its PLC has tidied up after a daemon that died
        elif holding:
            raise InconclusiveError(
                "its levels are not known to be the site's own; run the daemon, and see its alarms"
            )
        faults = (fault.reason for fault in commander.locked_out().values())
        for why in (*self._verdict_on_staying(acquisition.states).released.values(), *faults):
            raise InconclusiveError(why)
        tank, self._own = self._envelope.tank, commander.read[name]
        step_m = max(_LEAST_STEP_M, 2 * level_step_m(self._site, name))
        moved = trial_pair(self._own, acquisition.levels_m[tank], bands_m(self._site)[tank], step_m)
        if moved is None:
            raise InconclusiveError(f"tank {tank} is about to switch it; test again afterwards")
        self._moved = moved

    async def _hold(self) -> str:
        name, taken_by, held = self._name, Deadline(self._clock, self._patience_s), None
        while True:
            if self._shows(self._moved):
                # For longer than the watchdog, or a plain timer would pass.
                held = held or Deadline(self._clock, 1.5 * watchdog_s(self._site))
            elif held:
                return f"it changed the levels of {name} while the heartbeat went on"
            elif not taken_by.is_ahead():
                return f"it did not take the levels that were written to {name}"
            stays = Command(self._acquisition.usage[name].running, note=REASON)
            await self._move(Verdict({name: stays}), self._moved)
            self._raise_if_refused()
            if held and not held.is_ahead():
                return ""
            await self._read_next()

    async def _watch(self) -> PlcTest:
        name, began_s = self._name, self._clock.elapsed_s()
        while not self._shows(self._own):
            await self._read_next()
            silent_s = self._clock.elapsed_s() - began_s
            if silent_s > longest_wait_s(self._site, f"{name}.start_level"):
                failure = (
                    f"the levels of {name} were not back after {silent_s:.0f} s with no heartbeat"
                )
                return PlcTest(self._clock.now(), None, failure)
        test = self._passed(self._clock.elapsed_s() - began_s)
        if await self._keeps_a_late_level():
            return PlcTest(test.at, None, f"it kept a level of {name} that came with no heartbeat")
        return test

    async def _keeps_a_late_level(self) -> bool:
        """Write one level with no heartbeat, as a slow link might after the daemon's death."""
        await self._move(
            Verdict(released={self._name: REASON}), replace(self._own, stop_m=self._moved.stop_m)
        )
        undone_by = Deadline(self._clock, self._patience_s / 2)
        while undone_by.is_ahead():
            await self._read_next()
        if (holding := self._commander.ownership.held.get(self._name)) and holding.sent:
            self._commander.ownership.give_up_on_write(self._name)
        return not self._shows(self._own)

    async def _give_back(self) -> None:
        name, deadline = self._name, Deadline(self._clock, self._patience_s)
        while True:
            await self._read()
            await self._move(Verdict(released={name: REASON}), self._own)
            is_back = name not in self._commander.ownership.held
            self.left_set = [] if is_back else [f"{name}.{quantity}" for quantity in LEVELS]
            if is_back or not deadline.is_ahead():
                return
            await self._pause()

    async def _move(self, verdict: Verdict, pair: Pair) -> None:
        if levels := self._commander.writable(is_stopping=False).get(self._name):
            verdict.moves[self._name] = write_sequence(pair, levels)
        deadline = Deadline(self._clock, watchdog_s(self._site))
        await self._commander.carry_out(verdict, self._acquisition.states, None, deadline)

    async def _read(self) -> Mapping[str, float]:
        values = await super()._read()
        self._commander.observe(self._acquisition.snapshot, OperatorOrders())
        self._beats.add(values.get(f"{self._name}.heartbeat"))
        return values

    async def _read_next(self) -> None:
        await self._pause()
        await self._read()
        if self._name not in self._acquisition.states:
            raise InconclusiveError("its signals could not be read during the test")
        if (holding := self._commander.ownership.held.get(self._name)) and holding.is_yielded:
            raise InconclusiveError("someone changed its levels during the test")

    def _shows(self, pair: Pair) -> bool:
        return self._commander.read[self._name].is_near(
            pair, level_tolerance_m(self._site, self._name)
        )
