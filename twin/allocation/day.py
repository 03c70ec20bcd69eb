"""From the best settings of each period to a day that keeps the limits which tie periods together.

Dynamic programming chooses when the valves move. One descent over all the stretches between
moves then minds the size of each move and the daily volumes.
"""

from __future__ import annotations

import math
from itertools import islice, product

import numpy as np

from twin.allocation.model import AllocationModel
from twin.formulation.costs.water import TRICKLE_M3S
from twin.optimisers.descent import Descent, Mask
from twin.optimisers.minimise import Assessment, SearchProblem, SharedBudget
from twin.optimisers.space import Space
from twin.steps import Floats, Ints

LARGEST_POOL = 32
MOST_CORNERS = 64
REACHES = 1, 1, 2, 2, 4, 4, 8, 16  # in steps of a valve
FINE_STEP = 1e-4  # of its range, for a valve that takes any setting
NEARLY_KEPT = 0.1  # in m, or in percent of the demand
EVALUATIONS_A_VARIABLE = 120
NOT_WORTH_A_MOVE = 2e-6  # of the day's cost


class DayJoiner:
    """Joins the periods' settings into a path, which has a row of settings for each period."""

    def __init__(self, model: AllocationModel) -> None:
        self._model, problem = model, model.problem
        valves = problem.valves.values()
        self._problem = problem
        self._max_move = np.array([valve.max_move for valve in valves])
        present = np.array([valve.present for valve in valves], dtype=float)
        self._present = None if np.isnan(present).any() else present
        self._count = len(problem.period_starts_s)
        most = problem.max_moves
        self._allowed = np.array(
            [most.at(s) if most else math.inf for s in problem.period_starts_s]
        )

    def join(self, bests: Floats, effort: SharedBudget) -> Floats:
        """Return the best path that can be found, given each period's own best settings."""
        path = self._steadied(bests)
        if self._allows(self._moves(path)) and self._keeps_limits(path):
            return path
        model = self._model
        whole = model.holding(range(len(self._problem.slices)), list(_pool(bests, 4)))
        constant = effort.spend(whole, model.descent(0), 30 * model.space.size, 0.2).best
        known = [constant] if self._present is None else [self._present, constant]
        chosen = self._choose(np.vstack([*known, self._problem.widest, _pool(bests, LARGEST_POOL)]))
        paths = [chosen, *(np.tile(each, (self._count, 1)) for each in known)]
        paths.append(self._descend(self._with_ramps(self._moves(chosen), chosen), paths, effort))
        allowed = [each for each in (*paths, path) if self._allows(self._moves(each))]
        return self._steadied(min(allowed, key=self._fitness))

    def _assess(self, path: Floats, max_move: Floats) -> Assessment:
        rows = [tuple(row) for row in path.tolist()]
        slices = enumerate(self._problem.slices)
        states = [self._model.state(k, rows[each.period]) for k, each in slices]
        return self._model.assess(states, self._ties(path, max_move))

    def _fitness(self, path: Floats) -> float:
        return self._assess(path, self._max_move).fitness

    def _keeps_limits(self, path: Floats) -> bool:
        return self._fitness(path) < self._model.too_dear

    def _steps(self, path: Floats) -> Floats:
        return np.diff(path, axis=0, prepend=path[:1] if self._present is None else [self._present])

    def _moves(self, path: Floats) -> Ints:
        """The periods that begin with a move."""
        return np.flatnonzero(self._steps(path).any(axis=1))

    def _allows(self, moves: Ints) -> bool:
        return bool(np.all(np.arange(1, len(moves) + 1) <= self._allowed[moves]))

    def _ties(self, path: Floats, max_move: Floats) -> Floats:
        """The room, in percent, in each limit on a move or on a day's volume."""
        problem, limited = self._problem, np.isfinite(max_move)
        steps = (self._steps(path)[:, limited] / max_move[limited]).ravel()
        rooms = [100 * (1 + 1e-9 - steps), 100 * (1 + 1e-9 + steps)]
        for limit in problem.volumes:
            source = list(problem.every_source).index(limit.place)
            taken_m3 = sum(
                self._model.state(k, tuple(path[each.period].tolist())).taken_m3[source]
                for k, each in enumerate(problem.slices)
                if limit.from_s <= each.start_s < limit.until_s
            )
            room_m3 = np.array([limit.kind.sense * (taken_m3 - limit.bound_m3)])
            span_s = max(1, limit.until_s - limit.from_s)
            rooms.append(100 * (room_m3 / span_s + TRICKLE_M3S / 2) / self._model.demand_m3s)
        return np.concatenate(rooms)

    def _choose(self, pool: Floats) -> Floats:
        """The cheapest path through `pool` with no more moves than are allowed."""
        searches = [self._model.holding(self._problem.slices_of(t), []) for t in range(self._count)]
        costs = np.array([search.fitness(pool) for search in searches])
        toll = NOT_WORTH_A_MOVE * abs(costs.min(axis=1).sum()) + 1e-12
        best = np.full((self._count + 1, len(pool)), math.inf)  # by moves made, and last settings
        best[0, : len(pool) if self._present is None else 1] = 0
        trail = []
        for period, cost in enumerate(costs):
            moved = np.append(math.inf, best.min(axis=1)[:-1] + toll)
            moved[np.arange(len(moved)) > self._allowed[period]] = math.inf
            trail.append((moved[:, None] < best, best.argmin(axis=1)))
            best = np.minimum(best, moved[:, None]) + cost
        moves, choice = divmod(int(best.argmin()), len(pool))
        choices = []
        for did_move, came_from in reversed(trail):
            choices.append(choice)
            if did_move[moves, choice]:
                moves -= 1
                choice = came_from[moves]
        return pool[choices[::-1]]

    def _with_ramps(self, moves: Ints, path: Floats) -> Ints:
        """Spend the spare moves beside those that are too large, then wherever they are allowed."""
        sizes = (np.abs(self._steps(path)) / self._max_move).max(axis=1)
        periods = np.arange(self._count)
        need = (sizes - 2 * np.abs(periods[:, None] - periods)).max(axis=1)
        for period in np.argsort(-need, kind="stable"):
            more = np.union1d(moves, [period])
            if (period or self._present is not None) and self._allows(more):
                moves = more
        return moves

    def _descend(self, moves: Ints, paths: list[Floats], effort: SharedBudget) -> Floats:
        space, firsts = self._model.space, np.union1d(moves, [0]).astype(int)
        stretch = np.searchsorted(firsts, np.arange(self._count), side="right") - 1
        lower, upper = (np.tile(each, (len(firsts), 1)) for each in (space.lower, space.upper))
        if self._present is not None and 0 not in moves:
            lower[0] = upper[0] = self._present
        # Rounding to the resolution comes afterwards, and may lengthen a move.
        max_move = np.maximum(self._max_move - space.resolution, self._max_move / 2)

        def assess(flat: Floats) -> Assessment:
            return self._assess(flat.reshape(lower.shape)[stretch], max_move)

        starts = [path[firsts].ravel() for path in paths]
        search = SearchProblem.assessed(Space.of(lower.ravel(), upper.ravel()), assess, starts)
        descent = Descent(1, self._model.descent(0).logarithmic * len(firsts))
        found = effort.spend(search, descent, EVALUATIONS_A_VARIABLE * lower.size, 0.9)
        free = [stretch == number for number in np.flatnonzero((lower < upper).any(axis=1))]
        return self._rounded(found.best.reshape(lower.shape)[stretch], free)

    def _rounded(self, path: Floats, stretches: list[Mask]) -> Floats:
        """With each stretch on allowed settings near its own.

        A descent ends on the limits, so rounding may break one. The stretches then look further
        and further from their settings, until every limit is kept again.
        """
        space, rng = self._model.space, np.random.default_rng(0)
        is_mendable = self._fitness(path) < self._model.penalty(NEARLY_KEPT)
        if space.resolution.any():
            ways = np.array(list(islice(product((-0.499, 0.499), repeat=space.size), MOST_CORNERS)))
            for periods in stretches:
                path = self._best_nearby(path, periods, np.vstack([ways, -ways]) * space.resolution)
        step = np.where(space.resolution > 0, space.resolution, FINE_STEP * space.span)
        for reach, periods in product(REACHES if is_mendable else (), stretches):
            if self._keeps_limits(path):
                break
            offsets = rng.normal(size=(MOST_CORNERS, space.size)) * reach * step
            path = self._best_nearby(path, periods, np.vstack([0 * step, offsets]))
        return path

    def _best_nearby(self, path: Floats, periods: Mask, offsets: Floats) -> Floats:
        """With one stretch on the best of the allowed settings at `offsets` from its own.

        Its pressures and flows come first, since another stretch can make up for a day's volume.
        """
        model = self._model
        slices = [k for k, each in enumerate(self._problem.slices) if periods[each.period]]

        def rank(trial: Floats) -> tuple[float, float]:
            states = model.states(slices, trial[periods][0])
            return -sum(np.minimum(each.rooms, 0).sum() for each in states), self._fitness(trial)

        nearby = np.unique(model.space.snap(path[periods][0] + offsets), axis=0)
        return min((np.where(periods[:, None], each, path) for each in nearby), key=rank)

    def _steadied(self, path: Floats) -> Floats:
        """Without the moves that change nothing, such as those of a valve that passes no water."""
        fitness = self._fitness(path)
        limit = fitness + NOT_WORTH_A_MOVE * abs(fitness)
        for period in range(self._present is None, self._count):
            moving = np.flatnonzero(self._steps(path)[period])
            for valves in (moving, *moving[:, None]) if len(moving) else ():
                trial = self._without_move(path, period, valves)
                if self._fitness(trial) <= limit:
                    path = trial
        return path

    def _without_move(self, path: Floats, period: int, valves: Ints) -> Floats:
        before = path[period - 1] if period or self._present is None else self._present
        changed = path.copy()
        for valve in valves:
            held = np.cumprod(path[period:, valve] == path[period, valve]).sum()
            changed[period : period + held, valve] = before[valve]
        return changed


def _pool(bests: Floats, size: int) -> Floats:
    return np.unique(bests[:: math.ceil(len(bests) / size)], axis=0)
