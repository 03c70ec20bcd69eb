"""The tutorial's commands, as they stand on the page. Only the ports are ours."""

import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from datetime import timedelta

from daemon.cli import build_parser, main
from daemon.commissioning.demo.replay import FIRST_DAY, FOLDER
from daemon.site.derived.tags import locate
from daemon.site.loading import load_site
from daemon.studies.history.columns import read_files
from tests import ROOT
from tests.servers.process import free_port, is_listening, wait_until
from tests.towns.build import site_of

PAGE, LATER = (ROOT / "docs/tutorial.md").read_text().split("## 6. ")
COMMANDS, LATER_COMMANDS = (re.findall(r"```sh\n(.+)\n```", part) for part in (PAGE, LATER))
TARIFF, TAGS, HISTORY = re.findall(r"```toml\n(.+?)```", PAGE + LATER, re.DOTALL)


def edit_site(site, port):
    text, count = re.subn(r"\[tariffs\.\w+\].*?\n\n", TARIFF, site.read_text(), flags=re.DOTALL)
    assert count == 1
    site.write_text(
        text.replace(":4840", f":{port}") + "[console]\nport = 0\n[planner]\nseconds = 1\n"
    )


def has_advised(log):
    return '"event": "plan' in log.read_text()


def test_the_tutorial_leads_from_a_network_to_advice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "networks/demo_town.inp", "town.inp")
    site, port, said, running = tmp_path / "town.toml", free_port(), {}, []
    log_file = tmp_path / "log"
    with ExitStack() as stack:
        log = stack.enter_context(log_file.open("w"))
        for line in COMMANDS:
            program, name, *rest = shlex.split(line.replace(":4840", f":{port}"))
            assert program == "hydrohelm"
            if rest[-1] == "&":
                command = [sys.executable, "-m", "hydrohelm", name, *rest[:-1]]
                process = stack.enter_context(subprocess.Popen(command, stderr=log))
                stack.callback(process.terminate)
                running.append(process)
                is_up = {"plc": lambda: is_listening(port), "run": lambda: has_advised(log_file)}[
                    name
                ]
                wait_until(lambda p=process, is_up=is_up: p.poll() is not None or is_up())
            else:
                assert main([name, *rest]) == 0, capsys.readouterr()
            said[name] = capsys.readouterr().out
            if name == "init":
                edit_site(site, port)
    assert [process.returncode for process in running] == [0, 0], log_file.read_text()
    assert re.search(r"Castle.level .* good +ok", said["check"])
    assert "advisory" in said["status"].lower()
    assert "nsu=urn:hydrohelm:plc;s=Hill.level" in said["tags"]
    assert (tmp_path / "plan.html").stat().st_size

    site.write_text(site.read_text() + TAGS)
    assert locate(load_site(site), "Castle.level").scaling.to_si(250) == 2.5


def test_the_later_steps_name_real_flags_days_and_columns(tmp_path):
    """Running them takes minutes."""
    lines = [shlex.split(line)[1:] for line in LATER_COMMANDS]
    demo, *readers = (build_parser(words[0]).parse_args(words) for words in lines)
    assert [words[0] for words in lines] == ["demo", "replay", "calibrate"]
    for args in readers:
        assert args.history == [FOLDER / "history.csv"]
        assert FIRST_DAY <= args.first <= args.last < FIRST_DAY + timedelta(hours=demo.hours)

    (tmp_path / "scada.csv").write_text("time,Hill_LEVEL,Well_RUN,PT204\n2026-06-11 08:00,250,1,5")
    site = site_of(tmp_path, (ROOT / "networks/demo_town.inp").read_text(), HISTORY)
    [(signals, _)] = read_files(site)
    assert signals.keys() == {"Hill.level", "Well.running", "Works.pressure"}
    assert signals["Hill.level"].tolist() == [2.5]
