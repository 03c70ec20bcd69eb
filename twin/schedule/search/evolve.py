"""One generation of self-adaptive differential evolution, with annealed acceptance."""

import math

import numpy as np

from twin.schedule.compiling import compiled
from twin.schedule.encoding.genes import Genes, Rules
from twin.schedule.encoding.rows import copy_genes
from twin.schedule.search.moves import below, crossover, differential_move, local_move, mend
from twin.schedule.surrogate.costing import cost_of_day, cost_of_switching
from twin.schedule.surrogate.day import copy_state, period_at, run_day
from twin.schedule.surrogate.layout import LinearModel, MovePenalty, ObjectiveData, Scratch
from twin.steps import Floats

DIFFERENTIAL_SHARE = 0.1
CROSSOVER_SHARE = 0.05
NEW_SCALE_SHARE = 0.1
TRIES_AN_EVALUATION = 8  # moves that change nothing are not scored


@compiled
def seed_moves(seed: int) -> None:
    np.random.seed(seed)


@compiled
def generation(
    rules: Rules,
    model: LinearModel,
    objective: ObjectiveData,
    move_penalty: MovePenalty,
    scratch: Scratch,
    members: Genes,
    fitness: Floats,
    scales: Floats,
    ends: Floats,
    best: Genes,
    best_fitness: Floats,
    trials: int,
    temperature: float,
) -> int:
    """Give each member its trials in turn. Returns how many days were scored."""
    kept, tried, trial = scratch.states[0], scratch.states[1], scratch.trial
    evaluations = 0
    for member in range(len(members)):
        genes, first = members[member], 0
        copy_state(model.first_state, kept[0])
        copy_genes(genes, trial)
        scored, scale, current = 0, scales[member], 0.0
        for attempt in range(trials * TRIES_AN_EVALUATION + 1):
            if attempt:
                copy_genes(genes, trial)
                choice, scale = np.random.random(), scales[member]
                other = members[(member + 1 + below(len(members) - 1)) % len(members)]
                if len(members) > 1 and choice < DIFFERENTIAL_SHARE:
                    if np.random.random() < NEW_SCALE_SHARE:
                        scale = 0.1 + 0.9 * np.random.random()
                    differential_move(rules, trial, other, members[below(len(members))], scale)
                elif len(members) > 1 and choice < DIFFERENTIAL_SHARE + CROSSOVER_SHARE:
                    crossover(rules, trial, other)
                else:
                    local_move(rules, trial, genes)
                changed_s = mend(rules, trial, genes)
                if changed_s >= rules.horizon_s:
                    continue
                first = period_at(model, changed_s)
            copy_state(kept[first], tried[first])
            run_day(model, objective, scratch, trial, tried, first)
            value = cost_of_day(model, objective, tried[-1]) + cost_of_switching(
                rules, move_penalty, trial
            )
            if not attempt or value <= current - temperature * math.log(1 - np.random.random()):
                current, scales[member] = value, scale
                copy_genes(trial, genes)
                for period in range(first + 1, len(kept)):
                    copy_state(tried[period], kept[period])
                if value < best_fitness[0]:
                    best_fitness[0] = value
                    copy_genes(genes, best)
            scored += 1
            if scored > trials:
                break
        fitness[member] = current
        copy_state(kept[-1], ends[member])
        evaluations += scored
    return evaluations
