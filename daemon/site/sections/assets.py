"""The pumps and valves that Hydrohelm may work, and their limits.

A valve that allocation or rationing sets.
"""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BeforeValidator, Field

from daemon.site.sections.calendar import ClockTime, DayName
from daemon.site.sections.quantities import SETTING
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
    """A window is a forbidden time or a forced run. It holds once, or on chosen days."""

    state: Literal["off", "on"]
    """The pump or valve must be in this state during the window. For a valve, "on" means open."""
    start: Moment = Field(alias="from")
    """The window begins at this time of day, such as "17:00", or at this date and time, such as
    2026-07-01T08:00:00."""
    until: Moment
    """The window ends at this time, which is written in the same way as `from`."""
    days: list[DayName] | None = Field(None, min_length=1)
    """A daily window begins only on these days. By default it begins on every day."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that `from` and `until` are of one kind, and that dates come without `days`."""
        if isinstance(self.start, datetime) and isinstance(self.until, datetime):
            if self.days:
                yield "days", "has no meaning beside dates; remove it"
        elif isinstance(self.start, datetime) or isinstance(self.until, datetime):
            yield "until", "must be of the same kind as from: both with a date, or both without"
        elif self.start == self.until:
            yield "until", 'is the same as from; a whole day is "00:00" until "24:00"'


class Switched(Section):
    """The keys that scheduled pumps and valves share."""

    max_starts: int = Field(4, ge=0, le=MOST_SWITCHES)
    """It may start, or open, at most this many times in any 24 hours."""
    max_starts_per_hour: int | None = Field(None, ge=1)
    """It may start, or open, at most this many times in any hour."""
    min_run_minutes: float = Field(30, ge=0, le=MINUTES_A_DAY)
    """Once it has started or opened, it stays so for at least this long."""
    min_rest_minutes: float = Field(30, ge=0, le=MINUTES_A_DAY)
    """Once it has stopped or closed, it stays so for at least this long."""
    start_cost: NonNegative = 0.0
    """Each start is taken to cost this much money in wear. The cost steers the plan, but is not
    part of the bill."""
    windows: list[Window] = []
    """It must be off, or on, during these forbidden times and forced runs."""
    steps: int = Field(4, ge=2, le=12)
    """If it has a range of speeds or settings, the search begins with this many evenly spaced
    values."""
    continuous: bool = True
    """If true, a plan may also use values between those steps. Set it to false for a two-speed
    motor."""
    max_changes: int = Field(8, ge=0, le=MOST_SWITCHES)
    """Its speed or setting may change at most this many times in any 24 hours."""
    max_change: Annotated[Positive | None, SETTING] = None
    """Its speed or setting may change by at most this much at a time."""
    max_change_per_minute: Annotated[Positive | None, SETTING] = None
    """The guard lets its speed or setting move by at most this much in a minute."""
    level_tank: str | None = None
    """Its PLC starts and stops it by the level of this tank. The default is the tank that the
    network file's controls name, or else the only tank that it fills. If it fills several, `rules`
    takes the one that it fills most."""

    @property
    def can_be_off(self) -> bool:
        """Whether a plan may stop or shut it at all."""
        return True

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that `level_tank` exists, and that a run and a rest fit into a day."""
        yield from unknown("level_tank", "tank", filter(None, [self.level_tank]), network.tanks)
        if self.min_run_minutes + self.min_rest_minutes > MINUTES_A_DAY:
            yield "min_rest_minutes", "and min_run_minutes together exceed a day; shorten one"


class Pump(Switched):
    """This table lets Hydrohelm schedule a pump.

    Pumps that are not listed keep the network file's controls.
    """

    min_speed: Positive | None = None
    """A variable-speed pump may run as slowly as this, where 1 is the speed of its curve."""
    max_speed: Positive = 1.0
    """This is the pump's highest speed, or its only speed if `min_speed` is left out. If both keys
    are left out, the pump keeps the speed that the network file gives it."""
    min_flow_m3h: Positive | None = None
    """The pump must move at least this flow while it runs. The default is 2.5% of the last flow on
    its curve."""
    max_flow_m3h: Positive | None = None
    """The pump may move at most this flow. The default is the last flow on its curve, or the flow
    that it reaches under the network file's own rules."""
    min_suction_m: float | None = None
    """The pressure at the pump's inlet must be at least this while it runs."""
    station: str | None = None
    """Identical pumps that name the same station here share their running time evenly."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that the pump exists, that its ranges are valid, and that suction has a node."""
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
        """The pump's highest speed, from the site file or else from the network file."""
        is_given = self.min_speed is not None or "max_speed" in self.model_fields_set
        return self.max_speed if is_given else in_file.speeds[-1]


class Valve(Switched):
    """This table lets Hydrohelm schedule a valve, or a pipe with a gate.

    It is either fully open or closed, unless it has a range of settings.
    """

    min_setting: Annotated[NonNegative | None, SETTING] = None
    """This is the lowest setting of a regulated valve. The unit is m for a PRV, PSV or PBV, m3/h
    for an FCV, the loss coefficient for a TCV, and % for a PCV. The key may name another, as in
    `min_setting_psi`."""
    max_setting: Annotated[NonNegative | None, SETTING] = None
    """This is the highest setting, which is given like `min_setting`."""
    may_close: bool = False
    """If true, a valve with a range of settings may also be shut."""

    @property
    def regulated(self) -> bool:
        """Whether the valve has a range of settings."""
        return self.max_setting is not None

    @property
    def can_be_off(self) -> bool:
        """Whether a plan may shut it at all."""
        return self.may_close or not self.regulated

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that the link can be worked as a valve, and that its range suits it."""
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
    """The factor from a setting in the site file to the same setting in SI units."""
    return 1 / 3600 if kind == "FCV" else 1.0


class SettingRange(Section):
    """The range of a valve that allocation or rationing sets."""

    min_setting: Annotated[NonNegative, SETTING]
    """This is the valve's lowest setting. The unit is m for a PBV or PRV, m3/h for an FCV, and the
    loss coefficient for a TCV. The key may name another, as in `min_setting_psi`."""
    max_setting: Annotated[Positive, SETTING]
    """This is the highest setting, which is given like `min_setting`."""
    max_change_per_minute: Annotated[Positive | None, SETTING] = None
    """Live only: the guard lets the setting move by at most this much in a minute."""

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that the valve exists, is of a kind that can be set, and has a range."""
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
