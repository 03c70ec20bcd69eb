import asyncio
import json
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

import hydrohelm as api
from daemon.console.users import read_users
from daemon.control.journal.database import decode, encode
from daemon.problems.rationing.playbook import read_playbook
from daemon.problems.schedule.answer import StoredAnswer
from daemon.studies.replay.running import _Slot
from daemon.studies.replay.summary import ReplaySummary
from tests.releases.conftest import RELEASES
from tests.releases.running import LOGIN, console, hydrohelm
from tests.releases.stored import losses

US_UNITS = {  # the end of a key, the end of the metric one, and the factor
    "_per_kgal": ("_per_m3", 1 / 3.785412),
    "_kgal": ("_m3", 3.785412),
    "_acre_ft": ("_m3", 1233.482),
    "_ft": ("_m", 0.3048),
    "_psi": ("_m", 0.70307),
}


def in_metric(table):
    """A loaded site holds each quantity under its metric key."""
    for key, value in table.items():
        if end := next((end for end in US_UNITS if key.endswith(end)), None):
            metric, factor = US_UNITS[end]
            yield key.removesuffix(end) + metric, pytest.approx(value * factor, rel=1e-3)
        else:
            yield key, dict(in_metric(value)) if isinstance(value, dict) else value


def as_written(value, written, folder):
    """A loaded site in its file's terms: keys by their aliases, and paths from its folder."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        value = {fields[key].alias or key: each for key, each in value if key in fields}
    if isinstance(value, dict) and isinstance(written, dict):
        return {key: as_written(each, written.get(key), folder) for key, each in value.items()}
    if isinstance(value, list | tuple) and isinstance(written, list):
        return [as_written(*pair, folder) for pair in zip(value, written, strict=True)]
    if isinstance(value, Path) and written and value.resolve() == (folder / written).resolve():
        return written
    return value


def test_every_site_file_opens_whole(copy):
    paths = sorted(copy.rglob("*.toml"))
    assert {"town.toml", "demo.toml"} < {path.name for path in paths}
    for path in paths:
        written = dict(in_metric(tomllib.loads(path.read_text("utf-8"))))
        loaded = as_written(api.load_site(path), written, path.parent)
        assert list(losses(written, loaded, path.name)) == []


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [("plan.json", StoredAnswer), ("replay/replay.json", ReplaySummary)],
    ids=["plan", "replay"],
)
def test_a_result_opens_whole(release, pattern, kind):
    (text,) = (path.read_bytes() for path in release.glob(pattern))
    assert list(losses(json.loads(text), json.loads(encode(decode(kind, text), kind)))) == []


@pytest.mark.parametrize("release", RELEASES[:1], ids=lambda path: path.name)
def test_a_span_of_the_first_release_is_work_to_do_again(release):
    (path,) = release.glob("replay/spans/*")
    assert _Slot(None, path).load() is None


def test_a_playbook_opens_whole(copy):
    path = copy / "playbook.json"
    then = json.loads(path.read_bytes())
    assert list(losses(then, read_playbook(path).model_dump(mode="json"))) == []


def test_evaluate_takes_the_plan(copy):
    then = json.loads((copy / "plan.json").read_bytes())
    now = json.loads(hydrohelm(copy, "evaluate pumping.toml plan.json --json"))
    assert (now["start"], now["schedule"]) == (then["start"], then["schedule"])
    assert now["cost"] == pytest.approx(then["cost"], rel=0.02)  # the hydraulic step may differ


def test_the_logins_open_whole_and_the_password_logs_in(copy):
    path = copy / "pumping.users.json"
    then = json.loads(path.read_bytes())["users"]
    now = {name: user.model_dump(mode="json") for name, user in read_users(path).items()}
    assert list(losses(then, now)) == []

    async def log_in_and_act():
        async with console(copy, "pumping") as client:
            login = (await client.post("/api/v1/login", json=LOGIN)).raise_for_status().json()
            client.headers["authorization"] = f"Bearer {login['token']}"
            (await client.post("/api/v1/hand-back")).raise_for_status()
            return (await client.get("/api/v1/now")).json()

    assert asyncio.run(log_in_and_act())["handed_back_by"] == LOGIN["name"]


def test_added_keys_are_no_loss():
    assert list(losses({"a": [{"b": 1}]}, {"a": [{"b": 1.0, "c": 2}], "d": 3})) == []
    assert len(list(losses({"a": [1], "b": None, "c": True}, {"a": [1, 2], "c": 1}))) == 3
