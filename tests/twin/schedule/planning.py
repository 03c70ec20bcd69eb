"""Plans that are checked against their budget and their limits as they are made."""

from twin.formulation.evaluate import verify
from twin.optimisers.budget import Budget
from twin.schedule.planner import Planner

H = 3600
BUDGET = Budget(evaluations=25_000)
FLAT = "[tariffs.flat]\nprice_per_kwh = 0.1\n"
ONLY_A = "[pumps.A]\n"


def planned(problem, budget=BUDGET, seed=0):
    plan = Planner(workers=0).plan(problem, budget, seed)
    assert plan.evaluations <= budget.evaluations
    return plan.outcome


def feasible(problem, **options):
    outcome = planned(problem, **options)
    assert verify(problem, outcome.schedule).breaches == ()
    return outcome
