"""Current, past and future values by InfluxQL, which every version answers."""

from __future__ import annotations

import asyncio
import json
import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import httpx

from adapters.influx.address import Database, InfluxTag
from adapters.influx.http import client_settings, explain, refusal
from adapters.ports import Quality, Reading, UnreachableError
from adapters.samples import good_series

if TYPE_CHECKING:
    import pandas as pd

Samples = list[tuple[datetime, object]]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPAN = timedelta(days=1)  # InfluxDB 3 Core answers for about three days at most
_STATEMENTS_PER_REQUEST = 20  # keeps a URL under the 8 kB that proxies allow
_REQUESTS_AT_ONCE = 4
_HISTORY_TIMEOUT_S = 30.0
_AMBIGUOUS = "several series match; add labels to `where` until one is left"


class InfluxReader:
    def __init__(self, database: Database, tags: Mapping[str, InfluxTag]) -> None:
        self._database, self._tags = database, tags
        self._client = httpx.AsyncClient(**client_settings(database))
        self._turns = asyncio.Semaphore(_REQUESTS_AT_ONCE)

    async def close(self) -> None:
        await self._client.aclose()

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        size = 1 if self._database.version == 3 else _STATEMENTS_PER_REQUEST
        batches = [signals[start : start + size] for start in range(0, len(signals), size)]
        answers = await asyncio.gather(*(self._read_batch(batch, now) for batch in batches))
        return {signal: reading for answer in answers for signal, reading in answer.items()}

    async def history(
        self, signals: Sequence[str], start: datetime, end: datetime
    ) -> dict[str, pd.Series]:
        return {signal: await self._history(signal, start, end) for signal in signals}

    async def _read_batch(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        """Bounded on both sides, as the last point may be years old, or tomorrow's price."""
        tags = [self._tags[signal] for signal in signals]
        bound: dict[str, str] = {}
        after = now + timedelta(microseconds=1)
        statements = [
            _select(tag, now - timedelta(seconds=tag.max_age_s), after, bound)
            + " ORDER BY time DESC LIMIT 1"
            for tag in tags
        ]
        try:
            results = await self._query(statements, bound, self._database.timeout_s)
        except UnreachableError as error:
            return dict.fromkeys(signals, Reading(math.nan, Quality.UNREACHABLE, str(error)))
        return dict(zip(signals, map(_latest, tags, results), strict=True))

    async def _history(self, signal: str, start: datetime, end: datetime) -> pd.Series:
        tag, samples = self._tags[signal], Samples()
        timeout_s = max(self._database.timeout_s, _HISTORY_TIMEOUT_S)
        while start < end:
            bound: dict[str, str] = {}
            statement = _select(tag, start, min(start + _SPAN, end), bound)
            (found,) = await self._query([statement], bound, timeout_s)
            # Series that follow one another are one sensor whose labels changed.
            found.sort(key=lambda series: series[0][0])
            if any(earlier[-1][0] >= later[0][0] for earlier, later in pairwise(found)):
                raise UnreachableError(f"{self._database.url}: {signal}: {_AMBIGUOUS}")
            samples += (sample for series in found for sample in series)
            start += _SPAN
        return good_series(samples, tag.scaling)

    async def _query(
        self, statements: Sequence[str], bound: Mapping[str, str], timeout_s: float
    ) -> list[list[Samples]]:
        """For each statement, the series that it found."""
        query = {"db": self._database.name, "q": ";".join(statements), "epoch": "ms"}
        if bound:
            query["params"] = json.dumps(bound)
        try:
            async with asyncio.timeout(timeout_s), self._turns:
                response = await self._client.get("query", params=query, timeout=timeout_s)
            return _parse(response, len(statements))
        except (httpx.HTTPError, TimeoutError, UnreachableError) as error:
            raise UnreachableError(f"{self._database.url}: {explain(error)}") from error


def _select(tag: InfluxTag, start: datetime, end: datetime, bound: dict[str, str]) -> str:
    """Label values are added to `bound`, and never enter the statement."""
    conditions = [f"time >= '{_instant(start)}'", f"time < '{_instant(end)}'"]
    for label, value in tag.where.items():
        name = f"p{len(bound)}"
        bound[name] = value
        conditions.append(f"{_quoted(label)} = ${name}")
    source = f"{_quoted(tag.field)} FROM {_quoted(tag.measurement)}"
    return f"SELECT {source} WHERE {' AND '.join(conditions)} GROUP BY *"


def _quoted(name: str) -> str:
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


def _instant(at: datetime) -> str:
    return f"{at.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"


def _parse(response: httpx.Response, statements: int) -> list[list[Samples]]:
    if not response.is_success:
        raise UnreachableError(refusal(response.status_code, response.content))
    found: list[list[Samples]] = [[] for _ in range(statements)]
    try:
        body = response.json()
        for result in [body] if "error" in body else body["results"]:
            if "error" in result:  # such as a missing database, which comes with HTTP 200
                raise UnreachableError(str(result["error"]))
            for series in result.get("series", []):
                if series.get("partial"):
                    raise UnreachableError("the answer was cut short by the server's max-row-limit")
                found[result.get("statement_id", 0)] += filter(None, [_samples(series)])
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise UnreachableError("the answer is not InfluxDB's") from error
    return found


def _samples(series: Mapping[str, Any]) -> Samples:
    return [(_EPOCH + timedelta(milliseconds=ms), raw) for ms, raw in series.get("values", [])]


def _latest(tag: InfluxTag, found: list[Samples]) -> Reading:
    if not found:
        return Reading(math.nan, Quality.STALE, f"no value in the last {tag.max_age_s:g} s")
    if len(found) > 1:
        return Reading(math.nan, Quality.BAD, _AMBIGUOUS)
    return tag.scaling.reading(found[0][0][1])
