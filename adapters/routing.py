"""Present several servers as one, by routing each signal to its own.

Reads and writes go to all servers at the same time, so a dead one delays no other.
"""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, TypeVar

from adapters.ports import (
    History,
    PartialHistoryError,
    Quality,
    Reader,
    Reading,
    UnreachableError,
    Writer,
    WriteResult,
    WriteStatus,
)
from adapters.samples import good_series, standing_from
from adapters.scaling import Scaling

if TYPE_CHECKING:
    import pandas as pd

Port = TypeVar("Port")

_NO_TAG = Reading(math.nan, Quality.BAD, "the site file gives it no tag")
_NOT_WRITABLE = WriteResult(WriteStatus.REFUSED, "not sent: it is not a signal that may be written")


@dataclass(frozen=True)
class RoutedReader:
    """A Reader that gets each signal from the server that `routes` gives for it."""

    routes: Mapping[str, Reader]

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        """Read from all servers at once. A signal with no route reads as bad."""
        readings = dict.fromkeys(signals, _NO_TAG)
        asked = (port.read(names, now) for port, names in _grouped(self.routes, signals))
        for answer in await asyncio.gather(*asked):
            readings |= answer
        return readings


@dataclass(frozen=True)
class RoutedWriter:
    """A Writer that sends each signal to the server that `routes` gives for it."""

    routes: Mapping[str, Writer]

    async def write(
        self, values: Mapping[str, float], is_current: Callable[[], bool] = lambda: True
    ) -> dict[str, WriteResult]:
        """Write to all servers at once. A signal with no route is refused."""
        results = dict.fromkeys(values, _NOT_WRITABLE)
        asked = (
            port.write({name: values[name] for name in names}, is_current)
            for port, names in _grouped(self.routes, values)
        )
        for answer in await asyncio.gather(*asked):
            results |= answer
        return results


@dataclass(frozen=True)
class RoutedHistory:
    """A History that gets each signal from the server that `routes` gives for it."""

    routes: Mapping[str, History]
    troubles: dict[str, float] = field(default_factory=dict)
    """Each reason why history was missing, and when it was first met, by the monotonic clock."""

    async def history(
        self, signals: Sequence[str], start: datetime, end: datetime
    ) -> dict[str, pd.Series]:
        """Return each signal's history, or an empty series if no server keeps it.

        Raises PartialHistoryError if a server gives none of its signals.
        """
        found, failures = dict.fromkeys(signals, good_series((), Scaling())), []
        for port, names in _grouped(self.routes, signals):
            try:
                found |= await port.history(names, start, end)
            except UnreachableError as error:
                self.troubles.setdefault(str(error), time.monotonic())
                rest = error.found if isinstance(error, PartialHistoryError) else {}
                found |= rest
                failures += [] if rest else [str(error)]
        found = {signal: standing_from(signal, each, start) for signal, each in found.items()}
        if failures:
            raise PartialHistoryError("; ".join(failures), found)
        return found


def _grouped(routes: Mapping[str, Port], signals: Iterable[str]) -> list[tuple[Port, list[str]]]:
    groups: dict[Port, list[str]] = {}
    for signal in signals:
        if signal in routes:
            groups.setdefault(routes[signal], []).append(signal)
    return list(groups.items())
