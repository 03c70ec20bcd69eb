"""The pumps and valves that Hydrohelm may work, and their limits.

A valve that allocation or rationing sets.
"""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BeforeValidator, Field

from daemon.site.sections.calendar import ClockTime, DayName
from daemon.site.sections.section import Fault, NonNegative, Positive, Section, unknown
from twin.hydraulics.network import SETTABLE_KINDS

if TYPE_CHECKING:
    from twin.hydraulics.network import Network
    from twin.hydraulics.network import Pump as PumpInFile

MINUTES_A_DAY = 1440
MOST_SWITCHES = 48


def _dated(given: object) -> object:
    return datetime.fromisoformat(given) if isinstance(given, str) and "-" in given else given


Moment = Annotated[Annotated[datetime, Field(strict=True)] | ClockTime, BeforeValidator(_dated)]


class Window(Section):
    """An outage, a forbidden time or a forced run: once, or on every chosen day."""

    state: Literal["off", "on"]
    """What the asset must be. For a valve, "on" is open."""
    start: Moment = Field(alias="from")
    """A time of day such as "17:00", or a date and time such as 2026-07-01T08:00:00."""
    until: Moment
    """Likewise."""
    days: list[DayName] | None = Field(None, min_length=1)
    """The days on which a daily window begins; every day if left out."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        if isinstance(self.start, datetime) and isinstance(self.until, datetime):
            if self.days:
                yield "days", "has no meaning beside dates; remove it"
        elif isinstance(self.start, datetime) or isinstance(self.until, datetime):
            yield "until", "must be of the same kind as from: both with a date, or both without"
        elif self.start == self.until:
            yield "until", 'is the same as from; a whole day is "00:00" until "24:00"'


class Switched(Section):
    max_starts: int = Field(4, ge=0, le=MOST_SWITCHES)
    """The most starts, or openings, in any 24 hours."""
    max_starts_per_hour: int | None = Field(None, ge=1)
    """The most in any hour."""
    min_run_minutes: float = Field(30, ge=0, le=MINUTES_A_DAY)
    """The shortest run, or time open."""
    min_rest_minutes: float = Field(30, ge=0, le=MINUTES_A_DAY)
    """The shortest rest, or time closed."""
    start_cost: NonNegative = 0.0
    """The wear of one start, in money. It steers the plan and is not part of the bill."""
    windows: list[Window] = []
    """Outages, forbidden times and forced runs."""
    steps: int = Field(4, ge=2, le=12)
    """How many evenly spaced speeds or settings a search begins with, if there is a range."""
    continuous: bool = True
    """Whether a plan may use values between those steps. Not so for a two-speed motor."""
    max_changes: int = Field(8, ge=0, le=MOST_SWITCHES)
    """The most changes of speed or setting in any 24 hours."""
    max_change: Positive | None = None
    """The largest such change."""
    max_change_per_minute: Positive | None = None
    """How fast the guard lets a speed or setting move."""
    level_tank: str | None = None
    """The tank by whose level its PLC starts and stops it. The default is the one that the network
    file's controls name, or else the only one that it fills."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from unknown("level_tank", "tank", filter(None, [self.level_tank]), network.tanks)
        if self.min_run_minutes + self.min_rest_minutes > MINUTES_A_DAY:
            yield "min_rest_minutes", "and min_run_minutes together exceed a day; shorten one"


class Pump(Switched):
    """A pump to schedule. Pumps that are not listed keep the network file's controls."""

    min_speed: Positive | None = None
    """For a variable-speed pump, its lowest speed, where 1 is that of its curve."""
    max_speed: Positive = 1.0
    """Its highest speed, or its only one. With neither key, it keeps the network file's speed."""
    min_flow_m3h: Positive | None = None
    """The least that it may move while it runs. The default is 2.5% of its curve's last flow."""
    max_flow_m3h: Positive | None = None
    """The most. The default is its curve's last flow, or what the file's own rules reach."""
    min_suction_m: float | None = None
    """The least pressure at its inlet while it runs."""
    station: str | None = None
    """Identical pumps that name the same station share their running time evenly."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from super().faults(network, name)
        yield from unknown("", "pump", [name], network.pumps)
        if self.min_speed is not None and self.min_speed >= self.max_speed:
            yield "min_speed", f"must be below max_speed ({self.max_speed:g}); or leave it out"
        if self.min_flow_m3h and self.max_flow_m3h and self.min_flow_m3h >= self.max_flow_m3h:
            yield "min_flow_m3h", f"must be below max_flow_m3h ({self.max_flow_m3h:g})"
        link = network.links.get(name)
        if self.min_suction_m is not None and link and link.start in network.reservoirs:
            cause = f"cannot be judged: {name} draws straight from the reservoir {link.start}"
            yield "min_suction_m", f"{cause}; put a junction at its inlet, or remove the key"

    def top_speed(self, in_file: PumpInFile) -> float:
        is_given = self.min_speed is not None or "max_speed" in self.model_fields_set
        return self.max_speed if is_given else in_file.speeds[-1]


class Valve(Switched):
    """A valve, or a pipe with a gate: fully open or closed, unless it has a range of settings."""

    min_setting: NonNegative | None = None
    """In m for a PRV, PSV or PBV, m3/h for an FCV, loss coefficient for a TCV, % for a PCV."""
    max_setting: NonNegative | None = None
    """Likewise."""
    may_close: bool = False
    """Whether a valve with a range of settings may also be shut."""

    @property
    def regulated(self) -> bool:
        return self.max_setting is not None

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        yield from super().faults(network, name)
        links = network.links
        gates = [each for each, link in links.items() if link.kind == "pipe"]
        if name in links and links[name].kind in ("pump", "check"):
            yield "", f"{name} is a {links[name].kind}, which cannot be worked as a valve"
            return
        yield from unknown("", "valve or pipe", [name], [*network.valves, *gates])
        if (self.min_setting is None) != (self.max_setting is None):
            yield "min_setting", "and max_setting go together; give both or neither"
        elif self.min_setting is not None and self.max_setting is not None:
            if self.min_setting > self.max_setting:
                yield "min_setting", f"is above max_setting ({self.max_setting:g}); swap them"
            if name in links and links[name].kind in ("pipe", "GPV"):
                yield "max_setting", f"a {links[name].kind} has no setting; remove the range"
            if self.windows and not self.may_close:
                yield "windows", "need a valve that can be shut; set may_close = true"


def si_per_setting_unit(kind: str) -> float:
    """From a setting in the site file to one in a schedule."""
    return 1 / 3600 if kind == "FCV" else 1.0


class SettingRange(Section):
    min_setting: NonNegative
    """In m for a PBV or PRV, in m3/h for an FCV, and as a loss coefficient for a TCV."""
    max_setting: Positive
    """Likewise."""
    max_change_per_minute: Positive | None = None
    """Live only: how fast the guard lets the setting move."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        links = network.links
        if name in links and links[name].kind not in SETTABLE_KINDS:
            yield (
                "",
                f"{name} is a {links[name].kind}; it must be one of {', '.join(SETTABLE_KINDS)}",
            )
        elif name not in links:
            yield from unknown("", "valve", [name], network.valves)
        if self.min_setting >= self.max_setting:
            yield "min_setting", f"must be below max_setting ({self.max_setting:g})"
