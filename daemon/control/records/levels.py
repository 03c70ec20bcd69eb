"""What the journal keeps of start and stop levels, so that the site's own outlive a crash.

An asset is free while it has no `Holding`. It is held from when its own levels are journaled until
a read shows them again. A change that we did not send makes it yielded, until it is resumed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from adapters.signals import LEVELS
from twin.hydraulics.level_pairs import Pair

Level = tuple[str, float]
"""Which of the two levels it is, and its value in m."""


def levels_of(pair: Pair) -> list[Level]:
    """Return the start level and the stop level of a pair, each with its name."""
    return list(zip(LEVELS, pair, strict=True))


def with_level(pair: Pair, *levels: Level) -> Pair:
    """Return the pair with one or both of its levels replaced."""
    return Pair(*dict([*levels_of(pair), *levels]).values())


@dataclass(frozen=True)
class Holding:
    """The record of an asset whose start and stop levels we have taken over, or yielded."""

    own: Pair
    """The site's own levels, from before our first write. Only an order to resume changes them."""
    pair: Pair
    """The levels as they were last read."""
    since: datetime
    """When we took the levels, or yielded them. An order to resume names this time."""
    least_gap_m: float
    """The envelope's least gap between the levels, or the site's own gap if that is less."""
    tolerance_m: float
    written: tuple[Level, ...] = ()
    sent: Level | None = None
    """A write that no read has shown, and that may yet arrive."""
    is_yielded: bool = False
    """Whether someone else changed the levels, so that we leave them alone."""

    @property
    def is_own(self) -> bool:
        """Whether the PLC has the site's own levels."""
        return self.pair.is_near(self.own, self.tolerance_m)

    @property
    def ours(self) -> list[str]:
        """The names of the levels that still stand as we wrote them."""
        return [
            quantity
            for (quantity, level_m), own_m in zip(levels_of(self.pair), self.own, strict=True)
            if abs(level_m - own_m) > self.tolerance_m
            and any(q == quantity and abs(m - level_m) <= self.tolerance_m for q, m in self.written)
        ]

    @property
    def without_ours(self) -> Pair:
        """The pair in the PLC, with the site's own level in place of each level of ours."""
        back = (level for level in levels_of(self.own) if level[0] in self.ours)
        return with_level(self.pair, *back)

    def is_wide_enough(self, pair: Pair) -> bool:
        """Return whether a pair's levels are at least the least gap apart, within the tolerance."""
        return pair.gap_m >= self.least_gap_m - 2 * self.tolerance_m


@dataclass(frozen=True)
class Holdings:
    """The journal's record of all held levels, by asset, and of the recent writes to them."""

    held: Mapping[str, Holding] = field(default_factory=dict)
    writes: Mapping[str, tuple[datetime, ...]] = field(default_factory=dict)
    """By signal: when it was written, over the last 24 h."""
