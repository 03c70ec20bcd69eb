"""A schedule's day on the surrogate, for tests that hold it against the real one."""

import numpy as np

from twin.hydraulics.steady import SteadySolver
from twin.optimisers.budget import Budget
from twin.schedule.effort import Effort
from twin.schedule.encoding.genes import encode, row_width, rules_for
from twin.schedule.search.evolution import wander
from twin.schedule.surrogate.costing import bill_of_day
from twin.schedule.surrogate.day import run_period
from twin.schedule.surrogate.objective import (
    CostScale,
    cost_scale_of,
    move_penalty_for,
    objective_for,
)
from twin.schedule.surrogate.surrogate import Surrogate
from twin.schedule.surrogate.tabulate import Tabulator


def surrogate_around(problem, run, seconds=10.0):
    with SteadySolver(problem.network) as solver:
        tabulator = Tabulator(problem, solver, _effort(problem))
        objective = objective_for(problem, tabulator.edges_s, cost_scale_of(problem, solver))
        parts = tabulator.tabulate(run, seconds)
    return Surrogate(problem, *parts, objective, encode(problem, {}, row_width(problem)))


def bill_and_fitness(problem, surrogate, schedule):
    """The fitness is the bill with all penalties."""
    model, objective = surrogate.model, surrogate.objective
    genes, state = encode(problem, schedule, row_width(problem)), np.copy(model.first_state)
    for period in range(len(model.edges_s)):
        run_period(model, objective, surrogate.scratch, genes, state, period)
    bill = bill_of_day.py_func(objective, state)  # it is compiled for other compiled code only
    rules = rules_for(problem)
    free = move_penalty_for(problem, CostScale(0.0, 0.0), genes)
    return bill, wander(rules, surrogate, free, genes, 0, 0.0, _effort(problem))[1]


def _effort(problem):
    return Effort(problem, Budget(evaluations=10**6), 0.0)
