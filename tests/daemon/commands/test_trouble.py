"""A network that does not balance gets more trials, or a cause and a remedy; never figures."""

import json

import pytest

from daemon.cli import main
from tests.towns.examples import FIGHT, RINGS
from tests.towns.small import SMALL
from tests.twin.hydraulics.awkward import FILES
from tests.twin.hydraulics.generated import Town

FEW_TRIALS = "[OPTIONS]\nTRIALS 1\nUNBALANCED STOP"
ALLOCATE = "--prices", "1,2,3", "--min-pressure", "25", "--evaluations", "60"
RATION = "--capacity", "A=20", "--lost", "B", "--lost", "C", "--evaluations", "20"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, network, more, *flags):
        path = tmp_path / "town.inp"
        path.write_text(network.replace("[END]", f"{more}\n[END]"))
        status = main([command, str(path), *map(str, flags)])
        out = capsys.readouterr().out
        return status, json.loads(out) if "--json" in flags else " ".join(out.split())

    return run


def findings(run, more, network=SMALL):
    status, report = run("check", network, more, "--json")
    return status, {each["code"]: each["message"] for each in report["findings"]}


def test_check_says_that_more_trials_were_needed_and_how_to_allow_them(run):
    status, found = findings(run, FEW_TRIALS)
    assert (status, "unbalanced" in found) == (0, False)
    assert "00:00" in found["more-trials"]
    assert "set TRIALS 500" in found["more-trials"]
    assert "more-trials" not in findings(run, "[OPTIONS]\nTRIALS 500")[1]


def test_check_names_the_link_that_will_not_settle(run):
    message = findings(run, FIGHT, RINGS.network)[1]["unbalanced"]
    assert "status of Flap" in message
    assert "pressure controls" in message


def test_check_names_junctions_that_nothing_feeds(run):
    status, found = findings(run, "[JUNCTIONS]\nX 0 1\nY 0 1\n[PIPES]\nXY X Y 100 100 120")
    assert status == 1
    assert "No link joins X, Y" in found["unsolved"]


def test_check_names_the_pump_whose_switching_stalls_the_day(run):
    narrow = "LINK P1 CLOSED IF NODE Tower ABOVE 3.0005\nLINK P1 OPEN IF NODE Tower BELOW 3"
    status, found = findings(run, f"[CONTROLS]\n{narrow}")
    assert status == 1
    assert "keeps switching P1" in found["unsolved"]


@pytest.mark.parametrize("node", ["J2", "Tower"])
def test_a_disabled_control_is_not_obeyed(run, node):
    control = f"[CONTROLS]\nLINK V1 CLOSED IF NODE {node} ABOVE 1"
    assert "cut-off" in findings(run, control)[1]
    assert "cut-off" not in findings(run, f"{control} Disabled")[1]


def test_ration_gives_a_file_with_too_few_trials_its_true_figures(run):
    true, few = (
        run("ration", RINGS.network, more, *RATION, "--json")[1] for more in ("", FEW_TRIALS)
    )
    assert true["before"]["total_share"] == pytest.approx(
        20 / sum(true["demand_m3h"].values()), 0.01
    )
    assert few["before"]["total_share"] == pytest.approx(true["before"]["total_share"], 1e-3)


def test_allocate_gives_a_file_with_too_few_trials_its_true_figures(run):
    true, few = (
        run("allocate", RINGS.network, x, *ALLOCATE, "--json")[1] for x in ("", FEW_TRIALS)
    )
    assert few["scenarios"][0]["feasible"]
    assert few["scenarios"][0]["cost"] == pytest.approx(true["scenarios"][0]["cost"], 0.01)


@pytest.mark.parametrize("seed", [25, 39, 62])
def test_ration_balances_a_capped_source_behind_pumps(run, seed):
    flags = "--capacity", "R1=30", "--evaluations", "1", "--json"
    assert run("ration", Town(seed).text, "", *flags)[1]["before"]["balanced"]


def test_ration_gives_no_figures_of_a_network_that_will_not_balance(run, tmp_path):
    page, flags = tmp_path / "page.html", ("--lost", "B", "--evaluations", "1")
    status, text = run("ration", RINGS.network, FIGHT, *flags, "--report", page)
    assert (status, "%" in text) == (1, False)
    assert "status of Flap" in text
    assert "status of Flap" in page.read_text()
    document = run("ration", RINGS.network, FIGHT, *flags, "--json")[1]
    assert (document["feasible"], document["after"]["total_share"]) == (False, None)


def test_a_sweep_leaves_out_only_the_pressures_that_do_not_balance(run, tmp_path):
    book, page = tmp_path / "book.json", tmp_path / "page.html"
    flags = "--lost", "B", "--lost", "C", "--source", "A", "--sweep", "8:32:24", "--evaluations", 1
    text = run("ration", RINGS.network, FIGHT, *flags, "--playbook", book, "--report", page)[1]
    assert "32.00 ? ? ? ? ? ? 8.00" in text
    assert [step["inlet_pressure_m"] for step in json.loads(book.read_text())["steps"]] == [8]


def test_allocate_gives_no_figures_of_a_network_that_will_not_balance(run, tmp_path):
    status, text = run(
        "allocate", RINGS.network, FIGHT, *ALLOCATE, "--report", tmp_path / "page.html"
    )
    assert (status, "Cost" in text) == (1, False)
    assert "status of Flap" in text
    (scenario,) = run("allocate", RINGS.network, FIGHT, *ALLOCATE, "--json")[1]["scenarios"]
    assert (scenario["balanced"], scenario["cost"]) == (False, None)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_an_awkward_file_passes_init_check_and_ration(run, path):
    text = path.read_text()
    assert run("init", text, "")[0] == run("check", text, "")[0] == 0
    document = run("ration", text, "", "--capacity", "R=9", "--evaluations", 1, "--json")[1]
    assert sum(document["before"]["delivered_m3h"].values()) == pytest.approx(9, abs=0.02)
