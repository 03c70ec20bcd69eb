"""Stored samples of one tag as the series that `History` promises."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING

from adapters.ports import Quality
from adapters.scaling import Scaling

if TYPE_CHECKING:
    import pandas as pd


def good_series(samples: Iterable[tuple[datetime, object]], scaling: Scaling) -> pd.Series:
    """SI values in time order, without those that the tag's own range rules out."""
    import pandas as pd  # slow, and browsing or checking tags never needs it

    readings = ((at, scaling.reading(raw)) for at, raw in samples)
    good = {at: reading.value for at, reading in readings if reading.quality is Quality.GOOD}
    index = pd.DatetimeIndex(list(good), tz="UTC")
    return pd.Series(list(good.values()), index=index, dtype=float).sort_index()
