"""Assets that are worked by their start and stop levels, on a PLC that knows no contract."""

from random import Random

import pytest

from adapters.ports import Quality, Reading
from adapters.simulated_plc.links import DirectLink, Gateway
from daemon.commissioning.drills.judge.acts import level_faults
from daemon.commissioning.drills.judge.harm import harms
from daemon.commissioning.drills.stage import with_keys
from daemon.console.views.now import now_view
from daemon.console.views.studies import Studies
from daemon.console.views.words import Words
from daemon.control.planning.envelopes import envelopes_of
from daemon.control.records.cycle import LivePlan
from daemon.simulation.rig import Rig
from daemon.site.examples import example_site
from daemon.site.loading import load_site
from tests.rigs import Down, Insisting, alarms, asynchronous, in_remote, minutes
from tests.towns.build import START, rig_of, site_of
from tests.towns.village import VILLAGE
from twin.errors import InputError
from twin.hydraulics.level_pairs import Pair

LEVELS = 'live.by_levels = ["Duty", "Assist"]'
OWN = {"Duty": Pair(2, 4), "Assist": Pair(1.4, 3)}


def village(tmp_path, *changes, **options):
    options = {"planner": Insisting(Duty=1, Assist=0), **options}
    return rig_of(tmp_path, VILLAGE, LEVELS, *changes, **options)


def pairs(rig):
    return {name: each.levels.pair for name, each in rig.plc.stations.items() if each.levels}


def written(rig):
    return [write.signal for write in rig.record.writes]


def set_in_scada(rig, name, quantity, level_m):
    station = rig.plc.stations[name]
    station.levels = station.levels.with_level(quantity, level_m)


def view(rig):
    return now_view(rig.interface, Words(rig.site), None)


@asynchronous
async def test_a_start_is_two_writes_the_wider_first_and_a_hand_back_undoes_them(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 10)
        assert written(rig) == ["Duty.stop_level", "Duty.start_level"]
        assert rig.plc.stations["Duty"].running
        assert view(rig).headline.startswith("Hydrohelm controls every asset")
        first, *_, last = reversed([e for e in rig.journal.audit() if "Duty" in e.subject])
        assert (first.kind, first.new) == ("action", "2.00 to 4.00 m")
        assert (last.subject, last.plan_id, last.outcome) == (
            "Duty.start_level",
            1,
            "accepted, read back",
        )
        rig.interface.hand_back("ann")
        await minutes(rig, 2)
        assert (pairs(rig), len(written(rig))) == (OWN, 4)
        assert view(rig).headline == "The PLCs are in control: ann handed control back."


@asynchronous
async def test_a_level_waits_for_a_read_of_the_one_before(tmp_path):
    async with village(tmp_path, "live.dispatch_s = 5") as rig:
        rig.plc.read = Gateway(rig.plc, lambda _: 20).read
        await minutes(rig, 2)
        stop, start = rig.record.writes
        assert (start.at - stop.at).total_seconds() >= 20
        assert alarms(rig) == set()


@asynchronous
async def test_a_hand_back_writes_nothing_while_a_level_may_yet_arrive(tmp_path):
    async with village(tmp_path) as rig:
        deliver = rig.plc.write
        rig.plc.write = lambda signal, value: signal == "Duty.start_level" or deliver(signal, value)
        await rig.run(1, lambda: "Duty.stop_level" in written(rig))
        await minutes(rig, 1)
        rig.interface.hand_back("ann")
        await minutes(rig, 1)
        assert written(rig) == ["Duty.stop_level"]


@asynchronous
async def test_a_daemon_that_froze_after_its_read_writes_no_level(tmp_path, monkeypatch):
    """No fence in the PLC stops a late level, as one stops a late command under the contract."""
    async with village(tmp_path, planner=Insisting(Duty=0, Assist=0)) as rig:
        await minutes(rig, 4)
        before, read = written(rig), DirectLink.read
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 2))

        async def frozen(link, *arguments):
            readings = await read(link, *arguments)
            monkeypatch.undo()
            rig.clock.advance(240)
            return readings

        monkeypatch.setattr(DirectLink, "read", frozen)
        await rig.loop.dispatch()
        assert written(rig) == before
        await rig.loop.dispatch()
        assert written(rig) != before


@asynchronous
async def test_after_a_crash_the_own_levels_are_shown_and_then_put_back(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 3)
        await rig.kill()
        left, in_control = pairs(rig), rig.site
        rig.site = with_keys(rig.site, "live", mode="advisory")
        await rig.start()
        await minutes(rig, 2)
        [alarm] = rig.loop.status.alarms
        assert "the site's own are 2.00 and 4.00 m" in alarm.message
        assert (pairs(rig), view(rig).assets[0].controller) == (left, "unknown")
        await rig.reload(in_control)
        rig.loop.planner = Down()
        await minutes(rig, 1)
        assert pairs(rig) == OWN


@pytest.mark.parametrize("when", ["in control", "dead", "without a plan"])
@asynchronous
async def test_an_operators_level_wins_until_they_say_otherwise(tmp_path, when):
    async with village(tmp_path, "live.retake_min = 0") as rig:
        usual = rig.loop.planner
        rig.loop.planner = Down() if when == "without a plan" else usual
        await minutes(rig, 3)
        with pytest.raises(InputError, match="no change to the levels"):
            rig.interface.resume_levels("ann", "Duty")
        await (rig.kill() if when == "dead" else minutes(rig, 0))
        set_in_scada(rig, "Duty", "start_level", 2.2)
        theirs, count = pairs(rig)["Duty"], len(written(rig))
        await (rig.start() if when == "dead" else minutes(rig, 0))
        rig.loop.planner = usual
        await minutes(rig, 8)
        await rig.reload()
        await minutes(rig, 3)
        duty = view(rig).assets[0]
        assert (pairs(rig)["Duty"], len(written(rig))) == (theirs, count)
        assert duty.levels.left_alone
        assert duty.controller == ("local" if when == "without a plan" else "unknown")
        assert "SCADA" in duty.note
        assert "levels:Duty" in alarms(rig)

        rig.interface.resume_levels("ann", "Duty")
        await minutes(rig, 4)
        assert rig.loop.status.assets["Duty"].controlled
        await rig.loop.stop()
        assert pairs(rig)["Duty"] == Pair(2.2, 4)


@pytest.mark.parametrize("is_stopped", [False, True])
@asynchronous
async def test_a_plc_that_restarts_between_two_writes_is_not_left_out_of_order(
    tmp_path, is_stopped
):
    async with village(
        tmp_path, "live.dispatch_s = 10", planner=Insisting(Duty=0, Assist=1)
    ) as rig:
        rig.plc.read = Gateway(rig.plc, lambda _: 20).read
        await rig.run(1, until=lambda: "Assist.stop_level" in written(rig))
        await rig.tick()
        set_in_scada(rig, "Assist", "stop_level", 3)
        await minutes(rig, 1)
        assert pairs(rig)["Assist"].gap_m < 0
        await (rig.loop.stop() if is_stopped else minutes(rig, 2))
        assert pairs(rig)["Assist"] == OWN["Assist"]


def zeros_for_a_poll(rig):
    read, left = rig.plc.read, {"Duty.start_level", "Duty.stop_level"}
    rig.plc.read = lambda s: (left.remove(s) or Reading(0.0)) if s in left else read(s)


def clamped(rig):
    write = rig.plc.write
    rig.plc.write = lambda signal, value: write(signal, min(value, 4.25))


@pytest.mark.parametrize(("mishap", "after_min"), [(zeros_for_a_poll, 4), (clamped, 0)])
@asynchronous
async def test_a_level_of_ours_never_becomes_the_sites_own(tmp_path, mishap, after_min):
    async with village(tmp_path, "live.retake_min = 0\nlive.retry_min = 2") as rig:
        await minutes(rig, after_min)
        mishap(rig)
        await minutes(rig, 4)
        assert view(rig).assets[0].controller == "unknown"
        rig.interface.hand_back("ann")
        rig.interface.resume_levels("ann", "Duty")
        await minutes(rig, 5)
        assert pairs(rig) == OWN


@asynchronous
async def test_levels_that_would_chatter_are_not_accepted_as_the_sites_own(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 3)
        set_in_scada(rig, "Duty", "start_level", 3.9)
        await minutes(rig, 4)
        assert [alarm.severity for alarm in rig.loop.status.alarms] == ["critical"]
        with pytest.raises(InputError, match=r"3.90 and 4.00 m, which are too close"):
            rig.interface.resume_levels("ann", "Duty")


@asynchronous
async def test_levels_that_cannot_be_put_back_raise_an_alarm(tmp_path):
    async with village(tmp_path) as rig:
        await minutes(rig, 3)
        rig.plc.read = lambda _: Reading(0, Quality.UNREACHABLE)
        await minutes(rig, 6)
        assert "levels:Duty" in alarms(rig)
        assert "PLCs" not in " ".join(
            [view(rig).headline, *(a.message for a in rig.loop.status.alarms)]
        )


@asynchronous
async def test_a_start_that_no_pair_makes_yet_holds_up_no_other_pump(tmp_path):
    keys = 'live.by_levels = ["Duty"]\ntanks.Tower.initial_level_m = 3.9'
    async with village(tmp_path, keys, planner=Insisting(Duty=1, Assist=1)) as rig:
        await minutes(rig, 4)
        assert [name for name, each in rig.plc.stations.items() if each.running] == ["Assist"]
        assert "waits for Tower to fall to 3." in rig.loop.status.assets["Duty"].reason


@asynchronous
async def test_levels_set_during_a_hand_back_are_simply_the_sites_own(tmp_path):
    async with village(tmp_path) as rig:
        rig.interface.hand_back("ann")
        await minutes(rig, 2)
        set_in_scada(rig, "Duty", "stop_level", 3.8)
        await minutes(rig, 1)
        rig.interface.resume("ann")
        await minutes(rig, 3)
        assert rig.plc.stations["Duty"].running
        await rig.loop.stop()
        assert pairs(rig)["Duty"] == Pair(2, 3.8)


@pytest.mark.parametrize(
    ("case", "words"), [("ours", "SCADA"), ("mm", "not inside its tank's band")]
)
@asynchronous
async def test_levels_that_cannot_be_the_sites_own_are_not_touched(tmp_path, case, words):
    async with village(tmp_path) as rig:
        found = envelopes_of(rig.site)[0]["Duty"].low if case == "ours" else Pair(2000, 4000)
        for quantity, level_m in zip(("start_level", "stop_level"), found, strict=True):
            set_in_scada(rig, "Duty", quantity, level_m)
        await minutes(rig, 4)
        assert (written(rig), words in rig.loop.status.assets["Duty"].reason) == ([], True)


@asynchronous
async def test_a_refused_level_is_not_tried_at_every_dispatch(tmp_path):
    async with village(tmp_path) as rig:
        rig.plc.refuses = lambda signal: signal == "Duty.start_level"
        await minutes(rig, 25)
        assert [e.subject for e in rig.journal.audit()].count("Duty.start_level") == 1
        assert (pairs(rig), "asset:Duty" in alarms(rig)) == (OWN, True)


@asynchronous
async def test_a_plc_that_does_not_switch_by_the_levels_gets_its_own_back(tmp_path):
    async with village(tmp_path) as rig:
        rig.plc.stations["Duty"].stuck = True
        await minutes(rig, 8)
        assert pairs(rig) == OWN
        assert "did not start it by its levels" in rig.loop.status.assets["Duty"].reason


@asynchronous
async def test_nothing_is_written_before_an_approval_or_as_advice(tmp_path):
    async with village(tmp_path, 'live.mode = "advisory"', planner=None) as rig:
        await minutes(rig, 2)
        studies = Studies(Words(rig.site), rig.journal)
        now = now_view(rig.interface, Words(rig.site), studies)
        studies.close()
        assert any("(stop level 4." in action.what for action in now.actions)
        assert now.assets[0].levels.advised_m in [
            tuple(envelopes_of(rig.site)[0]["Duty"].pair_for(on)) for on in (0, 1)
        ]

        await rig.reload(with_keys(rig.site, "live", mode="supervised"))
        rig.loop.planner = Insisting(Duty=1, Assist=0)
        await minutes(rig, 4)
        assert written(rig) == []
        rig.interface.decide_plan("ann", rig.loop.status.awaiting_approval, approve=True)
        await minutes(rig, 3)
        assert rig.plc.stations["Duty"].running


@asynchronous
async def test_one_site_can_have_both_ways_and_scaled_integers(tmp_path):
    tag = {"scale": 0.05, "type": "Int16", "max": 4.3}
    keys = {"live": {"by_levels": ["Duty"]}, "opcua": {"plc": {"url": "opc.tcp://127.0.0.1:1"}}}
    keys["tags"] = {
        "Duty": {q: {**tag, "node": f"nsu=urn:x;s={q}"} for q in ("start_level", "stop_level")}
    }
    async with village(tmp_path, keys, sockets=True, planner=Insisting(Duty=1, Assist=1)) as rig:
        await minutes(rig, 7)
        assert (in_remote(rig), alarms(rig)) == ({"Assist"}, set())
        assert all(station.running for station in rig.plc.stations.values())
        assert pairs(rig)["Duty"].stop_m == pytest.approx(4.3)
        await rig.loop.stop()
        assert pairs(rig)["Duty"].is_near(OWN["Duty"], 1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("pumps.Duty.min_speed = 0.7", "Duty has a range of speeds"),
        ('interlocks.one = { assets = ["Duty", "Assist"], max_running = 1 }', "interlock 'one'"),
        ('live.by_levels = ["Dutty"]', "did you mean 'Duty'"),
        ('pumps.Duty.level_tank = "Tover"', "did you mean 'Tower'"),
    ],
)
def test_what_levels_cannot_do_is_refused(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        site_of(tmp_path, VILLAGE, LEVELS, change)


class Wild:
    """Plans that switch everything at random, and so leave any mix of pairs behind."""

    def __init__(self, random, names):
        self._random, self._names = random, names

    async def plan(self, request):
        def line():
            return tuple((s, self._random.random() < 0.4) for s in range(0, 7200, 2400))

        return LivePlan(request.snapshot.at, 86_400, {name: line() for name in self._names})


class Killed(BaseException):
    pass


@pytest.mark.parametrize("seed", range(1, 4))
@asynchronous
async def test_a_plant_whose_daemon_is_killed_keeps_its_tanks_in_their_bands_for_three_days(seed):
    site, random = (
        with_keys(load_site(example_site("levels")), "live", dispatch_s=180),
        Random(seed),
    )
    start = START.replace(hour=random.randrange(24))
    async with Rig(
        site, start, seed=seed, planner=Wild(random, site.live.by_levels), tracker=None
    ) as rig:
        await rig.run(random.uniform(1, 5))
        if is_between_writes := seed % 2:

            def die(signal):
                station = rig.plc.stations[signal.partition(".")[0]]
                if station.levels.pair.gap_m > 2:  # the pair between ours is the wide one
                    raise Killed

            rig.plc.on_write = die
            with pytest.raises(Killed):
                await rig.run(12)
        await rig.kill()
        assert any(each.levels.is_moved for each in rig.plc.stations.values())
        assert not is_between_writes or rig.record.writes[-1].levels.pair.gap_m > 2
        rig.plc.advance(3 * 86_400)
        run = rig.record.run()
        assert [what for what, rows in harms(site, run) if run.lengths_s @ rows] == []
        assert list(level_faults(site, rig.record.writes, run)) == []
