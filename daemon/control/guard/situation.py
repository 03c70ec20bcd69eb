"""The guard's input, `Situation`, and its output, `Verdict`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import IntEnum

from daemon.control.records.usage import DAY, Usage
from daemon.site.derived.blend import Blend, Trip
from daemon.site.derived.limits import Asset
from twin.hydraulics.level_pairs import Pair

_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class AssetState:
    """A pump or valve as it was read from its PLC."""

    usage: Usage
    remote: bool = True
    """Whether its selector switch allows remote control."""
    available: bool = True
    claimed: bool = True
    """Whether it is in remote: its PLC has accepted our claim, and follows our commands."""
    command: bool = False
    setpoint: float = 0.0
    setting: float = 0.0
    shows_output: bool = False
    """Whether `command` and `setpoint` are the PLC's output even while it is not in remote."""

    @property
    def on(self) -> bool:
        """Whether it is commanded on. If the PLC's output is not known, the feedback counts."""
        return self.command if self.claimed or self.shows_output else self.usage.running

    @property
    def aim(self) -> float:
        """The speed or setting that it is commanded to.

        If that is not known, the feedback counts.
        """
        return self.setpoint if self.claimed or self.shows_output else self.setting

    @property
    def surely_on(self) -> bool:
        """Whether both the command and the feedback say that it runs."""
        return self.on and self.usage.running

    @property
    def maybe_on(self) -> bool:
        """Whether the command or the feedback says that it runs."""
        return self.on or self.usage.running

    def as_it_stands(self, asset: Asset) -> float:
        """Return the planned value that would keep it as it is."""
        if not self.on:
            return asset.off_value
        return 1.0 if asset.kind == "switch" else self.aim

    def has_start_to_spare(self, asset: Asset, now: datetime) -> bool:
        """Return whether it can start without using the starts that are kept for local control."""
        return self.usage.starts_within(DAY, now) + asset.spare_starts < asset.max_starts_per_day

    def could_restart(self, asset: Asset, now: datetime) -> bool:
        """Return whether its hourly limit would allow a start if it stopped now and rested."""
        recent = self.usage.starts_within(_HOUR - timedelta(seconds=asset.min_rest_s), now)
        return recent < asset.max_starts_per_hour

    def has_start_left(self, asset: Asset, now: datetime) -> bool:
        """Return whether its limit on starts in 24 hours allows another."""
        return self.usage.starts_within(DAY, now) < asset.max_starts_per_day

    def is_within_minimum_time(self, asset: Asset, now: datetime) -> bool:
        """Return whether its minimum run or rest is under way, or has yet to begin."""
        least_s = asset.min_run_s if self.on else asset.min_rest_s
        held_s = (now - self.usage.since).total_seconds() if self.on == self.usage.running else 0
        return held_s < least_s

    def obstacle_to_switching(self, asset: Asset, now: datetime) -> str:
        """Return why it may not be started or stopped now, or "" if it may."""
        usage = self.usage
        held_s = (now - usage.since).total_seconds()
        if self.on != usage.running:
            return "it has not yet followed its last command"
        if usage.running:
            return "it has not yet run for its minimum time" if held_s < asset.min_run_s else ""
        if held_s < asset.min_rest_s:
            return "it has not yet rested for its minimum time"
        if usage.starts_within(_HOUR, now) >= asset.max_starts_per_hour:
            return "it has used its starts for this hour"
        if not self.has_start_left(asset, now):
            return "it has used its starts for these 24 h"
        return ""


@dataclass(frozen=True)
class WritableLevels:
    """The start and stop levels of an asset whose levels may be written now."""

    pair: Pair
    own: Pair
    """The pair to leave in the PLC when the asset is released."""
    writes_left: int
    tolerance_m: float


class Concern(IntEnum):
    """Why a zone's supply is at risk, from the slightest reason to the gravest."""

    SUSPECTED = 0
    """A reading is out of its range, and the next may not confirm that."""
    NO_PLAN = 1
    IN_DOUBT = 2
    WAS_LOW = 3
    """Its pressure was lately too low, and may be held up only by the pumps that run."""
    FALLING = 4
    """Its tanks fall far faster than the flows explain."""
    CUT_OFF = 5
    """It may have lost its tank."""
    LOW_PRESSURE = 6


@dataclass(frozen=True)
class SupplyNeed:
    """A zone whose supply is at risk, and the assets that supply it, with the duty pump first."""

    concern: Concern
    why: str
    suppliers: tuple[str, ...]
    levels_m: Mapping[str, float] = field(default_factory=dict)
    """The level of each of its tanks, or the best guess at one that is unknown."""
    may_grow: bool = False
    """Whether more suppliers may soon be needed: the cause is unknown, or the tank is lost."""

    @property
    def tanks(self) -> Collection[str]:
        """The zone's tanks."""
        return self.levels_m.keys()

    @property
    def overrides_band(self) -> bool:
        """Whether its consumers need a pump however full the tank is."""
        return self.concern >= Concern.CUT_OFF


@dataclass(frozen=True)
class Situation:
    """Everything that the guard knows of the plant in one tick."""

    now: datetime
    states: Mapping[str, AssetState]
    """Only the assets whose every signal is good."""
    levels_m: Mapping[str, float]
    """Only the tanks whose level is known."""
    ramp_s: float
    """The time over which a setpoint may move in this tick."""
    barred: frozenset[str] = frozenset()
    """Assets that are to stay off even if a tank is low."""
    ordered: frozenset[str] = frozenset()
    """Assets whose wanted value is an operator's, which their partners must go along with."""
    inhibited: Mapping[str, str] = field(default_factory=dict)
    """Why each locked-out asset must be left to its PLC at once."""
    veto: str = ""
    """Why nothing at all may be commanded."""
    outages: frozenset[str] = frozenset()
    """Assets that an outage or a window stops now. An outage ends even a minimum run."""
    starved: frozenset[str] = frozenset()
    """Pumps that run without flow or suction."""
    waiting: Mapping[str, str] = field(default_factory=dict)
    """Assets that must be healthy for longer before they are taken over, each with the reason."""
    spends_spare_starts: bool = False
    """Whether the plan needs the starts that are otherwise kept for local control."""
    falls_m_per_s: Mapping[str, float] = field(default_factory=dict)
    """The fastest that each tank has lately fallen."""
    levels: Mapping[str, WritableLevels] = field(default_factory=dict)
    reserves_m: Mapping[str, float] = field(default_factory=dict)
    """The timed reserves now in force. Supply is started for them, and nothing is handed back."""
    doubted: Mapping[str, str] = field(default_factory=dict)
    """Why each asset of a zone in doubt must be left to its PLC, once the zone is supplied."""
    supply: tuple[SupplyNeed, ...] = ()
    blend: Blend = field(default_factory=Blend)
    concentrations: Mapping[str, float] = field(default_factory=dict)
    """The mg/L in each source and tank, by which an asset counts as rich."""
    tripped: tuple[Trip, ...] = ()
    """The trips of the blend that its analysers have reached."""


@dataclass(frozen=True)
class Command:
    """What the guard allows one asset to be told."""

    on: bool
    setpoint: float | None = None
    note: str = ""
    """Why this is not what the plan wanted."""
    along_with: frozenset[str] = frozenset()
    """Partners that switch in this tick too. If one cannot be told to, this one must not be."""
    order: str = ""
    """The operator's order that it carries out, if there is one."""

    @property
    def cause(self) -> str:
        """Why it is written, for the audit."""
        return ", and ".join(filter(None, (self.order, self.note))) or "plan"


@dataclass(frozen=True)
class Verdict:
    """The guard's decision: which assets get which command, and which are left to their PLC."""

    commands: dict[str, Command] = field(default_factory=dict)
    released: dict[str, str] = field(default_factory=dict)
    """Why each other asset is left to its PLC."""
    stopped_first: set[str] = field(default_factory=set)
    """The released assets that are told to stop just before they are handed back."""
    moves: dict[str, tuple[Pair, ...]] = field(default_factory=dict)
    """For assets that are worked by their levels: the pairs to write, one after the other."""

    def only(self, names: Collection[str]) -> Verdict:
        """Return the commands and releases of these assets alone, without any moves of levels."""
        return Verdict(
            {name: each for name, each in self.commands.items() if name in names},
            {name: each for name, each in self.released.items() if name in names},
            self.stopped_first.intersection(names),
        )


@dataclass(frozen=True)
class AssetFault:
    """The reason why an asset does not follow its commands, or cannot be commanded."""

    reason: str
    stuck: bool = False
    """Whether the equipment itself does not move, so that local control cannot move it either."""
