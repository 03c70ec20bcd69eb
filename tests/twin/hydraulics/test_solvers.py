"""Two things that EPANET gets wrong when left to itself, in each of our solvers."""

import numpy as np
import pytest

from tests.towns.examples import FIGHT
from tests.towns.small import SMALL, changed
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.moments import Moments, MomentSolver
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.revision import Revision, revised
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.steady import SteadySolver
from twin.hydraulics.valve_solver import ValveSolver
from twin.hydraulics.wntr_model import from_wntr, to_wntr

# The first trials leave the check valve open, and B drains into Low until a status check shuts it.
UNSTABLE = """
[JUNCTIONS]
A 0 0
B 0 10
[RESERVOIRS]
High 80
Low 40
[PIPES]
Main High A 500 300 120
Cross A B 500 300 120
Back Low B 500 300 120 0 CV
[OPTIONS]
Units LPS
Trials 1
CheckFreq 20
Unbalanced Continue 10
"""


def simulated_m(network):
    with Simulator(network) as simulator:
        run = simulator.run(Conditions.of_model(network))
    assert (run.more_trials_at_s, run.unbalanced_at_s) == (0, None)
    return run.pressures_m[0]


def steady_m(network):
    with SteadySolver(network) as solver:
        solver.begin(Conditions.of_model(network), ())
        assert solver.solve()
        return solver.pressures_m()


def with_valves_m(network):
    with ValveSolver(network, []) as solver:
        solver.prepare(Conditions.of_model(network))
        assert solver.solve_with([])
        return solver.pressures_m()


def at_a_moment_m(network):
    nothing = np.zeros((1, 0))
    with MomentSolver(network, []) as solver:
        solved = solver.solve_each(Moments(np.array([0]), nothing, [{}], {}, nothing))
    assert solved.balanced.all()
    return solved.heads_m[0]


@pytest.mark.parametrize("solve", [simulated_m, steady_m, with_valves_m, at_a_moment_m])
def test_a_solve_that_ends_in_the_extra_trials_gets_its_check_of_statuses(solve):
    network = network_from_text(UNSTABLE, "unstable")
    assert solve(network)[network.node_index["B"]] == pytest.approx(79.9, abs=0.1)


def test_statuses_that_never_settle_do_not_pass_for_balanced_in_the_extra_trials():
    text = SMALL.replace("[END]", f"{FIGHT}[OPTIONS]\nUnbalanced Continue 10\n")
    network = network_from_text(text, "fight")
    with Simulator(network) as simulator:
        assert simulator.run(Conditions.of_model(network)).unbalanced_at_s == 0


def water_power_kw(network):
    """From flow and head, and from the power that is billed at EPANET's usual 75%."""
    with Simulator(network) as simulator:
        run = simulator.run(Conditions.of_model(network), max_steps=1)
    pump = network.links["P1"]
    inlet_m, outlet_m = (run.heads_m[0, network.node_index[n]] for n in (pump.start, pump.end))
    return 9.80665 * run.flow_m3s("P1")[0] * (outlet_m - inlet_m), 0.75 * run.power_kw("P1")[0]


@pytest.mark.parametrize(("units", "kw"), [("LPS", 8), ("CMH", 8), ("GPM", 8 * 0.7457)])
def test_a_pump_of_constant_power_gives_what_its_file_states(units, kw):
    text = changed("HEAD lift", "POWER 8").replace("LPS", units)
    network = network_from_text(text, "town")
    model = to_wntr(network)
    assert model.get_link("P1").power == pytest.approx(1000 * kw, rel=1e-3)
    for each, share in (
        (network, 1),
        (from_wntr(model), 1),
        (network.adjusted({"P1": 0.9}, 1), 0.9),
        (revised(network, Revision(heads={"P1": 0.8})), 0.8),
    ):
        assert water_power_kw(each) == pytest.approx((share * kw, share * kw), rel=0.005)
