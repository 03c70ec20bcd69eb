"""Open the ports that the daemon reads, writes and records through, as the site file says."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, TypeVar

from adapters.influx.address import InfluxTag
from adapters.influx.reader import InfluxReader
from adapters.opcua.address import OpcTag, is_on_this_machine
from adapters.opcua.link import OpcLink
from adapters.opcua.reader import OpcHistory, OpcReader
from adapters.opcua.writer import OpcWriter
from adapters.ports import Reader, Writer
from adapters.routing import RoutedHistory, RoutedReader, RoutedWriter
from adapters.signals import LEVELS, split
from daemon.site.derived.paths import spool_path
from daemon.site.derived.signals import is_written
from daemon.site.derived.tags import listed_signals, locate, locate_history
from twin.errors import InputError

if TYPE_CHECKING:
    from adapters.influx.recorder import InfluxRecorder
    from daemon.site.model import Site

Places = Mapping[str, OpcTag | InfluxTag | None]
Port = TypeVar("Port")

OTHER_KIND = "simulator"
_HISTORY_ALARM_S = 3600  # a node may never have had history, so the alarm must not stand for ever


@dataclass(frozen=True)
class Connections:
    """The open ports of a site. Those that were not asked for or configured are None."""

    reader: Reader
    writer: Writer | None
    history: RoutedHistory | None
    recorder: InfluxRecorder | None
    links: Mapping[str, OpcLink]

    def warnings(self, now: datetime) -> dict[str, str]:
        """Return the troubles that no reading shows, each under a key that lasts as long as it
        does.
        """
        found = {
            f"certificate.{name}": f"OPC UA server {name}: {'; '.join(expiries)}"
            for name, link in self.links.items()
            if (expiries := link.expiries(now))
        }
        if others := [name for name, link in self.links.items() if link.is_other_kind]:
            found[OTHER_KIND] = (
                f"Hydrohelm does not use {', '.join(others)}, because the simulated PLC and the "
                "real plant must not be mixed. Point all servers at the same one of the two, and "
                "restart the daemon"
            )
        if self.recorder and (trouble := self.recorder.trouble):
            found["influx"] = f"Recording to InfluxDB has a problem: {trouble}"
        since_s = self.history.troubles if self.history else {}
        if new := [why for why in since_s if time.monotonic() - since_s[why] < _HISTORY_ALARM_S]:
            found["history"] = (
                f"History cannot be read, so the journal's readings are used: {'; '.join(new)}"
            )
        return found


@asynccontextmanager
async def connect(
    site: Site,
    signals: Iterable[str],
    *,
    write: bool = False,
    record: bool = False,
    simulated: bool | None = None,
) -> AsyncIterator[Connections]:
    """Open ports for `signals` and for all that `[tags]` lists.

    No server is called until it is needed. `simulated` says whether every server must be the
    simulated PLC, or none may be.
    """
    wanted = list(dict.fromkeys([*signals, *listed_signals(site)]))
    current = {signal: locate(site, signal) for signal in wanted}
    past = {signal: locate_history(site, signal) for signal in wanted}
    async with AsyncExitStack() as stack:
        links = _links(site, stack, simulated)
        writer = _writer(site, links, current) if write else None
        # History has connections of its own, so that a long read never holds up dispatch.
        histories = _readers(site, _links(site, stack, simulated), past, OpcHistory, stack)
        yield Connections(
            RoutedReader(_readers(site, links, current, OpcReader, stack)),
            writer,
            RoutedHistory(histories) if histories else None,
            _recorder(site, stack) if record else None,
            links,
        )


def writable_tags(site: Site, places: Places) -> dict[str, OpcTag]:
    """Return the tags that control may write. Raise InputError where writing would be unsafe."""
    tags = {signal: tag for signal, tag in places.items() if isinstance(tag, OpcTag)}
    written = {signal: tag for signal, tag in tags.items() if is_written(site, signal)}
    for name in sorted({tag.server for tag in written.values()}):
        server = site.opcua[name]
        if not (
            server.is_secured or server.allow_unsecured_control or is_on_this_machine(server.url)
        ):
            raise InputError(
                f"opcua.{name}: control of another machine needs a secured link (see `hydrohelm "
                "cert --help`), or else allow_unsecured_control = true"
            )
    writers: dict[tuple[str, object], str] = {}
    for signal, tag in written.items():
        first = writers.setdefault((site.opcua[tag.server].url, tag.node), signal)
        if first != signal:
            raise InputError(f"tags.{signal}: {first} is written to the same node, {tag.node}")
    for signal, tag in tags.items():
        writer = writers.get((site.opcua[tag.server].url, tag.node), signal)
        if writer != signal and split(signal)[1] in ("level", *LEVELS):
            raise InputError(f"tags.{signal}: {writer} is written to the same node, {tag.node}")
    return written


def _links(site: Site, stack: AsyncExitStack, simulated: bool | None) -> dict[str, OpcLink]:
    links = {name: OpcLink(server.endpoint(), simulated) for name, server in site.opcua.items()}
    for link in links.values():
        stack.push_async_callback(link.aclose)
    return links


def _readers(
    site: Site,
    links: Mapping[str, OpcLink],
    places: Places,
    kind: Callable[[OpcLink, Mapping[str, OpcTag]], Port],
    stack: AsyncExitStack,
) -> dict[str, Port | InfluxReader]:
    nodes = {signal: tag for signal, tag in places.items() if isinstance(tag, OpcTag)}
    series = {signal: tag for signal, tag in places.items() if isinstance(tag, InfluxTag)}
    servers = {name: kind(link, nodes) for name, link in links.items()}
    routes: dict[str, Port | InfluxReader]
    routes = {signal: servers[tag.server] for signal, tag in nodes.items()}
    if series and site.influx:
        influx = InfluxReader(site.influx.address(), series)
        stack.push_async_callback(influx.close)
        routes |= dict.fromkeys(series, influx)
    return routes


def _writer(site: Site, links: Mapping[str, OpcLink], places: Places) -> Writer:
    tags = writable_tags(site, places)
    servers = {name: OpcWriter(link, tags) for name, link in links.items()}
    return RoutedWriter({signal: servers[tag.server] for signal, tag in tags.items()})


def _recorder(site: Site, stack: AsyncExitStack) -> InfluxRecorder | None:
    if site.influx is None or not site.influx.record:
        return None
    from adapters.influx.recorder import InfluxRecorder  # its client library is slow to import

    influx, spool = site.influx, spool_path(site)
    ahead = influx.version < 3 if influx.record_ahead is None else influx.record_ahead
    recorder = InfluxRecorder(influx.address(), spool, round(influx.spool_limit_mb * 1e6), ahead)
    stack.push_async_callback(asyncio.to_thread, recorder.close)
    return recorder
