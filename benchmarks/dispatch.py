"""How long a dispatch over many tags takes while the planner has every core.

    python benchmarks/dispatch.py [--tags 2000] [--seconds 45]

The real `plc` and `run` commands control the demo town, which is given a dead end with a pressure
sensor for each extra tag. The baseline is a bare asyncua read of those sensors.
"""

import argparse
import asyncio
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import psutil
from asyncua import Client, ua
from prometheus_client.parser import text_string_to_metric_families

from daemon.reports.text import text_table
from daemon.site.examples import example_site

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.servers.process import free_port, is_listening, wait_until

SPEED = 4  # so that a short run holds several plans
BUSY_CORES = 0.5
SITE = """
network = "town.inp"
pumps = {{ River1 = {{}}, River2 = {{}}, Well = {{}}, Boost1 = {{}}, Boost2 = {{}} }}
valves = {{ HarbourInlet = {{}} }}
tariffs.grid = {{ price_per_kwh = 0.19, demand_charge_per_kw = 5 }}
planner.seconds = 12
live = {{ mode = "control", dispatch_s = 6, replan_min = 1.2 }}
opcua.plc = {{ url = "{url}", node_template = "nsu=urn:hydrohelm:plc;s={{signal}}" }}
service.port = {port}
console.enabled = false
[tags]
"""


def write_site(folder, sensors, url, port):
    town = (example_site("demo").parents[1] / "networks/demo_town.inp").read_text()
    junctions = "".join(f"{name} 0\n" for name in sensors)
    pipes = "".join(f"to{name} Works {name} 10 50 120\n" for name in sensors)
    town = town.replace("[JUNCTIONS]\n", f"[JUNCTIONS]\n{junctions}")
    (folder / "town.inp").write_text(town.replace("[PIPES]\n", f"[PIPES]\n{pipes}"))
    tags = "".join(f'{name}.pressure = {{ unit = "bar" }}\n' for name in sensors)
    (folder / "site.toml").write_text(SITE.format(url=url, port=port) + tags)


def start(stack, folder, port, *words):
    log = stack.enter_context((folder / f"{words[0]}.log").open("w"))
    command = [sys.executable, "-m", "hydrohelm", *words]
    process = stack.enter_context(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
    stack.callback(process.terminate)
    wait_until(lambda: process.poll() is not None or is_listening(port))
    if process.poll() is not None:
        sys.exit(Path(log.name).read_text())
    return psutil.Process(process.pid)


async def bare_reads_s(url, sensors):
    client = Client(url)
    client.session_timeout = 60_000
    async with client:
        index = await client.get_namespace_index("urn:hydrohelm:plc")
        nodes = [client.get_node(ua.NodeId(f"{name}.pressure", index)) for name in sensors]
        times_s = []
        for _ in range(9):
            started = time.perf_counter()
            await client.read_attributes(nodes)
            times_s.append(time.perf_counter() - started)
        return times_s


def planner_cpu_s(daemon):
    total_s = 0.0
    for child in daemon.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total_s += sum(child.cpu_times()[:2])
    return total_s


def ticks(daemon, port, seconds):
    """For each dispatch: its time, the planner's cores meanwhile, good signals, assets held."""
    seen, before_s, before_cpu_s = 0, time.monotonic(), planner_cpu_s(daemon)
    end_s = before_s + seconds
    with httpx.Client(trust_env=False) as client:
        while time.monotonic() < end_s:
            time.sleep(0.25)
            families = text_string_to_metric_families(
                client.get(f"http://127.0.0.1:{port}/metrics").text
            )
            values = {each.name: [sample.value for sample in each.samples] for each in families}
            if values["hydrohelm_dispatches"][0] > seen:
                seen, now_s = values["hydrohelm_dispatches"][0], time.monotonic()
                cpu_s = planner_cpu_s(daemon)
                cores = (cpu_s - before_cpu_s) / (now_s - before_s)
                before_s, before_cpu_s = now_s, cpu_s
                held = sum(values["hydrohelm_asset_controlled"])
                yield (
                    values["hydrohelm_dispatch_seconds"][0],
                    cores,
                    values["hydrohelm_signals"][0],
                    held,
                )


def row(name, times_s, cores=None):
    if not times_s:
        return [name, "0", "", "", ""]
    figures = (f"{each:.3f}" for each in (statistics.median(times_s), max(times_s)))
    return [name, str(len(times_s)), *figures, f"{statistics.median(cores):.2f}" if cores else ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=45)
    args = parser.parse_args()
    sensors, plc_port, port = [f"S{k}" for k in range(args.tags)], free_port(), free_port()
    url = f"opc.tcp://127.0.0.1:{plc_port}"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_site(folder, sensors, url, port)
        start(stack, folder, plc_port, "plc", "site.toml", "--speed", str(SPEED))
        rows = [row("bare asyncua read, idle machine", asyncio.run(bare_reads_s(url, sensors)))]
        daemon = start(stack, folder, port, "run", "site.toml", "--simulated")
        first, *rest = ticks(daemon, port, args.seconds)
    rows.append(row("first dispatch, which connects", [first[0]]))
    for name, is_busy in (("dispatch, planner idle", False), ("dispatch, planner busy", True)):
        chosen = [tick for tick in rest if (tick[1] > BUSY_CORES) == is_busy]
        rows.append(row(name, [tick[0] for tick in chosen], [tick[1] for tick in chosen]))
    print(text_table(["", "count", "median, s", "longest, s", "planner's cores"], rows))
    print(f"At least {min(tick[2] for tick in rest):.0f} good signals in each dispatch;", end=" ")
    print(f"{sum(tick[3] > 0 for tick in rest)} of {len(rest)} were commanding.")


if __name__ == "__main__":
    main()
