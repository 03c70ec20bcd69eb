"""The Dockerfile's steps and the compose file's commands, carried out without Docker.

To save time the image borrows our installed dependencies. HYDROHELM_FULL_IMAGE=1 has it fetch them.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml

from tests import ROOT
from tests.servers.influx import Influxd
from tests.servers.process import free_port, is_listening, wait_until

DEPLOY = ROOT / "config/deploy"


class Image:
    """A folder that stands for the image's root."""

    def __init__(self, root):
        self.root, self.folder, self.settings = root, root, {}
        self.environment = {"PATH": os.defpath}
        lines = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
        for step, _, rest in (line.partition(" ") for line in lines if line and line[0] != "#"):
            self.settings[step] = rest = self.inside(rest)
            getattr(self, step.lower(), lambda _: None)(rest)

    def inside(self, text):
        return re.sub(r"(?<![\w/.])/(src|opt|data|site)\b", rf"{self.root}/\1", text)

    def workdir(self, path):
        self.folder = Path(path)
        self.folder.mkdir(exist_ok=True)

    def copy(self, words):
        *sources, target = words.split()
        if sources[0] == "--from=build":
            assert sources[1] == target  # a virtual environment cannot be moved
            return
        for source in (ROOT / name for name in sources):
            if source.is_dir():
                ignored = shutil.ignore_patterns("__pycache__", "*.sqlite*")
                shutil.copytree(source, self.folder / target, ignore=ignored)
            else:
                shutil.copy(source, self.folder / target)

    def run(self, command):
        words = shlex.split(re.sub(r"--owner \d+", f"--owner {os.getuid()}", command))
        words[0] = sys._base_executable if words[0] == "python" else words[0]
        borrows = words[0].endswith("/pip") and not os.environ.get("HYDROHELM_FULL_IMAGE")
        subprocess.run(words + ["--no-deps"] * borrows, cwd=self.folder, check=True)
        if borrows:
            (packages,) = self.root.glob("opt/*/lib/*/site-packages")
            (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def env(self, pairs):
        pairs = pairs.replace("$PATH", self.environment["PATH"])
        self.environment |= dict(pair.split("=") for pair in pairs.split())

    def start(self, stack, words):
        process = subprocess.Popen(words, cwd=self.folder, env=self.environment)
        stack.enter_context(process)
        stack.callback(process.terminate)
        return process


def on_loopback(text, ports):
    text = re.sub(
        r"//(plc|influxdb):|0\.0\.0\.0", lambda m: "//127.0.0.1:" if m[1] else "127.0.0.1", text
    )
    return re.sub("|".join(ports), lambda found: str(ports[found[0]]), text)


@pytest.mark.timeout(900)  # for a full install
def test_the_image_runs_the_compose_site_and_reports_its_health(tmp_path):
    image = Image(tmp_path)
    assert not image.settings["USER"].startswith(("0", "root"))
    shutil.rmtree(tmp_path / "src")  # the last stage has no sources
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    with ExitStack() as stack:
        (tmp_path / "influxd").mkdir()
        influxd = stack.enter_context(Influxd(tmp_path / "influxd"))
        influxd.query(f"CREATE DATABASE {services['influxdb']['environment']['INFLUXDB_DB']}")
        ports = {"4840": free_port(), "9750": free_port(), "8086": influxd.port}
        (tmp_path / "site").mkdir()
        site = on_loopback((DEPLOY / "site.toml").read_text(), ports) + "port = 0\n"
        site = image.inside(site).replace("../../networks", str(ROOT / "networks"))
        (tmp_path / "site/site.toml").write_text(site)

        def command(text):
            return json.loads(image.inside(on_loopback(text, ports)))

        def is_healthy():
            check = command(image.settings["HEALTHCHECK"].partition("CMD")[2])
            return not subprocess.run(check, env=image.environment, capture_output=True).returncode

        program = json.loads(image.settings["ENTRYPOINT"])
        plc = image.start(stack, program + command(json.dumps(services["plc"]["command"])))
        wait_until(lambda: plc.poll() is not None or is_listening(ports["4840"]))
        assert not is_healthy()
        daemon = image.start(stack, program + json.loads(image.settings["CMD"]))
        wait_until(lambda: daemon.poll() is not None or is_listening(ports["9750"]))
        assert is_healthy()
        metrics = f"http://127.0.0.1:{ports['9750']}/metrics"
        wait_until(lambda: 'tank="Hill"' in httpx.get(metrics, trust_env=False, timeout=60).text)
    assert daemon.returncode == 0
    assert (tmp_path / "data/journal.simulated.sqlite").exists()
