"""A likely burst: a zone keeps using far more water than forecast."""

from dataclasses import dataclass
from datetime import datetime

from twin.steps import HOUR_S

BAND_WIDTHS = 2.0  # demand this far above the forecast, in half-widths of its band, is unusual
EVIDENCE_S = HOUR_S / 2  # the unusual part must add up to this long at the allowance
LEVEL_DOUBT_M = 0.03  # and to more than a level sensor's error could explain


@dataclass
class BurstWatch:
    """A cumulative sum of unusual volume for one zone. Noise in the levels cancels in it."""

    least_m3s: float
    tank_area_m2: float
    since: datetime | None = None  # when the sum last left zero
    is_likely: bool = False
    excess_m3s: float = 0.0
    _sum_m3: float = 0.0

    def add(self, start: datetime, duration_s: int, excess_m3s: float, band_m3s: float) -> None:
        """`excess_m3s` is demand less forecast; `band_m3s` the band's top less the forecast."""
        allowance_m3s = max(BAND_WIDTHS * band_m3s, self.least_m3s)
        enough_m3 = allowance_m3s * EVIDENCE_S + LEVEL_DOUBT_M * self.tank_area_m2
        total_m3 = self._sum_m3 + (excess_m3s - allowance_m3s) * duration_s
        self._sum_m3 = min(max(total_m3, 0), 1.5 * enough_m3)  # capped, so that it clears soon
        if not self._sum_m3:
            self.reset()
            return
        self.excess_m3s = (self.excess_m3s + excess_m3s) / 2 if self.since else excess_m3s
        self.since = self.since or start
        self.is_likely = self.is_likely or self._sum_m3 > enough_m3

    def reset(self) -> None:
        self.since, self.is_likely, self.excess_m3s, self._sum_m3 = None, False, 0.0, 0.0
