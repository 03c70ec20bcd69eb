"""What a reader should know of how the levels were found."""

from __future__ import annotations

from calendar import month_name
from collections.abc import Iterator
from datetime import datetime

from daemon.site.model import Site
from daemon.site.sections.assets import Switched
from daemon.studies.fixed_levels.problem import Brief, lasts_throughout
from twin.errors import some


def notes_on_brief(site: Site, brief: Brief) -> list[str]:
    kinds = _bands, _calendar, _tanks, _windows
    return [note for kind in kinds for note in kind(site, brief)]


def _bands(site: Site, brief: Brief) -> Iterator[str]:
    periods, markets = brief.problem.periods, brief.markets
    if markets:
        first, last = markets.typical_span(brief.start)
        whose = (
            "The check is at the real prices of later days."
            if last < brief.start
            else "There are too few earlier prices, so the check shares these, which flatters it."
        )
        yield (
            "Prices change from day to day, so the bands are formed from typical hours: the mean "
            f"prices from {first} to {last}. {whose}"
        )
        meters = (meter for exam in brief.problem.validation for meter in exam.rates.meters)
        if any(meter.guessed_from_s is not None for meter in meters):
            yield "Some prices of the check's days are missing; the latest known day's stand in."
    elif periods.are_merged:
        yield "Prices change too often for a table, so the bands are formed from typical hours."
    elif periods.count == 1:
        yield "The price is the same at all hours, so each asset has one pair of levels."
    if live := [name for name, tags in site.tags.items() if tags.price]:
        yield f"Prices by tag are not read, so the site file's stand for {some(live)}."


def _calendar(site: Site, brief: Brief) -> Iterator[str]:
    if any(band.months for tariff in site.tariffs.values() for band in tariff.bands):
        yield (
            f"The tariff has seasons. These levels are for {month_name[brief.start.month]}; "
            "start on another date for each of the others."
        )
    if site.holidays.country or site.holidays.dates:
        yield "Holidays count as their weekday."


def _tanks(site: Site, brief: Brief) -> Iterator[str]:
    if guessed := [f"{name} by {tank}" for name, tank in brief.switching.guessed.items()]:
        yield (
            "The network file gives these no tank, so each goes by the one that it fills most: "
            f"{some(guessed)}. level_tank chooses another."
        )
    if site.assumptions or any(tank.end_level_m for tank in site.tanks.values()):
        yield "Fixed levels have no last day, so no tank is held to an end level."
    network, links = site.network, brief.problem.links
    by_level = {rule.link for rule in network.level_rules}
    if timed := [name for name in links if name in network.ruled_links and name not in by_level]:
        yield (
            f"The file works {some(timed)} by something other than a level, such as the time. "
            "If that is a limit, the site file must say so."
        )


def _windows(site: Site, brief: Brief) -> Iterator[str]:
    assets: dict[str, Switched] = {**site.pumps, **site.valves}
    for name, window in ((n, window) for n, keys in assets.items() for window in keys.windows):
        until = window.until
        if not isinstance(until, datetime) or until.date() < brief.start:
            continue
        if lasts_throughout(site, window, brief.start):
            yield f"{name} is held {window.state} throughout. Find new levels for {until:%Y-%m-%d}."
        else:
            yield (
                f"A timetable has no dates, so {name}'s window until {until:%Y-%m-%d %H:%M} is NOT "
                f"in these rules, nor in their check. Hold it {window.state} by hand."
            )
