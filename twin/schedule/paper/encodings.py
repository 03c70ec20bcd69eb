"""A schedule as a vector of genes: a value for each hour, or the times of each switch."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Protocol

import numpy as np

from twin.formulation.constraints.interlocks import is_on, times_off
from twin.formulation.problem import Asset, Problem
from twin.optimisers.space import Space
from twin.steps import HOUR_S, Floats, Schedule, Steps


class Encoding(Protocol):
    """A way to write a schedule as a vector of whole numbers within `space`."""

    space: Space

    def decode(self, genes: Floats) -> Schedule:
        """Turn genes into a schedule."""

    def encode(self, schedule: Schedule) -> Floats:
        """Return the genes that come nearest to a schedule of every asset."""


class Hourly:
    """The paper's encoding, with a bit for each asset and hour.

    Speeds and settings take more values.
    """

    def __init__(self, problem: Problem) -> None:
        self._assets = problem.assets
        self._edges_s = [*range(0, problem.horizon_s, HOUR_S), problem.horizon_s]
        tops = [len(asset.values) - 1 for asset in problem.assets]
        self.space = Space.of(0, np.repeat(tops, len(self._edges_s) - 1), 1)

    def decode(self, genes: Floats) -> Schedule:
        """Turn genes into a schedule that keeps the assets' windows."""
        rows = genes.astype(int).reshape(len(self._assets), -1).tolist()
        return {
            asset.id: _within_windows(
                asset,
                Steps.of((s, asset.values[k]) for s, k in zip(self._edges_s, row, strict=False)),
            )
            for asset, row in zip(self._assets, rows, strict=True)
        }

    def encode(self, schedule: Schedule) -> Floats:
        """Sample a schedule in the middle of each hour."""
        middles_s = [(a + b) / 2 for a, b in pairwise(self._edges_s)]
        choices = [_choice(a, schedule[a.id].at(s)) for a in self._assets for s in middles_s]
        return np.array(choices, float)


class SwitchTimes:
    """For each asset its first state, two times for each start allowed, and each run's value.

    Runs and rests that come out too short are dropped.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._ticks = math.ceil(problem.horizon_s / problem.grid_s)
        tops = [
            [
                1,
                *[self._ticks] * self._switches(asset),
                *[len(asset.values) - 2] * self._runs(asset),
            ]
            for asset in problem.assets
        ]
        self._cuts = np.cumsum([len(each) for each in tops])[:-1]
        self.space = Space.of(0, np.concatenate(tops), 1)

    def decode(self, genes: Floats) -> Schedule:
        """Turn genes into a schedule that keeps the assets' windows."""
        parts = np.split(genes.astype(int), self._cuts)
        return {
            asset.id: _within_windows(asset, self._steps(asset, part.tolist()))
            for asset, part in zip(self._problem.assets, parts, strict=True)
        }

    def encode(self, schedule: Schedule) -> Floats:
        """Write down as many of a schedule's switches as there are genes for."""
        genes: list[float] = []
        for asset in self._problem.assets:
            spans = schedule[asset.id].spans(self._problem.horizon_s)
            states = [(second, _choice(asset, value)) for second, _, value in spans]
            turns = [now for last, now in pairwise(states) if bool(now[1]) != bool(last[1])]
            ticks = [round(second / self._problem.grid_s) for second, _ in turns]
            values = [choice - 1 for _, choice in [states[0], *turns] if choice]
            switches, runs = self._switches(asset), self._runs(asset)
            genes += [bool(states[0][1]), *(ticks + [self._ticks] * switches)[:switches]]
            genes += (values + [0] * runs)[:runs]
        return np.array(genes, float)

    def _switches(self, asset: Asset) -> int:
        return 2 * asset.max_starts * math.ceil(self._problem.horizon_s / (25 * HOUR_S))

    def _runs(self, asset: Asset) -> int:
        """How many genes choose a run's speed or setting."""
        return self._switches(asset) // 2 + 1 if len(asset.values) > 2 else 0

    def _steps(self, asset: Asset, genes: list[int]) -> Steps:
        count = self._switches(asset)
        first, choices = bool(genes[0]), genes[1 + count :]
        kept_s: list[int] = []
        for tick in sorted(tick for tick in genes[1 : 1 + count] if tick < self._ticks):
            second = tick * self._problem.grid_s
            running = first != bool(len(kept_s) % 2)
            least_s = asset.min_run_s if running else asset.min_rest_s
            if kept_s and second - kept_s[-1] < max(1, least_s):
                kept_s.pop()
            else:
                kept_s.append(second)
        events = []
        for number, second in enumerate([0, *kept_s]):
            running = first != bool(number % 2)
            choice = 1 + (choices[number // 2] if choices else 0)
            events.append((second, asset.values[choice if running else 0]))
        return Steps.of(events)


def _choice(asset: Asset, value: float) -> int:
    if not asset.is_running(value):
        return 0
    return min(range(1, len(asset.values)), key=lambda k: abs(asset.values[k] - value))


def _within_windows(asset: Asset, steps: Steps) -> Steps:
    """Outages and forced runs hold, whatever the genes say."""
    if not asset.windows:
        return steps

    def value_at(second: int) -> float:
        value = steps.at(second)
        for window in asset.windows:
            if window.from_s <= second < window.until_s and not asset.keeps(window, value):
                usual = asset.values[-1 if window.running else 0]
                value = usual if window.value is None else window.value
        return value

    edges_s = {s for window in asset.windows for s in (window.from_s, window.until_s)}
    return Steps.of((second, value_at(second)) for second in sorted({*steps.times_s, *edges_s}))


def within_interlocks(problem: Problem, schedule: Schedule) -> Schedule:
    """Stop whatever an interlock forbids, beginning with the asset that it names last.

    Where too few run, the assets that it names last are started.
    """
    if not problem.interlocks:
        return schedule
    assets, lines = {asset.id: asset for asset in problem.assets}, {**problem.fixed, **schedule}
    events: dict[str, list[tuple[int, float]]] = {name: [] for name in schedule}
    for second in sorted({second for steps in lines.values() for second in steps.times_s}):
        on = {name for name, steps in lines.items() if is_on(problem, name, steps.at(second))}
        for lock in problem.interlocks * len(problem.interlocks):  # one stop can call for another
            idle = [n for n in lock.assets if n not in on and _is_free(problem, n, second)]
            on.update(idle[::-1][: max(0, lock.least - len(on.intersection(lock.assets)))])
            if not on.intersection(lock.unless):
                running = sorted((n for n in lock.assets if n in on), key=assets.__contains__)
                on.difference_update(running[lock.most :])
        for name, line in events.items():
            value, values = lines[name].at(second), assets[name].values
            running_at = value if is_on(problem, name, value) else values[-1]
            line.append((second, running_at if name in on else values[0]))
    return {name: Steps.of(line) for name, line in events.items()}


def _is_free(problem: Problem, link: str, second: int) -> bool:
    return not any(w.from_s <= second < w.until_s for w in times_off(problem, link))
