"""Penalties that learn what each tank's limits are really worth.

A penalty far above the cost of pumping makes ridges that few moves cross. One near that cost, with
a credit for water left over, lets the search trade water between hours and tanks freely. As the
search cools the penalties firm up, and the credit goes.
"""

import numpy as np

from twin.schedule.surrogate.layout import HIGHEST, LOWEST, VOLUME, ObjectiveData
from twin.steps import Floats

LEAST, MOST = 0.02, 3.0  # as shares of the full price of a breach
LEAST_FOR_BAND = 0.15
FIRST_SPREAD = 0.45  # how far the penalty is above a shadow price, and the credit below it
LEARNING_RATE = 0.15


class ShadowPrices:
    def __init__(self, tanks: int) -> None:
        self._shares = np.full((HIGHEST + 1, tanks), 0.3)

    def objective(self, strict: ObjectiveData, done: float) -> ObjectiveData:
        """The goal when a share of the cooling is `done`."""
        spread = FIRST_SPREAD + (1 - FIRST_SPREAD) * done**2
        leniency = np.ones_like(strict.leniency)
        leniency[: HIGHEST + 1] = self._shares * (1 + spread) + 0.2 * done**2
        return strict._replace(
            leniency=leniency,
            surplus_per_m3=strict.breach_per_m3 * self._shares[VOLUME] * max(0.0, 1 - spread),
            discomfort_per_m3s=strict.discomfort_per_m3s * 0.03 ** (1 - done),
            breach_per_room_s=strict.breach_per_room_s * 0.3 ** (1 - done),
        )

    def observe(self, strict: ObjectiveData, ends: Floats) -> None:
        """Raise the price of each limit that most members break, and lower the others."""
        tanks = self._shares.shape[1]
        beyond_m3 = strict.targets_m3[: HIGHEST + 1] - ends[:, : HIGHEST + 1, :tanks]
        beyond_m3[:, HIGHEST] *= -1
        broken = (beyond_m3 > 0).mean(axis=0)
        self._shares = (self._shares * np.exp(LEARNING_RATE * (2 * broken - 1))).clip(LEAST, MOST)
        self._shares[LOWEST:] = self._shares[LOWEST:].clip(LEAST_FOR_BAND)
