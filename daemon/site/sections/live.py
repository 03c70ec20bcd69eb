"""The `[live]` table, which says how the daemon runs beside SCADA."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal, get_args

from pydantic import Field

from daemon.site.sections.quantities import Measures
from daemon.site.sections.section import Fault, NonNegative, Positive, Section, SitePath
from twin.estimation.believable import FROZEN_M

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

Mode = Literal["advisory", "supervised", "control"]
MODES: tuple[Mode, ...] = get_args(Mode)  # from the least authority to the most
_READING = Measures({"length": "m", "pressure": "m", "flow": "m3s", "power": "kw"})


class Sensor(Section):
    """This table says which readings of one signal are believable.

    The values are in m, m3/s or kW, unless the key names another unit, as in `max_psi`.
    """

    min: Annotated[float | None, _READING] = None
    """A lower reading is bad. For a level, the default is a little under the tank's floor."""
    max: Annotated[float | None, _READING] = None
    """A higher reading is bad. For a level, the default is a little over the tank's top."""
    max_change_per_min: Annotated[Positive | None, _READING] = None
    """A faster change counts as a spike. For a level, the default is 5% of the tank's height."""


class Live(Section):
    """This table sets the daemon's authority, its timing and its journal."""

    mode: Mode = "advisory"
    """In `advisory` mode the daemon cannot write. In `supervised` mode it follows the plans that an
    operator approves, and in `control` mode it needs no approval."""
    control: tuple[str, ...] | None = None
    """The daemon may command only these assets, and the others stay under local control. By default
    it may command all of them."""
    by_levels: tuple[str, ...] = ()
    """The daemon works these assets by moving their start and stop levels, so their PLCs need not
    follow the PLC contract."""
    restores_levels: tuple[str, ...] = ()
    """The PLCs of these assets in `by_levels` put their own levels back when the asset's heartbeat
    stops. Once `hydrohelm test-plc` has shown that, the daemon may use the tank's whole band."""
    max_level_writes: Annotated[int, Field(ge=4, le=1000)] = 24
    """Each start or stop level is written at most this many times in 24 hours. One of these writes
    is reserved for handing control back."""
    plcs: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """This lists the assets of each PLC that has its own heartbeat. All other assets belong to the
    PLC named `plc`."""
    contract: Literal[1, 2] = 2
    """Leave this key out. A 1 marks PLCs that follow a former contract, for which the daemon only
    advises."""
    watchdog_s: Positive | None = None
    """This is the time after which the PLCs' watchdog trips. No decision is sent that is older than
    80% of it. The default is the least that the contract allows: three times `dispatch_s` plus the
    link's time-out."""
    without_pressure_tag: tuple[str, ...] = ()
    """The daemon may command these pumps, and these valves that manage pressure, although their
    zone has neither a tank nor a live pressure tag. A fire or a burst in that zone goes unseen,
    and nothing is started or raised for it."""
    dispatch_s: Annotated[float, Field(ge=0.1, le=300)] = 5
    """At this interval the daemon reads the signals, runs the guard, and writes its commands and
    the heartbeat."""
    replan_min: Annotated[float, Field(ge=1, le=1440)] = 15
    """A new plan is made at this interval. A trip, an override or a tank that departs from its
    predicted level causes one at once."""
    plan_life_min: Annotated[float, Field(ge=2, le=2880)] = 120
    """A plan older than this is no longer followed, and its approval lapses."""
    planner_timeout_s: Positive | None = None
    """A planner that takes longer than this is killed. The default is four times its search time,
    plus two minutes."""
    off_course_m: Positive = 0.3
    """A new plan is requested when a tank is this far from its predicted level. At twice this
    distance the old plan is followed only while the new one is being made."""
    stagger_s: Annotated[float, Field(ge=0, le=3600)] = 30
    """At least this much time passes between the starts of two pumps."""
    follow_s: Annotated[float, Field(gt=0, le=3600)] = 120
    """An asset that has not followed a command within this time is handed back to its PLC."""
    retry_min: Annotated[float, Field(gt=0, le=10080)] = 30
    """An asset that did not follow a command stays with its PLC for this long."""
    retake_min: Annotated[float, Field(ge=0, le=240)] = 5
    """After the daemon has lost control of an asset, the asset must be healthy for this long before
    it is taken over again. The wait doubles with each loss in 24 hours, up to 4 hours."""
    spare_starts: Annotated[int, Field(ge=0, le=24)] = 1
    """This many of each asset's `max_starts` are reserved for local control and for a low tank,
    unless no plan is possible without them. The plan always gets at least two starts."""
    stand_in_min: NonNegative = 30
    """The model's prediction may replace a bad tank level for this long."""
    frozen_m: Positive = FROZEN_M
    """A level counts as frozen if it has not changed at all while the model expected it to change
    by this much."""
    sensors: dict[str, Sensor] = Field(default_factory=dict)
    """This sets the believable readings of single signals, such as `"Works.pressure"`."""
    journal: SitePath | None = None
    """The journal is kept in this SQLite file. By default it lies beside the site file, with the
    same name and the ending `.sqlite`."""
    record_min: Annotated[float, Field(ge=0.1, le=60)] = 5
    """The journal stores the readings at this interval. It also stores every start and stop."""
    retention_days: Annotated[float, Field(ge=1, le=36500)] = 90
    """The journal keeps readings, prices and cleared alarms for this long."""
    plan_retention_days: Annotated[float, Field(ge=1, le=36500)] = 14
    """The journal keeps plans and heartbeats for this long. They take the most space."""
    audit_retention_days: Annotated[float, Field(ge=1, le=36500)] | None = None
    """The journal keeps writes to PLCs and operators' actions for this long. By default it keeps
    them for ever."""

    def may_command(self, asset: str) -> bool:
        """Whether the mode and `control` let the daemon command an asset."""
        return self.mode != "advisory" and (self.control is None or asset in self.control)

    def is_under_contract(self, asset: str) -> bool:
        """Whether the daemon commands an asset through the PLC contract, and not by its levels."""
        return self.may_command(asset) and asset not in self.by_levels

    def has_watchdog(self, asset: str) -> bool:
        """Whether the daemon commands an asset, and relies on its PLC to take it back."""
        is_restored = self.may_command(asset) and asset in self.restores_levels
        return is_restored or self.is_under_contract(asset)

    def plc_of(self, asset: str) -> str:
        """The name of the PLC that an asset belongs to."""
        return next((plc for plc, assets in self.plcs.items() if asset in assets), "plc")

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that each asset has one PLC, and that the times and ranges agree."""
        homes = Counter(asset for assets in self.plcs.values() for asset in assets)
        for asset in (asset for asset, count in homes.items() if count > 1):
            yield "plcs", f"{asset!r} is listed more than once"
        for asset in self.restores_levels:
            if asset not in self.by_levels:
                yield "restores_levels", f"{asset!r} is not in live.by_levels; list it there too"
            elif asset in ("plc", *self.plcs):
                yield "restores_levels", f"{asset!r} shares its heartbeat's name with a PLC"
        if self.plan_life_min <= self.replan_min:
            yield "plan_life_min", "must be above replan_min, or control stops between plans"
        if self.follow_s < self.dispatch_s:
            yield "follow_s", "must be at least dispatch_s"
        if self.watchdog_s is not None and self.watchdog_s < 2 * self.dispatch_s:
            yield "watchdog_s", "must be at least twice dispatch_s"
        for signal, sensor in self.sensors.items():
            if sensor.min is not None and sensor.max is not None and sensor.min >= sensor.max:
                yield f"sensors.{signal}", "min must be below max"
