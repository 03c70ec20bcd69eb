"""History from servers that store a value only when it changes."""

import asyncio
from datetime import timedelta

import pytest
from asyncua import ua

from daemon.control.connections import connect
from daemon.control.journal.store import Journal
from daemon.control.planning.forecast_provider import HistoryWithFallback
from daemon.control.records.cycle import Snapshot
from daemon.site.derived.paths import journal_path
from daemon.studies.history.sources import read_past
from tests.servers.asyncua_server import AsyncuaServer
from tests.servers.influx import Influxd
from tests.towns.build import site_of
from tests.towns.two_zones import MONDAY, TWO_ZONES

HOUR, END = timedelta(hours=1), MONDAY + timedelta(days=2)
WEEK_AGO = MONDAY - timedelta(days=7)
STORED = {
    "Pump.running": [(WEEK_AGO - HOUR, 1), (WEEK_AGO, 0)],
    "Booster.running": [(WEEK_AGO, 1), (MONDAY + 30 * HOUR, 0)],
    "Pump.flow": [(WEEK_AGO, 0)],
    "Booster.flow": [(WEEK_AGO, 0.01)],
    "Low.level": [(WEEK_AGO, 1), (MONDAY + HOUR, 2)],
    "High.level": [(WEEK_AGO, 3)],
    "grid.price": [(WEEK_AGO, 0.5), (MONDAY + HOUR, 0.1)],
}
UNITS = {"flow": {"unit": "m3/s"}, "level": {"unit": "m"}, "price": {"unit": "per kWh"}}


@pytest.fixture(scope="module")
def opcua():
    with AsyncuaServer() as server:
        for signal, samples in STORED.items():
            values = [ua.DataValue(ua.Variant(float(v)), SourceTimestamp=at) for at, v in samples]
            server.historise(server.add(signal, 0.0, "Double"), values)
        yield server


@pytest.fixture(scope="module")
def influxd(tmp_path_factory):
    with Influxd(tmp_path_factory.mktemp("influxd")) as server:
        server.query("CREATE DATABASE plant")
        server.write(
            f"{signal} value={value} {at.timestamp():.0f}"
            for signal, samples in STORED.items()
            for at, value in samples
        )
        yield server


@pytest.fixture(params=["opcua", 1, 3])
def site(request, tmp_path, opcua, influxd):
    if request.param == "opcua":
        keys = {"opcua": {"plc": {"url": opcua.url, "history": True}}}
    else:
        keys = {"influx": {"url": influxd.url, "database": "plant", "version": request.param}}
    tags = {}
    for signal in STORED:
        name, quantity = signal.split(".")
        place = (
            {"node": f"nsu=urn:plant;s={signal}"} if "opcua" in keys else {"measurement": signal}
        )
        tags.setdefault(name, {})[quantity] = place | UNITS.get(quantity, {})
    return site_of(tmp_path, TWO_ZONES, keys | {"tags": tags}, without=["tags"])


def for_the_daemon(site, journal):
    async def ask():
        async with connect(site, STORED) as ports:
            behind = HistoryWithFallback(ports.history, journal)
            return await behind.history([s for s in STORED if s != "grid.price"], MONDAY, END)

    return {signal: list(series) for signal, series in asyncio.run(ask()).items() if len(series)}


def for_a_replay(site, _):
    measured = read_past(site, MONDAY, END, None)
    found = {signal: samples.values.tolist() for signal, samples in measured.signals.items()}
    assert found.pop("grid.price") == [0.1]
    return found


@pytest.mark.parametrize("read", [for_the_daemon, for_a_replay])
def test_a_state_stands_from_its_last_change_and_an_old_measurement_does_not(site, read):
    with Journal(None) as journal:
        assert read(site, journal) == {
            "Pump.running": [0],
            "Booster.running": [1, 0],
            "Pump.flow": [0],
            "Low.level": [2],
        }


@pytest.mark.parametrize("read", [for_the_daemon, for_a_replay])
def test_the_journal_overrules_a_state_that_the_server_has_stopped_storing(site, read):
    with Journal(journal_path(site)) as journal:
        journal.add_readings(Snapshot(MONDAY + HOUR, {"Pump.running": 1.0, "Booster.running": 0.0}))
        found = read(site, journal)
    assert (found["Pump.running"], found["Booster.running"]) == ([0, 1], [1, 0])
