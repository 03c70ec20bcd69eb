"""What the guard is told, and what it answers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from daemon.control.records.usage import DAY, Usage
from daemon.site.derived.limits import Asset
from twin.hydraulics.level_pairs import Pair

_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class AssetState:
    """An asset as read from its PLC."""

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
        """Where it is, or is going."""
        return self.command if self.claimed or self.shows_output else self.usage.running

    @property
    def aim(self) -> float:
        """Likewise, for its speed or setting."""
        return self.setpoint if self.claimed or self.shows_output else self.setting

    @property
    def surely_on(self) -> bool:
        return self.on and self.usage.running

    @property
    def maybe_on(self) -> bool:
        return self.on or self.usage.running

    def has_start_to_spare(self, asset: Asset, now: datetime) -> bool:
        return self.usage.starts_within(DAY, now) + asset.spare_starts < asset.max_starts_per_day

    def could_restart(self, asset: Asset, now: datetime) -> bool:
        """By its hourly limit, if it stopped now and rested."""
        recent = self.usage.starts_within(_HOUR - timedelta(seconds=asset.min_rest_s), now)
        return recent < asset.max_starts_per_hour

    def has_start_left(self, asset: Asset, now: datetime) -> bool:
        return self.usage.starts_within(DAY, now) < asset.max_starts_per_day

    def obstacle_to_switching(self, asset: Asset, now: datetime) -> str:
        usage = self.usage
        held_s = (now - usage.since).total_seconds()
        if self.on != usage.running:
            return "has not yet followed its last command"
        if usage.running:
            return "has not run its minimum time" if held_s < asset.min_run_s else ""
        if held_s < asset.min_rest_s:
            return "has not rested its minimum time"
        if usage.starts_within(_HOUR, now) >= asset.max_starts_per_hour:
            return "has used its starts for this hour"
        if not self.has_start_left(asset, now):
            return "has used its starts for these 24 h"
        return ""


@dataclass(frozen=True)
class WritableLevels:
    """The start and stop levels of an asset that may be written now."""

    pair: Pair
    own: Pair
    """The pair to leave in the PLC when the asset is released."""
    writes_left: int
    tolerance_m: float


@dataclass(frozen=True)
class Situation:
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
    """Why each locked-out or inhibited asset must be left to its PLC."""
    veto: str = ""
    """Why nothing at all may be commanded."""
    outages: frozenset[str] = frozenset()
    """Assets that the site file forbids to run now. An outage ends even a minimum run."""
    starved: frozenset[str] = frozenset()
    """Pumps that run without flow or suction."""
    waiting: Mapping[str, str] = field(default_factory=dict)
    """Assets that must be healthy for longer before they are taken over, each with the reason."""
    spends_spare_starts: bool = False
    """Whether the plan needs the starts that are otherwise kept for local control."""
    falls_m_per_s: Mapping[str, float] = field(default_factory=dict)
    """The fastest that each tank has lately fallen."""
    levels: Mapping[str, WritableLevels] = field(default_factory=dict)


@dataclass(frozen=True)
class Command:
    on: bool
    setpoint: float | None = None
    note: str = ""
    """Why this is not what the plan wanted."""
    along_with: frozenset[str] = frozenset()
    """Partners that switch in this tick too. If one cannot be told to, this one must not be."""


@dataclass(frozen=True)
class Verdict:
    commands: dict[str, Command] = field(default_factory=dict)
    released: dict[str, str] = field(default_factory=dict)
    """Why each other asset is left to its PLC."""
    stopped_first: set[str] = field(default_factory=set)
    """The released assets that are told to stop just before they are handed back."""
    moves: dict[str, tuple[Pair, ...]] = field(default_factory=dict)
    """For assets that are worked by their levels: the pairs to write, one after the other."""

    def only(self, names: Collection[str]) -> Verdict:
        return Verdict(
            {name: each for name, each in self.commands.items() if name in names},
            {name: each for name, each in self.released.items() if name in names},
            self.stopped_first.intersection(names),
        )


@dataclass(frozen=True)
class AssetFault:
    reason: str
    stuck: bool = False
    """Whether the equipment itself does not move, so that local control cannot move it either."""
