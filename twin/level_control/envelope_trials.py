"""Days on which level setpoints are left alone, as a dead daemon might leave them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from random import Random

import numpy as np

from twin.formulation.evaluate import Outcome, evaluate, own_rules, pressure_rooms_m
from twin.formulation.margin import Margin
from twin.formulation.problem import Problem
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.hydraulics.network import LevelRule, LinkState
from twin.hydraulics.simulator import Simulator
from twin.steps import DAY_S, HOUR_S, Steps

HEAVY, USUAL, LIGHT = 1.15, 1.05, 0.7  # times the model's demand
OF_SWITCHING = ("starts in 24 h", "starts in an hour", "minimum run", "minimum rest")
_MIXES = 4
_SPARE_LEVEL = 0.15  # of a tank
_SPARE_PRESSURE_M = 1.0
_AS_BAD = 0.005  # of a limit's unit


@dataclass(frozen=True)
class _Trial:
    demand: float
    is_high: Mapping[str, bool]
    """Which pair each asset is on. One that is left out is on the file's own controls."""
    hours_to_peak: int = 0


@dataclass(frozen=True)
class Breach:
    margin: Margin
    excess: float
    trial: _Trial


class Trials:
    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        self._problem, self._simulator = problem, simulator
        self._own: dict[tuple[float, int, bool], Outcome] = {}
        run = simulator.run(replace(problem.conditions, duration_s=7 * DAY_S))
        self._lowest_m = {tank: float(run.level_m(tank).min()) for tank in problem.network.tanks}
        use_m3s = run.demands_m3s[:, : len(problem.network.junctions)].sum(axis=1)
        self._peak = problem.conditions.start + timedelta(
            seconds=int(run.times_s[use_m3s.argmax()])
        )

    def run(
        self, reaches: Mapping[str, SetpointEnvelope], limits: Collection[str]
    ) -> tuple[dict[str, tuple[float, float]], list[Breach]]:
        """Each asset's largest flow and its tank's largest draw, and each limit's worst breach."""
        flows_m3s, worst = dict.fromkeys(reaches, (0.0, 0.0)), dict[tuple[str, str], Breach]()
        for trial in _trials(reaches):
            outcome = self._outcome(trial, reaches)
            run = outcome.run
            for name, reach in reaches.items():
                seen = np.abs(run.flow_m3s(name)).max(), run.supply_m3s(reach.tank).max()
                most = np.maximum(flows_m3s[name], np.nan_to_num(seen))
                flows_m3s[name] = float(most[0]), float(most[1])
            for margin in (m for m in outcome.margins if m.limit in limits):
                known = worst.get((margin.limit, margin.place))
                excess = self._least_room(margin, trial, reaches) - margin.room
                if excess > (known.excess if known else 0):
                    worst[margin.limit, margin.place] = Breach(margin, excess, trial)
        return flows_m3s, list(worst.values())

    def room(self, breach: Breach, reaches: Mapping[str, SetpointEnvelope]) -> float:
        """In the same trial with other reaches. A pressure's is that of the worst node."""
        limit, place = breach.margin.limit, breach.margin.place
        margins = (m for m in self._outcome(breach.trial, reaches).margins if m.limit == limit)
        rooms = (m.room for m in margins if m.place == place or "pressure" in limit)
        return min(rooms, default=math.inf)

    def _least_room(
        self, margin: Margin, trial: _Trial, reaches: Mapping[str, SetpointEnvelope]
    ) -> float:
        """No more is asked than the own rules give. A tank that is not ours keeps some in hand."""
        if margin.limit in OF_SWITCHING:
            return 0.0 if margin.place in trial.is_high else -math.inf
        is_ours = any(reach.tank == margin.place for reach in reaches.values())
        wanted, own = 0.0, self._under_own_rules(trial, from_low=not is_ours)
        if margin.limit == "minimum level" and not is_ours:
            wanted = _SPARE_LEVEL * self._problem.network.tanks[margin.place].range_m
        same = (m.room for m in own.margins if (m.limit, m.place) == (margin.limit, margin.place))
        return min([wanted, *same]) - _AS_BAD if wanted or margin.broken else -math.inf

    def _under_own_rules(self, trial: _Trial, from_low: bool = True) -> Outcome:
        """From the low point of each tank's own cycle, or else from the file's levels."""
        if (key := (trial.demand, trial.hours_to_peak, from_low)) not in self._own:
            conditions = replace(
                self._problem.conditions,
                start=self._peak - timedelta(seconds=trial.hours_to_peak * HOUR_S),
                levels_m=self._lowest_m if from_low else {},
                zones={"all": tuple(self._problem.network.consumers)},
                demand_factors={"all": Steps.constant(trial.demand)},
            )
            problem = replace(self._problem, conditions=conditions)
            self._own[key] = _with_pressure_to_spare(own_rules(problem, self._simulator))
        return self._own[key]

    def _outcome(self, trial: _Trial, reaches: Mapping[str, SetpointEnvelope]) -> Outcome:
        """Its tanks at the lowest levels that a plan may reach, and its assets stopped."""
        problem, levels_m = self._under_own_rules(trial).problem, dict[str, float]()
        for reach in reaches.values():
            levels_m[reach.tank] = max(reach.floor_m, levels_m.get(reach.tank, reach.floor_m))
        pairs = {n: r.pair_for(trial.is_high[n]) for n, r in reaches.items() if n in trial.is_high}
        states, rules = dict.fromkeys(pairs, LinkState(False)), []
        for asset in (asset for asset in problem.assets if asset.id in pairs):
            pair, tank = pairs[asset.id], reaches[asset.id].tank
            on = LinkState(True, asset.values[-1] if asset.id in problem.network.pumps else None)
            rules.append(LevelRule(asset.id, tank, False, pair.start_m, on))
            rules.append(LevelRule(asset.id, tank, True, pair.stop_m, LinkState(False)))
        levels_m = self._lowest_m | levels_m
        conditions = replace(problem.conditions, levels_m=levels_m, states=states)
        return evaluate(problem, {}, self._simulator.run(conditions, level_rules=rules))


def _trials(reaches: Mapping[str, SetpointEnvelope]) -> Iterator[_Trial]:
    low, high = dict.fromkeys(reaches, False), dict.fromkeys(reaches, True)
    for demand, hours in ((HEAVY, 3), (HEAVY, 0), (USUAL, 3), (USUAL, 0), (LIGHT, 0)):
        yield from (_Trial(demand, low, hours), _Trial(demand, high, hours))
    tanks = dict.fromkeys(reach.tank for reach in reaches.values())
    for tank in tanks if len(tanks) > 1 else ():  # its fillers wait, while all that drains it runs
        others = {name: reach.tank != tank for name, reach in reaches.items()}
        yield from (_Trial(HEAVY, others), _Trial(HEAVY, others, 3), _Trial(USUAL, others))
    random = Random(0)
    for _ in range(_MIXES * (len(reaches) > 1)):
        mix = {name: random.choice((False, True, None)) for name in reaches}
        yield _Trial(USUAL, {name: is_high for name, is_high in mix.items() if is_high is not None})


def _with_pressure_to_spare(own: Outcome) -> Outcome:
    """At each node, as far as the own rules have it to spare; where they lack it, no more lacks."""
    floors_m = own.problem.min_pressure_m
    rooms_m = np.nan_to_num(pressure_rooms_m(own.run, floors_m, 1).min(axis=0))
    spare_m = np.where(rooms_m > 0, np.minimum(rooms_m / 2, _SPARE_PRESSURE_M), rooms_m - _AS_BAD)
    floors_m = {n: m + float(more) for (n, m), more in zip(floors_m.items(), spare_m, strict=True)}
    return evaluate(replace(own.problem, min_pressure_m=floors_m), own.schedule, own.run)
