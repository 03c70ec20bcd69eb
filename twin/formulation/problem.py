"""A scheduling problem: what may be decided, and what must hold. Times count from its start."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from twin.billing.rates import Rates
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.hydraulics.network import Network
from twin.hydraulics.zones import zone_of_nodes
from twin.steps import HOUR_S, Schedule, Steps

STEP_S = 60  # at which plans are judged: a longer one hides dips, and shuts full tanks for longer
TOP_EDGE = 0.01  # of a tank's range


@dataclass(frozen=True)
class Window:
    """A time in which an asset is held: an outage, a forbidden time, or a forced run."""

    from_s: int
    until_s: int
    running: bool
    value: float | None = None  # one of the asset's, if a forced run names its speed or setting


@dataclass(frozen=True)
class Past:
    """What an asset has done up to the start."""

    value: float
    held_s: float = math.inf  # since it last started or stopped
    start_ages_s: tuple[float, ...] = ()  # how long ago each recent start was
    run_s: float = 0.0  # recent running time, to share a station's duty


@dataclass(frozen=True)
class Asset:
    """A pump or valve that the plan decides. Leaving `values[0]` is a start."""

    id: str
    values: tuple[float, ...] = (0.0, 1.0)
    max_starts: int = 4  # in any 24 hours
    max_starts_per_hour: int | None = None
    min_run_s: int = 1800
    min_rest_s: int = 1800
    start_cost: float = 0.0
    windows: tuple[Window, ...] = ()
    past: Past | None = None  # None: unknown, so running at the start is not a start
    station: str | None = None  # identical pumps that share their duty evenly
    max_changes: int = 8  # of speed or setting while running, in a day
    max_step: float = math.inf  # the largest such change
    min_hold_s: int = 1800  # the shortest time between them
    continuous: bool = False  # it can also take any value between those that it runs at
    min_flow_m3s: float | None = None  # of a running pump; None leaves these two to its curve
    max_flow_m3s: float | None = None
    min_suction_m: float | None = None
    reach: SetpointEnvelope | None = (
        None  # it is switched by moving its levels, and only as far as these go
    )

    def is_running(self, value: float) -> bool:
        return value != self.values[0]

    def keeps(self, window: Window, value: float) -> bool:
        return self.is_running(value) == window.running and window.value in (None, value)


@dataclass(frozen=True)
class Interlock:
    """At most `most` of `assets` run at once, except while one of `unless` runs."""

    name: str
    assets: tuple[str, ...]
    most: int
    unless: tuple[str, ...] = ()


@dataclass(frozen=True)
class TankLimits:
    """A tank that starts outside its band is brought back, and only then held to it."""

    min_level_m: float
    max_level_m: float
    end_level_m: float | None = None  # at least; None is the starting level
    may_fill: bool = False  # may reach its very top, where its inlet shuts
    min_turnover: float = 0.0  # share of its capacity drawn each day
    margin_m: float = 0.0  # kept clear of both edges where that can be done
    extra_reserve_m: Steps | None = None  # likewise above the minimum, for uncertain demand
    targets_m: tuple[tuple[int, float], ...] = ()  # (second, the least level then)
    max_empty_s: float = 0.0
    max_spill_m3: float = 0.0


@dataclass(frozen=True)
class VolumeLimit:
    source: str
    from_s: int
    until_s: int
    min_m3: float = 0.0
    max_m3: float = math.inf


@dataclass(frozen=True)
class OutputLimit:
    """How steady a source's output must be. `output.py` says what counts as a change."""

    source: str
    max_change_m3s: float = math.inf  # within any hour
    max_changes: int | None = None  # in any 24 hours
    past_m3s: tuple[tuple[float, float], ...] = ()  # (second, output from then on), all before 0


@dataclass(frozen=True)
class Baseline:
    """What the file's own rules do over the horizon. A plan may go as far, and no further."""

    schedule: Schedule
    flows_m3s: Mapping[str, tuple[float, float]]  # by pump that moves water: least, most at speed 1
    dry_s: Mapping[str, float]  # by pump
    shortfall_m3: float


@dataclass(frozen=True)
class Steadiness:
    """A plan departs from the last one in its first `span_s` only to save more than `gain`."""

    span_s: int = 3 * HOUR_S
    gain: float = 0.003  # as a share of the cost


@dataclass(frozen=True, eq=False)
class Problem:
    """Links that are neither assets nor `fixed` follow the file's own controls."""

    network: Network
    conditions: Conditions
    rates: Rates
    assets: tuple[Asset, ...]
    tanks: Mapping[str, TankLimits]
    min_pressure_m: Mapping[str, float] = field(default_factory=dict)
    max_pressure_m: Mapping[str, float] = field(default_factory=dict)
    own_pressure_m: Mapping[str, float] = field(default_factory=dict)  # floors that nobody stated
    max_power_kw: Mapping[str, float] = field(default_factory=dict)  # by meter
    max_supply_m3s: Mapping[str, float] = field(default_factory=dict)  # by source
    volumes: tuple[VolumeLimit, ...] = ()
    outputs: tuple[OutputLimit, ...] = ()
    interlocks: tuple[Interlock, ...] = ()  # between assets and `fixed` links
    fixed: Schedule = field(default_factory=dict)
    repeating: bool = False  # starts, runs and rests are counted round the clock
    grid_s: int = 60  # switch times are multiples of this
    previous: Schedule | None = None  # the plan in force, seen from this start
    steadiness: Steadiness = Steadiness()
    seeds: tuple[Schedule, ...] = ()  # such as an operator's rule
    baseline: Baseline | None = None  # `verify.own_rules` fills it in, to spare later calls a run

    @property
    def horizon_s(self) -> int:
        return self.conditions.duration_s

    @cached_property
    def pressure_floors_m(self) -> dict[str, float]:
        """By node, the higher of its stated minimum and the floor taken from the own rules."""
        stated_m = self.min_pressure_m
        own_m = {n: max(m, stated_m.get(n, m)) for n, m in self.own_pressure_m.items()}
        return {**stated_m, **own_m}

    def on_stated_service(self) -> Problem:
        """Consumers then keep only their stated minimum. Other junctions keep out of vacuum."""
        consumers = self.network.consumers
        floors_m = {node: m for node, m in self.own_pressure_m.items() if node not in consumers}
        return replace(self, own_pressure_m=floors_m)

    def start_level_m(self, tank: str) -> float:
        return self.conditions.level_m(self.network, tank)

    def end_level_m(self, tank: str) -> float:
        limits = self.tanks[tank]
        if limits.end_level_m is not None:
            return limits.end_level_m
        # The very top cannot be hit on the minute.
        edge_m = max(limits.margin_m, TOP_EDGE * self.network.tanks[tank].range_m)
        low, high = limits.min_level_m + limits.margin_m, limits.max_level_m - edge_m
        return max(low, min(self.start_level_m(tank), high, self.kept_above_m(tank)))

    def kept_above_m(self, tank: str) -> float:
        """A tank left wholly to level rules ends anywhere in their cycle, whatever the plan."""
        rules = [rule for rule in self.network.level_rules if rule.tank == tank]
        if tank in self._planned_tanks:
            return math.inf
        refills_m = max((rule.level_m for rule in rules if not rule.above), default=math.inf)
        return refills_m - 0.05 * self.network.tanks[tank].range_m

    @cached_property
    def _planned_tanks(self) -> set[str]:
        """Those that an asset fills, with no other tank and no link on level rules between."""
        network, ours = self.network, {asset.id for asset in self.assets}
        ruled = {rule.link for rule in network.level_rules}
        zone = zone_of_nodes(network, [*network.pumps, *ours, *ruled])
        filled = {zone[network.links[name].end] for name in ours}
        filled |= {zone[network.links[name].start] for name in ours - network.pumps.keys()}
        stored = {zone[name] for name in network.tanks}
        boosters = [network.links[name] for name in network.pumps.keys() - ours - ruled]
        for _ in boosters:
            filled |= {zone[b.end] for b in boosters if zone[b.start] in filled - stored}
        ruled_by_us = {rule.tank for rule in network.level_rules if rule.link in ours}
        return ruled_by_us | {name for name in network.tanks if zone[name] in filled}
