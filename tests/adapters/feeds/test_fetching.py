import asyncio
import base64
import gzip
import itertools
import logging
import traceback
import tracemalloc
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest

from adapters.feeds import fetching
from adapters.feeds.fetching import fetch
from adapters.feeds.general import General
from adapters.feeds.service import PRICE, FeedError
from adapters.files.layout import Layout
from tests.servers.web import Reply, Web

START = datetime(2026, 6, 15, tzinfo=UTC)
TABLE = "time,EUR/MWh\n2026-06-15 00:00,50\n"
SECRET = "s3cr/et+KEY-0123456789"


def prices(url, token=SECRET, **options):
    service = General(url + "/?key={token}", UTC, Layout(), is_of_prices=True)
    page = asyncio.run(fetch(service, START, START + timedelta(days=2), token, **options))
    return page.frame[PRICE].tolist()


@pytest.mark.parametrize(
    "answer",
    [
        lambda asked: Reply(f"refused: {asked.target}", 403),
        lambda asked: Reply("x" * 185 + asked.query["key"], 403),  # the excerpt ends inside it
        lambda asked: Reply({"error": f"bad key {asked.query['key'].upper()}"}),
        lambda asked: Reply(f"time,EUR/MWh\n2026-06-15 00:00,{asked.query['key']}\n"),
    ],
)
def test_the_secret_is_in_no_error_traceback_or_log_even_if_the_service_repeats_it(
    web, caplog, answer
):
    web.answer = answer
    with caplog.at_level(logging.DEBUG), pytest.raises(FeedError, match=r"\[secret\]") as failure:
        prices(web.url)
    said = ("".join(traceback.format_exception(failure.value)) + caplog.text).lower()
    assert web.asked[0].query["key"] == SECRET
    assert not [
        part for part in (SECRET[:6], SECRET[-6:], quote(SECRET, "")[:9]) if part.lower() in said
    ]


def test_a_short_pause_that_the_service_asks_for_is_kept(web, monkeypatch):
    pauses, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: sleep(pauses.append(seconds) or 0))
    web.answer = lambda _: Reply("", 429, retry_after=7) if len(web.asked) == 1 else TABLE
    assert prices(web.url) == [0.05]
    assert [seconds for seconds in pauses if seconds] == [7]


@pytest.mark.parametrize(
    ("reply", "wait_s"),
    [
        (Reply("", 429, retry_after=900), 900),
        (Reply("", 429), 60),
        (Reply("", 429, retry_after="9" * 400), 86_400),
        (
            Reply(
                "",
                503,
                retry_after="Mon, 15 Jun 2026 10:30:00 GMT",
                date="Mon, 15 Jun 2026 10:00:00 GMT",
            ),
            1800,
        ),
        (Reply("", 503, retry_after="soon"), 0),
    ],
)
def test_a_long_pause_ends_the_fetch_and_is_passed_on(web, reply, wait_s):
    web.answer = reply
    with pytest.raises(FeedError) as failure:
        prices(web.url)
    assert (failure.value.wait_s, len(web.asked)) == (wait_s, 1)


@pytest.mark.parametrize("status", [401, 429, 503])
@pytest.mark.parametrize(
    "body",
    [
        "Daily limit exceeded",
        {"error": True, "padding": "x" * 400, "reason": "Daily limit exceeded"},
        {"errors": [{"code": "x" * 400, "detail": "Daily limit exceeded"}]},
        f'<?xml version="1.0"?><Ack xmlns="{"x" * 400}"><id>7</id><Reason><code>999</code>'
        "<text>Daily limit exceeded</text></Reason></Ack>",
        f"<html><style>{'x' * 400}</style><body><h1>Daily limit&#32;exceeded</h1></body></html>",
    ],
    ids=["text", "json", "nested json", "xml", "html"],
)
def test_the_services_own_reason_is_shown(web, status, body):
    web.answer = Reply(body, status, **({"retry_after": 900} if status == 503 else {}))
    with pytest.raises(FeedError, match=f"HTTP {status} .*: Daily limit exceeded") as failure:
        prices(web.url)
    assert ("asks for a pause" in str(failure.value)) == (status == 503)


@pytest.mark.parametrize(
    ("reply", "wait_s"),
    [
        (Reply({"message": "Rate limit is exceeded. Try again in 257 seconds."}, 429), 257),
        (Reply({"reason": "Hourly limit exceeded. Please try again in the next hour."}, 429), 3600),
        (Reply("", 429, ratelimit_reset=280), 280),
    ],
)
def test_a_pause_may_be_asked_for_in_other_ways(web, reply, wait_s):
    web.answer = reply
    with pytest.raises(FeedError) as failure:
        prices(web.url)
    assert failure.value.wait_s == wait_s


def days_fetched(web, days, **options):
    service = General(web.url + "/?from={start}&to={end}", UTC, Layout(), is_of_prices=True)
    return asyncio.run(fetch(service, START, START + timedelta(days=days), **options))


def first_hour_asked(asked, currency="EUR"):
    return f"time,{currency}/MWh\n{asked.query['from']},50\n"


def test_a_service_that_allows_one_request_a_minute_gives_every_day(web, monkeypatch):
    pauses, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: sleep(pauses.append(seconds) or 0))
    web.answer = lambda asked: first_hour_asked(asked) if len(web.asked) % 2 else Reply("", 429)
    page = days_fetched(web, 86, timeout_s=20)
    assert (len(page.frame), page.trouble, sum(pauses)) == (3, None, 120)


@pytest.mark.parametrize("cause", ["without sending", "in both EUR and PLN"])
def test_a_later_request_that_fails_loses_no_earlier_day(web, cause):
    def answer(asked):
        if len(web.asked) == 1:
            return first_hour_asked(asked)
        short = {"content_length": 900} if "sending" in cause else {}
        return Reply(first_hour_asked(asked, "PLN"), **short)

    web.answer = answer
    page = days_fetched(web, 56)
    assert (len(page.frame), page.currency, cause in str(page.trouble)) == (1, "EUR", True)


def test_a_reply_that_trickles_for_ever_is_given_up(web):
    web.answer = Reply(b" " for _ in iter(lambda: web.closing.wait(0.02), True))
    with pytest.raises(FeedError, match=r"no whole answer within 0\.2 s"):
        prices(web.url, timeout_s=0.2)


def test_a_packed_reply_is_read_but_never_unpacked_beyond_the_limit(web, monkeypatch):
    monkeypatch.setattr(fetching, "MAX_MB", 1)
    web.answer = Reply(gzip.compress(TABLE.encode()), content_encoding="gzip")
    assert prices(web.url) == [0.05]
    web.answer = Reply(gzip.compress(bytes(30 << 20)), content_encoding="gzip")
    tracemalloc.start()
    try:
        with pytest.raises(FeedError, match="more than the limit of 1 MB"):
            prices(web.url)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda _: Reply(itertools.repeat(bytes(1 << 16))), "more than the limit of 8 MB"),
        (Reply(gzip.compress(TABLE.encode())[:-9], content_encoding="gzip"), "cut short"),
        (Reply(TABLE, content_encoding="br"), "packed as 'br'"),
        (Reply(TABLE[:-2], content_length=len(TABLE)), "without sending complete"),
        (Reply("", 302, location="/again"), "more than 5 requests"),
        (lambda asked: Reply(TABLE, link=f'<{asked.target}0>; rel="next"'), "more than 5 requests"),
        (Reply(TABLE, link='</2>; rel="next"'), "leads to an earlier one"),
    ],
)
def test_a_reply_without_end_or_with_a_part_missing_is_refused(web, monkeypatch, answer, cause):
    monkeypatch.setattr(fetching, "MAX_REQUESTS", 5)
    web.answer = answer
    with pytest.raises(FeedError, match=cause):
        prices(web.url)


def test_redirects_and_pages_are_followed_only_on_the_same_server(web):
    web.answer = lambda asked: TABLE if asked.path == "/new" else Reply("", 301, location="/new")
    assert prices(web.url) == [0.05]
    with Web() as other:
        for reply in (
            Reply("", 302, location=other.url),
            Reply(TABLE, link=f'<{other.url}>; rel="next"'),
        ):
            web.answer = reply
            with pytest.raises(FeedError, match=f"points to another server, {other.url}"):
                prices(web.url)
        assert not other.asked


def test_the_environments_proxy_is_used_unless_it_excepts_the_host(web, monkeypatch):
    with Web() as proxy:
        web.answer, proxy.answer = TABLE, TABLE.replace("50", "60")
        monkeypatch.setenv("HTTP_PROXY", proxy.url.replace("http://", "ann:word@"))
        assert prices(web.url) == [0.05]  # an unencrypted secret stays on this machine
        assert prices(web.url, "") == [0.06]
        [asked] = proxy.asked
        assert asked.target.startswith(web.url)
        assert base64.b64decode(asked.headers["proxy-authorization"].split()[1]) == b"ann:word"
        monkeypatch.setenv("HTTP_PROXY", proxy.url.replace("http://", "gopher://ann:word@"))
        with pytest.raises(FeedError, match=r"is not like http://HOST:PORT$"):
            prices(web.url, "")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        assert prices(web.url, "") == [0.05]
