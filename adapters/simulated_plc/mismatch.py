"""How a real plant differs from its model."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime

import numpy as np

from twin.hydraulics.network import Network

_KNOT_S = 3600


def worn(network: Network, pump_wear: float, roughness: float, seed: int) -> Network:
    random = np.random.default_rng([seed, 0])
    heads = {pump: 1 - random.uniform(0, pump_wear) for pump in network.pumps}
    return network.adjusted(heads, 1 + random.uniform(-roughness, roughness))


class WanderingDemand:
    """A bias for each zone, and noise that depends on the instant alone.

    So two plants of one seed meet the same demand, however they are stepped and controlled.
    """

    def __init__(self, zones: Iterable[str], bias: float, noise: float, seed: int) -> None:
        self._zones = tuple(zones)
        self._noise = noise
        self._seed = seed
        self._means = 1 + np.random.default_rng([seed, 1]).uniform(-bias, bias, len(self._zones))
        self._knot: int | None = None
        self._ends = np.zeros((2, len(self._zones)))

    def __call__(self, at: datetime) -> dict[str, float]:
        knot, second = divmod(round(at.timestamp()), _KNOT_S)
        if knot != self._knot:
            self._knot, self._ends = knot, np.array([self._draw(knot), self._draw(knot + 1)])
        angle = second / _KNOT_S * np.pi / 2  # this blend keeps the variance the same throughout
        wander = np.cos(angle) * self._ends[0] + np.sin(angle) * self._ends[1]
        factors = np.maximum(self._means * (1 + self._noise * wander), 0)
        return dict(zip(self._zones, factors.tolist(), strict=True))

    def _draw(self, knot: int) -> np.ndarray:
        return np.random.default_rng([self._seed, 2, abs(knot)]).standard_normal(len(self._zones))
