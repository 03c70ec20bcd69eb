"""What the daemon needs from the outside world.

A signal is named "ID.quantity", such as "North.level" or "P1.running". Adapters turn a tag's own
units and scaling into SI, so values here are SI; true and false are 1.0 and 0.0.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Protocol, Self

from twin.errors import some

if TYPE_CHECKING:
    import pandas as pd


class Quality(StrEnum):
    GOOD = "good"
    BAD = "bad"  # includes OPC UA's Uncertain
    STALE = "stale"
    UNREACHABLE = "unreachable"


@dataclass(frozen=True)
class Reading:
    value: float
    quality: Quality = Quality.GOOD
    reason: str = ""


class WriteStatus(StrEnum):
    ACCEPTED = "accepted"
    REFUSED = "refused"
    UNKNOWN = "unknown"  # timed out or cut off: it may have been applied


@dataclass(frozen=True)
class WriteResult:
    status: WriteStatus
    reason: str = ""


TOO_OLD = WriteResult(WriteStatus.REFUSED, "not sent: the decision had aged")


@dataclass(frozen=True)
class Point:
    measurement: str
    at: datetime
    labels: Mapping[str, str]
    values: Mapping[str, float | str]


class UnreachableError(Exception):
    """A server could not be asked. The message says which, and why."""


class PartialHistoryError(UnreachableError):
    """Some history could not be had. `found` has the rest."""

    def __init__(self, message: str, found: Mapping[str, pd.Series] | None = None) -> None:
        super().__init__(message)
        self.found = dict(found or {})

    @classmethod
    def lacking(cls, url: str, causes: Mapping[str, str], found: Mapping[str, pd.Series]) -> Self:
        groups = {why: [s for s in causes if causes[s] == why] for why in causes.values()}
        words = "; ".join(f"{some(signals)}: {why}" for why, signals in groups.items())
        return cls(f"{url}: no history of {words}", found)


class Reader(Protocol):
    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        """A reading for every signal, within a bounded time. Trouble shows as quality."""


class Writer(Protocol):
    async def write(
        self, values: Mapping[str, float], is_current: Callable[[], bool] = lambda: True
    ) -> dict[str, WriteResult]:
        """A result for every signal, within a bounded time. A batch is not atomic.

        `is_current` is asked at the last moment. If it says no, the result is `TOO_OLD`.
        """


class History(Protocol):
    async def history(
        self, signals: Sequence[str], start: datetime, end: datetime
    ) -> dict[str, pd.Series]:
        """Good values in [start, end), past or future, by UTC time. May raise UnreachableError.

        A server may store only changes, so its series begins with the last value before `start`.
        """


class Recorder(Protocol):
    def record(self, points: Sequence[Point]) -> None:
        """Queue points for storage. Never waits for a server, and never raises."""
