"""Does a plant save what replay promised? The true C-Town, controlled on three models of it.

    python benchmarks/promise.py ctown.inp ctown_stale.inp ctown_year.csv entsoe_FR_2020.csv --out F

The stale model is calibrated on the two weeks before. Each model then replays the week, which gives
its promise, and controls a plant that is the true network with the recorded demand. The true model
is the baseline: its plant is its twin, so its two figures are one.
"""

import argparse
import asyncio
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from multiprocessing import get_context
from pathlib import Path

from replay import ctown_site, hours_under_reserve, percent_range
from threadpoolctl import threadpool_limits

import hydrohelm
from daemon.reports.text import text_table
from daemon.site.derived.conditions import midnight
from daemon.studies.history.sources import read_past
from daemon.studies.replay.closed_loop import close_the_loop, plant_of
from daemon.studies.replay.one_span import rates_of
from daemon.studies.replay.reconstruction import reconstruct
from daemon.studies.replay.running import replay_spans
from daemon.studies.replay.spans import Options, spans_of
from daemon.studies.replay.summary import summary_of
from daemon.studies.replay.trace import Trace
from twin.estimation.departure import departure_of
from twin.savings.saving import saving_from

HEADER = ["Model", "Verdict", "Promised", "Its range", "Made", "In control", "Hours under reserve"]


def span_on(network, args):
    site = ctown_site(argparse.Namespace(**vars(args) | {"network": network}))
    first, last = args.week, args.week + timedelta(days=args.days - 1)
    measured = read_past(site, midnight(site, first), midnight(site, last), "files")
    return spans_of(site, measured, first, last, Options(evaluations=args.evaluations))[0]


def on_the_plant(span, truth):
    """The saving, the share in control, and the side, of a daemon that has `span`'s model."""
    with threadpool_limits(1):
        rates, real = rates_of(truth), reconstruct(truth)
        departure = departure_of([hour.run for hour in real.hours], truth.measured, rates.meters)
        recorded, ours = Trace(truth, rates, departure), Trace(truth, rates, departure)
        for hour in real.hours:
            recorded.add(hour.run)
        plant = plant_of(truth, real)
        control = asyncio.run(close_the_loop(span, reconstruct(span), ours, lambda _: None, plant))
    ledgers = ours.ledger, departure.as_measured(recorded.ledger)
    saving = saving_from(*ledgers, ours.side().cost, recorded.side().cost, rates=rates)
    return saving, control.controlled_share, ours.side()


def row(name, summary, made):
    promise, (saving, share, side) = summary.saving, made
    figures = f"{promise.percent:.1f}%", percent_range(promise), f"{saving.percent:.1f}%"
    verdict = summary.twin.verdict or "cannot tell"
    return [name, verdict, *figures, f"{share:.1%}", hours_under_reserve(side)]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("true", "stale", "scada", "prices"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--out", type=Path, required=True, help="replays resume from here")
    parser.add_argument("--week", type=date.fromisoformat, default=date(2014, 5, 12))
    parser.add_argument("--days", type=int, choices=range(1, 8), default=7)
    parser.add_argument("--evaluations", type=int, default=20_000)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    stale, fitted = span_on(args.stale, args), args.out / "calibrated.inp"
    before = args.week - timedelta(days=14), args.week - timedelta(days=1)
    fitted.unlink(missing_ok=True)
    hydrohelm.calibrate(stale.site, *before, out=fitted)
    spans = {"stale": stale, "calibrated": span_on(fitted, args), "true": span_on(args.true, args)}
    results = dict(zip(spans, replay_spans([*spans.values()], args.out / "spans"), strict=True))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        wrong = {n: pool.submit(on_the_plant, spans[n], spans["true"]) for n in [*spans][:2]}
        made = {name: future.result() for name, future in wrong.items()}
    truth = results["true"]
    made["true"] = truth.saving, truth.control.controlled_share, truth.replayed
    summaries = {n: summary_of(span.site, span.options, [results[n]]) for n, span in spans.items()}
    print(text_table(HEADER, [row(name, summaries[name], made[name]) for name in spans]))


if __name__ == "__main__":
    main()
