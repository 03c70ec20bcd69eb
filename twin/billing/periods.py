"""Lists of prices, each with the time for which it holds. They rise, and none overlaps another."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from math import isclose
from typing import NamedTuple


class Period(NamedTuple):
    """A price, and the time for which it holds."""

    from_s: int  # Unix time
    until_s: int
    price: float


Periods = Sequence[Period]


def touching(periods: Periods, from_s: float, until_s: float) -> list[Period]:
    """List the periods that hold for any of that time, uncut."""
    first = bisect_right(periods, from_s, key=lambda period: period.until_s)
    return list(periods[first : bisect_left(periods, until_s, key=lambda period: period.from_s)])


def outside(periods: Periods, others: Periods) -> list[Period]:
    """List what is left of `periods` at the times that `others` do not cover."""
    left = []
    for from_s, until_s, price in periods:
        for other in touching(others, from_s, until_s):
            if from_s < other.from_s:
                left.append(Period(from_s, other.from_s, price))
            from_s = other.until_s
        if from_s < until_s:
            left.append(Period(from_s, until_s, price))
    return left


def overlaid(*layers: Periods) -> list[Period]:
    """Merge several lists. Where more than one has a price, the last counts."""
    merged: list[Period] = []
    for layer in layers:
        merged = sorted([*outside(merged, layer), *layer])
    return merged


def differing(periods: Periods, known: Periods) -> list[Period]:
    """List the periods whose price `known` does not give already, at whatever resolution."""

    def is_known(period: Period) -> bool:
        there = touching(known, period.from_s, period.until_s)
        is_same = all(isclose(each.price, period.price, abs_tol=1e-12) for each in there)
        return is_same and not outside([period], there)

    return [period for period in periods if not is_known(period)]


def covered_s(periods: Iterable[Period]) -> int:
    """Return how much time the periods cover."""
    return sum(period.until_s - period.from_s for period in periods)


def reach_s(periods: Periods, from_s: int) -> int:
    """Return the first second from `from_s` on that has no price."""
    for period in periods:
        if period.from_s <= from_s < period.until_s:
            from_s = period.until_s
    return from_s


def latest(periods: Periods, before_s: float, worth_s: int) -> list[Period]:
    """List the last periods that begin before `before_s`, enough to cover `worth_s`."""
    first = last = bisect_left(periods, before_s, key=lambda period: period.from_s)
    while first and worth_s > 0:
        first -= 1
        worth_s -= periods[first].until_s - periods[first].from_s
    return list(periods[first:last])


def around(periods: Periods, now_s: float, back_s: int, ahead_s: int) -> list[Period]:
    """List the `latest` periods and those to come."""
    ahead = touching(periods, now_s, now_s + ahead_s)
    return [*latest(periods, now_s, back_s), *(each for each in ahead if each.from_s >= now_s)]
