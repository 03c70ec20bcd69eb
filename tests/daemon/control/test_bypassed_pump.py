"""A pump with a bypass, from the site file through plans to the plant."""

from datetime import timedelta

import pytest

from adapters.simulated_plc.record import SwitchEvent
from benchmarks.mishaps import Fault, strike
from daemon.commissioning.drills.judge.acts import switching_faults
from daemon.commissioning.drills.judge.harm import breaches_in, harms
from daemon.commissioning.onboarding.control_checks import control_findings
from daemon.problems.schedule.problem import offline_problem
from daemon.simulation.plant import build_plc
from tests.rigs import Insisting, asynchronous, in_remote, last_request, minutes
from tests.towns.build import START, WEDNESDAY, Town, problem_of, rig_of, site_of
from tests.towns.tower import BYPASS_RULES, IN_SERIES, VARIANTS
from twin.errors import InputError
from twin.formulation.evaluate import own_rules, verify
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.hydraulics.simulator import Simulator
from twin.schedule.diagnosis.proofs import prove
from twin.schedule.encoding.genes import decode, encode, row_width, rules_for
from twin.schedule.encoding.interlocking import obey_interlocks
from twin.schedule.paper.encodings import within_interlocks
from twin.schedule.search.level_switching import as_switched_by_levels
from twin.steps import HOUR_S, Steps

UNSCHEDULED = Town(VARIANTS["bypass"], IN_SERIES.toml)
BYPASSED = Town(VARIANTS["bypass"], "valves.Round = {}\n" + IN_SERIES.toml)
OFF = Steps.constant(0)
BOTH = {"Lift", "Round"}


def stated(**keys):
    return {"interlocks": {"path": {"assets": ["Lift", "Round"], **keys}}}


ONE_PATH = stated(min_running=1, max_running=1, make_before_break=True)


def outage(table, name):
    return f'{table}.{name}.windows = [{{ state = "off", from = "02:00", until = "04:00" }}]'


def minutes_against(problem, **schedule):
    return sum(m.value for m in verify(problem, schedule).breaches if "interlock" in m.limit)


@pytest.mark.parametrize(
    ("town", "change", "bounds"),
    [
        (BYPASSED, {}, {(1, None, False), (None, 1, True)}),
        (BYPASSED, stated(max_running=1), {(1, None, False), (None, 1, False)}),
        (BYPASSED, stated(min_running=1), {(1, None, False), (None, 1, True)}),
        (BYPASSED, stated(min_running=1, max_running=2), {(1, 2, False)}),
        (BYPASSED, stated(min_running=0, max_running=1), {(0, 1, False)}),
        (BYPASSED.swapped((BYPASS_RULES, BYPASS_RULES.replace("5", "4"))), {}, {(1, None, False)}),
        (BYPASSED.swapped((BYPASS_RULES, BYPASS_RULES.replace("5", "5.5"))), {}, set()),
        (UNSCHEDULED, {}, set()),
    ],
)
def test_what_a_site_leaves_unsaid_of_a_bypass_is_taken_from_the_files_controls(
    tmp_path, town, change, bounds
):
    tables = site_of(tmp_path, town, change).interlocks.values()
    assert {(t.min_running, t.max_running, t.make_before_break) for t in tables} == bounds


@pytest.mark.parametrize(
    ("town", "change", "warnings"),
    [
        (UNSCHEDULED, {}, {"bypass-on-its-own"}),
        (BYPASSED, 'live.by_levels = ["Lift"]', {"bypass-follows"}),
        (BYPASSED, stated(max_running=1), {"no-overlap"}),
        (BYPASSED, stated(max_running=1, make_before_break=False), set()),
        (BYPASSED, {}, set()),
    ],
)
def test_check_warns_where_both_paths_could_be_left_shut(tmp_path, town, change, warnings):
    codes = {finding.code for finding in control_findings(site_of(tmp_path, town, change), {})}
    assert codes & {"bypass-on-its-own", "bypass-follows", "no-overlap"} == warnings


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"min_running": 3}, "path.min_running: is more than the number of assets, which is 2"),
        ({"min_running": 2, "max_running": 1}, "path.min_running: is more than max_running"),
        ({"min_running": 1, "together": True}, "path: needs exactly one of"),
        ({"min_running": 1, "make_before_break": True}, "applies only with max_running"),
    ],
)
def test_an_interlock_that_contradicts_itself_is_refused(tmp_path, keys, fault):
    with pytest.raises(InputError, match=fault):
        site_of(tmp_path, BYPASSED, stated(**keys))


@pytest.mark.parametrize(("gap_min", "against"), [(1, 1), (0, 0), (-2, 0), (-30, 30)])
def test_plans_and_the_judge_allow_a_short_overlap_and_no_gap(tmp_path, gap_min, against):
    site = site_of(tmp_path, BYPASSED, ONE_PATH)
    problem = offline_problem(site, WEDNESDAY)
    schedule = {
        "Lift": Steps.of([(0, 1), (HOUR_S, 0)]),
        "Round": Steps.of([(0, 0), (HOUR_S + 60 * gap_min, 1)]),
    }
    assert minutes_against(problem, **schedule) == against
    run = verify(problem, schedule).run
    judged_s = sum(run.lengths_s @ rows for what, rows in harms(site, run) if "interlock" in what)
    assert judged_s == 60 * against


@pytest.mark.parametrize("is_shut_too", [False, True])
def test_a_schedule_is_mended_to_keep_a_path_open_except_while_all_are_out(tmp_path, is_shut_too):
    outages = [outage("pumps", "Lift"), *[outage("valves", "Round")] * is_shut_too]
    problem = problem_of(tmp_path, BYPASSED, ONE_PATH, *outages)
    lift = Steps.of([(0, 1), (2 * HOUR_S, 0), (4 * HOUR_S, 1)])
    broken, rules = {"Lift": lift, "Round": OFF}, rules_for(problem)
    genes = encode(problem, broken, row_width(problem))
    assert minutes_against(problem, **broken) == (0 if is_shut_too else 120)
    obey_interlocks(rules, genes, genes.copy())
    bypass = OFF if is_shut_too else Steps.of([(0, 0), (2 * HOUR_S, 1), (4 * HOUR_S, 0)])
    for mended in (decode(problem, genes), within_interlocks(problem, broken)):
        assert mended == {"Lift": lift, "Round": bypass}


def test_a_pump_that_must_run_into_a_full_tank_is_blamed_on_the_interlock(tmp_path):
    shut = 'valves.Round.windows = [{ state = "off", from = "00:00", until = "23:00" }]'
    (cause, *_) = prove(own_rules(problem_of(tmp_path, BYPASSED, ONE_PATH, shut))).causes
    assert "interlock" in {limit.kind for limit in cause.given}


async def begin_a_changeover(rig):
    for lift, hours in ((0, 0.7), (1, 0.1)):
        rig.loop.planner = Insisting(Lift=lift, Round=1 - lift)
        await rig.tick()
        await rig.loop.replan()
        await rig.run(hours, lambda on=lift: on and rig.plc.stations["Lift"].output)
    assert in_remote(rig) == {name for name, s in rig.plc.stations.items() if s.output} == BOTH


def running(rig):
    return {name for name, station in rig.plc.stations.items() if station.running}


def minutes_shut(rig):
    run = rig.record.run()
    return sum(run.lengths_s @ rows for what, rows in harms(rig.site, run) if "few" in what) / 60


@pytest.mark.parametrize("change", [{}, stated(max_running=1)], ids=["overlap", "swap"])
@asynchronous
async def test_changeovers_never_shut_both_paths(tmp_path, change):
    async with rig_of(tmp_path, BYPASSED, change) as rig:
        await minutes(rig, 200)
        commanded = {(s.asset, s.running) for s in rig.record.switches if s.commanded}
        assert commanded == {(name, on) for name in BOTH for on in (True, False)}
        assert not breaches_in(rig.site, rig.record)


@asynchronous
async def test_a_trip_opens_the_bypass_inside_its_rest(tmp_path):
    async with rig_of(tmp_path, BYPASSED, "tanks.Tower.end_level_m = 1") as rig:
        await begin_a_changeover(rig)
        await minutes(rig, 4)
        assert running(rig) == {"Lift"}
        rig.plc.stations["Lift"].available = False
        await minutes(rig, 3)
        assert running(rig) == {"Round"}
        assert minutes_shut(rig) <= 1
        assert not list(switching_faults(rig.site, rig.record.switches))


@asynchronous
async def test_a_hand_back_waits_while_the_plc_would_shut_the_bypass_of_a_resting_pump(tmp_path):
    async with rig_of(tmp_path, BYPASSED, "tanks.Tower.end_level_m = 1") as rig:
        for lift, hours in ((1, 0.6), (0, 0.1)):
            rig.loop.planner = Insisting(Lift=lift, Round=1 - lift)
            await rig.tick()
            await rig.loop.replan()
            await rig.run(hours, lambda on=lift: not on and running(rig) == {"Round"})
        assert running(rig) == {"Round"}
        strike(rig.plc, Fault("offset", "Tower.level", 1, 1.8 - rig.plant.levels_m["Tower"]))
        await minutes(rig, 25)
        assert (running(rig), in_remote(rig), minutes_shut(rig)) == ({"Lift"}, set(), 0)


@pytest.mark.parametrize(("commanded", "faults"), [(True, 1), (False, 0)])
def test_the_judge_excuses_a_short_rest_only_for_a_path_that_was_lost(tmp_path, commanded, faults):
    soon = START + timedelta(minutes=25)
    switches = [
        SwitchEvent(START, "Lift", True, True),
        SwitchEvent(START, "Round", False, True),
        SwitchEvent(soon, "Lift", False, commanded),
        SwitchEvent(soon, "Round", True, True),
    ]
    assert len(list(switching_faults(site_of(tmp_path, BYPASSED), switches))) == faults


@asynchronous
async def test_the_plc_ends_a_changeover_in_which_the_daemon_died(tmp_path):
    async with rig_of(tmp_path, BYPASSED, "tanks.Tower.end_level_m = 1") as rig:
        await begin_a_changeover(rig)
        await rig.kill()
        rig.plc.advance(600)
        assert (running(rig), minutes_shut(rig)) == ({"Lift"}, 0)
        await rig.start()


@pytest.mark.parametrize(("town", "change"), [(UNSCHEDULED, {}), (BYPASSED, ONE_PATH)])
@asynchronous
async def test_a_pump_is_worked_by_the_levels_that_switch_its_bypass_too(tmp_path, town, change):
    keys = {"live": {"mode": "control", "dispatch_s": 60, "by_levels": ["Lift"]}}
    async with rig_of(tmp_path, town, change, keys, planner=Insisting(Lift=0, Round=1)) as rig:
        await minutes(rig, 45)
        assert [s.id for s in rig.plc.stations.values() if s.running] == ["Round"]
        assert {write.signal for write in rig.record.writes} == {
            "Lift.start_level",
            "Lift.stop_level",
        }
        assert (rig.loop.status.assets["Lift"].controlled, last_request(rig).local) == (True, ())
        assert breaches_in(rig.site, rig.record) == []


@pytest.mark.parametrize("wish", [0, 1])
def test_a_schedule_as_levels_would_switch_it_keeps_the_envelope_and_one_path(tmp_path, wish):
    problem = problem_of(tmp_path, BYPASSED, ONE_PATH, "planner.horizon_hours = 24")
    problem = problem.with_asset("Lift", envelope=SetpointEnvelope("Tower", 2, 5, 2.5))
    wanted = {"Lift": Steps.constant(wish), "Round": Steps.constant(1 - wish)}
    made = as_switched_by_levels(problem, wanted, Simulator(problem.network))
    outcome = verify(problem, made)
    levels_m = [outcome.run.level_at_m("Tower", second) for second in made["Lift"].times_s[1:]]
    assert sorted({round(each, 1) for each in levels_m}) == ([2.5, 5] if wish else [2, 4.5])
    assert {m.limit for m in outcome.breaches} <= {"end level"}


@asynchronous
async def test_levels_go_back_if_the_bypass_turns_out_to_have_its_own(tmp_path):
    keys = {"live": {"mode": "control", "dispatch_s": 60, "by_levels": ["Lift"]}}
    async with rig_of(tmp_path, BYPASSED, keys, planner=Insisting(Lift=0, Round=1)) as rig:
        rig.plc.stations["Round"].bypass_of = ""
        await minutes(rig, 15)
        assert "its bypass Round is not seen to follow" in rig.loop.status.assets["Lift"].reason
        assert not rig.plc.stations["Lift"].levels.is_moved


def test_a_faulty_level_misleads_the_simulated_bypass_as_it_does_the_pump(tmp_path):
    site = site_of(tmp_path, BYPASSED)
    plc, (tank, *_) = build_plc(site, START), (rule.tank for rule in site.network.level_rules)
    strike(plc, Fault("offset", f"{tank}.level", 24, 10))
    plc.advance(24 * HOUR_S)
    assert {name for name in BOTH if plc.stations[name].running} == {"Round"}
