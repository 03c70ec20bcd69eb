"""Test a real PLC's watchdog: take control, stop the heartbeat, and see the PLC take it back.

Every asset is claimed in its present state, through the guard, and none is switched. One that
manages pressure is moved a little, to see that its PLC then goes back to its own setting.
"""

from __future__ import annotations

from collections.abc import Iterator

from daemon.commissioning.onboarding.plc_check import (
    REASON,
    Bench,
    InconclusiveError,
    PlcCheck,
    longest_wait_s,
)
from daemon.control.actuation.commander import Commander, CommandOutcome
from daemon.control.actuation.evidence import HandBackEvidence
from daemon.control.clock import Deadline
from daemon.control.guard.situation import Verdict
from daemon.control.records.plc_tests import UPGRADE, PlcTest
from daemon.site.derived.assets import limits_of
from daemon.site.derived.floors import band_m
from daemon.site.derived.level_switches import pair_in_model, watched_tank
from daemon.site.derived.managed import managed_assets
from daemon.site.derived.signals import watchdog_s
from daemon.site.model import Site

_EDGE = 0.15  # of a band: nearer to its ends, a tank may need local control during the test
_NUDGE = 0.02  # of a range


def contract_assets(site: Site) -> dict[str, list[str]]:
    """Return, by PLC, the assets that the site commands under the PLC contract."""
    found: dict[str, list[str]] = {}
    for name in filter(site.live.is_under_contract, limits_of(site).assets):
        found.setdefault(site.live.plc_of(name), []).append(name)
    return found


class WatchdogCheck(PlcCheck):
    """The watchdog test of one PLC under the contract."""

    def __init__(self, site: Site, plc: str, bench: Bench) -> None:
        super().__init__(site, contract_assets(site)[plc], f"{plc}.owner", bench)
        self._plc = plc
        self._held = [f"{plc}.owner", *(f"{name}.claim" for name in self._names)]
        self._commander = Commander(self._audited_writer, self._limits.assets, site, self._clock)
        self._own: dict[str, float] = {}
        self._nudged: dict[str, float] = {}

    def _prepare(self) -> None:
        snapshot = self._acquisition.snapshot
        if owner := snapshot.measured.get(f"{self._plc}.owner"):
            raise InconclusiveError(
                f"{self._plc}.owner is {owner:g}: a daemon is in control, or did not clear it"
            )
        for name in self._names:
            if (signal := f"{name}.order") not in snapshot.measured:
                has_claim = f"{name}.claim" in snapshot.measured
                advice = f". If the PLC follows contract 1, {UPGRADE}" * has_claim
                raise InconclusiveError(f"{signal} is {snapshot.faults[signal]}{advice}")
        self._safe_verdict()
        for name in (each for each in managed_assets(self._site) if each in self._names):
            asset, state = self._limits.assets[name], self._acquisition.states[name]
            if not state.on:
                raise InconclusiveError(f"{name} is off, so its setting cannot be tested")
            step = max(_NUDGE * asset.span, 4 * asset.tolerance)
            self._own[name] = own = state.aim
            self._nudged[name] = own + step if asset.is_in_range(own + step) else own - step
        HandBackEvidence(self._site, self._journal, self._clock).mark_unconfirmed(self._names)

    async def _hold(self) -> str:
        """Keep control for the watchdog's time. Return why the PLC did not allow it, or ""."""
        assets = self._limits.assets
        ramps_s = (
            60 * _NUDGE * assets[n].span / assets[n].max_change_per_min for n in self._nudged
        )
        taken_by, held = Deadline(self._clock, self._patience_s + max(ramps_s, default=0)), None
        while True:
            outcome = await self._carry_out(self._safe_verdict())
            self._raise_if_refused()
            if not (left := [name for name in self._names if name not in outcome.controlled]):
                held = held or Deadline(self._clock, watchdog_s(self._site))
                if not held.is_ahead() and self._standing_nudged() == [*self._nudged]:
                    return ""
                if not (held.is_ahead() or taken_by.is_ahead()):
                    raise InconclusiveError("a setpoint that was written did not take effect")
            elif held:
                return f"it took {left[0]} back while the heartbeat went on"
            elif not taken_by.is_ahead():
                return f"it did not give up control of {left[0]} ({outcome.obstacles[left[0]]})"
            await self._pause()
            await self._read()

    async def _watch(self) -> PlcTest:
        """Write nothing, and time how long the PLC takes to clear the claims."""
        began_s, wait_s = self._clock.elapsed_s(), longest_wait_s(self._site, self._held[0])
        while True:
            await self._pause()
            values, silent_s = await self._read(), self._clock.elapsed_s() - began_s
            if unread := [signal for signal in self._held if signal not in values]:
                raise InconclusiveError(f"{unread[0]} could not be read during the test")
            if not (standing := [signal for signal in self._held if values[signal]]):
                return await self._settings_return(self._passed(silent_s))
            if danger := next(self._dangers(), ""):
                raise InconclusiveError(f"the test was broken off: {danger}")
            if silent_s > wait_s:
                failure = f"{', '.join(standing)} stayed set for {silent_s:.0f} s with no heartbeat"
                return PlcTest(self._clock.now(), None, failure)

    async def _settings_return(self, passed: PlcTest) -> PlcTest:
        """Fail a PLC that would leave a zone at its night setting if the daemon died."""
        deadline = Deadline(self._clock, self._patience_s + self._site.live.follow_s)
        while (kept := self._standing_nudged()) and deadline.is_ahead():
            await self._pause()
            await self._read()
        if not kept:
            return passed
        asset = self._limits.assets[kept[0]]
        failure = (
            f"{asset.id} stayed at the test's {asset.unit.text(self._nudged[asset.id])}, and did "
            f"not go back to its own {asset.unit.text(self._own[asset.id])}. Put that back in "
            "SCADA, and keep LocalSetpoint apart from what the daemon writes"
        )
        return PlcTest(self._clock.now(), None, failure)

    def _standing_nudged(self) -> list[str]:
        """List the assets whose PLC's output is nearer to the test's setting than to its own."""
        states = self._acquisition.states
        if unread := sorted(self._nudged.keys() - states.keys()):
            raise InconclusiveError(f"{unread[0]} could not be read during the test")
        return [
            name
            for name, nudged in self._nudged.items()
            if abs(states[name].setpoint - nudged) < abs(nudged - self._own[name]) / 2
        ]

    async def _give_back(self) -> None:
        deadline = Deadline(self._clock, self._patience_s)
        while True:
            values, awaited = await self._read(), self._audited_writer.awaited
            self.left_set = [s for s in self._held if values.get(s, 1) or awaited(s) is not None]
            if not (self.left_set and deadline.is_ahead()):
                return
            await self._carry_out(Verdict(released=dict.fromkeys(self._names, REASON)))
            await self._pause()

    async def _carry_out(self, verdict: Verdict) -> CommandOutcome:
        acquisition, deadline = self._acquisition, Deadline(self._clock, watchdog_s(self._site))
        return await self._commander.carry_out(
            verdict, acquisition.snapshot, acquisition.states, None, deadline
        )

    def _safe_verdict(self) -> Verdict:
        """Return the guard's verdict on switching nothing, or raise if that is unsafe now."""
        states = self._commander.as_commanded(self._acquisition.states)
        verdict = self._verdict_on_staying(states, self._nudged)
        reasons = [*(f"{name}: {why}" for name, why in verdict.released.items()), *self._dangers()]
        for name, command in verdict.commands.items():
            if not command.on == states[name].on == states[name].usage.running:
                reasons.append(f"{name} is switching, or must be switched")
        if reasons:
            raise InconclusiveError(reasons[0])
        return verdict

    def _dangers(self) -> Iterator[str]:
        yield from (alarm.message for alarm in self._acquisition.monitor.alarms())
        for tank in dict.fromkeys(
            t for asset in self._limits.assets.values() for t in asset.touches
        ):
            low_m, high_m = _quiet_levels_m(self._site, tank)
            level_m, unit = self._acquisition.levels_m.get(tank), self._site.units.level
            if level_m is None or not low_m <= level_m <= high_m:
                now = (
                    "has no level that can be used"
                    if level_m is None
                    else f"is at {unit.text(level_m)}"
                )
                yield f"tank {tank} {now}; test again when it is between {unit.both(low_m, high_m)}"


def _quiet_levels_m(site: Site, tank: str) -> tuple[float, float]:
    """Return the levels between which a tank can do without local control during the test.

    They take in the middle of its duty pump's levels, or local control might never bring it there.
    """
    low_m, high_m = band_m(site, tank)
    edge_m = _EDGE * (high_m - low_m)
    levels_m = [low_m + edge_m, high_m - edge_m]
    fillers = (name for name in (*site.pumps, *site.valves) if watched_tank(site, name) == tank)
    pairs = filter(None, (pair_in_model(site, name) for name in fillers))
    if duty := max(pairs, key=lambda pair: pair.start_m, default=None):
        start_m, stop_m = max(duty.start_m, low_m), min(duty.stop_m, high_m)
        if start_m < stop_m:
            levels_m.append((start_m + stop_m) / 2)
    return min(levels_m), max(levels_m)
