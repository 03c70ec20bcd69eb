"""The unknowns of a fit: their order in one vector, the groups of pipes, and an estimate."""

from __future__ import annotations

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

import numpy as np

from twin.calibration.demand import SHAPES, demand_of
from twin.calibration.record import SampledRecord
from twin.hydraulics.laws import Laws
from twin.hydraulics.network import Network
from twin.hydraulics.revision import Revision, pipes_with_roughness
from twin.hydraulics.sensitivity import Meter
from twin.hydraulics.toolkit import Project
from twin.hydraulics.topology import Zones
from twin.steps import Floats

Kind = Literal[
    "head",  # by pump; this and the other factors by their logarithm
    "flow",
    "efficiency",
    "area",  # by tank
    "smoothness",  # by group of pipes
    "scatter",  # by pattern of differences among pipes
    "tilt",  # by pump: the power of flow with which its efficiency departs from the file's
    "level",  # by tank: the offset of its gauge, in m
    "offset",  # by meter
    "gain",
    "lead",  # how far a step's mean demand lies toward that at its start
    "demand",  # by zone
    "shape",
]
IN_THE_FILE: tuple[Kind, ...] = ("head", "flow", "efficiency", "area", "smoothness", "scatter")
OF_DEMAND: tuple[Kind, ...] = ("lead", "demand", "shape")

# The power of roughness that carries about as much more water as a factor on Hazen-Williams' C.
ROUGHNESS_POWER = {"Hazen-Williams": 1.0, "Darcy-Weisbach": -6.0, "Manning": -1.0}

_LONGEST_STEP: dict[Kind, float] = {
    "head": 0.2,
    "flow": 0.35,
    "area": 0.5,
    "smoothness": 0.3,
    "scatter": 0.5,
}
_LARGEST_FACTOR: dict[Kind, float] = {
    "head": 3,
    "flow": 5,
    "area": 10,
    "smoothness": 4,
    "scatter": 50,
}

SIZES_M = (0.13, 0.18, 0.28, 0.43)  # between the usual bores, in mm or in inches
MOST_MATERIALS = 6  # a file with more values of roughness does not mean materials by them
MOST_ZONES = 16


class Unknowns:
    """The layout of the vector of all values that are fitted and last for the whole record.

    A value of 0 means the file's own. Indexing by a kind gives its slice of the vector.
    """

    def __init__(
        self, network: Network, meters: Sequence[Meter], scatter: Floats | None = None
    ) -> None:
        self.network, self.meters = network, meters
        with Project(network.text) as project:
            self.laws = Laws.of(project, network)
        self.demand, self.groups = demand_of(network, meters), pipe_groups(network, self.laws)
        scatter = np.zeros((len(network.links), 0)) if scatter is None else scatter
        members = np.zeros((len(network.links), len(self.groups)))
        for column, group in enumerate(self.groups):
            members[[network.link_index[pipe] for pipe in group.pipes], column] = 1
        # By link: how the logarithm of its roughness follows the unknowns of `self.pipes`.
        self.roughening = np.hstack([members, scatter]) * ROUGHNESS_POWER[self.laws.formula]
        pumps, tanks, zones = len(network.pumps), len(network.tanks), self.demand.zones
        counts: dict[Kind, int] = {
            "head": pumps,
            "flow": pumps,
            "efficiency": pumps,
            "area": tanks,
            "smoothness": len(self.groups),
            "scatter": scatter.shape[1],
            "tilt": pumps,
            "level": tanks,
            "offset": len(meters),
            "gain": len(meters),
            "lead": 1,
            "demand": zones,
            "shape": zones * SHAPES,
        }
        ends = dict(zip(counts, accumulate(counts.values()), strict=True))
        self._places = {kind: slice(end - counts[kind], end) for kind, end in ends.items()}
        self.count, self.pipes = ends["shape"], slice(ends["area"], ends["scatter"])
        self.longest_step, self.bound = np.full((2, self.count), np.inf)
        for kind, step in _LONGEST_STEP.items():
            self.longest_step[self[kind]] = step
            self.bound[self[kind]] = np.log(_LARGEST_FACTOR[kind])
        self.longest_step[self["level"]] = 1
        for kind in ("efficiency", "gain", "demand"):
            self.longest_step[self[kind]], self.bound[self[kind]] = 0.7, np.log(30)

    def __getitem__(self, kind: Kind) -> slice:
        return self._places[kind]

    def indexes(self, kind: Kind) -> range:
        """Return the places in the vector of the unknowns of one kind."""
        return range(self[kind].start, self[kind].stop)

    def roughness_factors(self, values: Floats) -> Floats:
        """Return the factor on each link's roughness that `values` give."""
        return np.asarray(np.exp(self.roughening @ values[self.pipes]))

    def revision(self, values: Floats) -> Revision:
        """Convert `values` into the changes to the network file."""

        def named(names: Iterable[str], factors: Floats) -> dict[str, float]:
            pairs = zip(names, factors.round(6).tolist(), strict=True)
            return {name: factor for name, factor in pairs if factor != 1}

        def factors(names: Iterable[str], kind: Kind) -> dict[str, float]:
            return named(names, np.exp(values[self[kind]]))

        pumps = self.network.pumps
        return Revision(
            factors(pumps, "head"),
            factors(pumps, "flow"),
            factors(pumps, "efficiency"),
            factors(self.network.tanks, "area"),
            named(self.network.links, self.roughness_factors(values)),
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """The present value of every unknown: the lasting ones, and those of each instant."""

    values: Floats  # see Unknowns
    levels_m: Floats  # by instant and tank
    shares: Floats  # by instant and zone: demand, as a share of the zone's mean in the file


def usual_shares(unknowns: Unknowns, record: SampledRecord, values: Floats) -> Floats:
    """Return the demand of the usual day: the file's, as scaled and reshaped by `values`."""
    demand, shapes = unknowns.demand, values[unknowns["shape"]].reshape(-1, SHAPES)
    shaped = demand.modelled(record) + np.einsum("kzs,zs->kz", demand.shapes(record), shapes)
    return np.asarray(np.exp(values[unknowns["demand"]]) * shaped)


@dataclass(frozen=True)
class PipeGroup:
    """Pipes that are taken to have aged alike: of one pressure zone, size and stated roughness."""

    zone: str  # a tank, a source or a junction in it; "" for all the smallest zones together
    size: int
    material: float | None
    pipes: tuple[str, ...]


def pipe_groups(network: Network, laws: Laws) -> list[PipeGroup]:
    """Group the pipes by pressure zone and size, and by roughness if that stands for a material."""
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
