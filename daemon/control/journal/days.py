"""Read one day back from the journal, so that its saving can be worked out."""

from __future__ import annotations

from datetime import date, timedelta

from daemon.control.journal.store import Journal
from daemon.control.records.cycle import Snapshot
from daemon.control.records.entries import RecordedDay
from daemon.site.derived.conditions import midnight
from daemon.site.derived.signals import OBSERVED
from daemon.site.model import Site

_USED = tuple(f".{quantity}" for quantity in (*OBSERVED - {"pressure"}, "claim", "price"))


def recorded_day(site: Site, journal: Journal, day: date) -> RecordedDay | None:
    """Return the day's last unbroken stretch of readings, or None if there is too little."""
    start, end = (midnight(site, day + timedelta(days=k)) for k in (0, 1))
    levels = {f"{tank}.level" for tank in site.network.tanks}
    readings: list[Snapshot] = []
    for kept in journal.readings(start, end + timedelta(seconds=1)):
        if readings and kept.at - readings[-1].at > timedelta(minutes=site.live.record_min + 60):
            readings = []
        if readings or levels <= kept.values.keys():
            used = {signal: v for signal, v in kept.values.items() if signal.endswith(_USED)}
            readings.append(Snapshot(kept.at, used))
    if len(readings) < 2 or readings[-1].at - readings[0].at < timedelta(minutes=30):
        return None
    requests = [journal.request(plan_id) for plan_id in journal.plan_times(readings[0].at, end)]
    return RecordedDay(day, readings, [each for each in requests if each]) if requests else None
