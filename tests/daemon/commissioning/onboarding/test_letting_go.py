"""The test of a PLC, and what is said of one that has not passed it."""

import asyncio
import json
from dataclasses import replace

import pytest

from adapters.scaling import Scaling
from adapters.simulated_plc.links import Gateway
from daemon.cli import main
from daemon.commissioning.onboarding.control_checks import control_findings
from daemon.commissioning.onboarding.plc_check import InconclusiveError
from daemon.commissioning.onboarding.watchdog_check import WatchdogCheck
from daemon.console.views.now import assets_now, headline
from daemon.console.views.words import Words
from daemon.control.journal.store import Journal
from daemon.control.records.plc_tests import PlcTests, uncommissioned
from tests.rigs import (
    Insisting,
    alarms,
    asynchronous,
    in_remote,
    last_request,
    minutes,
    on_the_bench,
    pace_by_reads,
    record_a_pass,
)
from tests.towns.build import rig_of, site_file, site_of
from tests.towns.village import VILLAGE

SERVER = 'opcua.plc = { url = "opc.tcp://127.0.0.1:1", node_template = "nsu=urn:x;s={signal}" }'
QUICK = "live.dispatch_s = 10\nlive.watchdog_s = 60"


def village(tmp_path, *changes):
    return rig_of(tmp_path, VILLAGE, QUICK, *changes, planner=Insisting(Duty=1, Assist=0))


def on_site(rig):
    """The rig's site as it is loaded beside a real plant, where nothing vouches for the PLC."""
    return site_of(rig.site.path.parent, VILLAGE, QUICK, {"live": {"plcs": rig.site.live.plcs}})


def with_spare_words(plc):
    """A plain run bit, and words for the rest that keep whatever is written to them."""
    words, value = {}, plc.value

    def keep(signal, new):
        name, _, quantity = signal.partition(".")
        if quantity == "order":
            plc.stations[name].command = new % 10 == 1
        words[signal] = new
        return True

    plc.write, plc.value = keep, lambda signal: words.get(signal, value(signal))
    words |= {"plc.owner": 0, **{f"{name}.claim": 0 for name in plc.stations}}
    plc._may_lend = lambda _: True
    for station in plc.stations.values():
        station.claim = True
    return words


async def put_to_the_test(rig):
    bench = await on_the_bench(rig)
    return await WatchdogCheck(rig.site, "plc", bench).run("ann")


def said(rig, alive=True):
    status, words = rig.interface.status(), Words(rig.site)
    controllers = {asset.controller for asset in assets_now(status, alive, words)}
    return headline(status, alive, words, rig.interface.plc_tests()), controllers


@pytest.mark.parametrize("cache_s", [0, 20])
@asynchronous
async def test_a_plc_under_the_contract_passes_and_nothing_is_switched(tmp_path, cache_s):
    async with village(tmp_path) as rig:
        rig.plc.read = Gateway(rig.plc, lambda _: cache_s).read
        test = await put_to_the_test(rig)
        assert (test.failure, test.let_go_s) == ("", pytest.approx(70 + cache_s, abs=10))
        assert any(write.signal == "Duty.claim" for write in rig.record.writes)
        assert (rig.record.switches, in_remote(rig)) == ([], set())
        assert "plc-untested" not in {each.code for each in control_findings(rig.site, {})}

        await rig.start()
        await minutes(rig, 2)
        assert "The watchdog should have freed Duty, Assist" in said(rig, alive=False)[0]
        rig.interface.hand_back("ann")
        await minutes(rig, 1)
        assert said(rig) == ("The PLCs are in control: ann handed control back.", {"local"})


@asynchronous
async def test_a_run_bit_with_spare_words_fails_and_is_then_not_commanded(tmp_path):
    async with village(tmp_path) as rig:
        words = with_spare_words(rig.plc)
        test = await put_to_the_test(rig)
        assert "plc.owner, Duty.claim, Assist.claim stayed set" in test.failure
        assert (words["plc.owner"], words["Duty.claim"], rig.record.switches) == (0, 0, [])
        assert ("plc-failed", "error") in [
            (f.code, f.severity) for f in control_findings(rig.site, {})
        ]
        await rig.start()
        await minutes(rig, 2)
        assert "failed its last test" in rig.loop.status.reason
        assert (words["plc.owner"], rig.record.switches) == (0, [])


@asynchronous
async def test_that_the_plcs_are_in_control_is_not_said_of_spare_words(tmp_path):
    async with village(tmp_path) as rig:
        with_spare_words(rig.plc)
        await minutes(rig, 2)
        await rig.kill()
        warning = "Nothing shows that local control has Duty, Assist: look in SCADA."
        assert rig.plc.stations["Duty"].running
        assert (said(rig, alive=False)[0].endswith(warning), said(rig, False)[1]) == (
            True,
            {"unknown"},
        )
        await rig.start()
        await minutes(rig, 7)
        assert ("plc:plc" in alarms(rig), said(rig)[1]) == (True, {"unknown"})
        assert "its watchdog does not work" in said(rig)[0]


@asynchronous
async def test_an_untested_plc_is_believed_once_it_has_switched_by_itself(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 2)
        rig.interface.hand_back("ann")
        await minutes(rig, 5)
        assert said(rig)[1] == {"unknown"}
        rig.plc.stations["Duty"].available = False
        rig.clock.set_forward(3600)
        await minutes(rig, 4)
        assert said(rig)[1] == {"unknown"}  # neither a trip nor the clock shows anything
        rig.plc.stations["Duty"].available = True
        await minutes(rig, 4)
        assert said(rig)[0].endswith("local control has Assist: look in SCADA.")


@asynchronous
async def test_a_pass_says_nothing_of_an_asset_that_was_not_claimed(tmp_path):
    async with village(tmp_path, 'live.control = ["Duty"]') as rig:
        await put_to_the_test(rig)
        assert list(uncommissioned(on_site(rig), rig.interface.plc_tests())) == ["Assist"]


@asynchronous
async def test_a_real_plc_is_only_advised_until_it_has_passed(tmp_path):
    async with rig_of(tmp_path, VILLAGE, QUICK, "tanks.Tower.initial_level_m = 3") as rig:
        rig.site = on_site(rig)
        await rig.start()
        await minutes(rig, 3)
        assert (rig.record.writes, alarms(rig)) == ([], {"untested:plc"})
        assert "hydrohelm test-plc" in rig.loop.status.reason
        assert rig.journal.plan(rig.journal.latest_plan_id()).schedule.keys() == {"Duty", "Assist"}
        await put_to_the_test(rig)
        await rig.start()
        await minutes(rig, 3)
        assert (in_remote(rig), alarms(rig)) == ({"Duty", "Assist"}, set())


@asynchronous
async def test_a_tested_plc_is_commanded_beside_one_that_is_not(tmp_path):
    async with rig_of(tmp_path, VILLAGE, QUICK, 'live.plcs.hill = ["Assist"]') as rig:
        await put_to_the_test(rig)
        rig.site = on_site(rig)
        await rig.start()
        await minutes(rig, 3)
        assert (in_remote(rig), alarms(rig)) == ({"Duty"}, {"untested:hill"})
        assert last_request(rig).local == ("Assist",)
        assert not [w for w in rig.record.writes if w.signal.startswith(("hill.", "Assist."))]


@pytest.mark.parametrize(
    "change",
    [
        'opcua.plc.url = "opc.tcp://127.0.0.1:2"',
        'tags.Duty.order = "nsu=urn:x;s=Other"',
        'tags.plc.heartbeat = "nsu=urn:x;s=Other"',
    ],
)
def test_a_pass_belongs_to_its_server_and_its_tags(tmp_path, change):
    with Journal(None) as journal:
        record_a_pass(site := site_of(tmp_path, VILLAGE, SERVER), journal)
        tests = journal.load("PLC tests", PlcTests)
    assert uncommissioned(site, tests) == {}
    assert "Duty" in uncommissioned(site_of(tmp_path, VILLAGE, SERVER, change), tests)


@pytest.mark.parametrize(
    "keys",
    [
        "live.contract = 1",
        'live.pulsed = ["Duty"]\ntags.Duty = { start = "i=1", stop = "i=2" }',
        "",
    ],
)
@asynchronous
async def test_a_site_of_contract_1_opens_advises_and_names_the_upgrade(tmp_path, keys):
    async with rig_of(tmp_path, VILLAGE, QUICK) as rig:
        value = rig.plc.value
        rig.plc.value = lambda signal: None if signal.endswith(".order") else value(signal)
        rig.site = site_of(tmp_path, VILLAGE, QUICK, SERVER, keys)
        await rig.start()
        await minutes(rig, 3)
        assert (rig.record.writes, alarms(rig)) == ([], {"untested:plc"})
        assert rig.journal.plan(rig.journal.latest_plan_id()).schedule.keys() == {"Duty", "Assist"}
        for words in (rig.loop.status.reason, next(control_findings(rig.site, {})).message):
            assert "contract 1" in words
            assert "`order` tag" in words
        with pytest.raises(InconclusiveError, match=r"order is bad.*load the blocks"):
            await put_to_the_test(rig)


@asynchronous
async def test_spare_words_that_a_restart_zeroes_do_not_pass(tmp_path):
    async with village(tmp_path) as rig:
        words, advance = with_spare_words(rig.plc), rig.plc.advance
        beats = []

        def restart_once_the_heartbeat_stops(seconds):
            beats.append(words.get("plc.heartbeat"))
            if beats[-1] and beats[-2:] == [beats[-1]] * 2:
                words.update(dict.fromkeys(words, 0))
            advance(seconds)

        rig.plc.advance = restart_once_the_heartbeat_stops
        with pytest.raises(InconclusiveError, match="let go after 20 s"):
            await put_to_the_test(rig)


@asynchronous
async def test_a_login_that_may_not_write_is_no_verdict_on_the_plc(tmp_path):
    async with village(tmp_path) as rig:
        rig.plc.refuses = lambda _: True
        with pytest.raises(InconclusiveError, match=r"plc.owner cannot be written"):
            await put_to_the_test(rig)
        assert rig.interface.plc_tests() == {}


@pytest.mark.parametrize(
    ("start_m", "stop_m", "safe_m", "unsafe_m"), [(1.1, 1.5, 1.4, 1.2), (4.2, 4.6, 4.3, 4.5)]
)
@asynchronous
async def test_a_tank_that_local_control_keeps_near_one_end_can_be_tested(
    tmp_path, start_m, stop_m, safe_m, unsafe_m
):
    town = VILLAGE.swapped(
        ("BELOW 2\n", f"BELOW {start_m}\n"),
        ("ABOVE 4\n", f"ABOVE {stop_m}\n"),
        (" LINK Assist OPEN IF NODE Tower BELOW 1.4\n", ""),
        (" LINK Assist CLOSED IF NODE Tower ABOVE 3\n", ""),
    )
    async with rig_of(tmp_path, town, QUICK, f"tanks.Tower.initial_level_m = {unsafe_m}") as rig:
        with pytest.raises(InconclusiveError, match="test again when it is between"):
            await put_to_the_test(rig)
        rig.plc.plant.levels_m.update(Tower=safe_m)
        assert (await put_to_the_test(rig)).failure == ""


@pytest.mark.parametrize("tags", ["", 'tags.Duty = { claim = "nsu=x;i=1", order = "nsu=x;i=2" }'])
def test_a_new_site_is_not_told_to_upgrade(tmp_path, tags):
    site = site_of(tmp_path, VILLAGE, 'opcua.plc.url = "opc.tcp://127.0.0.1:1"', tags)
    assert uncommissioned(site, {})["Duty"].endswith("stop the daemon and run it")


@asynchronous
async def test_a_plc_with_no_claim_is_not_taken_for_one_of_contract_1(tmp_path):
    async with village(tmp_path) as rig:
        value = rig.plc.value
        rig.plc.value = lambda s: None if s.endswith((".order", ".claim")) else value(s)
        with pytest.raises(InconclusiveError, match="order is bad") as raised:
            await put_to_the_test(rig)
        assert "contract 1" not in str(raised.value)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda plc: plc.plant.levels_m.update(Tower=1.45), "m; test again when it is between"),
        (
            lambda plc: setattr(plc.stations["Duty"], "remote", False),
            "Duty: its switch is at local",
        ),
        (lambda plc: plc.write("plc.owner", 7), "a daemon is in control"),
    ],
)
@asynchronous
async def test_nothing_is_written_at_a_moment_that_is_not_safe(tmp_path, spoil, words):
    async with village(tmp_path) as rig:
        spoil(rig.plc)
        with pytest.raises(InconclusiveError, match=words):
            await put_to_the_test(rig)
        assert (rig.journal.audit(), rig.interface.plc_tests()) == ([], {})


@asynchronous
async def test_the_command_needs_consent_and_works_over_opc_ua(tmp_path, capsys, monkeypatch):
    async with rig_of(tmp_path, VILLAGE, QUICK, sockets=True) as rig:
        await rig.kill()
        server = rig.site.opcua["plc"]
        toml = VILLAGE.toml.replace("dispatch_s = 60", "dispatch_s = 10, watchdog_s = 60")
        more = f'opcua.plc = {{ url = "{server.url}", node_template = "{server.node_template}" }}'
        path = str(site_file(tmp_path, replace(VILLAGE, toml=toml), more))
        assert await asyncio.to_thread(main, ["test-plc", path]) == 2
        assert (rig.record.writes, "nothing was written" in capsys.readouterr().err) == ([], True)

        pace_by_reads(rig, monkeypatch)
        assert await asyncio.to_thread(main, ["test-plc", path, "--yes", "--simulated"]) == 0
        assert "plc: passed" in capsys.readouterr().out

        assert await asyncio.to_thread(main, ["check", path, "--connect"]) == 0
        assert "has not passed" not in capsys.readouterr().out


@pytest.mark.parametrize("server", ["", 'opcua.plc.url = "opc.tcp://127.0.0.1:1"'])
def test_a_control_site_without_its_contract_tags_is_not_usable(tmp_path, capsys, server):
    assert main(["check", str(site_file(tmp_path, VILLAGE, server)), "--json"]) == 1
    findings = {f["code"]: f["severity"] for f in json.loads(capsys.readouterr().out)["findings"]}
    assert (findings["no-tag"], findings["plc-untested"]) == ("error", "warning")


def test_a_command_on_a_variable_that_holds_a_level_is_a_bad_tag(tmp_path):
    site = site_of(
        tmp_path,
        VILLAGE,
        'opcua.plc.url = "opc.tcp://127.0.0.1:1"\ntags.Duty.command = "nsu=urn:x;s=Start"',
    )
    scaling = site.tags["Duty"].command.scaling("command")
    assert "holds 2.4, which is not true or false" in scaling.reading(2.4).reason
    assert scaling.reading(True) == Scaling(is_flag=True).reading(2)


def test_check_says_when_the_plcs_levels_are_not_the_models(tmp_path):
    site = site_of(tmp_path, VILLAGE, 'live.by_levels = ["Duty", "Assist"]')
    read = {
        "Duty.start_level": 2.5,
        "Duty.stop_level": 4,
        "Assist.start_level": 140,
        "Assist.stop_level": 300,
    }
    assert [each.code for each in control_findings(site, read)] == ["levels-differ", "own-levels"]
    assert list(control_findings(site, {})) == []
