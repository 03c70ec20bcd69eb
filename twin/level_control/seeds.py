"""Where the search begins: the file's own levels, and what an engineer would try first."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from twin.level_control.genes import Genes
from twin.level_control.periods import dearness
from twin.level_control.problem import RulesProblem
from twin.steps import Floats

_NEAR_CHEAPEST = 0.25  # of the way to the dearest
_LONG_H = 18  # a narrow pair that holds for longer makes too many starts
_STAGGER = 0.04  # of the room, between pumps that all fill a tank


def plain(genes: Genes) -> Floats:
    """The same all day: duty pumps high in their tanks, and each assist lower."""
    starts = 0.55 * 0.6 ** genes.problem.ranks[:, None]
    return genes.of(starts, np.full_like(starts, 0.3))


def seeds(genes: Genes) -> Iterator[Floats]:
    """Fill each tank while power is cheapest, and let it fall while it is about to get cheaper."""
    problem = genes.problem
    ranks, urges = problem.ranks[:, None], np.array(list(_urges(problem)))
    is_long = problem.periods.hours_a_day > _LONG_H
    yield _own(genes)
    yield plain(genes)
    for low, middle, assists, extra in product((0.3, 0.1, 0.6), (0.7, 1, 0.45), (1, 0), (0, 0.2)):
        extras = np.broadcast_to(np.where(is_long, 0.3 + extra, extra), urges.shape)
        duty = np.minimum(np.interp(urges, (0, 0.5, 1), (low, max(low, middle), 1)), 1 - extras)
        helps = (urges >= (0.5 if middle == 1 else 1)) & (ranks <= assists) & ~is_long
        starts = np.where(helps, duty - _STAGGER * ranks, np.where(ranks, low * 0.5**ranks, duty))
        yield genes.of(starts, extras)
    yield genes.of(1 - 0.1 * ranks, np.zeros_like(urges))  # as full as can be
    yield genes.of(0.7 - 0.1 * ranks, np.ones_like(urges))
    yield genes.of(0.3 * 0.5**ranks, np.ones_like(urges))  # as few starts as can be


def _own(genes: Genes) -> Floats:
    """A switch that has no levels in the file is the last resort, or else the plain duty."""
    problem, candidate = genes.problem, plain(genes)
    levels, ranks = genes.levels(candidate), problem.ranks
    for k, switch in enumerate(problem.switches):
        if pair := switch.own_pair:
            start, stop = (
                level_m / problem.level_step_m for level_m in (pair.start_m, pair.stop_m)
            )
            start = max(start, genes.floors[k])
            levels[k] = start - genes.floors[k], stop - start - genes.gaps[k]
        elif ranks[k] and any(s.own_pair for s in problem.switches if s.tank == switch.tank):
            levels[k] = 0
    return genes.tidied(candidate)


def _urges(problem: RulesProblem) -> Iterator[list[float]]:
    """By switch and period: 1 to fill the tank, 0 to wait, and a half to keep some in hand."""
    periods = problem.periods
    for switch in problem.switches:
        prices = periods.means(dearness(problem.week, set(switch.assets)))
        cheap = prices.min() + _NEAR_CHEAPEST * np.ptp(prices)
        yield [
            0.0
            if periods.next_value(k, prices) < price and price > cheap
            else 1.0
            if price < cheap - 1e-9
            else 0.5
            for k, price in enumerate(prices)
        ]
