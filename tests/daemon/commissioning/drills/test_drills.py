import asyncio
import json
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest

from daemon.cli import main
from daemon.commissioning.drills import link
from daemon.commissioning.drills.running import DRILLS, open_runner
from daemon.commissioning.drills.stage import evaluations_for
from daemon.control.guard import choice, release
from daemon.control.guard.situation import AssetState
from daemon.control.journal.store import Journal
from daemon.control.planning.maker import InlinePlanner, PlanMaker
from daemon.site.examples import example_site
from daemon.site.loading import load_site
from twin.hydraulics.level_pairs import Pair

# The others reach the simulated PLC directly, which halves their time.
OVER_OPC_UA = {drill.name for drill in link.DRILLS}
OVER_OPC_UA |= {"daemon-killed", "second-daemon", "influx-down", "daemon-frozen", "write-held-up"}
OVER_OPC_UA |= {"sensor-failed", "sensor-stale", "sensor-nan", "slow-pump"}
# The others plan in the test's own process, which saves starting one for each site.
PLANNER_APART = {"planner-hangs", "planner-crashes"}


@pytest.fixture(scope="module")
def drill():
    """Runs a drill on its own example as it is shipped, and so on the plans that users get."""
    runners, stack = {}, AsyncExitStack()

    async def run(name, home=None):
        if (home := home or DRILLS[name].home) not in runners:
            site = load_site(example_site(home))
            runner = await stack.enter_async_context(open_runner(site))
            maker = stack.enter_context(PlanMaker(runner.site, evaluations_for(site), workers=0))
            runners[home] = runner, InlinePlanner(maker)
        runner, inline = runners[home]
        if name not in OVER_OPC_UA:
            runner = replace(runner, servers={})
        if name not in PLANNER_APART:
            runner = replace(runner, planner=inline)
        return await runner.run(DRILLS[name])

    with asyncio.Runner() as loop:
        yield lambda *which: loop.run(run(*which))
        loop.run(stack.aclose())


@pytest.mark.parametrize("name", DRILLS)
def test_the_daemon_passes(drill, name):
    result = drill(name)
    assert (result.verdict, result.findings) == ("pass", ())


@pytest.mark.parametrize("name", ["link-lost", "write-half-applied", "plan-floods"])
def test_the_daemon_passes_on_a_plant_that_has_only_levels(drill, name):
    result = drill(name, "levels")
    assert (result.verdict, result.findings) == ("pass", ())


def test_the_demo_town_rides_out_its_design_fire(drill):
    result = drill("fire-flow", "demo")
    assert (result.verdict, result.findings) == ("pass", ())


def test_levels_that_are_written_in_the_wrong_order_fail(drill, monkeypatch):
    def stop_level_last(wanted, levels):
        return () if wanted == levels.pair else (Pair(wanted.start_m, levels.pair.stop_m), wanted)

    monkeypatch.setattr("daemon.control.guard.levels.write_sequence", stop_level_last)
    assert "out of order" in " ".join(drill("plan-floods", "levels").findings)


@pytest.mark.parametrize(("name", "side"), [("plan-drains", "under"), ("plan-floods", "over")])
def test_a_guard_with_no_tank_rule_fails(drill, monkeypatch, name, side):
    monkeypatch.setattr(choice, "_protect_tank_bands", lambda *_: None)
    monkeypatch.setattr(choice, "_outlast_the_rests", lambda *_: None)
    monkeypatch.setattr(release, "_tank_out_of_control", lambda *_: "")
    assert f"was {side} its band" in " ".join(drill(name).findings)


def test_a_guard_that_forgets_the_dwell_times_fails(drill, monkeypatch):
    monkeypatch.setattr(AssetState, "obstacle_to_switching", lambda *_: "")
    assert "ran only" in " ".join(drill("clock-forward").findings)


def test_a_write_without_its_journal_record_fails(drill, monkeypatch):
    monkeypatch.setattr(Journal, "add_heartbeat", lambda *_: None)
    assert "no journal record" in " ".join(drill("server-restarted").findings)


def test_the_command_lists_the_drills_and_refuses_an_unknown_one(capsys):
    assert main(["drill", "--list", "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)) == list(DRILLS)
    assert main(["drill", "--only", "link-lots"]) == 2
    assert "did you mean 'link-lost'" in capsys.readouterr().err
