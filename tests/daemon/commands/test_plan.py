import json
import subprocess
import sys

import pytest
import wntr

import hydrohelm as api
from daemon.cli import COMMANDS, main
from tests import ROOT
from tests.towns.build import network_file, site_file
from tests.towns.hamlet import HAMLET, PUMPS

QUICK = ["--evaluations", "20000", "--workers", "1"]
BENCHMARKS = ROOT / "benchmarks"


def test_plan_shows_schedule_costs_and_margins_and_writes_json(tmp_path, capsys):
    out, report = tmp_path / "plan.json", tmp_path / "plan.html"
    words = [
        "plan",
        str(site_file(tmp_path, HAMLET, PUMPS)),
        "--out",
        str(out),
        "--report",
        str(report),
    ]
    assert main([*words, "--water-age", *QUICK]) == 0
    shown, document = capsys.readouterr(), json.loads(out.read_text())
    assert "cost" in shown.err
    for part in ("Feasible", "own rules", "minimum pressure", "end level", "Water age"):
        assert part in shown.out
    assert f"{document['cost']:,.2f}" in shown.out
    assert document["version"] == 1
    assert {events[0][0] for events in document["schedule"].values()} == {0}
    assert document["schedule"].keys() == {"A", "B", "W", "Gate"}
    assert "plotly" in report.read_text()


def test_net3_needs_no_site_file_and_the_defaults_are_stated(capsys):
    net3 = wntr.library.ModelLibrary().get_filepath("Net3")
    assert main(["plan", net3, "--json", *QUICK]) == 0
    shown = capsys.readouterr()
    assert "an example tariff is used" in shown.err
    assert json.loads(shown.out)["saving"]["total"] > 0


def test_an_infeasible_plan_exits_1_and_says_why(tmp_path, capsys):
    site = site_file(tmp_path, HAMLET, PUMPS + "[pressure]\nmin_m = 90")
    assert main(["plan", str(site), "--evaluations", "500", "--workers", "1"]) == 1
    assert "NOT FEASIBLE" in capsys.readouterr().out


def test_an_asset_that_never_stops_is_not_shown_as_an_empty_span(tmp_path, capsys):
    (tmp_path / "rule.json").write_text('{"schedule": {"A": [[0, 1]]}}')
    main(["evaluate", str(site_file(tmp_path, HAMLET, PUMPS)), str(tmp_path / "rule.json")])
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "###" in line)
    assert row.startswith("A ")
    assert row.endswith("throughout")


def test_bad_input_exits_2_with_one_message(tmp_path, capsys):
    assert main(["plan", str(tmp_path / "nowhere.toml")]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_the_python_api_plans_and_evaluates_alike(tmp_path):
    site = api.load_site(site_file(tmp_path, HAMLET, PUMPS))
    plan = api.plan(site, evaluations=20_000, workers=0)
    assert plan["feasible"]
    assert api.evaluate(site, plan["schedule"])["cost"] == pytest.approx(plan["cost"])
    with pytest.raises(api.InputError, match="did you mean 'Gate'"):
        api.evaluate(site, {"Gat": [[0, 1]]})


def test_help_imports_nothing_heavy():
    probe = f"""
import sys
from daemon.cli import build_parser
for name in {list(COMMANDS)}:
    command = build_parser(name)._subparsers._group_actions[0].choices[name]
    assert "hydrohelm " + name in command.description
print(sorted({{"numpy", "pandas", "pydantic", "asyncua"}} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == "[]"


def test_the_benchmark_script_plans_a_case_of_its_own(tmp_path):
    case = {
        "network": network_file(tmp_path, HAMLET).name,
        "links": ["A", "B", "Gate"],
        "min_pressure_m": {"*": 0, "Centre": 41},
        "max_starts": 2,
        "min_dwell_s": 3600,
        "switch_grid_s": 900,
        "reserve_fraction": 0.2,
    }
    (tmp_path / "case.json").write_text(json.dumps(case))
    command = [BENCHMARKS / "schedule.py", "case.json", "--seconds", "1", "--out", "plan.json"]
    subprocess.run([sys.executable, *command], cwd=tmp_path, check=False, capture_output=True)
    plan = json.loads((tmp_path / "plan.json").read_text())
    assert plan["schedule"].keys() == {"A", "B", "Gate"}
    assert all(second % 900 == 0 for events in plan["schedule"].values() for second, _ in events)
    assert max(plan["starts"].values()) <= 2
    assert plan["bands_m"]["High"][0] == pytest.approx(1.202)
