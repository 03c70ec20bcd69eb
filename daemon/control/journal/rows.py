"""Turn the journal's rows into records. A damaged row raises one of the `UNREADABLE` errors."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from datetime import UTC, datetime
from typing import Any, TypeVar

from daemon.control.journal.database import checked, decode, encode
from daemon.control.records.cycle import LivePlan, PlanRequest, Snapshot
from daemon.control.records.entries import AlarmEntry, AuditEntry, DaySaving

T = TypeVar("T")
Row = Sequence[Any]

UNREADABLE = ValueError, TypeError, IndexError, OverflowError, OSError, zlib.error


def instant(seconds: float) -> datetime:
    """Return a Unix time as a time in UTC."""
    return datetime.fromtimestamp(seconds, UTC)


def packed(record: object) -> bytes:
    """Return a record as compressed JSON."""
    return zlib.compress(encode(record).encode())


def checksum(text: str) -> int:
    """Return the CRC-32 of a text."""
    return zlib.crc32(text.encode())


def document(text: str, crc: int | None = None) -> str:
    """Return a document's text, after checking that it is JSON and matches its checksum."""
    decode(object, text)
    if not isinstance(text, str) or crc not in (None, checksum(text)):
        raise ValueError("it is not as it was written")
    return text


def reading(row: Row) -> Snapshot:
    """Return the snapshot in a row of a time and its values."""
    return Snapshot(instant(row[0]), decode(dict[str, float], row[1]))


def plan(row: Row) -> LivePlan:
    """Return the plan in a row of an id and its compressed JSON."""
    return replace(decode(LivePlan, zlib.decompress(row[1])), id=row[0])


def request(row: Row) -> PlanRequest:
    """Return the plan request in a row that begins with its compressed JSON."""
    return decode(PlanRequest, zlib.decompress(row[0]))


def audit_entry(row: Row) -> AuditEntry:
    """Return the entry in a whole row of the audit table."""
    _, at, kind, *words, plan_id, outcome = row
    texts = (each or "" for each in words)  # the table allows NULL, and no such line may be dropped
    return _record(AuditEntry, (instant(at), kind, *texts, plan_id, outcome or ""))


def alarm_entry(row: Row) -> AlarmEntry:
    """Return the entry in a whole row of the alarms table."""
    times = (None if seconds is None else instant(seconds) for seconds in row[4:7])
    return _record(AlarmEntry, (*row[:4], *times, row[7]))


def saving(row: Row) -> DaySaving:
    """Return the day's saving in a whole row of the savings table."""
    return decode(DaySaving, row[1])


def _price(row: Row) -> object:
    instant(row[3]), instant(row[4]), instant(row[8])
    return checked(tuple[int, str, bool, int, int, float, str, str, float], row)


def _record(kind: type[T], parts: Sequence[object]) -> T:
    names = (each.name for each in fields(kind))  # type: ignore[arg-type]
    return checked(kind, dict(zip(names, parts, strict=True)))


CHECKS: Mapping[str, Callable[[Row], object]] = {
    "checksums": lambda row: checked(tuple[str, int], row),
    "documents": lambda row: (checked(str, row[0]), document(row[1])),
    "audit": audit_entry,
    "alarms": alarm_entry,
    "savings": saving,
    "prices": _price,
    "readings": reading,
    "plans": lambda row: (instant(row[1]), request(row[2:]), plan((row[0], row[3]))),
    "heartbeats": lambda row: checked(tuple[float, str, float], row),
}
"""By table: what reads a whole row of it."""
