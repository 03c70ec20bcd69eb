import json
import tomllib

import pytest

from daemon.cli import main
from daemon.problems.schedule.problem import offline_problem
from daemon.site.defaults.assumed import open_site
from tests.servers.asyncua_server import AsyncuaServer
from tests.servers.process import free_port
from tests.towns.small import SMALL, added, changed
from twin.formulation.evaluate import own_rules

SECOND_PUMP = ("[PUMPS]", "P2 Well J1 HEAD lift", "[CONTROLS]", "LINK P2 CLOSED AT TIME 2")
PRICED = ("[PATTERNS]", "price 1 1 2 2 3 2 2 1", "[ENERGY]", "Pump P1 Price 0.1")
PRICED += ("Pump P1 Pattern price",)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def check(tmp_path, capsys):
    def check(network, *flags, site=None):
        (tmp_path / "town.inp").write_bytes(network.encode("cp1252"))
        (tmp_path / "town.toml").write_text(f'network = "town.inp"\ntimezone = "UTC"\n{site}')
        code = main(["check", "town.toml" if site else "town.inp", "--json", *flags])
        report = json.loads(capsys.readouterr().out)
        return code, {each["code"]: each["message"] for each in report["findings"]}, report

    return check


def day_cost(path):
    return own_rules(offline_problem(open_site(path)[0])).cost


@pytest.mark.parametrize(
    ("lines", "tariffs"),
    [
        ((), 1),
        (PRICED, 1),
        ((*PRICED, "[TIMES]", "Start ClockTime 7:30", "Pattern Start 3:00"), 1),
        ((*SECOND_PUMP, *PRICED, "Pump P2 Price 0.3"), 2),
        ((*PRICED, "[PATTERNS]", "price 5"), 0),
        ((*PRICED, "Demand Charge 4"), 0),
    ],
)
def test_the_site_that_init_writes_bills_as_its_network_does(tmp_path, lines, tariffs):
    (tmp_path / "town.inp").write_text(added(*lines))
    assert main(["init", "town.inp"]) == 0
    assert len(tomllib.loads((tmp_path / "town.toml").read_text()).get("tariffs", ())) == tariffs
    assert day_cost(tmp_path / "town.toml") == pytest.approx(day_cost(tmp_path / "town.inp"))


def test_init_takes_odd_ids_and_shows_local_rules(tmp_path):
    (tmp_path / "sites").mkdir()
    (tmp_path / "my town.inp").write_text(changed("Tower", "水塔.1", "P1", "P\\1#"), "utf-8")
    assert main(["init", "my town.inp", "--out", "sites/a.toml"]) == 0
    text = (tmp_path / "sites/a.toml").read_text("utf-8")
    site = tomllib.loads(text)
    assert (site["network"], list(site["pumps"])) == ("../my town.inp", ["P\\1#"])
    assert site["tanks"]["水塔.1"]["min_level_m"] == 1.99
    assert "off when 水塔.1 is above 5.00 m" in text


def test_init_replaces_nothing_unasked_and_leaves_nothing_broken(tmp_path):
    (tmp_path / "town.inp").write_text(SMALL)
    assert main(["init", "town.inp", "--timezone", "Europe/Berln"]) == 2
    assert not (tmp_path / "town.toml").exists()
    (tmp_path / "town.toml").write_text("mine")
    assert main(["init", "town.inp"]) == 2
    assert main(["init", "town.inp", "--out", "town.inp", "--force"]) == 2
    assert [(tmp_path / name).read_text() for name in ("town.toml", "town.inp")] == ["mine", SMALL]


def test_init_on_a_site_file_asks_for_the_network(tmp_path, capsys):
    (tmp_path / "town.toml").write_text('network = "town.inp"')
    assert main(["init", "town.toml"]) == 2
    assert "give the EPANET .inp file" in capsys.readouterr().err


def test_a_sound_network_has_no_warnings(check):
    code, findings, report = check(added(*PRICED))
    assert (code, findings) == (0, {})
    assert report["own_rules"]["demand_m3"] == pytest.approx(12 * 7.9 * 3 * 3.6, rel=1e-3)


@pytest.mark.parametrize(
    ("network", "code", "named"),
    [
        (SMALL, "no-prices", "an example tariff"),
        (added("[ENERGY]", "Global Price 0.2"), "flat-prices", "all day"),
        (added(*SECOND_PUMP, *PRICED, "Pump P2 Price 1"), "no-tariff-pattern", "P2"),
        (added(*SECOND_PUMP[:2]), "no-local-rules", "P2"),
        (changed("J3 5 4", "J3 30 4"), "low-pressure", "J3"),
        (added("[STATUS]", "V1 Closed"), "cut-off", "J3"),
        (changed("J2 15 8", "J2 15 28"), "tank-not-kept", "Tower"),
        (changed("Duration 24:00", "Duration 0"), "zero-duration", "one moment"),
        (changed("Tower", "Süd"), "code-page", "Süd"),
        (added("Trials 1", "Unbalanced Stop"), "more-trials", "00:00"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_what_would_spoil_a_plan_is_a_warning_and_still_usable(check, network, code, named):
    status, findings, _ = check(network)
    assert status == 0
    assert named in findings[code]


def wired_to(url, more=""):
    template = "nsu=urn:plant;s={signal}"
    server = f'opcua.plc = {{ url = "{url}", node_template = "{template}", timeout_s = 60 }}'
    stated = 'tariffs.grid.price_per_kwh = 0.2\ntag_units.level = "m"'
    return f"pumps.P1 = {{}}\n{stated}\n{server}\n{more}"


def test_connect_tests_each_tag_and_writes_nothing(check):
    with AsyncuaServer() as server:
        level = server.add("Tower.level", 3.0, "Float")
        for flag in ("running", "remote", "claim", "command"):
            server.add(f"P1.{flag}", True, "Boolean")
        server.add("P1.order", 0, "Int32", writable=False)
        server.add("plc.heartbeat", "0", "String")
        server.put(server.add("plc.owner", 0, "Int16"), 0, "Int16", "BadDeviceFailure")
        status, _, report = check(SMALL, "--connect", site=wired_to(server.url))
        assert (status, report["tags"][0]["value"]) == (0, 3.0)

        control = wired_to(server.url, 'live.mode = "control"')
        status, _, report = check(SMALL, "--connect", site=control)
        assert status == 1
        assert {tag["signal"]: tag["problem"] for tag in report["tags"] if tag["problem"]} == {
            "P1.available": "nsu=urn:plant;s=P1.available: BadNodeIdUnknown",
            "P1.order": "this user may not write it",
            "plc.heartbeat": "the server has String, which is not a number",
            "plc.owner": "BadDeviceFailure",
        }

        server.put(level, 300.0, "Float")
        status, findings, _ = check(SMALL, "--connect", site=wired_to(server.url))
        assert (status, "unit or scale" in findings["implausible"]) == (1, True)
        assert not server.writes


def test_a_server_that_is_down_is_said_once(check):
    status, _, report = check(
        SMALL, "--connect", site=wired_to(f"opc.tcp://127.0.0.1:{free_port()}")
    )
    assert status == 3
    assert [each["code"] for each in report["findings"]].count("unreachable") == 1
