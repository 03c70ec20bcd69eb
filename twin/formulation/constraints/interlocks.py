"""The constraint that some assets run together, or do not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Self

from twin.formulation.constraint import (
    Constraint,
    Grading,
    Kind,
    Limit,
    Live,
    Observed,
    Quantity,
    Wording,
    single,
)
from twin.formulation.constraints.switching import lock_of, widened
from twin.formulation.problem import Interlock, Problem, Window
from twin.formulation.rows import AT_MOST
from twin.hydraulics.run import Run
from twin.steps import SHUT, Schedule


def is_on(problem: Problem, link: str, value: float) -> bool:
    """Tell whether a value of a schedule has the link running or open."""
    return value != (SHUT if link in problem.conditions.regulated else 0)


def times_off(problem: Problem, link: str) -> list[Window]:
    """List when a link is not free to run: in its outages, in a rest under way, or as fixed."""
    if link in problem.fixed:
        spans = problem.fixed[link].spans(problem.horizon_s)
        return [Window(a, b, False) for a, b, value in spans if not is_on(problem, link, value)]
    windows = (w for a in problem.assets if a.id == link for w in (lock_of(problem, a), *a.windows))
    return [widened(w, problem.grid_s) for w in windows if w and not w.running]


def least_running(problem: Problem, interlock: Interlock, from_s: int, until_s: int) -> int:
    """Return how many of an interlock's assets must run throughout a span."""
    free = sum(
        not any(w.from_s < until_s and from_s < w.until_s for w in times_off(problem, link))
        for link in interlock.assets
    )
    return min(interlock.least, free)


@dataclass(frozen=True)
class InterlockKept(Constraint):
    """The interlocks of one name are never broken. The search's repair keeps them."""

    kind = Kind(
        "time against an interlock",
        Quantity.MINUTES,
        AT_MOST,
        Live.AT_DISPATCH,
        Wording(
            breach='the interlock "{place}" is broken for {value}, first at {when}',
            consequence="the interlock {place!r} would otherwise be broken at {when}",
            limit='the interlock "{place}"',
        ),
        grading=Grading.EACH_UNIT,
        is_allowance=True,
        in_diagnosis="interlock",
        in_replay="interlock",
    )
    problem: Problem

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Self]:
        return (cls(name, problem) for name in dict.fromkeys(i.name for i in problem.interlocks))

    def observe(self, run: Run, schedule: Schedule) -> Observed:
        return single(*self.first_and_minutes(schedule), 0)

    def first_and_minutes(self, schedule: Schedule) -> tuple[int, float]:
        """Return the second at which a schedule first breaks it, and for how long it does."""
        lines = {**self.problem.fixed, **schedule}
        named = (each for each in self.problem.interlocks if each.name == self.place)
        spans = {span for each in named for span in self._spans_against(each, lines)}
        return min(spans, default=(0, 0))[0], sum(
            until_s - from_s for from_s, until_s in spans
        ) / 60

    @property
    def limit(self) -> Limit:
        return self._limit()

    def lifted(self, problem: Problem) -> Problem:
        others = tuple(each for each in problem.interlocks if each.name != self.place)
        return replace(problem, interlocks=others)

    def _spans_against(self, interlock: Interlock, lines: Schedule) -> Iterator[tuple[int, int]]:
        def running(links: tuple[str, ...], second: int) -> int:
            return sum(is_on(self.problem, link, lines[link].at(second)) for link in links)

        def excess(span: tuple[int, int]) -> int:
            """How many too many run. It is negative if too few do."""
            count = running(interlock.assets, span[0])
            if count < interlock.least:
                return min(0, count - least_running(problem, interlock, *span))
            return 0 if running(interlock.unless, span[0]) else max(0, count - interlock.most)

        problem, links = self.problem, (*interlock.assets, *interlock.unless)
        edges_s = {second for link in links for second in lines[link].times_s}
        for link in interlock.assets if interlock.least else ():
            edges_s |= {edge for w in times_off(problem, link) for edge in (w.from_s, w.until_s)}
        edges_s = {min(max(second, 0), problem.horizon_s) for second in edges_s}
        for by, alike in groupby(pairwise(sorted({*edges_s, problem.horizon_s})), excess):
            spans = list(alike)
            is_changeover = by == 1 and spans[-1][1] - spans[0][0] <= interlock.overlap_s
            if by and not is_changeover:
                yield from spans
