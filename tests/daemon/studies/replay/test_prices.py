import asyncio

import pytest

from daemon.control.journal.store import Journal
from daemon.control.prices.provider import PriceProvider
from daemon.site.derived.paths import journal_path
from tests.adapters.feeds.replies import WEB_PAGE, every_hour_asked
from tests.daemon.studies.replay.recorded import FIRST, dear_days, first_span, recorded_site
from tests.towns.build import site_of
from tests.towns.two_zones import MONDAY, TWO_ZONES
from twin.errors import InputError


def replayed_prices(site):
    return [
        round(p * 1000) for at, p in first_span(site).prices["grid"].points if at.date() == FIRST
    ]


def seen_by_a_daemon(site):
    with Journal(journal_path(site)) as journal:
        asyncio.run(PriceProvider(site, journal).look(MONDAY))


def test_the_journal_has_the_days_that_the_file_has_lost_but_overrules_no_file(tmp_path, recording):
    site, day = recorded_site(tmp_path, recording), dear_days().tolist()[:24]
    seen_by_a_daemon(site)
    for text in (dear_days()[96:].to_csv(), WEB_PAGE):
        (tmp_path / "prices.csv").write_text(text)
        assert replayed_prices(site) == day
    (dear_days() + 1).to_csv(tmp_path / "prices.csv")
    assert replayed_prices(site) == [price + 1 for price in day]


def test_prices_that_the_daemon_held_back_are_not_replayed(tmp_path, recording):
    seen_by_a_daemon(site := recorded_site(tmp_path, recording, dear_days() * 1000))
    with pytest.raises(InputError, match="the daemon held back prices of 50 to 250"):
        first_span(site)


def test_a_feed_is_asked_once_for_the_days_replayed(tmp_path, recording, web):
    web.answer = lambda asked: every_hour_asked(asked, lambda at: at.hour)
    recording.to_csv(tmp_path / "history.csv")
    feed = {"service": "energy-charts", "area": "NL", "url": web.url}
    keys = {"history": {"files": [{"file": "history.csv"}]}, "tariffs": {"grid": {"feed": feed}}}
    assert replayed_prices(site_of(tmp_path, TWO_ZONES, keys)) == list(range(24))
    assert len(web.asked) == 1
