import asyncio
import json
import re
from datetime import date

import pytest

import hydrohelm
from daemon.cli import main
from daemon.commissioning.demo import replay as demo
from daemon.simulation.rig import Rig
from daemon.site.derived.paths import journal_path
from daemon.site.loading import load_site
from tests.daemon.studies.replay.recorded import FIRST, QUICK
from tests.towns.build import site_file
from tests.towns.two_zones import MONDAY, TWO_ZONES

SITE = """
pumps = {Pump = {}, Booster = {}}
tanks.High.min_level_m = 2.7
tariffs.grid.price_per_kwh = 0.1
live = {dispatch_s = 300, follow_s = 600, replan_min = 60}
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return site_file(tmp_path, TWO_ZONES.network, SITE)


def replay(*words):
    return main(["replay", "site.toml", *map(str, words)])


def test_an_excel_export_with_a_gap_and_a_breach_is_replayed(path, recording, capsys):
    gap = recording["2024-06-04 12:00":"2024-06-04 17:00"].index
    recording.drop(gap).tz_localize(None).to_excel("scada.xlsx")
    days = ["--from", FIRST, "--to", FIRST, "--replan-min", 240, "--evaluations", 1000]
    assert replay(*days, "--history", "scada.xlsx") == 0
    out, err = capsys.readouterr()
    assert "Levels are missing for 29% of the hours" in out
    assert re.search(
        r"^reserve +High +[\d.]+ h, first 04 Jun \S+, worst 2\.\d+ against 2\.7 m +kept$",
        out,
        re.MULTILINE,
    )
    assert re.search(r"Used from scada.xlsx: Low.level \(m\), .* Left: none", out)
    assert "24 of 24 hours" in err
    assert replay(*days, "--history", "scada.xlsx", "--json") == 0
    out, err = capsys.readouterr()
    assert json.loads(out) == json.loads((path.parent / "replay/replay.json").read_bytes())
    assert "24 are kept from before" in err


def test_the_demo_records_local_control_and_replays_it_over_a_clock_change(
    path, monkeypatch, capsys
):
    site_file(path.parent, TWO_ZONES.network, SITE + 'timezone = "Europe/Berlin"')
    monkeypatch.setattr(demo, "example_site", lambda _: path)
    monkeypatch.setattr(demo, "FIRST_DAY", date(2026, 3, 29))
    monkeypatch.setattr(demo, "OPTIONS", QUICK)
    assert main(["demo", "--scenario", "replay", "--hours", "24", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["twin"]["verdict"] == "good"
    assert len((demo.FOLDER / "series.csv").read_text(encoding="utf-8").splitlines()) == 1 + 23 * 4


def test_a_journaled_cycle_runs_again_to_the_same_plan_and_says_what_it_knew(path, capsys):
    site = load_site(path)

    async def advise():
        async with Rig(site, MONDAY, evaluations=1000, journal=journal_path(site)) as rig:
            await rig.run(1.1)

    asyncio.run(advise())
    capsys.readouterr()
    assert replay("--cycle", "2024-06-03T00:04", "--evaluations", 1000, "--out", "why") == 0
    text = capsys.readouterr().out
    assert "Plan 1, made 2024-06-03 00:00" in text
    assert "Demand in zone Low" in text
    assert "the planner gives the same schedule" in text
    assert list((path.parent / "why").glob("plan-*.html"))
    (path.parent / "prices.csv").write_text("Service unavailable")
    assert replay("--cycle", 1, "--evaluations", 1000) == 0
    assert "the planner gives the same schedule" in capsys.readouterr().out
    assert replay("--cycle", 99) == 2
    assert "it holds 1 (2024-06-03 00:00) to" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "give --from and --to, or --cycle"),
        (["--from", "2024-06-04", "--to", "2024-06-03"], "--to must lie on or after --from"),
        (["--cycle", 1], "there is no journal"),
        (["--from", FIRST, "--to", FIRST, "--history", "no.csv"], "no.csv: cannot be read"),
        (["--from", FIRST, "--to", FIRST, "--out", "network.inp"], "is a file; name a folder"),
    ],
)
def test_bad_input_is_named(path, capsys, words, cause):
    assert replay(*words) == 2
    assert cause in capsys.readouterr().err


def test_python_replays_a_file_and_leaves_nothing_behind(path, recording):
    recording.to_csv("given.csv")
    site, before = hydrohelm.load_site(path), set(path.parent.iterdir())
    quick = {"evaluations": 500, "replan_min": 360}
    summary = hydrohelm.replay(site, FIRST, str(FIRST), history="given.csv", **quick)
    assert (summary["twin"]["verdict"], summary["control"]["plans"] >= 4) == ("good", True)
    assert set(path.parent.iterdir()) == before
