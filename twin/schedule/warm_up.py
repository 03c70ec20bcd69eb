"""Compile the search, or load it from the cache, before any deadline starts to run."""

from functools import cache

import numpy as np

from twin.billing.rates import Rates
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.steady import SteadySolver
from twin.schedule.effort import Effort
from twin.schedule.plan import Budget
from twin.schedule.problem import Asset, Problem, TankLimits
from twin.schedule.search import Search

_TOY = """
[JUNCTIONS]
J 0 10
[RESERVOIRS]
R 0
[TANKS]
T 20 2 0 4 20 0
[PIPES]
L J T 100 300 100
[PUMPS]
P R J POWER 5
[OPTIONS]
UNITS LPS
"""


@cache
def warm_up() -> None:
    network = network_from_text(_TOY, "toy")
    tanks = {"T": TankLimits(1, 3)}
    problem = Problem(network, Conditions.of_model(network), Rates(), (Asset("P"),), tanks)
    effort = Effort(problem, Budget(evaluations=100), 0.0)
    with Simulator(network) as simulator, SteadySolver(network) as solver:
        seed = np.random.SeedSequence(0)
        Search(problem, simulator, solver, effort, seed, lambda _: None).run(list)
