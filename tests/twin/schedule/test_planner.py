from dataclasses import replace
from datetime import timedelta

import numpy as np
import psutil
import pytest

from daemon.problems.schedule.answer import answer_of
from daemon.problems.schedule.problem import live_problem
from daemon.site.derived.conditions import conditions_at
from daemon.site.derived.rates import rates_for
from tests.towns.build import WEDNESDAY, problem_of, site_of
from tests.towns.hamlet import HAMLET, PUMPS, TENTHS
from tests.twin.schedule.planning import BUDGET, FLAT, ONLY_A, H, feasible, planned
from twin.errors import PlannerError
from twin.formulation.constraints.switching import start_times_s
from twin.formulation.evaluate import own_rules, verify
from twin.formulation.problem import Past
from twin.optimisers.budget import Budget
from twin.schedule.planner import Planner
from twin.steps import Steps


def hours_on(outcome, name, from_h=0, until_h=24):
    spans = outcome.schedule[name].spans(until_h * H)
    return sum(max(0, b - max(a, from_h * H)) for a, b, value in spans if value > 0) / H


def with_pasts(problem, **pasts):
    assets = (replace(a, past=pasts.get(a.id, Past(0.0))) for a in problem.assets)
    return replace(problem, assets=tuple(assets))


def test_the_plan_is_cheaper_than_the_own_rules_and_keeps_out_of_the_peak(tmp_path):
    problem = problem_of(tmp_path, HAMLET, PUMPS)
    outcome = feasible(problem)
    assert outcome.cost < 0.8 * own_rules(problem).cost
    assert sum(hours_on(outcome, pump, 17, 20) for pump in "ABW") == 0
    assert outcome.run.final_levels_m["High"] >= 3 - 1e-3


def test_a_seed_and_evaluations_repeat_the_plan_in_worker_processes(tmp_path):
    problem = problem_of(tmp_path, HAMLET, PUMPS)
    with Planner(workers=2) as planner:
        first, other, again = (planner.plan(problem, BUDGET, seed) for seed in (3, 4, 3))
        timed = planner.plan(problem, Budget(seconds=0.5))
    assert first.outcome.schedule == again.outcome.schedule != other.outcome.schedule
    assert first.outcome.feasible
    assert timed.history[-1].cost == timed.outcome.cost


def test_a_dead_worker_is_an_error_and_the_next_plan_works(tmp_path):
    problem = problem_of(tmp_path, HAMLET, PUMPS)
    with Planner(workers=1) as planner:
        planner.prepare(problem.network)
        psutil.Process(planner._workers[0].pid).kill()
        with pytest.raises(PlannerError):
            planner.plan(problem, BUDGET)
        assert planner.plan(problem, BUDGET).outcome.feasible


@pytest.mark.parametrize("evaluations", [1, 10, 300])
def test_even_a_tiny_budget_gives_a_plan_that_epanet_ran(tmp_path, evaluations):
    problem = problem_of(tmp_path, HAMLET, PUMPS)
    outcome = Planner(0).plan(problem, Budget(evaluations=evaluations)).outcome
    assert outcome.cost == pytest.approx(verify(problem, outcome.schedule).cost)


def test_starts_already_made_count_until_they_are_a_day_old(tmp_path):
    spent = Past(0.0, H, start_ages_s=(2 * H, 5 * H, 9 * H, 20 * H))
    problem = with_pasts(problem_of(tmp_path, HAMLET, ONLY_A, TENTHS), A=spent)
    starts = start_times_s(problem, problem.assets[0], feasible(problem).schedule["A"])
    assert starts[0] >= 4 * H
    assert all(second >= 15 * H for second in starts[1:])


def test_a_run_under_way_is_finished_even_at_the_dearest_hour(tmp_path):
    problem = problem_of(tmp_path, HAMLET, PUMPS, TENTHS, start=WEDNESDAY + timedelta(hours=17))
    outcome = feasible(with_pasts(problem, B=Past(1.0, 300)))
    assert list(outcome.schedule["B"])[:2] == [(0, 1), (1500, 0)]


def test_a_repeating_day_counts_starts_round_the_clock(tmp_path):
    problem = problem_of(
        tmp_path, HAMLET, ONLY_A + "max_starts = 1\n[planner]\nrepeating_day = true"
    )
    values = feasible(problem).schedule["A"].values
    assert values in ((1, 0, 1), (1, 0), (0, 1), (0, 1, 0))


def test_outages_forbidden_times_and_forced_runs_hold(tmp_path):
    toml = """
    [pumps.A]
    windows = [{ state = "off", from = 2026-01-13T20:00:00, until = 2026-01-14T09:00:00 }]
    [pumps.B]
    windows = [{ state = "off", from = "23:00", until = "02:00" }]
    [pumps.W]
    windows = [{ state = "on", from = "18:00", until = "18:10", days = ["wed"] }]
    """
    outcome = feasible(problem_of(tmp_path, HAMLET, toml))
    assert (
        hours_on(outcome, "A", 0, 9)
        == hours_on(outcome, "B", 0, 2)
        == hours_on(outcome, "B", 23)
        == 0
    )
    assert outcome.schedule["W"].at(18 * H) == outcome.schedule["W"].at(18 * H + 599) == 1


def test_an_outage_ends_a_run_that_is_too_short_to_end(tmp_path):
    toml = ONLY_A + 'windows = [{ state = "off", from = "00:00", until = "03:00" }]\n[pumps.B]'
    outcome = feasible(with_pasts(problem_of(tmp_path, HAMLET, toml), A=Past(1.0, 60)))
    assert hours_on(outcome, "A", 0, 3) == 0


def test_a_variable_speed_pump_slows_down_where_that_saves(tmp_path):
    steep = HAMLET.replace("Works Centre 1200 300", "Works Centre 2500 200")
    steep = steep.replace("Pump A Efficiency eff", "")
    fixed = feasible(problem_of(tmp_path, steep, ONLY_A + FLAT))
    variable = feasible(
        problem_of(tmp_path, steep, ONLY_A + "min_speed = 0.88\nmax_change = 0.05\n" + FLAT)
    )
    speeds = np.array(variable.schedule["A"].values)
    assert variable.cost < 0.97 * fixed.cost
    assert 0.88 <= speeds[speeds > 0].min() <= speeds.max() <= 1
    assert np.abs(np.diff(speeds))[(speeds[1:] > 0) & (speeds[:-1] > 0)].max(initial=0) < 0.05001


def test_a_valves_setting_is_planned_within_its_range(tmp_path):
    inp = HAMLET.replace("TCV 5", "FCV 5")
    outcome = feasible(
        problem_of(tmp_path, inp, ONLY_A + "[valves.Gate]\nmin_setting = 5\nmax_setting = 35")
    )
    settings_m3h = np.array(outcome.schedule["Gate"].values) * H
    assert 5 <= settings_m3h.round(6).min() <= settings_m3h.round(6).max() <= 35
    assert outcome.run.flow_m3s("Gate")[0] * H == pytest.approx(settings_m3h[0], 1e-3)


def test_identical_pumps_share_their_duty(tmp_path):
    toml = '[pumps.A]\nstation = "S"\n[pumps.B]\nstation = "S"\n'
    toml += '[meters.m]\npumps = ["A", "B"]\nmax_power_kw = 30\n'
    outcome = feasible(problem_of(tmp_path, HAMLET, toml + FLAT))
    assert hours_on(outcome, "A") == pytest.approx(hours_on(outcome, "B"), abs=0.5)


def test_a_power_cap_holds_although_the_night_is_cheap(tmp_path):
    night = (
        '[tariffs.t]\nprice_per_kwh = 0.3\nbands = [{ until = "06:00", price_per_kwh = 0.05 }]\n'
    )
    meter = '[meters.m]\npumps = ["A", "B", "W"]\n'
    free, capped = (
        feasible(problem_of(tmp_path, HAMLET, PUMPS + night + meter + cap))
        for cap in ("", "max_power_kw = 30")
    )
    peaks_kw = [o.run.powers_kw.sum(axis=1).max() for o in (free, capped)]
    assert peaks_kw[0] > 30 >= peaks_kw[1]


def test_a_demand_charge_flattens_the_load_unless_the_peak_is_already_set(tmp_path):
    toml = "[tariffs.t]\nprice_per_kwh = 0.12\ndemand_charge_per_kw = 40\n"
    toml += 'bands = [{ until = "06:00", price_per_kwh = 0.08 }]'
    site = site_of(tmp_path, HAMLET, PUMPS + toml)
    offline = problem_of(tmp_path, HAMLET, PUMPS + toml)
    paid = {"site": {(WEDNESDAY.date().replace(day=1), "standard"): 100.0}}
    live = replace(offline, rates=rates_for(site, offline.conditions, peaks_kw=paid))
    flat_kw, free_kw = (
        feasible(p).bill.meters["site"].peaks_kw["standard"] for p in (offline, live)
    )
    assert flat_kw < 26 < 35 < free_kw


def test_dear_water_is_avoided_until_the_cheap_source_reaches_its_daily_limit(tmp_path):
    sources = "[sources.Wells]\nprice_per_m3 = 0.5\n[sources.River]\n"
    assert (
        feasible(problem_of(tmp_path, HAMLET, PUMPS + sources)).bill.sources["Wells"].volume_m3 < 1
    )
    limited = feasible(problem_of(tmp_path, HAMLET, PUMPS + sources + "max_daily_m3 = 1000"))
    assert 960 < limited.bill.sources["River"].volume_m3 <= 1000.01


def test_negative_prices_are_used_to_fill_the_tanks(tmp_path):
    toml = "[tariffs.t]\nprice_per_kwh = 0.1\n"
    toml += 'bands = [{ from = "12:00", until = "15:00", price_per_kwh = -0.3 }]'
    outcome = feasible(problem_of(tmp_path, HAMLET, PUMPS + toml))
    assert outcome.cost < 0
    assert hours_on(outcome, "A", 12, 15) > 2.5


def test_pressure_limits_on_both_sides_hold(tmp_path):
    free = feasible(problem_of(tmp_path, HAMLET, PUMPS, TENTHS)).run.pressure_m("Centre")
    outcome = feasible(
        problem_of(
            tmp_path, HAMLET, PUMPS + "[pressure.nodes.Centre]\nmin_m = 42\nmax_m = 45", TENTHS
        )
    )
    held = outcome.run.pressure_m("Centre")
    assert free.min() < 42 - 1e-3 < held.min()
    assert held.max() < 45 + 1e-3 < free.max()


def test_a_tank_is_made_to_turn_over(tmp_path):
    def turnover(toml):
        levels_m = feasible(problem_of(tmp_path, HAMLET, PUMPS + FLAT + toml)).run.level_m("High")
        return np.maximum(-np.diff(levels_m), 0).sum() / 6

    assert turnover("") < 1.25 <= turnover("[tanks.High]\nmin_turnover = 1.25")


def test_a_tank_with_a_volume_curve_keeps_its_band(tmp_path):
    inp = HAMLET.replace("High 60 3 0 6 14 0", "High 60 3 0 6 14 0 cone").replace(
        "[PATTERNS]", "cone 0 0\ncone 2 80\ncone 4 400\ncone 6 1000\n[PATTERNS]"
    )
    levels_m = feasible(
        problem_of(tmp_path, inp, PUMPS + "[tanks.High]\nmin_level_m = 1.5")
    ).run.level_m("High")
    assert 1.499 < levels_m.min() < 2.2


def test_a_link_on_rules_that_the_table_cannot_follow_is_still_planned_around(tmp_path):
    rules = """[RULES]
RULE 1
IF TANK Small LEVEL BELOW 2.2
AND SYSTEM CLOCKTIME > 3 AM
THEN VALVE Gate STATUS IS OPEN
RULE 2
IF TANK Small LEVEL ABOVE 3.5
OR TANK High LEVEL BELOW 1
THEN VALVE Gate STATUS IS CLOSED
"""
    inp = "\n".join(line for line in HAMLET.splitlines() if "LINK Gate" not in line) + "\n" + rules
    problem = problem_of(tmp_path, inp, "[pumps.A]\n[pumps.B]\n[tanks.Small]\nend_level_m = 1")
    assert feasible(problem).cost < 0.85 * own_rules(problem).cost


@pytest.mark.parametrize("level_m", [0.4, 5.8])
def test_a_tank_that_starts_outside_its_band_is_brought_back(tmp_path, level_m):
    toml = f"[tanks.High]\nmin_level_m = 1.5\nmax_level_m = 5\ninitial_level_m = {level_m}"
    outcome = feasible(
        problem_of(tmp_path, HAMLET, PUMPS + toml, start=WEDNESDAY + timedelta(hours=17))
    )
    assert outcome.recovering["High"] < 2 * H
    assert "High starts outside its band and is back by" in answer_of(outcome).notes[0]
    shown = [m for m in answer_of(outcome).margins if m.place == "High" and m.room < -0.01]
    assert [(m.at_s < 3600, m.broken) for m in shown] == [(True, False)]


def test_an_impossible_day_names_the_limit_the_place_and_the_time(tmp_path):
    toml = ONLY_A + 'windows = [{ state = "off", from = "00:00", until = "16:00" }]'
    answer = answer_of(planned(problem_of(tmp_path, HAMLET, toml), Budget(evaluations=4000)))
    assert not answer.feasible
    assert any(
        text.startswith("tank High is at") and "minimum level" in text for text in answer.breaches
    )


def test_a_consumer_without_water_is_called_cut_off(tmp_path):
    problem = problem_of(tmp_path, HAMLET, PUMPS)
    answer = answer_of(verify(problem, {"Gate": Steps.constant(0)}))
    assert any("Quay" in text and "cut off" in text for text in answer.breaches)


def live_at(site, minutes):
    conditions = conditions_at(site, WEDNESDAY + timedelta(minutes=minutes))
    return live_problem(site, conditions, rates_for(site, conditions, peaks_kw={}))


def test_a_live_plan_holds_at_a_one_minute_step_with_its_margins(tmp_path):
    outcome = feasible(with_pasts(live_at(site_of(tmp_path, HAMLET, PUMPS), 7)))
    assert outcome.run.lengths_s.max() == 60
    assert outcome.run.level_m("High").max() < 5.9


def test_the_next_hours_stay_as_they_were_unless_a_change_pays(tmp_path):
    def live(early_price, gain=0.0, previous=None):
        tariff = f'{FLAT}bands = [{{ until = "03:00", price_per_kwh = {early_price} }}]\n'
        site = site_of(tmp_path, HAMLET, f"{PUMPS}{tariff}[planner]\nsteady_gain = {gain}")
        return replace(with_pasts(live_at(site, 0)), previous=previous)

    last = feasible(live(0.07)).schedule

    def minutes_changed(early_price, gain):
        new = feasible(live(early_price, gain, last)).schedule
        return sum(new[n].at(s) != last[n].at(s) for n in last for s in range(0, 3 * H, 60))

    assert minutes_changed(0.102, gain=0.0) > 60
    assert minutes_changed(0.102, gain=0.08) == 0
    assert minutes_changed(0.4, gain=0.08) > 60


def test_a_fixed_link_follows_the_schedule_it_is_given(tmp_path):
    problem = replace(
        problem_of(tmp_path, HAMLET, ONLY_A), fixed={"W": Steps.of([(0, 1), (9000, 0)])}
    )
    assert list(feasible(problem).run.followed("W")) == [(0, 1), (9000, 0)]
