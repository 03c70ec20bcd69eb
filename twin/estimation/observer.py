"""Estimate demand: run the twin over a past interval, and close each zone's water balance.

Demand is what the meters let in, less what the tanks gained. Both are counted as differences from
the twin's run, so that the twin fills in between sparse samples and stands in for a missing meter.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

import numpy as np
from scipy.optimize import lsq_linear

from twin.estimation.comparison import (
    STILL_M3S,
    SamplePairs,
    compare,
    level_errors_m,
    predicted_rows,
)
from twin.estimation.measurements import Measurements, ObservedSwitch, Samples
from twin.estimation.zones import Zone
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.run import Run, value_of
from twin.hydraulics.simulator import Simulator
from twin.steps import Floats, Schedule, Steps

MOST_DEMAND = 20.0  # times a zone's typical demand; the rest is left to show as level error
USUAL_INNOVATION = 0.15  # of a zone's typical demand, from one interval to the next

_TRIAL_ERROR = 0.05  # of a tank's height

EMPTY_M = 0.03  # above its floor, as a level sensor may read it

SETTING_STEP_S = 300
WORTH_PLACING_S = 600  # a switch known to within less stays in the middle of its span


@dataclass(frozen=True, eq=False)
class Interval:
    """The twin's run of a past interval, under the recorded actions and the estimated demand."""

    run: Run
    schedule: Schedule
    demand_m3s: Mapping[str, float]  # for the zones whose balance could be closed
    modelled_m3s: Mapping[str, float]
    level_errors_m: Mapping[str, float]
    pairs: Mapping[str, SamplePairs]

    @property
    def start(self) -> datetime:
        """The time at which the interval begins."""
        return self.run.conditions.start

    @property
    def duration_s(self) -> int:
        """The length of the interval."""
        return self.run.conditions.duration_s


class Observer:
    """Estimates each zone's demand, one interval after another, from levels, flows and switches.

    `usual` holds the speeds and settings of the links at which they are not measured.
    """

    def __init__(
        self,
        network: Network,
        zones: Sequence[Zone],
        conditions: Conditions,
        usual: Mapping[str, float | None],
    ) -> None:
        self.zones = zones
        self._simulator = Simulator(network)
        self._next = replace(conditions, zones={zone.name: zone.consumers for zone in zones})
        self._usual = usual
        self._typical_m3s = np.array([zone.typical_m3s(network) for zone in zones])
        self._factors = np.ones(len(zones))

    @property
    def network(self) -> Network:
        """The network that the twin runs, as it is estimated at present."""
        return self._simulator.network

    def close(self) -> None:
        """Release the EPANET model."""
        self._simulator.close()

    def adopt(self, network: Network) -> None:
        """Run this estimate of the network from now on."""
        if network.identity != self.network.identity:
            self.close()
            self._simulator = Simulator(network)

    def follow(self, measured: Measurements, start: datetime, duration_s: int) -> Interval:
        """Estimate an interval's demand, and return the twin's run under it.

        Whatever is not measured carries on from the interval before.
        """
        conditions = self._conditions(measured, start, duration_s)
        edges_s = [0, duration_s]
        modelled = np.array(
            [z.modelled_m3s(self.network, conditions, edges_s)[0] for z in self.zones]
        )
        actions = ObservedActions.seen(
            self.network, measured, start.timestamp(), start.timestamp() + duration_s
        )
        run, _ = self._run(conditions, actions, measured, self._factors)
        innovation_m3 = self._innovation_m3(run, measured)
        uncertainty_m3 = np.where(
            np.isnan(innovation_m3), np.inf, USUAL_INNOVATION * self._typical_m3s * duration_s
        )
        if placed := actions.placed(run, self.zones, np.nan_to_num(innovation_m3), uncertainty_m3):
            actions = placed
            run, _ = self._run(conditions, actions, measured, self._factors)
            innovation_m3 = self._innovation_m3(run, measured)
        demand = self._factors * modelled + innovation_m3 / duration_s
        factors = self._factors_for(demand, modelled)
        run, schedule = self._run(conditions, actions, measured, factors)
        self._factors += 0.5 * (factors - self._factors)
        self._next = replace(conditions, levels_m=run.final_levels_m, states=run.final_states)
        names = [zone.name for zone in self.zones]
        return Interval(
            run,
            schedule,
            {name: d for name, d in zip(names, demand.tolist(), strict=True) if math.isfinite(d)},
            dict(zip(names, modelled.tolist(), strict=True)),
            level_errors_m(run, measured),
            compare(run, measured),
        )

    def errors_kept(self, interval: Interval) -> dict[str, float]:
        """Return the share of an error in its level that each tank keeps through an interval.

        Tanks that float on one zone even out their errors. Any other keeps all, and is left out.
        """
        run, kept = interval.run, {}
        for name in (tank for zone in self.zones if len(zone.tanks) > 1 for tank in zone.tanks):
            tank, level_m = self.network.tanks[name], float(run.level_m(name)[0])
            is_high = level_m > tank.min_level_m + tank.range_m / 2
            if step_m := _TRIAL_ERROR * tank.range_m * (-1 if is_high else 1):
                levels_m = {**run.conditions.levels_m, name: level_m + step_m}
                other = self._simulator.run(
                    replace(run.conditions, levels_m=levels_m), interval.schedule
                )
                left_m = other.final_levels_m[name] - run.final_levels_m[name]
                kept[name] = min(max(left_m / step_m, 0.0), 1.0)
        return kept

    def _conditions(self, measured: Measurements, start: datetime, duration_s: int) -> Conditions:
        from_s, network = start.timestamp(), self.network
        levels_m = {tank: measured[f"{tank}.level"].at(from_s) for tank in network.tanks}
        middle_s = from_s + duration_s / 2
        heads_m = {name: measured[f"{name}.head"].held(middle_s) for name in network.reservoirs}
        return replace(
            self._next,
            start=start,
            duration_s=duration_s,
            levels_m={**self._next.levels_m, **_known(levels_m)},
            reservoir_heads_m=_known(heads_m),
        )

    def _run(
        self,
        conditions: Conditions,
        actions: ObservedActions,
        measured: Measurements,
        factors: Floats,
    ) -> tuple[Run, Schedule]:
        schedule, regulated = actions.schedule(self.network, measured, self._usual)
        conditions = replace(
            conditions,
            regulated=regulated,
            states={name: s for name, s in conditions.states.items() if name not in schedule},
            demand_factors={
                z.name: Steps.constant(f) for z, f in zip(self.zones, factors, strict=True)
            },
        )
        return self._simulator.run(conditions, schedule), schedule

    def _innovation_m3(self, run: Run, measured: Measurements) -> Floats:
        """Return how much more water each zone used than in the run, or NaN if that is unknown."""
        if not run.complete or run.unbalanced_at_s is not None:
            return np.full(len(self.zones), np.nan)
        pairs, errors_m = compare(run, measured), level_errors_m(run, measured)

        def unstored_m3(tank: str) -> float:
            level_m = run.final_levels_m[tank]
            volumes_m3 = run.network.tanks[tank].volume_m3([level_m - errors_m[tank], level_m])
            return float(volumes_m3[1] - volumes_m3[0])

        def is_empty(tank: str) -> bool:
            lowest_m = min(run.level_m(tank)[0], run.final_levels_m[tank] - errors_m[tank])
            return bool(lowest_m < run.network.tanks[tank].min_level_m + EMPTY_M)

        innovations = []
        for zone in self.zones:
            sides = {**zone.inlets, **dict.fromkeys(zone.sources, 1)}
            metered = {name: pairs[f"{name}.flow"] for name in sides if f"{name}.flow" in pairs}
            # Once its tanks are empty, a zone uses what it can get, whatever its demand.
            is_seen = errors_m.keys() >= set(zone.tanks)
            if is_seen and (not all(map(is_empty, zone.tanks)) if zone.tanks else metered):
                let_in_m3 = sum(sides[n] * _unpredicted_m3(run, n, p) for n, p in metered.items())
                innovations.append(let_in_m3 + sum(map(unstored_m3, zone.tanks)))
            else:
                innovations.append(math.nan)
        return np.array(innovations)

    def _factors_for(self, demand_m3s: Floats, modelled_m3s: Floats) -> Floats:
        usable = np.isfinite(demand_m3s) & (modelled_m3s > 1e-3 * self._typical_m3s)
        possible_m3s = np.clip(demand_m3s, 0, MOST_DEMAND * self._typical_m3s)
        return np.where(usable, possible_m3s / np.where(usable, modelled_m3s, 1), self._factors)


def _unpredicted_m3(run: Run, meter: str, pairs: SamplePairs) -> float:
    """Return the volume that a meter showed beyond the twin's, while water flowed through it."""
    flows_m3s = predicted_rows(run, meter, "flow")
    assert flows_m3s is not None
    flowing_s = run.lengths_s[np.abs(flows_m3s) > STILL_M3S].sum() or run.times_s[-1]
    errors_m3s = pairs.measured - pairs.predicted
    both = (np.abs(pairs.measured) > STILL_M3S) & (np.abs(pairs.predicted) > STILL_M3S)
    # At a start or a stop, meter and twin can be seconds apart.
    return float(np.mean(errors_m3s[both] if both.mean() > 0.5 else errors_m3s) * flowing_s)


def _known(values: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in values.items() if math.isfinite(value)}


@dataclass(frozen=True)
class ObservedActions:
    """What pumps and valves were seen to do in one interval.

    Links that were not observed are left out, and follow the file's own rules.
    """

    from_s: float
    until_s: float
    first: Mapping[str, bool]
    switches: Mapping[str, Sequence[ObservedSwitch]]

    @classmethod
    def seen(
        cls, network: Network, measured: Measurements, from_s: float, until_s: float
    ) -> ObservedActions:
        """Collect each link's first state and its switches from the measurements."""
        first, within = {}, {}
        for link, switches in measured.switches.items():
            if link in network.links and math.isfinite(measured[f"{link}.running"].held(from_s)):
                a, b = (bisect_right(switches, t, key=lambda s: s.at_s) for t in (from_s, until_s))
                before = switches[a - 1].running if a else measured[f"{link}.running"].values[0]
                first[link], within[link] = bool(before), switches[a:b]
        return cls(from_s, until_s, first, within)

    def schedule(
        self, network: Network, measured: Measurements, usual: Mapping[str, float | None]
    ) -> tuple[dict[str, Steps], frozenset[str]]:
        """Return the actions as a schedule, and the valves in it whose value is a setting."""
        schedule, regulated = {}, set()
        for link in self.first:
            kind, settings = network.links[link].kind, measured[f"{link}.setting"]
            has_setting = len(settings.values) or usual.get(link) is not None
            if network.links[link].is_valve and has_setting:
                regulated.add(link)
            states = self._states(link, kind, settings, usual.get(link))
            schedule[link] = Steps.of((s, value_of(x, kind, link in regulated)) for s, x in states)
        return schedule, frozenset(regulated)

    def _states(
        self, link: str, kind: str, settings: Samples, usual: float | None
    ) -> Iterator[tuple[float, LinkState]]:
        running = self.first[link]
        changes = {self.from_s: running} | {s.at_s: s.running for s in self.switches[link]}
        marks = np.arange(self.from_s, self.until_s, SETTING_STEP_S) if len(settings.values) else ()
        for begin_s, end_s in pairwise([*sorted({*changes, *marks}), self.until_s]):
            running, setting = changes.get(begin_s, running), usual
            if len(settings.values):
                seen = settings.nearest((begin_s + end_s) / 2)
                setting = usual if kind == "pump" and seen <= 0 else seen
            yield begin_s - self.from_s, LinkState(bool(running), setting if running else None)

    def placed(
        self, run: Run, zones: Sequence[Zone], innovation_m3: Floats, uncertainty_m3: Floats
    ) -> ObservedActions | None:
        """Move switches of uncertain time to where they best explain each zone's water balance.

        With hourly samples, a pump that is assumed to start half an hour early would show as
        demand. Returns None if no switch is that uncertain.
        """
        loose = [
            (link, k, switch)
            for link, switches in self.switches.items()
            for k, switch in enumerate(switches)
            if self.from_s <= switch.earliest_s < switch.latest_s - WORTH_PLACING_S
            and switch.latest_s <= self.until_s
        ]
        if not loose or not zones:
            return None
        half_span_s = np.array([(s.latest_s - s.earliest_s) / 2 for _, _, s in loose])
        later_m3s = [
            _running_flow_m3s(run, link) * (-1 if s.running else 1) for link, _, s in loose
        ]
        sides = np.array([[zone.inlets.get(link, 0) for link, _, _ in loose] for zone in zones])
        effect = sides * later_m3s * half_span_s / uncertainty_m3[:, None]
        anywhere = np.sqrt(3) * np.eye(len(loose))  # the spread of a time that is equally likely
        wanted = np.concatenate([-innovation_m3 / uncertainty_m3, np.zeros(len(loose))])
        moves = lsq_linear(np.vstack([effect, anywhere]), wanted, (-1, 1), method="bvls").x
        switches = {link: list(each) for link, each in self.switches.items()}
        for (link, k, switch), move_s in zip(loose, moves * half_span_s, strict=True):
            switches[link][k] = replace(switch, at_s=switch.at_s + move_s)
        return replace(self, switches=switches)


def _running_flow_m3s(run: Run, link: str) -> float:
    flows_m3s = run.flow_m3s(link)
    return float(flows_m3s[np.abs(flows_m3s).argmax()])
