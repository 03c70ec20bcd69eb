"""No command writes over a file that is needed, and none leaves half a file."""

import argparse
import os
import resource
from pathlib import Path

import pytest

from daemon.cli import COMMANDS, OUTPUTS, build_parser, main
from daemon.commands.common import output_file
from daemon.console.users import User, write_users
from daemon.control.journal.store import Journal
from daemon.reports.files import write_output
from tests.towns.build import site_file
from tests.towns.village import VILLAGE
from twin.errors import InputError

KEYS = """
history.files = [{ file = "past.csv" }]
service.webhook = { file = "hook.txt" }
"""
WITH_A_SITE = [
    "plan site.toml --out",
    "plan site.toml --report",
    "evaluate site.toml run.csv --report",
    "compare site.toml --report",
    "allocate site.toml --out",
    "ration site.toml --playbook",
    "rules site.toml --out",
    "calibrate site.toml --from 2026-01-01 --to 2026-01-02 --out",
    "backup site.toml",
]
WITH_NONE = [
    "forecast run.csv --timezone UTC --out",
    "forecast run.csv --timezone UTC --band",
    "cert fetch opc.tcp://127.0.0.1:1 --thumbprint 00 --out",
    "plan {network} --out",
]


@pytest.fixture
def network(tmp_path, monkeypatch):
    """The name of the network file, in a folder with every kind of file that must stay."""
    monkeypatch.chdir(tmp_path)
    site_file(tmp_path, VILLAGE, KEYS).rename("site.toml")
    Journal(Path("site.sqlite")).close()
    write_users(Path("site.users.json"), {"ann": User(role="viewer", password_hash="x")})
    for name in ("past.csv", "run.csv", "hook.txt"):
        Path(name).write_text(f"the words of {name}")
    assert main(["cert", "make", "--out", "."]) == 0
    return next(tmp_path.glob("*.inp")).name


def refuses(line, victim, capsys):
    before = {each: each.read_bytes() for each in Path().iterdir() if each.is_file()}
    code = main([*line.split(), victim])
    after = {each: each.read_bytes() for each in Path().iterdir() if each.is_file()}
    return code == 2 and "another name" in capsys.readouterr().err and before == after


def test_no_command_writes_over_what_is_needed(network, capsys):
    anyones = [network, "site.toml", "site.sqlite", "site.users.json", "hydrohelm.key"]
    the_sites = ["past.csv", "hook.txt", "site.sqlite-wal", "site.state.json"]
    cases = [(line, victim) for line in WITH_A_SITE for victim in anyones + the_sites]
    cases += [(line.format(network=network), victim) for line in WITH_NONE for victim in anyones]
    cases += [(line, "run.csv") for line in WITH_A_SITE + WITH_NONE if "run.csv" in line]
    cases += [(f"init {network} --force --out", victim) for victim in anyones[2:]]
    cases += [("plan site.toml --out new.json --report", "new.json")]
    assert [case for case in cases if not refuses(*case, capsys)] == []


def test_nor_through_a_link_or_another_spelling(network, capsys):
    Path("soft").symlink_to("past.csv")
    Path("hard").hardlink_to("past.csv")
    Path("folder").symlink_to(".")
    Path("ahead").symlink_to("site.state.json")
    for name in ("soft", "hard", "folder/past.csv", f"../{Path.cwd().name}/past.csv", "ahead"):
        assert refuses("plan site.toml --out", name, capsys), name


def test_replay_does_not_write_over_a_history_in_its_folder(network, capsys):
    Path("past.csv").rename("series.csv")
    line = "replay site.toml --from 2026-01-01 --to 2026-01-01 --history series.csv --out"
    assert refuses(line, ".", capsys)


def test_every_argument_that_names_an_output_is_checked(monkeypatch):
    names, add = set(), argparse.ArgumentParser.add_argument

    def noting(parser, *flags, **options):
        action = add(parser, *flags, **options)
        names.update([action.dest] * (action.type is output_file))
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", noting)
    for command in COMMANDS:
        build_parser(command)
    assert names == set(OUTPUTS)


def test_a_write_through_a_link_is_whole_or_not_at_all(tmp_path):
    file, link = tmp_path / "plan.json", tmp_path / "latest.json"
    file.write_text("earlier")
    file.chmod(0o640)
    link.symlink_to(file.name)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            write_output(link, "later" * 100)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert file.read_text() == "earlier"
    write_output(link, "later")
    assert (link.is_symlink(), file.read_text()) == (True, "later")
    assert (file.stat().st_mode & 0o777, len([*tmp_path.iterdir()])) == (0o640, 2)
    write_output(Path(os.devnull), "nothing")
    assert Path(os.devnull).is_char_device()
