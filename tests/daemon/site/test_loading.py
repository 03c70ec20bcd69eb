import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daemon.cli import main
from daemon.site.loading import keys_of, load_site, section_in, site_from_document
from daemon.site.model import Site
from daemon.site.reference import BEGINS, reference
from daemon.site.sections.section import Secret, Section
from tests import ROOT
from tests.towns.build import site_file
from tests.towns.hamlet import HAMLET, PUMPS
from twin.errors import InputError


def refusal(path):
    with pytest.raises(InputError) as caught:
        load_site(path)
    assert str(caught.value).startswith(str(path))
    return str(caught.value)


def test_everything_wrong_is_reported_at_once_by_key_with_a_suggestion(tmp_path):
    toml = """
    timezone = "Europe/Berln"
    mode = "control"
    [pumps.A]
    max_start = 3
    min_speed = 1.2
    [pumps.w]
    [valves.A]
    [tanks.High]
    min_level_m = 5
    max_level_m = 4
    [tanks.Small]
    max_level_m = 9
    [tariffs.grid]
    bands = [{ price_per_kwh = 1 }, { from = "25:00", price_per_kwh = "cheap" }]
    """
    message = refusal(site_file(tmp_path, HAMLET, toml))
    for expected in (
        "timezone: there is no time zone 'Europe/Berln'; did you mean 'Europe/Berlin'?",
        "mode: unknown key; it belongs under [live]",
        "pumps.A.max_start: unknown key; did you mean 'max_starts'?",
        "pumps.A.min_speed: must be below max_speed",
        "pumps.w: there is no pump 'w'; did you mean 'W'?",
        "valves.A: A is a pump",
        "tanks.High.min_level_m: 5 m is not below max_level_m (4 m)",
        "tanks.Small.max_level_m: 9 m is outside the tank; choose from 0 to 4 m",
        "tariffs.grid.bands[2].from: '25:00' is not a time of day",
        "tariffs.grid.bands[2].price_per_kwh: should be a valid number",
    ):
        assert expected in message
    assert "10 problems" in message


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        ("[pumps.A\n", "line 4"),
        ("version = 2", "upgrade Hydrohelm"),
        ("a = " + "[" * 5000 + "]" * 5000, "nests deeper"),
        ("a" + ".a" * 100 + " = 1", "nests deeper"),
        ("a" + ".a" * 4000 + " = 1", "line 4: nests deeper"),
        ("[a" + ' . "a"' * 4000 + "]", "line 4: nests deeper"),
        ("x = {a" + ".a" * 4000 + " = 1}", "line 4: nests deeper"),
        ("".join(f"k{k}{'.a' * 25} = 1\n" for k in range(8000)), "more than 200,000 keys"),
        ("a." * 100_000, "nests deeper"),
        ("```toml", "remove the lines of"),
        ('history.files = [{file = "a\\u0000"}]', "null character"),
        ('history.files = [{file = "data\\town.csv"}]', "write Windows paths in single quotes"),
        ('history.files = [{file = "\u202aC:/a.csv"}]', "holds a left-to-right embedding"),
        ("[pressure]\nmin_m = .5", "a digit on both sides"),
        ("x = [{\na = 1}]", "on one line"),
        ('history.files = [{file = "~nobody9/a", x = 1}]', "x: unknown key"),
        ("version = " + "1" * 5000, "a number of too many digits"),
        ("[pressure]\nmin_m\xa0= 20", "line 5, column 6); the line holds a no-break space"),
        ("\u200bname = 'x'", "zero width space"),
        ("name = \u201cTown\u201d", "left double quotation mark"),
        ("[pressure]\nmin_m = \u221220", "minus sign"),
        ("[pressure]\nmin_m = 20,5", "with a point"),
        ("[pressure]\nmin_m = 20 m", "without its unit"),
        ("[pressure]\nmin_m: 20", "key = value"),
        ("[planner]\nrepeating_day = True", "true or false"),
        ("currency = EUR", "text in quotes"),
        ("x = { at = 07:00 }", "text in quotes"),
        ("; a remark", "begins with #"),
        ("name = 'a'\nname = 'b'", "stated twice"),
        ("[pumps.S\xfcd]", 'in quotes, as in [pumps."S\xfcd 1"]'),
        ("[pumps.'A\xa0']", r"no pump 'A\xa0'; did you mean 'A'"),
        ('name = "C:\\Users\\me"', "single quotes"),
        ("[pressure]\nmin_m = nan", "finite"),
        ("[pumps.A]\nmax_starts = true", "pumps.A.max_starts"),
        ("[planner]\ncurrency = 'EUR'", "top of the file"),
        ("[pumps.W]\n[valves.Nope]\n[live]\nby_levels = ['W']", "there is no valve or pipe 'Nope'"),
        ("[tariffs.a]\n[tariffs.b]", "each pump needs a meter"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, toml, cause):
    assert cause in refusal(site_file(tmp_path, HAMLET, toml))


def test_a_missing_network_is_reported_beside_the_other_problems(tmp_path):
    path = site_file(tmp_path, HAMLET, "colour = 1")
    (tmp_path / "network.inp").unlink()
    message = refusal(path)
    assert "colour: unknown key" in message
    assert "network.inp: cannot be read" in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_by_notepad_loads(tmp_path, encoding):
    path = site_file(tmp_path, HAMLET, f'name = "Mühlheim"\n{PUMPS}')
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_site(path).name == "Mühlheim"


def test_an_accent_may_be_spelled_in_either_way(tmp_path):
    one, other = "Ch\xe2teau", "Cha\u0302teau"
    toml = f'[tanks."{other}"]\n[tariffs."{one}"]\nprice_per_kwh = 1\n[meters.m]\n'
    toml += f'tariff = "{other}"\npumps = ["A", "B", "W"]'
    path = site_file(tmp_path, HAMLET.replace("High", one), toml)
    (tmp_path / "network.inp").rename(tmp_path / f"{other}.inp")
    path.write_text(path.read_text("utf-8").replace("network.inp", f"{other}.inp"), "utf-8")
    assert list(load_site(path).tanks) == [one]


def test_secrets_come_from_the_environment_or_a_file_and_never_show(tmp_path, monkeypatch):
    monkeypatch.setenv("HAMLET_TOKEN", "s3cret")
    (tmp_path / "token").write_text("other\n")
    assert Secret(env="HAMLET_TOKEN").reveal() == "s3cret"
    assert Secret(file=tmp_path / "token").reveal() == "other"
    toml = '[influx]\nurl = "http://127.0.0.1:8086"\ndatabase = "d"\ntoken = "s3cret"'
    message = refusal(site_file(tmp_path, HAMLET, toml))
    assert "keep secrets out of this file" in message
    assert "s3cret" not in message


def all_keys(section, seen):
    for key, annotation in keys_of(section).items():
        yield key
        inner = section_in(annotation)
        if inner and inner not in seen:
            yield from all_keys(inner, {*seen, inner})


words = st.sampled_from(sorted({*all_keys(Site, set()), "A", "High", "Gate", "River", "Centre"}))
scalars = st.one_of(st.booleans(), st.integers(-2, 50), st.floats(), words, st.text(max_size=4))
values = st.recursive(
    scalars, lambda v: st.lists(v, max_size=2) | st.dictionaries(words, v, max_size=3)
)


@pytest.fixture(scope="module")
def site_path(tmp_path_factory):
    return site_file(tmp_path_factory.mktemp("site"), HAMLET, PUMPS)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(sorted(keys_of(Site))), values, max_size=3))
def test_any_document_gives_a_site_or_a_message(site_path, document):
    try:
        outcome = site_from_document({**document, "network": "network.inp"}, site_path)
    except InputError as error:
        outcome = str(error)
    assert isinstance(outcome, Section) or outcome.startswith(str(site_path))


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda p: p.name)
def test_the_example_sites_load(path):
    assert load_site(path).network.links


def test_the_schema_knows_the_keys_as_the_file_spells_them(capsys):
    assert main(["schema"]) == 0
    schema = json.loads(capsys.readouterr().out)
    assert schema["required"] == ["network"]
    assert schema["properties"].keys() == keys_of(Site).keys()


def test_the_reference_begins_with_an_index_of_every_table():
    index, *tables = reference().split("\n### ")
    assert re.findall(r"^\| \[(.*)\]\(#", index, re.MULTILINE) == [t.split("\n")[0] for t in tables]
    assert "| [`[pumps.NAME]`](#pumpsname) | This table lets Hydrohelm schedule a pump. |" in index


def test_the_reference_in_the_manual_matches_the_schema():
    written = (ROOT / "docs" / "site-file.md").read_text(encoding="utf-8")
    assert written[written.index(BEGINS) :] == reference(), "run `hydrohelm schema --markdown`"
