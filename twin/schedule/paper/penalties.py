"""The paper's four fuzzy penalties (its equations 2 to 6), and the death penalty.

They steer a search. Whether a plan is feasible is for `twin.formulation.evaluate` alone to say.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import ArrayLike

from twin.formulation.constraints.interlocks import InterlockKept
from twin.formulation.constraints.pumps import TimeWithoutFlow
from twin.formulation.constraints.switching import switches
from twin.formulation.evaluate import Outcome
from twin.formulation.problem import Problem
from twin.steps import HOUR_S, Floats

DEATH = 1e9
_TIMED = TimeWithoutFlow, InterlockKept  # no trapezoid grades these


@dataclass(frozen=True)
class Trapezoid:
    """A penalty that is 0 from `low` to `high`, and rises to full at `floor` and `ceiling`."""

    floor: float = -math.inf
    low: float = -math.inf
    high: float = math.inf
    ceiling: float = math.inf


class Trapezoids:
    """A trapezoid for each column of the values that are graded."""

    def __init__(self, shapes: Mapping[str, Trapezoid]) -> None:
        self.names = list(shapes)
        self._corners = np.array([astuple(shape) for shape in shapes.values()]).reshape(-1, 4).T

    def degrees(self, values: ArrayLike) -> tuple[Floats, Floats]:
        """Return each value's full degree, 0 or 1, and its gradual one on the ramps."""
        floor, low, high, ceiling = self._corners
        value = np.asarray(values, float)
        full = ~((floor <= value) & (value <= ceiling))
        with np.errstate(invalid="ignore", divide="ignore"):
            below = np.where(value < low, (low - value) / (low - floor), 0.0)
            above = np.where(value > high, (value - high) / (ceiling - high), 0.0)
        return full.astype(float), np.where(full, 0.0, below + above)


@dataclass(frozen=True)
class Coefficients:
    """The weights of the penalties. The defaults are the paper's."""

    level: float = 10_000
    pressure: float = 100
    starts: tuple[float, ...] = (10_000, 10_000, 2_000, 1_000)  # by equipment group
    end_level: float = 10_000
    stop: float = 1.5  # times the pump's energy cost in the hour before
    breach: float = 0  # for each broken limit, or hour of one; the paper has no such term


@dataclass(frozen=True)
class Preset:
    """Where the penalties begin and end, by tank, consumer or asset."""

    levels_m: Mapping[str, Trapezoid]
    pressures_m: Mapping[str, Trapezoid]
    starts: Mapping[str, Trapezoid]
    end_levels_m: Mapping[str, Trapezoid]
    groups: Mapping[str, int]  # an index of `Coefficients.starts`
    coefficients: Coefficients


@dataclass(frozen=True)
class Score:
    """A schedule's cost and each of its penalties."""

    cost: float
    levels: float = 0.0
    pressure: float = 0.0
    starts: float = 0.0
    stops: float = 0.0
    end_level: float = 0.0
    breaches: float = 0.0

    @property
    def fitness(self) -> float:
        """The sum that the search minimises."""
        return float(sum(vars(self).values()))


class Penalties:
    """Scores schedules of one problem by a preset, or by the death penalty."""

    def __init__(self, problem: Problem, preset: Preset, death: bool = False) -> None:
        self._problem, self._weights, self._death = problem, preset.coefficients, death
        self._levels, self._ends = Trapezoids(preset.levels_m), Trapezoids(preset.end_levels_m)
        self._pressures, self._starts = Trapezoids(preset.pressures_m), Trapezoids(preset.starts)
        self._by_group = np.array([self._weights.starts[preset.groups[a]] for a in preset.starts])
        self._consumers = [problem.network.node_index[name] for name in preset.pressures_m]
        self._hours_s = np.arange(0, problem.horizon_s, HOUR_S)
        self._prices = {p: m.price_per_kwh for m in problem.rates.meters for p in m.pumps}

    def score(self, outcome: Outcome) -> Score:
        """Work out the cost and the penalties of an outcome."""
        weights, run = self._weights, outcome.run
        changes = {
            asset.id: switches(self._problem, asset, outcome.schedule[asset.id])
            for asset in self._problem.assets
        }
        rows = np.searchsorted(run.times_s, self._hours_s, side="right") - 1
        demand_ls = 1000 * np.maximum(run.demands_m3s[rows][:, self._consumers], 0)
        # The level at the start is not the plan's doing, so each hour is judged by its end.
        ends_s = np.minimum(self._hours_s + HOUR_S, self._problem.horizon_s)
        hourly_m = [np.interp(ends_s, run.times_s, run.level_m(t)) for t in self._levels.names]
        levels = self._levels.degrees(np.reshape(hourly_m, (-1, len(ends_s))).T)
        pressures = self._pressures.degrees(run.pressures_m[rows][:, self._consumers])
        counts = [sum(running for _, running in changes[name]) for name in self._starts.names]
        starts = self._starts.degrees(counts)
        ends = self._ends.degrees([run.level_m(tank)[-1] for tank in self._ends.names])
        stops = weights.stop * sum(
            self._cost_before_stops(outcome, *each) for each in changes.items()
        )
        hours = sum(-m.room / 60 for timed in _TIMED for m in timed.among(outcome.breaches))
        breaches = weights.breach * (len(outcome.breaches) + hours)
        if not run.complete:  # its cost is that of a part of the day only
            breaches += DEATH * (2 - run.times_s[-1] / self._problem.horizon_s)
        if self._death:
            is_dead = breaches or any(full.any() for full, _ in (levels, pressures, starts, ends))
            return Score(outcome.cost, stops=stops, breaches=DEATH * bool(is_dead))
        return Score(
            cost=outcome.cost,
            levels=float(weights.level * np.sum(levels[0] + levels[1] / 2)),
            pressure=float(weights.pressure * np.sum(demand_ls * (pressures[0] + pressures[1]))),
            starts=float(self._by_group @ (2 * starts[0] + starts[1])),
            stops=stops,
            end_level=float(weights.end_level * np.sum(ends[0] + ends[1] / 2)),
            breaches=float(breaches),
        )

    def _cost_before_stops(
        self, outcome: Outcome, asset: str, changes: list[tuple[int, bool]]
    ) -> float:
        stops_s = np.array([second for second, running in changes if not running])
        if asset not in self._prices or not len(stops_s):
            return 0.0
        run, horizon_s = outcome.run, self._problem.horizon_s
        if self._problem.repeating:
            stops_s = np.where(stops_s == 0, horizon_s, stops_s)
        hours_s = np.clip(run.times_s, stops_s[:, None] - HOUR_S, stops_s[:, None])
        costs = np.diff(self._prices[asset].integral(hours_s)) @ run.power_kw(asset)[:-1] / HOUR_S
        return float(np.maximum(costs, 0).sum())  # at a negative price a stop earns no reward
