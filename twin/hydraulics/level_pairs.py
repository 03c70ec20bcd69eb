"""A start level and a stop level, and how far the two can be moved."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Pair:
    """The asset starts, or opens, as its tank falls to one, and stops as it rises to the other."""

    start_m: float
    stop_m: float

    @property
    def gap_m(self) -> float:
        return self.stop_m - self.start_m

    def is_near(self, other: Pair, tolerance_m: float) -> bool:
        return (
            max(abs(self.start_m - other.start_m), abs(self.stop_m - other.stop_m)) <= tolerance_m
        )

    def __iter__(self) -> Iterator[float]:
        return iter((self.start_m, self.stop_m))

    def runs(self, level_m: float, was_running: bool) -> bool:
        return level_m < self.stop_m and (was_running or level_m <= self.start_m)


@dataclass(frozen=True)
class SetpointEnvelope:
    """The pairs that one asset can be left on for ever: all those between `low` and `high`."""

    tank: str
    floor_m: float
    top_m: float
    gap_m: float

    @property
    def fits(self) -> bool:
        return self.floor_m + self.gap_m <= self.top_m

    @property
    def low(self) -> Pair:
        """It stops the asset as soon, and starts it as late, as is safe."""
        return Pair(self.floor_m, round(self.floor_m + self.gap_m, 6))

    @property
    def high(self) -> Pair:
        return Pair(round(self.top_m - self.gap_m, 6), self.top_m)

    def pair_for(self, on: bool) -> Pair:
        return self.high if on else self.low
