import json
import re
from datetime import date, datetime, timedelta

import pytest

import hydrohelm
from daemon.cli import main
from daemon.studies.fixed_levels.problem import study_of
from tests.towns.build import Town, site_file, site_of
from tests.towns.tower import IN_SERIES, RULES, TOGETHER, TOWER, VARIANTS, varied
from twin.level_control import writing
from twin.level_control.trial_days import training_days, validation_days

DAY = date(2026, 3, 23)  # the clocks change in its week
LIMITS = """
timezone = "Europe/Berlin"
pumps.Lift = { max_starts = 4, min_run_minutes = 45, min_rest_minutes = 30 }
tanks.Tower = { min_level_m = 1, max_level_m = 5.6 }
planner.hydraulic_step_minutes = 30
"""
TOWN = Town(TOWER, LIMITS)


def command(capsys, site, *words):
    code = main(["rules", str(site), "--start", str(DAY), *map(str, words)])
    said = capsys.readouterr()
    return code, said.out, said.err


def brief_of(folder, town, *changes, start=DAY):
    return study_of(site_of(folder, town, *changes), start, 10)


def test_levels_follow_the_tariff_keep_an_outage_and_come_again_with_the_seed(tmp_path, capsys):
    outage = 'windows = [{ state = "off", from = "02:10", until = "03:00", days = ["tue", "sun"] }]'
    site = site_file(tmp_path, Town(TOWER, LIMITS.replace("max_starts", f"{outage}, max_starts")))
    code, out, _ = command(capsys, site, "--evaluations", 30, "--json", "--out", tmp_path / "a.inp")
    answer = json.loads(out)
    assert (code, answer["version"], answer["fixed_levels"]["breaches"]) == (0, 1, [])
    assert "when it is forbidden to" in answer["own_rules"]["breaches"][0]
    assert answer["saving"]["percent"] > 5
    assert answer["search"]["evaluations"] <= 30
    (rows,) = (table["rows"] for table in answer["tables"] if "tue" in table["days"])
    levels = {row["at"]: row["levels"]["Lift"] for row in rows}
    assert levels["02:06"]["held"] == "off"  # EPANET looks at rules every 6 minutes
    assert levels["23:00"]["start_m"] > levels["17:00"]["stop_m"]
    typed = [x for each in levels.values() for x in (each["start_m"], each["stop_m"]) if x]
    assert all(1 < level_m == round(level_m, 2) < 5.6 for level_m in typed)
    hydrohelm.rules(hydrohelm.load_site(site), out=tmp_path / "b.inp", start=DAY, evaluations=30)
    assert (tmp_path / "a.inp").read_bytes() == (tmp_path / "b.inp").read_bytes()


def test_it_is_the_written_file_that_is_checked(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(writing, "number_text", lambda level, _: f"{level + 0.8:.2f}")
    out = tmp_path / "fixed.inp"
    out.write_text("the last rules")
    code, text, _ = command(capsys, site_file(tmp_path, TOWN), "--evaluations", 4, "--out", out)
    assert (code, out.read_text()) == (1, "the last rules")
    assert "NOT FEASIBLE" in text
    assert re.search("week 1: tank Tower is at .* over its maximum level", text)
    assert "No saving is given" in text
    assert not re.search(r"Saving|\(.*%\)", text)


def test_a_flat_price_in_feet_with_a_pump_that_no_level_can_switch(tmp_path, capsys):
    network = varied(
        ("Out 10 0", "Out 10 0\nHeights 60 2"),
        ("[CURVES]", "Boost Town Heights HEAD B\n[CURVES]\nB 3 30"),
    )
    more = 'pumps.Boost = {}\nconsole.units = "us"\ntariffs.flat.price_per_kwh = 0.2'
    site, out = site_file(tmp_path, Town(network, LIMITS), more), tmp_path / "fixed.inp"
    code, text, _ = command(capsys, site, "--evaluations", 4, "--out", out, "--even-if-dearer")
    assert code == 0
    assert "Boost stays on its own rules" in text
    assert "The price is the same at all hours" in text
    (feet,) = re.findall(r"^00:00 .* (\S+) / (\S+)$", text, re.MULTILINE)
    metres = re.findall(r"^LINK Lift .* (\S+)$", out.read_text(), re.MULTILINE)
    assert [float(x) / 0.3048 for x in metres] == pytest.approx([float(x) for x in feet])


def market(folder, days):
    """Nights are cheap until DAY, and from then on dear."""
    first = datetime.fromisoformat(f"{DAY}T00:00+01:00") - timedelta(days=days)
    hours = [first + timedelta(hours=h) for h in range(24 * (days + 23))]
    rows = (
        f"{at.isoformat()},{0.1 if (at.hour < 6) == (at.date() < DAY) else 0.3}" for at in hours
    )
    (folder / "prices.csv").write_text("\n".join(["time,EUR/kWh", *rows]))
    return 'tariffs.market.prices.file = "prices.csv"'


def test_day_ahead_bands_come_from_earlier_prices_and_are_checked_at_later_ones(tmp_path, capsys):
    site = site_file(tmp_path, TOWN, market(tmp_path, 9))
    code, text, _ = command(capsys, site, "--evaluations", 6, "--even-if-dearer")
    assert (code, "COST MORE than the own rules" in text) == (0, True)
    assert re.findall(r"^(\S+)  (\S+)/kWh", text, re.MULTILINE) == [
        ("00:00", "0.1"),
        ("06:00", "0.3"),
    ]
    assert "typical hours: the mean prices from 2026-03-14 to 2026-03-22" in text
    assert "missing" not in text
    assert "Saving: -" in text


def test_levels_that_cost_more_than_the_own_rules_are_not_offered(tmp_path, capsys):
    site, out = site_file(tmp_path, TOWN, market(tmp_path, 9)), tmp_path / "fixed.inp"
    code, text, _ = command(capsys, site, "--evaluations", 6, "--out", out, "--json")
    answer = json.loads(text)
    assert answer["fixed_levels"]["cost"] > answer["own_rules"]["cost"]
    assert (code, answer["dearer"], answer["tables"], out.exists()) == (1, True, [], False)


def test_too_few_earlier_prices_are_shared_with_the_check_and_none_are_refused(tmp_path):
    prices = market(tmp_path, 2)
    brief = brief_of(tmp_path, TOWN, prices, start=None)
    assert brief.markets.typical_span(brief.start)[1] > brief.start
    with pytest.raises(hydrohelm.InputError, match="prices begin on 2026-03-21"):
        brief_of(tmp_path, TOWN, prices, start=date(2026, 1, 1))


def test_only_the_season_and_the_dated_windows_of_the_start_count(tmp_path):
    bands = """tariffs.t.price_per_kwh = 0
    tariffs.t.bands = [
        { from = "08:00", until = "12:00", months = [3], price_per_kwh = 1 },
        { from = "14:00", until = "15:00", months = [4], price_per_kwh = 1 }]"""
    dated = 'pumps.Lift.windows = [{{ state = "off", from = 2026-03-01T00:00:00, until = {} }}]'
    long, short = (dated.format(f"2026-{day}T00:00:00") for day in ("06-01", "04-02"))
    problem = brief_of(tmp_path, TOWN, bands, short, start=date(2026, 3, 31)).problem
    assert (problem.periods.count, problem.periods.differ_by_day) == (2, False)
    assert not problem.week.assets[0].windows
    assert len(brief_of(tmp_path, TOWN, long).problem.week.assets[0].windows) == 7


@pytest.mark.parametrize(
    ("town", "keys", "assets", "bypasses"),
    [
        (IN_SERIES, TOGETHER, ("Lift", "Boost"), ()),
        (Town(VARIANTS["bypass"], LIMITS), "valves.Round = {}", ("Lift",), ("Round",)),
        (Town(VARIANTS["series"], LIMITS).swapped((RULES, "")), "", ("Lift",), ()),
    ],
    ids=["in series", "with a bypass", "with its tank found by trial"],
)
def test_assets_that_belong_together_share_a_switch(town, keys, assets, bypasses, tmp_path):
    (switch,) = brief_of(tmp_path, town, keys).problem.switches
    assert (switch.tank, switch.assets, switch.bypasses) == ("Tower", assets, bypasses)


def test_the_days_of_the_check_differ_from_one_another_and_from_the_searchs(tmp_path):
    problem = brief_of(tmp_path, TOWN).problem
    practice, exams = training_days(problem, 0), list(validation_days(problem, 0))

    def factors(days):
        return {x for each in days for x in each.conditions.demand_factors["Town"].values}

    assert not factors(exams) & factors(next(practice) for _ in range(30))
    assert min(factors(exams)) < 0.88 < 1.12 < max(factors(exams))
    assert exams[0].start_level_m("Tower") > 4 > 2.5 > exams[1].start_level_m("Tower")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "network.inp"], "is the network file itself"),
        (["--out", "link.inp"], "is the network file itself"),
        (["--out", "site.toml"], "is the site file"),
        (["--out", "prices.csv"], "is the file of tariffs.market.prices.file"),
        (["--spread", "nan"], "the spread must be from 0 to 50%"),
    ],
)
def test_bad_input_is_refused_before_the_search(words, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = site_file(tmp_path, TOWN, market(tmp_path, 0))
    (tmp_path / "link.inp").symlink_to("network.inp")
    code, _, error = command(capsys, site, *words)
    assert code == 2
    assert message in error
    assert (tmp_path / "network.inp").read_text() == TOWER


def test_a_site_with_nothing_to_switch_says_so(tmp_path, capsys):
    code, _, error = command(capsys, site_file(tmp_path, TOWER))
    assert code == 2
    assert "no pump or valve that a tank's level could switch" in error
