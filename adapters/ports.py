"""The interfaces through which the daemon reads, writes and records plant data.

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
    """Whether a reading can be used. Only a good one can."""

    GOOD = "good"
    BAD = "bad"  # includes OPC UA's Uncertain
    STALE = "stale"
    UNREACHABLE = "unreachable"


@dataclass(frozen=True)
class Reading:
    """A signal's value in SI, with its quality and, if that is not good, the reason."""

    value: float
    quality: Quality = Quality.GOOD
    reason: str = ""


class WriteStatus(StrEnum):
    """Whether a server applied a write."""

    ACCEPTED = "accepted"
    REFUSED = "refused"
    UNKNOWN = "unknown"  # timed out or cut off: it may have been applied


@dataclass(frozen=True)
class WriteResult:
    """The outcome of writing one signal, with the reason if it was not accepted."""

    status: WriteStatus
    reason: str = ""


TOO_OLD = WriteResult(WriteStatus.REFUSED, "not sent: the decision was too old by then")


@dataclass(frozen=True)
class Point:
    """One record for a time-series database: a measurement's labelled values at an instant."""

    measurement: str
    at: datetime
    labels: Mapping[str, str]
    values: Mapping[str, float | str]


class UnreachableError(Exception):
    """A server could not be reached or gave no usable answer. The message says why."""


class PartialHistoryError(UnreachableError):
    """The history of some signals could not be read. `found` holds the others."""

    def __init__(self, message: str, found: Mapping[str, pd.Series] | None = None) -> None:
        super().__init__(message)
        self.found = dict(found or {})

    @classmethod
    def lacking(cls, url: str, causes: Mapping[str, str], found: Mapping[str, pd.Series]) -> Self:
        """Build the error from each missing signal's cause, grouping like causes."""
        groups = {why: [s for s in causes if causes[s] == why] for why in causes.values()}
        words = "; ".join(f"{some(signals)}: {why}" for why, signals in groups.items())
        return cls(f"{url}: no history of {words}", found)


class Reader(Protocol):
    """A source of the signals' current values."""

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        """Return a reading for every signal within a bounded time. A failure shows as quality."""


class Writer(Protocol):
    """A way to write values to PLCs."""

    async def write(
        self, values: Mapping[str, float], is_current: Callable[[], bool] = lambda: True
    ) -> dict[str, WriteResult]:
        """Write the values, and return a result for every signal within a bounded time.

        A batch is not atomic. `is_current` is called just before sending; if it returns False,
        nothing more is sent and the result is `TOO_OLD`.
        """


class History(Protocol):
    """A source of the signals' stored values."""

    async def history(
        self, signals: Sequence[str], start: datetime, end: datetime
    ) -> dict[str, pd.Series]:
        """Return each signal's good values in [start, end), past or future, by UTC time.

        A server may store only changes, so a series begins with the last value before `start`. A
        running state is NaN where it went bad. May raise UnreachableError.
        """


class Recorder(Protocol):
    """A store for the points that the daemon records."""

    def record(self, points: Sequence[Point]) -> None:
        """Queue points for storage. Never waits for a server, and never raises."""
