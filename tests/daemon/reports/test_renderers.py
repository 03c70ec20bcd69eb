"""The terminal and the HTML report say the same, in the same units."""

import html
import re

from daemon.cli import main
from tests.towns.build import site_file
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


def evaluation(capsys, folder):
    (folder / "plan.json").write_text('{"schedule": {"P": [[0, 1], [7200, 0], [36000, 1]]}}')
    site = site_file(folder, HILL, IN_US_UNITS)
    return shown(capsys, folder, "evaluate", site, folder / "plan.json")


def test_the_terminal_gives_margins_in_the_sites_units(tmp_path, capsys):
    text, _ = evaluation(capsys, tmp_path)
    assert re.search(r"(?im)^minimum level +T .* 10\.00? ft ", text)
    assert re.search(r"(?im)^minimum pressure +Town .* 100\.00? psi ", text)


def test_every_line_of_the_terminal_but_the_timetable_is_in_the_report(tmp_path, capsys):
    text, page = evaluation(capsys, tmp_path)
    in_report = " ".join(words_of(page))
    parts = [part for part in text.split("\n\n") if "on or open" not in part]
    cells = [cell for part in parts for cell in re.split(r"\n|  +", part) if cell.strip()]
    assert len(cells) > 50
    assert [cell for cell in cells if cell.strip() not in in_report] == []
