"""The terminal and the HTML report say the same, in the same units."""

import html
import re

import pytest

from daemon.cli import main
from daemon.reports.blocks import Facts, Heading, Items, Notice, PageOnly, Report, Table
from daemon.reports.page import as_html
from daemon.reports.text import as_text
from tests.towns.build import network_file, site_file
from tests.towns.examples import RINGS_TOML
from tests.towns.hill import HILL

IN_US_UNITS = """
[console]
units = "us"
[tariffs.grid]
price_per_kwh = 0.2
[pumps.P]
[tanks.T]
min_level_m = 3.048
[pressure]
min_m = 70.307
"""


def shown(capsys, folder, *words):
    """What a command prints, and the source of the report that it writes."""
    main([*map(str, words), "--report", str(folder / "report.html")])
    return capsys.readouterr().out, (folder / "report.html").read_text("utf-8")


def words_of(page):
    """Every heading, paragraph, item and cell of a page."""
    body = re.sub(r"<(script|style)\b.*?</\1>", "", page, flags=re.DOTALL)
    return [html.unescape(text) for text in re.findall(r">\s*([^<>]*[^<>\s])\s*<", body)]


def evaluation(folder):
    (folder / "plan.json").write_text('{"schedule": {"P": [[0, 1], [7200, 0], [36000, 1]]}}')
    return "evaluate", site_file(folder, HILL, IN_US_UNITS), folder / "plan.json"


def allocation(folder):
    return "allocate", RINGS_TOML, "--evaluations", 50


def rationing(folder):
    network = network_file(folder, HILL)
    return "ration", network, "--capacity", "Lake=200", "--evaluations", 50


def test_the_terminal_gives_margins_in_the_sites_units(tmp_path, capsys):
    text, _ = shown(capsys, tmp_path, *evaluation(tmp_path))
    assert re.search(r"(?im)^minimum level +T .* 10\.00? ft ", text)
    assert re.search(r"(?im)^minimum pressure +Town .* 100\.00? psi ", text)


@pytest.mark.parametrize("command", [evaluation, allocation, rationing])
def test_all_that_the_terminal_says_but_the_timetable_is_in_the_report(tmp_path, capsys, command):
    text, page = shown(capsys, tmp_path, *command(tmp_path))
    in_report = " ".join(words_of(page))
    parts = [part for part in text.split("\n\n") if "on or open" not in part]
    cells = [cell for part in parts for cell in re.split(r"\n|  +", part) if cell.strip()]
    assert len(cells) > 30
    assert [cell for cell in cells if cell.strip() not in in_report] == []


def report_of(name):
    blocks = [name, Heading(name), Notice(name), Items([name]), Facts([(name, name)])]
    return Report(name, name, [*blocks, Table([name, name], [[name, name]])])


@pytest.mark.parametrize("name", ["[red]P[/red]", "<b>P</b> &amp;", "007", "1e3", "{0} %s"])
def test_a_name_is_shown_as_it_was_written(name):
    assert as_text(report_of(name)).count(name) == 12
    assert words_of(as_html(report_of(name))) == [name] * 13  # the browser's tab has it too


def test_control_characters_in_a_name_do_not_reach_the_terminal():
    assert as_text(report_of("P\r\x1b[31m")).count("P??[31m") == 12


def test_the_terminal_does_not_pay_for_charts():
    def draw():
        drawn.append(1)
        return ["a chart"]

    drawn = []
    report = Report("Plan", "", [PageOnly(draw, instead=["a sketch"])])
    assert (as_text(report), drawn) == ("Plan\n\na sketch", [])
    assert words_of(as_html(report)) == ["Plan", "Plan", "a chart"]


def test_a_table_aligns_words_left_and_numbers_right():
    table = Table(["", "Cost"], [["Pump 1", "0.50"], ["P", "1,200.00"]])
    assert as_text(Report("Bill", "", [table])).splitlines()[2:] == [
        "            Cost",
        "Pump 1      0.50",
        "P       1,200.00",
    ]
