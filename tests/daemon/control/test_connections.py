"""From a site file's tables to ports."""

import asyncio
from datetime import timedelta

import pytest

from adapters.ports import Quality, Reading, WriteStatus
from daemon.control.connections import connect, writable_tags
from daemon.site.derived.tags import locate
from tests.adapters.opcua.client import NOW
from tests.servers.asyncua_server import AsyncuaServer, silent_listener
from tests.servers.influx import Influxd
from tests.towns.build import site_of
from tests.towns.small import SMALL
from twin.errors import InputError

PLC = 'opcua.plc = { url = "opc.tcp://127.0.0.1:1", node_template = "nsu=urn:plant;s={signal}" }\n'


@pytest.fixture
def site_with(tmp_path):
    return lambda toml: site_of(tmp_path, SMALL, "pumps.P1 = {}", toml)


@pytest.fixture
def server():
    with AsyncuaServer() as server:
        yield server


def test_a_flag_can_be_one_inverted_bit_of_a_status_word(site_with):
    tag = locate(site_with(PLC + "tags.P1.available = { bit = 15, invert = true }"), "P1.available")
    assert [tag.scaling.reading(word).value for word in (32767, -32768)] == [1, 0]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('tags.Tower.level = "ns=2;s=L"', "namespace index can change"),
        ('tags.Tower.level = "L"', "not a node id"),
        ("tags.Towr.level = {}", "no tank 'Towr'; did you mean 'Tower'"),
        ("tags.Tower.levle = {}", "did you mean 'level'"),
        (
            'tags.Tower.level = { unit = "L/s" }',
            "'L/s' is not a unit of this level; choose from m, ",
        ),
        (
            'tags.V1.setpoint = { unit = "%" }',
            "'%' is not a unit of this setpoint; choose from m, ",
        ),
        ("tags.Tower.level = { min = 2, max = 1 }", "not below max"),
        ("tags.Tower.level = { scale = 0 }", "cannot be 0"),
        ('tags.Tower.level = { measurement = "m" }', r"no \[influx\]"),
        ('tags.Tower.server = "plx"', "did you mean 'plc'"),
        ("tags.P1.running = { scale = 2 }", "running is true or false"),
        ("tags.P1.order = { bit = 2 }", "would overwrite the others"),
        ('opcua.b.url = "opc.tcp://me:sesame@127.0.0.1:1"', "keep the login out"),
        ('opcua.b = { url = "opc.tcp://127.0.0.1:1", security = "sign" }', "server_certificate or"),
        ('opcua.b = { url = "opc.tcp://127.0.0.1:1", trust_list = "pki" }', "without security"),
        ('influx = { url = "http://127.0.0.1:1", database = "d", version = 2 }', "influx.org"),
    ],
)
def test_a_mistake_in_the_wiring_is_named(site_with, text, said):
    with pytest.raises(InputError, match=said) as refusal:
        site_with(PLC + text)
    assert "sesame" not in str(refusal.value)


def writable(site):
    return writable_tags(site, {s: locate(site, s) for s in ("P1.order", "P1.claim", "P1.running")})


def test_control_of_another_machine_needs_security_or_an_opt_in(site_with):
    remote = PLC.replace("127.0.0.1", "plc.invalid")  # never called
    with pytest.raises(InputError, match="allow_unsecured_control"):
        writable(site_with(remote))
    allowed = site_with(remote.replace('" }', '", allow_unsecured_control = true }'))
    assert list(writable(allowed)) == ["P1.order", "P1.claim"]


def test_two_signals_cannot_write_one_node(site_with):
    with pytest.raises(InputError, match="same node"):
        writable(site_with(PLC + 'tags.P1.claim = "nsu=urn:plant;s=P1.order"'))


def test_only_control_gets_a_writer_and_only_for_the_contracts_signals(site_with, server):
    running, order = server.add("P1.running", False, "Boolean"), server.add("P1.order", 0, "Int32")
    site = site_with(
        PLC.replace("opc.tcp://127.0.0.1:1", server.url).replace('" }', '", timeout_s = 60 }')
    )
    both = {"P1.running": 1, "P1.order": 1}

    async def use():
        async with connect(site, both) as advisory:
            assert advisory.writer is None
        async with connect(site, both, write=True) as control:
            return await control.writer.write(both)

    assert asyncio.run(use())["P1.running"].status is WriteStatus.REFUSED
    assert (server.get(running), server.get(order)) == (False, 1)


def test_inputs_come_from_several_servers_and_a_dead_one_spoils_no_other(
    site_with, server, tmp_path
):
    server.add("LT", 250, "Int16")
    with Influxd(tmp_path) as influxd, silent_listener() as dead:
        influxd.query("CREATE DATABASE plant")
        influxd.write([f"scada,id=Tower level=240,flow=36 {NOW.timestamp() - 60:.0f}"])
        site = site_with(
            f"""
            opcua.works = {{ url = "{server.url}", timeout_s = 60 }}
            opcua.hill = {{ url = "opc.tcp://127.0.0.1:{dead.getsockname()[1]}", timeout_s = 0.2 }}
            influx = {{ url = "{influxd.url}", database = "plant", version = 1, timeout_s = 60 }}
            [tags]
            P1 = {{ server = "hill", running = "nsu=urn:plant;s=P1" }}
            L2.flow = {{ measurement = "scada", field = "flow", unit = "m3/h" }}
            [tags.Tower.level]
            node = "nsu=urn:plant;s=LT"
            measurement = "scada"
            field = "level"
            unit = "cm"
            """
        )
        signals = ["Tower.level", "L2.flow", "P1.running", "J1.pressure"]

        async def use():
            async with connect(site, signals) as ports:
                past = await ports.history.history(signals, NOW - timedelta(hours=1), NOW)
                return await ports.reader.read(signals, NOW), past

        now, past = asyncio.run(use())
    assert [now[name] for name in signals[:2]] == [Reading(2.5), Reading(pytest.approx(0.01))]
    assert [now[name].quality for name in signals[2:]] == [Quality.UNREACHABLE, Quality.BAD]
    assert [list(past[name].round(9)) for name in signals] == [[2.4], [0.01], [], []]
