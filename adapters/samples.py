"""Stored samples of one tag as the series that `History` promises."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING

from adapters.ports import Quality
from adapters.scaling import Scaling

if TYPE_CHECKING:
    import pandas as pd

_STATES = ("running", "setting", "head", "price")
_ZERO_AT_REST = ("flow", "power")


def good_series(samples: Iterable[tuple[datetime, object]], scaling: Scaling) -> pd.Series:
    """SI values in time order, without those that the tag's own range rules out."""
    import pandas as pd  # slow, and browsing or checking tags never needs it

    readings = ((at, scaling.reading(raw)) for at, raw in samples)
    good = {at: reading.value for at, reading in readings if reading.quality is Quality.GOOD}
    index = pd.DatetimeIndex(list(good), tz="UTC")
    return pd.Series(list(good.values()), index=index, dtype=float).sort_index()


def standing_from(signal: str, series: pd.Series, start: datetime) -> pd.Series:
    """Keeps the value before `start` only if it can stand unchanged for weeks.

    A pump's state can, and so can its flow of zero. An old level shows only that its logging ended.
    """
    quantity = signal.rpartition(".")[2]
    if quantity in _STATES:
        return series
    return series[(series.index >= start) | ((series == 0) & (quantity in _ZERO_AT_REST))]


def has_samples_from(series: pd.Series | None, start: datetime) -> bool:
    return series is not None and not series.empty and bool(series.index[-1] >= start)
