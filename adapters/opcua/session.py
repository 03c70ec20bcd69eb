"""One open OPC UA session, and the meaning of the statuses that it returns."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from asyncua import ua
from asyncua.client.ua_client import UaClientState

from adapters.opcua.address import Endpoint, NodeAddress
from adapters.opcua.client import AbandonedSessions, ResumingClient
from adapters.opcua.handshake import open_client

T = TypeVar("T")

_LARGEST_BATCH = 1000  # where the server states no limit, as message sizes are limited too
_LIMITS = (
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
)
_NAMESPACES = ua.ObjectIds.Server_NamespaceArray
WITH_EACH_READ = (
    ua.ObjectIds.Server_ServerStatus_State,
    ua.ObjectIds.Server_ServiceLevel,
    _NAMESPACES,
)
_OUT_OF_SERVICE = {0: "maintenance", 1: "no data"}  # Part 4, ServiceLevel
_CODE_BITS = 0xFFFF0000  # the rest of a status are flags, such as for a value at its limit
_FORCED = "GoodLocalOverride"


@dataclass
class OpcSession:
    """An open session that finds namespaces by URI and splits requests to the server's limits."""

    client: ResumingClient
    namespaces: list[str]
    per_read: int = 1
    per_write: int = 1
    per_browse: int = 1
    round_trip_s: float = 0.0
    """How long the last read request took."""
    namespaces_read_s: float = 0.0
    """When the namespaces were last confirmed, by the monotonic clock."""
    outage: str = ""
    """How the server said, with the last read, that it has no current values."""

    @classmethod
    async def open(cls, endpoint: Endpoint, leftovers: AbandonedSessions) -> Self:
        """Connect, and read the server's namespaces and its limits on requests."""
        session = cls(await open_client(endpoint, leftovers), [])
        try:
            *limits, table = await session.read_raw(list(map(_standard, (*_LIMITS, _NAMESPACES))))
        except BaseException:
            await session.client.hang_up()
            raise
        session.per_read, session.per_write, session.per_browse = (
            min(content(limit) or _LARGEST_BATCH, _LARGEST_BATCH) for limit in limits
        )
        session.namespaces = content(table) or []
        return session

    @property
    def is_open(self) -> bool:
        """Whether the client is still connected."""
        return self.client.state is UaClientState.CONNECTED and not self.client.is_cut

    def allow(self, timeout_s: float) -> None:
        """Set the time-out of each request. One on the whole would fail a slow link that works."""
        self.client.uaclient.protocol.timeout = timeout_s

    def node_id(self, address: NodeAddress) -> ua.NodeId:
        """Return an address's node id, or the null id if the server lacks its namespace."""
        if address.namespace not in self.namespaces:
            return ua.NodeId()
        return ua.NodeId(address.identifier, self.namespaces.index(address.namespace))

    def address(self, node: ua.NodeId) -> NodeAddress:
        """Return the address of a node id, with its namespace's URI in place of the index."""
        return NodeAddress(self.namespaces[node.NamespaceIndex], node.Identifier)

    async def read(
        self, addresses: Sequence[NodeAddress], *attributes: ua.AttributeIds
    ) -> list[list[ua.DataValue]]:
        """Read these attributes of each address, with their statuses.

        The namespace table is read too, since a server may renumber it without disconnecting. So is
        the server's state, since a server that is out of service may go on giving its last values
        as good.
        """
        for _ in range(2):
            nodes = map(self.node_id, addresses)
            asked = [ua.ReadValueId(node, attribute) for node in nodes for attribute in attributes]
            asked += map(_standard, WITH_EACH_READ)
            *values, state, service_level, table = await self.read_raw(asked)
            self.outage = _outage(content(state), content(service_level))
            if (namespaces := content(table) or []) == self.namespaces:
                self.namespaces_read_s = time.monotonic()
                return list(batches(values, len(attributes)))
            self.namespaces = namespaces
        raise ConnectionError("the server keeps changing its namespaces")

    async def read_raw(self, asked: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """Read by node id, in as many requests as the server's limit calls for."""
        values: list[ua.DataValue] = []
        for batch in batches(asked, self.per_read):
            request = ua.ReadParameters(0, ua.TimestampsToReturn.Neither, batch)
            began_s = time.monotonic()
            values += await self.client.uaclient.read(request)
            self.round_trip_s = time.monotonic() - began_s
        if len(values) != len(asked):
            raise ConnectionError(f"the server answered {len(values)} of {len(asked)} reads")
        return values


def batches(items: Sequence[T], size: int) -> Iterator[list[T]]:
    """Split items into lists of at most `size`."""
    return (list(items[start : start + size]) for start in range(0, len(items), size))


def is_good(value: ua.DataValue) -> bool:
    """Tell whether a value's status is good or absent. An uncertain or forced value is not good."""
    status = value.StatusCode
    return status is None or (status.is_good() and status_name(status) != _FORCED)


def status_name(status: ua.StatusCode | None) -> str:
    """Return the standard name of a status, ignoring its flag bits."""
    return "Good" if status is None else str(ua.StatusCode(status.value & _CODE_BITS).name)


def status_words(value: ua.DataValue) -> str:
    """Return a value's status for a message."""
    name = status_name(value.StatusCode)
    return f"{name} (the value is forced)" if name == _FORCED else name


def content(value: ua.DataValue) -> Any:
    """Return what a value holds if it is good, and else None."""
    return value.Value.Value if value.Value is not None and is_good(value) else None


def _outage(state: object, service_level: object) -> str:
    """A server that gives neither is taken to be in service."""
    said = []
    if isinstance(state, int) and state != ua.ServerState.Running:
        names = {each.value: each.name for each in ua.ServerState}
        said.append(f"the state {names.get(state, state)}")
    if isinstance(service_level, int) and service_level in _OUT_OF_SERVICE:
        said.append(f"ServiceLevel {service_level} ({_OUT_OF_SERVICE[service_level]})")
    return f"the server reports {' and '.join(said)}, so its values are not used" if said else ""


def _standard(number: int) -> ua.ReadValueId:
    return ua.ReadValueId(ua.NodeId(number), ua.AttributeIds.Value)
