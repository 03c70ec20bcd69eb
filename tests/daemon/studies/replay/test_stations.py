from dataclasses import replace
from itertools import pairwise

import pytest

from daemon.commissioning.demo.replay import record_local_control
from daemon.studies.replay.one_span import replay_span
from tests.daemon.studies.replay.recorded import QUICK, first_span
from tests.towns.build import site_of
from tests.towns.tower import IN_SERIES, SLOW_PUMP, TOGETHER
from tests.towns.two_zones import MONDAY

RECORDED = """
history.files = [{ file = "history.csv" }]
live = { dispatch_s = 300, follow_s = 600 }
"""


def replayed(folder, town, changes="", replan_min=240):
    history = record_local_control(site_of(folder, town), MONDAY.date(), 2, 1)
    (folder / "history.csv").write_text(history)
    site = site_of(folder, town, changes, RECORDED)
    return replay_span(first_span(site, replace(QUICK, replan_min=replan_min)))


def test_a_pump_keeps_the_files_speed_on_both_sides(tmp_path):
    result = replayed(tmp_path, SLOW_PUMP)
    assert result.errors["Tower.level"].rms < 0.01
    assert result.control.controlled_share > 0.9
    switches = [(at, running) for at, _, running in result.control.switches]
    edges = [(result.start, not switches[0][1]), *switches, (result.end, False)]
    hours = sum((b - a).total_seconds() / 3600 for (a, on), (b, _) in pairwise(edges) if on)
    power = result.errors["Lift.power"]  # measured while it ran
    running_kw = result.replayed.days[0].energy_kwh / hours
    assert running_kw == pytest.approx(power.measured / power.count, rel=0.06)


def test_the_time_against_an_interlock_is_counted(tmp_path):
    apart = TOGETHER.replace("together = true", "max_running = 1")
    result = replayed(tmp_path, IN_SERIES, apart, replan_min=1440)
    [breach] = result.recorded.breaches
    assert (breach.limit, breach.place, round(breach.amount)) == ("interlock", "series", 8)
