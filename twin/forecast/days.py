"""Hours laid out as days of 24 on the local clock, so that one column is one time of day."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import date, datetime, tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from twin.steps import Floats

HOUR = pd.Timedelta(hours=1)
SUNDAY = 6


def hour_start(at: datetime, zone: tzinfo) -> pd.Timestamp:
    """Return the start of the local hour that holds `at`, in UTC."""
    local = at.astimezone(zone)
    into_hour = pd.Timedelta(minutes=local.minute, seconds=local.second)
    return pd.Timestamp(at).tz_convert("UTC").floor("s") - into_hour


@dataclass(frozen=True)
class Days:
    """A grid of days by local hour. Each row starts at the hour at which the forecast starts.

    The first `past` rows lie before the forecast.
    """

    clock: pd.DatetimeIndex
    zone: tzinfo
    past: int

    @classmethod
    def around(cls, start: pd.Timestamp, zone: tzinfo, past: int, future: int) -> "Days":
        """Make a grid of `past` days before `start`, and `future` days from it on."""
        first = start.tz_convert(zone).tz_localize(None) - pd.Timedelta(days=past)
        return cls(pd.date_range(first, periods=24 * (past + future), freq="h"), zone, past)

    def cells(self, times: pd.DatetimeIndex) -> NDArray[np.intp]:
        """Return each time's hour number in the grid.

        An hour that the clock repeats has one cell.
        """
        local = times.tz_convert(self.zone).tz_localize(None)
        return np.asarray((local - self.clock[0]) // HOUR, dtype=np.intp)

    def spread(self, series: pd.DataFrame) -> Floats:
        """Return hourly means as [column, day, hour], with NaN for a gap."""
        means = series.groupby(self.cells(series.index)).mean().reindex(range(len(self.clock)))
        return np.asarray(means, dtype=float).T.reshape(series.shape[1], -1, 24).copy()

    def weekdays(self, holidays: Container[date]) -> NDArray[np.intp]:
        """Return the weekday as [day, hour]. Monday is 0, and a holiday counts as Sunday."""
        return np.where(self.among(holidays), SUNDAY, np.reshape(self.clock.day_of_week, (-1, 24)))

    def among(self, dates: Container[date], shift_days: int = 0) -> NDArray[np.bool_]:
        """Return, as [day, hour], whether the date `shift_days` later is one of `dates`."""
        which, distinct = pd.factorize(self.clock.normalize() + pd.Timedelta(days=shift_days))
        return np.take([day.date() in dates for day in distinct], np.reshape(which, (-1, 24)))
