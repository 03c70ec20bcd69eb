"""Follows the network from cycle to cycle, and tells the planner what to expect."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pandas as pd

from adapters.plc.signals import split
from adapters.ports import History
from daemon.control.records import Alarm, Outlook, Snapshot
from daemon.site.model import Site
from daemon.tracking.demand_book import DemandBook, ZoneForecast
from daemon.tracking.outlook import demand_factors, forecast_details, reserves_m
from daemon.tracking.twin_of_site import OBSERVED, observer_for, recorded_signals
from daemon.tracking.verdicts import Verdicts
from twin.errors import InputError
from twin.forecast.days import HOUR, hour_start
from twin.forecast.demand import MAX_HOURS
from twin.state.bursts import BurstWatch
from twin.state.drift import Drift
from twin.state.measurements import Measurements
from twin.state.observer import Interval, Observer
from twin.state.wear import Wear
from twin.state.zones import Zone
from twin.steps import HOUR_S

INTERVAL_S = 900
LIVE_HOURS = 48
_SHORTEST_INTERVAL_S = 300
_SAMPLE_S = 20  # readings closer than this add nothing, unless something switched
_NODE_DAYS_A_CYCLE = 10_000  # how much history one cycle catches up on
_DAY = timedelta(days=1)


class SiteTracker:
    def __init__(self, site: Site, zones: Sequence[Zone]) -> None:
        self._site, self._zones = site, zones
        self._book = DemandBook(site, zones)
        self._wear, self._drift, self._verdicts = Wear(), Drift(), Verdicts(site.tracking)
        self._bursts = {
            zone.name: BurstWatch(
                site.tracking.burst_share * zone.typical_m3s(site.network),
                zone.tank_area_m2(site.network),
            )
            for zone in zones
        }
        self._accepted: set[str] = set()
        self._samples: deque[Snapshot] = deque(maxlen=10_000)
        self._followed_s = 0.0
        self._observer: Observer | None = None
        self._forecast: ZoneForecast | None = None
        self._weather_trouble = ""
        self._unread: list[datetime] | None = None  # the starts of past days, newest first

    def recall(self, demand_m3s: pd.DataFrame, head_factors: Mapping[str, float]) -> None:
        """Start from hourly demand and wear that are already worked out, not from the history."""
        self._book.add_hours(demand_m3s)
        self._wear, self._unread = Wear(head_factors), []

    def observe(self, snapshot: Snapshot) -> None:
        values = {s: v for s, v in snapshot.measured.items() if split(s)[1] in OBSERVED}
        samples = self._samples
        if samples:
            step_s = (snapshot.at - samples[-1].at).total_seconds()
            if not 0 <= step_s <= max(120, 3 * self._site.live.dispatch_s):
                samples.clear()  # a stall or a clock step: what happened meanwhile is unknown
                self._followed_s = 0
            elif step_s < _SAMPLE_S and (
                not step_s or _states(values) == _states(samples[-1].values)
            ):
                return
        samples.append(Snapshot(snapshot.at, values))

    async def outlook(self, snapshot: Snapshot, history: History) -> Outlook:
        await self._catch_up(snapshot.at, history)
        outlook = await asyncio.to_thread(self._look_ahead, snapshot.at, list(self._samples))
        while len(self._samples) > 1 and self._samples[1].at.timestamp() < self._followed_s - 60:
            self._samples.popleft()
        return outlook

    async def _catch_up(self, now: datetime, history: History) -> None:
        """Learn the past a few days at a time, so that the first plan does not wait for it all."""
        if self._unread is None:
            hour = hour_start(now, self._site.tzinfo)
            days = self._site.forecast.history_days if self._zones else 0
            self._unread = [hour - _DAY * (k + 1) for k in range(days)]
        signals = recorded_signals(self._site)
        for day in self._unread[
            : max(1, min(14, _NODE_DAYS_A_CYCLE // len(self._site.network.node_ids)))
        ]:
            # The day before shows the state of what is only logged on change.
            series = await history.history(signals, day - _DAY, min(day + _DAY + HOUR, now))
            if any(len(each) for each in series.values()):
                await asyncio.to_thread(self._learn_day, day, series, self._forecast is None)
            self._unread.remove(day)

    def _learn_day(self, day: datetime, series: Mapping[str, pd.Series], with_wear: bool) -> None:
        measured = Measurements.of(series)
        with closing(observer_for(self._site, self._zones, day)) as observer:
            for hour in pd.date_range(day, periods=24, freq=HOUR):
                observer.wear(self._wear.head_factors)
                interval = observer.follow(measured, hour.to_pydatetime(), HOUR_S)
                if with_wear:
                    self._wear.learn(interval)
                for zone, demand_m3s in interval.demand_m3s.items():
                    self._book.add(zone, hour, HOUR_S, demand_m3s)

    def _look_ahead(self, now: datetime, samples: list[Snapshot]) -> Outlook:
        for interval in self._new_intervals(samples):
            self._learn(interval)
        errors = self._drift.errors(now)
        self._verdicts.update(errors)
        details: dict[str, object] = {"errors": {s: round(e.error, 6) for s, e in errors.items()}}
        factors, reserves = {}, {}
        if self._zones:
            forecast = self._forecast_at(now)
            # Water lost to a burst is kept out of training, but it must still be pumped.
            lost = {zone: max(w.excess_m3s, 0) * w.is_likely for zone, w in self._bursts.items()}
            factors = demand_factors(
                forecast.demand.expected + pd.Series(lost), forecast.modelled, now
            )
            reserves = dict(reserves_m(self._site, self._zones, forecast))
            details["forecast"] = forecast_details(
                forecast, self._book.history(forecast.start)[-24:]
            )
        return Outlook(
            demand_factors=factors,
            reserve_m=reserves,
            pump_wear=self._wear.head_factors,
            zones={zone.name: zone.consumers for zone in self._zones},
            alarms=(*self._alarms(), *self._verdicts.alarms),
            distrust=self._verdicts.distrust,
            details=details,
        )

    def _new_intervals(self, samples: list[Snapshot]) -> Iterator[Interval]:
        """The quarter hours that the samples have completed since the last cycle."""
        if not samples:
            return
        from_s = max(int(self._followed_s), -int(-samples[0].at.timestamp() // 1))
        first_s = (from_s + _SHORTEST_INTERVAL_S + INTERVAL_S - 1) // INTERVAL_S * INTERVAL_S
        edges_s = [from_s, *range(first_s, int(samples[-1].at.timestamp()) + 1, INTERVAL_S)]
        frame = pd.DataFrame([s.values for s in samples], pd.DatetimeIndex([s.at for s in samples]))
        measured = Measurements.of(dict(frame.items()))
        for begin_s, end_s in pairwise(edges_s):
            start = datetime.fromtimestamp(begin_s, UTC)
            self._observer = self._observer or observer_for(self._site, self._zones, start)
            self._observer.wear(self._wear.head_factors)
            self._followed_s = end_s
            if _was_seen(frame, start, end_s - begin_s):
                yield self._observer.follow(measured, start, end_s - begin_s)

    def _learn(self, interval: Interval) -> None:
        self._drift.add(interval)
        for zone, demand_m3s in interval.demand_m3s.items():
            self._watch_for_burst(zone, interval)
            if not self._bursts[zone].is_likely and not self._is_drifting(zone):
                self._book.add(zone, interval.start, interval.duration_s, demand_m3s)
        if not any(watch.is_likely for watch in self._bursts.values()):
            self._wear.learn(interval)

    def _is_drifting(self, name: str) -> bool:
        tanks = next(zone.tanks for zone in self._zones if zone.name == name)
        return any(f"{tank}.level" in self._verdicts.drifting for tank in tanks)

    def _watch_for_burst(self, zone: str, interval: Interval) -> None:
        watch, forecast = self._bursts[zone], self._forecast
        hour = hour_start(interval.start, self._site.tzinfo)
        if forecast is None or hour not in forecast.modelled.index:
            return
        expected, high = (
            edge.at[hour, zone] for edge in (forecast.demand.expected, forecast.demand.high)
        )
        within_hour = interval.modelled_m3s[zone] - forecast.modelled.at[hour, zone]
        excess_m3s = interval.demand_m3s[zone] - expected - within_hour
        watch.add(interval.start, interval.duration_s, excess_m3s, high - expected)
        if watch.since is None:
            self._accepted.discard(zone)
        elif interval.start - watch.since > timedelta(hours=self._site.tracking.accept_after_hours):
            self._accepted.add(zone)
        if zone in self._accepted:
            watch.is_likely = False
        elif watch.since and watch.is_likely:
            self._book.strike(zone, watch.since)

    def _forecast_at(self, now: datetime) -> ZoneForecast:
        if self._forecast is None or self._forecast.start != hour_start(now, self._site.tzinfo):
            self._book.forget(now)
            hours = min(max(LIVE_HOURS, self._site.planner.horizon_hours + 1), MAX_HOURS)
            self._forecast = self._book.forecast(now, hours, self._weather())
        return self._forecast

    def _weather(self) -> pd.DataFrame | None:
        file, self._weather_trouble = self._site.forecast.weather, ""
        try:
            return file.table(self._site.tzinfo).frame if file else None
        except InputError as error:
            self._weather_trouble = str(error)
            return None

    def _alarms(self) -> Iterator[Alarm]:
        for zone, watch in self._bursts.items():
            if watch.since and watch.is_likely:
                excess = f"{watch.excess_m3s * 1000:.0f} L/s more than forecast"
                since = f"{watch.since.astimezone(self._site.tzinfo):%H:%M}"
                message = f"Likely burst: zone {zone} has used about {excess} since {since}"
                yield Alarm(f"burst:{zone}", message, "critical")
        if self._weather_trouble:
            yield Alarm("weather", f"The forecast goes without weather: {self._weather_trouble}")


def _states(values: Mapping[str, float]) -> list[tuple[str, float]]:
    return [pair for pair in values.items() if pair[0].endswith(".running")]


def _was_seen(frame: pd.DataFrame, start: datetime, duration_s: int) -> bool:
    """Whether every state that is read at all was read for most of the interval."""
    states = frame[start : start + timedelta(seconds=duration_s)].filter(regex=r"\.running$")
    return bool((states.notna().mean() > 0.8).all())
