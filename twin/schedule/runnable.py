"""Turn what a file's own rules do into a schedule that real pumps could run.

A search begins there, and it shows how many starts a network needs.
"""

from __future__ import annotations

from collections.abc import Mapping

from twin.formulation.constraints.interlocks import is_on
from twin.formulation.constraints.pumps import NO_FLOW_M3S
from twin.formulation.constraints.tanks import CLEARANCE_M
from twin.formulation.problem import Problem
from twin.hydraulics.codes import LinkValue, NodeValue
from twin.hydraulics.run import state_of
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.topology import Zones
from twin.steps import HOUR_S, Schedule, Steps

CHATTER_S = 300  # no pump bears runs or rests under this
PAUSE_S, LONGEST_PAUSE_S, RETRY_S = 1800, 3 * HOUR_S, 300


def runnable_copy(problem: Problem, simulator: Simulator) -> Schedule:
    """Copy the baseline's schedule, without chatter, dry running or spills.

    `problem.baseline` must be set.
    """
    day, network = problem.baseline, problem.network
    assert day is not None
    copied = {a.id: _calmed(problem, a.id, day.schedule[a.id]) for a in problem.assets}
    is_dry = any(day.dry_s[name] for name in copied.keys() & network.pumps.keys())
    if is_dry or any(tank.can_overflow for tank in network.tanks.values()):
        return _Protection(problem, simulator, copied).run()
    return copied


def _calmed(problem: Problem, link: str, steps: Steps) -> Steps:
    """Put a schedule on the grid, and turn chatter into half-hour runs of the same total length."""
    grid_s, end_s = problem.grid_s, problem.horizon_s
    running = Steps.of((second, is_on(problem, link, value)) for second, value in steps)
    inner = list(running.spans(end_s))[1:-1]
    if sum(until_s - from_s < CHATTER_S for from_s, until_s, _ in inner) < 2:
        return Steps.of((round(second / grid_s) * grid_s, value) for second, value in steps)
    on, off = max(steps.values), min(steps.values)
    events, ran_s = [], 0.0
    for second in range(0, end_s, PAUSE_S):
        runs = float(running.integral(second + PAUSE_S)) - ran_s >= PAUSE_S / 2
        events.append((second, on if runs else off))
        ran_s += PAUSE_S * runs
    return Steps.of(events)


class _Protection:
    """Follows a schedule, but stops a pump that moves no water or is about to spill a tank."""

    def __init__(self, problem: Problem, simulator: Simulator, wanted: Schedule) -> None:
        network = problem.network
        self._problem, self._simulator, self._wanted = problem, simulator, wanted
        self._pumps = [name for name in wanted if name in network.pumps]
        zone = Zones.between_pumps(network)
        self._fills = {pump: zone.tanks_after(pump) for pump in self._pumps}
        self._speeds = dict.fromkeys(self._pumps, -1.0)
        self._stopped: dict[str, tuple[int, list[str]]] = {}  # when, and the tanks then full
        self._step_s = max(problem.grid_s, problem.conditions.hydraulic_step_s(network))

    def run(self) -> Schedule:
        problem, simulator = self._problem, self._simulator
        conditions, grid_s = problem.conditions, problem.grid_s
        others = {name: steps for name, steps in self._wanted.items() if name not in self._speeds}
        simulator.begin(conditions, {**problem.fixed, **others}, manual=self._pumps)
        events: dict[str, list[tuple[int, float]]] = {pump: [] for pump in self._pumps}
        for second in simulator.solutions(conditions):
            self._decide(second)
            for pump, speed in self._speeds.items():
                # A stop counts from the grid's last mark, so that it comes before the trouble.
                mark_s = (second + (grid_s - 1) * bool(speed)) // grid_s * grid_s
                if not events[pump] or speed != events[pump][-1][1]:
                    events[pump].append((max(mark_s, *(s for s, _ in events[pump]), 0), speed))
        return {**self._wanted, **{pump: Steps.of(line) for pump, line in events.items()}}

    def _decide(self, second: int) -> None:
        wanted = {pump: self._wanted[pump].at(second) for pump in self._pumps}
        is_changing = any(second in steps.times_s for steps in self._wanted.values())
        tried = [p for p in self._stopped if self._may_restart(p, second, is_changing)]
        self._solve_with({p: s * (p in tried or p not in self._stopped) for p, s in wanted.items()})
        while failing := [p for p, speed in self._speeds.items() if speed and self._fails(p)]:
            for pump in failing:
                full = [tank for tank in self._fills[pump] if self._share(tank) > 0.99]
                self._stopped.setdefault(pump, (second, full))
            self._solve_with(self._speeds | dict.fromkeys(failing, 0.0))
        self._stopped = {p: since for p, since in self._stopped.items() if not self._speeds[p]}

    def _may_restart(self, pump: str, second: int, is_changing: bool) -> bool:
        since_s, full = self._stopped[pump]
        has_room = all(self._share(tank) < 0.5 for tank in full)
        is_due = second - since_s >= (PAUSE_S if has_room else LONGEST_PAUSE_S)
        return is_due and (is_changing or second % RETRY_S == 0)

    def _fails(self, pump: str) -> bool:
        network, project = self._problem.network, self._simulator.project
        flow_m3s = project.link(network.link_index[pump] + 1, LinkValue.FLOW) * project.m3s_per_unit
        return flow_m3s < 2 * NO_FLOW_M3S or any(map(self._is_brimming, self._fills[pump]))

    def _is_brimming(self, name: str) -> bool:
        network, project = self._problem.network, self._simulator.project
        tank = network.tanks[name]
        inflow = project.node(network.node_index[name] + 1, NodeValue.DEMAND) * project.m3s_per_unit
        levels_m = [self._simulator.level_m(name), tank.max_level_m - CLEARANCE_M]
        held_m3, most_m3 = tank.volume_m3(levels_m)
        return tank.can_overflow and inflow > 0 and held_m3 + 2 * self._step_s * inflow > most_m3

    def _share(self, name: str) -> float:
        tank = self._problem.network.tanks[name]
        return (self._simulator.level_m(name) - tank.min_level_m) / max(tank.range_m, 1e-6)

    def _solve_with(self, speeds: Mapping[str, float]) -> None:
        if speeds != self._speeds:
            for pump, speed in speeds.items():
                if speed != self._speeds[pump]:
                    self._simulator.set_state(pump, state_of(speed, "pump", False))
            self._speeds = dict(speeds)
            self._simulator.solve_again()
