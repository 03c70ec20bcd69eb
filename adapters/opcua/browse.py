"""The variables that a server offers."""

from collections.abc import Sequence
from contextlib import aclosing

from asyncua import ua

from adapters.opcua.address import Endpoint, NodeAddress
from adapters.opcua.link import Link
from adapters.opcua.session import Session, is_good
from adapters.opcua.variables import Variable, describe, trouble
from twin.errors import InputError


async def browse(
    endpoint: Endpoint, under: NodeAddress | None, wanted: str, limit: int
) -> list[tuple[str, Variable]]:
    """At most `limit` variables with their paths, if the path or the id contains `wanted`."""
    async with aclosing(Link(endpoint)) as link, link.session() as session:
        paths = await _walk(session, await _root(session, under), wanted.casefold(), limit)
        variables = await describe(session, list(paths)[:limit])
    return sorted(((paths[each.node], each) for each in variables), key=lambda pair: pair[0])


async def _root(session: Session, under: NodeAddress | None) -> ua.NodeId:
    if under is None:
        return ua.NodeId(ua.ObjectIds.ObjectsFolder)
    ((node_class,),) = await session.read([under], ua.AttributeIds.NodeClass)
    if not is_good(node_class):
        raise InputError(f"{under}: {trouble(session, under, node_class)}")
    return session.node_id(under)


async def _walk(
    session: Session, root: ua.NodeId, wanted: str, limit: int
) -> dict[NodeAddress, str]:
    paths, frontier, found = {root: ""}, [root], dict[NodeAddress, str]()
    while frontier and len(found) < limit:
        parents, frontier = frontier[: session.per_browse], frontier[session.per_browse :]
        for parent, references in zip(parents, await _children(session, parents), strict=True):
            for child in references:
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                if node in paths or not _belongs_to_plant(session, child):
                    continue
                paths[node] = f"{paths[parent]}/{child.BrowseName.Name}"
                frontier.append(node)
                is_wanted = wanted in f"{paths[node]} {node.Identifier}".casefold()
                if is_wanted and child.NodeClass == ua.NodeClass.Variable:
                    found[session.address(node)] = paths[node][1:]
    return found


def _belongs_to_plant(session: Session, child: ua.ReferenceDescription) -> bool:
    """Leaves out the server's own diagnostics, other servers, and properties such as ranges."""
    return (
        0 < child.NodeId.NamespaceIndex < len(session.namespaces)
        and not getattr(child.NodeId, "ServerIndex", 0)
        and child.ReferenceTypeId != ua.NodeId(ua.ObjectIds.HasProperty)
    )


async def _children(
    session: Session, parents: Sequence[ua.NodeId]
) -> list[list[ua.ReferenceDescription]]:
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
        while result.ContinuationPoint:
            more = ua.BrowseNextParameters(False, [result.ContinuationPoint])
            (result,) = await service.browse_next(more)
            references += result.References or []
        children.append(references)
    return children
