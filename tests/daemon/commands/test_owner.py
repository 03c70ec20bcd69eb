"""Files that root makes for the daemon. Being root is feigned, so that anyone can run this."""

import io
import os
import pwd
from pathlib import Path
from types import SimpleNamespace

import pytest

from daemon.cli import main
from daemon.commands.owner import user_name
from tests.towns.build import site_file
from tests.towns.village import VILLAGE


@pytest.fixture
def given_to(monkeypatch):
    """All files are root's but a folder `state`, and there is a user for the unit."""
    owners, stat = [], Path.stat

    def feigned(path, **options):
        fields = list(stat(path, **options))
        fields[4] = 2002 if path.name == "state" else 0
        return os.stat_result(fields)

    monkeypatch.setattr(Path, "stat", feigned)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(os, "chown", lambda _, user, group: owners.append(user))
    monkeypatch.setattr(pwd, "getpwnam", {"hydrohelm": SimpleNamespace(pw_uid=999)}.__getitem__)
    monkeypatch.setattr("sys.stdin", io.StringIO("a long password\n"))
    return owners


@pytest.mark.parametrize(
    ("has_run", "flags", "owner"),
    [(False, [], 999), (True, [], 2002), (True, ["--owner", "10001"], 10001)],
)
def test_the_logins_go_to_the_daemons_user(tmp_path, given_to, has_run, flags, owner):
    town = VILLAGE.toml.replace("live = {", 'live = { journal = "state/journal.sqlite",')
    site = site_file(tmp_path, VILLAGE.network, town)
    if has_run:
        (tmp_path / "state").mkdir()
    assert main(["user", "add", str(site), "ann", *flags]) == 0
    assert given_to == [owner]


def test_so_does_the_private_key_and_an_unknown_user_gets_nothing_made(tmp_path, given_to):
    assert main(["cert", "make", "--out", str(tmp_path), "--owner", "nobody-here"]) == 2
    assert main(["cert", "make", "--out", str(tmp_path)]) == 0
    assert given_to == [999]


def test_a_user_with_no_name_goes_by_its_number(monkeypatch):
    for name in ("LOGNAME", "USER", "LNAME", "USERNAME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "getuid", lambda: 1_000_010_001)
    assert user_name() == "user 1000010001"
