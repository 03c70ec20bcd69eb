import asyncio
import math
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.influx.address import InfluxDatabase, InfluxTag
from adapters.influx.reader import InfluxReader
from adapters.influx.recorder import InfluxRecorder, Sender, to_line
from adapters.ports import Point, Quality, Reading, UnreachableError
from adapters.scaling import Scaling
from daemon.control.connections import connect
from tests.servers.asyncua_server import silent_listener
from tests.servers.influx import Influxd, LikeVersion3, VictoriaMetrics
from tests.servers.process import PATIENCE_S, free_port, wait_until
from tests.servers.web import Reply
from tests.towns.build import site_of
from tests.towns.village import VILLAGE
from twin.errors import InputError

NOW = datetime(2024, 1, 1, tzinfo=UTC)
SECOND = int(NOW.timestamp())
MEGABYTE = 10**6


@pytest.fixture(scope="module")
def influxd(tmp_path_factory):
    with Influxd(tmp_path_factory.mktemp("influxd"), ("admin", "sesame")) as server:
        server.query("CREATE DATABASE plant")
        yield server


@pytest.fixture(scope="module")
def database(influxd):
    return InfluxDatabase(
        influxd.url, "plant", user="admin", password="sesame", timeout_s=PATIENCE_S
    )


def series(measurement, field="value", where=None, **scaling):
    return InfluxTag(measurement, field, where or {}, Scaling(**scaling), max_age_s=900)


def ask(database, tags, question, *times):
    async def ask():
        reader = InfluxReader(database, tags)
        try:
            return await getattr(reader, question)(list(tags), *times)
        finally:
            await reader.close()

    return asyncio.run(ask())


def reading(database, tag):
    return ask(database, {"it": tag}, "read", NOW)["it"]


def points(measurement, values):
    return [Point(measurement, NOW + timedelta(seconds=k), {}, {"value": k}) for k in values]


def nowhere():
    return InfluxDatabase(f"http://127.0.0.1:{free_port()}", "plant")


def test_the_current_value_is_neither_stale_nor_from_the_future(influxd, database):
    influxd.write([f"price value={k} {SECOND + 600 * k}" for k in (-1, 0, 1)])
    influxd.write([f"old value=1 {SECOND - 901}", f"old value=2 {SECOND + 1}"])
    assert reading(database, series("price", offset=80, unit="per MWh")) == Reading(0.08)
    old = reading(database, series("old"))
    assert (old.quality, old.reason) == (Quality.STALE, "no value in the last 900 s")


@pytest.mark.parametrize("version", [1, 3])
def test_many_tags_each_get_their_own_series(influxd, database, version):
    influxd.write([f"level,tank=T{k} value={k}i {SECOND}" for k in range(45) if k != 3])
    tags = {k: series("level", where={"tank": f"T{k}"}) for k in range(45)}
    readings = ask(replace(database, version=version), tags, "read", NOW)
    good = {k: each.value for k, each in readings.items() if each.quality is Quality.GOOD}
    assert good == {k: k for k in range(45) if k != 3}


def test_a_tag_that_fits_several_series_is_not_guessed(influxd, database):
    influxd.write([f"flow,pipe={pipe} value=1 {SECOND}" for pipe in "AB"])
    assert "several series match" in reading(database, series("flow")).reason
    with pytest.raises(UnreachableError, match="several series match"):
        ask(database, {"it": series("flow")}, "history", NOW, NOW + timedelta(hours=1))


def test_the_value_before_a_history_is_of_one_sensor_even_if_its_labels_changed(influxd, database):
    def history(measurement):
        tags = {"it": series(measurement)}
        return list(ask(database, tags, "history", NOW, NOW + timedelta(hours=1))["it"])

    for name, hosts in ("renamed", "aabb"), ("twins", "abab"):
        influxd.write([f"{name},host={h} value={k} {SECOND - 9 + k}" for k, h in enumerate(hosts)])
    assert history("renamed") == [3]
    with pytest.raises(UnreachableError, match="several series match"):
        history("twins")


def test_history_spans_days_labels_and_the_future(influxd, database):
    influxd.write([f"long,host={k // 30} value={k} {SECOND + 3600 * k}" for k in range(-1, 101)])
    tags = {"it": series("long", high=90)}
    found = ask(database, tags, "history", NOW, NOW + timedelta(hours=100))["it"]
    assert dict(found) == {NOW + timedelta(hours=k): k for k in range(91)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"name": "absent"}, "database not found"), ({"password": "wrong"}, "HTTP 401")],
)
def test_a_refusal_is_an_outage_not_an_empty_answer(database, change, cause):
    refused = reading(replace(database, **change), series("price"))
    assert refused.quality is Quality.UNREACHABLE
    assert cause in refused.reason


def test_a_token_goes_in_a_header_and_history_is_asked_for_by_the_day():
    """No server of version 2 or 3 is packaged, so this looks at our side of the wire."""
    asked = []

    async def answer(reader, writer):
        asked.append((await reader.readuntil(b"\r\n\r\n")).decode())
        writer.write(b'HTTP/1.0 200 OK\r\n\r\n{"results": [{"statement_id": 0}]}')
        writer.close()

    async def fetch():
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            reader = InfluxReader(
                InfluxDatabase(url, "plant", 3, token="sesame"), {"it": series("m")}
            )
            await reader.history(["it"], NOW, NOW + timedelta(hours=100))
            await reader.close()

    asyncio.run(fetch())
    assert len(asked) == 5 + 30  # the days, and the steps back in search of an earlier value
    assert all(
        "Authorization: Token sesame" in each and each.count("sesame") == 1 for each in asked
    )


def test_a_silent_server_is_given_up_on():
    with silent_listener() as listener:
        silent = InfluxDatabase(
            f"http://127.0.0.1:{listener.getsockname()[1]}", "plant", timeout_s=0.1
        )
        assert reading(silent, series("any")).reason.endswith("no answer in time")


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.text("a '\",=;$é水-", min_size=1, max_size=8), st.integers(0, 99))
def test_any_label_is_stored_and_found_as_plain_text(database, label, value):
    with closing(Sender(database)) as sender:
        sender.send([to_line(Point("odd name", NOW, {'the "id"': label}, {"a,b": value}))])
    assert reading(database, series("odd name", "a,b", {'the "id"': label})) == Reading(value)


def test_a_quote_in_a_name_cannot_start_another_statement(influxd, database):
    influxd.write([f"kept value=1 {SECOND}"])
    hostile = series('x"; DROP MEASUREMENT "kept', where={"a\\": "' OR 1=1 --"})
    assert reading(database, hostile).quality is Quality.STALE
    assert influxd.query("SELECT * FROM kept")


def test_whole_numbers_nan_and_line_breaks_spoil_no_record(influxd, database, tmp_path):
    at = NOW + timedelta(milliseconds=250)
    with closing(InfluxRecorder(database, tmp_path / "spool", MEGABYTE)) as recorder:
        recorder.record([Point("mixed", NOW, {"id": "a\\"}, {"kw": 1.5, "why": 'a\n"b"'})])
        recorder.record([Point("mixed", at, {}, {"kw": 2, "cost": math.nan})])
        recorder.record([Point("mixed", at, {}, {"cost": math.inf})])
        wait_until(lambda: len(influxd.query("SELECT kw FROM mixed")) == 2)
    assert recorder.trouble == ""
    assert influxd.query("SELECT kw, why FROM mixed") == [
        {"time": SECOND * 1000, "kw": 1.5, "why": 'a "b"'},
        {"time": SECOND * 1000 + 250, "kw": 2, "why": None},
    ]


def test_a_record_that_is_refused_for_good_blocks_no_other(influxd, database, tmp_path):
    influxd.write([f'typed value="text" {SECOND}'])
    with closing(InfluxRecorder(database, tmp_path / "spool", MEGABYTE)) as recorder:
        recorder.record(points("typed", [1]))
        wait_until(lambda: "field type conflict" in recorder.trouble)
        recorder.record(points("next", [1]))
        wait_until(lambda: influxd.query("SELECT * FROM next") and not recorder.waiting)
        assert "field type conflict" in recorder.trouble


def test_records_wait_out_an_outage_and_a_restart(influxd, database, tmp_path):
    spool = tmp_path / "spool"
    influxd.stop()
    with closing(InfluxRecorder(database, spool, MEGABYTE)) as recorder:
        recorder.record(points("outage", range(6000)))
        wait_until(lambda: recorder.trouble)
    with closing(InfluxRecorder(database, spool, MEGABYTE)) as recorder:
        recorder.record(points("outage", [6000]))
        wait_until(lambda: recorder.trouble and recorder.waiting == 6001)
        influxd.start()
        wait_until(lambda: not recorder.waiting and not recorder.trouble)
    assert [row["value"] for row in influxd.query("SELECT * FROM outage")] == list(range(6001))


def test_a_full_spool_drops_the_oldest(influxd, database, tmp_path):
    spool, limit = tmp_path / "spool", 100_000
    with closing(InfluxRecorder(nowhere(), spool, limit)) as recorder:
        for start in range(0, 8000, 500):
            recorder.record(points("bounded", range(start, start + 500)))
            wait_until(lambda end=start + 500: recorder.waiting + recorder.lost == end)
    assert recorder.lost > 0
    assert "dropped for lack of room" in recorder.trouble
    assert spool.stat().st_size < 1.5 * limit
    with closing(InfluxRecorder(database, spool, limit)):
        wait_until(lambda: influxd.query("SELECT * FROM bounded WHERE value = 7999"))
    rows = influxd.query("SELECT * FROM bounded")
    assert [row["value"] for row in rows] == list(range(recorder.lost, 8000))


def test_records_still_go_out_when_the_spool_cannot_be_written(influxd, database, tmp_path):
    with closing(InfluxRecorder(database, tmp_path / "absent/spool", MEGABYTE)) as recorder:
        recorder.record(points("diskless", [1]))
        wait_until(lambda: influxd.query("SELECT * FROM diskless"))
        assert "unable to open" in recorder.trouble


def test_a_spool_from_a_newer_release_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "spool")) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="newer Hydrohelm"):
        InfluxRecorder(nowhere(), tmp_path / "spool", MEGABYTE)


def test_the_wrong_version_is_an_outage_that_loses_nothing(database, tmp_path):
    mistaken = InfluxDatabase(database.url, "plant", version=2, token="t")
    with closing(InfluxRecorder(mistaken, tmp_path / "spool", MEGABYTE)) as recorder:
        recorder.record(points("mistaken", [1]))
        wait_until(lambda: "HTTP 404" in recorder.trouble)
    assert (recorder.waiting, recorder.lost) == (1, 0)


@pytest.mark.parametrize("version", [2, 3])
def test_an_answer_of_200_stores_nothing_and_loses_nothing(tmp_path, version):
    with LikeVersion3() as server:
        mistaken = InfluxDatabase(f"{server.url}/api/v2", "plant", version)
        with closing(InfluxRecorder(mistaken, tmp_path / "spool", MEGABYTE)) as recorder:
            recorder.record(points("kept", range(3)))
            wait_until(lambda: "nothing was stored" in recorder.trouble)
        with closing(
            InfluxRecorder(InfluxDatabase(server.url, "plant", 3), tmp_path / "spool", 10**6)
        ):
            wait_until(lambda: len(server.stored) == 3)


def test_a_proxys_error_page_is_an_outage_and_no_refusal_of_a_record(web):
    web.answer = Reply("<html><p>A request header field is too large</p></html>", 400)
    with (
        closing(Sender(InfluxDatabase(web.url, "plant"))) as sender,
        pytest.raises(UnreachableError),
    ):
        sender.send(["m value=1 1"])


def test_versions_2_and_3_are_written_through_the_v2_api(tmp_path):
    with VictoriaMetrics(tmp_path) as server:
        database = InfluxDatabase(server.url, "plant", version=2, org="water", token="sesame")
        with closing(InfluxRecorder(database, tmp_path / "spool", MEGABYTE)) as recorder:
            recorder.record([Point("plan", NOW, {"pump": "P 1"}, {"kw": 55})])
            (stored,) = wait_until(lambda: server.export("plan_kw"))
    assert (stored["metric"]["pump"], stored["values"]) == ("P 1", [55])
    assert stored["timestamps"] == [SECOND * 1000]


def test_labels_are_found_by_a_server_that_ignores_parameters(influxd):
    influxd.write([f"bound,id=it's value=4 {SECOND}"])
    with LikeVersion3(influxd) as server:
        database = InfluxDatabase(server.url, "plant", 3, timeout_s=PATIENCE_S)
        assert reading(database, series("bound", where={"id": "it's"})) == Reading(4)


def test_one_bad_line_or_a_full_buffer_loses_no_other_record(tmp_path):
    with LikeVersion3() as server:
        server.is_full, database = True, InfluxDatabase(server.url, "plant", 3)
        with closing(InfluxRecorder(database, tmp_path / "spool", MEGABYTE)) as recorder:
            recorder.record(
                [*points("a", range(50)), *points("typed", [1]), *points("z", range(50))]
            )
            wait_until(lambda: "buffer full" in recorder.trouble)
        server.is_full = False
        with closing(InfluxRecorder(database, tmp_path / "spool", MEGABYTE)) as recorder:
            wait_until(lambda: "some records were refused" in recorder.trouble)
    assert len(server.stored) == len(set(server.stored)) == 100


def test_waiting_for_our_own_turn_is_no_time_out_and_holds_up_only_the_first_read():
    tags = {k: series("slow", where={"id": str(k)}) for k in range(48)}

    async def read_twice(server):
        reader = InfluxReader(InfluxDatabase(server.url, "plant", 3, timeout_s=2.4), tags)
        readings = [await reader.read(list(tags), NOW) for _ in range(2)]
        assert not reader._round.done()
        await reader.close()
        return readings

    with LikeVersion3() as server:
        server.query_s = 0.3
        for readings in asyncio.run(read_twice(server)):
            assert {each.quality for each in readings.values()} == {Quality.STALE}


def test_a_silent_server_costs_one_time_out_however_many_tags_it_has():
    with silent_listener() as listener:
        url, asked = f"http://127.0.0.1:{listener.getsockname()[1]}", []
        tags = {k: series("any") for k in range(80)}
        readings = ask(InfluxDatabase(url, "plant", 3, timeout_s=0.1), tags, "read", NOW)
        listener.setblocking(False)
        with suppress(BlockingIOError):
            while True:
                asked.append(listener.accept()[0].close())
    assert {each.quality for each in readings.values()} == {Quality.UNREACHABLE}
    assert len(asked) <= 4


def test_a_name_with_a_retention_policy_serves_reads_and_writes(influxd, database):
    influxd.query("CREATE RETENTION POLICY forever ON plant DURATION INF REPLICATION 1")
    named = replace(database, name="plant/forever")
    with closing(Sender(named)) as sender:
        sender.send([to_line(Point("upgraded", NOW, {}, {"value": 7}))])
    assert reading(replace(named, version=2), series("upgraded")) == Reading(7)
    assert reading(database, series("upgraded")).quality is Quality.STALE


def test_version_3_gets_the_latest_plans_points_only_when_their_time_comes(tmp_path):
    async def record(server):
        keys = f'influx = {{ url = "{server.url}", database = "plant", version = 3 }}'
        async with connect(site_of(tmp_path, VILLAGE, keys), [], record=True) as ports:
            soon = datetime.now(UTC) + timedelta(seconds=0.5)
            times = [soon, soon + timedelta(hours=1)]
            ports.recorder.record(
                [Point("plan", at, {}, {"id": k}) for k in (1, 2) for at in times]
            )
            wait_until(lambda: datetime.now(UTC) > soon)

    with LikeVersion3() as server:
        asyncio.run(record(server))
    assert server.stored[-1].startswith("plan id=2 ")
    assert len({line.split()[-1] for line in server.stored}) == 1
