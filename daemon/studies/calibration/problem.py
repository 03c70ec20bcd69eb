"""A site and its past, as the history that the twin is calibrated to."""

from __future__ import annotations

from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

from daemon.site.derived.conditions import conditions_at, midnight
from daemon.site.model import Site
from daemon.studies.replay.columns import ColumnUse
from daemon.studies.replay.days import MAX_DAYS
from daemon.studies.replay.sources import Source, read_past_and_columns
from twin.calibration.history import History
from twin.errors import InputError, some
from twin.estimation.comparison import COMPARED
from twin.estimation.measurements import Measurements

EARLIER = timedelta(days=9)  # a state that is logged on change may be this old


def read_history(
    site: Site, first: date, last: date, source: Source | None = None
) -> tuple[History, tuple[ColumnUse, ...]]:
    """`last` is included."""
    if not 0 <= (last - first).days < MAX_DAYS:
        raise InputError(f"--to must lie on or after --from, by less than {MAX_DAYS} days")
    start, end = midnight(site, first), midnight(site, last + timedelta(days=1))
    measured, columns = read_past_and_columns(site, start - EARLIER, end, source)
    history = History(
        site.network,
        measured,
        replace(conditions_at(site, start), duration_s=round((end - start).total_seconds()) - 1),
        {pump: site.top_speed(pump) for pump in site.pumps},
        [name for name, pump in site.pumps.items() if pump.min_speed is not None],
    )
    _check(site, history, f"from {first} to {last}")
    return history, columns


def _check(site: Site, history: History, days: str) -> None:
    measured = history.measured
    telling = [f"{name}.{q}" for q in ("level", *COMPARED) for name in measured.ids(q)]
    if not any(len(history.samples(signal).values) for signal in telling):
        raise InputError(f"the history holds no level or meter {days}{_extent(site, measured)}")
    # A link that the site controls follows no rule of the file's, so only the record can tell.
    known = {*history.links_with("running"), *history.links_with("setting")}
    known |= site.network.ruled_links
    if lacking := [f"{link}.running" for link in (*site.pumps, *site.valves) if link not in known]:
        raise InputError(f"the history holds nothing for {some(lacking)} {days}")


def _extent(site: Site, measured: Measurements) -> str:
    ends_s = [at_s for each in measured.signals.values() for at_s in each.times_s[[0, -1]]]
    if not ends_s:
        return ""
    first, last = (
        datetime.fromtimestamp(f(ends_s), UTC).astimezone(site.tzinfo) for f in (min, max)
    )
    return f"; what was found runs from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
