"""The prices that a tariff's tag gives: its history, which may run ahead, and its present value."""

from __future__ import annotations

from datetime import datetime
from math import isclose
from typing import TYPE_CHECKING

from twin.billing.periods import Period, Periods, overlaid, touching
from twin.billing.prices import PriceSeries

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE_S = 300  # points no further apart are a logger's samples, not a market's periods


def periods_in(history: pd.Series | None) -> Periods:
    """A logger's samples are thinned, and joined while the price stays the same."""
    if history is None or (history := history.dropna()).empty:
        return []
    thinned = history[~history.index.floor("min").duplicated()]
    periods: list[Period] = []
    for period in PriceSeries.of(thinned.items()).periods:
        goes_on = periods and periods[-1][1:] == (period.from_s, period.price)
        if goes_on and period.until_s - period.from_s < _SAMPLE_S:
            periods[-1] = periods[-1]._replace(until_s=period.until_s)
        else:
            periods.append(period)
    return periods


def with_the_present(
    history: Periods, known: Periods, now: datetime, price: float, life_s: int
) -> Periods:
    """The present price holds for `life_s`, or until a time that has its own."""
    now_s = int(now.timestamp())
    told = touching(history, now_s, now_s + 1)
    is_ahead = bool(history) and history[-1].from_s >= now_s
    if told and (is_ahead or isclose(told[0].price, price)):
        return history
    starts_s = (each.from_s for each in (*history, *known) if each.from_s > now_s)
    return overlaid(history, [Period(now_s, min([now_s + life_s, *starts_s]), price)])
