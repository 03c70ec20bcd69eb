"""Record a week of the demo town under its local control, as a historian would, and replay it."""

import argparse
import math
import sys
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path

from adapters.files.csv_output import csv_text
from adapters.plc.signals import split
from daemon.commands.common import Exit, write_output
from daemon.commands.replay import ProgressLines
from daemon.examples import example_site
from daemon.replay.days import replay_days
from daemon.replay.spans import Options
from daemon.replay.summary import indented
from daemon.replay.wording import replay_text
from daemon.simulation.plant import build_plc
from daemon.site.calendar import midnight
from daemon.site.history import History, HistoryFile
from daemon.site.loading import load_site
from daemon.site.model import Site
from daemon.tracking.twin_of_site import recorded_signals

FIRST_DAY = date(2026, 6, 8)
FOLDER = Path("replay-demo")
OPTIONS = Options(evaluations=15_000, span_days=4)
SAMPLE_S = 300
_UNITS = {"level": " (m)", "flow": " (m3/s)", "pressure": " (m)", "power": " (kW)"}


def run(args: argparse.Namespace) -> Exit:
    site, days = load_site(example_site("demo")), math.ceil((args.hours or 168) / 24)
    print(f"Recording {days} days of {site.name} under local control.", file=sys.stderr)
    FOLDER.mkdir(exist_ok=True)
    write_output(FOLDER / "history.csv", record_local_control(site, FIRST_DAY, days, args.seed))
    history = History(files=(HistoryFile(file=FOLDER / "history.csv"),))
    site, last = site.model_copy(update={"history": history}), FIRST_DAY + timedelta(days=days - 1)
    summary = replay_days(site, FIRST_DAY, last, OPTIONS, FOLDER, on_progress=ProgressLines())
    report = f"\n\nThe report is {FOLDER / 'report.html'}; the recording is history.csv beside it."
    print(indented(summary).rstrip() if args.json else replay_text(site, summary) + report)
    return Exit.NO if summary.replayed.breaches else Exit.DONE


def record_local_control(site: Site, first: date, days: int, seed: int) -> str:
    """CSV of what the simulated plant's noisy sensors read."""
    signals, end = recorded_signals(site), midnight(site, first + timedelta(days=days))
    plc, rows = build_plc(site, midnight(site, first), seed, recorded=False), []
    with closing(plc.plant):
        while plc.plant.now <= end:
            values = (round(plc.read(signal).value, 5) for signal in signals)
            rows.append([plc.plant.now.astimezone(site.tzinfo), *values])
            plc.advance(SAMPLE_S)
    return csv_text(["time", *(s + _UNITS.get(split(s)[1], "") for s in signals)], rows)
