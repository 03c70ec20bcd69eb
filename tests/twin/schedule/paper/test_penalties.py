from dataclasses import replace

import numpy as np
import pytest

from twin.formulation.evaluate import verify
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.simulator import Simulator
from twin.schedule.paper.penalties import DEATH, Penalties, Trapezoid, Trapezoids
from twin.schedule.paper.presets import equipment_groups, limits_preset, paper_preset
from twin.steps import HOUR_S, Steps


def runs(*hours):
    events = {0: 0} | {hour * HOUR_S: (k + 1) % 2 for k, hour in enumerate(hours)}
    return {"Lift": Steps.of(events.items())}


def score(problem, schedule, preset=paper_preset, death=False, **changes):
    with Simulator(problem.network) as simulator:
        chosen = replace(preset(problem, simulator), **changes)
    outcome = verify(problem, schedule)
    return Penalties(problem, chosen, death).score(outcome), outcome


@pytest.mark.parametrize(
    ("level", "full", "gradual"),
    [(5, 1, 0), (11, 0, 0.8), (15, 0, 0), (50, 0, 0), (94, 0, 0.2), (99, 1, 0), (np.nan, 1, 0)],
)
def test_a_trapezoid_has_a_ramp_on_each_side(level, full, gradual):
    degrees = Trapezoids({"tank": Trapezoid(10, 15, 93, 98)}).degrees([level])
    assert np.ravel(degrees) == pytest.approx([full, gradual])


def test_each_hour_on_a_level_ramp_costs_half_the_coefficient_times_its_degree(problem):
    found, outcome = score(problem, runs(0, 9))
    shares = [outcome.run.level_at_m("Tower", hour * HOUR_S) / 6 for hour in range(1, 25)]
    expected = sum(
        10_000 if not 0.10 <= s <= 0.98 else 5_000 * max(0.15 - s, s - 0.93, 0) / 0.05
        for s in shares
    )
    assert found.levels == pytest.approx(expected)
    assert 0 < expected % 10_000 < 10_000


def test_low_pressure_is_weighted_by_demand(problem):
    found, outcome = score(problem, runs(0, 6, 18), pressures_m={"Farm": Trapezoid(0, 100)})
    run, farm = outcome.run, problem.network.node_index["Farm"]
    rows = [run.row_at(hour * HOUR_S) for hour in range(24)]
    litres = 1000 * run.demands_m3s[rows, farm]
    assert found.pressure == pytest.approx(100 * litres @ (1 - run.pressure_m("Farm")[rows] / 100))


@pytest.mark.parametrize(("starts", "penalty"), [(2, 0), (3, 1000 / 3), (5, 1000), (6, 2000)])
def test_starts_of_a_small_pump_follow_group_four(problem, starts, penalty):
    assert score(problem, runs(*range(1, 1 + 2 * starts)))[0].starts == pytest.approx(penalty)


def test_larger_pumps_fall_into_stricter_groups(problem):
    with Simulator(problem.network) as simulator:
        assert equipment_groups(problem, simulator) == {"Lift": 3}
    text = problem.network.text.replace("Q 36 46", "Q 300 150")
    strong = replace(problem, network=network_from_text(text, "strong"))
    with Simulator(strong.network) as simulator:
        assert equipment_groups(strong, simulator) == {"Lift": 2}


def test_a_stop_costs_one_and_a_half_times_the_hour_before_it(problem):
    found, outcome = score(problem, runs(8, 9))
    assert found.stops == pytest.approx(1.5 * outcome.cost)


@pytest.mark.parametrize(("end_share", "penalty"), [(0.0, 0), (0.04, 2500), (-0.06, 10_000)])
def test_the_end_level_may_differ_by_three_percent_either_way(problem, end_share, penalty):
    schedule = runs(0, 4, 18)
    end_m = verify(problem, schedule).run.final_levels_m["Tower"]
    with Simulator(problem.network) as simulator:
        corners = vars(paper_preset(problem, simulator).end_levels_m["Tower"]).values()
    moved = Trapezoid(*(corner - 3 + end_m - 6 * end_share for corner in corners))
    assert score(problem, schedule, end_levels_m={"Tower": moved})[0].end_level == pytest.approx(
        penalty
    )


def test_fuzzy_penalties_tell_a_near_miss_from_a_bad_one_and_death_does_not(problem):
    near, bad = runs(0, 4, 20), runs(0, 4, 22)
    fuzzy = [score(problem, each, limits_preset)[0] for each in (near, bad)]
    dead = [score(problem, each, limits_preset, death=True)[0] for each in (near, bad)]
    assert 0 < fuzzy[0].end_level < fuzzy[1].end_level
    assert dead[0].breaches == dead[1].breaches == DEATH


@pytest.mark.parametrize("death", [False, True])
def test_a_feasible_schedule_pays_only_for_its_stops_under_the_sites_limits(problem, death):
    found, outcome = score(problem, runs(0, 3, 12, 21), limits_preset, death)
    assert outcome.feasible
    assert found.fitness == pytest.approx(outcome.cost + found.stops)
