"""Conditions become alarms: raised once, and cleared when they end."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime

from structlog.typing import FilteringBoundLogger

from daemon.control.journal.database import JournalError
from daemon.control.journal.store import Journal
from daemon.control.records.cycle import Alarm

Listener = Callable[[Alarm, bool, datetime], None]
"""Told of an alarm, whether it was raised (or cleared), and when. It must not wait."""


class Alarms:
    def __init__(self, journal: Journal, log: FilteringBoundLogger) -> None:
        self._log = log
        self.listeners: list[Listener] = []
        self._journal = journal
        self._holding = self._open_rows()
        self._journaled = set(self._holding)

    @property
    def holding(self) -> tuple[Alarm, ...]:
        return tuple(self._holding.values())

    def update(self, conditions: Iterable[Alarm], at: datetime, complete: bool = True) -> None:
        """Until the list of conditions is `complete`, as after a restart, nothing clears."""
        found = {alarm.key: alarm for alarm in conditions}
        before, self._holding = self._holding, found if complete else {**self._holding, **found}
        for key in sorted(before.keys() - self._holding.keys()):
            self._announce(before[key], False, at)
        for key in sorted(found.keys() - before.keys()):
            self._announce(found[key], True, at)
        with suppress(JournalError):  # which is an alarm of its own; the rows follow later
            if self._journaled != self._holding.keys():  # a rebuild may have lost some
                self._journaled = set(self._open_rows())
            for key in sorted(self._journaled - self._holding.keys()):
                self._journal.clear_alarm(key, at)
                self._journaled.remove(key)
            for key in sorted(self._holding.keys() - self._journaled):
                self._journal.raise_alarm(self._holding[key], at)
                self._journaled.add(key)

    def _open_rows(self) -> dict[str, Alarm]:
        entries = (each for each in self._journal.alarms(limit=10_000) if each.cleared_at is None)
        return {each.key: Alarm(each.key, each.message, each.severity) for each in entries}

    def _announce(self, alarm: Alarm, raised: bool, at: datetime) -> None:
        if raised:
            self._log.warning(
                "alarm raised", key=alarm.key, severity=alarm.severity, cause=alarm.message
            )
        else:
            self._log.info("alarm cleared", key=alarm.key)
        for listener in self.listeners:
            listener(alarm, raised, at)
