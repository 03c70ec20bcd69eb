"""The daemon on a feed that is late, then broken, then mended, while the clocks go back."""

import io
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from daemon.control.loop import Loop
from daemon.control.reporting.logs import make_logger
from daemon.service.feeds import Feeds
from tests.adapters.feeds.replies import HOUR, NOTHING_YET, WEB_PAGE, entsoe
from tests.rigs import alarms, asynchronous, in_remote
from tests.servers.web import Reply
from tests.towns.build import rig_of
from tests.towns.village import VILLAGE

ZONE, FEE, SECRET = ZoneInfo("Europe/Amsterdam"), 0.2, "0f1e2d3c-feed-key"
SATURDAY, SUNDAY, MONDAY, TUESDAY = (date(2026, 10, day) for day in range(24, 28))
SITE = """
timezone = "Europe/Amsterdam"
planner = { horizon_hours = 24, hydraulic_step_minutes = 15 }
live = { dispatch_s = 300, follow_s = 600, replan_min = 360, plan_life_min = 720, off_course_m = 1 }
tariffs.grid.feed = { service = "entsoe", area = "NL", token.env = "FEED_KEY" }
"""


def at(day, hour, minute=0):
    return datetime.combine(day, time(hour, minute), ZONE).astimezone(UTC)


def hours_of(day):
    start = at(day, 0)
    return [start + k * HOUR for k in range((at(day + timedelta(days=1), 0) - start) // HOUR)]


def true_prices(day):
    """A MWh. No two hours are alike, and Sunday has a spike, a zero and negative prices."""
    prices = [60 + day.day * 3.01 + k * 37 % 50 for k in range(len(hours_of(day)))]
    if day == SUNDAY:
        prices[12:15], prices[19] = [0, -35.5, -80], 2900
    return [round(price, 2) for price in prices]


class Market:
    """It notes which days it has truly delivered, and when. That is all that the judge knows."""

    def __init__(self, clock):
        self.clock, self.delivered, self.calls = clock, {}, []

    def __call__(self, asked):
        now = self.clock.now()
        self.calls.append(now)
        if asked.query["securityToken"] != SECRET:
            return Reply("", 401)
        if now < at(SATURDAY, 13):
            return self.deliver(SATURDAY)
        if now < at(SATURDAY, 16):
            return NOTHING_YET
        if now < at(SUNDAY, 13):
            return self.deliver(SUNDAY)  # and no longer Saturday
        if now < at(SUNDAY, 14):
            return Reply(f"no route to {asked.target}", 502)
        if now < at(SUNDAY, 17):
            return WEB_PAGE
        if now < at(SUNDAY, 20):
            return Reply("", 429, retry_after=3 * 3600)
        if now < at(MONDAY, 1):
            return entsoe((at(MONDAY, 0), [round(1000 * p) for p in true_prices(MONDAY)]))
        return self.deliver(MONDAY, *[TUESDAY] * (now >= at(MONDAY, 13)))

    def deliver(self, *days):
        for day in days:
            self.delivered.setdefault(day, self.clock.now())
        return entsoe(*((at(day, 0), true_prices(day)) for day in days))

    def best_known(self, moment, now):
        """That hour's own price; else that of its clock time on the latest day delivered."""
        local = moment.astimezone(ZONE)
        day = max(d for d, when in self.delivered.items() if when <= now and d <= local.date())
        if day != local.date():
            moment = at(day, local.hour)
        return true_prices(day)[(moment - at(day, 0)) // HOUR] / 1000


@asynchronous
async def test_every_plan_uses_the_best_prices_known_at_its_time(tmp_path, web, monkeypatch):
    monkeypatch.setenv("FEED_KEY", SECRET)
    mirror = {"tariffs": {"grid": {"feed": {"url": web.url}}}}
    raised, log = {}, io.StringIO()
    wired = partial(Loop, warnings=lambda _: feeds.warnings())  # as the service does
    monkeypatch.setattr("daemon.simulation.rig.Loop", wired)
    async with rig_of(
        tmp_path, VILLAGE, SITE, mirror, start=at(SATURDAY, 0), evaluations=200
    ) as rig:
        web.answer = market = Market(rig.clock)
        while (now := rig.clock.now()) < at(TUESDAY, 0):
            if now in (at(SATURDAY, 0), at(SUNDAY, 15), at(SUNDAY, 18)):
                await rig.kill()
                await rig.start()
                feeds = Feeds(rig.site, rig.clock, rig.journal, make_logger(rig.site, log))
            if not now.minute:
                await rig.loop.prices.look(now)
            await feeds.poll(rig.loop.prices)
            await rig.tick()
            for key in alarms(rig):
                raised.setdefault(key, []).append(now)
        assert in_remote(rig) == {"Duty", "Assist"}
        plans = [rig.journal.plan(number) for number in rig.journal.plan_times()]
        journal = b"".join(path.read_bytes() for path in rig.journal_path.parent.iterdir())

    assert list(market.delivered) == [SATURDAY, SUNDAY, MONDAY, TUESDAY]
    times = [plan.starts_at for plan in plans]
    assert set(market.delivered.values()) <= set(times)  # each day's prices led to a plan at once
    assert max(b - a for a, b in pairwise([*times, now])) <= 6 * HOUR
    for plan in plans:
        steps = plan.answer.prices_per_kwh["site"]
        for second in range(0, 86_400, 300):
            used = [price for from_s, price in steps if from_s <= second][-1]
            best = market.best_known(plan.starts_at + timedelta(seconds=second), plan.starts_at)
            assert used == pytest.approx(FEE + best), (plan.starts_at, second)

    def spells(key):
        starts = [t for t in raised[key] if t - timedelta(minutes=5) not in raised[key]]
        ends = [t + timedelta(minutes=5) for t in raised[key]]
        return list(zip(starts, [t for t in ends if t not in raised[key]], strict=True))

    late, mended = (at(SATURDAY, 15), at(SATURDAY, 16)), at(MONDAY, 1)
    assert spells("prices overdue:grid") == [late, (at(SUNDAY, 15), mended)]
    assert spells("prices held:grid") == [(at(SUNDAY, 20), mended)]
    assert not {"planner", "handed back", "infeasible"} & raised.keys()
    assert [t for t in market.calls if at(SUNDAY, 17) < t < at(SUNDAY, 20)] == []
    assert spells("feed:grid") == [(at(SUNDAY, 13, 5), at(SUNDAY, 20))]
    assert "HTTP 502" in log.getvalue()
    assert b"HTTP 502" in journal
    assert SECRET not in log.getvalue()
    assert SECRET.encode() not in journal
