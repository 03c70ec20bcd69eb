"""Assets that must run together, or must not."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

from twin.formulation.margin import Margin
from twin.formulation.problem import Interlock, Problem
from twin.steps import SHUT, Schedule


def is_on(problem: Problem, link: str, value: float) -> bool:
    return value != (SHUT if link in problem.conditions.regulated else 0)


def interlock_margins(problem: Problem, schedule: Schedule) -> Iterator[Margin]:
    """One for each name, which may stand for several interlocks."""
    lines = {**problem.fixed, **schedule}
    by_name: dict[str, set[tuple[int, int]]] = {}
    for interlock in problem.interlocks:
        by_name.setdefault(interlock.name, set()).update(_spans_against(problem, interlock, lines))
    for name, spans in by_name.items():
        minutes = sum(until_s - from_s for from_s, until_s in spans) / 60
        at_s = min(spans, default=(0, 0))[0]
        yield Margin.at_most("time against an interlock", name, at_s, minutes, 0, "min")


def _spans_against(
    problem: Problem, interlock: Interlock, lines: Schedule
) -> Iterator[tuple[int, int]]:
    def running(links: tuple[str, ...], second: int) -> int:
        return sum(is_on(problem, link, lines[link].at(second)) for link in links)

    links, end_s = (*interlock.assets, *interlock.unless), problem.horizon_s
    edges_s = {min(second, end_s) for link in links for second in lines[link].times_s}
    for from_s, until_s in pairwise(sorted({*edges_s, end_s})):
        is_over = running(interlock.assets, from_s) > interlock.most
        if is_over and not running(interlock.unless, from_s):
            yield from_s, until_s
