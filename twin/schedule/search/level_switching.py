"""Turn a schedule into the one that PLCs would make of it, for assets that are worked by levels.

Where an envelope is narrow, few schedules keep it, and a search seldom comes on one by itself.
"""

from __future__ import annotations

from twin.formulation.problem import Asset, Past, Problem
from twin.hydraulics.run import state_of
from twin.hydraulics.simulator import Simulator
from twin.steps import Schedule, Steps


def as_switched_by_levels(problem: Problem, wanted: Schedule, simulator: Simulator) -> Schedule:
    """Follow a schedule on EPANET, with each switch made when the asset's envelope lets it be."""
    conditions, links = problem.conditions, problem.network.links
    switches = [_Switch(problem, a, wanted[a.id]) for a in problem.assets if a.envelope]
    manual = [name for switch in switches for name in switch.events]
    others = {name: steps for name, steps in wanted.items() if name not in manual}
    simulator.begin(conditions, {**problem.fixed, **others}, manual)
    for second in simulator.solutions(conditions):
        if second % problem.grid_s or second >= problem.horizon_s:
            continue
        made = [each for each in switches if each.decide(second, simulator.level_m(each.tank))]
        for name, events in (item for switch in made for item in switch.events.items()):
            simulator.set_state(name, state_of(events[-1][1], links[name].kind, False))
        if made:
            simulator.solve_again()
    found = {name: Steps.of(line) for each in switches for name, line in each.events.items()}
    return {**wanted, **found}


class _Switch:
    """One asset's level switch, which also works its bypass."""

    def __init__(self, problem: Problem, asset: Asset, wanted: Steps) -> None:
        assert asset.envelope
        self._asset, self._envelope, self._wanted = asset, asset.envelope, wanted
        self.tank = asset.envelope.tank
        past = asset.past or Past(wanted.at(0))
        self._is_on, self._since_s = asset.is_running(past.value), -past.held_s
        self._last_m: float | None = None
        # The only interlock that such an asset may have is the one with its bypass.
        locked = {name for i in problem.interlocks if asset.id in i.assets for name in i.assets}
        self._links = [each for each in problem.assets if each.id in {asset.id, *locked}]
        self.events: dict[str, list[tuple[int, float]]] = {each.id: [] for each in self._links}

    def decide(self, second: int, level_m: float) -> bool:
        """Note the state from this second on, and return whether it is a new one."""
        asset, envelope, was_on = self._asset, self._envelope, self._is_on
        is_free = second - self._since_s >= (asset.min_run_s if was_on else asset.min_rest_s)
        wish = asset.is_running(self._wanted.at(second)) if is_free else was_on
        # A switch that the PLC makes against the wish would come between two steps.
        next_m = level_m if self._last_m is None or wish != was_on else 2 * level_m - self._last_m
        self._is_on, self._last_m = envelope.pair_for(wish).runs(next_m, was_on), level_m
        if self._is_on != was_on:
            self._since_s = second
        elif second:
            return False
        for link in self._links:
            is_on = self._is_on == (link is asset)
            self.events[link.id].append((second, link.values[-1 if is_on else 0]))
        return True
