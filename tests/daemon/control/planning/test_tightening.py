"""A live plan's margin on pressure."""

from dataclasses import replace

import pytest

from daemon.control.planning.tightening import with_tightened_pressures
from daemon.problems.schedule.problem import offline_problem
from tests.towns.build import WEDNESDAY, site_of
from tests.towns.tower import TOWER
from twin.formulation.evaluate import own_rules


@pytest.mark.parametrize("level_m", [3.0, 0.8])
def test_the_margin_is_what_the_own_rules_usually_leave_however_low_our_tanks_are(
    tmp_path, level_m
):
    site = site_of(tmp_path, TOWER, "pumps.Lift = {}", "pressure.min_m = 30")
    problem = offline_problem(site, WEDNESDAY)
    usual_m = own_rules(problem).run.pressure_m("Town").min()
    drawn = replace(problem, conditions=replace(problem.conditions, levels_m={"Tower": level_m}))
    tightened = with_tightened_pressures(site, own_rules(drawn), {})
    assert 30.5 < usual_m < 32
    assert tightened.min_pressure_m["Town"] == pytest.approx(usual_m - 0.2, abs=0.15)
