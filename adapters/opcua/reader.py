"""The current values of a server's tags."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime

from asyncua import ua

from adapters.opcua.address import OpcTag
from adapters.opcua.link import Link
from adapters.opcua.session import content, is_good
from adapters.opcua.variables import trouble
from adapters.ports import Quality, Reading, UnreachableError


class OpcReader:
    """Timestamps are not judged: they stand still on a healthy value that does not change."""

    def __init__(self, link: Link, tags: Mapping[str, OpcTag]) -> None:
        self._link, self._tags = link, tags

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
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
