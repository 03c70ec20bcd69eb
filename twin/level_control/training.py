"""One stretch of days on which candidates are tried, at a coarse step and with room to spare."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Self

import numpy as np

from twin.formulation.constraints.switching import start_times_s
from twin.formulation.evaluate import evaluate, own_rules
from twin.formulation.margin import Margin
from twin.formulation.problem import Problem
from twin.hydraulics.inp_lines import InpLines
from twin.hydraulics.network import Network
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.level_control.problem import edges_m
from twin.level_control.timetable import Timetable, second_of_week
from twin.savings.ledger import Ledger
from twin.savings.water_value import water_value_of
from twin.steps import DAY_S, HOUR_S

# As shares of a day's cost.
BROKEN, BROKEN_OFF, NO_ROOM = 2.0, 50.0, 0.05
_SWITCHES_AN_HOUR = 20  # more is chatter, and is cut short

_ROOMS = {"minimum pressure": 1.0, "maximum pressure": 0.5, "suction pressure": 0.5}
_ROOMS |= {"starts in 24 h": 1, "changes of output in 24 h": 1}
_ROOM_SHARES = dict.fromkeys(("minimum run", "minimum rest"), 0.2)
_ROOM_SHARES |= dict.fromkeys(("power cap", "source capacity", "most pump flow"), 0.02)
_ROOM_SHARES |= dict.fromkeys(("daily volume", "minimum take", "daily turnover"), 0.05)
_ROOM_SHARES |= dict.fromkeys(("least pump flow", "change of output"), 0.05)


Flows = Mapping[str, tuple[float, float]]
"""By pump, the least and the most that it moves."""


@dataclass(frozen=True)
class Score:
    running_cost: float  # of a day: energy, water and wear, less the water gained
    demand_cost: float  # of a day
    penalty: float


def coarse(network: Network) -> Network:
    """The same, but that EPANET does not stop for reports."""
    lines = InpLines(network.text, network.text)
    lines.add("[TIMES]", f"Report Timestep {max(1, network.times.report_step_s / HOUR_S)}")
    return network_from_text(lines.text(), network.name)


def with_flows(problem: Problem, flows_m3s: Flows) -> Problem:
    """A pump may go as far as the own rules take it on any day, and not only on these."""
    assert problem.baseline is not None
    flows_m3s = widest([problem.baseline.flows_m3s, flows_m3s])
    return replace(problem, baseline=replace(problem.baseline, flows_m3s=flows_m3s))


def widest(ranges: Iterable[Flows]) -> Flows:
    found: dict[str, tuple[float, float]] = {}
    for pump, (least, most) in (item for each in ranges for item in each.items()):
        before = found.get(pump, (least, most))
        found[pump] = min(least, before[0]), max(most, before[1])
    return found


class TrainingScenario:
    """`simulator` has the problem's network, made coarse."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        network = simulator.network
        conditions = replace(problem.conditions, step_s=HOUR_S)
        self.days = problem.horizon_s / DAY_S
        self.simulator = simulator
        own = own_rules(replace(problem, network=network, conditions=conditions), self.simulator)
        self.problem, self.own_cost = own.problem, own.cost / self.days
        ledger = Ledger.of(own.run, problem.rates)
        self._worth_per_m3 = water_value_of(ledger, ledger, problem.rates).per_m3
        self._edges_m = {name: edges_m(problem, name) for name in problem.tanks}
        self._most_steps = len(own.run.times_s) + _SWITCHES_AN_HOUR * problem.horizon_s // HOUR_S

    def run(self, timetables: Sequence[Timetable]) -> Run:
        """With level controls that are moved as the hours pass, which is quicker than rules."""
        conditions = self.problem.conditions
        first_s = second_of_week(conditions)
        rules = [rule for each in timetables for rule in each.level_rules(each.at(first_s))]
        changes = (change for each in timetables for change in each.level_changes(conditions))
        states = {n: s for each in timetables for n, s in each.first_states(conditions).items()}
        if states != conditions.states:
            conditions = replace(conditions, states=states)
            self.problem = replace(self.problem, conditions=conditions)
        in_order = sorted(changes, key=itemgetter(0))
        return self.simulator.run(conditions, None, self._most_steps, rules, in_order)

    def score(self, timetables: Sequence[Timetable]) -> Score:
        run = self.run(timetables)
        problem = self.problem
        outcome = evaluate(problem, {}, run)
        gained_m3 = [
            np.diff(tank.volume_m3(run.level_m(name)[[0, -1]]))[0]
            for name, tank in problem.network.tanks.items()
        ]
        wear = sum(
            asset.start_cost * len(start_times_s(problem, asset, outcome.schedule[asset.id]))
            for asset in problem.assets
            if asset.start_cost
        )
        demand_cost = sum(meter.demand_cost for meter in outcome.bill.meters.values())
        cost = outcome.cost - demand_cost + wear - float(self._worth_per_m3 @ gained_m3)
        penalty = sum(map(self._penalty, outcome.margins))
        if not run.complete:  # or it would hide what comes later
            penalty += BROKEN_OFF * (2 - run.times_s[-1] / problem.horizon_s)
        return Score(cost / self.days, demand_cost / self.days, penalty)

    def allow(self, flows_m3s: Flows) -> Self:
        self.problem = with_flows(self.problem, flows_m3s)
        return self

    def _penalty(self, margin: Margin) -> float:
        if margin.broken:
            scale = 1.0 if margin.unit in ("m", "") else max(abs(margin.bound), 10.0)
            return BROKEN + math.log1p(-10 * margin.room / scale)
        wanted = self._wanted_room(margin)
        return NO_ROOM * min(1, 1 - margin.room / wanted) if 0 < wanted > margin.room else 0.0

    def _wanted_room(self, margin: Margin) -> float:
        """Days that the search has not seen will come a little nearer to each limit."""
        if margin.limit in ("minimum level", "target level"):
            return self._edges_m[margin.place][0] * 0.9
        if margin.limit == "maximum level":
            return (
                self._edges_m[margin.place][1]
                * 0.9
                * (not self.problem.tanks[margin.place].may_fill)
            )
        return _ROOMS.get(margin.limit) or _ROOM_SHARES.get(margin.limit, 0) * abs(margin.bound)
