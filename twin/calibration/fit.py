"""Fit by damped Gauss-Newton steps, choosing the noise and the causes of error anew at each."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from contextlib import closing
from dataclasses import dataclass
from itertools import compress

import numpy as np

from twin.calibration.chain import Chain
from twin.calibration.equations import Equations, equations_of, is_loose
from twin.calibration.noise import NoiseModel
from twin.calibration.record import SampledRecord
from twin.calibration.response import CandidateModel, NetworkResponse
from twin.calibration.selection import ABSENT, CauseSelection
from twin.calibration.suspects import disagreeing
from twin.calibration.unknowns import Estimate, Unknowns, usual_shares
from twin.steps import Floats

OPEN_ROUNDS, CHOOSING_ROUNDS, MOST_ROUNDS = 4, 10, 14
DEMAND_ROUNDS = 3
SETTLED, UNSETTLED = 0.5, 4.0  # steps, in standard deviations
METERS_TO_A_SUSPECT = 8  # where more disagree, it is the model that is wrong
LONGEST_SHARE_STEP = 1.0


class FitError(Exception):
    """Raised when no fit can be made. The message says why."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted values, their uncertainty, and the sensors that were left out as suspect."""

    record: SampledRecord  # without the suspects
    estimate: Estimate
    noise: NoiseModel
    response: NetworkResponse
    suspects: tuple[str, ...]
    found: Floats  # the unknowns, as far as the causes that were found move them
    alternatives: Floats  # other values that suit the record, a row for each
    covariance: Floats
    loose_share: Floats  # by tank, of its steps
    has_settled: bool


class GaussNewton:
    """The state of a Gauss-Newton iteration: the present estimate, and the noise model."""

    def __init__(self, unknowns: Unknowns, record: SampledRecord, values: Floats) -> None:
        self.unknowns, self.record = unknowns, record
        levels_m = record.levels_m - values[unknowns["level"]]
        self.at = Estimate(values, levels_m, usual_shares(unknowns, record, values))
        self.noise = NoiseModel.guessed(record.meters, levels_m.shape[1], unknowns.demand.zones)
        self._stalled: list[str] = []

    def linearise(self) -> Equations:
        """Solve the network at every instant, and return the equations about the estimate."""
        unknowns, record, at = self.unknowns, self.record, self.at
        with closing(CandidateModel(unknowns, at.values)) as twin:
            self.response = twin.respond(record, at, self._stalled)
        if (share := np.isfinite(self.response.usual).any(axis=1).mean()) < 0.5:
            raise FitError(f"EPANET balances the network at only {share:.0%} of the instants")
        duties = self.response.duties
        is_stalled = duties.is_stalled.sum(axis=0) > np.isfinite(duties.flows_m3s).sum(axis=0)
        self._stalled = list(compress(unknowns.network.pumps, is_stalled))
        return equations_of(unknowns, record, at, self.response)

    def learn_noise(self, equations: Equations, step: Floats) -> None:
        """Update the noise model from the misfit that a `step` would leave."""
        for _ in range(2):
            self.noise = self.noise.learned(equations, step)

    def normal_equations(self, equations: Equations) -> tuple[Floats, Floats]:
        """Return the normal equations of the lasting unknowns, allowing for correlated noise."""
        chain = Chain(equations, self.noise.cautious_variances(equations))
        return chain.information(self.unknowns.count)

    def move(self, equations: Equations, step: Floats) -> Floats:
        """Take the step, and return the misfit that it is expected to leave."""
        own, left = Chain(equations, self.noise.variances(equations)).settle(step)
        at, tanks, bound = self.at, self.at.levels_m.shape[1], self.unknowns.bound
        self.at = Estimate(
            np.clip(at.values + step, -bound, bound),
            at.levels_m + own[:, :tanks] * (self.record.limit == 0),
            at.shares + own[:, tanks:].clip(-LONGEST_SHARE_STEP, LONGEST_SHARE_STEP),
        )
        return left


def fit(
    unknowns: Unknowns,
    record: SampledRecord,
    excused: Collection[str],
    on_progress: Callable[[str], None],
) -> Fit:
    """Fit the unknowns to the record, changing only those that the record gives cause to.

    The meters of `excused` pumps are not blamed for disagreeing.
    """
    solver, suspects = GaussNewton(unknowns, record, np.zeros(unknowns.count)), list[str]()
    last, damping, chosen = np.zeros(unknowns.count), 1.0, dict[Hashable, int]()
    choose_until = CHOOSING_ROUNDS
    for number in range(MOST_ROUNDS):
        on_progress(f"Fitting, round {number + 1} of at most {MOST_ROUNDS}")
        equations, values = solver.linearise(), solver.at.values
        if not number:
            solver.learn_noise(equations, 0 * values)
        selection = CauseSelection(
            unknowns, solver.record, values, *solver.normal_equations(equations)
        )
        if OPEN_ROUNDS <= number < choose_until:
            chosen = dict(zip((c.key for c in selection.causes), selection.choose(), strict=True))
        grades = np.array([chosen.get(cause.key, ABSENT) for cause in selection.causes])
        amounts, spread = selection.amounts(
            selection.sizes(grades) if chosen else _open_sizes(selection)
        )
        step = np.clip(selection.values(amounts), -unknowns.bound, unknowns.bound) - values
        scales = np.sqrt(np.diag(selection.covariance(spread)))[: unknowns["lead"].start] + 0.002
        surprise = np.abs(step[: len(scales)] / scales).max(initial=0)
        turns_back = number > OPEN_ROUNDS and (step * last)[: len(scales)] @ scales**-2 < 0
        damping = max(damping / 2, 0.25) if turns_back else min(damping * 1.5, 1)
        last, noise = _limited(unknowns, damping * step), solver.noise
        solver.learn_noise(equations, last)
        solver.move(equations, last)
        if not chosen:
            continue
        suspect = disagreeing(unknowns, solver.record, solver.noise, excused)
        if suspect and len(suspects) <= len(record.meters) // METERS_TO_A_SUSPECT:
            suspects.append(suspect)
            solver.record = solver.record.without([suspect], list(unknowns.network.tanks))
            choose_until = max(choose_until, number + 3)
        elif surprise < SETTLED and np.allclose(noise.scales, solver.noise.scales, rtol=0.2):
            break
    return Fit(
        solver.record,
        solver.at,
        solver.noise,
        solver.response,
        tuple(suspects),
        selection.values(amounts * (grades != ABSENT)).clip(-unknowns.bound, unknowns.bound),
        *selection.alternatives(grades),
        is_loose(equations.balances).mean(axis=0),
        bool(surprise < UNSETTLED),
    )


def fit_demand(
    unknowns: Unknowns, record: SampledRecord, values: Floats
) -> tuple[Floats, NoiseModel]:
    """Fit only the usual day and the noise, for a network whose other `values` are given."""
    solver = GaussNewton(unknowns, record, values)
    for _ in range(DEMAND_ROUNDS):
        equations, values = solver.linearise(), solver.at.values
        solver.learn_noise(equations, 0 * values)
        given = np.where(np.arange(len(values)) < unknowns["lead"].start, values, 0)
        selection = CauseSelection(
            unknowns, record, values - given, *solver.normal_equations(equations)
        )
        sizes = [c.present if c.family in ("demand", "lead") else 0.0 for c in selection.causes]
        step = given + selection.values(selection.amounts(np.array(sizes))[0]) - values
        step = _limited(unknowns, step)
        solver.learn_noise(equations, step)
        solver.move(equations, step)
    return solver.at.values, solver.noise


def _open_sizes(selection: CauseSelection) -> Floats:
    """Return the causes' sizes for the first rounds, in which every cause may act."""
    return np.array(
        [c.present if c.family == "pressure sensor" else c.unresolved for c in selection.causes]
    )


def _limited(unknowns: Unknowns, step: Floats) -> Floats:
    return np.asarray(step / max(1, np.max(np.abs(step) / unknowns.longest_step)))
