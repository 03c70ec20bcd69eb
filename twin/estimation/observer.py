"""Run the twin over an interval that is past, and close each zone's water balance.

Demand is what the meters let in, less what the tanks gained. Counting both as departures from the
twin's run lets the twin fill in between sparse samples, and stand in for a missing meter.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from twin.estimation.actions import Actions
from twin.estimation.comparison import STILL_M3S, Pairs, compare, level_errors_m, predicted_rows
from twin.estimation.measurements import Measurements
from twin.estimation.zones import Zone
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import Network
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.steps import Floats, Schedule, Steps

MOST_DEMAND = 20.0  # times a zone's typical demand; the rest is left to show as level error
USUAL_SURPRISE = 0.15  # of a zone's typical demand, from one interval to the next


@dataclass(frozen=True, eq=False)
class Interval:
    """The twin's best account of an interval: under the recorded actions and the derived demand."""

    run: Run
    schedule: Schedule
    demand_m3s: Mapping[str, float]  # for the zones whose balance could be closed
    modelled_m3s: Mapping[str, float]
    level_errors_m: Mapping[str, float]
    pairs: Mapping[str, Pairs]

    @property
    def start(self) -> datetime:
        return self.run.conditions.start

    @property
    def duration_s(self) -> int:
        return self.run.conditions.duration_s


class Observer:
    """`usual` holds the speeds and settings of links whose own are not measured."""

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
        return self._simulator.network

    def close(self) -> None:
        self._simulator.close()

    def wear(self, head_factors: Mapping[str, float]) -> None:
        if head_factors != self.network.pump_head_factors:
            self.close()
            self._simulator = Simulator(self.network.adjusted(head_factors))

    def follow(self, measured: Measurements, start: datetime, duration_s: int) -> Interval:
        """What is not measured carries on from the interval before."""
        conditions = self._conditions(measured, start, duration_s)
        edges_s = [0, duration_s]
        modelled = np.array(
            [z.modelled_m3s(self.network, conditions, edges_s)[0] for z in self.zones]
        )
        actions = Actions.seen(
            self.network, measured, start.timestamp(), start.timestamp() + duration_s
        )
        run, _ = self._run(conditions, actions, measured, self._factors)
        surprise_m3 = self._surprise_m3(run, measured)
        doubt_m3 = np.where(
            np.isnan(surprise_m3), np.inf, USUAL_SURPRISE * self._typical_m3s * duration_s
        )
        if placed := actions.placed(run, self.zones, np.nan_to_num(surprise_m3), doubt_m3):
            actions = placed
            run, _ = self._run(conditions, actions, measured, self._factors)
            surprise_m3 = self._surprise_m3(run, measured)
        demand = self._factors * modelled + surprise_m3 / duration_s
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
        self, conditions: Conditions, actions: Actions, measured: Measurements, factors: Floats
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

    def _surprise_m3(self, run: Run, measured: Measurements) -> Floats:
        """By zone: how much more water was used than in the run. NaN where that is unknown."""
        if not run.complete or run.unbalanced_at_s is not None:
            return np.full(len(self.zones), np.nan)
        pairs, errors_m = compare(run, measured), level_errors_m(run, measured)

        def unstored_m3(tank: str) -> float:
            level_m = run.final_levels_m[tank]
            volumes_m3 = run.network.tanks[tank].volume_m3([level_m - errors_m[tank], level_m])
            return float(volumes_m3[1] - volumes_m3[0])

        surprises = []
        for zone in self.zones:
            sides = {**zone.inlets, **dict.fromkeys(zone.sources, 1)}
            metered = {name: pairs[f"{name}.flow"] for name in sides if f"{name}.flow" in pairs}
            if errors_m.keys() >= set(zone.tanks) and (zone.tanks or metered):
                let_in_m3 = sum(sides[n] * _unpredicted_m3(run, n, p) for n, p in metered.items())
                surprises.append(let_in_m3 + sum(map(unstored_m3, zone.tanks)))
            else:
                surprises.append(math.nan)
        return np.array(surprises)

    def _factors_for(self, demand_m3s: Floats, modelled_m3s: Floats) -> Floats:
        usable = np.isfinite(demand_m3s) & (modelled_m3s > 1e-3 * self._typical_m3s)
        possible_m3s = np.clip(demand_m3s, 0, MOST_DEMAND * self._typical_m3s)
        return np.where(usable, possible_m3s / np.where(usable, modelled_m3s, 1), self._factors)


def _unpredicted_m3(run: Run, meter: str, pairs: Pairs) -> float:
    """A meter's departure from the twin, over the time for which water flowed through it."""
    flows_m3s = predicted_rows(run, meter, "flow")
    assert flows_m3s is not None
    flowing_s = run.lengths_s[np.abs(flows_m3s) > STILL_M3S].sum() or run.times_s[-1]
    errors_m3s = pairs.measured - pairs.predicted
    both = (np.abs(pairs.measured) > STILL_M3S) & (np.abs(pairs.predicted) > STILL_M3S)
    # At a start or a stop, meter and twin can be seconds apart.
    return float(np.mean(errors_m3s[both] if both.mean() > 0.5 else errors_m3s) * flowing_s)


def _known(values: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in values.items() if math.isfinite(value)}
