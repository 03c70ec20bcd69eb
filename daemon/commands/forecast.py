"""Forecast hourly demand from its history, for each column of a CSV or Excel file.

Only history before --at is used. The weather file should run on through the forecast's hours.
Each flag that settles how a file is read also exists for the weather, as --weather-separator.

examples:
  hydrohelm forecast inflow.csv --timezone Europe/Rome --hours 48 --out next.csv
  hydrohelm forecast inflow.csv --at "2023-03-06 00:00" --hours 168 --timezone Europe/Rome \\
      --weather weather.csv --out week.csv --band band.csv
"""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Container
from datetime import date, datetime, timedelta
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from adapters.files.csv_output import csv_text
from adapters.files.layout import Layout
from daemon.commands.common import Exit, add_json_flag, moment, output_file, positive_whole_number
from daemon.commands.series_flags import add_series_flags, layout_from
from daemon.reports.files import to_json, write_output
from twin.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from twin.forecast.demand import DemandForecast

LONGEST_SILENCE = timedelta(days=90)
_SHARED_SETTINGS = ("day_first", "decimal", "encoding", "stamps")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the history, the hours to forecast, the weather and the holidays."""
    add = parser.add_argument
    add("history", type=Path, metavar="HISTORY", help="measured demand, a column for each zone")
    add(
        "--at",
        type=moment,
        metavar="TIME",
        help="the first hour to forecast (default: after the history)",
    )
    add("--hours", type=positive_whole_number, default=48, metavar="N", help="default: 48")
    add(
        "--timezone",
        required=True,
        metavar="ZONE",
        help="the consumers' time zone, such as Europe/Rome",
    )
    add("--weather", type=Path, metavar="FILE", help="any measured and forecast quantities")
    add("--holidays", metavar="CODE", help="such as IT, DE-BY or none (default: by time zone)")
    add("--out", type=output_file, metavar="FILE", help="the CSV to write (default: print it)")
    add("--band", type=output_file, metavar="FILE", help="also write the 80%% band as CSV")
    add_json_flag(parser)
    add_series_flags(parser)
    add_series_flags(parser, "weather-")


def run(args: argparse.Namespace) -> Exit:
    """Read the history, make the forecast, and print or write it."""
    from adapters.files.series import read_series
    from adapters.files.zones import time_zone
    from twin.forecast.demand import forecast_demand

    zone, layout = time_zone(args.timezone), layout_from(args)
    days_off = _holidays(args.holidays or _country_of(args.timezone))
    history = read_series(args.history, layout, zone).frame
    at = _start(args, history.dropna(how="all").index, zone)
    weather = _weather(args, layout, zone) if args.weather else None
    forecast = forecast_demand(history, at, args.hours, zone, holidays=days_off, weather=weather)
    for note in _notes(forecast, weather):
        print(f"hydrohelm: {note}", file=sys.stderr)
    _write(args, forecast, zone)
    return Exit.DONE


def _weather(args: argparse.Namespace, history: Layout, zone: ZoneInfo) -> pd.DataFrame:
    """Read the weather file like the history, and in the same zone unless it names its own."""
    from adapters.files.series import read_series
    from adapters.files.zones import given_zone

    shared = {key: value for key, value in history.given().items() if key in _SHARED_SETTINGS}
    layout = Layout(**shared | layout_from(args, "weather-").given())
    local = given_zone(history.timezone) if history.timezone else zone
    try:
        return read_series(args.weather, layout, local).frame
    except InputError as error:
        raise InputError(re.sub(r"(?<=[( ])--(?=[a-z])", "--weather-", str(error))) from error


def _country_of(timezone: str) -> str:
    table = files("tzdata").joinpath("zoneinfo/zone.tab").read_text(encoding="utf-8")
    rows = (line.split("\t") for line in table.splitlines() if not line.startswith("#"))
    country = next((row[0] for row in rows if row[2] == timezone), "none")
    from holidays import list_supported_countries

    return country if country in list_supported_countries() else "none"


def _holidays(code: str) -> Container[date]:
    from holidays import country_holidays

    country, _, region = code.upper().partition("-")
    try:
        return () if country == "NONE" else country_holidays(country, subdiv=region or None)
    except NotImplementedError as error:
        raise InputError(f"--holidays {code}: {error}; use a code such as IT or DE-BY") from error


def _start(args: argparse.Namespace, times: pd.DatetimeIndex, zone: ZoneInfo) -> datetime:
    from twin.forecast.days import HOUR, hour_start

    given = args.at or times[-1] + HOUR
    at: datetime = hour_start(given if given.tzinfo else given.replace(tzinfo=zone), zone)
    if not ((times < at) & (times >= at - LONGEST_SILENCE)).any():
        first, last = (f"{time.astimezone(zone):%Y-%m-%d %H:%M}" for time in times[[0, -1]])
        raise InputError(
            f"{args.history}: has no values in the {LONGEST_SILENCE.days} days before --at; "
            f"it runs from {first} to {last}"
        )
    return at


def _notes(forecast: DemandForecast, weather: pd.DataFrame | None) -> list[str]:
    notes = [
        f"{name!r} has no history, and is left empty"
        if forecast.expected[name].isna().all()
        else f"{name!r} has under a week of history, so its mean day stands in"
        for name in forecast.short_history
    ]
    if weather is not None and weather.index[-1] < forecast.expected.index[-1]:
        notes.append("the weather ends before the forecast does; its last day is repeated")
    return notes


def _write(args: argparse.Namespace, forecast: DemandForecast, zone: ZoneInfo) -> None:
    times = [time.isoformat() for time in forecast.expected.index.tz_convert(zone)]
    low, expected, high = (
        {name: [float(f"{v:.6g}") if v == v else None for v in edge[name]] for name in edge}
        for edge in (forecast.low, forecast.expected, forecast.high)
    )
    table = csv_text(["time", *expected], zip(times, *expected.values(), strict=True))
    if args.out:
        write_output(args.out, table)
    if args.band:
        edges = {"low": low, "high": high}
        band = {f"{name} {side}": edge[name] for name in expected for side, edge in edges.items()}
        write_output(args.band, csv_text(["time", *band], zip(times, *band.values(), strict=True)))
    if args.json:
        document = {"version": 1, "times": times, "expected": expected, "low": low, "high": high}
        print(to_json(document), end="")
    elif args.out:
        print(f"{len(expected)} zones, {len(times)} hours from {times[0]}: written to {args.out}")
    else:
        print(table, end="")
