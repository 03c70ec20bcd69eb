"""Against a server that shares no code with our client."""

import asyncio
import json
from dataclasses import replace
from datetime import timedelta

import pytest
from asyncua import ua
from asyncua.client.ua_client import UaClient

from adapters.opcua.certificates import load_certificate, thumbprint
from adapters.ports import Quality, Reading, UnreachableError, WriteStatus
from daemon.cli import main
from daemon.commissioning.onboarding.tag_checks import try_tags
from daemon.control.connections import connect
from daemon.control.journal.store import Journal
from daemon.control.planning.forecast_provider import HistoryWithFallback
from tests.adapters.opcua.client import NOW, client_of, tag
from tests.servers.node_opcua import NodeOpcua
from tests.servers.process import free_port, wait_until
from tests.servers.relay import Relay
from tests.towns.build import site_of
from tests.towns.village import VILLAGE

LEVEL = tag("North.level")


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with NodeOpcua(tmp_path_factory.mktemp("node")) as server:
        yield server


@pytest.fixture(scope="module")
def secured(node, tmp_path_factory):
    """The exchange of certificates, as the manual has it."""
    pki = tmp_path_factory.mktemp("pki")
    assert main(["cert", "make", "--out", str(pki)]) == 0
    displayed = thumbprint(load_certificate(node.folder / "pki/own/certs/certificate.pem"))
    fetch = ["cert", "fetch", node.url, "--thumbprint", displayed, "--out", str(pki / "plc.der")]
    assert main(fetch) == 0
    settings = {
        "security": "sign-and-encrypt",
        "certificate": pki / "hydrohelm.der",
        "private_key": pki / "hydrohelm.key",
        "server_certificate": pki / "plc.der",
    }
    with client_of(node.url, LEVEL, **settings) as client:
        assert "does not trust our certificate" in client.reading().reason
        node.trust_rejected_clients()
        wait_until(lambda: client.reading() == Reading(3.5))
    return settings


def test_reads_and_writes_are_cut_to_the_servers_limits(node):
    wanted = {f"V{k}.setpoint": 100.0 + k for k in range(25)}
    with client_of(node.url, *map(tag, wanted)) as client:
        assert {each.status for each in client.write(wanted).values()} == {WriteStatus.ACCEPTED}
        assert {name: each.value for name, each in client.read().items()} == wanted


def test_types_quality_and_access_carry_over(node):
    tags = [tag("P1.command", is_flag=True), tag("P2.command", is_flag=True)]
    tags += [tag("P1.setpoint", unit="%", scale=0.1), tag("South.level")]
    with client_of(node.url, *tags) as client:
        results = client.write({"P1.command": 1, "P2.command": 1, "P1.setpoint": 0.8504})
        readings = client.read()
    assert [each.reason for each in results.values()] == ["", "BadNotWritable", ""]
    assert [readings[name].value for name in results] == pytest.approx([1, 0, 0.85])
    assert readings["South.level"].quality is Quality.BAD


def test_history_is_read_across_pages(node):
    with client_of(node.url, tag("Hill.level")) as client:
        series = client.history(NOW, NOW + timedelta(minutes=1100))["Hill.level"]
    assert list(series) == list(range(1100))


@pytest.mark.parametrize(("minute", "values"), [(2.5, [2, 3, 4]), (5000, [1199]), (-9, [])])
def test_history_begins_with_the_last_value_before_it(node, minute, values):
    start = NOW + timedelta(minutes=minute)
    with client_of(node.url, tag("Hill.level")) as client:
        assert list(client.history(start, start + timedelta(minutes=2))["Hill.level"]) == values


def test_a_tag_without_history_is_named(node):
    with client_of(node.url, LEVEL) as client, pytest.raises(UnreachableError, match=r"North\."):
        client.history(NOW, NOW + timedelta(days=1))


@pytest.mark.parametrize(
    "choice",
    [{"security": "sign"}, {"policy": "Aes128Sha256RsaOaep"}, {"policy": "Aes256Sha256RsaPss"}],
)
def test_each_mode_and_policy_connects_with_a_login(node, secured, choice):
    with client_of(
        node.url, LEVEL, **secured | choice, user="operator", password="sesame"
    ) as client:
        assert client.reading() == Reading(3.5)


def test_a_refused_login_is_tried_only_once_a_minute(node, secured):
    with client_of(node.url, LEVEL, **secured, user="operator", password="wrong") as client:
        assert "refused the login of 'operator'" in client.reading().reason
        first = client.link._attempt
        client.reading(NOW + timedelta(seconds=59))
        assert client.link._attempt is first
        assert "wrong" not in client.reading(NOW + timedelta(seconds=60)).reason
        assert client.link._attempt is not first


def test_a_server_other_than_the_pinned_one_gets_nothing(node, secured):
    pinned = secured | {"server_certificate": secured["certificate"]}
    with client_of(node.url, tag("V0.setpoint"), **pinned) as client:
        result = client.write({"V0.setpoint": 1})["V0.setpoint"]
    assert result.status is WriteStatus.REFUSED
    assert "is not the one in" in result.reason


def test_a_trust_list_admits_a_server_once_it_is_added(node, secured, tmp_path):
    listed = secured | {"server_certificate": None, "trust_list": tmp_path}
    with client_of(node.url, LEVEL, **listed) as client:
        assert "is not in the trust list" in client.reading().reason
        (tmp_path / "plc.der").write_bytes(secured["server_certificate"].read_bytes())
        assert client.reading() == Reading(3.5)


def test_both_certificates_warn_before_they_expire(node, secured):
    end = load_certificate(secured["certificate"]).not_valid_after_utc
    with client_of(node.url, LEVEL, **secured) as client:
        client.read()
        assert client.link.expiries(end - timedelta(days=61)) == []
        soon = client.link.expiries(end - timedelta(days=59))
        assert soon == [f"our certificate expires on {end:%Y-%m-%d}"]
        late = client.link.expiries(end + timedelta(days=36500))
        assert late[1].startswith("the server's certificate expired on")


def test_a_certificate_with_another_thumbprint_is_not_saved(node, tmp_path):
    out = tmp_path / "plc.der"
    assert main(["cert", "fetch", node.url, "--thumbprint", "AB" * 20, "--out", str(out)]) == 1
    assert main(["cert", "fetch", node.url, "--out", str(out)]) == 2
    assert not out.exists()


def test_tags_lists_node_ids_that_a_site_file_takes(node, capsys):
    assert main(["tags", node.url, "--find", "north", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["tags"] == [
        {
            "path": "Plant/North.level",
            "node": "nsu=urn:plant;s=North.level",
            "type": "Float",
            "writable": False,
            "history": False,
            "quality": "Good",
            "value": 3.5,
        }
    ]


def test_tags_says_when_it_stops_short(node, capsys):
    assert main(["tags", node.url, "--limit", "3"]) == 0
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == 4
    assert "There are more" in err
    assert main(["tags", node.url, "--under", "nsu=urn:plant;s=nothing"]) == 2


def test_tags_lists_everything_on_a_server_with_one_continuation_point(node, capsys):
    assert main(["tags", node.url, "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)
    folders = [each["path"].partition("/")[0] for each in listed["tags"]]
    assert (folders.count("Plant"), folders.count("Annex"), listed["complete"]) == (31, 25, True)


def test_tags_names_a_folder_that_the_server_will_not_show(node, capsys, monkeypatch):
    async def denied(_, parameters):
        return [ua.BrowseResult(ua.StatusCode(ua.StatusCodes.BadUserAccessDenied))]

    monkeypatch.setattr(UaClient, "browse", denied)
    assert main(["tags", node.url, "--json"]) == 1
    out, err = capsys.readouterr()
    assert (json.loads(out)["complete"], "BadUserAccessDenied" in err) == (False, True)


def test_reads_that_time_out_leave_no_session_behind(node):
    before = node.sessions()[1]
    with client_of(node.url, tag("Dead.level")) as client:
        patient = client.link.endpoint
        for _ in range(5):
            client.link.endpoint = patient
            client.connect()
            client.link.endpoint = replace(patient, timeout_s=0.05)
            assert "no answer within 0.05 s" in client.reading().reason
            assert node.sessions()[1] <= before + 1
    wait_until(lambda: node.sessions()[1] <= before)


@pytest.mark.parametrize("is_secured", [False, True])
def test_a_line_that_keeps_breaking_goes_back_to_its_one_session(node, secured, is_secured):
    before, keys = node.sessions()[0], secured if is_secured else {}
    with Relay(node.port) as relay, client_of(relay.url, LEVEL, **keys) as client:
        for _ in range(4):
            relay.cut()
            wait_until(lambda: client.reading() == Reading(3.5))
    assert node.sessions()[0] == before + 1


def test_a_server_that_gives_no_session_back_is_left_with_two(node, monkeypatch):
    activate, seen = UaClient.activate_session, set()

    async def only_once(client, parameters):
        if (token := client.session.authentication_token) in seen:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadSecureChannelIdInvalid)
        seen.add(token)
        return await activate(client, parameters)

    monkeypatch.setattr(UaClient, "activate_session", only_once)
    before = node.sessions()[0]
    with Relay(node.port) as relay, client_of(relay.url, LEVEL) as client:
        for _ in range(8):
            relay.cut()
            reason = client.reading().reason
        assert "2 lost sessions" in reason
        assert node.sessions()[0] == before + 2
        client.link._leftovers.ending_s[0] = 0
        assert client.reading() == Reading(3.5)


def test_a_link_that_takes_over_half_the_time_out_connects_reads_and_writes(node):
    with (
        Relay(node.port, 0.11) as relay,
        client_of(relay.url, tag("V1.setpoint"), timeout_s=0.8) as client,
    ):
        client.reading()  # some eight round trips
        assert client.link.sound_session
        relay.round_trip_s = 0.41
        assert client.write({"V1.setpoint": 5})["V1.setpoint"].status is WriteStatus.ACCEPTED
        before = relay.requests
        assert client.write({"V1.setpoint": 6})["V1.setpoint"].status is WriteStatus.ACCEPTED
        assert relay.requests == before + 1
        relay.round_trip_s = 0


def like_ignition(path, is_secured):
    return path == ("/plant" if is_secured else "/discovery")


@pytest.mark.parametrize(
    ("path", "admits"),
    [("", like_ignition), ("/discovery", like_ignition), ("", lambda _, is_secured: is_secured)],
)
def test_the_session_goes_where_the_server_says_however_that_must_be_asked(
    node, secured, path, admits
):
    with (
        Relay(node.port, admits=admits) as relay,
        client_of(relay.url + path, LEVEL, **secured) as client,
    ):
        assert client.reading() == Reading(3.5)


def test_a_server_that_refuses_open_discovery_is_not_said_to_distrust_us(node, capsys):
    with Relay(node.port, admits=lambda _, is_secured: is_secured) as relay:
        assert main(["cert", "fetch", relay.url]) == 3
    assert "export its certificate" in capsys.readouterr().err


def with_history(node):
    return f"""
        opcua.plc = {{ url = "{node.url}", history = true, timeout_s = 60 }}
        tags.Tower.level = "nsu=urn:plant;s=North.level"
        tags.Green.pressure = "nsu=urn:plant;s=Hill.level"
        """


def test_a_node_or_a_server_without_history_costs_no_other_its_own(node, tmp_path):
    dead = """
        opcua.far = { url = "opc.tcp://127.0.0.1:1", history = true }
        tags.Lane = { server = "far", pressure = "nsu=urn:plant;s=Lane" }
        """.replace(":1", f":{free_port()}")
    site, before = site_of(tmp_path, VILLAGE, with_history(node), dead), node.sessions()[1]
    signals = ["Lane.pressure", "Tower.level", "Green.pressure"]

    async def ask():
        async with connect(site, signals) as ports:
            with Journal(None) as journal:
                history = HistoryWithFallback(ports.history, journal)
                found = await history.history(signals, NOW, NOW + timedelta(hours=1))
            wait_until(lambda: node.sessions()[1] <= before)
            return found, ports.warnings(NOW)["history"]

    found, warning = asyncio.run(ask())
    assert [len(found[signal]) for signal in signals] == [0, 0, 60]
    assert "no history of Tower.level" in warning
    assert "connection refused" in warning


def test_check_tries_the_history_and_times_the_link(node, tmp_path):
    quick = "live = { dispatch_s = 0.1, watchdog_s = 0.2 }"
    with Relay(node.port, 0.04) as relay:
        site = site_of(tmp_path, VILLAGE, with_history(relay), quick)
        _, findings = asyncio.run(try_tags(site, NOW))
    said = {each.code: each.message for each in findings}
    assert "no history of Tower.level:" in said["no-history"]
    assert "live.watchdog_s" in said["slow-link"]
