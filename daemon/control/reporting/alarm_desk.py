"""What operators do with alarms, other than read them: shelve them, and test the messages.

None of it reaches the guard or a plan, which go by the plant's readings and never by an alarm.
"""

from __future__ import annotations

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

from daemon.control.journal.store import Journal
from daemon.control.records.deliveries import TRIAL_MESSAGE, TrialRequest
from daemon.control.records.entries import AuditEntry
from daemon.control.records.shelves import SHELVES, Shelf, Shelves
from daemon.control.records.status import Status
from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.site.model import Site


class AlarmDesk:
    """Checks, stores and audits what an operator does with alarms at the instant `now`."""

    def __init__(self, site: Site, journal: Journal, now: datetime) -> None:
        self._site, self._journal, self._now = site, journal, now

    def shelves(self) -> Shelves:
        """Return the shelves that stand, and the latest that have ended."""
        return self._journal.load(SHELVES, Shelves) or Shelves()

    def shelve(self, who: str, alarm_id: int, hours: float, reason: str) -> None:
        """Put an alarm aside for some hours. If it holds after them, it is new again."""
        longest_h = self._site.console.longest_shelf_hours
        if not 0 < hours <= longest_h:
            raise InputError(f"an alarm can be shelved for up to {longest_h:g} h at a time")
        if not (reason := " ".join(reason.split())):
            raise InputError("say why the alarm is shelved")
        with self._journal.database.transaction(durable=True):
            if (alarm := self._journal.alarm(alarm_id)) is None:
                raise InputError(f"there is no alarm {alarm_id}")
            shelves, status = self.shelves(), self._journal.load("status", Status)
            holding = (each for each in (status.alarms if status else ()) if each.key == alarm.key)
            severity = next(holding, alarm).severity
            until = self._now + timedelta(hours=hours)
            shelf = Shelf(alarm.key, who, reason, self._now, until, severity)
            self._journal.save(SHELVES, shelves.with_shelf(shelf))
            self._journal.unacknowledge_alarm(alarm.key)
            old = self._state(shelves.at(self._now).get(alarm.key))
            self._audit(who, f"shelve: {reason}", alarm.key, old, self._state(shelf))

    def unshelve(self, who: str, key: str) -> None:
        """End the shelf of the alarm with this key."""
        with self._journal.database.transaction(durable=True):
            shelves = self.shelves()
            if (shelf := shelves.at(self._now).get(key)) is None:
                raise InputError(f"the alarm {key!r} is not shelved")
            self._journal.save(SHELVES, shelves.ended(key, self._now))
            self._audit(who, "unshelve", key, self._state(shelf), self._state(None))

    def acknowledge(self, who: str, alarm_ids: Iterable[int]) -> None:
        """Record that an operator has seen these alarms. Those that were seen before stay so."""
        with self._journal.database.transaction(durable=True):
            keys = [self._journal.acknowledge_alarm(each, who, self._now) for each in alarm_ids]
            if not any(keys):
                raise InputError("no such alarm awaits acknowledgement")
            for key in dict.fromkeys(filter(None, keys)):
                self._audit(who, "acknowledge", key, "unacknowledged", "acknowledged")

    def ask_for_test(self, who: str, is_simulated: bool) -> None:
        """Have the daemon send a test message to every recipient."""
        if not (names := self._site.service.notify):
            raise InputError("the site file names no recipient under [service.notify]")
        if not self._site.service.sends(is_simulated):
            raise InputError("a simulated plant sends no messages")
        with self._journal.database.transaction(durable=True):
            self._journal.save(TRIAL_MESSAGE, TrialRequest(who, datetime.now(UTC)))
            self._audit(who, "test message", ", ".join(names), "", "asked for")

    def _state(self, shelf: Shelf | None) -> str:
        until = shelf and shelf.until.astimezone(self._site.tzinfo)
        return f"shelved until {until:%a %d %b %Y %H:%M}" if until else "not shelved"

    def _audit(self, who: str, act: str, subject: str, old: str, new: str) -> None:
        plan_id = self._journal.latest_plan_id()
        self._journal.add_audit(
            AuditEntry(self._now, "action", who, subject, old, new, act, plan_id)
        )
