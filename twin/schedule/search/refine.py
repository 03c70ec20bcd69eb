"""Move all switch times at once, by linear programming on the surrogate's slopes.

Evolution finds which runs there should be. Near the optimum many limits bind together, and a
random move that respects them all is rare; a linear programme finds it directly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from twin.schedule.effort import Effort
from twin.schedule.encoding.genes import LEVEL, TIME, Genes
from twin.schedule.encoding.repair import repair
from twin.schedule.surrogate.decomposition import Decomposition, System
from twin.schedule.surrogate.layout import UNSEEN
from twin.schedule.surrogate.slopes import count_limits, shift_each
from twin.steps import Floats, Ints

COARSEST_GRID_S = 900
MOST_LIMITS = 300
ROUNDING_MOVES = 12
REPAIRS = 4
AIMS = 3


@dataclass(frozen=True)
class _Linear:
    """By direction: a step of the grid later for each edge, and then a step earlier for each."""

    costs: Floats
    limits: Ints  # those near enough to matter
    slacks: Floats
    slopes: Floats  # [direction, limit]
    prices: Floats

    def slacks_after(self, steps: Floats) -> Floats:
        return np.asarray(self.slacks + _directions(steps) @ self.slopes)

    def value(self, steps: Floats) -> Floats:
        breaches = np.maximum(-self.slacks_after(steps), 0)
        return np.asarray(_directions(steps) @ self.costs + breaches @ self.prices)


def _directions(steps: Floats) -> Floats:
    return np.asarray(np.maximum(np.concatenate((steps, -steps), axis=-1), 0))


def _cautious(gains: Floats) -> Floats:
    """Limit the gains of moving later and earlier, so that neither promises more than the other
    loses.
    """
    better, worse = gains.max(axis=0), gains.min(axis=0)
    worse = np.minimum(worse, 0)
    return np.asarray(np.where(gains >= better, np.minimum(better, -worse), worse))


def refine(system: Decomposition, trust_s: float, iterations: int, effort: Effort) -> Genes:
    """Refine the switch times of each part in turn."""
    for part in system.sweep():
        if part.rules.grid_s <= COARSEST_GRID_S:
            own = system.genes[part.assets]
            system.genes[part.assets] = _Refiner(part, effort).refine(own, trust_s, iterations)
    return system.genes


class _Refiner:
    """Improves a schedule's switch times by sequential linear programming in a trust region."""

    def __init__(self, part: System, effort: Effort) -> None:
        self._part, self._rules, self._effort = part, part.rules, effort

    def refine(self, genes: Genes, trust_s: float, iterations: int) -> Genes:
        """Return the schedule after some iterations.

        No switch moves by more than `trust_s` in one iteration, and by less after one that failed.
        """
        rules, effort = self._rules, self._effort
        trust, value = max(1, round(trust_s / rules.grid_s)), self._value(genes)[0]
        for _ in range(iterations):
            edges = np.argwhere((genes[:, TIME, :-1] > 0) & (genes[:, TIME, :-1] < rules.horizon_s))
            if (
                not 0 < 2 * len(edges) < effort.evaluations_left - 8
                or effort.left_s < 2 * effort.run_s
            ):
                break
            trial, new = self._step(genes, edges, trust, value)
            if new < value:
                genes, value = trial, new
            elif trust == 1:
                break
            else:
                trust = max(1, trust // 3)
        return genes

    def _step(self, genes: Genes, edges: Ints, trust: int, value: float) -> tuple[Genes, float]:
        """Take one step. One that misses is aimed again, allowing for the curvature that it met."""
        # Tied assets that switch at one time move as one.
        moments = np.column_stack(
            (self._rules.tied[edges[:, 0], 0], genes[edges[:, 0], TIME, edges[:, 1]])
        )
        _, leaders, leader_of = np.unique(moments, axis=0, return_index=True, return_inverse=True)
        following = np.eye(len(leaders))[leader_of.ravel()]
        linear, (spacing, spare) = (
            self._linearise(genes, edges[leaders], trust),
            self._spacing(genes, edges),
        )
        steps = np.zeros(len(leaders))
        for aim in range(AIMS):
            steps = _best_steps(linear, spacing @ following, spare, trust, steps, 0.3**aim)
            self._effort.note_programme(len(edges))
            trial = self._moved(genes, edges, following @ steps)
            new, slacks = self._value(trial)
            if new < value or not steps.any():
                break
            linear = replace(
                linear, slacks=linear.slacks + slacks[linear.limits] - linear.slacks_after(steps)
            )
        return trial, new

    def _score(self, genes: Genes, shifts: Ints) -> tuple[Floats, Floats, Floats]:
        model, objective, scratch = self._part.model, self._part.objective, self._part.scratch
        shifts = np.vstack(([[0, 0, 0]], shifts))
        limits = count_limits(model, objective)
        costs, slacks, prices = (
            np.zeros(len(shifts)),
            np.zeros((len(shifts), limits)),
            np.zeros((2, limits)),
        )
        shift_each(
            self._rules,
            model,
            objective,
            self._part.move_penalty,
            scratch,
            genes,
            shifts,
            costs,
            slacks,
            prices,
        )
        self._effort.note_evaluations(len(shifts))
        return costs, slacks, prices[0]

    def _value(self, genes: Genes) -> tuple[float, Floats]:
        costs, slacks, prices = self._score(genes, np.empty((0, 3), np.int64))
        return float(costs[0] + np.maximum(-slacks[0], 0) @ prices), slacks[0]

    def _linearise(self, genes: Genes, edges: Ints, trust: int) -> _Linear:
        by_s = np.full((len(edges), 1), self._rules.grid_s)
        costs, slacks, prices = self._score(genes, np.block([[edges, by_s], [edges, -by_s]]))
        allowed = (costs[1:] < UNSEEN / 2).reshape(2, -1, 1)
        gains = np.column_stack((costs[0] - costs[1:], slacks[1:] - slacks[0]))
        gains = gains.reshape(2, len(edges), -1) * allowed
        gains = np.where(allowed.all(axis=0), _cautious(gains), gains).reshape(2 * len(edges), -1)
        step_costs = np.where(allowed.ravel(), -gains[:, 0], 1e3 * (prices.max() + abs(costs[0])))
        span = trust * np.maximum(-gains[:, 1:], 0).sum(axis=0) + (slacks[0] < 0) * 1e-9
        near = np.flatnonzero((slacks[0] < span) & (span > 0) & (prices > 0))
        near = near[np.argsort(slacks[0, near] / span[near], kind="stable")[:MOST_LIMITS]]
        return _Linear(step_costs, near, slacks[0, near], gains[:, 1 + near], prices[near])

    def _spacing(self, genes: Genes, edges: Ints) -> tuple[Floats, Floats]:
        """Return the rows of `matrix @ steps <= spare` that keep each run and rest long enough."""
        rules, rows, spare_s = self._rules, [], []

        def keep(earlier: int | None, later: int | None, length_s: int, least_s: int) -> None:
            row = np.zeros(len(edges) + 1)
            row[-1 if earlier is None else earlier] += 1
            row[-1 if later is None else later] -= 1
            rows.append(row[:-1])
            spare_s.append(max(0, length_s - least_s))

        for asset in np.unique(edges[:, 0]):
            own = np.flatnonzero(edges[:, 0] == asset).tolist()
            times_s, levels = genes[asset, TIME], genes[asset, LEVEL]
            least_s = rules.min_dwell_s[asset, np.minimum(levels[: len(own) + 1], 1)]
            lengths_s = np.diff(times_s[: len(own) + 2])
            joined = rules.repeating and (levels[0] > 0) == (levels[len(own)] > 0)
            goes_on = (
                joined
                if rules.repeating
                else rules.past_level[asset] < 0 or (rules.past_level[asset] > 0) == (levels[0] > 0)
            )
            for k, (earlier, later) in enumerate(zip([None, *own], [*own, None], strict=True)):
                is_open = (
                    goes_on
                    if earlier is None
                    else later is None and (joined or not rules.repeating)
                )
                keep(earlier, later, lengths_s[k], 0 if is_open else least_s[k])
            if joined:
                keep(own[-1], own[0], lengths_s[0] + lengths_s[-1], least_s[0])
        return np.array(rows), np.array(spare_s) // rules.grid_s

    def _moved(self, genes: Genes, edges: Ints, steps: Floats) -> Genes:
        rules, trial = self._rules, genes.copy()
        trial[edges[:, 0], TIME, edges[:, 1]] += steps.astype(np.int64) * rules.grid_s
        for asset in np.unique(edges[steps != 0, 0]):
            row = trial[asset]
            lasting = np.flatnonzero(np.diff(row[TIME]) > 0)
            kept = lasting[np.append(True, np.diff(row[LEVEL, lasting]) != 0)]
            times_s, levels = row[:, kept]
            row[TIME], row[LEVEL] = rules.horizon_s, 0
            row[:, : len(kept)] = times_s, levels
            if not repair(rules, asset, row, REPAIRS):
                trial[asset] = genes[asset]
        return trial


def _best_steps(
    linear: _Linear, spacing: Floats, spare: Floats, trust: int, around: Floats, share: float
) -> Floats:
    """Solve for the best steps within `trust`, and within a `share` of it from `around`."""
    edges, limits = len(around), len(linear.slacks)
    matrix = np.block(
        [[-linear.slopes.T, -np.eye(limits)], [spacing, -spacing, np.zeros((len(spacing), limits))]]
    )
    near = max(1.0, share * trust)
    both = np.concatenate((around, -around))
    bounds = np.column_stack((both - near, both + near)).clip(0, trust)
    result = linprog(
        np.concatenate((linear.costs, linear.prices)),
        A_ub=matrix,
        b_ub=np.concatenate((linear.slacks, spare)),
        bounds=np.vstack((bounds, np.tile([0, np.inf], (limits, 1)))),
        method="highs-ds",
        options={"presolve": False},
    )
    if result.x is None:
        return np.zeros(edges)
    exact = result.x[:edges] - result.x[edges : 2 * edges]
    return _rounded(linear, np.floor(exact + 0.5 + 1e-6), spacing, spare, trust)


def _rounded(linear: _Linear, steps: Floats, spacing: Floats, spare: Floats, trust: int) -> Floats:
    """Rounding to the grid breaks limits by a little. Mend that one step at a time."""
    units = np.vstack((np.zeros(len(steps)), np.eye(len(steps)), -np.eye(len(steps))))
    for _ in range(ROUNDING_MOVES):
        trials = steps + units
        allowed = (trials @ spacing.T <= spare).all(axis=1) & (np.abs(trials) <= trust).all(axis=1)
        best = np.where(allowed, linear.value(trials), np.inf).argmin()
        if not best:
            break
        steps = trials[best]
    return steps
