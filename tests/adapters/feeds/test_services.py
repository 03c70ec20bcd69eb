import asyncio
import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.feeds.energy_charts import EnergyCharts
from adapters.feeds.entsoe import AREAS, Entsoe
from adapters.feeds.fetching import fetch
from adapters.feeds.general import General
from adapters.feeds.octopus import Octopus
from adapters.feeds.open_meteo import OpenMeteo
from adapters.feeds.saved import read_saved, saved_text
from adapters.feeds.service import PRICE, FeedData, FeedError, Query
from adapters.files.layout import Layout
from adapters.files.table import NotPublishedError
from daemon.site.sections.feeds import PriceFeed
from tests.adapters.feeds import replies
from tests.adapters.feeds.replies import HOUR, NOTHING_YET, WEB_PAGE, octopus_rate
from tests.servers.web import Reply
from twin.errors import InputError

START = datetime(
    2026, 10, 23, 22, tzinfo=UTC
)  # midnight in Berlin, a day before the clocks go back
END = START + 49 * HOUR
BERLIN, AGILE = ZoneInfo("Europe/Berlin"), "E-1R-AGILE-24-10-01-C"
SERVICES = {
    "entsoe": lambda url: Entsoe("NL", url=url),
    "energy-charts": lambda url: EnergyCharts("NL", url),
    "octopus": lambda url: Octopus(AGILE, url),
    "open-meteo": lambda url: OpenMeteo(52.5, 13.4, ("rain",), url),
    "general": lambda url: General(url, UTC, Layout(), is_of_prices=True, unit="per_MWh"),
}


def fetched(service, start=START, end=END, token=""):
    return asyncio.run(fetch(service, start, end, token))


def by_hour(page, column=PRICE):
    return {(at - START) / HOUR: round(value, 9) for at, value in page.frame[column].items()}


def test_entsoe_is_asked_for_the_zones_code_and_its_omitted_points_repeat(web):
    web.answer = replies.entsoe((START, [50, 50, -4]))
    page = fetched(Entsoe("DE-LU", url=web.url), token="k3y")
    assert (by_hour(page), page.currency) == ({0: 0.05, 1: 0.05, 2: -0.004}, "EUR")
    assert web.asked[0].query == {
        "documentType": "A44",
        "in_Domain": "10Y1001A1001A82H",
        "out_Domain": "10Y1001A1001A82H",
        "periodStart": "202610232200",
        "periodEnd": "202610252300",
        "securityToken": "k3y",
    }


TWICE = [(START, 5), (START + HOUR, 6), (START + HOUR, 7)]
WITH_TWO_PRICES = {
    "entsoe": replies.entsoe(*((at, [10 * cents]) for at, cents in TWICE)),
    "energy-charts": {"unix_seconds": [at.timestamp() for at, _ in TWICE], "price": [50, 60, 70]},
    "octopus": {"results": [octopus_rate(at, at + HOUR / 2, pence) for at, pence in TWICE]},
}


@pytest.mark.parametrize("name", WITH_TWO_PRICES)
def test_two_prices_for_one_period_lose_only_that_period(web, name):
    web.answer = WITH_TWO_PRICES[name]
    page = fetched(SERVICES[name](web.url))
    assert by_hour(page) == {0: 0.05}
    assert "two prices for 2026-10-23 23:00 UTC" in str(page.trouble)


def test_entsoes_feed_takes_the_setting_that_its_message_advises(web):
    web.answer = WITH_TWO_PRICES["entsoe"]
    keys = {"service": "entsoe", "area": "NL", "token": {"env": "K"}, "url": web.url}
    page = fetched(PriceFeed.model_validate(keys | {"duplicates": "last"}).adapter(UTC))
    assert (by_hour(page), page.trouble) == ({0: 0.05, 1: 0.07}, None)


def test_entsoes_ban_is_sat_out(web):
    web.answer = Reply("Max allowed requests per minute is 400", 429)
    with pytest.raises(FeedError) as failure:
        fetched(SERVICES["entsoe"](web.url))
    assert failure.value.wait_s == 600


def test_a_reply_that_counts_more_rows_than_it_holds_says_so(web):
    web.answer = {"total": 192, "limit": 1, "records": [{"time": f"{START}", "price": 5}]}
    page = fetched(SERVICES["general"](web.url))
    assert by_hour(page) == {0: 0.005}
    assert "191 more rows" in str(page.trouble)


def test_each_zones_code_has_its_check_character():
    alphabet = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"
    for code in AREAS.values():
        weighted = sum(alphabet.index(c) * (16 - k) for k, c in enumerate(code[:15]))
        assert alphabet[36 - (weighted - 1) % 37] == code[15], code


def test_a_long_time_is_asked_for_in_parts_and_an_empty_part_spoils_no_other(web):
    def answer(asked):
        start = datetime.strptime(asked.query["periodStart"] + "Z", "%Y%m%d%H%M%z")
        return NOTHING_YET if len(web.asked) == 2 else replies.entsoe((start, [len(web.asked)]))

    web.answer = answer
    page = fetched(Entsoe("NL", url=web.url), end=START + timedelta(days=50))
    assert by_hour(page) == {0: 0.001, 40 * 24: 0.003}


def test_energy_charts_is_in_euros_a_mwh_and_a_null_is_a_gap(web):
    web.answer = replies.energy_charts(START, [80, None, 0], 900) | {"unit": "No Unit"}
    assert by_hour(fetched(EnergyCharts("DK1", web.url))) == {0: 0.08, 0.5: 0}
    times = {"start": "2026-10-23T22:00Z", "end": "2026-10-25T23:00Z"}
    assert web.asked[0].query == {"bzn": "DK1", **times}


def test_octopus_comes_in_pages_newest_first_and_a_long_rate_fills_its_half_hours(web):
    newest = [
        octopus_rate(START + HOUR, None, 30, "DIRECT_DEBIT"),
        octopus_rate(START + HOUR, None, 33, "NON_DIRECT_DEBIT"),
    ]
    oldest = [octopus_rate(START - 9 * HOUR, START + HOUR, -2.5)]
    web.answer = lambda asked: (
        {"results": oldest, "next": None}
        if "page" in asked.query
        else {"results": newest, "next": f"{web.url}{asked.target}&page=2"}
    )
    page = fetched(Octopus(AGILE, web.url), end=START + 2 * HOUR)
    assert (by_hour(page), page.currency) == ({0: -0.025, 0.5: -0.025, 1: 0.3, 1.5: 0.3}, "GBP")
    path = f"/products/AGILE-24-10-01/electricity-tariffs/{AGILE}/standard-unit-rates/"
    assert (web.asked[0].path, web.asked[0].query["period_to"]) == (path, "2026-10-24T00:00Z")


def test_open_meteo_is_asked_for_no_more_of_the_past_than_it_has(web):
    web.answer = replies.open_meteo(START, temperature_2m=[4.5, None], precipitation=[0, 0.2])
    for days_back in (10, 400):
        start, end = START - timedelta(days=days_back), START + timedelta(days=7)
        page = fetched(OpenMeteo(52.5, 13.4, url=web.url), start, end)
    assert by_hour(page, "precipitation") == {0: 0, 1: 0.2}
    assert [asked.query["past_days"] for asked in web.asked] == ["11", "92"]
    assert web.asked[0].query["timeformat"] == "unixtime"


def test_an_address_is_filled_with_times_and_the_secret_and_json_pages_are_followed(web):
    blanks = "a={start}&b={end:unix}&c={local_start:%d.%m. %z}&d={token}" + '&e={"area":["DK1"]}'
    headers = {"Authorization": "Bearer {token}"}
    service = General(
        f"{web.url}/?{blanks}", BERLIN, Layout(), headers, "links.next", ("EUR",), True, "per_MWh"
    )
    web.answer = lambda asked: {
        "records": [
            {"TimeUTC": f"2026-10-23T2{len(web.asked) + 1}:00:00", "EUR": 7.125, "DKK": 53}
        ],
        "links": {"next": "/more" if asked.path == "/" else None},
    }
    assert by_hour(fetched(service, token="a&b")) == {0: 0.007125, 1: 0.007125}
    assert web.asked[0].query == {
        "a": "2026-10-23T22:00:00Z",
        "b": str(int(END.timestamp())),
        "c": "24.10. +0200",
        "d": "a&b",
        "e": '{"area":["DK1"]}',
    }
    assert [asked.headers["authorization"] for asked in web.asked] == ["Bearer a&b"] * 2


def test_an_address_for_each_day_follows_the_sites_calendar_and_may_not_exist_yet(web):
    files = {"/20261024.csv": "time;ct/kWh\n24.10.2026 00:00;9,5\n24.10.2026 01:00;8\n"}
    web.answer = lambda asked: files.get(asked.path, Reply(WEB_PAGE, 404))
    service = General(web.url + "/{day:%Y%m%d}.csv", BERLIN, Layout(), is_of_prices=True)
    assert by_hour(fetched(service)) == {0: 0.095, 1: 0.08}
    assert [asked.path for asked in web.asked] == ["/20261024.csv", "/20261025.csv"]


@pytest.mark.parametrize(
    ("name", "reply"),
    [
        ("entsoe", Reply(NOTHING_YET)),
        ("entsoe", Reply(NOTHING_YET, 400)),
        ("energy-charts", Reply("no content available", 404)),
        ("energy-charts", Reply(replies.energy_charts(START, []))),
        ("octopus", Reply({"count": 0, "next": None, "results": []})),
        ("open-meteo", Reply(replies.open_meteo(START, rain=[None]))),
        ("general", Reply({"total": 0, "records": []})),
        ("general", Reply("time,price\n")),
        ("general", Reply("", 204)),
    ],
)
def test_a_sound_reply_with_nothing_in_it_means_not_yet(web, name, reply):
    web.answer = reply
    with pytest.raises(NotPublishedError):
        fetched(SERVICES[name](web.url))


@pytest.mark.parametrize(
    ("name", "reply", "cause"),
    [
        *((name, Reply(WEB_PAGE), "a web page") for name in SERVICES),
        ("entsoe", Reply(NOTHING_YET.replace("No matching", "Too much"), 400), "Too much data"),
        ("entsoe", Reply(NOTHING_YET.replace("No matching", "Bad token"), 401), "401.*: Bad token"),
        ("entsoe", Reply(WEB_PAGE, 401), "HTTP 401 Unauthorized: a web page"),
        ("entsoe", Reply(replies.entsoe((START, [1, 2]))[:-40]), "cut short"),
        (
            "energy-charts",
            Reply({"unix_seconds": [1e9], "price": [1, 2]}),
            "different numbers of values",
        ),
        ("energy-charts", Reply({"unix_seconds": [1e12], "price": [1]}), "not in Unix seconds"),
        ("octopus", Reply({"detail": "No product matches"}, 404), "404.*No product matches"),
        (
            "octopus",
            Reply({"results": [octopus_rate(START, END, p) for p in (1, 2)]}),
            "two prices",
        ),
        ("open-meteo", Reply({"error": True, "reason": "Bad latitude"}, 400), "Bad latitude"),
        ("open-meteo", Reply(replies.open_meteo(START, snow=[1])), "has no rain"),
        ("general", Reply({"error": "quota used up"}), "quota used up"),
        ("general", Reply("Invalid key, try again"), "It says: Invalid key"),
        ("general", Reply(b"PK\x03\x04"), "a workbook or an archive"),
        ("general", Reply("", 404), "HTTP 404 Not Found$"),
    ],
)
def test_a_reply_that_is_wrong_fails_with_its_cause(web, name, reply, cause):
    web.answer = reply
    with pytest.raises(FeedError, match=cause):
        fetched(SERVICES[name](web.url))


SOUND = {
    "entsoe": replies.entsoe((START, [50, 7.5])),
    "energy-charts": json.dumps(replies.energy_charts(START, [50, 7.5])),
    "octopus": json.dumps({"results": [octopus_rate(START, START + HOUR, 7.5)]}),
    "open-meteo": json.dumps(replies.open_meteo(START, rain=[50, 7.5])),
    "general": json.dumps({"data": [{"at": "2026-10-24T00:00+02:00", "price": 7.5}]}),
}
DAMAGE = ["", "null", "[", "{", '"', "-", "1e999", "NaN", "9" * 30, "0", "\\ud800", "<", ",", "[]"]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.sampled_from(list(SOUND)), st.integers(0, 500), st.integers(0, 6), st.sampled_from(DAMAGE)
)
def test_a_damaged_reply_gives_finite_numbers_or_a_message(name, place, length, damage):
    text, place = SOUND[name], place % len(SOUND[name])
    body = (text[:place] + damage + text[place + length :]).encode()
    with suppress(InputError):
        frame = SERVICES[name]("http://127.0.0.1").read(body, Query("", START, END)).frame
        assert frame.index.is_monotonic_increasing
        assert not frame.abs().eq(float("inf")).any(axis=None)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.lists(st.floats(-9, 999).map(lambda x: round(x, 7)), min_size=1, max_size=5), st.data())
def test_a_saved_file_is_read_back_whole_or_not_at_all(tmp_path_factory, prices, data):
    frame = pd.DataFrame({PRICE: prices}, pd.date_range(START, periods=len(prices), freq="15min"))
    path, text = tmp_path_factory.getbasetemp() / "saved.csv", saved_text(FeedData(frame, "EUR"))
    path.write_bytes(text.replace("\n", "\r\n").encode())
    page = read_saved(path)
    assert (page.frame[PRICE].to_dict(), page.currency) == (frame[PRICE].to_dict(), "EUR")
    path.write_text(text[: data.draw(st.integers(0, len(text) - 2))])
    with pytest.raises(InputError, match=r"cut short|was not written by"):
        read_saved(path)
    path.write_text(text.replace("version 1", "version 2"))
    with pytest.raises(InputError, match="format version 2"):
        read_saved(path)
