import json

import pytest

from daemon.cli import main
from tests.towns.build import site_file
from tests.towns.tower import BRANCHED

START = ("--start", "2026-01-05T00:00")
RULE = [[0, 1], [4 * 3600, 0], [16 * 3600, 1]]


@pytest.fixture
def run(tmp_path, capsys):
    path = site_file(tmp_path, BRANCHED)

    def run(command, *words):
        code = main([command, str(path), *map(str, words)])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in words and out else out + err

    return run


@pytest.fixture
def evaluate(run, tmp_path):
    def evaluate(name, text, *flags):
        (tmp_path / name).write_text(text)
        return run("evaluate", tmp_path / name, *flags)

    return evaluate


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("plan.json", json.dumps({"schedule": {"Lift": RULE}})),
        ("clock.csv", "time,Lift\n00:00,on\n04:00,off\n16:00,on\n"),
        ("overnight.csv", "time;Lift\n16:00;1\n04:00;0\n"),
        ("hours.csv", "hour,Lift\n" + "".join(f"{h},{int(not 4 <= h < 16)}\n" for h in range(24))),
        ("dated.csv", "time,Lift\n2026-01-04 20:00,1\n2026-01-05 04:00,0\n2026-01-05 16:00,1\n"),
    ],
)
def test_every_way_of_writing_a_schedule_means_the_same(evaluate, name, text):
    code, document = evaluate(name, text, "--json", *START)
    assert (code, document["schedule"]) == (0, {"Lift": RULE})


def test_a_daily_rule_keeps_to_the_clock_on_the_day_it_changes(evaluate):
    rule = "time,Lift\n04:00,off\n16:00,on\n"
    _, document = evaluate("rule.csv", rule, "--json", "--start", "2026-03-29T00:00")
    assert document["schedule"]["Lift"] == [[0, 1], [3 * 3600, 0], [15 * 3600, 1]]


def test_a_plan_evaluates_to_its_own_cost(run, tmp_path):
    flags = "--search", "dds", "--evaluations", "100", "--out", tmp_path / "plan.json"
    assert run("plan", *flags, *START)[0] == 0
    planned = json.loads((tmp_path / "plan.json").read_text())
    code, document = run("evaluate", tmp_path / "plan.json", "--json")
    assert code == 0
    assert document["cost"] == pytest.approx(planned["cost"])


def test_a_schedule_that_breaks_a_limit_is_named_and_exits_with_one(evaluate):
    code, text = evaluate("idle.csv", "time,Lift\n00:00,on\n01:00,off\n", *START)
    assert code == 1
    assert "under its minimum level of" in text
    assert "P1 tank levels" in text


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", '{"schedule": {"Lfit": [[0, 1]]}}', "did you mean 'Lift'"),
        ("a.json", '{"schedule": {"Lift": [[0, 7]]}}', "Lift takes 0 (off) or 1, not 7"),
        ("a.json", '{"schedule": {"Lift": [[60, 1], [0, 0]]}}', "must rise from 0"),
        ("a.json", '{"schedule": {"Lift": [[60, 1]]}}', "no value for the plan's start"),
        ("a.json", '{"schedule": {"Lift": [[0, NaN]]}}', "finite"),
        ("a.json", '{"version": 99, "schedule": {"Lift": [[0, 1]]}}', "version 99"),
        ("a.json", '{"schedule": {}}', "is empty"),
        ("a.json", "[1, 2", "Invalid JSON"),
        ("a.csv", "time,Lift\n2027-01-01 00:00,1\n2027-01-01 05:00,0\n", "no value for the plan's"),
        ("a.csv", "time,Lift\n2020-01-01 00:00,1\n2020-01-01 05:00,0\n", "more than a day before"),
    ],
)
def test_a_bad_schedule_is_refused_with_its_file_and_cause(evaluate, name, text, message):
    code, said = evaluate(name, text, *START)
    assert code == 2
    assert name in said
    assert message in said


def test_a_penalty_flag_is_refused_where_it_would_do_nothing(run):
    assert run("plan", "--penalty", "death") == (
        2,
        "hydrohelm: --penalty is for the paper's searches; add --search ga, dds or de\n",
    )


def test_the_site_file_chooses_a_search(run, tmp_path):
    site_file(tmp_path, BRANCHED, '[method]\nsearch = "ga"\n')
    _, document = run("plan", "--evaluations", "40", "--json", *START)
    assert all(second % 3600 == 0 for second, _ in document["schedule"]["Lift"])


def test_compare_spends_equal_evaluations_and_draws_convergence(run, tmp_path):
    report = tmp_path / "curves.html"
    code, result = run("compare", "--evaluations", "80", "--json", "--report", report, *START)
    ga, dds, de, default = result["searches"]
    assert code == 0
    assert default["search"] == "default"
    for row in ga, dds, de:
        fitnesses = [fitness for _, fitness in row["fitness_curve"]]
        assert row["evaluations"] == row["fitness_curve"][-1][0] == 80
        assert fitnesses == sorted(fitnesses, reverse=True)
    assert "Best fitness so far" in report.read_text("utf-8")
