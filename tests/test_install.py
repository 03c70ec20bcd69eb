"""The wheel, installed with no pins into a new environment outside the checkout, as a user would.

INSTALL_PYTHON names another interpreter. INSTALL_LOWEST=1 takes each library at its lower bound.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests import ROOT
from tests.servers.process import free_port, is_listening, wait_until
from tests.test_dependencies import NEEDED

pytestmark = pytest.mark.timeout(900)

PYTHON = os.environ.get("INSTALL_PYTHON", sys.executable)
NOT_INHERITED = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "PIP_CONSTRAINT")


class Environment:
    """A virtual environment, whose programs run in its folder."""

    def __init__(self, folder):
        subprocess.run([PYTHON, "-m", "venv", folder], check=True)
        self.folder = folder

    def start(self, program, *words, **streams):
        variables = {name: v for name, v in os.environ.items() if name not in NOT_INHERITED}
        command = [self.folder / "bin" / program, *words]
        return subprocess.Popen(command, cwd=self.folder, env=variables, text=True, **streams)

    def run(self, *command):
        """What it prints. It must succeed."""
        with self.start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            try:
                out, err = process.communicate()
            finally:
                process.kill()
        assert process.returncode == 0, out + err
        assert "Traceback" not in err, err
        return out


def lower_bounds():
    bounds = ((each.name, bound) for each in NEEDED for bound in each.specifier)
    return [f"{name}=={bound.version}" for name, bound in bounds if bound.operator == ">="]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    fresh = Environment(tmp_path_factory.mktemp("installed"))
    fresh.run("pip", "wheel", "--no-deps", ROOT)
    (wheel,) = fresh.folder.glob("hydrohelm-*.whl")
    lowest = lower_bounds() if os.environ.get("INSTALL_LOWEST") else []
    fresh.run("pip", "install", "--no-compile", wheel, *lowest)
    yield fresh
    shutil.rmtree(fresh.folder)  # most of a gigabyte


def test_the_demo_runs_its_day_and_saves_money(installed):
    result = json.loads(installed.run("hydrohelm", "demo", "--hours", "24", "--json"))
    assert result["hours"] == 24
    assert result["hydrohelm"]["breaches"] == result["fixed_levels"]["breaches"] == []
    assert result["saving_percent"] > 2


def test_the_daemon_takes_over_the_simulated_plc_and_hands_it_back(installed, tmp_path):
    (shipped,) = installed.folder.glob("lib/*/site-packages/daemon/shipped")
    shutil.copytree(shipped, tmp_path, dirs_exist_ok=True)
    site, log = tmp_path / "config/demo.toml", tmp_path / "run.log"
    plc_port, probes_port, console_port = (free_port() for _ in range(3))
    ports = f"\n[service]\nport = {probes_port}\n[console]\nport = {console_port}\n"
    site.write_text(site.read_text().replace(":4840", f":{plc_port}") + ports)

    def get(port, path):
        return httpx.get(f"http://127.0.0.1:{port}{path}", trust_env=False, timeout=60)

    def controls_every_asset():
        assert daemon.poll() is None, log.read_text()
        with suppress(httpx.ConnectError):
            families = text_string_to_metric_families(get(probes_port, "/metrics").text)
            samples = {each.name: each.samples for each in families}
            return sum(each.value for each in samples.get("hydrohelm_asset_controlled", ())) == 6

    with ExitStack() as stack:

        def start(*words, **streams):
            process = stack.enter_context(installed.start("hydrohelm", *words, **streams))
            stack.callback(process.kill)
            return process

        plc = start("plc", site, "--speed", "30")
        wait_until(lambda: plc.poll() is not None or is_listening(plc_port))
        installed.run("hydrohelm", "test-plc", site, "--simulated", "--yes")
        daemon = start("run", site, "--simulated", stderr=stack.enter_context(log.open("w")))
        wait_until(controls_every_asset)
        page = get(console_port, "/").raise_for_status().text
        assert "Demo town" in page
        for path in re.findall(r'"(/static/[^"]+)"', page):
            assert get(console_port, path).raise_for_status().content
        assert get(console_port, "/api/v1/now").json()["mode"] == "control"
        for process in (daemon, plc):
            process.terminate()
            assert process.wait(120) == 0, log.read_text()
    events = [json.loads(line) for line in log.read_text().splitlines()]
    assert {"plan", "write"} <= {each["event"] for each in events}
    assert events[-1]["event"] == "stopped"
    assert not [each for each in events if "exception" in each]


def test_a_site_goes_to_wntr_and_its_plan_into_a_report(installed, tmp_path):
    (site,) = installed.folder.glob("lib/*/site-packages/daemon/shipped/config/demo.toml")
    script = "import hydrohelm as h, sys; print(h.wntr_model(h.load_site(sys.argv[1])).num_pumps)"
    assert installed.run("python", "-c", script, site).strip() == "5"
    report = tmp_path / "plan.html"
    flags = "--evaluations", "5000", "--workers", "1", "--json", "--report", report
    assert json.loads(installed.run("hydrohelm", "plan", site, *flags))["feasible"]
    assert "plotly.js" in report.read_text("utf-8")
