from dataclasses import replace

import pytest

from daemon.problems.schedule.methods import paper_method, solve
from daemon.site.sections.planner import Method
from twin.formulation.constraints.sources import PowerCap
from twin.formulation.evaluate import own_rules, verify
from twin.optimisers.budget import Budget
from twin.schedule.paper.method import search_schedule
from twin.schedule.paper.skeleton import deviation, skeleton_of
from twin.schedule.planner import Planner
from twin.steps import HOUR_S, Steps


def found(problem, evaluations=200, seed=0, **keys):
    return search_schedule(
        problem, paper_method(Method(**keys)), Budget(evaluations=evaluations), seed
    )


def solved(site, problem, evaluations, **keys):
    site = site.model_copy(update={"method": Method(**keys)})
    with Planner(workers=0) as planner:
        return solve(site, problem, planner, Budget(evaluations=evaluations), 0)


@pytest.mark.parametrize("encoding", ["hourly", "switch-times"])
@pytest.mark.parametrize("search", ["ga", "dds", "de"])
def test_each_search_finds_a_feasible_plan_fitter_than_its_start(problem, search, encoding):
    result = found(problem, 300, search=search, encoding=encoding)
    assert result.plan.evaluations == 300
    assert verify(problem, result.plan.outcome.schedule).feasible
    assert result.score.fitness < result.convergence[0][1]
    assert result.plan.outcome.cost < own_rules(problem).cost


def test_a_seed_repeats_a_search(problem):
    first, again, other = (found(problem, 60, seed, search="dds").convergence for seed in (1, 1, 2))
    assert first == again != other


def test_hard_limits_and_not_the_papers_penalties_say_what_is_feasible(problem):
    impossible = replace(problem, min_pressure_m={"Farm": 90.0})
    result = found(impossible, 30, search="dds", preset="paper")
    assert result.score.pressure == 0
    assert not result.plan.outcome.feasible


def test_a_search_starts_from_an_operators_rule(site, problem, tmp_path):
    (tmp_path / "rule.csv").write_text("time,Lift\n04:00,off\n16:00,on\n")
    plan = solved(site, problem, 1, search="dds", rule=tmp_path / "rule.csv", from_own_rules=False)
    assert plan.outcome.schedule == {"Lift": Steps((0, 4 * HOUR_S, 16 * HOUR_S), (1, 0, 1))}


def test_the_default_search_can_keep_to_whole_hours(site, problem):
    times_s = solved(site, problem, 2000, encoding="hourly").outcome.schedule["Lift"].times_s
    assert len(times_s) > 1
    assert all(second % HOUR_S == 0 for second in times_s)


def test_a_skeleton_keeps_equipment_consumers_and_check_valves(problem, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.iterdir())
    skeleton = skeleton_of(problem)
    assert set(skeleton.network.node_ids) == {"Out", "Gate", "Town", "Farm", "Well", "Tower"}
    assert skeleton.network.links["Check"].kind == "check"
    assert len(skeleton.network.links) == 5
    assert set(tmp_path.iterdir()) == before
    schedule = own_rules(problem).schedule
    error = deviation(verify(problem, schedule), verify(skeleton, schedule))
    assert 0 < error.level_m < 0.01
    assert error.cost_share < 0.001


@pytest.mark.parametrize(("search", "evaluations"), [("default", 3000), ("dds", 150)])
def test_a_plan_from_a_skeleton_is_judged_on_the_full_model(site, problem, search, evaluations):
    plan = solved(site, problem, evaluations, search=search, skeleton=True)
    assert plan.outcome.run.network is problem.network
    assert plan.outcome.feasible
    assert "6 of 8 nodes" in plan.notes[0]


def test_under_the_death_penalty_the_least_bad_plan_is_not_the_idle_one(problem):
    meter = problem.rates.meters[0]
    impossible = problem.with_limits(PowerCap(meter.name, meter.pumps, 1.0))
    idle = {"Lift": Steps.constant(0)}
    plan = found(replace(impossible, seeds=(idle,)), 40, search="dds", penalty="death").plan
    assert [margin.limit for margin in plan.outcome.breaches] == ["power cap"]
