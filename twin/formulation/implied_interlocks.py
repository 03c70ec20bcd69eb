"""The interlocks that a network's layout implies, each confirmed by EPANET."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from twin.formulation.constraints.pumps import NO_FLOW_M3S
from twin.formulation.problem import Interlock, Problem
from twin.hydraulics.network import LinkState
from twin.hydraulics.run import state_of
from twin.hydraulics.steady import SteadySolver
from twin.hydraulics.topology import Zones
from twin.steps import DAY_S

SAMPLES = 4  # moments of the day at which an interlock must show


def implied_interlocks(problem: Problem, solver: SteadySolver) -> list[Interlock]:
    """Find pumps in series, which need one another, and pumps that would churn through a bypass."""
    trial, ends = _Trial(problem, solver), _ends(problem)
    network, implied = problem.network, []
    zone = Zones.between_pumps(network, ends)
    buffered = zone.of(network.tanks)
    for pump in (name for name in ends if name in network.pumps):
        start, end = ends[pump]
        gates = [n for n in ends if n not in network.pumps and set(ends[n]) == {start, end}]
        for gate in (gate for gate in gates if start != end):
            backwards = -1 if ends[gate] == ends[pump] else 1
            if all(backwards * flow > NO_FLOW_M3S for flow in trial.flows_m3s(gate, {})):
                implied.append(Interlock(pump, (pump, gate), 1))
        for side in dict.fromkeys((start, end)):
            others = tuple(n for n in ends if side in ends[n] and set(ends[n]) != {start, end})
            # Of pumps, only one that feeds its inlet or draws on its outlet can help.
            others = tuple(
                n for n in others if n not in network.pumps or ends[n][side == start] == side
            )
            if others and side not in buffered and trial.is_dry(pump, others):
                implied.append(Interlock(pump, (pump,), 0, others))
    return implied


def stations(problem: Problem) -> Iterator[list[str]]:
    """Yield each group of pumps that stand side by side between the same two zones."""
    by_ends: dict[tuple[int, int], list[str]] = {}
    for name, ends in _ends(problem).items():
        if name in problem.network.pumps and ends[0] != ends[1]:
            by_ends.setdefault(ends, []).append(name)
    return (pumps for pumps in by_ends.values() if len(pumps) > 1)


def _ends(problem: Problem) -> dict[str, tuple[int, int]]:
    network, names = problem.network, [asset.id for asset in problem.assets]
    zone = Zones.between_pumps(network, names)
    return {n: zone.ends(n) for n in names}


class _Trial:
    """Steady solves with every asset on, unless told otherwise, and the tanks half full."""

    def __init__(self, problem: Problem, solver: SteadySolver) -> None:
        self._problem, self._solver = problem, solver

    def is_dry(self, pump: str, stopped: tuple[str, ...]) -> bool:
        """Tell whether a pump moves water with the `stopped` assets on, and none with them off."""
        off = dict.fromkeys(stopped, LinkState(False))
        return all(flow < NO_FLOW_M3S for flow in self.flows_m3s(pump, off)) and any(
            flow > NO_FLOW_M3S for flow in self.flows_m3s(pump, {})
        )

    def flows_m3s(self, link: str, states: Mapping[str, LinkState]) -> Iterator[float]:
        index = self._problem.network.link_index[link]
        for _ in flat_out(self._problem, self._solver, states):
            yield float(self._solver.flows_m3s()[index])


def flat_out(
    problem: Problem, solver: SteadySolver, except_for: Mapping[str, LinkState]
) -> Iterator[int]:
    """Solve a few moments of the day with every asset on and the tanks half full."""
    network, regulated = problem.network, problem.conditions.regulated
    states = {
        a.id: state_of(a.values[-1], network.links[a.id].kind, a.id in regulated)
        for a in problem.assets
    }
    levels_m = {name: t.min_level_m + t.range_m / 2 for name, t in network.tanks.items()}
    solver.begin(problem.conditions, states)
    span_s = min(problem.horizon_s, DAY_S)
    for second in range(span_s // SAMPLES // 2, span_s, max(1, span_s // SAMPLES)):
        if not solver.solve(second, {**states, **except_for}, levels_m):
            solver.solve_again()
        yield second
