"""From a price file or a feed to the prices that are billed: ends, currencies and placeholders."""

import json
from datetime import UTC, datetime

import pytest

from daemon.cli import main
from daemon.control.prices.gathering import series_for
from daemon.site.loading import load_site
from daemon.studies.history.columns import read_files
from tests.adapters.feeds.replies import HOUR, every_hour_asked
from tests.towns.build import site_file, site_of
from tests.towns.two_zones import TWO_ZONES
from twin.errors import InputError

START = datetime(2026, 6, 14, tzinfo=UTC)


def site_with(folder, text=None, currency="", **tariff):
    if text is not None:
        (folder / "prices.csv").write_text(text + "\n", encoding="utf-8")
        tariff["prices"] = {"file": "prices.csv", **tariff.get("prices", {})}
    return site_of(folder, TWO_ZONES, {"currency": currency, "tariffs": {"grid": tariff}})


def billed(site):
    """Each known period's hours from START, and its price a MWh."""
    found = series_for(site, "grid", START, START + 24 * HOUR).periods
    zero = START.timestamp()
    return [((a - zero) / 3600, (b - zero) / 3600, round(1000 * p, 6)) for a, b, p in found]


SPANS = [(0, 1, 60), (1, 2, 55), (2, 9, 0), (9, 10, 70), (10, 10.25, 80), (11, 12, 90)]


def spans_as(heading, form):
    def row(first, last, price):
        start, end = (START + hours * HOUR for hours in (first, last))
        minutes, tick = round(60 * (last - first)), HOUR / 3600
        return f"{form.format(s=start, e=end, last=end - tick, m=minutes)},{price}"

    return "\n".join([f"{heading},price (EUR/MWh)", *(row(*span) for span in SPANS)])


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("start,end", "{s:%FT%T%z},{e:%FT%T%z}"),
        ("valid_to,valid_from", "{e:%F %R},{s:%F %R}"),
        ("Von,Bis", "{s:%d.%m.%Y %T},{last:%d.%m.%Y %T}"),
        ("Start Date,Start Time,End Date,End Time", "{s:%F,%R},{e:%F,%R}"),
        ("MTU", "{s:%F %R} - {e:%F %R}"),
        ("Date,Hours", "{s:%F},{s:%R}-{e:%R}"),
        ("Dato,Fra,Til", "{s:%F},{s:%R},{e:%R}"),
        ("time,Duration (min)", "{s:%F %R},{m}"),
        ("time,res", "{s:%F %R},PT{m}M"),
        ("Period end,Dauer", "{e:%F %R},{m} min"),
    ],
)
def test_a_price_holds_for_as_long_as_its_row_says(tmp_path, heading, form):
    assert billed(site_with(tmp_path, spans_as(heading, form))) == SPANS


def test_a_feeds_stated_ends_last_through_the_fetched_file(tmp_path, web):
    web.answer = spans_as("start,end", "{s:%F %R},{e:%F %R}")
    feed = f'tariffs.grid.feed = {{ url = "{web.url}", offline = true }}'
    path = site_file(tmp_path, TWO_ZONES.network, feed)
    for _ in range(2):
        assert main(["fetch", str(path)]) == 0
        assert billed(load_site(path)) == SPANS


def test_periods_that_overlap_are_refused(tmp_path):
    rows = "2026-06-14 00:00,2026-06-15 00:00,1\n2026-06-14 17:00,2026-06-14 19:00,9"
    with pytest.raises(InputError, match="overlaps the next"):
        billed(site_with(tmp_path, f"from,to,EUR/MWh\n{rows}"))


def hourly(heading, *cells):
    return "\n".join([heading, *(f"{START + k * HOUR:%F %R},{c}" for k, c in enumerate(cells))])


IN_EUROS = [
    hourly("time,price (EUR/MWh)", 50, 60),
    hourly("time,SpotPriceEUR", 50, 60),
    hourly("time,price,Währung", "50,EUR", "60,EUR"),
    hourly("time,price", "€50", "60 €"),
    hourly("Currency: Euro\ntime,price", 50, 60),
    json.dumps({"currency": "EUR", "data": {f"{START}": 50, f"{START + HOUR}": 60}}),
]


@pytest.mark.parametrize("text", IN_EUROS, ids=range(len(IN_EUROS)))
def test_euros_are_never_billed_as_kronor(tmp_path, text):
    unit = {"unit": "per_MWh"}
    for currency in ("SEK", "kr"):
        with pytest.raises(InputError, match=f"in EUR, .* {currency}.*exchange_rates"):
            billed(site_with(tmp_path, text, currency, prices=unit))
    site = site_with(tmp_path, text, "SEK", prices=unit, exchange_rates={"EUR": 11})
    assert billed(site) == [(0, 1, 550), (1, 2, 660)]
    assert billed(site_with(tmp_path, text, "€", prices=unit)) == [(0, 1, 50), (1, 2, 60)]


def test_recorded_prices_are_held_to_the_sites_currency_too(tmp_path):
    (tmp_path / "scada.csv").write_text(hourly("time,grid.price (EUR/MWh)", 50, 60))
    history = {"currency": "SEK", "history": {"files": [{"file": "scada.csv"}]}}
    with pytest.raises(InputError, match="exchange_rates"):
        read_files(site_of(tmp_path, TWO_ZONES, history))
    site = site_of(tmp_path, TWO_ZONES, history, "tariffs.grid.exchange_rates.EUR = 10")
    assert read_files(site)[0][0]["grid.price"].tolist() == pytest.approx([0.5, 0.6])


def test_a_sign_that_several_currencies_share_fits_each_of_them(tmp_path):
    assert billed(site_with(tmp_path, hourly("time,$/MWh", 50, 60), "AUD"))[0] == (0, 1, 50)
    assert billed(site_with(tmp_path, hourly("time,öre/kWh", 50, 60), "SEK"))[0] == (0, 1, 500)
    for unit in ("$/MWh", "ct/kWh"):
        with pytest.raises(InputError, match="exchange_rates"):
            billed(site_with(tmp_path, hourly(f"time,{unit}", 50, 60), "SEK"))


def test_one_series_in_two_currencies_is_refused(tmp_path):
    with pytest.raises(InputError, match="both EUR and PLN"):
        billed(site_with(tmp_path, hourly("time,per MWh,currency", "50,EUR", "210,PLN")))


def test_a_factor_of_vats_size_converts_no_currency(tmp_path, web):
    web.answer = lambda asked: every_hour_asked(asked, lambda _: 100)
    feed = {"service": "energy-charts", "area": "SE3", "url": web.url}
    with pytest.raises(InputError, match="exchange_rates"):
        billed(site_with(tmp_path, None, "SEK", feed=feed | {"factor": 1.25}))
    both = site_with(tmp_path, None, "SEK", feed=feed | {"factor": 1.25}, exchange_rates={"EUR": 8})
    in_one = site_with(tmp_path, None, "SEK", feed=feed | {"factor": 10})
    assert billed(both)[0][2] == billed(in_one)[0][2] == 1000


@pytest.mark.parametrize("factor", [0.5, 2.2])
def test_a_share_or_a_markup_is_no_rate_of_exchange(tmp_path, web, factor):
    web.answer = lambda asked: every_hour_asked(asked, lambda _: 100)
    feed = {"service": "energy-charts", "area": "SE3", "url": web.url, "factor": factor}
    with pytest.raises(InputError, match=r"exchange_rates.*out of the feed's factor"):
        billed(site_with(tmp_path, None, "SEK", feed=feed))
    site = site_with(tmp_path, None, "SEK", feed=feed, exchange_rates={"EUR": 10})
    assert billed(site)[0][2] == 1000 * factor


def test_a_rate_needs_the_sites_currency_and_is_given_only_once(tmp_path):
    feed = {"service": "energy-charts", "area": "SE3", "factor": 11.2}
    with pytest.raises(InputError, match="exchange_rates: needs the site's currency"):
        site_with(tmp_path, hourly("time,EUR/MWh", 50), exchange_rates={"EUR": 11.2})
    with pytest.raises(InputError, match=r"feed.factor: .*would convert the prices twice"):
        site_with(tmp_path, None, "SEK", feed=feed, exchange_rates={"EUR": 11.2})


def test_a_site_without_a_currency_never_adds_two(tmp_path, web):
    web.answer = lambda asked: every_hour_asked(asked, lambda _: 100)
    feed = {"service": "energy-charts", "area": "SE3", "url": web.url}
    assert billed(site_with(tmp_path, hourly("time,€/MWh", 50, 60), feed=feed))
    with pytest.raises(InputError, match=r"in EUR, but those of prices.csv are in SEK"):
        billed(site_with(tmp_path, hourly("time,SEK/MWh", 500, 600), feed=feed))


def test_a_day_of_zeros_is_no_price_unless_the_site_says_so(tmp_path, caplog):
    text = hourly("time,EUR/MWh", *[50] * 10, *[0] * 7, *[50] * 7, *[0] * 24)
    assert billed(site_with(tmp_path, text))[-1] == (23, 24, 50)
    assert "exactly 0" in caplog.text
    assert len(billed(site_with(tmp_path, text, plausible_per_kwh=[0, 1]))) == 48
    surcharge = hourly("time,EUR/MWh", *[0] * 41, 900, 900, *[0] * 29)
    assert len(billed(site_with(tmp_path, surcharge))) == 72


def test_a_price_files_missing_settings_are_named_at_once(tmp_path):
    text = "time;FR;NL\n06/07/2026 00:00;1,234;2,345\n06/07/2026 01:00;1,235;2,346"
    with pytest.raises(InputError, match=r"(?s)day_first.*decimal.*set column.*set unit"):
        billed(site_with(tmp_path, text))
