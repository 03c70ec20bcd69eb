"""What the water in a network holds: at one moment, and over a simulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from twin.hydraulics.network import Network
from twin.steps import Floats, Ints


class Substance(StrEnum):
    """What the quality solver follows: age in hours, or the chemical in mg/L."""

    AGE = "age"
    CHEMICAL = "chemical"


@dataclass(frozen=True)
class Contents:
    """The values of one substance at one moment.

    A node that is left out has that of the nearest one given, and a pipe that of one of its ends.
    """

    nodes: Mapping[str, float]
    pipes: Mapping[str, float] = field(default_factory=dict)  # the mean over each one's length


@dataclass(frozen=True, eq=False)
class Quality:
    """One substance over a horizon, or over the last repeats of it if it had to settle.

    Times are seconds into the horizon, so they start again with each repeat. The values are NaN if
    EPANET broke off.
    """

    network: Network
    times_s: Ints
    lengths_s: Ints
    values: Floats  # [row, node]
    draws_m3s: Floats  # [row, node]: what consumers take
    in_links: Floats  # [row, link]; only the first row, if it had to settle
    settling_s: int = 0  # how long the horizon was repeated for
    emptied: tuple[str, ...] = ()  # the tanks that were empty at some time

    def columns(self, nodes: Sequence[str]) -> Ints:
        """Return the columns of some nodes."""
        return np.fromiter(map(self.network.node_index.__getitem__, nodes), int, len(nodes))

    def worst(self, nodes: Sequence[str], sense: int) -> Floats:
        """Return the values by row and node, but the best conceivable where nobody draws any.

        For a `sense` of 1 the lowest value is the worst, and for -1 the highest.
        """
        columns = self.columns(nodes)
        is_tap = np.array([name in self.network.consumers for name in nodes])
        values = self.values[:, columns].astype(float)
        is_idle = is_tap & (self.draws_m3s[:, columns] <= 0) & ~np.isnan(values)
        return np.where(is_idle, sense * np.inf, values)

    def means(self, nodes: Sequence[str]) -> Floats:
        """Return each node's mean: over the water that is drawn there, or else over time."""
        columns = self.columns(nodes)
        weights = self.draws_m3s[:, columns].astype(float)
        weights = np.where(weights.any(axis=0), weights, 1) * self.lengths_s.clip(1e-9)[:, None]
        return np.asarray(np.average(self.values[:, columns], axis=0, weights=weights))

    def mean(self, nodes: Sequence[str]) -> float:
        """Return the mean over all the water that is drawn at some nodes."""
        drawn_m3 = self.lengths_s @ self.draws_m3s[:, self.columns(nodes)]
        return float(np.average(self.means(nodes), weights=drawn_m3 if drawn_m3.any() else None))

    def contents_at(self, second: float) -> Contents:
        """Return the state from which a later simulation can go on. If it settled, ask for 0."""
        row = 0 if self.settling_s else max(0, int(self.times_s.searchsorted(second, "right")) - 1)
        links = zip(self.network.links.values(), self.in_links[row].tolist(), strict=True)
        return Contents(
            dict(zip(self.network.node_ids, self.values[row].tolist(), strict=True)),
            {link.id: value for link, value in links if link.kind == "pipe"},
        )
