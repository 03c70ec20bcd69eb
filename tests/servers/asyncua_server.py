"""asyncua's server on a thread, behind a relay that can stall or cut the line."""

import asyncio
import socket
import threading
from contextlib import suppress

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from tests.servers.process import PATIENCE_S, free_port


class AsyncuaServer:
    def __init__(self):
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.writes = []  # every WriteValue that a client sent
        self.connections = 0
        self.mute_after_write = False
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._lines = set()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE_S)

    def add(self, name, value, kind, writable=True, namespace="urn:plant"):
        async def add():
            index = await self.server.register_namespace(namespace)
            variant = ua.Variant(value, ua.VariantType[kind])
            objects = self.server.nodes.objects
            node = await objects.add_variable(ua.NodeId(name, index), f"{index}:{name}", variant)
            await node.set_writable(writable)
            return node

        return self.call(add())

    def put(self, node, value, kind, status="Good", flags=0, **stamps):
        code = ua.StatusCode(getattr(ua.StatusCodes, status) | flags)
        data = ua.DataValue(ua.Variant(value, ua.VariantType[kind]), code, **stamps)
        self.call(self.server.write_attribute_value(node.nodeid, data))

    def historise(self, node, values):
        """`values` are DataValues in time order. The public way to store one is to write it."""

        async def historise():
            await self.server.write_attribute_value(node.nodeid, values[0])
            await self.server.historize_node_data_change(node, period=None)
            for value in values[1:]:
                await self.server.write_attribute_value(node.nodeid, value)
            while len(await node.read_raw_history(return_bounds=False)) < len(values):
                await asyncio.sleep(0.01)

        self.call(historise())

    def get(self, node):
        return self.call(node.read_value())

    def swap_namespaces(self, first, second):
        table = self.server.nodes.namespace_array
        swapped = {first: second, second: first}
        self.call(table.write_value([swapped.get(uri, uri) for uri in self.get(table)]))

    def stall(self):
        self._loop.call_soon_threadsafe(self._answering.clear)

    def resume(self):
        self.mute_after_write = False
        self._loop.call_soon_threadsafe(self._answering.set)

    def cut(self):
        async def cut():
            for line in list(self._lines):
                line.transport.abort()

        self.call(cut())

    async def _start(self):
        self._inner_port, self._answering = free_port(), asyncio.Event()
        self._answering.set()
        self.server = Server()
        await self.server.init()
        self.server.set_endpoint(f"opc.tcp://127.0.0.1:{self._inner_port}")
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.server.subscribe_server_callback(CallbackType.PostWrite, self._written)
        await self.server.start()
        self._relay = await asyncio.start_server(self._serve, "127.0.0.1", self.port)

    def _written(self, event, _):
        if event.is_external:
            self.writes += event.request_params.NodesToWrite
            if self.mute_after_write:
                self._answering.clear()

    async def _serve(self, from_client, to_client):
        self.connections += 1
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._inner_port)
        self._lines |= {to_client, to_server}
        await asyncio.gather(
            self._copy(from_client, to_server, None),
            self._copy(from_server, to_client, self._answering),
        )
        self._lines -= {to_client, to_server}

    async def _copy(self, source, sink, gate):
        with suppress(ConnectionError):
            while data := await source.read(65536):
                if gate:
                    await gate.wait()
                sink.write(data)
        sink.close()

    async def _stop(self):
        self._relay.close()
        await self.server.stop()
        while self._lines:
            await asyncio.sleep(0.01)

    def __enter__(self):
        self._thread.start()
        self.call(self._start())
        return self

    def __exit__(self, *_):
        self.resume()
        self.cut()
        self.call(self._stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def silent_listener():
    """A port that accepts connections and never answers."""
    return socket.create_server(("127.0.0.1", 0), backlog=128)
