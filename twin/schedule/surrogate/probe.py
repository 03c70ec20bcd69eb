"""Ask EPANET what the network does in one state, in the columns of a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from twin.formulation.problem import Problem
from twin.hydraulics.codes import LinkValue, State
from twin.hydraulics.run import Run
from twin.hydraulics.steady import SteadySolver
from twin.schedule.surrogate.factors import Factor, full_factors
from twin.schedule.surrogate.outputs import WORST_ROOM, Outputs, Solutions
from twin.steps import Floats

ACCURACY = 1e-4  # slopes are differences, which a file's own accuracy may drown


class Probe:
    def __init__(self, problem: Problem, solver: SteadySolver, factors: list[Factor]) -> None:
        self._problem, self._solver, self._factors = problem, solver, factors
        self._tanks = [problem.network.tanks[name] for name in problem.tanks]
        self._links = [k for k, factor in enumerate(factors) if not factor.is_tank]
        self.full_factor = full_factors(problem, factors)
        self._unruled = problem.network.ruled_links | problem.fixed.keys()
        self._unruled -= {factors[k].name for k in self._links}
        self.solves = 0

    def begin(self, outputs: Outputs) -> None:
        released = self._unruled | {self._factors[k].name for k in self._links}
        self._solver.begin(self._problem.conditions, released, ACCURACY)
        self._outputs = outputs
        self._levels = [-1] * len(self._factors)
        self._depths_m = [-1.0] * len(self._tanks)

    def go_to(self, run: Run, second: int) -> None:
        """Links that the table does not vary are as they were in `run` at that time."""
        self._run, self._second, row = run, second, run.row_at(second)
        for name in sorted(self._unruled):
            self._solver.set_state(name, run.state(name, row))

    def solve(self, cases: Sequence[tuple[Sequence[int], Sequence[float]]]) -> Floats:
        """The outputs for each case: a level for each factor, and a water level for each tank."""
        solver, network = self._solver, self._problem.network
        demands, pressures = np.empty((2, len(cases), len(network.node_ids)))
        powers, flows, speeds = np.empty((3, len(cases), len(network.pumps)))
        shortfalls, balanced = np.zeros(len(cases)), np.empty(len(cases), bool)
        pumps, links = self._outputs.pumps, solver.project.links
        for row, (levels, depths_m) in enumerate(cases):
            self._set(levels, depths_m)
            balanced[row] = solver.solve(self._second) or solver.solve(self._second)
            demands[row], pressures[row] = solver.demands_m3s(), solver.pressures_m()
            powers[row], flows[row] = solver.powers_kw()[pumps], solver.flows_m3s()[pumps]
            is_on = links(LinkValue.STATE)[pumps] != State.CLOSED
            speeds[row] = links(LinkValue.SETTING)[pumps] * is_on
            if network.is_pressure_driven:
                shortfalls[row] = solver.shortfall_m3s()
            if not balanced[row]:
                # A failed solve leaves flows from which the next would fail too.
                self.begin(self._outputs)
                self.go_to(self._run, self._second)
        self.solves += len(cases)
        outputs = self._outputs.of(Solutions(demands, pressures, powers, flows, speeds, shortfalls))
        outputs[~balanced, self._outputs.tanks + self._outputs.channels :] = WORST_ROOM
        return outputs

    def _set(self, levels: Sequence[int], depths_m: Sequence[float]) -> None:
        for k in self._links:
            if levels[k] != self._levels[k]:
                self._solver.set_state(self._factors[k].name, self._factors[k].states[levels[k]])
                self._levels[k] = levels[k]
        for k, (tank, factor) in enumerate(zip(self._tanks, self.full_factor, strict=True)):
            depth_m = tank.max_level_m if factor >= 0 and levels[factor] else depths_m[k]
            if depth_m != self._depths_m[k]:
                self._solver.set_level(tank.id, depth_m)
                self._depths_m[k] = depth_m
