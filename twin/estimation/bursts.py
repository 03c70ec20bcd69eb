"""A likely burst: a zone keeps using far more water than forecast."""

from datetime import datetime, timedelta

from twin.steps import HOUR_S

BAND_WIDTHS = 2.0  # demand this far above the forecast, in half-widths of its band, is unusual
EVIDENCE_S = HOUR_S / 2  # the unusual part must add up to this long at the allowance
LEVEL_DOUBT_M = 0.03  # and to more than a level sensor's error could explain


class BurstWatch:
    """A cumulative sum of unusual volume for one zone. Noise in the levels cancels in it."""

    def __init__(self, least_m3s: float, tank_area_m2: float, accept_after: timedelta) -> None:
        self.likely_since: datetime | None = None
        self._least_m3s, self._accept_after = least_m3s, accept_after
        self._level_doubt_m3 = LEVEL_DOUBT_M * tank_area_m2
        self._sum_m3 = self._excess_m3s = 0.0
        self._rising_since: datetime | None = None

    @property
    def loss_m3s(self) -> float:
        return max(self._excess_m3s, 0) if self.likely_since else 0.0

    def add(self, start: datetime, duration_s: int, excess_m3s: float, band_m3s: float) -> None:
        """`excess_m3s` is demand less forecast; `band_m3s` the band's top less the forecast."""
        allowance_m3s = max(BAND_WIDTHS * band_m3s, self._least_m3s)
        enough_m3 = allowance_m3s * EVIDENCE_S + self._level_doubt_m3
        total_m3 = self._sum_m3 + (excess_m3s - allowance_m3s) * duration_s
        self._sum_m3 = min(max(total_m3, 0), 1.5 * enough_m3)  # capped, so that it clears soon
        self._excess_m3s = (self._excess_m3s + excess_m3s) / 2 if self._rising_since else excess_m3s
        self._rising_since = (self._rising_since or start) if self._sum_m3 else None
        if self._rising_since is None or start - self._rising_since > self._accept_after:
            self.likely_since = None
        elif self._sum_m3 > enough_m3:
            self.likely_since = self._rising_since
