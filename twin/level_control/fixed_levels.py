"""Find the levels, write them into the network's file, and check that file on other days."""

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
from twin.level_control.days import exam_days, practice_days
from twin.level_control.early_stopping import EarlyStopping
from twin.level_control.genes import Genes
from twin.level_control.moves import Tuning
from twin.level_control.problem import RulesProblem
from twin.level_control.seeds import plain, seeds
from twin.level_control.timetable import Switch, Timetable
from twin.level_control.training import BROKEN, Flows, TrainingScenario, coarse, widest, with_flows
from twin.optimisers.budget import Budget
from twin.optimisers.effort import Effort
from twin.optimisers.minimise import SearchProblem
from twin.steps import HOUR_S, Floats

_ROUNDS = 0.4, 0.4, 0.5, 0.7, 1.0  # each takes this share of what is left
_EVALUATIONS_FOR_ONE_NEW, _MOST_NEW, _MOST_JOINING = 4, 40, 2  # stretches, after a round
_SETTLED_S = 6 * HOUR_S  # by when tanks that share a zone have found their level
_GAP_TO_SPARE = 1.2


@dataclass(frozen=True)
class Found:
    timetables: Sequence[Timetable]
    own_flows_m3s: Flows  # on the days of the search
    evaluations: int
    seconds: float


def find_levels(problem: RulesProblem, budget: Budget, seed: int) -> Found:
    """After each round the best meets new days, and those that it fails on join the search."""
    network, days = coarse(problem.week.network), practice_days(problem, seed)
    with ExitStack() as stack:

        def opened() -> Simulator:
            return stack.enter_context(Simulator(network))

        stretches = [
            TrainingScenario(each, opened()) for each in islice(days, len(problem.stretches))
        ]
        flows_m3s = widest(day.flows_m3s for each in stretches if (day := each.problem.baseline))
        stretches = [each.allow(flows_m3s) for each in stretches]
        genes, spare = _genes(problem, stretches[:2]), opened()
        first = np.array(list({each.tobytes(): each for each in seeds(genes)}.values()))
        effort, bests = Effort(budget, seed), list[Floats]()
        for share in _ROUNDS:
            if bests and not _has_room(budget, effort, len(bests)):
                break
            starts = bests or list(first[: budget.evaluations])
            search = SearchProblem(genes.space, EarlyStopping(genes, stretches), starts)
            result = effort.spend(search, Tuning(genes, first, effort.evaluations), None, share)
            bests.insert(0, result.best)
            count = min(_MOST_NEW, result.evaluations // _EVALUATIONS_FOR_ONE_NEW) * (share < 1)
            new = (TrainingScenario(each, spare).allow(flows_m3s) for each in islice(days, count))
            failed = (x for x in new if x.score(genes.timetables(result.best)).penalty >= BROKEN)
            stretches += islice(failed, _MOST_JOINING)
    return Found(genes.timetables(bests[0]), flows_m3s, effort.evaluations, effort.seconds)


def examined(
    problem: RulesProblem, written: Network, found: Found, seed: int
) -> Iterator[tuple[Outcome, Outcome]]:
    """Each week of the check: under the rules of the `written` file, and under the own rules."""
    with Simulator(written) as ours, Simulator(problem.week.network) as theirs:
        last: list[Run] = []
        for exam in exam_days(problem, seed):
            if exam.conditions.levels_m:
                first = (each.first_states(exam.conditions) for each in found.timetables)
                states = {name: state for each in first for name, state in each.items()}
                starts = [replace(exam.conditions, states=states), exam.conditions]
            else:
                starts = [
                    replace(exam.conditions, levels_m=run.final_levels_m, states=run.final_states)
                    for run in last
                ]
            own = own_rules(replace(exam, conditions=starts[1]), theirs)
            judged = with_flows(own.problem, found.own_flows_m3s)
            judged = replace(judged, network=written, conditions=starts[0])
            last = [ours.run(starts[0]), own.run]
            yield evaluate(judged, {}, last[0]), own


def _has_room(budget: Budget, effort: Effort, evaluations: int) -> bool:
    has_time = effort.seconds < (budget.seconds or math.inf)
    return has_time and effort.evaluations + evaluations <= (budget.evaluations or math.inf)


def _genes(problem: RulesProblem, stretches: Sequence[TrainingScenario]) -> Genes:
    trial = Genes(problem, {})
    runs = [stretch.run(trial.timetables(plain(trial))) for stretch in stretches]
    return Genes(problem, {each: _least_gap_m(problem, each, runs) for each in problem.switches})


def _least_gap_m(problem: RulesProblem, switch: Switch, runs: Sequence[Run]) -> float:
    """As far as its tank was seen to rise in a shortest run, or to fall in a shortest rest."""
    run_s = max(a.min_run_s for a in problem.assets(*switch.links))
    rest_s = max(a.min_rest_s for a in problem.assets(*switch.links))
    gap_m = 0.0
    for run in runs:
        times_s, levels_m = run.times_s, run.level_m(switch.tank)
        for sign, span_s in ((1, run_s), (-1, rest_s)):
            moved_m = sign * (np.interp(times_s + span_s, times_s, levels_m) - levels_m)
            gap_m = max(gap_m, moved_m[times_s >= _SETTLED_S].max(initial=0))
    return _GAP_TO_SPARE * gap_m
