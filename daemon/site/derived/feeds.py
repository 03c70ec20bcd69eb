"""A site's feeds, and what each is asked for."""

from __future__ import annotations

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime, timedelta

from adapters.feeds.service import PRICE, WEATHER_AHEAD, Page
from daemon.site.derived.conditions import midnight
from daemon.site.derived.paths import fetched_path
from daemon.site.model import Site
from daemon.site.sections.feeds import PriceFeed, WeatherFeed


class SiteFeed:
    """That of a tariff or, with None for it, of the weather."""

    def __init__(self, site: Site, tariff: str | None, keys: PriceFeed | WeatherFeed) -> None:
        self.tariff, self.keys, self._site = tariff, keys, site
        self.place = "forecast.feed" if tariff is None else f"tariffs.{tariff}.feed"
        self.path = fetched_path(site, tariff)
        self._service = keys.adapter(site.tzinfo)
        self.name = self._service.name

    def usual_time(self, now: datetime) -> tuple[datetime, datetime]:
        """Prices from yesterday to the horizon's last day; weather for all that is learnt from."""
        site = self._site
        if self.tariff is None:
            return now - timedelta(days=site.forecast.history_days + 1), now + WEATHER_AHEAD
        today = now.astimezone(site.tzinfo).date()
        ahead = timedelta(days=1 - (-site.planner.horizon_hours // 24))
        return midnight(site, today - timedelta(days=1)), midnight(site, today + ahead)

    def refuse_cleartext(self) -> None:
        """The ready-made services are all https, and no redirect leads back from that to http."""
        if self.keys.token and self.keys.url:
            self.keys.token.refuse_cleartext(f"{self.place}.token", self.keys.url)

    async def fetch(self, start: datetime, end: datetime) -> Page:
        """Raises FeedError; NotPublishedError if it has nothing; InputError with no secret."""
        from adapters.feeds.fetching import fetch  # httpx and pandas are slow to import

        self.refuse_cleartext()
        keys = self.keys
        token = keys.token.reveal_token() if keys.token else ""
        page = await fetch(self._service, start, end, token, keys.timeout_s, keys.ca_certificate)
        factor = keys.factor if isinstance(keys, PriceFeed) else 1
        return page if factor == 1 else Page(page.frame * factor, trouble=page.trouble)

    def fetch_and_wait(self, start: datetime, end: datetime) -> Page:
        if not _is_in_an_event_loop():
            return asyncio.run(self.fetch(start, end))
        with ThreadPoolExecutor(1) as apart:  # as in a notebook
            return apart.submit(asyncio.run, self.fetch(start, end)).result()

    def summary(self, page: Page) -> str:
        times = page.frame.index.tz_convert(self._site.tzinfo)
        first, last = (f"{at:%a %d %b %Y %H:%M}" for at in times[[0, -1]])
        what = ", ".join(page.frame)
        if self.tariff is not None:
            low, high = page.frame[PRICE].min(), page.frame[PRICE].max()
            what = " ".join(f"{low:.4g} to {high:.4g} {page.currency} a kWh".split())
        rows = f"{len(page.frame):,} rows from {first} to {last}"
        return f"{self.place}: {self.name} gave {rows}: {what}"


def _is_in_an_event_loop() -> bool:
    with suppress(RuntimeError):
        return bool(asyncio.get_running_loop())
    return False


def feeds_of(site: Site) -> list[SiteFeed]:
    keys = [*((name, each.feed) for name, each in site.tariffs.items()), (None, site.forecast.feed)]
    return [SiteFeed(site, tariff, feed) for tariff, feed in keys if feed]


def without_feeds(site: Site) -> Site:
    off = {"feed": None}
    tariffs = {name: keys.model_copy(update=off) for name, keys in site.tariffs.items()}
    return site.model_copy(
        update={"tariffs": tariffs, "forecast": site.forecast.model_copy(update=off)}
    )
