"""Which pumps' size a set of meters can show. Levels alone give only a ratio of pump to tank."""

from collections.abc import Collection, Iterator

from twin.hydraulics.network import Network
from twin.hydraulics.zones import zone_of_nodes

_LITTLE = 0.1  # of a pump's flow, drawn between it and its meter


def unsized_pumps(
    network: Network, flows: Collection[str], powers: Collection[str], pressures: Collection[str]
) -> Iterator[str]:
    """Each collection holds the ids at which that quantity is measured."""
    apart, between = (zone_of_nodes(network, [*network.pumps, *cut]) for cut in ((), flows))
    surfaces = [*network.tanks, *network.reservoirs]
    for name, pump in network.pumps.items():
        link = network.links[name]
        if not any(apart[node] == apart[link.end] for node in surfaces):
            # Its flow is the demand beyond it, whatever its curve.
            is_shown = any(apart[node] == apart[link.end] for node in pressures)
        else:
            usual_m3s = pump.head_curve[len(pump.head_curve) // 2][0] if pump.head_curve else 0.0
            is_shown = name in flows or any(
                _passes_a_meter(network, between, name, end, flows, usual_m3s)
                for end in (link.start, link.end)
            )
        if not (is_shown or name in powers):
            yield name


def _passes_a_meter(
    network: Network,
    part: dict[str, int],
    pump: str,
    end: str,
    flows: Collection[str],
    usual_m3s: float,
) -> bool:
    """Whether all that it and its parallel pumps move, on the side of `end`, is metered."""
    here, ours = part[end], network.links[pump]
    unmetered = (n for n in (*network.tanks, *network.reservoirs) if n not in flows)
    drawn_m3s = sum(abs(m3s) for node, m3s in network.consumers.items() if part[node] == here)
    others = (network.links[name] for name in network.pumps if name not in flows)
    sides = {(part[each.start], part[each.end]) for each in others}
    return (
        part[ours.start] != part[ours.end]
        and all(part[node] != here for node in unmetered)
        and drawn_m3s <= _LITTLE * usual_m3s
        and {each for each in sides if here in each} == {(part[ours.start], part[ours.end])}
    )
