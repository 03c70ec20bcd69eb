"""Limits on water quality offline: schedules and allocations, judged on EPANET alone."""

from dataclasses import replace

import pytest

from benchmarks.quality import delivered
from daemon.problems.allocation.answer import allocate_offline, notes_on
from daemon.problems.allocation.problem import allocation_problem
from daemon.problems.allocation.report import allocation_report
from daemon.problems.schedule.age import CostOfAge, unbeaten
from daemon.problems.schedule.problem import offline_problem
from daemon.problems.schedule.report import plan_report
from daemon.problems.schedule.solve import evaluated, plan_offline
from daemon.reports.page import as_html
from daemon.reports.text import as_text
from tests.towns.blend import BLEND, KEYS, WITH_A_FARM
from tests.towns.build import WEDNESDAY, Town, site_of, swapped
from tests.towns.tower import VARIANTS
from twin.allocation.solve import allocate
from twin.errors import InputError
from twin.formulation.constraints.quality import MaximumAge
from twin.formulation.evaluate import own_rules, verify
from twin.hydraulics import quality
from twin.optimisers.budget import Budget
from twin.steps import Steps

TOWER_KEYS = "pumps.Lift = {}\ntanks.Tower = { min_level_m = 1, max_level_m = 5.8 }"
CHLORINATED = Town(VARIANTS["chlorinated"], TOWER_KEYS)
# The barn draws 0.01 L/s through 7.07 m³ of pipe, which takes 196 h.
WITH_A_BARN = CHLORINATED.swapped(
    ("Town 20 15 Use", "Town 20 15 Use\nBarn 20 0.01"),
    ("[PUMPS]", "Track Town Barn 400 150 120\n[PUMPS]"),
)
TWO_INLETS = Town(
    """[JUNCTIONS]
BoreIn 0 0
BoreOut 0 0
Mixer 0 0
Town 0 30 Use
[RESERVOIRS]
Bore 60
Import 50
[PIPES]
A Bore BoreIn 10 200 120
B BoreOut Mixer 600 150 120 0 CV
C Import Mixer 600 150 120 0 CV
D Mixer Town 2000 300 120
[VALVES]
V BoreIn BoreOut 200 PBV 12
[PATTERNS]
Use 1 0.6 1.3 1.1
[QUALITY]
Bore 70
Import 10
[TIMES]
Pattern Timestep 6:00
[OPTIONS]
Units LPS
Quality Nitrate mg/L
""",
    """pressure.min_m = 20
sources = { Bore.price_per_m3 = 0.02, Import.price_per_m3 = 0.3 }
allocation = { period_minutes = 360, valves.V = { min_setting = 0, max_setting = 30 } }
""",
)


def planned(folder, town, *changes, evaluations=6000, **options):
    site = site_of(folder, town, {"planner": {"hydraulic_step_minutes": 5}}, *changes)
    keys = {"seconds": None, "seed": 0, "workers": 0, "water_age": False} | options
    return site, plan_offline(site, start=WEDNESDAY, evaluations=evaluations, **keys)


def judged(site, schedule, age=False):
    return delivered(site.network_file, schedule, age, days=10, judged_days=4)


def report_of(site, answer):
    return " ".join(as_text(plan_report(site, answer)).split())


def test_a_plan_blends_up_to_the_limit_and_no_further(tmp_path):
    site, answer = planned(tmp_path, Town(BLEND, KEYS), "quality.max_concentration = 45")
    assert answer.feasible
    assert 44 < judged(site, answer.schedule)[2] <= 45
    assert answer.cost < 0.92 * answer.own_rules.cost
    assert "No limit on" not in report_of(site, answer)


def test_by_default_a_chemical_stays_in_the_own_rules_range_and_the_plan_says_so(tmp_path):
    site, answer = planned(tmp_path, Town(BLEND, KEYS))
    (own_low, _, own_high), (low, _, high) = judged(site, {}), judged(site, answer.schedule)
    assert answer.feasible
    assert own_low * 0.985 < low < high < own_high * 1.002
    assert "No limit on Nitrate is stated" in report_of(site, answer)


def test_the_default_can_be_turned_off(tmp_path):
    change = "quality.keep_own_range = false"
    site, answer = planned(tmp_path, Town(BLEND, KEYS), change, evaluations=1500)
    assert judged(site, answer.schedule)[2] > 60


def test_a_consumer_ahead_of_the_tank_keeps_the_blend_too(tmp_path):
    site, answer = planned(tmp_path, Town(WITH_A_FARM, KEYS), "quality.max_concentration = 45")
    assert answer.feasible
    assert judged(site, answer.schedule)[2] <= 45


@pytest.mark.parametrize(
    ("key", "bound", "is_age", "which", "sense"),
    [("min_concentration", 0.63, False, 0, 1), ("nodes.Town.max_age_h", 14, True, 2, -1)],
)
def test_each_limit_is_kept_where_the_cheapest_plan_breaks_it(
    tmp_path, cheapest, key, bound, is_age, which, sense
):
    free = {"quality": {"keep_own_range": False}}
    site, answer = planned(tmp_path, CHLORINATED, free, f"quality.{key} = {bound}")
    assert answer.feasible
    assert sense * (judged(site, cheapest.schedule, is_age)[which] - bound) < 0
    assert sense * (judged(site, answer.schedule, is_age)[which] - bound) > -0.003 * bound


@pytest.fixture(scope="module")
def cheapest(tmp_path_factory):
    folder, free = tmp_path_factory.mktemp("free"), "quality.keep_own_range = false"
    return planned(folder, CHLORINATED, free, evaluations=6000, cost_of_age=True)[1]


def test_the_report_has_the_ages_of_both_sides_and_what_fresher_water_costs(tmp_path, cheapest):
    site, ages = site_of(tmp_path, CHLORINATED), cheapest.water_age
    assert ages.plan.mean_h == pytest.approx(judged(site, cheapest.schedule, True)[1], rel=0.02)
    assert ages.own_rules.mean_h == pytest.approx(judged(site, {}, True)[1], rel=0.02)
    first, *_, last = ages.choices
    assert last.mean_h < first.mean_h - 1
    assert last.cost > first.cost
    page = as_html(plan_report(site, cheapest))
    assert all(words in page for words in ("Cost against age", "Oldest water, h", "Mean age, h"))


def test_no_age_is_given_for_a_day_that_would_empty_a_tank_if_repeated(tmp_path):
    lowered = "tanks.Tower = { initial_level_m = 5.5, end_level_m = 1.5 }"
    town = Town(VARIANTS["slow"], TOWER_KEYS)
    site, answer = planned(tmp_path, town, lowered, evaluations=1500, water_age=True)
    assert answer.feasible
    assert (answer.water_age, answer.water_age_h) == (None, None)
    assert "days like this one would empty Tower" in report_of(site, answer)


def test_a_limit_on_age_is_not_kept_by_emptying_a_tank(tmp_path):
    keys = "tanks.Tower = { initial_level_m = 4, end_level_m = 1.5 }", "quality.max_mean_age_h = 14"
    town = Town(VARIANTS["slow"], TOWER_KEYS)
    site, answer = planned(tmp_path, town, *keys, evaluations=1500, water_age=True)
    assert (answer.feasible, answer.allowances) == (True, [])
    assert 7 < answer.water_age.plan.mean_h <= 14
    assert "Tower must end at its starting level" in report_of(site, answer)

    problem = offline_problem(site, WEDNESDAY)
    draining = verify(problem, {"Lift": Steps.of([(0, 0.85), (6 * 3600, 0)])})
    answer = evaluated(site, draining, own_rules(problem))
    assert "the water's quality could not be checked" in answer.allowances


def test_no_choice_is_offered_that_a_fresher_and_cheaper_one_beats():
    found = [CostOfAge(h, cost, None) for h, cost in [(14, 50), (13, 58), (12, 55), (11, 70)]]
    assert [each.mean_h for each in unbeaten(found)] == [14, 12, 11]


def test_a_limit_can_be_stated_for_one_tank(tmp_path):
    town = Town(BLEND, KEYS)
    site, answer = planned(
        tmp_path, town, "quality = { max_concentration = 70, nodes.Service.max_concentration = 45 }"
    )
    assert answer.feasible
    assert 42 < judged(site, answer.schedule)[2] <= 45  # every consumer draws from that tank


def test_a_mean_age_can_be_held_to_the_own_rules(tmp_path):
    low = CHLORINATED.swapped(("ABOVE 5", "ABOVE 4"))
    keys = 'quality = { keep_own_range = false, max_mean_age_h = "own rules" }'
    site, answer = planned(tmp_path, low, keys)
    assert answer.feasible
    assert answer.saving.total > 0
    assert judged(site, answer.schedule, True)[1] < 1.01 * judged(site, {}, True)[1]


@pytest.mark.parametrize(
    ("town", "key", "words"),
    [
        (WITH_A_BARN, "max_age_h = 72", "Barn lies on a dead end, where water spends 19"),
        (WITH_A_BARN, "min_concentration = 0.2", "So much decays in Track"),
        (CHLORINATED, "min_concentration = 1.2", "Even the strongest source, Well, holds only 1"),
        (CHLORINATED, "max_mean_age_h = 2", "Even with every tank at its floor"),
        (Town(BLEND, KEYS), "max_concentration = 8", "Even the cleanest source, Import, holds 10"),
    ],
    ids=["stale", "decayed", "weak", "stored", "strong"],
)
def test_the_diagnosis_says_where_and_why(tmp_path, town, key, words):
    site = site_of(tmp_path, town, "planner.hydraulic_step_minutes = 5", f"quality.{key}")
    own = own_rules(offline_problem(site, WEDNESDAY))
    answer = evaluated(site, own, own)
    assert not answer.feasible
    assert words in report_of(site, answer)


def test_an_exempt_dead_end_has_no_limit(tmp_path):
    keys = "quality = { keep_own_range = false, max_age_h = 72, nodes.Barn.exempt = true }"
    own = own_rules(offline_problem(site_of(tmp_path, WITH_A_BARN, keys), WEDNESDAY))
    (age,) = MaximumAge.among(own.margins)
    assert (age.place, age.broken) == ("Town", False)


def test_with_no_chemical_and_no_limit_the_search_runs_no_quality(tmp_path, monkeypatch):
    solved, real = [], quality.Simulator.begin_with

    def noted(solver, *arguments):
        solved.append(type(solver) is not quality.Simulator)
        return real(solver, *arguments)

    monkeypatch.setattr(quality.Simulator, "begin_with", noted)
    planned(tmp_path, Town(VARIANTS["slow"], TOWER_KEYS), evaluations=1500, water_age=True)
    assert sum(solved) == 2  # for the report


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('max_age_h = "own"', 'number of hours above 0, or "own rules"'),
        ("nodes.Uper.max_age_h = 9", "Upper"),
        ("min_concentration = 9\nmax_concentration = 5", "is not below the maximum"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        site_of(tmp_path, Town(BLEND, KEYS), f"[quality]\n{keys}")


def blends(outcome):
    return outcome.taken_m3 @ [70, 10] / outcome.taken_m3.sum(axis=1)


@pytest.mark.parametrize("day", [False, True])
def test_an_allocation_blends_up_to_the_limit(tmp_path, day):
    site = site_of(tmp_path, TWO_INLETS, "quality.max_concentration = 45")
    answer = allocate_offline({"usual": allocation_problem(site, day=day)}, "default", None, 0)
    assert answer.feasible
    assert blends(answer.scenarios["usual"].outcome) == pytest.approx(44.9, abs=0.1)
    assert "Maximum concentration, 45.00 mg/L" in as_text(allocation_report(site, answer))


def test_an_allocation_keeps_the_own_settings_blend_by_default(tmp_path):
    site = site_of(tmp_path, TWO_INLETS)
    outcome = allocate(allocation_problem(site)).outcome
    steady = swapped(TWO_INLETS.network, ("Use 1 0.6 1.3 1.1", "Use 1"))
    site.network_file.write_text(steady)
    assert outcome.feasible
    assert blends(outcome) == pytest.approx(judged(site, {})[1], rel=0.002)
    assert "No limit on Nitrate is stated" in " ".join(notes_on(outcome))


def test_an_inserted_valve_blends_sources_whose_concentrations_the_site_states(tmp_path):
    bare = TWO_INLETS.swapped(("Quality Nitrate mg/L", ""), ("PBV 12", "TCV 0"))
    keys = "sources = { Bore.concentration = 70, Import.concentration = 10 }"
    site = site_of(tmp_path, bare, keys, "quality.max_concentration = 25", without=["allocation"])
    outcome = allocate(allocation_problem(site)).outcome
    assert outcome.feasible
    assert blends(outcome) == pytest.approx(24.95, abs=0.05)


def test_epanet_corrects_an_allocations_traced_quality(tmp_path):
    """The trace takes decay to be of the first order, and here it is of the second."""
    town = TWO_INLETS.swapped(("[TIMES]", "[REACTIONS]\nOrder Bulk 2\nGlobal Bulk -0.1\n[TIMES]"))
    site = site_of(tmp_path, town, "quality.max_concentration = 30")
    outcome = allocate(allocation_problem(site)).outcome
    settled = ("PBV 12", f"PBV {outcome.settings['V']}"), ("Use 1 0.6 1.3 1.1", "Use 1")
    site.network_file.write_text(swapped(town.network, *settled))
    assert 29.8 < judged(site, {})[2] <= 30


def test_an_allocation_that_cannot_keep_a_limit_names_it(tmp_path):
    problem = allocation_problem(site_of(tmp_path, TWO_INLETS, "quality.max_age_h = 1"))
    (breach,) = allocate(problem, budget=Budget(evaluations=200)).outcome.breaches
    assert (breach.limit, breach.place) == ("maximum age", "Town")
    assert allocate(replace(problem, quality=())).outcome.feasible
