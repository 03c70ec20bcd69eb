"""An asset's recent starts and stops, whoever caused them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from adapters.signals import LARGEST_COUNT

DAY = timedelta(hours=24)
_MOST_UNSEEN_STARTS = 100  # a larger jump of the counter is a reset or a wrap
_SLOW_TIMER = 0.25  # a PLC that counts seconds by its scans may lose this share of them
_LONGEST_GLANCE_AWAY = timedelta(minutes=5)


@dataclass(frozen=True)
class Usage:
    """Whether an asset runs, since when, and when it started in the last 24 hours."""

    running: bool
    since: datetime
    """When it last started or stopped, or later if that is unknown."""
    starts: tuple[datetime, ...] = ()
    """The times of its starts in the last 24 h."""
    counter: int | None = None
    seen_at: datetime | None = field(default=None, compare=False)
    run_s: float = field(default=0.0, compare=False)
    """Its running time, fading over about a week. A station rotates its duty pump by this."""

    def starts_within(self, span: timedelta, now: datetime) -> int:
        """Count the starts in the `span` before `now`."""
        return sum(now - start < span for start in self.starts)

    def shifted(self, step: timedelta) -> Usage:
        """Return the same history by a clock that was set forward by `step`."""
        return replace(
            self,
            since=self.since + step,
            starts=tuple(start + step for start in self.starts),
            seen_at=self.seen_at and self.seen_at + step,
        )


def observe(
    before: Usage | None, now: datetime, running: bool, counter: int | None, held_s: float | None
) -> Usage:
    """Return an asset's usage after a new reading of its state, start counter and timer.

    A switch that went unseen is taken to have happened as late as it can have.
    """
    changed_at = now if held_s is None else now - timedelta(seconds=min(max(held_s, 0), 1e7))
    if before is None:
        first = (changed_at,) if running and now - changed_at < DAY else ()
        return Usage(running, changed_at, first, counter, now)
    seen_at = before.seen_at or before.since
    if seen_at > now:  # the clock was set back while we were away
        before, seen_at = before.shifted(now - seen_at), now
    new_starts = int(running and not before.running)
    if counter is not None and before.counter is not None:
        counted = counter - before.counter
        new_starts = max(new_starts, counted if counted <= _MOST_UNSEEN_STARTS else 0)
    was_away = now - seen_at > _LONGEST_GLANCE_AWAY
    since = before.since
    if (
        new_starts
        or running != before.running
        or (was_away and counter is None and changed_at > seen_at)
    ):
        since = max(changed_at, seen_at)
    elif (
        was_away
        and held_s is not None
        and held_s < LARGEST_COUNT
        and changed_at - since > _SLOW_TIMER * (now - since)
    ):
        # Nothing has switched, yet the PLC's timer shows less than our clock: ours was set ahead.
        before, since = before.shifted(changed_at - since), changed_at
    starts = (*before.starts, *[since] * new_starts)
    gap = now - seen_at
    run_s = (
        before.run_s * math.exp(-gap / (7 * DAY)) + (running and not was_away) * gap.total_seconds()
    )
    return Usage(running, since, tuple(t for t in starts if now - t < DAY), counter, now, run_s)
