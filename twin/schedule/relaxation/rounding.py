"""Round a relaxation to a schedule that keeps the limits on switching, by a beam search in time.

Each group of assets is rounded in turn, while the later groups work as in the relaxation. Part-made
days are compared by their cost so far, less the value that the duals give to their stored water.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from twin.formulation.problem import Problem
from twin.schedule.effort import Effort
from twin.schedule.encoding.genes import ANY_LEVEL, SwitchingRules
from twin.schedule.relaxation.programme import Relaxed
from twin.schedule.surrogate.layout import VOLUME, ObjectiveData
from twin.schedule.surrogate.objective import BREACH
from twin.steps import DAY_S, Floats, Ints, Schedule, Steps

STEP_S = 1200
BEAM, BRANCHES = 100, 6  # the days that are kept, and the most that each branches into
CELLS = 16  # of a tank's band: days that differ by less are taken as one
AFFECTED = 0.07  # of a tank's band in a day: a group that moves less there ignores that tank
MENDABLE = 0.25  # of the price of a breach, since moving a switch by minutes mends most
# As shares of what it costs to fill the tanks:
STRAYING = 0.1  # for the square of the share of a band by which a day is off the relaxation
START = 0.005  # for a start that the rest of the day no longer has


class _Choices(NamedTuple):
    """What one group's assets can do, and what each choice changes from the relaxation."""

    assets: Ints
    tanks: Ints  # those that it affects
    levels: Ints  # [choice, asset]
    gains: Floats  # [step, choice, the water in each of its tanks and then the cost]
    slopes: Floats  # [step, choice, tank, as the gains]


class Rounding:
    """Makes schedules that stay near one answer of the relaxation."""

    def __init__(
        self,
        problem: Problem,
        rules: SwitchingRules,
        objective: ObjectiveData,
        start_costs: Floats,
        relaxed: Relaxed,
    ) -> None:
        self._problem, self._rules, self._objective = problem, rules, objective
        self._relaxed, self._start_costs = relaxed, start_costs
        edges_s, counts = relaxed.modes.edges_s, -(-relaxed.modes.lengths_s // STEP_S)
        places = np.append(0, np.cumsum(counts))
        self._edges_s = np.interp(np.arange(places[-1] + 1), places, edges_s)
        self._slot = np.repeat(np.arange(len(counts)), counts)
        self._parts = 1 / counts[self._slot, None, None]

        def by_step(at_s: Ints, table: Floats) -> Floats:
            columns = [np.interp(self._edges_s[1:], at_s, each) for each in table.T]
            return np.reshape(columns, (-1, len(self._slot))).T

        self._path_m3 = by_step(edges_s, relaxed.mix.volumes_m3)
        self._rooms_m3 = [by_step(edges_s[1:], b) - self._path_m3 for b in relaxed.bounds_m3]
        self._values = relaxed.values_per_m3[np.append(self._slot[1:], self._slot[-1])]
        self._bands_m3 = np.maximum(np.ptp(objective.band_m3, axis=0), 1e-3)

    def schedule(self, random: np.random.Generator, effort: Effort) -> Schedule:
        """Make one schedule. Each call weighs starts, and straying from the relaxation, anew."""
        assets, schedule = self._problem.assets, {}
        drifts_m3 = np.zeros_like(self._path_m3)  # what the groups so far add in each step
        for group in random.permutation(np.unique(self._relaxed.modes.group_of[: len(assets)])):
            choices = self._choices(group)
            path = self._cheapest(choices, drifts_m3[:, choices.tanks], random)
            effort.note_rounding(len(path))
            drifts_m3[:, choices.tanks] += choices.gains[np.arange(len(path)), path, :-1]
            for k, levels in zip(choices.assets, choices.levels[path].T, strict=True):
                values = np.array(assets[k].values)[levels]
                schedule[assets[k].id] = Steps.of(zip(self._edges_s, values, strict=False))
        return schedule

    def _choices(self, group: int) -> _Choices:
        relaxed, modes = self._relaxed, self._relaxed.modes
        own, count = np.flatnonzero(modes.group == group), len(self._problem.assets)
        assets = np.flatnonzero(modes.group_of[:count] == group)
        levels, choice = np.unique(modes.levels[own][:, assets], axis=0, return_inverse=True)
        # Links on their own rules, and full tanks, keep the shares that the relaxation gave them.
        others = modes.levels[own, count:]
        weights = relaxed.mix.shares[:, own] @ (others[:, None] == others).all(axis=2)
        weights = weights[:, None] * (choice == np.arange(len(levels))[:, None])
        gains, slopes = relaxed.effects_of(own)
        gains = weights @ gains
        moved_m3 = np.abs(gains[..., :-1]).max(axis=1).sum(axis=0) * DAY_S / modes.edges_s[-1]
        is_affected = moved_m3 > AFFECTED * self._bands_m3
        ignored = relaxed.values_per_m3 * ~is_affected
        gains[..., -1] -= np.einsum("sct,st->sc", gains[..., :-1], ignored)
        tanks, kept = np.flatnonzero(is_affected), np.append(is_affected, True)
        slopes = np.einsum("scm,smto->scto", weights, slopes[:, :, tanks][..., kept], optimize=True)
        gains = gains[self._slot][..., kept] * self._parts
        gains[..., -1] += relaxed.forbidding * self._forbidden(assets, levels)
        return _Choices(assets, tanks, levels, gains, slopes[self._slot] * self._parts[..., None])

    def _forbidden(self, assets: Ints, levels: Ints) -> Ints:
        """Count, by step and choice, the windows and the interlocks that it breaks."""
        rules, broken = self._rules, np.zeros((len(self._slot), len(levels)), np.int64)
        middles_s = (self._edges_s[:-1, None] + self._edges_s[1:, None]) / 2
        for asset, own in zip(assets, levels.T, strict=True):
            for from_s, until_s, level in rules.windows[asset, :-1].reshape(-1, 3):
                fits = own > 0 if level == ANY_LEVEL else own == level
                broken += (from_s >= 0) & (from_s <= middles_s) & (middles_s < until_s) & ~fits
        for k, lock in enumerate(zip(rules.lock_assets, rules.lock_unless, strict=True)):
            if np.isin(np.concatenate(lock), [*assets, -1]).all():
                running, excused = (((levels > 0) & np.isin(assets, x)).sum(axis=1) for x in lock)
                broken += running < rules.lock_least[k]
                broken += (running > rules.lock_most[k]) & (excused == 0)
        return broken

    def _cheapest(self, choices: _Choices, drifts_m3: Floats, random: np.random.Generator) -> Ints:
        """Return the choice for each step of the cheapest day that the beam finds."""
        objective, tanks, bands_m3 = self._objective, choices.tanks, self._bands_m3[choices.tanks]
        filling = objective.breach_per_m3 / BREACH * bands_m3
        straying = STRAYING * random.lognormal(0, 0.7) * filling / bands_m3**2
        thrift = START * random.lognormal(0, 0.7) * filling.sum()
        breach_per_m3 = MENDABLE * objective.breach_per_m3
        hashes = random.integers(1, 1 << 40, len(tanks) + 2)
        days = _Switching(self._rules, choices.assets, choices.levels)
        started, wear = days.starts.sum(axis=2), days.starts @ self._start_costs[choices.assets]
        costs, off_m3, used = np.zeros(1), np.zeros((1, len(tanks))), np.zeros(1, np.int64)
        for step, second in enumerate(self._edges_s[:-1].tolist()):
            gains, values = choices.gains[step], self._values[step, tanks]
            a_start = thrift * (1 - step / len(self._slot))
            promise = gains[:, -1] - gains[:, :-1] @ values + a_start * started[days.now]
            day, choice = days.branches(second, promise)
            was, halfway_m3 = days.now[day], off_m3[day] + gains[choice, :-1] / 2
            moved = gains[choice] + np.einsum(
                "dt,dto->do", halfway_m3, choices.slopes[step, choice]
            )
            off_m3 = off_m3[day] + moved[:, :-1] + drifts_m3[step]
            low_m3, high_m3 = (each[step, tanks] for each in self._rooms_m3)
            beyond_m3 = np.maximum(low_m3 - off_m3, off_m3 - high_m3).clip(0).sum(axis=1)
            costs = costs[day] + moved[:, -1] + wear[was, choice] + breach_per_m3 * beyond_m3
            used = used[day] + started[was, choice]
            order = np.argsort(costs - off_m3 @ values + off_m3**2 @ straying + a_start * used)
            cells = np.column_stack((choice, used, off_m3 * CELLS // bands_m3)).astype(np.int64)
            kept = order[np.sort(np.unique((cells @ hashes)[order], return_index=True)[1])[:BEAM]]
            costs, off_m3, used = costs[kept], off_m3[kept], used[kept]
            days.go_on(second, day[kept], choice[kept])
        ends_m3 = self._path_m3[-1, tanks] + off_m3
        usual_m3, price, credit = objective.stored_water[:, tanks]
        left = np.maximum((usual_m3 - ends_m3) * price, (usual_m3 - ends_m3) * credit)
        left += breach_per_m3 * (objective.targets_m3[VOLUME, tanks] - ends_m3).clip(0)
        return days.path(int(np.argmin(costs + left.sum(axis=1))))


class _Switching:
    """The part-made days of a beam: what each has chosen, and what its limits let it do next."""

    def __init__(self, rules: SwitchingRules, assets: Ints, levels: Ints) -> None:
        self._is_on, self._differs = levels > 0, levels[:, None] != levels
        self.starts = ~self._is_on[:, None] & self._is_on  # [from a choice, to a choice, asset]
        self._bits, self._most = 1 << np.arange(len(assets)), rules.max_starts[assets]
        self._changes = self._differs @ self._bits
        self._dwells_s = rules.min_dwell_s[assets, self._is_on.astype(int)]
        self.now = np.abs(levels - rules.past_level[assets]).sum(axis=1).argmin(keepdims=True)
        self._free_s = np.zeros((1, len(assets)))
        # By day and asset, latest first: when each recent start stops counting.
        self._lapses_s = np.zeros((1, len(assets), max(self._most.max(), 1)))
        for k, ages_s in enumerate(rules.past_ages_s[assets]):
            recent_s = np.sort(ages_s[ages_s >= 0])[: self._most[k]]
            self._lapses_s[0, k, : len(recent_s)] = DAY_S - recent_s
        self._trail: list[tuple[Ints, Ints]] = []

    def branches(self, second: float, promise: Floats) -> tuple[Ints, Ints]:
        """List each day with its allowed choices: going on, and those of the lowest `promise`."""
        is_spent = self._lapses_s[:, np.arange(len(self._most)), self._most - 1] > second
        is_locked = (self._free_s > second) | (is_spent & ~self._is_on[self.now])
        is_open = self._changes[self.now] & (is_locked @ self._bits)[:, None] == 0
        if promise.shape[1] > BRANCHES:
            promise = np.where(is_open, promise, np.inf)
            promise[np.arange(len(self.now)), self.now] = -np.inf
            is_open &= promise <= np.partition(promise, BRANCHES, axis=1)[:, BRANCHES, None]
        day, choice = np.nonzero(is_open)
        return day, choice

    def go_on(self, second: float, day: Ints, choice: Ints) -> None:
        """Replace the beam by these days, each with its choice from `second` on."""
        was, self.now = self.now[day], choice
        switched = self._differs[was, choice]
        self._free_s = np.where(switched, second + self._dwells_s[choice], self._free_s[day])
        self._lapses_s, started = self._lapses_s[day], self.starts[was, choice]
        self._lapses_s[started, 1:] = self._lapses_s[started, :-1]
        self._lapses_s[started, 0] = second + DAY_S
        self._trail.append((day, choice))

    def path(self, day: int) -> Ints:
        """Return the choices of one of the beam's days, from the first step on."""
        backwards = []
        for days, choices in reversed(self._trail):
            backwards.append(choices[day])
            day = days[day]
        return np.array(backwards[::-1])
