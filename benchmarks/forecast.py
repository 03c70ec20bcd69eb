"""Score the demand forecast on measured inflows, beside the mean of the last four weeks.

    python benchmarks/forecast.py INFLOW.csv --weather WEATHER.csv --timezone Europe/Rome \\
        --holidays IT --weeks 2022-07-25 2022-10-31 2023-01-16 2023-03-06

Each week is forecast from its first midnight. The other weeks start every `--every` days over the
last year of the file, wherever they do not touch the named ones.
"""

import argparse
import time
from pathlib import Path
from zoneinfo import ZoneInfo

import holidays
import numpy as np
import pandas as pd

from adapters.files.series import read_series
from daemon.reports.text import text_table
from twin.forecast.demand import forecast_demand

WEEK = pd.Timedelta(days=7)
HEADER = ["Weeks", "Method", "Mean 1-24", "Largest 1-24", "Mean 25-168", "In band", "Seconds"]


def scores(expected, measured):
    error = (expected - measured).abs()
    return [error[:24].mean().mean(), error[:24].max().mean(), error[24:].mean().mean()]


def four_week_mean(inflow, times):
    weeks = [inflow.reindex(times - k * WEEK).set_axis(times) for k in (1, 2, 3, 4)]
    return pd.concat(weeks).groupby(level=0).mean()


def rows_for(label, starts, inflow, weather, args):
    days_off = holidays.country_holidays(args.holidays) if args.holidays else ()
    methods = {
        "Hydrohelm": (weather, inflow.index[-1] - inflow.index[0]),
        "without weather": (None, inflow.index[-1] - inflow.index[0]),
        "without weather, 8 weeks of history": (None, 8 * WEEK),
    }
    for method, (known_weather, span) in methods.items():
        results, naive = [], []
        for start in starts:
            began = time.perf_counter()
            history = inflow[inflow.index >= start - span]
            made = forecast_demand(
                history, start, 168, args.timezone, holidays=days_off, weather=known_weather
            )
            seconds = time.perf_counter() - began
            measured = inflow.reindex(made.expected.index)
            inside = ((made.low <= measured) & (measured <= made.high)).sum().sum()
            share = inside / measured.count().sum()
            results.append([*scores(made.expected, measured), share, seconds])
            naive.append(scores(four_week_mean(inflow, measured.index), measured))
        *errors, share, seconds = np.mean(results, axis=0)
        yield [label, method, *(f"{e:.3f}" for e in errors), f"{share:.1%}", f"{seconds:.2f}"]
    yield [label, "mean of four weeks", *(f"{e:.3f}" for e in np.mean(naive, axis=0)), "", ""]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("inflow", type=Path)
    parser.add_argument("--weather", type=Path, required=True)
    parser.add_argument("--timezone", type=ZoneInfo, required=True)
    parser.add_argument("--holidays", metavar="COUNTRY")
    parser.add_argument("--weeks", nargs="*", default=[], metavar="DATE")
    parser.add_argument("--every", type=int, default=15, metavar="DAYS")
    args = parser.parse_args()
    inflow = read_series(args.inflow, local_zone=args.timezone).frame
    weather = read_series(args.weather, local_zone=args.timezone).frame
    named = [pd.Timestamp(day, tz=args.timezone) for day in args.weeks]
    last = (inflow.index[-1] - WEEK).tz_convert(args.timezone).normalize()
    grid = pd.date_range(end=last, periods=365 // args.every, freq=f"{args.every}D")
    others = [start for start in grid if all(abs(start - week) >= WEEK for week in named)]
    rows = []
    for kind, starts in (("named", named), ("other", others)):
        if starts:
            rows += rows_for(f"{len(starts)} {kind}", starts, inflow, weather, args)
    print(text_table(HEADER, rows, left=2))


if __name__ == "__main__":
    main()
