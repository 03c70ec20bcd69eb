"""Turn a tag's stored samples into the series that `History` promises."""

from __future__ import annotations

import math
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING

from adapters.ports import Quality
from adapters.scaling import Scaling

if TYPE_CHECKING:
    import pandas as pd

_STATES = ("running", "setting", "head", "price")
_ZERO_AT_REST = ("flow", "power")


def good_series(
    samples: Iterable[tuple[datetime, object]], scaling: Scaling, signal: str = ""
) -> pd.Series:
    """Return the samples as SI values in order of time, without the bad ones.

    A bad sample of a running state stays as NaN, or the state before it would seem to go on.
    """
    import pandas as pd  # slow, and browsing or checking tags never needs it

    readings = ((at, scaling.reading(raw)) for at, raw in samples)
    kept = {
        at: reading.value if reading.quality is Quality.GOOD else math.nan
        for at, reading in readings
        if reading.quality is Quality.GOOD or signal.endswith(".running")
    }
    index = pd.DatetimeIndex(list(kept), tz="UTC")
    return pd.Series(list(kept.values()), index=index, dtype=float).sort_index()


def standing_from(signal: str, series: pd.Series, start: datetime) -> pd.Series:
    """Drop the value before `start`, unless it is one that can stay unchanged for weeks.

    A pump's state can, and so can its flow of zero. An old level shows only that its logging ended.
    """
    quantity = signal.rpartition(".")[2]
    if quantity in _STATES:
        return series
    return series[(series.index >= start) | ((series == 0) & (quantity in _ZERO_AT_REST))]


def has_samples_from(series: pd.Series | None, start: datetime) -> bool:
    """Tell whether the series has a good sample at or after `start`."""
    return series is not None and not series.empty and bool(series[start:].notna().any())
