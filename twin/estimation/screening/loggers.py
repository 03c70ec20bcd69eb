"""Find the signals that failed together with a level, because one logger records them all.

A pump's state and flow of 0 agree with each other, and so do a state and a flow that are repeated.
Only the level, which cannot have done the same, shows that the logger had lost them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twin.estimation.measurements import Cause
from twin.estimation.screening.trend import Trend, runs_of
from twin.hydraulics.moments import Flags
from twin.steps import Floats

_MOVING = ("level", "flow", "power", "pressure")  # these seldom repeat a value, unless it is 0


class _Conduct(NamedTuple):
    """What one signal did in each of the spells for which a level was false."""

    is_logged: Flags
    stands: Flags  # at 0 in a dropout, or at any value while the level was frozen
    fails_too: Flags  # and it came to stand at the same sample as the level


def drop_shared_failures(trends: Mapping[str, Trend]) -> None:
    """Set aside what dropped to 0, or froze, at the very sample at which a level did.

    That takes the other standing signals of its asset along, or all of them if none was alive.
    """
    polled = {s: each for s, each in trends.items() if each.quantity not in ("price", "head")}
    for signal, level in polled.items():
        for cause in ("dropout", "frozen"):
            if level.quantity == "level" and cause in level.set_aside:
                others = {s: each for s, each in polled.items() if s != signal}
                _drop_with(level, cause, others)


def _drop_with(level: Trend, cause: Cause, others: Mapping[str, Trend]) -> None:
    is_false = np.isin(level.logged.times_s, level.set_aside[cause])
    firsts, lasts = runs_of(is_false)
    spells_s = level.logged.times_s[np.column_stack([firsts, lasts])[is_false[firsts]]]
    seen = {signal: _conduct(trend, cause, spells_s) for signal, trend in others.items()}
    is_silent = np.all([each.stands | ~each.is_logged for each in seen.values()], axis=0)
    is_total = is_silent & np.any([each.fails_too for each in seen.values()], axis=0)
    failed: dict[str, Flags] = {}
    for signal, each in seen.items():
        asset = signal.rpartition(".")[0]
        failed[asset] = failed.get(asset, is_total) | each.fails_too
    for signal, trend in others.items():
        from_s, until_s = spells_s[seen[signal].stands & failed[signal.rpartition(".")[0]]].T
        begun = from_s.searchsorted(trend.times_s, "right")
        trend.drop(begun > until_s.searchsorted(trend.times_s), cause)


def _conduct(trend: Trend, cause: Cause, spells_s: Floats) -> _Conduct:
    times_s, values = trend.logged.times_s, trend.logged.values
    first, after = (
        times_s.searchsorted(spells_s[:, 0]),
        times_s.searchsorted(spells_s[:, 1], "right"),
    )
    is_logged, first = after > first, first.clip(max=len(values) - 1)
    firsts, lasts = runs_of(values)
    run = lasts.searchsorted(first)
    stands, is_zero = is_logged & (lasts[run] >= after - 1), values[first] == 0
    if cause == "dropout":
        stands &= is_zero
        # At a single sample a pump may really have stopped, and then it stays off.
        comes_back = (lasts[run] == first) & (after < len(values))
        is_sudden = (firsts[run] == first) & (comes_back | (after - first > 1))
    else:  # the first value of a frozen spell was still a reading
        is_sudden = (firsts[run] == first - 1) & ~is_zero & (trend.quantity in _MOVING)
    return _Conduct(is_logged, stands, stands & is_sudden & (firsts[run] > 0))
