"""A blocking client for the tests, over our reader and writer."""

import asyncio
from contextlib import contextmanager
from datetime import UTC, datetime

from adapters.opcua.address import Endpoint, NodeAddress, OpcTag
from adapters.opcua.link import OpcLink
from adapters.opcua.reader import OpcHistory, OpcReader
from adapters.opcua.writer import OpcWriter
from adapters.scaling import Scaling
from tests.servers.process import PATIENCE_S

NOW = datetime(2024, 1, 1, tzinfo=UTC)


def tag(name, type=None, namespace="urn:plant", **scaling):
    return OpcTag("plc", NodeAddress(namespace, name), Scaling(**scaling), type)


class Client:
    def __init__(self, runner, link, tags):
        self.run, self.link = runner.run, link
        self.tags = {each.node.identifier: each for each in tags}
        self._reader, self._writer = OpcReader(link, self.tags), OpcWriter(link, self.tags)

    def connect(self):
        async def connect():
            await self.link._connected(NOW)

        self.run(connect())

    def read(self, now=NOW):
        return self.run(self._reader.read(list(self.tags), now))

    def reading(self, now=NOW):
        (only,) = self.read(now).values()
        return only

    def write(self, values):
        return self.run(self._writer.write(values))

    def history(self, start, end):
        return self.run(OpcHistory(self.link, self.tags).history(list(self.tags), start, end))


@contextmanager
def client_of(url, *tags, timeout_s=PATIENCE_S, **security):
    with asyncio.Runner() as runner:
        client = Client(runner, OpcLink(Endpoint(url, timeout_s, **security)), tags)
        try:
            yield client
        finally:
            runner.run(client.link.aclose())
