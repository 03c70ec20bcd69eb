"""The [allocation] table: which valves choose between the sources."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from daemon.site.sections.assets import SettingRange
from daemon.site.sections.section import Fault, NonNegative, Positive, Section, unknown

if TYPE_CHECKING:
    from twin.hydraulics.network import Network


class InletValve(SettingRange):
    """A PBV, PRV, FCV or TCV at a source."""

    resolution: Positive | None = None
    """Settings are `min_setting` plus a multiple of this. The default is any setting."""
    max_move: Positive | None = None
    """The largest change from one period to the next."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from super().faults(network, name)
        if (self.resolution or 0) > self.max_setting - self.min_setting > 0:
            yield "resolution", "is wider than the range of settings; lower it"
        if self.max_move and self.max_move < (self.resolution or 0):
            yield "max_move", "is less than the resolution, so the valve could never move"


class Allocation(Section):
    """The cheapest mix of sources. Prices and limits are those of [sources] and [pressure]."""

    valves: dict[str, InletValve] = {}
    """The valves to set. With none, `allocate` takes every PBV from 0 to 50 m, and the daemon
    sets nothing."""
    insert_at: Literal["all"] | tuple[str, ...] = ()
    """Offline only: the sources at which a PBV and a check valve are inserted into the twin.
    "all" is each that has no valve to set, and is the default if there is none at all."""
    period_minutes: Literal[15, 20, 30, 60, 120, 180, 240, 360, 480, 720] = 60
    """Over a day, the valves move only at multiples of this on the clock."""
    max_moves: int | None = Field(None, ge=0, le=96)
    """At how many moments in 24 hours they may move."""
    scenarios: dict[str, dict[str, float]] = {}
    """Other prices for `allocate` to compare: by scenario, a price per m3 by source."""
    pressure_margin_m: NonNegative = 2.0
    """Live only: pressure kept above the minimum, where possible, against error in the twin."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        if network.tanks:
            yield (
                "",
                "is for networks without tanks; with tanks, give the valves a range under"
                " [valves], and the schedule chooses the sources",
            )
        if self.insert_at != "all":
            yield from unknown("insert_at", "reservoir", self.insert_at, network.reservoirs)
        for scenario, prices in self.scenarios.items():
            yield from unknown(f"scenarios.{scenario}", "reservoir", prices, network.reservoirs)
