"""What replay counts as a breach in a record, which is less exact than a plan."""

from dataclasses import replace

import numpy as np
import pytest

from daemon.problems.schedule.problem import offline_problem
from daemon.studies.replay.limit_check import LimitCheck
from tests.towns.build import WEDNESDAY, site_of
from tests.towns.tower import TOWER, VARIANTS
from twin.formulation.evaluate import own_rules, verify
from twin.steps import HOUR_S, Steps


def breaches(site, lift, change=lambda problem: problem):
    outcome, check = verify(offline_problem(site, WEDNESDAY), {"Lift": lift}), LimitCheck(site)
    check.check(change(outcome.problem), outcome.run)
    return {(each.limit, each.place): each.amount for each in check.breaches()}


def test_noise_on_a_speed_is_no_change_of_setting(tmp_path):
    site = site_of(tmp_path, TOWER, "pumps.Lift = { min_speed = 0.9, max_changes = 2 }")
    noise = np.random.default_rng(0).normal(0, 0.002, 20)

    def changes(speeds):
        lift = Steps.of([*zip(range(0, 5 * HOUR_S, 900), speeds + noise, strict=True), (18e3, 0)])
        return breaches(site, lift).get(("changes of setting", "Lift"), 0)

    assert changes(np.full(20, 0.95)) == 0
    assert changes(np.repeat([0.9, 1, 0.9, 1, 0.9], 4)) == 2


def test_a_low_pressure_where_nobody_draws_is_named_by_its_node(tmp_path):
    site = site_of(tmp_path, VARIANTS["bypass"], "pumps.Lift = {}")
    lift = Steps.of([(0, 1), (3 * HOUR_S, 0), (12 * HOUR_S, 1), (17 * HOUR_S, 0)])
    found = breaches(site, lift, lambda problem: replace(problem, own_pressure_m={"In": 5}))
    assert ("minimum pressure", "In") in found


def test_a_low_pressure_is_given_with_its_node_and_its_depth(tmp_path):
    site = site_of(tmp_path, TOWER, "pumps.Lift = {}\npressure.min_m = 70")
    outcome, check = own_rules(offline_problem(site, WEDNESDAY)), LimitCheck(site)
    check.check(outcome.problem, outcome.run)
    (worst,) = (each.worst for each in check.breaches() if each.limit == "minimum pressure")
    lowest_m, node = min((outcome.run.pressure_m(n).min(), n) for n in site.network.consumers)
    assert (worst.place, worst.value, worst.bound) == (node, pytest.approx(lowest_m), 70)
