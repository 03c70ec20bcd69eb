"""Delete old rows by the time that has really passed, whatever the clock says.

Each step forward of the clock, and each gap between two runs, delays the deletion by as much. The
delay ends once the daemon has run for the whole retention time since.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta

from daemon.control.clock import Clock
from daemon.control.journal.store import Journal
from daemon.site.sections.live import Live
from twin.steps import DAY_S

_EVERY_S = 600
_DOCUMENT = "retention"


@dataclass(frozen=True)
class _StoredRetention:
    at: datetime
    leaps: tuple[tuple[float, float], ...] = ()
    """The length of each, and how long the daemon has run since, in seconds."""


class Retention:
    """Deletes the readings, plans and audit rows that are older than the site keeps them."""

    def __init__(self, live: Live, journal: Journal, clock: Clock) -> None:
        self._journal, self._clock = journal, clock
        self._days = live.retention_days, live.plan_retention_days, live.audit_retention_days
        last = (journal.span_of_readings() or [clock.now()])[-1]
        kept = journal.load(_DOCUMENT, _StoredRetention) or _StoredRetention(last)
        self._leaps, self._counted_s, self._is_saved = kept.leaps, clock.elapsed_s(), False
        self.shift(clock.now() - kept.at)

    def shift(self, step: timedelta) -> None:
        """Note that the clock was set by `step`. Only a step forward delays the deletion."""
        if step > timedelta():
            uncounted_s = self._clock.elapsed_s() - self._counted_s
            self._leaps += ((step.total_seconds(), -uncounted_s),)
            self._is_saved = False

    def apply(self, now: datetime) -> None:
        """Delete old rows, once in ten minutes. Call it at every dispatch, after any `shift`."""
        run_s = self._clock.elapsed_s() - self._counted_s
        if run_s < _EVERY_S and self._is_saved:
            return
        self._counted_s += run_s
        longest_s = DAY_S * max(filter(None, self._days))
        self._leaps = tuple((s, ago_s + run_s) for s, ago_s in self._leaps if ago_s < longest_s)
        self._journal.save(_DOCUMENT, _StoredRetention(now, self._leaps))
        self._is_saved = True
        if run_s >= _EVERY_S:
            readings, plans, audit = self._days
            cutoffs = self._cutoff(now, readings), self._cutoff(now, plans)
            self._journal.forget(*cutoffs, self._cutoff(now, audit) if audit else None)

    def _cutoff(self, now: datetime, days: float) -> datetime:
        back_s = days * DAY_S + sum(s for s, ago_s in self._leaps if ago_s < days * DAY_S)
        return now - timedelta(seconds=min(back_s, now.timestamp()))
