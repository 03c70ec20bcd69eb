"""The `[live]` table: how the daemon runs beside SCADA."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal, get_args

from pydantic import Field

from daemon.site.sections.section import Fault, NonNegative, Positive, Section, SitePath

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

Mode = Literal["advisory", "supervised", "control"]
MODES: tuple[Mode, ...] = get_args(Mode)  # from the least authority to the most


class Sensor(Section):
    """What a believable reading of one signal looks like, in SI units."""

    min: float | None = None
    """The lowest. For a level, the default is a little under the tank's floor."""
    max: float | None = None
    """The highest. For a level, the default is a little over the tank's top."""
    max_change_per_min: Positive | None = None
    """A faster change is a spike. For a level, the default is 5% of the tank's height."""


class Live(Section):
    """How the daemon runs."""

    mode: Mode = "advisory"
    """`advisory` cannot write. `supervised` follows approved plans, and `control` every plan."""
    control: tuple[str, ...] | None = None
    """The assets that may be commanded. Default: all. The others stay on their own rules."""
    by_levels: tuple[str, ...] = ()
    """The assets that are worked by moving their start and stop levels, and need no contract."""
    max_level_writes: Annotated[int, Field(ge=4, le=1000)] = 24
    """The most writes to any one start or stop level in 24 hours. One is kept for the hand-back."""
    plcs: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """The assets of each PLC that has its own heartbeat. The rest belong to the one named `plc`."""
    contract: Literal[1, 2] = 2
    """Leave it out. A 1 marks PLCs that follow a former contract, and they are only advised."""
    watchdog_s: Positive | None = None
    """The PLCs' watchdog time. No decision is sent that is older than 80% of it. Default: the
    least that the contract allows, three dispatches plus the link's time-out."""
    without_pressure_tag: tuple[str, ...] = ()
    """Pumps to command although their zone has neither a tank nor a live pressure tag. A fire or
    a burst there goes unseen, and they are not started for it."""
    dispatch_s: Annotated[float, Field(ge=0.1, le=300)] = 5
    """Time between two rounds of reading, guarding, writing and heartbeat."""
    replan_min: Annotated[float, Field(ge=1, le=1440)] = 15
    """Time between plans. A trip, an override or a tank off its course replans at once."""
    plan_life_min: Annotated[float, Field(ge=2, le=2880)] = 120
    """A plan older than this is no longer followed, and its approval lapses."""
    planner_timeout_s: Positive | None = None
    """A planner that takes longer is killed. Default: twice its search time, plus two minutes."""
    off_course_m: Positive = 0.3
    """A tank this far from its predicted level asks for a new plan; twice as far ends the old."""
    stagger_s: Annotated[float, Field(ge=0, le=3600)] = 30
    """The least time between the starts of two pumps."""
    follow_s: Annotated[float, Field(gt=0, le=3600)] = 120
    """How long equipment may take to follow a command before it is handed back."""
    retry_min: Annotated[float, Field(gt=0, le=10080)] = 30
    """How long an asset that did not follow stays with the PLC."""
    retake_min: Annotated[float, Field(ge=0, le=240)] = 5
    """How long an asset that was lost must be healthy before it is taken over again. It doubles
    with each loss in 24 hours, up to 4 hours."""
    spare_starts: Annotated[int, Field(ge=0, le=24)] = 1
    """Of each asset's `max_starts`, how many are kept for local control and for a low tank, unless
    there is then no plan. Two are always left to the plan."""
    stand_in_min: NonNegative = 30
    """How long the twin's prediction may stand in for a bad tank level."""
    frozen_m: Positive = 0.15
    """A level is frozen when it has not changed at all while the twin expected this much change."""
    sensors: dict[str, Sensor] = Field(default_factory=dict)
    """Checks by signal, such as `"Works.pressure"`."""
    journal: SitePath | None = None
    """The SQLite journal. Default: the site file's name with `.sqlite`, beside it."""
    record_min: Annotated[float, Field(ge=0.1, le=60)] = 5
    """Time between the readings kept in the journal. Every start and stop is kept too."""
    retention_days: Annotated[float, Field(ge=1, le=36500)] = 90
    """How long the journal keeps readings, prices and cleared alarms."""
    plan_retention_days: Annotated[float, Field(ge=1, le=36500)] = 14
    """How long it keeps plans and heartbeats, which take the most room."""
    audit_retention_days: Annotated[float, Field(ge=1, le=36500)] | None = None
    """How long it keeps writes to PLCs and operators' actions. Default: for ever."""

    def may_command(self, asset: str) -> bool:
        return self.mode != "advisory" and (self.control is None or asset in self.control)

    def is_under_contract(self, asset: str) -> bool:
        return self.may_command(asset) and asset not in self.by_levels

    def plc_of(self, asset: str) -> str:
        return next((plc for plc, assets in self.plcs.items() if asset in assets), "plc")

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        homes = Counter(asset for assets in self.plcs.values() for asset in assets)
        for asset in (asset for asset, count in homes.items() if count > 1):
            yield "plcs", f"{asset!r} is listed more than once"
        if self.plan_life_min <= self.replan_min:
            yield "plan_life_min", "must be above replan_min, or control stops between plans"
        if self.follow_s < self.dispatch_s:
            yield "follow_s", "must be at least dispatch_s"
        if self.watchdog_s is not None and self.watchdog_s < 2 * self.dispatch_s:
            yield "watchdog_s", "must be at least twice dispatch_s"
        for signal, sensor in self.sensors.items():
            if sensor.min is not None and sensor.max is not None and sensor.min >= sensor.max:
                yield f"sensors.{signal}", "min must be below max"
