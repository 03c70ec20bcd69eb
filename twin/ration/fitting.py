"""Fit a network for rationing: valves at consumers, sectors and sources, and no tanks."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from twin.hydraulics.aliases import original_ids
from twin.hydraulics.codes import LINK_KINDS, Count, LinkValue, NodeValue
from twin.hydraulics.network import Network
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.toolkit import Project

JUNCTION = 0
WIDE_M = 2.0  # the bore of links that only join things, and must lose no head
DESIGN_SPEED_M_S = 1.0


@dataclass(frozen=True, eq=False)
class Fitted:
    """The original ids all stand. Each mapping gives the id of the valve that was inserted."""

    network: Network
    at_consumers: Mapping[str, str]  # TCVs
    on_links: Mapping[str, str]  # TCVs
    at_sources: Mapping[str, str]  # FCVs, behind a check valve


@lru_cache(maxsize=4)
def fit(
    network: Network, consumers: tuple[str, ...], links: tuple[str, ...], sources: tuple[str, ...]
) -> Fitted:
    with Project(network.text) as project:
        editor = _Editor(project, network)
        at_sources = {name: editor.limit_source(name) for name in sources}
        on_links = {name: editor.throttle_link(name) for name in links}
        at_consumers = {name: editor.throttle_consumer(name) for name in consumers}
        for tank in network.tanks:
            editor.bypass_tank(tank)
        text = editor.text()
    edited = network_from_text(text, network.name)
    edited = edited.adjusted(network.pump_head_factors, network.roughness_factor)
    return Fitted(edited, at_consumers, on_links, at_sources)


class _Editor:
    """Works by EPANET's own ids, because each insertion shifts its indexes."""

    def __init__(self, project: Project, network: Network) -> None:
        self._project, self._network, self._count = project, network, 0
        self._aliases = {word: alias for alias, word in original_ids(network.text).items()}
        self._ends = {
            self._id(name): [self._id(link.start), self._id(link.end)]
            for name, link in network.links.items()
        }

    def throttle_consumer(self, name: str) -> str:
        """The main moves to a new junction, so that the consumer keeps its id and its demands."""
        main = self._take_links_of(name, self._elevation_m(name))
        bore_m = math.sqrt(4 * self._network.consumers[name] / (math.pi * DESIGN_SPEED_M_S))
        return self._add_link("TCV", main, self._id(name), max(bore_m, 0.01))

    def throttle_link(self, name: str) -> str:
        link, end = self._network.links[name], self._ends[self._id(name)][1]
        before = self._add_junction(self._elevation_m(link.end))
        self._reconnect(self._id(name), end, before)
        return self._add_link("TCV", before, end, link.diameter_m or 0.3)

    def limit_source(self, name: str) -> str:
        """The check valve keeps a source that has sunk from swallowing the network's water."""
        elevation_m = self._elevation_m(name)
        outlet, inlet = self._take_links_of(name, elevation_m), self._add_junction(elevation_m)
        self._add_link("check", self._id(name), inlet, WIDE_M)
        return self._add_link("FCV", inlet, outlet, WIDE_M)

    def bypass_tank(self, name: str) -> None:
        """Water still passes where an empty tank stands, but none is stored or drawn."""
        bypass = self._take_links_of(name, self._elevation_m(name))
        stub = self._add_link("pipe", bypass, self._id(name), WIDE_M)
        index = self._project.call("getlinkindex", stub)
        self._project.call("setlinkvalue", index, LinkValue.INITIAL_STATUS, 0)

    def text(self) -> str:
        with tempfile.TemporaryDirectory(prefix="hydrohelm-") as folder:
            path = Path(folder, "fitted.inp")
            self._project.call("saveinpfile", str(path))
            saved = path.read_text(encoding="utf-8", errors="replace")
        return "\n".join([saved, *(f";{alias} is {word}" for word, alias in self._aliases.items())])

    def _id(self, name: str) -> str:
        return self._aliases.get(name, name)

    def _elevation_m(self, node: str) -> float:
        return float(self._network.elevation_m[self._network.node_index[node]])

    def _new_id(self) -> str:
        self._count += 1
        return f"hydrohelm~{self._count}"

    def _add_junction(self, elevation_m: float) -> str:
        name, project = self._new_id(), self._project
        index = project.call("addnode", name, JUNCTION)
        project.call("setnodevalue", index, NodeValue.ELEVATION, elevation_m / project.m_per_unit)
        return name

    def _add_link(self, kind: str, start: str, end: str, diameter_m: float) -> str:
        name, project = self._new_id(), self._project
        project.call("addlink", name, LINK_KINDS.index(kind), start, end)
        index = project.count(Count.LINKS)
        diameter = diameter_m / (0.001 if project.m_per_unit == 1 else 0.0254)
        project.call("setlinkvalue", index, LinkValue.DIAMETER, diameter)
        if kind in ("pipe", "check"):
            project.call("setlinkvalue", index, LinkValue.LENGTH, 1.0)
        self._ends[name] = [start, end]
        return name

    def _take_links_of(self, node: str, elevation_m: float) -> str:
        """A new junction, to which every link of `node` has been moved."""
        old, new = self._id(node), self._add_junction(elevation_m)
        for link in [link for link, ends in self._ends.items() if old in ends]:
            self._reconnect(link, old, new)
        return new

    def _reconnect(self, link: str, old: str, new: str) -> None:
        project = self._project
        self._ends[link] = [new if end == old else end for end in self._ends[link]]
        nodes = (project.call("getnodeindex", end) for end in self._ends[link])
        project.call("setlinknodes", project.call("getlinkindex", link), *nodes)
