"""Bring a schedule from the table to EPANET: run it, fold the error in, mend nearby, and again."""

from __future__ import annotations

import numpy as np

from twin.formulation.constraint import Quantity
from twin.formulation.constraints.catalogue import class_of
from twin.formulation.constraints.pressures import UndeliveredWater
from twin.formulation.constraints.pumps import TimeWithoutFlow
from twin.schedule.encoding.genes import Genes
from twin.schedule.search.evaluator import Candidate, Evaluator
from twin.schedule.search.population import Cooling, evolve
from twin.schedule.search.refine import Refiner
from twin.schedule.surrogate.surrogate import Surrogate
from twin.steps import HOUR_S

ATTEMPTS = 16
FIRST_DISTRUST = 0.002  # of an asset's worth, for each hour in which it departs from the last run
WARY_DISTRUST = 0.1
STALLS, STALLS_WHILE_INFEASIBLE = 2, 5  # attempts in a row without gain
SLACK = 0.002  # of a day's worth: how much worse a schedule may be, and still be worked on
REACH_S = 900
TRIALS_AN_ASSET = 80
HOT, COLD = 2e-4, 1e-5  # as shares of an asset's worth
PAD_GAIN, PAD_DECAY = 0.3, 0.75  # how much of a miss is added to a pad, and how pads fade
BRIM_PAD_M = 0.01
MOST_PAD_M, LAST_CHANCE_PAD_M = 0.15, 0.02


class CorrectionLoop:
    def __init__(self, evaluator: Evaluator, surrogate: Surrogate, is_wary: bool = False) -> None:
        """If `is_wary`, it changes only what mends a limit, however much more could be saved."""
        self._evaluator, self._surrogate = evaluator, surrogate
        limits = evaluator.problem.tanks
        self._tanks = list(limits)
        self._least_pads_m = np.array([each.margin_m / 4 for each in limits.values()])
        self._pads_m, self._pad_room = self._least_pads_m.copy(), 0.0
        self._brim_pads_m = np.zeros(len(limits))
        self._distrust, self._firmness = WARY_DISTRUST if is_wary else FIRST_DISTRUST, 1.0
        self._is_wary = is_wary

    def settle(self, start: Candidate) -> Candidate:
        """The best that it comes to; if nothing is feasible, the most promising."""
        evaluator, effort = self._evaluator, self._evaluator.effort
        current = found = start
        stalls = 0
        for attempt in range(ATTEMPTS):
            patience = STALLS if found.outcome.feasible else STALLS_WHILE_INFEASIBLE
            if effort.left_s < 1.5 * effort.run_s or stalls >= patience:
                break
            is_urgent = not found.outcome.feasible and effort.left_s < 8 * effort.run_s
            genes = self._mended(current, is_urgent)
            if np.array_equal(genes, current.genes):
                stalls += 1 + current.outcome.feasible
                self._distrust /= 2
                self._firmness *= 2
                continue
            tried = evaluator.confirm(genes)
            self._adapt(current, tried)
            stalls = 0 if tried.rank < found.rank else stalls + 1
            found = min(found, tried, key=lambda candidate: candidate.rank)
            if tried.merit < current.merit + SLACK * evaluator.scale.day or tried.outcome.feasible:
                current = tried
            is_behind = current.outcome.cost > evaluator.best.merit + SLACK * evaluator.scale.day
            if (self._is_wary or (attempt and is_behind)) and evaluator.best.outcome.feasible:
                break
        return found

    def _mended(self, current: Candidate, is_urgent: bool) -> Genes:
        evaluator, surrogate, effort = self._evaluator, self._surrogate, self._evaluator.effort
        surrogate.learn(current.genes, current.outcome.run)
        surrogate.tighten(
            self._pads_m + LAST_CHANCE_PAD_M * is_urgent,
            self._brim_pads_m,
            self._pad_room,
            self._firmness,
        )
        distrust_per_s = self._distrust * evaluator.unit / HOUR_S
        move_penalty = evaluator.move_penalty._replace(
            anchor=current.genes, distrust_per_s=distrust_per_s
        )
        genes = Refiner(evaluator.rules, surrogate, move_penalty, effort).refine(
            current.genes, REACH_S, 2
        )
        seconds = max(effort.run_s / 2, TRIALS_AN_ASSET * len(genes) * effort.evaluation_s)
        seconds = min(seconds, effort.table_s(0.25))
        cooling = Cooling(HOT * evaluator.unit, COLD * evaluator.unit, seconds)
        return evolve(evaluator.rules, surrogate, move_penalty, [genes], cooling, effort)

    def _adapt(self, before: Candidate, tried: Candidate) -> None:
        """Aim further inside the limits that were missed, and trust the table as it has earned."""
        self._pads_m = np.maximum(self._pads_m * PAD_DECAY, self._least_pads_m)
        self._pad_room *= PAD_DECAY
        self._brim_pads_m *= PAD_DECAY
        for margin in tried.outcome.breaches if tried.outcome.run.complete else ():
            extra = min(max(-margin.room, 0.005), MOST_PAD_M) * PAD_GAIN
            broken = class_of(margin)
            if broken.kind.quantity is Quantity.TANK_LEVEL:
                self._pads_m[self._tanks.index(margin.place)] += extra
            elif broken is TimeWithoutFlow:
                self._pad_brims(tried, margin.at_s)
            elif broken.kind.quantity is not Quantity.VOLUME or broken is UndeliveredWater:
                self._pad_room += extra
        if tried.outcome.feasible:
            self._distrust *= 0.7
        else:
            self._distrust *= 1.5 if tried.merit < before.merit else 3
            self._firmness *= 1.7

    def _pad_brims(self, tried: Candidate, second: int) -> None:
        """A pump is most often dry because a tank filled sooner than the table thought."""
        run = tried.outcome.run
        for k, name in enumerate(self._tanks):
            if run.level_at_m(name, second) > run.network.tanks[name].max_level_m - BRIM_PAD_M:
                self._brim_pads_m[k] += BRIM_PAD_M
