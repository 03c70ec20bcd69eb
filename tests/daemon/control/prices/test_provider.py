import asyncio
import os
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.ports import UnreachableError
from daemon.control.conditions import series_in, with_series
from daemon.control.journal.database import decode, encode
from daemon.control.journal.store import Journal
from daemon.control.operators import OperatorInterface
from daemon.control.prices.intake import take_offer
from daemon.control.prices.provider import PriceProvider
from daemon.control.records.cycle import PlanRequest, Snapshot
from daemon.site.derived.price_files import Offer
from tests.adapters.feeds.replies import HOUR, WEB_PAGE
from tests.towns.build import site_of
from tests.towns.village import VILLAGE
from twin.billing.periods import Period
from twin.billing.prices import PriceSeries
from twin.errors import InputError, PlannerError

MIDNIGHT = datetime(2026, 3, 10, tzinfo=UTC)
TODAY, TOMORROW = [100.5 + hour for hour in range(24)], [200.5 + hour for hour in range(24)]
FILE = 'tariffs.grid.prices.file = "prices.csv"'
TAG = """
opcua.plc = { url = "opc.tcp://127.0.0.1:1", node_template = "nsu=urn:t;s={signal}" }
tags.grid.price = {}
"""


def table(prices, first_hour=0):
    rows = (f"{MIDNIGHT + HOUR * (first_hour + k):%F %R},{p}\n" for k, p in enumerate(prices))
    return "time,EUR/MWh\n" + "".join(rows)


class Station:
    """A site's journal, and a daemon's price provider on it."""

    def __init__(self, folder, journal):
        self.folder, self.journal, self.file = folder, journal, folder / "prices.csv"
        self.history = None

    def start(self, *changes):
        self.site = site_of(self.folder, VILLAGE, "planner.horizon_hours = 24", *changes or [FILE])
        self.provider = PriceProvider(self.site, self.journal)

    def known(self, hour=12, **values):
        """What a plan at that hour would get, a MWh by the hour at which each begins."""
        snapshot = Snapshot(MIDNIGHT + hour * HOUR, {f"{k}.price": v for k, v in values.items()})
        self.series = asyncio.run(self.provider.for_plan(snapshot, self.history))["grid"]
        return {(at - MIDNIGHT) / HOUR: round(p * 1000, 6) for at, p in self.series.points}

    @property
    def alarms(self):
        return {key.removesuffix(":grid") for key in self.provider.warnings()}


@pytest.fixture
def station(tmp_path):
    with Journal(None) as journal:
        station = Station(tmp_path, journal)
        station.file.write_text(table(TODAY))
        station.start()
        yield station


def test_tomorrows_prices_in_place_of_todays_are_added_and_ask_for_a_plan(station):
    station.known()
    before = station.file.stat()
    station.file.write_text(table(TOMORROW, 24))
    os.utime(station.file, ns=(before.st_atime_ns, before.st_mtime_ns))  # as `cp -p` may
    assert not station.provider.has_news
    asyncio.run(station.provider.look(MIDNIGHT + 12 * HOUR))
    assert station.provider.has_news
    assert station.known() == dict(enumerate(TODAY + TOMORROW))
    assert not station.provider.has_news


@pytest.mark.parametrize("text", [WEB_PAGE, "", "time,EUR/MWh\n", "any text", "\0" * 50, None])
def test_a_bad_file_costs_no_price_even_at_a_start_and_is_an_alarm_until_mended(station, text):
    station.known()
    station.file.unlink() if text is None else station.file.write_text(text)
    for _ in range(2):
        assert station.known() == dict(enumerate(TODAY))
        assert station.alarms == {"price file"}
        station.start()
    station.file.write_text(table(TODAY))
    station.known()
    assert not station.alarms


def test_with_no_price_ever_known_the_planner_is_told_why(station):
    station.file.write_text(WEB_PAGE)
    with pytest.raises(PlannerError, match=r"no price is known .*prices.csv: is a web page"):
        station.known()
    assert not station.provider.has_news


def test_a_file_cut_at_any_byte_changes_no_price_and_adds_no_wrong_one(station):
    station.known()
    right, text = dict(enumerate(TODAY + TOMORROW)), table(TODAY[22:] + TOMORROW[:2], 22)
    for length in range(len(table(TODAY[:1])) - 9, len(text) + 1):
        station.file.write_text(text[:length])
        assert dict(enumerate(TODAY)).items() <= station.known().items() <= right.items(), length
    assert len(station.known()) == 26


def test_a_whole_day_needs_no_line_end(station):
    station.file.write_text(table([*TODAY[:23], 9]).strip())
    assert station.known()[23] == 9


def test_prices_in_the_wrong_unit_are_held_back_until_right_ones_come(station):
    station.known()
    station.file.write_text(table([1000 * price for price in TODAY + TOMORROW]))
    for _ in range(2):
        assert station.known() == dict(enumerate(TODAY))
        assert "100.5 to 223.5 a kWh" in station.provider.warnings()["prices held:grid"]
        station.start()
    station.file.write_text(table(TODAY + TOMORROW))
    assert station.known() == dict(enumerate(TODAY + TOMORROW))
    assert not station.alarms


def test_an_operator_accepts_just_the_prices_shown_and_they_are_not_held_again(station):
    interface, dear = (
        OperatorInterface(station.site, station.journal),
        [70 * price for price in TOMORROW],
    )
    interface.now = lambda: MIDNIGHT + 12 * HOUR
    station.known()
    keys = []
    for prices in (dear[::-1], dear):
        station.file.write_text(table(prices, 24))
        station.known()
        keys.append(interface.prices()[0].held.key)
    with pytest.raises(InputError, match="no longer held back"):
        interface.accept_prices("ann", "grid", keys[0])
    interface.accept_prices("ann", "grid", keys[1])
    station.start()
    assert station.known() == dict(enumerate(TODAY + dear))
    assert not station.alarms
    assert [(entry.who, entry.reason) for entry in station.journal.audit()] == [
        ("ann", "accept prices")
    ]


def test_a_sites_own_bounds_replace_the_judgement(station):
    station.file.write_text(table([1000 * price for price in TODAY]))
    with pytest.raises(PlannerError, match="held back"):
        station.known()
    station.start(FILE, "tariffs.grid.plausible_per_kwh = [0, 123]")
    assert list(station.known()) == list(range(23))
    assert station.alarms == {"prices held"}


def test_tomorrows_prices_are_overdue_two_hours_after_their_time_and_until_they_come(station):
    for hour, alarms in (14.9, set()), (15, {"prices overdue"}), (25, {"prices overdue"}):
        station.known(hour)
        assert station.alarms == alarms
    assert "Wed 11 Mar" in station.provider.warnings()["prices overdue:grid"]
    station.file.write_text(table(TOMORROW[:23], 24))  # the market's day ends an hour earlier
    station.known(25)
    assert not station.alarms
    station.start(FILE, "tariffs.grid.day_ahead = false")
    station.known(100)
    assert not station.alarms


class Historian:
    def __init__(self, prices):
        self.prices = pd.Series(prices, pd.date_range(MIDNIGHT, periods=len(prices), freq="h"))

    async def history(self, signals, start, end):
        if self.prices is None:
            raise UnreachableError("down")
        return dict.fromkeys(signals, self.prices[start:end] / 1000)


def test_a_historians_prices_outlive_its_outage_and_a_restart_and_overrule_a_file(station):
    station.history = Historian(TOMORROW)
    station.start(FILE, TAG)
    station.known()
    station.history.prices = None
    station.file.write_text(table(TODAY + TODAY[:3]))
    station.start(FILE, TAG)
    assert station.known(12, grid=0.2125) == dict(enumerate(TOMORROW + TODAY[:3]))
    station.start(FILE)
    assert station.known() == dict(enumerate(TODAY + TODAY[:3]))


def test_only_a_tag_that_has_given_prices_ahead_can_be_overdue(station):
    station.start(TAG)
    station.known(1, grid=0.1)
    assert station.known(16, grid=0.2) == {1: 100, 16: 200}
    assert not station.alarms
    station.history = Historian(TODAY)
    station.known(16)
    assert station.alarms == {"prices overdue"}


def test_a_tags_readings_in_a_journal_without_prices_still_stand_in(station):
    for hour in (1, 2):
        station.journal.add_readings(Snapshot(MIDNIGHT + hour * HOUR, {"grid.price": hour / 10}))
    station.start(TAG)
    assert station.known(12, grid=0.3) == {1: 100, 2: 200, 12: 300}


def test_old_prices_are_forgotten_but_never_the_last_that_can_stand_in(station):
    for day in (0, 20):
        station.file.write_text(table(TODAY, 24 * day))
        station.known(24 * day)
    later = MIDNIGHT + timedelta(days=400)
    station.journal.forget(later, later)
    assert len(station.journal.prices.periods("grid")) == 24
    assert list(station.known(24 * 400).values()) == TODAY


OFFERS = st.tuples(
    st.integers(0, 20),
    st.sampled_from([1, 2, 4]),
    st.lists(st.sampled_from([0.1, 0.2, -0.1, None]), max_size=6),
)


def test_offers_at_any_resolution_merge_so_that_the_latest_counts_at_every_time(station):
    first_s = int(MIDNIGHT.timestamp())

    @settings(derandomize=True, max_examples=60, deadline=None)
    @given(st.lists(OFFERS, max_size=5))
    def check(offers):
        right = {0: 0.3}
        with Journal(None) as journal:
            for first, length, prices in [(0, 1, [0.3]), *offers]:
                spans = {first + k * length: p for k, p in enumerate(prices) if p is not None}
                right |= {q: price for k, price in spans.items() for q in range(k, k + length)}
                periods = [
                    Period(first_s + 900 * k, first_s + 900 * (k + length), p)
                    for k, p in spans.items()
                ]
                take_offer(station.site, journal, "grid", Offer("file", "", periods), MIDNIGHT)
            kept = journal.prices.periods("grid")
        request = with_series(
            PlanRequest(Snapshot(MIDNIGHT, {})), {"grid": PriceSeries.of_periods(kept)}
        )
        periods = series_in(decode(PlanRequest, encode(request)))["grid"].periods
        found = [((s - first_s) // 900, p) for a, b, p in periods for s in range(a, b, 900)]
        assert found == sorted(right.items())

    check()


def test_a_price_that_a_stronger_source_confirms_is_no_longer_the_files_to_change(station):
    station.start(FILE, TAG)
    station.known()
    station.history = Historian(TODAY)
    revision = station.journal.prices.revision()
    station.known()
    assert station.journal.prices.revision() == revision  # nothing to plan anew for
    station.history.prices = None
    station.file.write_text(table(TOMORROW))
    assert station.known() == dict(enumerate(TODAY))
    assert station.provider.statuses["grid"].sources == ["the tag grid.price"]


def test_a_last_price_that_has_since_come_whole_is_not_overruled_by_a_cut_one(station):
    for text in (table(TODAY).strip(), table(TODAY), table(TODAY)[:-4]):
        station.file.write_text(text)
        assert station.known()[23] == TODAY[23]
