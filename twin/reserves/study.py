"""A design event, and what is known of the plant that must ride it out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from twin.hydraulics.network import Network

DEMAND_FACTOR = 1.1  # on the model's demand, throughout an event
FULL_FLOW_M = 10.0  # at this pressure a consumer or a hydrant gets all that it asks for
EMPTY = 0.03  # of a tank's range: with less than this, it counts as empty
WORKING_ROOM = 0.15  # of a tank's band: pumps need this much above a reserve to switch in


@dataclass(frozen=True)
class Event:
    """A fire, a loss of pumps, or both, which may begin at any time."""

    duration_s: int
    fire_at: str | None = None
    fire_m3s: float = 0.0
    lost_pumps: tuple[str, ...] = ()
    min_pressure_m: float = math.inf  # no consumer needs more while it lasts


@dataclass(frozen=True)
class Storage:
    """The levels between which a tank's reserve is sought."""

    floor_m: float  # what plans keep in any case
    own_m: float  # the lowest level that local control keeps
    top_m: float
    may_fill: bool = False  # a valve of its own shuts at its top, so it holds back no other tank

    @property
    def fullest_m(self) -> float:
        """The highest reserve that leaves the pumps room to work."""
        highest_m = self.top_m - WORKING_ROOM * (self.top_m - self.floor_m)
        return max(highest_m, self.floor_m, self.own_m)


@dataclass(frozen=True, eq=False)
class Plant:
    """A network, with its tanks' bands, its consumers' pressures and the links that plans stop."""

    network: Network
    tanks: Mapping[str, Storage]
    min_pressure_m: Mapping[str, float]
    rests_s: Mapping[str, int]  # by scheduled link: how long it stays off once a plan stops it
