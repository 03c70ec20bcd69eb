"""The surrogate as a table of modes: what each combination of a group's states does, and when."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from twin.formulation.problem import Problem
from twin.hydraulics.run import Run
from twin.schedule.encoding.genes import SwitchingRules
from twin.schedule.surrogate.factors import Factor, factors_of
from twin.schedule.surrogate.layout import LinearModel
from twin.steps import Floats, Ints

SHORTEST_SLOT_S = 300


class Mix(NamedTuple):
    """A day in which modes share each slot."""

    shares: Floats  # [slot, mode]; those of a group add up to 1
    volumes_m3: Floats  # [edge of a slot, tank]

    @property
    def mean_m3(self) -> Floats:
        """Each tank's volume in the middle of each slot."""
        return (self.volumes_m3[:-1] + self.volumes_m3[1:]) / 2


class Linearised(NamedTuple):
    """The surrogate's outputs around a mix."""

    mean: Floats  # [slot, output]
    alone: Floats  # [slot, mode, output]: with its own group wholly in that mode
    slopes: Floats  # [slot, tank, output]: of the mean, in the tank's volume


class Modes:
    """The modes of one surrogate. A slot is a period, or a part of one at a single price."""

    def __init__(self, problem: Problem, model: LinearModel, rules: SwitchingRules) -> None:
        self._problem, self._model = problem, model
        self.factors = factors_of(problem)
        marks_s = rules.marks_s
        is_apart = np.abs(marks_s[:, None] - model.edges_s).min(axis=1) >= SHORTEST_SLOT_S
        self.edges_s: Ints = np.union1d(model.edges_s, marks_s[is_apart])
        self.lengths_s = np.diff(self.edges_s)
        self.period = np.searchsorted(model.edges_s, self.edges_s[:-1], side="right") - 1
        modes = np.arange(model.effects.shape[1])
        self.group = np.searchsorted(model.first_entry, modes, side="right") - 1
        self.group_of = model.factor_group
        self.in_group = self.group[:, None] == np.arange(len(model.first_entry))
        places = (modes - model.first_entry[self.group])[:, None] // model.factor_stride
        levels = places % [factor.levels for factor in self.factors]
        self.levels: Ints = np.where(self.group[:, None] == model.factor_group, levels, -1)
        """[mode, factor]: the factor's state, or -1 if it is of another group."""

    def mix_of(self, run: Run) -> Mix:
        """Express a run on EPANET as a mix."""
        problem, model = self._problem, self._model
        levels = np.column_stack([self._levels_in(run, factor) for factor in self.factors])
        members = model.factor_group[:, None] == np.arange(len(model.first_entry))
        modes = model.first_entry + (levels * model.factor_stride) @ members
        times_s = np.union1d(run.times_s.clip(0, self.edges_s[-1]), self.edges_s)
        rows = np.searchsorted(run.times_s, times_s[:-1], side="right") - 1
        slots = np.searchsorted(self.edges_s, times_s[:-1], side="right") - 1
        shares = np.zeros((len(self.lengths_s), len(self.group)))
        weights = np.diff(times_s) / self.lengths_s[slots]
        np.add.at(shares, (slots[:, None], modes[rows]), weights[:, None])
        volumes_m3 = np.zeros((len(self.edges_s), len(problem.tanks)))
        for k, name in enumerate(problem.tanks):
            levels_m = np.interp(self.edges_s, run.times_s, run.level_m(name))
            volumes_m3[:, k] = problem.network.tanks[name].volume_m3(levels_m)
        return Mix(shares, volumes_m3)

    def _levels_in(self, run: Run, factor: Factor) -> Ints:
        if factor.is_tank:
            brim_m3 = self._model.brim_m3[list(self._problem.tanks).index(factor.name)]
            tank = self._problem.network.tanks[factor.name]
            return np.asarray(tank.volume_m3(run.level_m(tank.id)) >= brim_m3, np.int64)
        if factor.name not in run.worked:
            state = run.network.links[factor.name].initial
            return np.full(len(run.times_s), factor.level_of(state))
        column = run.worked.index(factor.name)
        codes = run.state_codes[:, column] + 1j * run.settings[:, column]
        _, rows, which = np.unique(codes, return_index=True, return_inverse=True)
        levels: Ints = np.array([factor.level_of(run.state(factor.name, row)) for row in rows])
        return levels[which]

    def around(self, mix: Mix) -> Linearised:
        """Linearise the outputs around a mix."""
        model, block = self._model, self._model.block[self.period]
        held_m3 = mix.mean_m3.clip(model.bottom_m3, model.top_m3)
        offsets_m3 = held_m3 - model.around_m3[block]
        tanks = model.group_tanks[self.group, :-1]  # -1 picks a column or row that is padding
        moved_m3 = np.pad(offsets_m3, ((0, 0), (0, 1)))[:, tanks]
        effects = np.empty((*mix.shares.shape, model.base.shape[1]), np.float32)
        slopes = np.pad(model.slopes[block], ((0, 0), (0, 1), (0, 0)))
        for slot, shares in enumerate(mix.shares):
            table, used = model.effects[block[slot]], np.flatnonzero(shares)
            effects[slot] = table[:, 0] + np.einsum("mk,mko->mo", moved_m3[slot], table[:, 1:])
            np.add.at(slopes[slot], tanks[used], table[used, 1:] * shares[used, None, None])
        of_groups = np.add.reduceat(effects * mix.shares[..., None], model.first_entry, axis=1)
        mean = model.base[self.period] + np.einsum("st,sto->so", offsets_m3, model.slopes[block])
        mean += of_groups.sum(axis=1)
        alone = effects + (mean[:, None] - of_groups)[:, self.group]
        return Linearised(mean, alone, slopes[:, :-1].astype(float))

    def slopes_of(self, modes: Ints, mix: Mix, at: Linearised, outputs: int) -> Floats:
        """Return the slopes of the first outputs, [slot, mode, tank, output], for one group."""
        model, tanks = self._model, self._model.group_tanks[self.group[modes[0]], :-1]
        own = model.effects[:, modes, 1:, :outputs][model.block[self.period]]
        own = own - np.einsum("sm,smko->sko", mix.shares[:, modes], own)[:, None]
        slopes = np.repeat(at.slopes[:, None, :, :outputs], len(modes), axis=1)
        slopes[:, :, tanks[tanks >= 0]] += own[:, :, tanks >= 0]
        return slopes
