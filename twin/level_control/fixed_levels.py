"""Search for the cheapest fixed levels, and check the file that holds them on other days."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from twin.formulation.evaluate import Outcome, evaluate, own_rules
from twin.hydraulics.network import Network
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.level_control.problem import FixedLevelsProblem
from twin.level_control.search import Genes, LocalSearch, plain_seed, seeds
from twin.level_control.slack import least_gap_m, observed_travel
from twin.level_control.timetable import Timetable, first_states
from twin.level_control.training import (
    BROKEN,
    EarlyStopping,
    Flows,
    TrainingScenario,
    coarse,
    widest,
    with_flows,
)
from twin.level_control.trial_days import training_days, validation_days
from twin.optimisers.budget import Budget
from twin.optimisers.minimise import SearchProblem, SharedBudget
from twin.steps import Floats

_ROUNDS = 0.4, 0.4, 0.4, 0.5, 1.0  # each takes this share of what is left
_SIMPLIFYING = 3  # the round that tries only to shorten the table
_EVALUATIONS_FOR_ONE_NEW, _MOST_NEW, _MOST_JOINING = 4, 40, 2  # scenarios, after a round
_GAP_FACTOR = 1.2


@dataclass(frozen=True)
class FixedLevels:
    """The best timetables that the search found, and the effort that it took."""

    timetables: Sequence[Timetable]
    own_flows_m3s: Flows  # on the days of the search
    evaluations: int
    seconds: float


def find_levels(problem: FixedLevelsProblem, budget: Budget, seed: int) -> FixedLevels:
    """Search for the timetables that cost least and keep every limit on the training days.

    After each round the best candidate is tried on new days, and those that it fails join the
    training.
    """
    network, days = coarse(problem.week.network), training_days(problem, seed)
    with ExitStack() as stack:

        def opened() -> Simulator:
            return stack.enter_context(Simulator(network))

        scenarios = [
            TrainingScenario(each, opened()) for each in islice(days, len(problem.training))
        ]
        flows_m3s = widest(day.flows_m3s for each in scenarios if (day := each.problem.baseline))
        scenarios = [each.allow_flows(flows_m3s) for each in scenarios]
        genes, spare = _genes(problem, scenarios[:2]), opened()
        first = np.array(list({each.tobytes(): each for each in seeds(genes)}.values()))
        effort, bests = SharedBudget(budget, seed), list[Floats]()
        for number, share in enumerate(_ROUNDS):
            if bests and not _has_budget(budget, effort, len(bests)):
                break
            starts = bests or list(first[: budget.evaluations])
            search = SearchProblem(genes.space, EarlyStopping(genes, scenarios), starts)
            result = effort.spend(
                search,
                LocalSearch(genes, first, effort.evaluations, number == _SIMPLIFYING),
                None,
                share,
            )
            bests.insert(0, result.best)
            count = min(_MOST_NEW, result.evaluations // _EVALUATIONS_FOR_ONE_NEW) * (share < 1)
            new = (
                TrainingScenario(each, spare).allow_flows(flows_m3s) for each in islice(days, count)
            )
            failed = (x for x in new if x.score(genes.timetables(result.best)).penalty >= BROKEN)
            scenarios += islice(failed, _MOST_JOINING)
    return FixedLevels(genes.timetables(bests[0]), flows_m3s, effort.evaluations, effort.seconds)


def validate_levels(
    problem: FixedLevelsProblem, written: Network, found: FixedLevels, seed: int
) -> Iterator[tuple[Outcome, Outcome]]:
    """Yield two outcomes for each validation week: of the `written` file, and of the baseline."""
    with Simulator(written) as ours, Simulator(problem.week.network) as theirs:
        last: list[Run] = []
        for week in validation_days(problem, seed):
            if week.conditions.levels_m:
                states = first_states(found.timetables, week.conditions)
                starts = [replace(week.conditions, states=states), week.conditions]
            else:
                starts = [
                    replace(week.conditions, levels_m=run.final_levels_m, states=run.final_states)
                    for run in last
                ]
            own = own_rules(replace(week, conditions=starts[1]), theirs)
            judged = with_flows(own.problem, found.own_flows_m3s)
            judged = replace(judged, network=written, conditions=starts[0])
            last = [ours.run(starts[0]), own.run]
            yield evaluate(judged, {}, last[0]), own


def _has_budget(budget: Budget, effort: SharedBudget, evaluations: int) -> bool:
    has_time = effort.seconds < (budget.seconds or math.inf)
    return has_time and effort.evaluations + evaluations <= (budget.evaluations or math.inf)


def _genes(problem: FixedLevelsProblem, scenarios: Sequence[TrainingScenario]) -> Genes:
    trial = Genes(problem, {})
    runs = [scenario.run(trial.timetables(plain_seed(trial))) for scenario in scenarios]
    gaps_m = {
        switch: _GAP_FACTOR
        * least_gap_m(problem.assets(*switch.links), observed_travel(runs, switch.tank))
        for switch in problem.switches
    }
    return Genes(problem, gaps_m)
