"""Pipes that are taken to have aged alike: of one pressure zone, size and stated roughness."""

from __future__ import annotations

from bisect import bisect
from collections import Counter, defaultdict
from dataclasses import dataclass

from twin.hydraulics.laws import Laws
from twin.hydraulics.network import Network
from twin.hydraulics.revision import pipes_with_roughness
from twin.hydraulics.topology import Zones

SIZES_M = (0.13, 0.18, 0.28, 0.43)  # between the usual bores, in mm or in inches
MOST_MATERIALS = 6  # a file with more values of roughness does not mean materials by them
MOST_ZONES = 16


@dataclass(frozen=True)
class PipeGroup:
    zone: str  # a tank, a source or a junction in it; "" for all the smallest zones together
    size: int
    material: float | None
    pipes: tuple[str, ...]


def pipe_groups(network: Network, laws: Laws) -> list[PipeGroup]:
    part = Zones.between_head_changes(network)
    stated = pipes_with_roughness(network)
    pipes = {k: link for k, link in enumerate(network.links.values()) if link.id in stated}
    counts = Counter(part[link.start] for link in pipes.values())
    nodes = (*network.tanks, *network.reservoirs, *network.consumers, *network.node_ids)
    first = {part[node]: node for node in reversed(nodes)}
    names = {number: first[number] for number, _ in counts.most_common(MOST_ZONES)}
    has_materials = len({laws.roughness[k] for k in pipes}) <= MOST_MATERIALS
    groups = defaultdict(list)
    for k, link in pipes.items():
        material = round(float(laws.roughness[k]), 9) if has_materials else None
        zone = names.get(part[link.start], "")
        groups[zone, bisect(SIZES_M, link.diameter_m), material].append(link.id)
    return [PipeGroup(*key, tuple(groups[key])) for key in sorted(groups)]
