"""How long the console's pages take in headless Chromium, and dispatch under a flood of requests.

    python benchmarks/console.py                 the demo town
    python benchmarks/console.py Net6.inp        any network, on the defaults of `hydrohelm init`

A page counts as loaded when its last chart is drawn; "text" is when its words appear.
The baseline is the login page, which has no data and no charts.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from datetime import UTC, datetime
from pathlib import Path

from anyio.from_thread import start_blocking_portal
from playwright.sync_api import sync_playwright

from daemon.console.launch import console_process
from daemon.reports.text import text_table
from daemon.simulation.rig import Rig
from daemon.site.defaults.assumed import open_site
from daemon.site.examples import example_site

PAGES = ("login", "", "plan", "network", "savings", "act", "audit")
DRAWN = """() => document.readyState === "complete"
    && !document.querySelector("figure.chart:not([data-drawn])") && performance.now()"""
PAINTED = "() => performance.getEntriesByName('first-contentful-paint')[0]?.startTime"
FLOOD = """
import sys, threading, time, urllib.request
end, answered = time.time() + 3, []
def ask():
    while time.time() < end:
        answered.append(urllib.request.urlopen(sys.argv[1]).read(1))
threads = [threading.Thread(target=ask) for _ in range(32)]
for thread in threads: thread.start()
for thread in threads: thread.join()
print(len(answered))
"""


def load_ms(page, url):
    page.goto(url)
    return page.wait_for_function(DRAWN, polling=10).json_value()


def page_rows(url, repeats, tick):
    flags = ["--disable-gpu", "--disable-background-networking"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags) as browser,
    ):
        for name in PAGES:
            tick()
            with browser.new_context(viewport={"width": 1920, "height": 1080}) as context:
                page = context.new_page()
                first = load_ms(page, f"{url}/{name}")
                text = page.wait_for_function(PAINTED).json_value()
                later = [load_ms(page, f"{url}/{name}") for _ in range(repeats)]
            times = text, first, statistics.median(later), max(later)
            yield name or "now", *(f"{each:.0f}" for each in times)


def dispatch_ms(rig, portal, while_true):
    took_ms = []
    while while_true():
        portal.call(rig.loop.dispatch)
        took_ms.append(1000 * rig.loop.status.dispatch_s)
        time.sleep(0.05)
    return f"median {statistics.median(took_ms):.1f} ms, worst {max(took_ms):.1f} ms"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", nargs="?", type=Path, default=example_site("demo"))
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    site, start = open_site(args.site)[0], datetime(2026, 6, 9, 6, tzinfo=UTC)
    with tempfile.TemporaryDirectory() as folder, start_blocking_portal() as portal:
        rig = Rig(site, start, seed=1, evaluations=3000, journal=Path(folder, "journal.sqlite"))
        with (
            portal.wrap_async_context_manager(rig),
            console_process(site, rig.journal_path, port=0) as console,
        ):
            portal.call(rig.run, 1.2 if len(site.network.node_ids) < 500 else 0.002)
            portal.call(rig.loop.account)
            urllib.request.urlopen(f"{console.url}/network").close()  # once the process is up
            time.sleep(len(site.network.node_ids) / 800)  # and has worked out the plan's reasons
            print(f"{site.name}: {len(site.network.node_ids)} nodes")
            rows = list(
                page_rows(console.url, args.repeats, lambda: portal.call(rig.loop.dispatch))
            )
            print(text_table(("ms", "first visit, text", "all", "later, median", "worst"), rows))
            end = time.monotonic() + 2
            print(
                "dispatch, console idle:", dispatch_ms(rig, portal, lambda: time.monotonic() < end)
            )
            command = [sys.executable, "-c", FLOOD, f"{console.url}/plan"]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as flood:
                flooded = dispatch_ms(rig, portal, lambda: flood.poll() is None)
                print(f"dispatch, 32 clients ({flood.stdout.read().strip()} pages):", flooded)


if __name__ == "__main__":
    main()
