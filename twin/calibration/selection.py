"""List the ways in which a model or a sensor can be wrong, and select those that the record shows.

The rest of the model stays as the file has it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from twin.calibration.record import SampledRecord
from twin.calibration.sampling import typical_size
from twin.calibration.unknowns import SIZES_M, Unknowns
from twin.steps import Floats, Ints

ABSENT, PRESENT, GROSS = range(3)
GROSS_SIZE, GROSS_COST = 4.0, 2.0
# Off the cost of another cause, in a family of which one was found.
DISCOUNTS = {"pipes": 2.0, "pump": 1.5, "efficiency": 1.5, "tank": 1.0}
SCATTER_COST, BARRED = 5.0, 1e9
RIGHT_DEMAND = 0.05
METERS_TO_A_FAULT = 12


@dataclass(frozen=True)
class ErrorCause:
    """One way in which a model can be wrong. It moves some unknowns together.

    Its sizes are standard deviations.
    """

    family: str
    moves: Mapping[int, float]
    absent: float  # what is too small to call a fault
    unresolved: float  # what the stated uncertainties allow for, where it was not found
    present: float
    cost: float = 3.5  # the evidence that it takes to be found, as a logarithm of odds

    @property
    def key(self) -> Hashable:
        """What identifies the cause from one round to the next: the unknowns that it moves."""
        return tuple(self.moves.items())


# Pumps wear in head or in flow, or run at another speed or with a trimmed impeller.
_PUMP_WAYS = ((1, 0, 0.08), (0, 1, 0.12), (2, 1, 0.04))
_OBSERVABLE = 0.15  # a value is observable if a change of this size shows, all else being known


def causes_of(unknowns: Unknowns, record: SampledRecord, information: Floats) -> list[ErrorCause]:
    """List every possible cause of error in this network and its sensors.

    `information` is by unknown. An unknown that the record cannot show shares no cause with others.
    """
    is_observable = information * _OBSERVABLE**2 > 1
    causes = [
        *_pumps(unknowns, is_observable.tolist()),
        *_pipes(unknowns, is_observable.tolist()),
        *(ErrorCause("tank", {k: 1}, 0.008, 0.25, 0.25) for k in unknowns.indexes("area")),
        *(ErrorCause("scatter", {k: 1}, 0.02, 0.12, 0.12) for k in unknowns.indexes("scatter")),
        *_sensors(unknowns, record),
        *(ErrorCause("demand", {k: 1}, 0.12, 0.15, 0.5) for k in unknowns.indexes("demand")),
        ErrorCause("demand", dict.fromkeys(unknowns.indexes("demand"), 1), 0.15, 0.15, 0.5),
        ErrorCause("lead", {unknowns["lead"].start: 1}, 0.4, 0.4, 0.4),
    ]
    distinct: dict[Hashable, ErrorCause] = {}
    for cause in causes:
        if cause.moves:
            distinct.setdefault(cause.key, cause)
    return list(distinct.values())


def _pumps(unknowns: Unknowns, is_observable: list[bool]) -> Iterator[ErrorCause]:
    pumps = list(unknowns.network.pumps.values())
    head, flow, efficiency = (unknowns[kind].start for kind in ("head", "flow", "efficiency"))
    alike = _sets(
        (p.head_curve, k) for k, p in enumerate(pumps) if p.head_curve and is_observable[head + k]
    )
    for members in (*([k] for k in range(len(pumps))), *alike):
        for by_head, by_flow, size in _PUMP_WAYS[: 3 if pumps[members[0]].head_curve else 1]:
            pairs = (pair for k in members for pair in ((head + k, by_head), (flow + k, by_flow)))
            moves = {index: float(weight) for index, weight in pairs if weight}
            yield ErrorCause("pump", moves, 0.0005, size if len(members) == 1 else size / 3, size)
    for k in range(len(pumps)):
        yield ErrorCause("efficiency", {efficiency + k: 1}, 0.003, 0.15, 0.15)
        yield ErrorCause("tilt", {unknowns["tilt"].start + k: 1}, 0.3, 0.3, 0.3, np.inf)
    curves = enumerate(unknowns.laws.efficiency_curves.values(), efficiency)
    for members in _sets((curve, k) for k, curve in curves if is_observable[k]):
        yield ErrorCause("efficiency", dict.fromkeys(members, 1), 0.001, 0.05, 0.15)


def _pipes(unknowns: Unknowns, is_observable: list[bool]) -> Iterator[ErrorCause]:
    groups = dict(enumerate(unknowns.groups, unknowns["smoothness"].start))
    own = ErrorCause("pipes", {}, 0.001, 0.15, 0.2)
    yield from (replace(own, moves={k: 1}) for k in groups)
    observable = {k: group for k, group in groups.items() if is_observable[k]}
    yield replace(own, moves=dict.fromkeys(observable, 1), cost=own.cost + 0.5)
    shared = [
        *_sets((group.size, k) for k, group in observable.items()),
        *_sets((group.zone, k) for k, group in observable.items()),
        *_sets((group.material, k) for k, group in observable.items()),
    ]
    for size in range(len(SIZES_M)):
        shared += _sets((group.size > size, k) for k, group in observable.items())
    yield from (
        replace(own, moves=dict.fromkeys(each, 1), unresolved=0.05, cost=own.cost + 1)
        for each in shared
    )


def _sensors(unknowns: Unknowns, record: SampledRecord) -> Iterator[ErrorCause]:
    yield from (
        ErrorCause("gauge", {k: 1}, 0.015, 0.03, 0.4, 4.5) for k in unknowns.indexes("level")
    )
    for row, (name, quantity) in enumerate(record.meters):
        offset, gain = ({unknowns[kind].start + row: 1.0} for kind in ("offset", "gain"))
        if quantity == "pressure":
            yield ErrorCause("pressure sensor", offset, 0.1, 0.2, 3)
        elif quantity == "power":  # its error cannot be told from the pump's efficiency
            yield ErrorCause("power meter", gain, 0.001, 0.01, 0.01, np.inf)
        else:
            yield ErrorCause("flow meter", gain, 0.004, 0.01, 0.15, 6)
            if name not in unknowns.network.pumps:  # whose meter shows its zero when it stands
                size = typical_size(record.readings[:, row])
                yield ErrorCause("flow meter", offset, 0.002 * size, 0.005 * size, 0.1 * size, 6)


def _sets(keyed: Iterable[tuple[Hashable, int]]) -> list[list[int]]:
    sets = defaultdict(list)
    for key, member in keyed:
        sets[key].append(member)
    return list(sets.values())


class CauseSelection:
    """Bayesian selection among the causes, on the record's normal equations."""

    def __init__(
        self,
        unknowns: Unknowns,
        record: SampledRecord,
        values: Floats,
        matrix: Floats,
        right_side: Floats,
    ) -> None:
        """`matrix` and `right_side` are the normal equations of a step from `values`."""
        shape, rest, demand = unknowns["shape"], slice(unknowns["shape"].start), unknowns.demand
        right_side = right_side + matrix @ values
        priors = (np.linalg.inv(demand.shape_covariance(zone)) for zone in range(demand.zones))
        of_shapes = matrix[shape, shape] + block_diag(np.empty((0, 0)), *priors)
        self._shapes = np.linalg.solve(
            of_shapes, np.column_stack([matrix[shape, rest], right_side[shape]])
        )
        taken = matrix[rest, shape] @ self._shapes
        information = matrix[rest, rest] - taken[:, :-1]
        self.causes = causes_of(unknowns, record, np.diag(information))
        self._moves = np.zeros((len(information), len(self.causes)))
        for column, cause in enumerate(self.causes):
            self._moves[list(cause.moves), column] = list(cause.moves.values())
        self._matrix = self._moves.T @ information @ self._moves
        self._right_side = self._moves.T @ (right_side[rest] - taken[:, -1])
        self._sizes = np.array([(c.absent, c.present, GROSS_SIZE * c.present) for c in self.causes])

    def sizes(self, grades: Ints) -> Floats:
        """Return each cause's prior standard deviation at its grade: absent, present or gross."""
        return self._sizes[np.arange(len(grades)), grades]

    def amounts(self, sizes: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and covariance of the causes, given their prior `sizes`."""
        scaled = self._matrix * np.outer(sizes, sizes)
        # Rounding can leave a direction of which nothing is known slightly negative.
        strengths, directions = np.linalg.eigh(scaled)
        spread = directions * sizes[:, None] / np.sqrt(1 + np.maximum(strengths, 0))
        return spread @ (spread.T @ self._right_side), spread @ spread.T

    def values(self, amounts: Floats) -> Floats:
        """Convert amounts of the causes into all unknowns, with the usual day that fits best."""
        rest = self._moves @ amounts
        return np.concatenate([rest, self._shapes[:, -1] - self._shapes[:, :-1] @ rest])

    def covariance(self, of_causes: Floats) -> Floats:
        """Convert a covariance of the causes into one of the unknowns."""
        return self._moves @ of_causes @ self._moves.T

    def alternatives(self, grades: Ints) -> tuple[Floats, Floats]:
        """Return two alternatives to the chosen values, and the covariance of the first.

        In the first, anything may be a little wrong. In the second the file's demands are right,
        however wrong that makes pumps and tanks: without a flow meter, all three scale together.
        """
        sizes = np.maximum(self.sizes(grades), [cause.unresolved for cause in self.causes])
        mean, spread = self.amounts(sizes)
        families = np.array([cause.family for cause in self.causes])
        sizes[np.isin(families, ("pump", "tank", "efficiency"))] *= GROSS_SIZE
        sizes[families == "demand"] = RIGHT_DEMAND
        alternatives = [self.values(each) for each in (mean, self.amounts(sizes)[0])]
        return np.array(alternatives), self.covariance(spread)

    def choose(self) -> Ints:
        """Return the most probable grade of each cause, searching both from none and from all."""
        families = np.array([cause.family for cause in self.causes])
        costs = np.array([cause.cost for cause in self.causes])
        is_scatter = families == "scatter"  # which is there as a whole, or not at all

        def best(start: Ints, costs: Floats) -> _Choice:
            prices = np.minimum(costs, BARRED)[:, None] * [0, 1, 1] + [0, 0, GROSS_COST]
            share = SCATTER_COST / max(is_scatter.sum(), 1)
            for grade, price in enumerate((0, share, BARRED)):
                prices[is_scatter, grade] = np.where(start[is_scatter] == grade, price, BARRED)
            return self._choice(start, prices).best()

        def best_of_all(costs: Floats) -> _Choice:
            starts = (
                np.where(is_scatter, scatter, grade * np.isfinite(costs))
                for scatter in (ABSENT, PRESENT)[: 1 + is_scatter.any()]
                for grade in (ABSENT, PRESENT)
            )
            return max((best(start, costs) for start in starts), key=lambda choice: choice.score)

        first, of_flow = best_of_all(costs), families == "flow meter"
        if np.count_nonzero(first.grades[of_flow]) > 1 + of_flow.sum() // METERS_TO_A_FAULT:
            # Meters that all err together are a sign of a model that is wrong in some other way.
            costs = np.where(of_flow, np.inf, costs)
            first = best_of_all(costs)
        for family in DISCOUNTS.keys() & set(families[first.grades != ABSENT]):
            costs = costs - DISCOUNTS[family] * (families == family)
        return best(first.grades, costs).grades

    def _choice(self, grades: Ints, prices: Floats) -> _Choice:
        sizes = self.sizes(grades)
        mean, covariance = self.amounts(sizes)
        narrowing = np.linalg.slogdet(covariance / np.outer(sizes, sizes))[1]
        score = (self._right_side @ mean + narrowing) / 2 - prices[
            np.arange(len(grades)), grades
        ].sum()
        return _Choice(self._sizes**-2.0, prices, grades, mean, covariance, score)


@dataclass(frozen=True, eq=False)
class _Choice:
    precisions: Floats  # by cause and grade
    prices: Floats
    grades: Ints
    mean: Floats
    covariance: Floats
    score: float  # the logarithm of its probability

    def best(self) -> _Choice:
        """Climb to the best grades.

        One cause can stand in for another, so each is also left out.
        """
        best = self._climbed()
        for _ in range(3):
            before = best.score
            for cause in np.flatnonzero(best.grades * (self.prices[:, ABSENT] < BARRED)):
                other = best._with(cause, ABSENT)._climbed(barred=cause)._climbed()
                best = other if other.score > best.score + 1e-3 else best
            if best.score == before:
                break
        return best

    def _gains(self) -> Floats:
        own = np.arange(len(self.grades)), self.grades
        change = self.precisions - self.precisions[own][:, None]
        ratio = self.precisions / self.precisions[own][:, None]
        scale = np.maximum(1 + change * np.diag(self.covariance)[:, None], np.minimum(ratio, 1))
        fit = np.log(ratio / scale) - change * self.mean[:, None] ** 2 / scale
        return np.asarray(fit / 2 - self.prices + self.prices[own][:, None])

    def _with(self, cause: int | np.intp, grade: int | np.intp) -> _Choice:
        old, new = self.precisions[cause, self.grades[cause]], self.precisions[cause, grade]
        column, grades = self.covariance[cause], self.grades.copy()
        weight = (new - old) / max(1 + (new - old) * column[cause], min(new / old, 1))
        grades[cause] = grade
        return _Choice(
            self.precisions,
            self.prices,
            grades,
            self.mean - weight * column * self.mean[cause],
            self.covariance - weight * np.outer(column, column),
            self.score + self._gains()[cause, grade],
        )

    def _climbed(self, barred: int | np.intp | None = None) -> _Choice:
        choice = self
        for _ in range(4 * len(self.grades)):
            gains = choice._gains()
            if barred is not None:
                gains[barred] = 0
            if gains.max() < 1e-3:
                break
            choice = choice._with(*np.unravel_index(gains.argmax(), gains.shape))
        return choice
