"""The limits that the guard enforces, as plain data."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from daemon.site.derived.interlocks import Group
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.steps import SHUT

Kind = Literal["switch", "speed", "setting"]

_ROUNDING = 1e-4  # of a range: a PLC's REAL has seven digits


@dataclass(frozen=True)
class Asset:
    """A pump or valve that the daemon may command."""

    id: str
    kind: Kind
    """How a planned value reads. switch: 0 or 1. speed: 0 is off. setting: `SHUT` is closed."""
    is_pump: bool = False
    min_setting: float = 0.0
    max_setting: float = 1.0
    max_change_per_min: float = math.inf
    max_starts_per_day: float = math.inf
    max_starts_per_hour: float = math.inf
    spare_starts: int = 0
    """Of those in a day: kept for local control, unless the plan says that it needs them."""
    min_run_s: float = 0.0
    min_rest_s: float = 0.0
    fills: tuple[str, ...] = ()
    drains: tuple[str, ...] = ()
    touches: tuple[str, ...] = ()
    """Every tank whose level it moves, either way."""
    may_shut: bool = False
    """Whether a valve with a setting may also be closed."""
    resolution: float = 0.0
    """The step of its setpoint, where the PLC holds that as a scaled integer."""
    reach: SetpointEnvelope | None = None
    """For one that is worked by its start and stop levels: those that are safe."""

    @property
    def tolerance(self) -> float:
        """How far a setpoint may read back from what was written."""
        return max(_ROUNDING * self.span, 0.51 * self.resolution)

    @property
    def off_value(self) -> float:
        return SHUT if self.kind == "setting" else 0.0

    @property
    def can_be_off(self) -> bool:
        return self.kind != "setting" or self.may_shut

    @property
    def feeds_only_consumers(self) -> bool:
        """No tank lies beyond it, so someone loses pressure as soon as it stops."""
        return set(self.touches) <= set(self.drains)

    def is_on(self, value: float) -> bool:
        return value != self.off_value

    def is_in_range(self, setting: float) -> bool:
        return self.min_setting - self.tolerance <= setting <= self.max_setting + self.tolerance

    def can_take(self, value: float) -> bool:
        if not self.is_on(value):
            return self.can_be_off
        return value == 1 if self.kind == "switch" else self.is_in_range(value)

    @property
    def span(self) -> float:
        return (self.max_setting - self.min_setting) or 1.0


@dataclass(frozen=True)
class TankLimits:
    """The guard overrules the plan at `low_m` and `high_m`, and gives up beyond the outer two."""

    give_up_low_m: float
    low_m: float
    high_m: float
    give_up_high_m: float
    hysteresis_m: float = 0.0


@dataclass(frozen=True)
class Limits:
    assets: Mapping[str, Asset]
    """The allow-list."""
    tanks: Mapping[str, TankLimits]
    stagger_s: float = 0.0
    other_pumps: frozenset[str] = frozenset()
    """Pumps that are not on the allow-list. The stagger keeps clear of their starts too."""
    groups: tuple[Group, ...] = ()
    """What interlocks tie together, on the allow-list or not."""

    def group_of(self, name: str) -> Group:
        return next((group for group in self.groups if name in group.members), Group((name,)))

    def fills_a_tank(self, name: str) -> bool:
        """By itself, or in series with a partner."""
        group = self.group_of(name)
        partners = (each for each in group.members if group.are_mutual(name, each))
        return any(self.assets[each].fills for each in partners if each in self.assets)

    def with_reaches(self, reaches: Mapping[str, SetpointEnvelope]) -> Limits:
        assets = {name: replace(a, reach=reaches.get(name)) for name, a in self.assets.items()}
        return replace(self, assets=assets)

    def allowing(self, names: Collection[str]) -> Limits:
        others = (
            name for name, asset in self.assets.items() if asset.is_pump and name not in names
        )
        assets = {name: asset for name, asset in self.assets.items() if name in names}
        return replace(self, assets=assets, other_pumps=frozenset(others))
