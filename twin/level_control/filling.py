"""Which tank an asset fills, by trial, where neither the site nor the file's controls say."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from twin.formulation.constraints.pumps import NO_FLOW_M3S
from twin.formulation.implied_interlocks import flat_out
from twin.formulation.problem import Problem
from twin.hydraulics.lowest import CUT_OFF_M
from twin.hydraulics.network import LinkState
from twin.hydraulics.steady import SteadySolver
from twin.steps import Floats

_LEAST_SHARE = 0.2  # of all that its stopping changes in the tanks' flows


def tanks_filled(problem: Problem, names: Iterable[str], shut: Iterable[str]) -> dict[str, str]:
    """For each, the tank that loses most if it alone stops. `shut` are links to keep shut."""
    network, off = problem.network, dict.fromkeys(shut, LinkState(False))
    tanks = list(network.tanks)
    columns = [network.node_index[tank] for tank in tanks]
    consumers = [network.node_index[name] for name in network.consumers]
    found = {}
    with SteadySolver(network) as solver:

        def inflows_m3s(*stopped: str) -> tuple[Floats, int]:
            states = off | dict.fromkeys(stopped, LinkState(False))
            solved = [
                (solver.demands_m3s()[columns], solver.pressures_m()[consumers] < CUT_OFF_M)
                for _ in flat_out(problem, solver, states)
            ]
            return np.mean([q for q, _ in solved], axis=0), sum(int(cut.sum()) for _, cut in solved)

        usual_m3s, usually_cut = inflows_m3s()
        for name in names if tanks else ():
            without_m3s, cut = inflows_m3s(name)
            gains_m3s = usual_m3s - without_m3s
            least_m3s = max(NO_FLOW_M3S, _LEAST_SHARE * np.abs(gains_m3s).sum())
            if cut <= usually_cut and gains_m3s.max() > least_m3s:
                found[name] = tanks[int(gains_m3s.argmax())]
    return found
