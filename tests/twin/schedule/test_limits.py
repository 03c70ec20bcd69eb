"""Each limit is broken by a schedule that should break it, and kept by the planner."""

from dataclasses import replace

import numpy as np
import pytest

from daemon.problems.schedule.answer import answer_of
from daemon.problems.schedule.methods import score_of, solve
from daemon.problems.schedule.problem import offline_problem
from tests.towns.build import WEDNESDAY, problem_of, site_of
from tests.towns.hamlet import HAMLET, PUMPS, TENTHS
from tests.towns.tower import RULES, TOWER, VARIANTS, varied
from tests.twin.schedule.planning import FLAT, ONLY_A, H, feasible
from twin.errors import InputError
from twin.formulation.constraints.steady_output import OutputChanges, OutputRamp
from twin.formulation.evaluate import own_rules, verify
from twin.formulation.margin import Margin
from twin.hydraulics.simulator import Simulator
from twin.optimisers.budget import Budget
from twin.schedule.diagnosis.proofs import prove
from twin.schedule.planner import Planner
from twin.schedule.search.coarse_simulation import CoarseSimulation
from twin.steps import Steps

ON, OFF = Steps.constant(1), Steps.constant(0)
LIFT = "[pumps.Lift]\n"
SHORT = Budget(evaluations=10_000)
NIGHT = '[tariffs.t]\nprice_per_kwh = 0.3\nbands = [{ until = "04:00", price_per_kwh = 0.05 }]\n'
SUCTION = HAMLET.replace("A River Works", "A Sump Works").replace("B River", "B Sump")
SUCTION = SUCTION.replace("Works 10 0", "Works 10 0\nSump 5 0")
SUCTION = SUCTION.replace("[PUMPS]", "Intake River Sump 300 200 120\n[PUMPS]")


def broken(problem, **schedule):
    return {(m.limit, m.place): m for m in verify(problem, schedule).breaches}


def hours(*spans):
    return Steps.of(
        [(0, 0), *((t * H, on) for span in spans for t, on in zip(span, (1, 0), strict=True))]
    )


def on_by_minute(outcome, name):
    return np.array([outcome.schedule[name].at(s) > 0 for s in range(0, 24 * H, 60)])


def test_a_pump_against_a_full_tank_has_no_flow(tmp_path):
    problem = problem_of(tmp_path, TOWER, LIFT + "[tanks.Tower]\nmay_fill = true")
    assert broken(problem, Lift=ON)["time without flow", "Lift"].value > 10 * 60


def test_a_pump_in_series_with_a_stopped_one_has_no_flow(tmp_path):
    problem = problem_of(tmp_path, VARIANTS["series"], LIFT + "[pumps.Boost]")
    found = broken(problem, Lift=hours((1, 4)), Boost=hours((2, 4.5)))
    assert found["time without flow", "Lift"].value == 60
    assert found["time without flow", "Boost"].value == 30


def test_a_plan_may_not_leave_an_unscheduled_pump_without_flow(tmp_path):
    problem = problem_of(tmp_path, VARIANTS["series"], LIFT)
    assert ("time without flow", "Boost") in broken(problem, Lift=OFF)


def test_a_rule_that_leaves_a_pump_without_flow_is_named(tmp_path):
    outcome = verify(problem_of(tmp_path, VARIANTS["series"], LIFT), {"Lift": hours((0, 5))})
    assert any("Schedule Boost too" in note for note in answer_of(outcome).notes)


def test_a_pump_that_barely_moves_water_is_dead_headed(tmp_path):
    text = varied(("[CURVES]", "Weak Well Out HEAD W\n[STATUS]\nWeak Closed\n[CURVES]\nW 40 32.2"))
    problem = problem_of(tmp_path, text.replace("50 3 0", "50 2.92 0"), LIFT + "[pumps.Weak]")
    margin = broken(problem, Lift=OFF, Weak=hours((0, 0.05)))["least pump flow", "Weak"]
    assert 0.2 < margin.value < margin.bound == pytest.approx(0.025 * 80 * 3.6, rel=1e-3)


def test_a_pump_goes_no_further_beyond_its_curve_than_under_the_own_rules(tmp_path):
    curve = "Q 40 55", "Q 0 70\nQ 20 66\nQ 40 55"  # it ends at 144 m3/h
    problem = problem_of(tmp_path, varied(curve), LIFT)
    assert ("most pump flow", "Lift") not in broken(problem, Lift=hours((2, 4)))
    assert broken(problem, Lift=hours((9, 10)))["most pump flow", "Lift"].bound > 180
    never_run = problem_of(tmp_path, varied(curve, (RULES, "[STATUS]\nLift Closed")), LIFT)
    margin = broken(never_run, Lift=hours((2, 4)))["most pump flow", "Lift"]
    assert margin.bound == pytest.approx(144, rel=1e-3)


@pytest.mark.parametrize(("curve", "may_go_as_far"), [("Q", True), ("Other", False)])
def test_a_standby_may_go_as_far_as_a_duty_pump_of_its_kind(tmp_path, curve, may_go_as_far):
    curves = "Q 0 70\nQ 20 66\nQ 40 55\nOther 0 70\nOther 20 66\nOther 40 54"
    spare = f"Spare Well Out HEAD {curve}\n[STATUS]\nSpare Closed\n[CURVES]"
    text = varied(("Q 40 55", curves), ("[CURVES]", spare))
    problem = problem_of(tmp_path, text, LIFT + "[pumps.Spare]")
    breaches = broken(problem, Lift=OFF, Spare=hours((2, 4)))
    assert (("most pump flow", "Spare") not in breaches) == may_go_as_far


def test_a_spill_is_a_breach_even_where_the_tank_may_fill(tmp_path):
    problem = problem_of(tmp_path, VARIANTS["overflow"], LIFT + "[tanks.Tower]\nmay_fill = true")
    assert broken(problem, Lift=ON)["spill", "Tower"].value > 2000


def test_delivering_less_is_a_breach(tmp_path):
    problem = problem_of(tmp_path, VARIANTS["pressure_driven"], LIFT)
    assert broken(problem, Lift=hours((12, 23)))["undelivered water", "network"].value > 10


def test_a_plan_is_judged_at_one_minute_unless_the_site_names_its_step(tmp_path):
    def longest_step_s(toml):
        return verify(problem_of(tmp_path, HAMLET, ONLY_A + toml), {"A": ON}).run.lengths_s.max()

    assert longest_step_s("") == 60
    assert longest_step_s("[planner]\nhydraulic_step_minutes = 20") == 1200


@pytest.mark.parametrize("search", ["de", "ga", "dds"])
def test_the_papers_methods_keep_the_same_limits(tmp_path, search):
    toml = f'{LIFT}[pumps.Boost]\n[tanks.Tower]\nend_level_m = 1\n[method]\nsearch = "{search}"'
    site = site_of(tmp_path, VARIANTS["series"], toml)
    problem = offline_problem(site, WEDNESDAY)
    outcome = solve(site, problem, Planner(0), Budget(evaluations=200), 0).outcome
    assert outcome.feasible
    assert outcome.run.lengths_s.max() == 60
    assert outcome.schedule["Lift"] == outcome.schedule["Boost"]


def test_the_papers_methods_keep_an_interlock_that_the_own_rules_break(tmp_path):
    toml = '[interlocks.x]\nassets = ["A", "W"]\ntogether = true\n[method]\nsearch = "dds"'
    site = site_of(tmp_path, HAMLET, PUMPS + toml)
    plan = solve(site, offline_problem(site, WEDNESDAY), Planner(0), Budget(evaluations=20), 0)
    assert plan.outcome.schedule["A"] == plan.outcome.schedule["W"]


def test_a_spill_that_only_the_true_run_shows_is_not_held_against_later_rehearsals(tmp_path):
    problem = own_rules(problem_of(tmp_path, VARIANTS["overflow"], LIFT)).problem
    rehearsal, safe = (
        CoarseSimulation(problem, Simulator(problem.network), 900),
        {"Lift": hours((1, 1.5))},
    )
    true = verify(problem, safe)
    spilt = Margin("spill", "Tower", 0, 0.05, 0, "m3", -0.05, True)
    rehearsal.learn(replace(true, margins=(*true.margins, spilt)))
    assert "spill" not in {margin.limit for margin in rehearsal.run(safe).breaches}


def test_a_sites_flow_range_holds(tmp_path):
    def least_m3h(keys):
        outcome = feasible(
            problem_of(tmp_path, HAMLET, f"{ONLY_A}{keys}\n[pumps.B]\n{NIGHT}"), budget=SHORT
        )
        return outcome.run.flow_m3s("A")[outcome.run.speeds("A") > 0].min() * H

    assert least_m3h("") < 113 <= least_m3h("min_flow_m3h = 113")


def test_a_sites_least_suction_holds(tmp_path):
    def lowest_m(keys):
        problem = problem_of(tmp_path, SUCTION, f"{ONLY_A}{keys}\n[pumps.B]\n{NIGHT}")
        run = feasible(problem, budget=SHORT).run
        return run.pressure_m("Sump")[run.speeds("A") > 0].min(initial=9)

    assert lowest_m("") < 2 <= lowest_m("min_suction_m = 2")


@pytest.mark.parametrize(
    ("keys", "holds"),
    [
        ('assets = ["A", "B", "W"]\nmax_running = 1', lambda a, b, w: (1 * a + b + w).max() == 1),
        ('assets = ["A", "W"]\ntogether = true', lambda a, b, w: (a == w).all()),
        ('assets = ["A", "B"]\nneeds = ["W"]', lambda a, b, w: (w >= a | b).all()),
        ('assets = ["A", "W"]\nmin_running = 1', lambda a, b, w: (a | w).all()),
    ],
    ids=["max_running", "together", "needs", "min_running"],
)
def test_an_interlock_holds_where_the_cheapest_plan_would_break_it(tmp_path, keys, holds):
    toml = PUMPS + NIGHT + "[sources.Wells]\nprice_per_m3 = 0.1\n"
    free, tied = (
        problem_of(tmp_path, HAMLET, toml + lock) for lock in ("", f"[interlocks.x]\n{keys}")
    )
    loose, kept = (feasible(problem, budget=SHORT) for problem in (free, tied))
    assert not holds(*(on_by_minute(loose, name) for name in "ABW"))
    assert holds(*(on_by_minute(kept, name) for name in "ABW"))
    assert ("time against an interlock", "x") in broken(tied, **loose.schedule)


def test_a_fixed_link_counts_in_an_interlock(tmp_path):
    problem = problem_of(
        tmp_path, HAMLET, PUMPS + '[interlocks.x]\nassets = ["A", "W"]\nmax_running = 1'
    )
    assets = tuple(asset for asset in problem.assets if asset.id != "W")
    problem = replace(problem, assets=assets, fixed={"W": hours((0, 24))})
    assert not on_by_minute(Planner(0).plan(problem, SHORT).outcome, "A").any()


def test_a_tank_reaches_its_target_in_time(tmp_path):
    target = '[tanks.High]\ntargets = [{ at = "16:20", level_m = 5.5, days = ["wed"] }]\n'
    free, aimed = (problem_of(tmp_path, HAMLET, PUMPS + NIGHT + each) for each in ("", target))
    loose = feasible(free, budget=SHORT)
    assert broken(aimed, **loose.schedule)["target level", "High"].at_s == 16 * H + 1200
    assert 5.499 < feasible(aimed, budget=SHORT).run.level_at_m("High", 16 * H + 1200) < 5.7
    thursday = WEDNESDAY.replace(day=15)
    assert problem_of(tmp_path, HAMLET, PUMPS + target, start=thursday).limits == ()


def test_a_works_output_changes_no_further_and_no_more_often_than_it_may(tmp_path):
    def output_m3h(keys):
        dip = NIGHT.replace('until = "04:00"', 'from = "09:00", until = "13:00"')
        toml = f"[pumps.A]\n[pumps.B]\n{dip}[sources.River]\n{keys}"
        run = feasible(problem_of(tmp_path, HAMLET, toml, TENTHS), budget=SHORT).run
        return run.supply_m3s("River")[[run.row_at(s) for s in range(0, 24 * H, 60)]] * H

    def largest(flows):
        return max(np.ptp(flows[k : k + 60]) for k in range(len(flows)))

    def jumps(flows):
        return (np.abs(np.diff(flows)) > 40).sum()

    free = output_m3h("")
    assert largest(free) > 150 >= largest(output_m3h("max_change_m3h = 150"))
    assert jumps(free) > 1 >= jumps(output_m3h("max_changes = 1"))


def test_changes_of_output_already_made_count(tmp_path):
    past = ((-9.0 * H, 0.03), (-5.0 * H, 0.0), (-600.0, 0.06))
    problem = replace(
        problem_of(tmp_path, HAMLET, PUMPS),
        limits=(OutputRamp("River", 0.05), OutputChanges("River", 2)),
        past_outputs_m3s={"River": past},
    )
    found = broken(problem, A=OFF, B=OFF)
    assert found["changes of output in 24 h", "River"].value == 3
    assert found["change of output", "River"].value == pytest.approx(216)


def test_a_speed_is_refined_between_the_steps_unless_the_motor_has_only_those(tmp_path):
    steep = HAMLET.replace("Works Centre 1200 300", "Works Centre 2500 200")
    toml = f"{FLAT}{ONLY_A}min_speed = 0.8\nsteps = 2\n"
    steep = steep.replace("Pump A Efficiency eff", "")
    refined, stepped = (
        feasible(problem_of(tmp_path, steep, toml + each)) for each in ("", "continuous = false")
    )
    assert set(stepped.schedule["A"].values) <= {0, 0.8, 1}
    assert any(0.8 < speed < 1 for speed in refined.schedule["A"].values)
    assert refined.cost < 0.97 * stepped.cost


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        ('[interlocks.x]\nassets = ["A", "Z"]\ntogether = true', "no scheduled pump or valve 'Z'"),
        ('[interlocks.x]\nassets = ["A", "B"]', "exactly one of"),
        ('[interlocks.x]\nassets = ["A", "B"]\nmax_running = 2', "limits nothing"),
        ('[interlocks.x]\nassets = ["A"]\nneeds = ["A"]', "names A twice"),
        ('[tanks.High]\ntargets = [{ at = "07:00", level_m = 7 }]', r"targets\[1\].level_m"),
        (
            '[interlocks.x]\nassets = ["A", "B"]\nmax_running = 1\n'
            '[interlocks.y]\nassets = ["A", "B"]\ntogether = true',
            "forbids what interlock 'y' runs together",
        ),
        ("[tanks.High]\nmax_spill_m3 = 5", "cannot overflow"),
        ("[tanks.High]\nmax_empty_minutes = 5\nmin_level_m = 1", "contradicts min_level_m"),
    ],
)
def test_a_limit_that_makes_no_sense_is_refused(tmp_path, toml, cause):
    with pytest.raises(InputError, match=cause):
        site_of(tmp_path, HAMLET, PUMPS + toml)


def test_a_standby_on_a_level_rule_does_not_excuse_draining_a_tank_that_the_plan_fills(tmp_path):
    standby = "LINK Spare OPEN IF NODE Tower BELOW 1\nLINK Spare CLOSED IF NODE Tower ABOVE 2"
    text = varied(("[CURVES]", "Spare Well Out HEAD Q\n[CURVES]"), (RULES, standby))
    assert problem_of(tmp_path, text, LIFT).end_level_m("Tower") == 3
    gated = problem_of(tmp_path, HAMLET, ONLY_A, TENTHS)
    assert gated.end_level_m("Small") == pytest.approx(1.7)
    assert "Small (1.70 m)" in " ".join(answer_of(verify(gated, {})).notes)


def test_a_plan_takes_no_free_run_at_its_start(tmp_path):
    text = varied((RULES, f"{RULES}\n[STATUS]\nLift Closed"))
    toml = f"{LIFT}max_starts = 2\nmin_run_minutes = 240\n"
    spans = feasible(problem_of(tmp_path, text, toml), budget=SHORT).schedule["Lift"].spans(24 * H)
    runs = [(from_s, until_s) for from_s, until_s, value in spans if value]
    assert len(runs) <= 2
    assert all(until_s - from_s >= 4 * H or until_s == 24 * H for from_s, until_s in runs)


def test_a_plan_may_not_drive_an_unscheduled_pump_far_beyond_its_curve(tmp_path):
    text = varied(
        ("[PUMPS]", "Dump Out Well 10 300 120 0 Closed\n[PUMPS]"),
        ("Q 40 55", "Q 0 70\nQ 20 66\nQ 60 40"),
    )
    problem = problem_of(tmp_path, text, "[valves.Dump]")
    assert ("most pump flow", "Lift") in broken(problem, Dump=hours((0, 1)))
    assert ("most pump flow", "Lift") not in broken(problem, Dump=OFF)


def test_a_narrow_flow_range_is_found_between_the_steps(tmp_path):
    toml = f"{LIFT}min_speed = 0.7\nmin_flow_m3h = 100\nmax_flow_m3h = 110"
    feasible(problem_of(tmp_path, TOWER, toml), budget=Budget(evaluations=60_000))


def test_changes_of_speed_are_not_pooled_over_the_days(tmp_path):
    toml = f"{LIFT}min_speed = 0.9\nmax_changes = 3\n[planner]\nhorizon_hours = 48"
    restless = Steps.of((k * 1800, 0.9 + k % 2 / 10) for k in range(6))
    assert (
        broken(problem_of(tmp_path, TOWER, toml), Lift=restless)["changes of setting", "Lift"].value
        == 5
    )


def test_the_papers_penalty_falls_with_the_time_against_an_interlock(tmp_path):
    site = site_of(
        tmp_path, HAMLET, PUMPS + '[interlocks.x]\nassets = ["B", "W"]\ntogether = true', TENTHS
    )
    problem = offline_problem(site, WEDNESDAY)
    longer, shorter = (verify(problem, {"B": OFF, "W": hours((1, h))}) for h in (3, 2))
    assert score_of(site, longer).breaches - score_of(site, shorter).breaches == pytest.approx(1000)


def test_a_valve_on_timers_gives_no_false_proof(tmp_path):
    text = varied(
        ("Town 20 15 Use", "Town 20 15 Use\nTap 20 0"),
        ("Fall Tower Town", "Fall Tower Tap"),
        ("[CURVES]", "[VALVES]\nV Tap Town 250 PRV 40 0\n[CURVES]"),
        (RULES, f"{RULES}\nLINK V 18 AT TIME 0\nLINK V 22 AT TIME 6"),
    )
    toml = LIFT + "[pressure]\nmax_m = 25\n[tanks.Tower]\nend_level_m = 5.7"
    own = own_rules(problem_of(tmp_path, text, toml))
    assert not own.feasible
    assert prove(own).causes == ()


def test_a_tank_that_starts_empty_is_named_and_still_refilled(tmp_path):
    problem = problem_of(tmp_path, varied(("Tower 50 3", "Tower 50 0")), LIFT)
    outcome = Planner(0).plan(problem, SHORT).outcome
    assert outcome.run.pressure_m("Town")[5:].min() > 10
    assert [(c.kind, c.at_s) for c in prove(own_rules(problem)).causes] == [("minimum pressure", 0)]
