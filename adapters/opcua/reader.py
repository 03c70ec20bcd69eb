"""Current and past values of one server's tags."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from asyncua import ua

from adapters.opcua.address import OpcTag
from adapters.opcua.link import Link
from adapters.opcua.session import Session, content, is_good
from adapters.opcua.variables import trouble
from adapters.ports import Quality, Reading, UnreachableError
from adapters.samples import good_series

if TYPE_CHECKING:
    import pandas as pd

_VALUES_PER_REQUEST = 1000


class OpcReader:
    """Timestamps are not judged: they stand still on a healthy value that does not change."""

    def __init__(self, link: Link, tags: Mapping[str, OpcTag]) -> None:
        self._link, self._tags = link, tags

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        tags = [self._tags[signal] for signal in signals]
        try:
            async with (
                self._link.session(now) as session,
                asyncio.timeout(self._link.endpoint.timeout_s),
            ):
                answers = await session.read([tag.node for tag in tags], ua.AttributeIds.Value)
        except UnreachableError as error:
            return dict.fromkeys(signals, Reading(math.nan, Quality.UNREACHABLE, str(error)))
        return {
            signal: tag.scaling.reading(content(value))
            if is_good(value)
            else Reading(math.nan, Quality.BAD, trouble(session, tag.node, value))
            for signal, tag, (value,) in zip(signals, tags, answers, strict=True)
        }

    async def history(
        self, signals: Sequence[str], start: datetime, end: datetime
    ) -> dict[str, pd.Series]:
        series = {}
        for signal in signals:
            tag = self._tags[signal]
            async with self._link.session() as session:
                values, status = await _stored(session, tag, start, end)
            if not status.is_good():
                url = self._link.endpoint.url
                raise UnreachableError(f"{url}: no history of {signal}: {status.name}")
            stamped = ((each.SourceTimestamp or each.ServerTimestamp, each) for each in values)
            samples = ((at, content(each)) for at, each in stamped if at and start <= at < end)
            series[signal] = good_series(samples, tag.scaling)
        return series


async def _stored(
    session: Session, tag: OpcTag, start: datetime, end: datetime
) -> tuple[list[ua.DataValue], ua.StatusCode]:
    await session.read([], ua.AttributeIds.Value)  # refreshes the namespaces
    details = ua.ReadRawModifiedDetails(False, start, end, _VALUES_PER_REQUEST, False)
    values: list[ua.DataValue] = []
    resume = None
    while True:
        asked = ua.HistoryReadValueId(session.node_id(tag.node), ContinuationPoint=resume)
        request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, [asked])
        try:
            (result,) = await session.client.uaclient.history_read(request)
        except ua.UaStatusCodeError as error:
            return values, ua.StatusCode(error.code)
        page = getattr(result.HistoryData, "DataValues", None) or []
        values += page
        if (resume := result.ContinuationPoint) and result.StatusCode.is_good():
            continue
        # Some servers fill a page and offer no continuation.
        last = page[-1].SourceTimestamp if len(page) == _VALUES_PER_REQUEST else None
        if last is None or not details.StartTime < last < end:
            return values, result.StatusCode
        details.StartTime = last
