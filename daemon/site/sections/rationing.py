"""The [rationing] table: how a shortage is shared out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from daemon.site.sections.assets import SettingRange
from daemon.site.sections.section import (
    Fault,
    NonNegative,
    Positive,
    Section,
    Share,
    SitePath,
    unknown,
)

if TYPE_CHECKING:
    from twin.hydraulics.network import Network


class SectorValve(SettingRange):
    """A PBV, PRV, FCV or TCV of the network file. Its range ends at how it stands when open."""


class Priority(Section):
    """A consumer that comes before the others, such as a hospital."""

    min_share: Share | None = None
    """Replaces the general minimum share."""
    weight: float = Field(1.0, ge=0.001, le=10_000)
    """Multiplies its squared shortfall. If some must go unserved, it counts as this many."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from unknown("", "junction with demand", [name], network.consumers)


class ShortSource(Section):
    """Offline only: what has become of a source."""

    head_m: float | None = None
    """Its lowered head."""
    capacity_m3h: NonNegative | None = None
    """The most that it still gives."""
    lost: bool = False
    """Whether it gives nothing."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from unknown("", "reservoir", [name], network.reservoirs)
        if self.lost and (self.head_m is not None or self.capacity_m3h):
            yield "lost", "leaves no head or capacity to give; remove one of them"


class Rationing(Section):
    """Sharing out a shortage, under pressure-driven hydraulics."""

    min_share: Share = 0.05
    """The share of its demand that every consumer must get."""
    no_water_m: NonNegative = 0.0
    """At this pressure a consumer gets nothing."""
    full_supply_m: Positive = 20.0
    """From this pressure on it gets all that it wants. Between the two, by the square root."""
    at_consumers: Literal["all"] | tuple[str, ...] = ()
    """Offline only: the consumers at which a valve is inserted into the twin."""
    sectors: dict[str, Annotated[tuple[str, ...], Field(min_length=1)]] = {}
    """Offline only: by sector, the pipes or pumps that feed it, on which a valve is inserted."""
    valves: dict[str, SectorValve] = {}
    """The valves that exist. Only these can be set by the daemon."""
    priority: dict[str, Priority] = {}
    shortage: dict[str, ShortSource] = {}
    automatic: bool = False
    """Whether the daemon may ration without an operator's approval."""
    look_ahead_hours: int = Field(6, ge=1, le=24)
    """How far ahead the daemon looks for a shortage."""
    reopen_minutes: float = Field(60, ge=1, le=720)
    """How long the daemon takes to open a valve from its tightest."""
    pressure_margin_m: NonNegative = 2.0
    """Live only: pressure kept in hand, where possible, against error in the twin."""
    playbook: SitePath | None = None
    """A file from `ration --playbook`. The daemon's search starts from its settings."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        if self.full_supply_m < self.no_water_m + 0.1:
            yield "full_supply_m", f"must be at least 0.1 m above no_water_m ({self.no_water_m:g})"
        chosen = network.consumers if self.at_consumers == "all" else self.at_consumers
        yield from unknown("at_consumers", "junction with demand", chosen, network.consumers)
        for sector, inlets in self.sectors.items():
            yield from unknown(f"sectors.{sector}", "link", inlets, network.links)
        inlets = tuple(link for each in self.sectors.values() for link in each)
        for names in ([*chosen, *self.sectors, *self.valves], inlets):
            for twice in (each for each, count in Counter(names).items() if count > 1):
                yield "", f"{twice!r} is named twice among at_consumers, sectors and valves"
