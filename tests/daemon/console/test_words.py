import json
import re
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest

from daemon.cli import main
from daemon.console.views.changes import changes_between
from daemon.console.views.reasons import Reasons
from daemon.console.views.studies import Studies
from daemon.console.views.switches import Switch
from daemon.console.views.words import Words
from daemon.control.records.cycle import LivePlan
from daemon.site.examples import example_site
from tests.daemon.console.town import START
from twin.formulation.evaluate import verify
from twin.steps import HOUR_S, Steps


@pytest.fixture(scope="module")
def study(still_town):
    with closing(Studies(Words(still_town.site), still_town.interface.journal, None)) as studies:
        return studies.of(1)


def test_a_tank_reaches_its_reserve_when_a_reason_says_it_would(study):
    planned, checked = study.outcome.result(), 0
    for switch, action in zip(study.switches, study.actions(), strict=True):
        if said := re.search(
            r"tank (\w+) would otherwise reach its reserve at .*?(\d\d:\d\d)", action.text
        ):
            others = [
                event for event in planned.schedule[switch.asset] if event[0] != switch.second
            ]
            skipped = Steps.of([(0, switch.before), *others] if switch.second == 0 else others)
            run = verify(planned.problem, {**planned.schedule, switch.asset: skipped}).run
            first = (run.level_m(said[1]) <= planned.problem.tanks[said[1]].min_level_m).argmax()
            assert f"{run.conditions.local(int(run.times_s[first])):%H:%M}" == said[2]
            checked += 1
    assert checked


@pytest.mark.parametrize(
    ("hour", "until", "value", "reason"),
    [
        (9, 12, 1, "the price falls to 0.10 and"),
        (12, 14, 1, "power is at its cheapest (0.10)"),
        (1, 3, 1, "it pumps before the price rises to 0.34 at 16:00"),
        (3, 9, 0, "the price rises to 0.34 and"),
        (8, 10, 0, "it waits for the price of 0.10"),
        (5, 6, 1, "tank Castle is then at"),
    ],
)
def test_the_price_is_a_reason_only_where_it_speaks_for_the_switch(
    study, hour, until, value, reason
):
    switch = Switch("River1", hour * HOUR_S, until * HOUR_S, 1 - value, value)
    assert Reasons(study.words, study.plan, study.request).of(switch).startswith(reason)


def test_advice_that_is_not_followed_stays_due(study):
    snapshot = study.request.snapshot
    later = replace(snapshot, at=snapshot.at + timedelta(minutes=10))
    wanted = study.plan.wanted(later.at)
    following = {f"{name}.running": float(value > 0) for name, value in wanted.items()}
    assert not any(a.due for a in study.next_actions(replace(later, values=following), set()))
    following["River1.running"] = float(not wanted["River1"])
    first = study.next_actions(replace(later, values=following), set())[0]
    assert first.text.startswith(f"{'Start' if wanted['River1'] else 'Stop'} River1 now: ")


@pytest.mark.parametrize(
    ("hours", "changes"),
    [
        ((1, 3), []),
        ((1.5, 3), ["Well starts 30 min later, at 15:30"]),
        ((1, 2), ["Well stops 1 h earlier, at 16:00"]),
        ((), ["Well no longer runs from 15:00 to 17:00"]),
        ((1, 3, 5, 6), ["Well also runs from 19:00 to 20:00"]),
        ((1, 3, 23.5, 24), []),
    ],
)
def test_changes_are_told_over_the_time_that_both_plans_cover(study, hours, changes):
    def plan(start, hours):
        line = ((0.0, 0.0), *((h * HOUR_S, (k + 1) % 2) for k, h in enumerate(hours)))
        return LivePlan(start, 24 * HOUR_S, {"Well": line})

    assert (
        changes_between(study.words, plan(START, (2, 4)), plan(START + timedelta(hours=1), hours))
        == changes
    )


def test_status_gives_the_first_page_and_says_when_the_daemon_has_stopped(
    town_with, tmp_path, capsys
):
    town, site_file = town_with(), tmp_path / "site.toml"
    text = example_site("demo").read_text("utf-8")
    site_file.write_text(
        text.replace('"../networks/demo_town.inp"', json.dumps(str(town.site.network_file)))
    )
    assert main(["status", str(site_file)]) == 0
    said = capsys.readouterr().out
    assert "Hydrohelm controls every asset" in said
    assert re.search(r"(Start|Stop) River\d at \d\d:\d\d: \w+", said)
    town.call(town.rig.loop.stop)
    assert main(["status", str(site_file), "--json"]) == 3
    assert json.loads(capsys.readouterr().out)["alive"] is False
