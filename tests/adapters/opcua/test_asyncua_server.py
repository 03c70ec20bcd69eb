import asyncio
import math
from dataclasses import replace
from datetime import timedelta

import pytest
from asyncua import ua

from adapters.ports import Quality, Reading, UnreachableError, WriteStatus
from tests.adapters.opcua.client import NOW, client_of, tag
from tests.servers.process import PATIENCE_S, free_port, wait_until

ACCEPTED, REFUSED, UNKNOWN = WriteStatus
AT_LOW_LIMIT = 0x0500


def set_timeout(client, seconds):
    client.link.endpoint = replace(client.link.endpoint, timeout_s=seconds)


def test_a_raw_count_is_read_in_si(server):
    server.add("count", 1000, "Int16")
    with client_of(server.url, tag("count", scale=0.01, offset=2, unit="ft")) as client:
        assert client.reading() == Reading(pytest.approx(12 * 0.3048))


@pytest.mark.parametrize("flags", [0, AT_LOW_LIMIT])
@pytest.mark.parametrize(
    "status", ["BadSensorFailure", "UncertainLastUsableValue", "GoodLocalOverride"]
)
def test_a_value_that_the_server_doubts_or_that_is_forced_is_bad(server, status, flags):
    name = f"{status}{flags}"
    server.put(server.add(name, 1.0, "Double"), 7.0, "Double", status, flags)
    with client_of(server.url, tag(name)) as client:
        reading = client.reading()
    assert (reading.quality, reading.reason.split()[0]) == (Quality.BAD, status)
    assert math.isnan(reading.value)


def test_a_good_value_at_its_low_limit_is_good(server):
    server.put(server.add("idle", 1.0, "Double"), 0.0, "Double", flags=AT_LOW_LIMIT)
    with client_of(server.url, tag("idle")) as client:
        assert client.reading() == Reading(0)


@pytest.mark.parametrize(
    ("number", "kind", "sound", "failed", "cause"),
    [
        (ua.ObjectIds.Server_ServerStatus_State, "Int32", 0, 6, "CommunicationFault"),
        (ua.ObjectIds.Server_ServerStatus_State, "Int32", 0, 5, "Test"),
        (ua.ObjectIds.Server_ServerStatus_State, "Int32", 0, 99, "99"),
        (ua.ObjectIds.Server_ServiceLevel, "Byte", 2, 1, "no data"),
        (ua.ObjectIds.Server_ServiceLevel, "Byte", 255, 0, "maintenance"),
    ],
)
def test_a_server_that_says_it_is_out_of_service_gives_no_readings_but_takes_writes(
    server, number, kind, sound, failed, cause
):
    server.add(cause, 1.0, "Double")
    node = server.server.get_node(number)
    with client_of(server.url, tag(cause)) as client:
        assert client.reading() == Reading(1)
        server.put(node, failed, kind)
        try:
            reading, result = client.reading(), client.write({cause: 2})[cause]
        finally:
            server.put(node, sound, kind)
        assert (reading.quality, result.status) == (Quality.UNREACHABLE, ACCEPTED)
        assert cause in reading.reason
        assert client.reading() == Reading(2)


def test_an_old_timestamp_on_a_constant_value_is_no_fault(server):
    node = server.add("steady", 1.0, "Double")
    server.put(node, 2.0, "Double", SourceTimestamp=NOW - timedelta(days=400))
    with client_of(server.url, tag("steady")) as client:
        assert client.reading() == Reading(2.0)


def test_each_unusable_tag_says_why_and_spoils_no_other(server):
    for name, value, kind in [
        ("text", "false", "String"),
        ("nan", math.nan, "Double"),
        ("high", 9.0, "Double"),
        ("array", [1.0], "Double"),
        ("fine", 1.0, "Double"),
    ]:
        server.add(name, value, kind)
    tags = [tag("text", is_flag=True), tag("nan"), tag("high", low=0, high=6), tag("array")]
    tags += [tag("absent"), tag("elsewhere", namespace="urn:other"), tag("fine")]
    with client_of(server.url, *tags) as client:
        assert {name: each.reason for name, each in client.read().items()} == {
            "text": "the tag holds text",
            "nan": "nan is not a number",
            "high": "9 is outside the tag's range, 0 to 6",
            "array": "the tag holds no number",
            "absent": "BadNodeIdUnknown",
            "elsewhere": "the server has no namespace urn:other",
            "fine": "",
        }


@pytest.mark.parametrize("kind", ["Boolean", "Byte", "Int16", "UInt32", "Float", "Double"])
def test_a_write_has_the_exact_type_and_no_timestamp_or_status(server, kind):
    node = server.add(kind, 0, kind)
    sent = []
    with client_of(server.url, tag(kind, is_flag=kind == "Boolean")) as client:
        client.read()
        service = client.link._session.client.uaclient
        write = service.write
        service.write = lambda request: sent.extend(request.NodesToWrite) or write(request)
        assert client.write({kind: 1})[kind].status is ACCEPTED
    assert server.get(node) == 1
    (data,) = (each.Value for each in sent)
    assert data.Value.VariantType.name == kind
    assert (data.SourceTimestamp, data.ServerTimestamp, data.StatusCode) == (None, None, None)


@pytest.mark.parametrize(
    ("kind", "settings", "value", "cause"),
    [
        ("Double", {}, math.nan, "not a number"),
        ("Double", {"low": 0, "high": 1}, 1.5, "outside the tag's range"),
        ("Int16", {"scale": 0.001}, 40, "does not fit in Int16"),
        ("Float", {}, 1e39, "does not fit in Float"),
        ("Boolean", {"is_flag": True}, 0.5, "neither true nor false"),
        ("Boolean", {}, 0.5, "this signal is a number"),
        ("String", {"is_flag": True}, 0, "String, which is not a number"),
        ("Int32", {"type": "Float"}, 1, "says Float, but the server has Int32"),
    ],
)
def test_a_value_that_would_arrive_changed_is_never_sent(server, kind, settings, value, cause):
    server.add(cause, "" if kind == "String" else 0, kind)
    with client_of(server.url, tag(cause, **settings)) as client:
        result = client.write({cause: value})[cause]
    assert result.status is REFUSED
    assert cause in result.reason
    assert not server.writes


def test_a_batch_half_applied_says_which_half(server):
    free, locked = server.add("free", 0.0, "Double"), server.add("locked", 0.0, "Double", False)
    with client_of(server.url, tag("free"), tag("locked")) as client:
        results = client.write({"locked": 1, "free": 1})
    assert (results["free"].status, results["locked"].status) == (ACCEPTED, REFUSED)
    assert (server.get(free), server.get(locked)) == (1, 0)


def test_a_write_whose_answer_is_lost_is_unknown_and_not_repeated(server):
    node = server.add("late", 0.0, "Double")
    server.mute_after_write = True
    with client_of(server.url, tag("late")) as client:
        client.read()
        set_timeout(client, 2)
        assert client.write({"late": 5})["late"].status is UNKNOWN
        server.resume()
        set_timeout(client, PATIENCE_S)
        assert client.reading() == Reading(5)
    assert (server.get(node), len(server.writes)) == (5, 1)


@pytest.mark.parametrize("line", ["cut", "kept"])
def test_shifted_namespaces_never_send_a_write_to_another_variable(server, line):
    ours, theirs = f"urn:ours:{line}", f"urn:theirs:{line}"
    before, after = (server.add("P", 0.0, "Double", namespace=uri) for uri in (ours, theirs))
    with client_of(server.url, tag("P", namespace=ours)) as client:
        client.write({"P": 1})
        server.swap_namespaces(ours, theirs)
        if line == "cut":
            server.cut()
            wait_until(lambda: client.reading().quality is Quality.GOOD)
        assert client.write({"P": 2})["P"].status is ACCEPTED
    assert (server.get(before), server.get(after)) == (1, 2)


def test_a_stall_of_three_seconds_keeps_the_connection(server):
    server.add("patient", 1.0, "Double")
    with client_of(server.url, tag("patient")) as client:
        client.read()
        connections = server.connections
        server.stall()
        client.run(asyncio.sleep(3))
        server.resume()
        assert client.reading() == Reading(1.0)
    assert server.connections == connections


def test_a_server_that_is_silent_at_first_is_picked_up_later(server):
    server.add("later", 1.0, "Double")
    server.stall()
    with client_of(server.url, tag("later"), timeout_s=0.2) as client:
        assert client.reading().reason == f"{server.url}: no answer within 0.2 s"
        assert client.write({"later": 2})["later"].status is REFUSED
        server.resume()
        set_timeout(client, PATIENCE_S)
        wait_until(lambda: client.reading() == Reading(1.0))


def test_a_closed_port_is_unreachable_not_an_exception():
    with client_of(f"opc.tcp://127.0.0.1:{free_port()}", tag("any")) as client:
        reading = client.reading()
        assert (reading.quality, reading.reason[-18:]) == (
            Quality.UNREACHABLE,
            "connection refused",
        )
        with pytest.raises(UnreachableError):
            client.history(NOW, NOW + timedelta(days=1))


def test_history_keeps_good_values_from_the_start_up_to_the_end(server):
    stored = []
    for minute in range(-5, 1505):
        code = ua.StatusCode({7: "UncertainSubNormal", 8: "GoodLocalOverride"}.get(minute, "Good"))
        at = NOW + timedelta(minutes=minute)
        stored.append(ua.DataValue(ua.Variant(float(minute)), code, SourceTimestamp=at))
    server.historise(server.add("past", 0.0, "Double"), stored)
    with client_of(server.url, tag("past", unit="cm")) as client:
        series = client.history(NOW, NOW + timedelta(minutes=1500))["past"]
    assert list(series) == pytest.approx([k / 100 for k in range(1500) if k not in (7, 8)])
    assert series.index[0] == NOW


def test_security_that_the_server_lacks_is_never_dropped(server):
    with client_of(server.url, tag("any"), security="sign") as client:
        assert "'sign with Basic256Sha256' is not offered, only: none" in client.reading().reason
