"""List the variables that an OPC UA server offers."""

from collections.abc import Sequence
from contextlib import aclosing

from asyncua import ua

from adapters.opcua.address import Endpoint, NodeAddress
from adapters.opcua.link import OpcLink
from adapters.opcua.session import OpcSession, is_good
from adapters.opcua.variables import Variable, describe, trouble
from twin.errors import InputError

_OUT_OF_ROOM = ("BadNoContinuationPoints", "BadContinuationPointInvalid")
_DANGLING = "BadNodeIdUnknown"


async def browse(
    endpoint: Endpoint, under: NodeAddress | None, wanted: str, limit: int
) -> tuple[list[tuple[str, Variable]], dict[str, str]]:
    """Return up to `limit` variables whose path or id contains `wanted`, with their paths.

    The second result has the paths below which the server would not show everything, with the
    reason.
    """
    async with aclosing(OpcLink(endpoint)) as link, link.session() as session:
        paths, hidden = await _walk(session, await _root(session, under), wanted.casefold(), limit)
        variables = await describe(session, list(paths)[:limit])
    found = ((paths[each.node], each) for each in variables)
    return sorted(found, key=lambda pair: pair[0]), hidden


async def _root(session: OpcSession, under: NodeAddress | None) -> ua.NodeId:
    if under is None:
        return ua.NodeId(ua.ObjectIds.ObjectsFolder)
    ((node_class,),) = await session.read([under], ua.AttributeIds.NodeClass)
    if not is_good(node_class):
        raise InputError(f"{under}: {trouble(session, under, node_class)}")
    return session.node_id(under)


async def _walk(
    session: OpcSession, root: ua.NodeId, wanted: str, limit: int
) -> tuple[dict[NodeAddress, str], dict[str, str]]:
    paths, frontier, found = {root: ""}, [root], dict[NodeAddress, str]()
    hidden = {}
    while frontier and len(found) < limit:
        parents, frontier = frontier[: session.per_browse], frontier[session.per_browse :]
        answers = await _children(session, parents)
        for parent, (references, status) in zip(parents, answers, strict=True):
            if status.name in _OUT_OF_ROOM:  # which a server has for one node at least
                ((references, status),) = await _children(session, [parent])
            if not status.is_good() and status.name != _DANGLING:
                hidden[paths[parent][1:] or "/"] = str(status.name)
            for child in references:
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                if node in paths or not _belongs_to_plant(session, child):
                    continue
                paths[node] = f"{paths[parent]}/{child.BrowseName.Name}"
                frontier.append(node)
                is_wanted = wanted in f"{paths[node]} {node.Identifier}".casefold()
                if is_wanted and child.NodeClass == ua.NodeClass.Variable:
                    found[session.address(node)] = paths[node][1:]
    return found, hidden


def _belongs_to_plant(session: OpcSession, child: ua.ReferenceDescription) -> bool:
    """Leaves out the server's own diagnostics, other servers, and properties such as ranges."""
    return (
        0 < child.NodeId.NamespaceIndex < len(session.namespaces)
        and not getattr(child.NodeId, "ServerIndex", 0)
        and child.ReferenceTypeId != ua.NodeId(ua.ObjectIds.HasProperty)
    )


async def _children(
    session: OpcSession, parents: Sequence[ua.NodeId]
) -> list[tuple[list[ua.ReferenceDescription], ua.StatusCode]]:
    asked = [
        ua.BrowseDescription(
            parent,
            ua.BrowseDirection.Forward,
            ua.NodeId(ua.ObjectIds.HierarchicalReferences),
            IncludeSubtypes=True,
            NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
            ResultMask=ua.BrowseResultMask.All,
        )
        for parent in parents
    ]
    view = ua.ViewDescription(Timestamp=ua.get_win_epoch())
    service, children = session.client.uaclient, []
    for result in await service.browse(ua.BrowseParameters(view, 0, asked)):
        references = list(result.References or [])
        while result.ContinuationPoint and not result.StatusCode.is_bad():
            more = ua.BrowseNextParameters(False, [result.ContinuationPoint])
            (result,) = await service.browse_next(more)
            references += result.References or []
        children.append((references, result.StatusCode))
    return children
