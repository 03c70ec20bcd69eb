"""All that the loop does to the plant: under the PLC contract, and by start and stop levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from adapters.ports import Reader, Writer
from daemon.live.clock import Clock, Deadline
from daemon.live.commanding.commander import Commander, Outcome
from daemon.live.commanding.evidence import Evidence
from daemon.live.commanding.level_keeper import LevelKeeper
from daemon.live.commanding.writing import Scribe
from daemon.live.journal.store import Journal
from daemon.live.planner.reaches import reaches_of
from daemon.live.records.entries import AuditEntry
from daemon.live.records.orders import Orders
from daemon.live.safety.situation import AssetState, Trouble, Verdict
from daemon.live.sensing.senses import Senses
from daemon.site.derived.limits import Limits
from daemon.site.derived.tags import read_lag_s
from daemon.site.model import Site


class Hands:
    """Without a `writer` they only look."""

    def __init__(
        self,
        site: Site,
        limits: Limits,
        reader: Reader,
        writer: Writer | None,
        journal: Journal,
        clock: Clock,
        on_written: Callable[[AuditEntry], None],
    ) -> None:
        self._live, self._scribe, self._commander = site.live, None, None
        if writer and limits.assets:
            lag_s = partial(read_lag_s, site)
            self._scribe = Scribe(writer, reader, journal, clock, lag_s, on_written)
        self._lendable = {n: a for n, a in limits.assets.items() if site.live.is_under_contract(n)}
        if self._scribe and self._lendable:
            self._commander = Commander(self._scribe, self._lendable, site, clock)
        self.levels = LevelKeeper(site, *reaches_of(site), self._scribe, journal, clock)
        self._evidence = Evidence(site, journal, clock)

    @property
    def can_write(self) -> bool:
        return self._scribe is not None

    def continue_from(self, other: Hands) -> None:
        if self._commander and other._commander:
            self._commander.leases.continue_from(other._commander.leases)

    def observe(self, senses: Senses, orders: Orders, asked_s: float) -> None:
        """Take in a read that began at `asked_s`."""
        if self._scribe:
            self._scribe.read_back(senses.snapshot.measured, asked_s)
        self.levels.observe(senses.snapshot, orders)
        self._evidence.note(senses.snapshot.measured)

    def benched(self) -> dict[str, Trouble]:
        return (self._commander.benched() if self._commander else {}) | self.levels.benched()

    def as_told(self, senses: Senses) -> dict[str, AssetState]:
        states = self._commander.as_told(senses.states) if self._commander else senses.states
        return self.levels.as_told(states, senses.levels_m)

    async def carry_out(
        self, verdict: Verdict, senses: Senses, plan_id: int | None, deadline: Deadline
    ) -> Outcome:
        told, lent = self.as_told(senses), Outcome(frozenset(), {})
        if self._commander:
            part = verdict.only(self._lendable)
            self._evidence.doubt(part.commands)
            lent = await self._commander.carry_out(
                part, senses.snapshot, senses.states, plan_id, deadline
            )
        moved = await self.levels.carry_out(verdict, told, plan_id, deadline)
        obstacles = {**lent.obstacles, **moved.obstacles}
        return replace(lent, controlled=lent.controlled | moved.controlled, obstacles=obstacles)

    def is_local(self, name: str) -> bool:
        """Whether it is known to be on its PLC's own control."""
        if holding := self.levels.book.held.get(name):
            return holding.is_yielded and not (holding.ours or holding.sent)
        return self._evidence.is_local(name)

    def leave(self) -> None:
        if self._scribe:
            self._scribe.leave()
