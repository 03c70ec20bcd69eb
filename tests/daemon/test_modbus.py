"""A site whose PLC speaks Modbus, from its site file to the plant."""

import asyncio
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import pytest

from daemon.cli import main
from daemon.commissioning.drills.running import DRILLS, open_runner
from daemon.commissioning.onboarding.tag_checks import try_tags
from daemon.control.connections import connect, writable_tags
from daemon.control.planning.envelopes import whole_bands
from daemon.service.simulator import servers_are_simulated
from daemon.simulation.plant import build_plc
from daemon.simulation.servers import pointed_at, serving
from daemon.site.derived.tags import listed_signals, locate
from daemon.site.loading import load_site
from tests.rigs import Insisting, alarms, asynchronous, commanded, in_remote, minutes, pace_by_reads
from tests.servers.libmodbus import mbpoll
from tests.towns.build import START, rig_of, site_file, site_of
from tests.towns.village import VILLAGE
from twin.errors import InputError

SERVER = 'modbus.works = { url = "modbus://127.0.0.1:0", word_order = "CDAB", timeout_s = 60 }\n'
LEVEL = 'tags.Tower.level = { address = 30001, type = "Float", unit_id = 7 }\n'
CONTRACT = """
simulation.level_noise_m = 0
tags.plc = { owner = 40001, heartbeat = "4x0002" }
[tags.Duty]
running = 10001
remote = { address = 40010, bit = 0 }
available = { address = 40010, bit = 1, invert = true }
command = { address = 40010, bit = 2 }
claim = { address = 40010, bit = 8 }
order = 40011
[tags.Assist]
running = 10002
remote = 10003
available = 10004
command = 10005
claim = "00001"
order = { address = 40021, word_order = "ABCD" }
"""
MAP = SERVER + LEVEL + CONTRACT


@asynccontextmanager
async def served(folder, toml=MAP):
    """The simulated PLC with the site's own registers, as `hydrohelm plc` serves it."""
    site = site_of(folder, VILLAGE, toml)
    plc = build_plc(site, START)
    with closing(plc.plant):
        async with serving(site, plc) as servers:
            yield pointed_at(site, {"works": servers["works"].url}), plc


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("tags.Tower.level = 30001", r"level.type: is missing"),
        ('tags.Tower.level = { address = 7, type = "Int16" }', "holding register 7 or input"),
        ('tags.Tower.level = { address = 30001, type = "Byte" }', "a register holds no Byte"),
        ("tags.Tower.level = 10001", "level is a number, and a discrete input is true or false"),
        ('tags.Duty.running = "40001.3"', "bit 3 of 40001 where bits count from 0"),
        ("tags.Duty.running = { address = 40001, bit = 16 }", "a UInt16 has no bit 16"),
        ("tags.Duty.running = { address = 10001, bit = 1 }", "only one bit"),
        ("tags.Duty.claim = 10001", "claim is written, and no discrete input can be"),
        ('tags.Duty.order = { address = 40001, type = "Float" }', "needs a 32-bit integer"),
        ("tags.Duty.order = 465536", "beyond the end"),
        ("tags.Duty.running = { unit_id = 3 }", "no effect without an address"),
        ('tags.Duty.running = "nsu=urn:a;s=b"', r"there is no \[opcua.NAME\] table"),
        ('tags.Duty.running = { address = 10001, node = "nsu=urn:a;s=b" }', "but not both"),
        ('opcua.works.url = "opc.tcp://127.0.0.1:1"', "has the same name"),
        (
            'opcua.b.url = "opc.tcp://127.0.0.1:1"\ntags.Duty = { server = "b", running = 10001 }',
            "the server b speaks OPC UA",
        ),
        (
            'modbus.b.url = "modbus://127.0.0.1"\ntags.Duty = { server = "b", order = 40001 }',
            "order.word_order: is missing",
        ),
        ('modbus.b.url = "127.0.0.1:502"', "looks like modbus://HOST:502"),
        ('modbus.b.url = "modbus://127.0..1"', "looks like modbus://HOST:502"),
        ('tags.Duty.running = "%MW100"', "each maker maps differently"),
        ('tags.Duty.running = "HR1"', "say which with numbered_from"),
        (
            "tags.Duty.running = 40001.10",
            "running: it names a bit; give that with the key bit",
        ),
        (
            'tags.Duty.flow = { address = 30001, type = "Float", unit = "L/s" }\n'
            'tags.Assist.flow = { address = 30002, type = "Float", unit = "L/s" }',
            r"1 problem\s+tags.Assist.flow: unit 1 30002 CDAB overlaps Duty.flow, at unit 1 30001",
        ),
        ("tags.Duty = { order = 40011, starts = 40012 }", "overlaps"),
        (
            "modbus.works.units.3.counter = 30099",  # as long as the village's dispatch
            "units.3.stale_s: must be at least twice live.dispatch_s, so 120 or more",
        ),
        ('modbus.works.url = "tcp://127.0.0.1"\ntags.Duty.running = 10001', "1 problem"),
        ("modbus.works.units.hill = {}", "a number from 0 to 255"),
        ("modbus.works.units.3.counter = 99", "units.3.counter.address: 99 names no table"),
    ],
)
def test_a_mistake_in_a_tag_is_named(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        site_of(tmp_path, VILLAGE, SERVER, text)


def test_a_coil_that_is_not_in_quotes_is_explained(tmp_path):
    with pytest.raises(InputError, match='quote an address, as in "00017"'):
        load_site(site_file(tmp_path, VILLAGE, SERVER + "tags.Duty.claim = 00001"))


def test_names_are_taken_in_any_letter_case_and_types_as_plcs_call_them(tmp_path):
    text = """modbus.works.numbered_from = 1
    tags.Tower.level = { table = "Input", address = 3, type = "REAL", word_order = "abcd" }
    tags.Duty.starts = { address = "hr1", type = "uint16" }"""
    site = site_of(tmp_path, VILLAGE, SERVER, text)
    found = [locate(site, signal) for signal in ("Tower.level", "Duty.starts")]
    assert [f"{tag} {tag.type}" for tag in found] == [
        "unit 1 30003 ABCD Float",
        "unit 1 40001 UInt16",
    ]


def writable(site):
    return writable_tags(site, {signal: locate(site, signal) for signal in listed_signals(site)})


def test_writing_to_another_machine_must_be_accepted(tmp_path):
    far = 'modbus.works.url = "modbus://plc.invalid"'  # never called
    with pytest.raises(InputError, match=r"modbus\.works: Modbus has no login.*allow_unsecured"):
        writable(site_of(tmp_path, VILLAGE, MAP, far))
    accepted = site_of(tmp_path, VILLAGE, MAP, far, "modbus.works.allow_unsecured_control = true")
    assert len(writable(accepted)) == 6


@pytest.mark.parametrize(
    "text",
    [
        "tags.plc.heartbeat = 40010",  # over a status word
        "tags.Duty.claim = { address = 40011, bit = 0 }",
        'tags.Duty.running = "00001"',  # the other pump's claim
    ],
)
def test_a_written_tag_may_overlap_no_other(tmp_path, text):
    with pytest.raises(InputError, match="is written to"):
        writable(site_of(tmp_path, VILLAGE, MAP, text))


@asynchronous
async def test_another_client_finds_the_simulated_plcs_values_where_the_site_says(tmp_path):
    async with served(tmp_path) as (site, plc):
        port = site.connections["works"].url.rpartition(":")[2]

        def poll(*words, **options):
            return asyncio.to_thread(mbpoll, port, *words, **options)

        plc.stations["Duty"].available = False
        assert await poll("3:float", 1, unit=7) == 2.5
        assert (await poll("4", 10), await poll("1", 3), await poll("1", 2)) == (0b11, 1, 0)
        await poll("4", 1, 77)
        await poll("4:int", 21, 770_011, options=["-B"])
        await poll("0", 1, 1)
        assert (plc.stations["Assist"].order, plc.stations["Assist"].claim) == (770_011, True)
        for unmapped_or_half in (3, 11):
            with pytest.raises(OSError, match="Illegal data address"):
                await poll("4", unmapped_or_half, 1)


@asynchronous
async def test_the_simulated_plc_is_never_taken_for_the_plant(tmp_path):
    async with served(tmp_path) as (site, plc):
        assert await servers_are_simulated(site)
        async with connect(site, [], write=True, simulated=False) as ports:
            await ports.writer.write({"plc.owner": 5})
            assert (plc.value("plc.owner"), list(ports.warnings(START))) == (0, ["simulator"])


@asynchronous
async def test_check_shows_each_value_and_suggests_the_word_order(tmp_path):
    async with served(tmp_path) as (site, _):
        tags, findings = await try_tags(site, START)
        assert (tags[0].tag, tags[0].value, findings) == ("unit 7 30001 CDAB", 2.5, [])
        swapped = site.connections["works"].model_copy(update={"word_order": "ABCD"})
        _, [finding] = await try_tags(site.with_connections({"works": swapped}), START)
    assert finding.severity == "error"
    assert finding.message.endswith('absurd. With word_order = "CDAB" it reads 2.5 m.')


@pytest.mark.parametrize(("order", "code"), [("CDAB", 0), ("ABCD", 1)])
@asynchronous
async def test_a_plc_passes_its_test_only_in_its_own_word_order(tmp_path, monkeypatch, order, code):
    async with rig_of(
        tmp_path, VILLAGE, MAP, "live = { dispatch_s = 10, watchdog_s = 60 }", sockets=True
    ) as rig:
        await rig.kill()
        text = MAP.replace("modbus://127.0.0.1:0", rig.servers["works"].url).replace("CDAB", order)
        toml = VILLAGE.toml.replace("dispatch_s = 60", "dispatch_s = 10, watchdog_s = 60")
        path = str(site_file(tmp_path, replace(VILLAGE, toml=toml), text))

        pace_by_reads(rig, monkeypatch)
        words = ["test-plc", path, "--yes", "--simulated"]
        assert await asyncio.to_thread(main, words) == code
        assert not commanded(rig, "Duty")


@asynchronous
async def test_one_site_reads_over_opc_ua_and_commands_over_modbus(tmp_path):
    scada = 'opcua.scada.url = "opc.tcp://scada.invalid"\ntags.Tower.level = "nsu=urn:a;s=LT"\n'
    town = VILLAGE, SERVER + scada + CONTRACT
    async with rig_of(tmp_path, *town, sockets=True, planner=Insisting(Duty=1, Assist=0)) as rig:
        await minutes(rig, 8)
        assert [each.url.partition(":")[0] for each in rig.servers.values()] == [
            "opc.tcp",
            "modbus",
        ]
        assert (in_remote(rig), len(commanded(rig, "Duty"))) == ({"Duty", "Assist"}, 1)
        assert not alarms(rig)


@asynchronous
async def test_levels_in_tenths_of_a_foot_are_written_read_back_and_put_back(tmp_path):
    keys = 'type = "UInt16", unit = "ft", scale = 0.1'
    levels = f"""
    live = {{ by_levels = ["Duty"], control = ["Duty"] }}
    tags.Assist.running = 10002
    tags.Duty.running = 10001
    tags.Duty.start_level = {{ address = 40001, {keys} }}
    tags.Duty.stop_level = {{ address = 40002, {keys} }}
    """
    town = VILLAGE, SERVER + LEVEL + levels
    async with rig_of(tmp_path, *town, sockets=True, planner=Insisting(Duty=1, Assist=0)) as rig:
        await minutes(rig, 8)
        assert (len(commanded(rig, "Duty")), alarms(rig)) == (1, set())
        await rig.loop.stop()
        outcomes = {each.outcome for each in rig.journal.audit() if each.kind == "write"}
        assert outcomes == {"accepted, read back"}
        assert tuple(rig.plc.stations["Duty"].levels.pair) == pytest.approx((2, 4), abs=0.016)


@pytest.mark.parametrize(
    ("keys", "top_m"),
    [
        ('type = "Int16", scale = 0.0001', 3.27),
        ('type = "UInt16", scale = -0.0001, offset = 3.5', 3.5),
        ('type = "Int16", scale = 0.1, max = 3.58', 3.5),
        ('type = "Float", max = 3.58', 3.58),
    ],
)
def test_pairs_take_only_levels_that_their_registers_can_hold(tmp_path, keys, top_m):
    levels = f"""
    live = {{ by_levels = ["Duty"], restores_levels = ["Duty"] }}
    tags.Duty.start_level = {{ address = 40001, {keys} }}
    tags.Duty.stop_level = {{ address = 40003, {keys} }}
    """
    assert whole_bands(site_of(tmp_path, VILLAGE, SERVER + levels))["Duty"].top_m == top_m


@asynchronous
async def test_the_drills_of_the_link_pass(tmp_path):
    names = "link-lost", "write-half-applied", "write-timed-out", "sensor-failed"
    site = site_of(tmp_path, VILLAGE, MAP, "tanks.Tower.min_level_m = 0.5")
    async with open_runner(site) as runner:
        results = [await runner.run(DRILLS[name]) for name in names]
    assert [(each.verdict, each.findings) for each in results] == [("pass", ())] * len(names)
