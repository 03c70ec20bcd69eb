"""Read current, past and future values by InfluxQL, which every version of InfluxDB answers."""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import httpx

from adapters.influx.address import InfluxDatabase, InfluxTag
from adapters.influx.http import client_settings, explain, refusal
from adapters.masking import masked_reply
from adapters.ports import PartialHistoryError, Quality, Reading, UnreachableError
from adapters.samples import good_series

if TYPE_CHECKING:
    import pandas as pd

Samples = list[tuple[datetime, object]]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPAN = timedelta(days=1)  # InfluxDB 3 Core answers for about three days at most
_LOOK_BACK_STEP, _LOOK_BACK_STEPS = timedelta(days=2), 30  # in version 3, for the same reason
_LAST_ONLY = " ORDER BY time DESC LIMIT 1"
_STATEMENTS_PER_REQUEST = 20  # keeps a URL under the 8 kB that proxies allow
_REQUESTS_AT_ONCE = 4
_HISTORY_TIMEOUT_S = 30.0
_TEXT = "'"
_AMBIGUOUS = "several series match; add labels to `where` until one is left"


class InfluxReader:
    """The Reader and History of the signals in one InfluxDB database."""

    def __init__(self, database: InfluxDatabase, tags: Mapping[str, InfluxTag]) -> None:
        self._database, self._tags = database, tags
        self._client = httpx.AsyncClient(**client_settings(database))
        self._answers: dict[str, list[Samples] | UnreachableError] = {}
        self._round: asyncio.Task[None] | None = None

    async def close(self) -> None:
        """Cancel the queries that are under way, and close the connections."""
        if self._round:
            self._round.cancel()
            await asyncio.wait([self._round])
        await self._client.aclose()

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        """Return each signal's latest value, if that is fresh.

        Only the first round of queries is waited out. If a later round is slow, it goes on in the
        background, and the previous answers serve for as long as they are fresh.
        """
        while True:
            is_known = self._answers.keys() >= set(signals)
            if self._round is None or self._round.done():
                self._round = asyncio.create_task(self._ask_for(signals, now))
            await asyncio.wait(
                [self._round], timeout=self._database.timeout_s if is_known else None
            )
            if self._round.done():
                self._round.result()
            if self._answers.keys() >= set(signals):
                return {s: _latest(self._tags[s], self._answers[s], now) for s in signals}

    async def history(
        self, signals: Sequence[str], start: datetime, end: datetime
    ) -> dict[str, pd.Series]:
        """Return each signal's good values in [start, end), after the last one before.

        Raises PartialHistoryError if several series match a signal.
        """
        found = {signal: await self._history(signal, start, end) for signal in signals}
        series = {signal: each for signal, each in found.items() if each is not None}
        if unclear := [signal for signal in signals if signal not in series]:
            causes = dict.fromkeys(unclear, _AMBIGUOUS)
            raise PartialHistoryError.lacking(self._database.url, causes, series)
        return series

    async def _ask_for(self, signals: Sequence[str], now: datetime) -> None:
        """Query the latest values, within a window: the last may be years old, or tomorrow's."""
        size = 1 if self._database.version == 3 else _STATEMENTS_PER_REQUEST
        waiting = deque(signals[start : start + size] for start in range(0, len(signals), size))
        after = now + timedelta(microseconds=1)

        async def ask_in_turn() -> None:
            while waiting:
                batch = waiting.popleft()
                statements = [
                    _select(tag, now - timedelta(seconds=tag.max_age_s), after) + _LAST_ONLY
                    for tag in map(self._tags.__getitem__, batch)
                ]
                try:
                    results = await self._query(statements, self._database.timeout_s)
                    self._answers |= zip(batch, results, strict=True)
                except UnreachableError as error:
                    self._answers |= dict.fromkeys(batch, error)
                    # A silent server would otherwise take a time-out over each batch.
                    while waiting and not isinstance(error.__cause__, UnreachableError):
                        self._answers |= dict.fromkeys(waiting.popleft(), error)

        await asyncio.gather(*(ask_in_turn() for _ in range(_REQUESTS_AT_ONCE)))

    async def _history(self, signal: str, start: datetime, end: datetime) -> pd.Series | None:
        """Return one signal's history, or None if several series match."""
        tag, timeout_s = self._tags[signal], max(self._database.timeout_s, _HISTORY_TIMEOUT_S)
        first, samples = start, Samples()
        while start < end:
            (found,) = await self._query([_select(tag, start, min(start + _SPAN, end))], timeout_s)
            # Series that follow one another are one sensor whose labels changed.
            found.sort(key=lambda series: series[0][0])
            if any(earlier[-1][0] >= later[0][0] for earlier, later in pairwise(found)):
                return None
            samples += (sample for series in found for sample in series)
            start += _SPAN
        if not samples or samples[0][0] > first:
            if (earlier := await self._last_before(tag, first, timeout_s)) is None:
                return None
            samples[:0] = earlier
        return good_series(samples, tag.scaling, signal)

    async def _last_before(
        self, tag: InfluxTag, start: datetime, timeout_s: float
    ) -> Samples | None:
        """Return at most one sample before `start`, or None if several series match."""
        edges = [start, _EPOCH]
        if self._database.version == 3:
            edges = [start - k * _LOOK_BACK_STEP for k in range(_LOOK_BACK_STEPS + 1)]
        for later, earlier in pairwise(edges):
            statement = _select(tag, earlier, later)
            (ends,) = await self._query([statement + _LAST_ONLY], timeout_s)
            ends.sort(key=lambda series: series[0][0])
            if len(ends) > 1:  # the newest must have begun after the others ended
                (beginnings,) = await self._query([statement + " LIMIT 1"], timeout_s)
                if not any(each[0][0] > ends[-2][0][0] for each in beginnings):
                    return None
            if ends:
                return ends[-1]
        return []

    async def _query(self, statements: Sequence[str], timeout_s: float) -> list[list[Samples]]:
        """For each statement, the series that it found."""
        database = self._database
        query = {**database.in_version_1, "q": ";".join(statements), "epoch": "ms"}
        try:
            async with asyncio.timeout(timeout_s):
                response = await self._client.get("query", params=query, timeout=timeout_s)
        except (httpx.HTTPError, TimeoutError) as error:
            raise UnreachableError(f"{database.url}: {explain(database, error)}") from None
        try:
            return _parse(database, response, len(statements))
        except UnreachableError as error:
            raise UnreachableError(f"{database.url}: {error}") from error


def _select(tag: InfluxTag, start: datetime, end: datetime) -> str:
    """Build a query. Labels are quoted, since InfluxDB 3 long ignored parameters on this route."""
    conditions = [f"time >= '{_instant(start)}'", f"time < '{_instant(end)}'"]
    conditions += (f"{_quoted(name)} = {_quoted(text, _TEXT)}" for name, text in tag.where.items())
    source = f"{_quoted(tag.field)} FROM {_quoted(tag.measurement)}"
    return f"SELECT {source} WHERE {' AND '.join(conditions)} GROUP BY *"


def _quoted(text: str, mark: str = '"') -> str:
    """Quote text with the three escapes that the parsers of all versions know."""
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark).replace("\n", "\\n") + mark


def _instant(at: datetime) -> str:
    return f"{at.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"


def _parse(
    database: InfluxDatabase, response: httpx.Response, statements: int
) -> list[list[Samples]]:
    if not response.is_success:
        raise UnreachableError(refusal(database, response))
    found: list[list[Samples]] = [[] for _ in range(statements)]
    try:
        body = response.json()
        for result in [body] if "error" in body else body["results"]:
            if "error" in result:  # such as a missing database, which comes with HTTP 200
                raise UnreachableError(masked_reply(str(result["error"]), database.secrets))
            for series in result.get("series", []):
                if series.get("partial"):
                    raise UnreachableError("the answer was cut short by the server's max-row-limit")
                found[result.get("statement_id", 0)] += filter(None, [_samples(series)])
    except (ValueError, LookupError, TypeError, AttributeError):
        words = f"the answer is not InfluxDB's ({refusal(database, response)})"
        raise UnreachableError(words) from None
    return found


def _samples(series: Mapping[str, Any]) -> Samples:
    return [(_EPOCH + timedelta(milliseconds=ms), raw) for ms, raw in series.get("values", [])]


def _latest(tag: InfluxTag, found: list[Samples] | UnreachableError, now: datetime) -> Reading:
    if isinstance(found, UnreachableError):
        return Reading(math.nan, Quality.UNREACHABLE, str(found))
    found = [each for each in found if (now - each[0][0]).total_seconds() <= tag.max_age_s]
    if not found:
        return Reading(math.nan, Quality.STALE, f"no value in the last {tag.max_age_s:g} s")
    if len(found) > 1:
        return Reading(math.nan, Quality.BAD, _AMBIGUOUS)
    return tag.scaling.reading(found[0][0][1])
