"""Inlet valves that exist only in the twin, for sources that have none."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

from twin.errors import require_known
from twin.hydraulics.editing import Editor
from twin.hydraulics.network import Network
from twin.hydraulics.topology import Zones


@dataclass(frozen=True, eq=False)
class Inserted:
    network: Network
    valves: dict[str, str]  # by source: a PBV, behind a check valve


def sources_without(network: Network, valves: Collection[str]) -> list[str]:
    """Those whose water can reach a consumer without passing one of `valves`."""
    zones = Zones.cut_at(network, valves)
    served = zones.of(network.consumers)
    return [name for name in network.reservoirs if zones[name] in served]


def insert_inlets(network: Network, sources: Collection[str]) -> Inserted:
    require_known(network.name, "reservoir", sources, network.reservoirs)
    if not sources:
        return Inserted(network, {})
    editor = Editor(network)
    valves = {name: editor.add_inlet(name, "PBV") for name in network.reservoirs if name in sources}
    return Inserted(editor.edited(), valves)


def fall_m(network: Network, source: str) -> int:
    """From a source to the lowest consumer: a loss that stops any flow by gravity."""
    head_m = network.reservoirs[source]
    grounds_m = (network.elevation_m[network.node_index[name]] for name in network.consumers)
    return math.ceil(head_m - min(grounds_m, default=head_m))
