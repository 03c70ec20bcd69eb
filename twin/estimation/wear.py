"""Pump wear, learned slowly from the flow that a pump fails to give."""

from collections.abc import Mapping

import numpy as np

from twin.estimation.comparison import STILL_M3S
from twin.estimation.observer import Interval
from twin.steps import HOUR_S

GAIN_PER_HOUR = 0.08  # change of head, for each hour of running, per share of flow missing
LARGEST_MISS = 0.15  # a greater one is a fault rather than wear, and counts no more
LOWEST, HIGHEST = 0.8, 1.1
RESOLUTION = 0.002  # finer changes are not worth opening the model again


class Wear:
    """Each metered pump's head as a share of the model's."""

    def __init__(self, head_factors: Mapping[str, float] | None = None) -> None:
        self._factors = dict(head_factors or {})

    @property
    def head_factors(self) -> dict[str, float]:
        rounded = {
            p: round(round(f / RESOLUTION) * RESOLUTION, 3) for p, f in self._factors.items()
        }
        return {pump: factor for pump, factor in rounded.items() if factor != 1}

    def learn(self, interval: Interval) -> None:
        for pump in interval.run.network.pumps:
            if (pairs := interval.pairs.get(f"{pump}.flow")) is None:
                continue
            both = (pairs.measured > STILL_M3S) & (pairs.predicted > STILL_M3S)
            if both.any():
                miss = float(np.median(pairs.measured[both] / pairs.predicted[both])) - 1
                hours = (
                    interval.run.lengths_s[interval.run.flow_m3s(pump) > STILL_M3S].sum() / HOUR_S
                )
                change = GAIN_PER_HOUR * hours * np.clip(miss, -LARGEST_MISS, LARGEST_MISS)
                factor = self._factors.get(pump, 1.0) + change
                self._factors[pump] = float(np.clip(factor, LOWEST, HIGHEST))
