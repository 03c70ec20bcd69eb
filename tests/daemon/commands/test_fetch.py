"""`fetch` on a machine of its own, and what the other commands make of a site with a feed."""

import asyncio
import json
import shutil
from datetime import UTC, datetime

import pytest

import hydrohelm
from adapters.feeds.saved import read_saved
from daemon.cli import main
from daemon.control.clock import SteppedClock
from daemon.control.estimation.weather import WeatherStore
from daemon.control.journal.store import Journal
from daemon.control.prices.gathering import priced
from daemon.control.prices.provider import PriceProvider
from daemon.control.records.cycle import Snapshot
from daemon.control.reporting.report import SILENT
from daemon.service.feeds import Feeds
from daemon.site.loading import load_site
from tests.adapters.feeds.replies import HOUR, WEB_PAGE, energy_charts, every_hour_asked, open_meteo
from tests.servers.web import Reply
from tests.towns.build import site_file, site_of
from tests.towns.village import VILLAGE
from twin.errors import InputError

NOON = datetime(2026, 3, 10, 12, tzinfo=UTC)


def price_at(moment):
    return 100 + moment.hour


def with_feeds(folder, web, keys="", weather=False):
    web.answer = lambda asked: (
        every_hour_asked(asked, price_at)
        if "bzn" in asked.query
        else open_meteo(datetime.now(UTC).replace(minute=0, second=0) - HOUR, rain=[1, 2, 3, 4])
    )
    shared = f'url = "{web.url}"{keys}'
    text = f'tariffs.grid.feed = {{ service = "energy-charts", area = "NL", {shared} }}\n'
    place = 'latitude = 52, longitude = 5, quantities = ["rain"]'
    text += f'forecast.feed = {{ service = "open-meteo", {place}, {shared} }}\n' * weather
    return site_file(folder, VILLAGE.network, VILLAGE.toml.replace("control", "advisory") + text)


def command(*words):
    return main(list(map(str, words)))


def test_fetch_needs_only_the_site_file_and_a_daemon_that_calls_nobody_picks_its_files_up(
    tmp_path, web
):
    plant, office = tmp_path / "plant", tmp_path / "office"
    for folder in (plant, office):
        folder.mkdir()
    path = with_feeds(plant, web, ", offline = true", weather=True)
    assert command("fetch", shutil.copy(path, office), "--out", plant) == 0
    site, now, calls = load_site(path), datetime.now(UTC), len(web.asked)
    with Journal(None) as journal:
        provider = PriceProvider(site, journal)
        asyncio.run(Feeds(site, SteppedClock(now), journal, SILENT).poll(provider))
        series = asyncio.run(provider.for_plan(Snapshot(now, {}), None))["grid"]
        assert [p for _, p in series.points] == [price_at(at) / 1000 for at, _ in series.points]
        assert provider.statuses["grid"].known_until > now + 23 * HOUR
        assert WeatherStore(site, journal).at(now)[0]["rain"].tolist() == [1, 2, 3, 4]
        (plant / "site.weather.csv").write_text(WEB_PAGE)
        frame, trouble = WeatherStore(site, journal).at(now)
        assert (len(frame), trouble[:42]) == (4, "The forecast keeps the weather that it had")
        assert WeatherStore(site, journal).at(now + 5 * HOUR)[0] is None
    assert len(web.asked) == calls == 2


def test_a_fetched_file_keeps_its_earlier_days_and_outlives_a_failure(tmp_path, web, capsys):
    path, file = with_feeds(tmp_path, web, ", factor = 10"), tmp_path / "site.prices.grid.csv"
    for day in ("2026-03-10", "2026-03-12"):
        assert command("fetch", path, "--from", day, "--to", day) == 0
    good = file.read_text()
    assert len(hydrohelm.read_series(file)) == 48
    assert "2026-03-10T05:00:00+00:00,1.05\n" in good
    for reply, code in (Reply(WEB_PAGE), 3), (Reply("", 404), 1):
        web.answer = reply
        assert (command("fetch", path), file.read_text()) == (code, good)
    file.write_text("my own notes")
    assert (command("fetch", path), file.read_text()) == (2, "my own notes")
    assert "so it is left alone" in capsys.readouterr().err
    assert command("fetch", site_file(tmp_path, VILLAGE)) == 2


def test_a_file_that_names_no_currency_is_joined_only_to_prices_that_it_agrees_with(tmp_path, web):
    path, file = with_feeds(tmp_path, web, ", factor = 1.25"), tmp_path / "site.prices.grid.csv"
    for price, rows in (("0.125", 72), ("1.25", 48)):
        hours = "".join(f"{NOON + k * HOUR},{price}\n" for k in range(-12, 36))
        file.write_text(f"# hydrohelm fetch, version 1\ntime,price per kWh\n{hours}# end\n")
        web.answer = lambda asked: every_hour_asked(asked, lambda _: 100)
        assert command("fetch", path, "--from", "2026-03-11", "--to", "2026-03-12") == 0
        assert len(read_saved(file).frame) == rows


def fetch_day(path, day):
    return command("fetch", path, "--from", day, "--to", day)


@pytest.mark.parametrize(
    ("damaged", "rows"),
    [
        (lambda text: text.removesuffix("# end\n"), 24),
        (lambda text: text.removesuffix("3\n# end\n"), 23),  # 0.123 would read as 0.12
        (lambda text: text.replace("0.105", "0.1\0\0"), 23),
        (lambda text: text.replace("0.105\n", '"0.105'), 22),
        (lambda text: text.replace("2026-03-10T05", "9026-03-10T05"), 23),
        (lambda text: text.replace("T05", "T04"), 23),
        (lambda text: text + "\0" * 100, 24),
        (lambda text: text.replace("price per kWh", "pr\0"), 0),
        (lambda text: text.replace("in EUR", "in SEK"), 0),
        (lambda text: text.split("time")[0], 0),
    ],
)
def test_a_damaged_file_keeps_its_sound_rows_and_is_itself_kept(
    tmp_path, web, capsys, damaged, rows
):
    path, file = with_feeds(tmp_path, web), tmp_path / "site.prices.grid.csv"
    assert fetch_day(path, "2026-03-10") == 0
    file.write_text(text := damaged(file.read_text()))
    (tmp_path / "site.prices.grid.csv.1").write_text("an earlier copy")
    assert (fetch_day(path, "2026-03-12"), fetch_day(path, "2026-03-12")) == (0, 0)
    assert len(read_saved(file).frame) == rows + 24
    copies = sorted(tmp_path.glob("*.csv.*"))
    assert [copy.read_text() for copy in copies] == ["an earlier copy", text]
    assert capsys.readouterr().err.count(str(copies[1])) == 1


def test_weather_that_is_no_longer_asked_for_is_not_lost(tmp_path, web):
    path = general_feed(tmp_path, "forecast", f'url = "{web.url}"')
    for day, names in (10, "rain,-wind"), (11, "rain,-wind"), (12, "rain,sun"):
        web.answer = f"time,{names}\n2026-03-{day} 00:00,1,2\n2026-03-{day} 01:00,1,\n"
        assert command("fetch", path) == 0
    assert read_saved(tmp_path / "site.weather.csv").frame.count().tolist() == [6, 1]
    [copy] = tmp_path.glob("*.csv.*")
    assert read_saved(copy).frame.count().tolist() == [4, 2]


def test_the_daemon_gathers_weather_and_asks_again_only_for_the_last_days(tmp_path, web):
    site, clock = load_site(with_feeds(tmp_path, web, weather=True)), SteppedClock(NOON)
    site = site.model_copy(update={"tariffs": {}})
    with Journal(None) as journal:
        feeds, provider = Feeds(site, clock, journal, SILENT), PriceProvider(site, journal)
        for rain in (1, 2, 3):
            web.answer = open_meteo(clock.now(), rain=[rain, rain])
            asyncio.run(feeds.poll(provider))
            clock.advance(1800)
        assert WeatherStore(site, journal).at(NOON)[0]["rain"].tolist() == [1, 3, 3]
        assert [asked.query["past_days"] for asked in web.asked] == ["58", "3"]
        web.answer = ""
        for alarms in (set(), {"weather feed"}):
            clock.advance(1800)
            asyncio.run(feeds.poll(provider))
            assert feeds.warnings().keys() == alarms


def first_prices(path):
    schedule = {"Duty": [[0, 1]], "Assist": [[0, 0]]}
    answer = hydrohelm.evaluate(load_site(path), schedule, start=NOON)
    return [price for _, price in answer["prices_per_kwh"]["site"][:2]]


def test_a_plan_fetches_its_day_unless_the_journal_has_it(tmp_path, web, capsys):
    path = with_feeds(tmp_path, web)
    assert first_prices(path) == pytest.approx([0.312, 0.313])
    web.answer = Reply("", 500)
    assert command("plan", path, "--start", "2026-03-10T12:00") == 3
    assert "Energy-Charts NL: HTTP 500" in capsys.readouterr().err
    web.answer, site = energy_charts(NOON, [50, 60] * 3), load_site(path)
    with Journal(path.with_suffix(".sqlite")) as journal:
        asyncio.run(
            Feeds(site, SteppedClock(NOON), journal, SILENT).poll(PriceProvider(site, journal))
        )
    web.asked.clear()
    assert (first_prices(path), web.asked) == (pytest.approx([0.25, 0.26]), [])


def test_check_calls_a_feed_only_when_told_to(tmp_path, web, capsys):
    def findings(*flags):
        code = command("check", path, "--json", *flags)
        return code, {each["code"] for each in json.loads(capsys.readouterr().out)["findings"]}

    path = with_feeds(tmp_path, web)
    assert (findings(), web.asked) == ((0, {"not-fetched"}), [])
    assert (findings("--connect"), len(web.asked)) == ((0, {"no-currency"}), 1)
    path.write_text('currency = "DKK"\n' + path.read_text())
    assert findings("--connect") == (1, {"other-currency", "not-fetched"})
    path.write_text("tariffs.grid.exchange_rates.EUR = 7.46\n" + path.read_text())
    web.answer = lambda asked: every_hour_asked(asked, lambda at: price_at(at) / 1000)
    assert findings("--connect") == (0, {"implausible-prices"})
    web.answer = Reply("", 500)
    assert findings("--connect")[0] == 3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('service = "entsoe", area = "NL"', "entsoe needs token"),
        ('service = "entsoe", area = "DE", token.env = "K"', "did you mean"),
        ('service = "energy-charts", area = "NL", unit = "per_kWh"', "takes no unit"),
        ('service = "octopus", tariff_code = "AGILE"', "like .E-1R-"),
        ('url = "http://127.0.0.1/?d={date}"', "is no blank"),
        ('url = "http://127.0.0.1/?d={day:YYYY}"', "or like %Y"),
        ('url = "http://127.0.0.1/?k={token}"', "or do neither"),
        ('url = "http://127.0.0.1/?api_key=hunter2"', "keep secrets out"),
        ('url = "http://127.0.0.1/", headers.Authorization = "hunter2"', "keep secrets out"),
        ('url = "file:///prices.csv"', "is not a web address"),
    ],
)
def test_a_feed_that_cannot_work_is_refused_by_key(tmp_path, keys, cause):
    with pytest.raises(InputError, match=f"tariffs.grid.feed.*{cause}") as refusal:
        site_of(tmp_path, VILLAGE, f"tariffs.grid.feed = {{ {keys} }}")
    assert "hunter2" not in str(refusal.value)


def test_a_plan_takes_from_the_feed_only_what_is_not_known(tmp_path, web):
    path = with_feeds(tmp_path, web)
    web.answer, site = energy_charts(NOON, [50, 60]), load_site(path)
    with Journal(path.with_suffix(".sqlite")) as journal:
        asyncio.run(
            Feeds(site, SteppedClock(NOON), journal, SILENT).poll(PriceProvider(site, journal))
        )
    web.answer = lambda asked: every_hour_asked(asked, lambda at: 2 * price_at(at))
    assert (first_prices(path), len(web.asked)) == (pytest.approx([0.25, 0.26]), 2)


def general_feed(folder, place, keys):
    toml = VILLAGE.toml.replace("control", "advisory")
    return site_file(folder, VILLAGE.network, f"{toml}{place}.feed = {{ {keys} }}\n")


@pytest.mark.parametrize("other", ["", "7"])
def test_a_day_whose_prices_are_still_blank_does_not_cost_the_day_before(tmp_path, web, other):
    def answer(asked):
        cells = "50,7" if asked.path.endswith("10") else f",{other}"
        return "time,EUR/MWh,MW\n" + "".join(f"{asked.path[1:]} 0{h}:00,{cells}\n" for h in "012")

    web.answer = answer
    path = general_feed(tmp_path, "tariffs.grid", f'url = "{web.url}/{{day}}", column = "EUR/MWh"')
    assert command("fetch", path, "--from", "2026-03-10", "--to", "2026-03-11") == 0
    assert len(hydrohelm.read_series(tmp_path / "site.prices.grid.csv")) == 3


def test_a_day_that_fails_does_not_cost_the_day_before_and_is_told_of(tmp_path, web, capsys):
    good = "time,EUR/MWh\n" + "".join(f"2026-03-10 0{hour}:00,50\n" for hour in "012")
    web.answer = lambda asked: good if asked.path.endswith("10") else Reply("no", status=403)
    path = general_feed(tmp_path, "tariffs.grid", f'url = "{web.url}/{{day}}"')
    assert command("fetch", path, "--from", "2026-03-10", "--to", "2026-03-11") == 3
    assert "HTTP 403" in capsys.readouterr().err
    assert len(hydrohelm.read_series(tmp_path / "site.prices.grid.csv")) == 3


def test_prices_that_look_wrong_are_refused_outside_the_daemon(tmp_path, web):
    site = load_site(with_feeds(tmp_path, web))
    web.answer = lambda asked: every_hour_asked(asked, lambda at: 1000 * price_at(at))
    with pytest.raises(InputError, match="look wrong"):
        priced(site, NOON)


def test_weather_with_its_quantity_blank_is_an_empty_reply(tmp_path, web):
    web.answer = "time,rain,wind\n2026-03-10 00:00,,1\n2026-03-10 01:00,,2\n"
    path = general_feed(tmp_path, "forecast", f'url = "{web.url}", quantities = ["rain"]')
    assert (command("fetch", path), list(tmp_path.glob("*.weather.csv"))) == (1, [])
