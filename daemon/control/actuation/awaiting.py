"""Writes that no read has shown yet. A gateway may answer reads from a cache, however we ask."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from adapters.ports import WriteResult
from daemon.control.records.entries import AuditEntry


@dataclass(frozen=True)
class Intent:
    old: float | None
    new: float
    reason: str
    tolerance: float = 0.0
    """How far the value read back may be off, as by a PLC's scaled integers."""
    wire: tuple[str, float] | None = None
    """The signal and value that carry it, if not its own, as an order carries a command. A read
    must show both."""

    def is_read_as(self, value: float | None) -> bool:
        return value is not None and abs(value - self.new) <= self.tolerance


@dataclass(frozen=True)
class Sent:
    intent: Intent
    result: WriteResult
    entry: AuditEntry
    row: int | None
    """In the audit, which a heartbeat has no place in."""
    sent_s: float
    due_s: float
    """A read that is asked for later than this must show it."""


@dataclass(frozen=True)
class Settled:
    sent: Sent
    took: bool
    words: str


class Awaited:
    """One signal's writes, oldest first. Reads may lag, but are taken never to go back in time."""

    def __init__(self, signal: str) -> None:
        self.writes: list[Sent] = []
        self._signal = signal

    def add(self, sent: Sent) -> None:
        old = self.writes[-1].intent.new if self.writes else sent.intent.old
        self.writes.append(replace(sent, intent=replace(sent.intent, old=old)))

    def settle(self, values: Mapping[str, float], asked_s: float) -> Iterator[Settled]:
        """Those that this read shows, and those that it should have shown."""
        while self.writes:
            first, is_due = self.writes[0], asked_s >= self.writes[0].due_s
            # After 0, 1, 0 a read of 0 shows nothing, until it is too late to be the first 0.
            most = len(self.writes) if is_due or not self._may_be_older(first, values) else 1
            if count := next((n for n in range(1, most + 1) if self._shows(n, values)), 0):
                *overtaken, shown = self.writes[:count]
                del self.writes[:count]
                yield from (Settled(each, True, "overtaken by the next") for each in overtaken)
                yield Settled(shown, True, "read back")
            elif is_due:
                del self.writes[0]
                yield Settled(first, False, self._instead(first, values, asked_s))
            else:
                return

    def _may_be_older(self, first: Sent, values: Mapping[str, float]) -> bool:
        old, found = first.intent.old, values.get(self._signal, math.nan)
        return not first.intent.wire and (old is None or abs(found - old) <= first.intent.tolerance)

    def _shows(self, count: int, values: Mapping[str, float]) -> bool:
        """Whether the read shows the last of the first `count` writes."""
        intents = [each.intent for each in self.writes[:count]]
        last = intents[-1]
        if last.wire and values.get(last.wire[0]) != last.wire[1]:
            return False
        # A gateway may poll a wire sooner than the signal that it changes.
        changes_nothing = last.wire and all(each.old == each.new for each in intents)
        return bool(changes_nothing) or last.is_read_as(values.get(self._signal))

    def _instead(self, sent: Sent, values: Mapping[str, float], asked_s: float) -> str:
        wire = sent.intent.wire
        signal = wire[0] if wire and values.get(wire[0]) != wire[1] else self._signal
        if signal not in values:
            return "could not be read back"
        return f"but read back as {values[signal]:.10g} after {asked_s - sent.sent_s:.0f} s"
