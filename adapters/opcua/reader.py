"""Read the current and the past values of an OPC UA server's tags."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import aclosing
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from asyncua import ua

from adapters.opcua.address import OpcTag
from adapters.opcua.link import OpcLink
from adapters.opcua.session import OpcSession, content, is_good, status_name
from adapters.opcua.variables import trouble
from adapters.ports import PartialHistoryError, Quality, Reading, UnreachableError
from adapters.samples import good_series

if TYPE_CHECKING:
    import pandas as pd

_VALUES_PER_REQUEST = 1000
_LONG_AGO = datetime(1970, 1, 1, tzinfo=UTC)
_NO_BOUND = ("BadBoundNotFound", "BadBoundNotSupported")  # Part 11 puts these in a bound's place

_Stamped = list[tuple[datetime, ua.DataValue]]


class OpcReader:
    """The Reader of one server's tags.

    Timestamps are not checked, since they stand still on a healthy value that does not change.
    """

    def __init__(self, link: OpcLink, tags: Mapping[str, OpcTag]) -> None:
        self._link, self._tags = link, tags

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        """Read the signals' current values. All are unreachable if the server is out of service."""
        tags = [self._tags[signal] for signal in signals]
        try:
            async with self._link.session(now) as session:
                answers = await session.read([tag.node for tag in tags], ua.AttributeIds.Value)
            if session.outage:
                raise UnreachableError(f"{self._link.endpoint.url}: {session.outage}")
        except UnreachableError as error:
            return dict.fromkeys(signals, Reading(math.nan, Quality.UNREACHABLE, str(error)))
        return {
            signal: tag.scaling.reading(content(value))
            if is_good(value)
            else Reading(math.nan, Quality.BAD, trouble(session, tag.node, value))
            for signal, tag, (value,) in zip(signals, tags, answers, strict=True)
        }


class OpcHistory:
    """The History of one server's tags. It holds a session only while it reads."""

    def __init__(self, link: OpcLink, tags: Mapping[str, OpcTag]) -> None:
        self._link, self._tags = link, tags

    async def history(
        self, signals: Sequence[str], start: datetime, end: datetime
    ) -> dict[str, pd.Series]:
        """Return each signal's good values in [start, end), after the last one before.

        Raises PartialHistoryError if the server refuses the history of some.
        """
        series, lacking = {}, {}
        async with aclosing(self._link), self._link.session(datetime.now(UTC)) as session:
            for signal in signals:
                tag = self._tags[signal]
                values, status = await _stored(session, tag, start, end, with_bounds=True)
                if _is_failure(status):  # some servers refuse the whole request for the bounds
                    values, status = await _stored(session, tag, start, end, with_bounds=False)
                if _is_failure(status):
                    lacking[signal] = status_name(status)
                    continue
                if all(at > start for at, _ in values):
                    values = await _last_before(session, tag, start) + values
                samples = ((at, content(each)) for at, each in values if at < end)
                series[signal] = good_series(samples, tag.scaling, signal)
        if lacking:
            raise PartialHistoryError.lacking(self._link.endpoint.url, lacking, series)
        return series


async def _stored(
    session: OpcSession, tag: OpcTag, start: datetime, end: datetime, with_bounds: bool
) -> tuple[_Stamped, ua.StatusCode]:
    await session.read([], ua.AttributeIds.Value)  # refreshes the namespaces
    details = ua.ReadRawModifiedDetails(False, start, end, _VALUES_PER_REQUEST, with_bounds)
    values: _Stamped = []
    resume = None
    while True:
        result = await _page(session, tag, details, resume)
        page = _values_in(result)
        values += _stamped(page)
        if (resume := result.ContinuationPoint) and result.StatusCode.is_good():
            continue
        # Some servers fill a page and offer no continuation.
        last = page[-1].SourceTimestamp if len(page) >= _VALUES_PER_REQUEST else None
        if last is None or not details.StartTime < last < end:
            return values, result.StatusCode
        details.StartTime, details.ReturnBounds = last, False


async def _last_before(session: OpcSession, tag: OpcTag, start: datetime) -> _Stamped:
    """Read backwards for the last value before `start`, on a server that gives no bounds."""
    details = ua.ReadRawModifiedDetails(False, start, _LONG_AGO, 1, False)
    result = await _page(session, tag, details, None)
    if result.ContinuationPoint:  # a server has few of these
        await _page(session, tag, details, result.ContinuationPoint, release=True)
    earlier = [(at, each) for at, each in _stamped(_values_in(result)) if at < start]
    return sorted(earlier, key=lambda pair: pair[0])[-1:]


async def _page(
    session: OpcSession,
    tag: OpcTag,
    details: ua.ReadRawModifiedDetails,
    resume: bytes | None,
    release: bool = False,
) -> ua.HistoryReadResult:
    asked = ua.HistoryReadValueId(session.node_id(tag.node), ContinuationPoint=resume)
    request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, release, [asked])
    try:
        results = await session.client.uaclient.history_read(request)
    except ua.UaStatusCodeError as error:
        return ua.HistoryReadResult(ua.StatusCode(error.code))
    return results[0] if results else ua.HistoryReadResult(ua.StatusCode("BadUnexpectedError"))


def _values_in(result: ua.HistoryReadResult) -> list[ua.DataValue]:
    return getattr(result.HistoryData, "DataValues", None) or []


def _stamped(page: list[ua.DataValue]) -> _Stamped:
    return [
        (at, each)
        for each in page
        if (at := each.SourceTimestamp or each.ServerTimestamp)
        and status_name(each.StatusCode) not in _NO_BOUND
    ]


def _is_failure(status: ua.StatusCode) -> bool:
    return not status.is_good() and status_name(status) != "BadNoData"
