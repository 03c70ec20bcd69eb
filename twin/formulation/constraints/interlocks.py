"""The constraint that some assets run together, or do not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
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
from twin.formulation.problem import Interlock, Problem
from twin.formulation.rows import AT_MOST
from twin.hydraulics.run import Run
from twin.steps import SHUT, Schedule


def is_on(problem: Problem, link: str, value: float) -> bool:
    """Tell whether a value of a schedule has the link running or open."""
    return value != (SHUT if link in problem.conditions.regulated else 0)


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

        links, end_s = (*interlock.assets, *interlock.unless), self.problem.horizon_s
        edges_s = {min(second, end_s) for link in links for second in lines[link].times_s}
        for from_s, until_s in pairwise(sorted({*edges_s, end_s})):
            is_over = running(interlock.assets, from_s) > interlock.most
            if is_over and not running(interlock.unless, from_s):
                yield from_s, until_s
