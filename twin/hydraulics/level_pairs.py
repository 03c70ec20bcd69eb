"""The start and stop levels of a pump or valve, and the range in which they are safe."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Pair:
    """A start level and a stop level.

    The asset starts, or opens, when its tank falls to the first. It stops, or closes, when the tank
    rises to the second.
    """

    start_m: float
    stop_m: float

    @property
    def gap_m(self) -> float:
        """The dead band between the two levels."""
        return self.stop_m - self.start_m

    def is_near(self, other: Pair, tolerance_m: float) -> bool:
        """Whether both levels are within a tolerance of those of another pair."""
        return (
            max(abs(self.start_m - other.start_m), abs(self.stop_m - other.stop_m)) <= tolerance_m
        )

    def __iter__(self) -> Iterator[float]:
        return iter((self.start_m, self.stop_m))

    def runs(self, level_m: float, was_running: bool) -> bool:
        """Whether a PLC with these levels runs the asset at `level_m`."""
        return level_m < self.stop_m and (was_running or level_m <= self.start_m)


@dataclass(frozen=True)
class SetpointEnvelope:
    """The pairs that are safe to leave an asset on for ever: those between `low` and `high`."""

    tank: str
    floor_m: float
    top_m: float
    gap_m: float

    @property
    def room_m(self) -> float:
        """How far the high pair lies above the low one, which is all that a plan can choose."""
        return self.top_m - self.floor_m - self.gap_m

    @property
    def fits(self) -> bool:
        """Whether the least gap fits between the floor and the top, so that a safe pair exists."""
        return self.floor_m + self.gap_m <= self.top_m

    @property
    def low(self) -> Pair:
        """The lowest safe pair, which stops the asset as soon and starts it as late as it may."""
        return Pair(self.floor_m, round(self.floor_m + self.gap_m, 6))

    @property
    def high(self) -> Pair:
        """The highest safe pair, which starts the asset as soon and stops it as late as it may."""
        return Pair(round(self.top_m - self.gap_m, 6), self.top_m)

    def holds(self, pair: Pair) -> bool:
        """Whether both levels of a pair lie between the floor and the top, to a centimetre."""
        return self.floor_m - 0.01 <= pair.start_m and pair.stop_m <= self.top_m + 0.01

    def pair_for(self, on: bool) -> Pair:
        """The safe pair that does most to keep the asset on, or to keep it off."""
        return self.high if on else self.low
