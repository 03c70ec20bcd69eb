"""What the windows and the barred pumps leave a plan to choose from, period by period."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise

from twin.formulation.constraints.catalogue import limits_of
from twin.formulation.constraints.interlocks import least_running
from twin.formulation.constraints.switching import binding_windows
from twin.formulation.problem import Problem
from twin.schedule.diagnosis.cause import UnusablePump
from twin.schedule.diagnosis.extremes import Choices, Extremes


@dataclass(frozen=True)
class Period:
    """A stretch of time with steady demand, and the states that a plan may choose in it."""

    from_s: int
    until_s: int
    choices: Choices
    forced: tuple[str, ...]  # assets that must run, even if they are barred
    stopped: tuple[str, ...]

    @property
    def length_s(self) -> int:
        """How long it lasts."""
        return self.until_s - self.from_s


@dataclass(frozen=True, eq=False)
class Allowed:
    """All that a plan may do under some of a problem's limits."""

    problem: Problem  # with some limits lifted, perhaps
    barred: frozenset[str]
    periods: tuple[Period, ...]


def allowed_by(problem: Problem, extremes: Extremes, bars: Collection[UnusablePump]) -> Allowed:
    """Work out what a plan may do in each period, given the pumps that cannot run."""
    in_force, any_time = {None, *limits_of(problem)}, extremes.any_time
    barred = frozenset(bar.pump for bar in bars if bar.limit in in_force)
    windows = [(asset.id, w) for asset in problem.assets for w in binding_windows(problem, asset)]
    periods = []
    for from_s, until_s in pairwise(extremes.edges_s):
        held = dict.fromkeys(sorted(barred), False)
        now = [(n, w.running) for n, w in windows if w.from_s <= from_s and until_s <= w.until_s]
        held |= dict(now)
        for interlock in (each for each in problem.interlocks if each.least):
            left = [name for name in interlock.assets if (name, False) not in now]
            if len(left) <= least_running(problem, interlock, from_s, until_s):
                held |= {name: True for name in left if name not in problem.fixed}
        states = dict(any_time.states)
        states |= {n: states[n][1:] if runs else states[n][:1] for n, runs in held.items()}
        second = any_time.seconds[bisect_right(any_time.seconds, from_s) - 1]
        forced, stopped = (tuple(n for n in held if held[n] == runs) for runs in (True, False))
        choices = replace(any_time, seconds=(second,), states=states)
        periods.append(Period(from_s, until_s, choices, forced, stopped))
    return Allowed(problem, barred, tuple(periods))
