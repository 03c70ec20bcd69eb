"""The weather for the demand forecast, from a file or from a feed by way of the journal."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta

import pandas as pd

from adapters.feeds.saved import read_saved
from daemon.control.journal.store import Journal
from daemon.site.derived.paths import fetched_path
from daemon.site.derived.price_files import stamp_of
from daemon.site.model import Site
from twin.errors import InputError

_DOCUMENT = "weather"
_MOST_AHEAD = timedelta(days=17)


@dataclass(frozen=True)
class _StoredWeather:
    asked: str
    """What the feed was asked. The weather of another place is of no use."""
    seconds: list[int]
    columns: dict[str, list[float | None]]


def joined(old: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame:
    """Return `new`, filled up with what `old` has in the same columns for other times."""
    if old is not None:
        new = new.combine_first(old.reindex(columns=new.columns))[new.columns]
    return new.dropna(how="all")


class WeatherStore:
    """Keeps a feed's weather in the journal, and gives the forecast the best that is known."""

    def __init__(self, site: Site, journal: Journal | None) -> None:
        self._site, self._journal, feed = site, journal, site.forecast.feed
        self._asked = repr(feed and (feed.latitude, feed.longitude, feed.quantities))

    def kept(self) -> pd.DataFrame | None:
        """Return the journal's weather, or None if it has none for what the feed is asked."""
        kept = self._journal.load(_DOCUMENT, _StoredWeather) if self._journal else None
        if kept is None or kept.asked != self._asked or not kept.seconds:
            return None
        times = pd.to_datetime(kept.seconds, unit="s", utc=True).as_unit("us")
        return pd.DataFrame(kept.columns, times, dtype=float)

    def keep(self, new: pd.DataFrame, now: datetime) -> pd.DataFrame:
        """Merge `new` into the journal's weather, at most half-hourly, and return all of it."""
        oldest = now - timedelta(days=self._site.forecast.history_days + 1)
        new = new.groupby(new.index.floor("30min")).mean()
        frame = joined(self.kept(), new).loc[oldest : now + _MOST_AHEAD]
        columns = frame.astype(object).where(frame.notna(), None).to_dict("list")
        if self._journal:
            seconds = frame.index.as_unit("s").asi8.tolist()
            self._journal.save(_DOCUMENT, _StoredWeather(self._asked, seconds, columns))
        return frame

    def at(self, now: datetime) -> tuple[pd.DataFrame | None, str]:
        """Return the weather or None, and a warning that is empty if all is well."""
        site, frame, trouble = self._site, None, ""
        file, feed = site.forecast.weather, site.forecast.feed
        try:
            if file:
                return file.table(site.tzinfo).frame, ""
            if feed:
                frame, path = self.kept(), fetched_path(site, None)
                if feed.offline or stamp_of(path):
                    saved = read_saved(path).frame
                    if frame is None or feed.offline or saved.index[-1] > frame.index[-1]:
                        frame = self.keep(saved, now)
        except InputError as error:
            trouble = str(error)
        if frame is not None and (frame.empty or frame.index[-1] < now):
            frame, trouble = (
                None,
                trouble or "the weather that was fetched does not reach up to now",
            )
        how = "is made without weather" if frame is None else "keeps the weather that it had"
        return frame, trouble and f"The forecast {how}: {trouble}"
