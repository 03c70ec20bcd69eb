"""Limits on tanks, pressures and sources."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from daemon.site.sections.calendar import ClockTime, DayName
from daemon.site.sections.section import Fault, NonNegative, Positive, Section, key_of, unknown

if TYPE_CHECKING:
    from twin.hydraulics.network import Network


class Target(Section):
    """A level that a tank must have reached by a time of day."""

    at: ClockTime
    """Such as "07:00"."""
    level_m: NonNegative
    """The least level at that time."""
    days: list[DayName] | None = Field(None, min_length=1)
    """Every day if left out."""


class Tank(Section):
    """A tank's band. Levels are metres above its floor, whatever the network file's units."""

    min_level_m: NonNegative | None = None
    """Its reserve. The default is the lowest level that the network file's own rules keep, but at
    least a tenth of its range."""
    max_level_m: Positive | None = None
    """The default is its top."""
    initial_level_m: NonNegative | None = None
    """Where an offline plan starts. The default is the network file's."""
    end_level_m: NonNegative | None = None
    """The lowest level at the end of a plan. The default is the level at its start."""
    may_fill: bool = False
    """Whether it may reach its very top, because a valve of its own then shuts the inlet."""
    min_turnover: float = Field(0.0, ge=0, le=10)
    """The share of its capacity that must be drawn from it each day."""
    targets: list[Target] = []
    """Levels to reach by a time of day."""
    max_empty_minutes: float = Field(0.0, ge=0, le=1440)
    """For a model whose pumps cannot keep it: how long it may stand empty in a day. It then
    keeps a reserve only where it can."""
    max_spill_m3: NonNegative = 0.0
    """For one that overflows whatever the plan: how much it may spill in a day."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from unknown("", "tank", [name], network.tanks)
        if (shape := network.tanks.get(name)) is None:
            return
        bottom, top = shape.min_level_m, shape.max_level_m
        for key in ("min_level_m", "max_level_m", "initial_level_m", "end_level_m"):
            level = getattr(self, key)
            if level is not None and not bottom - 1e-3 <= level <= top + 1e-3:
                yield key, f"{level:g} m is outside the tank; choose from {bottom:g} to {top:g} m"
        low, high = self.min_level_m or bottom, self.max_level_m or top
        if low >= high and (self.min_level_m or self.max_level_m):
            yield "min_level_m", f"{low:g} m is not below max_level_m ({high:g} m); lower it"
        elif self.end_level_m is not None and high < self.end_level_m <= top:
            yield "end_level_m", f"is above max_level_m ({high:g} m); lower it"
        for number, target in enumerate(self.targets, 1):
            if target.level_m > high:
                yield (
                    f"targets[{number}].level_m",
                    f"is above the band's top ({high:g} m); lower it",
                )
        if self.max_empty_minutes and low > bottom + 1e-3:
            yield "max_empty_minutes", "contradicts min_level_m; remove one of the two"
        if self.max_spill_m3 and not shape.can_overflow:
            yield "max_spill_m3", f"{name} cannot overflow in the network file; remove the key"


class NodePressure(Section):
    """One junction's own limits."""

    min_m: float | None = None
    """Replaces the general minimum."""
    max_m: Positive | None = None
    """Replaces the general maximum."""
    exempt: bool = False
    """No limit holds here: for a consumer whom valves that no plan works cut off."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from unknown("", "junction", [name], network.junctions)
        if self.exempt and (self.min_m is not None or self.max_m):
            yield "exempt", "leaves no room for min_m or max_m; remove one or the other"


class Pressure(Section):
    """Pressure limits, in metres of water."""

    min_m: float = 10.0
    """At every junction with demand. If it is left out, pump schedules also keep each consumer
    within 2 m of the lowest pressure that the network file's own rules give it."""
    max_m: Positive | None = None
    """The most at any junction with demand."""
    allow_vacuum: bool = False
    """Whether pump schedules may take a junction without demand under 0 m, further than the
    network file's own rules do."""
    nodes: dict[str, NodePressure] = {}
    """Limits for single junctions, with demand or without."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        if self.max_m is not None and self.min_m >= self.max_m:
            yield "min_m", f"is not below max_m ({self.max_m:g} m); lower it"
        for node, own in self.nodes.items():
            low, high = self.min_m if own.min_m is None else own.min_m, own.max_m or self.max_m
            if high is not None and low >= high:
                cause = f"the minimum ({low:g} m) is not below the maximum ({high:g} m); widen them"
                yield key_of(("nodes", node)), cause


class Source(Section):
    """A reservoir of the network file, as a source of water."""

    price_per_m3: float | Annotated[list[float], Field(min_length=24, max_length=24)] = 0.0
    """One price, or one for each hour of the day. Backflow earns nothing. If one source has a
    price, each must have one."""
    capacity_m3h: NonNegative | None = None
    """The most it can give at any moment."""
    max_daily_m3: NonNegative | None = None
    """The most to take in a day."""
    min_daily_m3: NonNegative = 0.0
    """The least to take in a day."""
    max_change_m3h: Positive | None = None
    """Pump schedules only: the most that its output may change within any hour."""
    max_changes: int | None = Field(None, ge=0, le=96)
    """Pump schedules only: how often in any 24 hours its output may jump by over a tenth."""
    min_take_m3h: NonNegative = 0.0
    """Allocation only: the least to take at any moment."""
    fixed_charge_per_day: NonNegative = 0.0
    """Allocation only: due whether or not water is taken."""
    running_charge_per_hour: NonNegative = 0.0
    """Allocation only: due for the time in which any water is taken."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from unknown("", "reservoir", [name], network.reservoirs)
        if self.max_daily_m3 is not None and self.min_daily_m3 > self.max_daily_m3:
            yield "min_daily_m3", f"is above max_daily_m3 ({self.max_daily_m3:g}); lower it"
        if self.capacity_m3h is not None and self.min_daily_m3 > 24 * self.capacity_m3h:
            yield "min_daily_m3", "is more than capacity_m3h gives in a day; lower it"
        if self.capacity_m3h is not None and self.min_take_m3h > self.capacity_m3h:
            yield "min_take_m3h", f"is above capacity_m3h ({self.capacity_m3h:g}); lower it"
        if self.max_daily_m3 is not None and 24 * self.min_take_m3h > self.max_daily_m3:
            yield "min_take_m3h", "comes to more than max_daily_m3 in a day; lower it"
