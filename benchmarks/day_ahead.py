"""What the daemon adds to the best fixed levels when prices change from day to day.

    python benchmarks/day_ahead.py entsoe_FR_2020.csv

The demo town buys at the prices of the file. In each span one simulated plant is run three times:
under its local control, under fixed levels that were tuned on the twin and the four weeks of prices
before, and under the daemon, which learns each day's prices at 13:00 the day before. It aims to end
where the fixed levels do, so that little of what it adds is stored water.
"""

import argparse
import asyncio
import sys
from concurrent.futures import ProcessPoolExecutor
from datetime import date, datetime, time, timedelta
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from daemon.commissioning.demo.day import untaken_on_plant
from daemon.commissioning.demo.market import town_on
from daemon.commissioning.demo.rival import on_network, write_fixed_levels
from daemon.commissioning.demo.script import under_local_control
from daemon.commissioning.drills.judge.harm import breaches_in
from daemon.commissioning.drills.stage import with_keys
from daemon.control.planning.maker import InlinePlanner, PlanMaker
from daemon.reports.text import text_table
from daemon.simulation.finishing import Finishing
from daemon.simulation.publishing import AsPublished
from daemon.simulation.rig import Rig
from daemon.site.derived.floors import bands_m
from daemon.site.derived.rates import rates_for
from daemon.studies.fixed_levels.prices import markets_of
from twin.formulation.costs.bill import bill_for
from twin.savings.saving import saving_between, total_of
from twin.steps import DAY_S

FIRST_DAYS = ["2020-02-13", "2020-05-11", "2020-08-13", "2020-11-09"]  # Thursdays and Mondays
MOST_AT_END = 0.85  # of a band: fixed levels may end nearer its top than the daemon goes
HEADER = ["From", "Energy bill", "Water bill", "Fixed levels save", "Hydrohelm saves", "It adds"]
HEADER += ["Of that, stored", "At most", "Mean storage", "Starts", "Limits broken"]


def town_of(args):
    prices = {"file": args.prices.absolute()} | ({"column": args.column} if args.column else {})
    pace = {"replan_min": args.replan_min, "plan_life_min": 2 * args.replan_min}
    return with_keys(town_on({"prices": prices}), "live", **pace)


async def under_the_daemon(site, rival, seed, evaluations):
    start, seconds = rival.conditions.start, rival.conditions.duration_s
    highest_m = {n: low + MOST_AT_END * (high - low) for n, (low, high) in bands_m(site).items()}
    levels_m = {name: min(end_m, highest_m[name]) for name, end_m in rival.final_levels_m.items()}
    end = start + timedelta(seconds=seconds)
    with PlanMaker(site, evaluations, workers=0) as maker:
        published = AsPublished(InlinePlanner(maker), site)
        planner = Finishing(published, end, lambda: levels_m, site.network, rival.conditions)
        async with Rig(site, start, seed=seed, planner=planner) as rig:
            await rig.run(seconds / 3600)
            return rig.record


def span(args, seed, day):
    site = town_of(args)
    start, seconds = site.instant(datetime.combine(day, time(6))), args.days * DAY_S
    markets = markets_of(site)
    if markets.typical_span(day)[1] >= day or markets.last <= day + timedelta(days=args.days):
        sys.exit(f"{args.prices}: needs a week of prices before {day}, and the span itself")
    with threadpool_limits(1), TemporaryDirectory() as folder:
        model = Path(folder, "fixed.inp")
        if why := write_fixed_levels(site, day, args.level_evaluations, model):
            sys.exit(f"{day}: no fixed levels were found: {why}")
        records = [
            under_local_control(each, start, seconds, seed)
            for each in (site, on_network(site, model))
        ]
        records.append(
            asyncio.run(under_the_daemon(site, records[1].run(), seed, args.evaluations))
        )
    local, fixed, ours = runs = [record.run() for record in records]
    rates = rates_for(site, local.conditions)
    bills = [bill_for(run, rates) for run in runs]
    return {
        "energy": [sum(meter.cost for meter in bill.meters.values()) for bill in bills],
        "water": [sum(source.cost for source in bill.sources.values()) for bill in bills],
        "savings": [
            saving_between(*two, rates) for two in ((fixed, local), (ours, local), (ours, fixed))
        ],
        "untaken": [untaken_on_plant(site, ours, seed)],
        "starts": [sum(s.running and s.asset in site.pumps for s in r.switches) for r in records],
        "broken": [len(breaches_in(site, record)) for record in records],
    }


def row(label, spans):
    def summed(key):
        return [sum(column) for column in zip(*(each[key] for each in spans), strict=True)]

    by_side = zip(*(each["savings"] for each in spans), strict=True)
    fixed, ours, added = (total_of(each, [1] * len(spans)) for each in by_side)
    energy = summed("energy")
    stored_m3 = fixed.baseline_mean_stored_m3, fixed.mean_stored_m3, ours.mean_stored_m3
    return [
        label,
        *(" / ".join(f"{cost:.2f}" for cost in summed(key)) for key in ("energy", "water")),
        *(f"{each.total:.2f} ({each.total / energy[0]:.1%})" for each in (fixed, ours, added)),
        f"{added.stored_value:+.2f}",
        f"{(ours.total + summed('untaken')[0]) / energy[0]:.1%}",
        " / ".join(f"{each:.0f}" for each in stored_m3),
        *(" / ".join(map(str, summed(key))) for key in ("starts", "broken")),
    ]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("prices", type=Path)
    add("--column", help="of the prices, if the file has several")
    add("--from", dest="firsts", nargs="+", default=FIRST_DAYS, metavar="DATE")
    add("--days", type=int, default=4, help="in each span")
    add("--replan-min", type=int, default=60)
    add("--evaluations", type=int, default=30_000, help="for each of the daemon's plans")
    add("--level-evaluations", type=int, default=1200)
    add("--jobs", type=int, default=2)
    args = parser.parse_args()
    days = [date.fromisoformat(each) for each in args.firsts]
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        spans = list(pool.map(partial(span, args), range(len(days)), days))
    rows = [row(label, [each]) for label, each in zip(args.firsts, spans, strict=True)]
    print(text_table(HEADER, [*rows, row("all", spans)]))
    print(
        "Three figures are local / fixed levels / Hydrohelm. Savings count water and storage too,\n"
        "and their percentages are of local control's energy bill."
    )
    return int(any(each["broken"][2] for each in spans))


if __name__ == "__main__":
    sys.exit(main())
