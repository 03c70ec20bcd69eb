"""Search on EPANET itself near the best plan, for what the surrogate cannot see."""

from __future__ import annotations

from hashlib import blake2b

import numpy as np

from twin.schedule.encoding.genes import Genes
from twin.schedule.search.evaluator import Evaluator
from twin.schedule.search.evolution import wander
from twin.schedule.search.moves import MoveShares, local_move, mend
from twin.schedule.surrogate.surrogate import Surrogate
from twin.steps import DAY_S

PROMISE = 0.002  # of a typical day's cost: what the surrogate says is worse by more is not run
RETURN_SHARE = 0.2  # how often the walk goes back to the best plan
REMEMBERED = 100_000


class Polishing:
    """A random walk around the incumbent, whose promising steps are run on EPANET."""

    def __init__(self, evaluator: Evaluator, random: np.random.Generator) -> None:
        self._evaluator, self._random = evaluator, random
        self._seen: set[bytes] = set()

    def polish(self, surrogate: Surrogate, seconds: float, blind_share: float) -> None:
        """Walk for some seconds.

        A `blind_share` of the trials are not screened by the surrogate.
        """
        evaluator, effort, random = self._evaluator, self._evaluator.effort, self._random
        step_cost = evaluator.unit * evaluator.rules.grid_s / DAY_S
        until_s, learnt, bar = effort.spent_s + seconds, None, 0.0
        while effort.spent_s < until_s and effort.left_s > 1.5 * effort.run_s:
            best = evaluator.best
            if random.random() < blind_share:
                self._try(self._moved(best.genes))
                continue
            if learnt is not best:
                surrogate.learn(best.genes, best.outcome.run)
                learnt, walker = best, best.genes
                bar = wander(
                    evaluator.rules, surrogate, evaluator.move_penalty, best.genes, 0, 0.0, effort
                )[1]
                bar += PROMISE * evaluator.scale.day * min(1.0, evaluator.rules.grid_s / 1800)
            trials = int(10 ** random.uniform(1.3, 2.7))
            temperature = step_cost * 10 ** random.uniform(-2, -0.5)
            walker, fitness = wander(
                evaluator.rules,
                surrogate,
                evaluator.move_penalty,
                walker,
                trials,
                temperature,
                effort,
            )
            if fitness < bar:
                self._try(walker)
            if random.random() < RETURN_SHARE:
                walker = best.genes

    def _moved(self, genes: Genes) -> Genes:
        rules, trial = self._evaluator.rules, genes.copy()
        local_move(rules, MoveShares(), trial, genes)
        self._evaluator.effort.note_evaluations(0)
        return trial if mend(rules, trial, genes) < rules.horizon_s else genes

    def _try(self, genes: Genes) -> None:
        key = blake2b(genes.tobytes(), digest_size=8).digest()
        if len(self._seen) > REMEMBERED:
            self._seen.clear()
        if key not in self._seen:
            self._seen.add(key)
            self._evaluator.confirm(genes)
