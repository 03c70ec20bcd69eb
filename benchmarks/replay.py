"""Replay weeks of C-Town's recorded year under French day-ahead prices.

    python benchmarks/replay.py weeks ctown.inp ctown_year.csv entsoe_FR_2020.csv --out FOLDER
    python benchmarks/replay.py weeks ... --perfect-foresight
    python benchmarks/replay.py growth

The prices of 2020 are moved back by a whole number of weeks, so that weekdays stay weekdays.
`growth` replays the demo town for a span and for ten times that span, each in a new process.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import psutil

from adapters.files.csv_output import csv_text
from adapters.files.prices import prices_per_kwh
from adapters.files.series import read_series
from daemon.commissioning.demo.replay import FIRST_DAY, record_local_control
from daemon.reports.text import text_table
from daemon.site.derived.conditions import midnight
from daemon.site.examples import example_site
from daemon.site.loading import load_site, site_from_document
from daemon.studies.history.sources import read_past
from daemon.studies.replay.running import replay_spans
from daemon.studies.replay.spans import Options, spans_of
from daemon.studies.replay.summary import summary_of
from twin.hydraulics.reading import load_network
from twin.schedule.planner import available_cores

MONDAYS = ["2014-02-10", "2014-05-12", "2014-08-11", "2014-11-10"]
PRICE_SHIFT = timedelta(weeks=313)
LIMITS = {"max_starts": 4, "min_run_minutes": 30, "min_rest_minutes": 30}
COLUMNS = {"level": "L_{id}", "flow": "F_{id}", "running": "S_{id}", "pressure": "P_{id}"}


def ctown_site(args):
    prices = prices_per_kwh(read_series(args.prices), None, None)
    shifted = args.out / "prices.csv"
    rows = ((at - PRICE_SHIFT, price) for at, price in prices.items())
    shifted.write_text(csv_text(["time", "EUR/kWh"], rows), encoding="utf-8")
    network = load_network(args.network)
    history = {"file": args.scada.absolute(), "columns": COLUMNS}
    document = {
        "name": "C-Town",
        "network": args.network.absolute(),
        "currency": "EUR",
        "pumps": dict.fromkeys(network.pumps, LIMITS),
        "valves": {"V2": LIMITS},
        "tanks": {tank: {"may_fill": True} for tank in network.tanks},
        "pressure": {"min_m": 0},
        "tariffs": {"market": {"prices": {"file": shifted.absolute()}}},
        "forecast": {"history_days": 28},
        "history": {"files": [history | {"units": {"flow": "L/s", "pressure": "m"}}]},
    }
    return site_from_document(document, args.out / "ctown.toml")


def weeks(args):
    args.out.mkdir(parents=True, exist_ok=True)
    site, firsts = ctown_site(args), [date.fromisoformat(day) for day in args.weeks]
    options = Options(evaluations=args.evaluations, perfect_foresight=args.perfect_foresight)
    measured = read_past(site, midnight(site, firsts[0]), midnight(site, firsts[-1]), "files")
    length = timedelta(days=args.days - 1)
    spans = [
        s for first in firsts for s in spans_of(site, measured, first, first + length, options)
    ]
    kept, began = len(list(args.out.glob("spans/*.json"))), time.perf_counter()
    results = replay_spans(spans, args.out / "spans")
    seconds, ran = time.perf_counter() - began, len(list(args.out.glob("spans/*.json"))) - kept
    rows = [week_row(day, site, options, [r]) for day, r in zip(args.weeks, results, strict=True)]
    header = ["Week", "Level RMS", "on forecast", "Recorded", "Replayed", "Saved", "In control"]
    header += ["Verdict", "Range", "Stored water", "Mean storage", "Starts", "Hours under reserve"]
    print(text_table(header, [*rows, week_row("all", site, options, results)]))
    if ran:
        a_day = seconds * min(ran, available_cores()) / (ran * args.days)
        print(f"{ran} spans in {seconds:.0f} s: {a_day:.0f} s of one core for a day of replans")


def percent_range(saving):
    ends = saving.low, saving.high
    return " to ".join(f"{100 * each / saving.corrected_baseline:.1f}" for each in ends)


def hours_under_reserve(side):
    return f"{sum(each.amount for each in side.breaches if each.limit == 'reserve'):.1f}"


def week_row(label, site, options, results):
    summary = summary_of(site, options, results)
    twin, saving, sides = summary.twin, summary.saving, (summary.recorded, summary.replayed)
    return [
        label,
        f"{twin.level_rms_m:.3f}",
        f"{twin.level_rms_on_forecast_m:.3f}",
        *(f"{side.cost:.0f}" for side in sides),
        f"{summary.saving.percent:.1f}%",
        f"{summary.control.controlled_share:.1%}",
        twin.verdict or "cannot tell",
        percent_range(saving),
        f"{saving.stored_value:+.0f}",
        f"{saving.baseline_mean_stored_m3:.0f} / {saving.mean_stored_m3:.0f}",
        " / ".join(str(side.pump_starts) for side in sides),
        " / ".join(map(hours_under_reserve, sides)),
    ]


def growth(args):
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder, site = Path(name), example_site("demo")
        for days in (args.days, 10 * args.days):
            history = folder / f"{days}.csv"
            history.write_text(
                record_local_control(load_site(site), FIRST_DAY, days, 0), encoding="utf-8"
            )
            command = [
                sys.executable,
                "-m",
                "daemon",
                "replay",
                site,
                "--history",
                history,
                "--json",
            ]
            command += ["--from", FIRST_DAY, "--to", FIRST_DAY + timedelta(days=days - 1)]
            command += ["--span-days", args.days, "--workers", 1, "--out", folder / str(days)]
            seconds, peak_mb = watched([*command, "--evaluations", args.evaluations])
            summary = json.loads((folder / str(days) / "replay.json").read_text(encoding="utf-8"))
            rows.append([days, f"{seconds:.1f}", f"{peak_mb:.0f}", summary["control"]["plans"]])
    print(text_table(["Days", "Seconds", "Peak MB", "Plans"], [list(map(str, r)) for r in rows]))


def watched(command):
    began, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen(list(map(str, command)), **quiet) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
    return time.perf_counter() - began, peak / 1e6


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    ctown = commands.add_parser("weeks")
    for name in ("network", "scada", "prices"):
        ctown.add_argument(name, type=Path)
    ctown.add_argument("--out", type=Path, required=True, help="a run resumes from here")
    ctown.add_argument("--weeks", nargs="+", default=MONDAYS, metavar="DATE")
    ctown.add_argument("--days", type=int, choices=range(1, 8), default=7)
    ctown.add_argument("--evaluations", type=int, default=20_000)
    ctown.add_argument("--perfect-foresight", action="store_true")
    ctown.set_defaults(run=weeks)
    demo = commands.add_parser("growth")
    demo.add_argument("--days", type=int, default=1)
    demo.add_argument("--evaluations", type=int, default=5000)
    demo.set_defaults(run=growth)
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
