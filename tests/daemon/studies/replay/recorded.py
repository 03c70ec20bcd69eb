"""A site with a recorded past, and the days of it that the tests replay."""

from datetime import timedelta

import pandas as pd

from daemon.site.derived.conditions import midnight
from daemon.studies.history.sources import read_past
from daemon.studies.replay.spans import Options, spans_of
from tests.towns.build import site_of
from tests.towns.two_zones import MONDAY, TWO_ZONES

FIRST = MONDAY.date() + timedelta(days=1)  # the day before is history
SECOND = FIRST + timedelta(days=1)
QUICK = Options(replan_min=180, evaluations=2000, span_days=1)
FILES = """
history.files = [{ file = "history.csv" }]
tariffs.grid.prices.file = "prices.csv"
"""


def dear_days():
    times = pd.date_range(MONDAY, periods=24 * 5, freq="h", name="time")
    # With a flat day, knowing the evening would give the morning no reason to differ.
    by_hour = [50] * 7 + [200] * 5 + [250] * 9 + [50] * 3
    return pd.Series([by_hour[at.hour] for at in times], times, name="EUR/MWh")


def recorded_site(folder, recording, prices=None, **tables):
    folder.mkdir(exist_ok=True)
    recording.to_csv(folder / "history.csv")
    (dear_days() if prices is None else prices).to_csv(folder / "prices.csv")
    return site_of(folder, TWO_ZONES, FILES, tables, without=["tariffs"])


def first_span(site, options=QUICK):
    measured = read_past(site, midnight(site, FIRST), midnight(site, SECOND), None)
    return spans_of(site, measured, FIRST, FIRST, options)[0]
