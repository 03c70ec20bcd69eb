"""Test a real PLC's watchdog: take control, stop the heartbeat, and see the PLC take it back.

Every asset is claimed in its present state, through the guard, and none is switched.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from adapters.ports import Reader, Writer
from daemon.control.acquisition.acquisition import DataAcquisition
from daemon.control.actuation.audited_writer import AuditedWriter
from daemon.control.actuation.commander import Commander, CommandOutcome
from daemon.control.actuation.evidence import HandBackEvidence
from daemon.control.clock import Clock, Deadline
from daemon.control.guard.guard import guard
from daemon.control.guard.situation import Situation, Verdict
from daemon.control.journal.store import Journal
from daemon.control.records.entries import AuditEntry
from daemon.control.records.orders import OperatorOrders
from daemon.control.records.plc_tests import UPGRADE, PlcTest, PlcTests, wiring_of
from daemon.control.records.usage import Usage
from daemon.site.derived.assets import limits_of
from daemon.site.derived.floors import bands_m
from daemon.site.derived.outages import Outages
from daemon.site.derived.signals import watchdog_s
from daemon.site.derived.tags import read_lag_s
from daemon.site.model import Site

_EDGE = 0.15  # of a band: nearer to its ends, a tank may need local control during the test
_LEAST_WAIT_S = 120  # for a watchdog whose time the site file does not state
_SOONEST = 0.8  # of the watchdog's time: any sooner may be a restart that zeroed spare words
_REASON = "the test of the PLC"


class InconclusiveError(Exception):
    """Raised if the moment is unsafe or the test cannot finish. It says nothing of the PLC."""


def contract_assets(site: Site) -> dict[str, list[str]]:
    """Return, by PLC, the assets that the site commands under the PLC contract."""
    found: dict[str, list[str]] = {}
    for name in filter(site.live.is_under_contract, limits_of(site).assets):
        found.setdefault(site.live.plc_of(name), []).append(name)
    return found


def longest_wait_s(site: Site, plc: str) -> float:
    """Return how long to wait for a PLC's watchdog before the test counts as failed."""
    stated_s = 1.5 * watchdog_s(site)
    wait_s = stated_s if site.live.watchdog_s else max(stated_s, _LEAST_WAIT_S)
    return wait_s + site.live.dispatch_s + read_lag_s(site, f"{plc}.owner")


class WatchdogCheck:
    """The watchdog test of one PLC. `pause` lets the time of one dispatch pass."""

    def __init__(
        self,
        site: Site,
        plc: str,
        ports: tuple[Reader, Writer],
        journal: Journal,
        clock: Clock,
        pause: Callable[[], Awaitable[None]],
    ) -> None:
        self._site, self._plc, self._journal, self._clock, self._pause = (
            site,
            plc,
            journal,
            clock,
            pause,
        )
        (reader, writer), whole = ports, limits_of(site)
        self._names = contract_assets(site)[plc]
        self._held = [f"{plc}.owner", *(f"{name}.claim" for name in self._names)]
        self._patience_s = 4 * read_lag_s(site, f"{plc}.owner") + 8 * site.live.dispatch_s
        self.left_set: list[str] = []
        """What no read has shown to be clear again, however the test ended."""
        # A partner on another PLC is not claimed, and no interlock is at stake if nothing switches.
        self._limits = replace(whole.allowing(self._names), groups=())
        usage = journal.load("usage", dict[str, Usage]) or {}
        self._acquisition = DataAcquisition(site, whole.assets, reader, clock, usage, {})
        self._audited_writer = AuditedWriter(
            writer, reader, journal, clock, partial(read_lag_s, site), lambda _: None
        )
        self._commander = Commander(self._audited_writer, self._limits.assets, site, clock)

    async def run(self, who: str) -> PlcTest:
        """Run the test, journal its result in the name of `who`, and clear the claims again.

        Raises InconclusiveError if it cannot tell whether the watchdog works.
        """
        for _ in range(2):  # a pressure counts from its second reading
            await self._read()
            await self._pause()
        if (orders := self._journal.load("orders", OperatorOrders)) and orders.handed_back_by:
            raise InconclusiveError(f"{orders.handed_back_by} has handed control back")
        await self._read()
        if owner := self._acquisition.snapshot.measured.get(f"{self._plc}.owner"):
            raise InconclusiveError(
                f"{self._plc}.owner is {owner:g}: a daemon is in control, or did not clear it"
            )
        snapshot = self._acquisition.snapshot
        for signal in {f"{name}.order" for name in self._names} - snapshot.measured.keys():
            raise InconclusiveError(
                f"{signal} is {snapshot.faults[signal]}. If the PLC follows contract 1, {UPGRADE}"
            )
        self._safe_verdict()
        HandBackEvidence(self._site, self._journal, self._clock).mark_unconfirmed(self._names)
        try:
            failure = await self._hold()
            test = PlcTest(self._clock.now(), None, failure) if failure else await self._watch()
            self._keep(test, who)
        finally:
            await self._give_back()
        return test

    def _keep(self, test: PlcTest, who: str) -> None:
        test = replace(test, wiring={name: wiring_of(self._site, name) for name in self._names})
        with self._journal.database.transaction(durable=True):
            tests = self._journal.load("PLC tests", PlcTests) or {}
            self._journal.save("PLC tests", {**tests, self._plc: test}, PlcTests)
            result = self._plc, "", test.failure or "passed", "test PLC"
            self._journal.add_audit(AuditEntry(test.at, "action", who, *result))

    async def _hold(self) -> str:
        """Keep control for the watchdog's time. Return why the PLC did not allow it, or ""."""
        taken_by, held = Deadline(self._clock, self._patience_s), None
        while True:
            outcome = await self._carry_out(self._safe_verdict())
            if self._audited_writer.refused:
                signal = min(self._audited_writer.refused)
                raise InconclusiveError(
                    f"{signal} cannot be written: {self._audited_writer.failures[signal]}"
                )
            if not (left := [name for name in self._names if name not in outcome.controlled]):
                held = held or Deadline(self._clock, watchdog_s(self._site))
                if not held.is_ahead():
                    return ""
            elif held:
                return f"it took {left[0]} back while the heartbeat went on"
            elif not taken_by.is_ahead():
                return f"it did not give up control of {left[0]} ({outcome.obstacles[left[0]]})"
            await self._pause()
            await self._read()

    async def _watch(self) -> PlcTest:
        """Write nothing, and time how long the PLC takes to clear the claims."""
        began_s, wait_s = self._clock.elapsed_s(), longest_wait_s(self._site, self._plc)
        while True:
            await self._pause()
            values, silent_s = await self._read(), self._clock.elapsed_s() - began_s
            if unread := [signal for signal in self._held if signal not in values]:
                raise InconclusiveError(f"{unread[0]} could not be read during the test")
            if not (standing := [signal for signal in self._held if values[signal]]):
                if silent_s < _SOONEST * watchdog_s(self._site):
                    raise InconclusiveError(
                        f"it let go after {silent_s:.0f} s, but its watchdog is assumed to wait "
                        f"{watchdog_s(self._site):g} s. Set live.watchdog_s to the PLC's time"
                    )
                return PlcTest(self._clock.now(), silent_s)
            if danger := next(self._dangers(), ""):
                raise InconclusiveError(f"the test was broken off: {danger}")
            if silent_s > wait_s:
                failure = f"{', '.join(standing)} stayed set for {silent_s:.0f} s with no heartbeat"
                return PlcTest(self._clock.now(), None, failure)

    async def _give_back(self) -> None:
        deadline = Deadline(self._clock, self._patience_s)
        while True:
            values, awaited = await self._read(), self._audited_writer.awaited
            self.left_set = [s for s in self._held if values.get(s, 1) or awaited(s) is not None]
            if not (self.left_set and deadline.is_ahead()):
                return
            await self._carry_out(Verdict(released=dict.fromkeys(self._names, _REASON)))
            await self._pause()

    async def _read(self) -> Mapping[str, float]:
        asked_s, snapshot = self._clock.elapsed_s(), await self._acquisition.read(None)
        self._audited_writer.read_back(snapshot.measured, asked_s)
        return snapshot.measured

    async def _carry_out(self, verdict: Verdict) -> CommandOutcome:
        acquisition, deadline = self._acquisition, Deadline(self._clock, watchdog_s(self._site))
        return await self._commander.carry_out(
            verdict, acquisition.snapshot, acquisition.states, None, deadline
        )

    def _safe_verdict(self) -> Verdict:
        """Return the guard's verdict on switching nothing, or raise if that is unsafe now."""
        acquisition, now = self._acquisition, self._acquisition.snapshot.at
        states, assets = self._commander.as_commanded(acquisition.states), self._limits.assets
        wanted = {
            name: (1.0 if asset.kind == "switch" else states[name].aim)
            if states[name].on
            else asset.off_value
            for name, asset in assets.items()
            if name in states
        }
        situation = Situation(
            now,
            states,
            acquisition.levels_m,
            ramp_s=0,
            inhibited=acquisition.monitor.inhibited,
            outages=Outages(self._site).at(now),
        )
        verdict = guard(wanted, situation, self._limits)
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
            (low_m, high_m), level_m = (
                bands_m(self._site)[tank],
                self._acquisition.levels_m.get(tank),
            )
            edge_m = _EDGE * (high_m - low_m)
            if level_m is None or not low_m + edge_m <= level_m <= high_m - edge_m:
                middle = f"{low_m + edge_m:.2f} and {high_m - edge_m:.2f} m"
                now = (
                    "has no level that can be used" if level_m is None else f"is at {level_m:.2f} m"
                )
                yield f"tank {tank} {now}; test again when it is between {middle}"
