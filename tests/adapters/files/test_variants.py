"""However a price file or a history is saved, it gives the clean result or says what it needs."""

import csv
import io
import random
from unicodedata import normalize

import pandas as pd
import pytest
from openpyxl import Workbook

from adapters.files.prices import price_periods, stated_currency
from adapters.files.table import MissingSettingsError
from tests.adapters.files.reading import read

DAYS = ["2025-09-30", "2026-03-28", "2026-10-24", "2026-02-01"]
DATES = ["%F", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y"]
STAMPS = [
    (["time"], ["{s:DATE %R}"]),
    (["Time (UTC)"], ["{u:DATE %T}"]),
    (["Date", "Time", "AM/PM"], ["{s:DATE}", "{s:%I:%M}", "{s:%p}"]),
    (["time", "UTC offset"], ["{s:DATE %R}", "{s:%z}"]),
]
PERIODS = [
    (["IntervalEnd"], ["{e:DATE %R}"]),
    (["valid_from", "valid_to"], ["{s:DATE %R}", "{e:DATE %R}"]),
    (["Datum", "Von", "Bis"], ["{s:DATE}", "{s:%R}", "{e:%R}"]),
    (["Date", "TradingPeriod"], ["{s:DATE}", "{n}"]),
]


def two_days(chance):
    """The start, end and number of each period, of a day of hours and a day of finer periods."""
    days = pd.date_range(chance.choice(DAYS), periods=3, tz="Europe/Paris")
    for k, step in enumerate(["60min", chance.choice(["60min", "30min", "15min"])]):
        edges = pd.date_range(days[k], days[k + 1], freq=step)
        yield from zip(edges, edges[1:], range(1, len(edges)), strict=False)


def saved(chance, periods, ways, series):
    """Write the `series`, which map a name and a unit to values. Returns its day_first too."""
    (heading, forms), date = chance.choice(ways), chance.choice(DATES)
    mark, place = chance.choice(".,"), chance.choice(["heading", "row", "both", "cell"])
    forms = [form.replace("DATE", date) for form in forms]
    heading = [chance.choice([str, str.upper, str.lower])(name) for name in heading]
    head = [[*heading, *(f"{n} ({u})" if place in ("heading", "both") else n for n, u in series)]]
    head += [[""] * len(heading) + [unit for _, unit in series]] * (place in ("row", "both"))
    rows = [
        [form.format(s=s, e=e, n=n, u=s.tz_convert("UTC")) for form in forms]
        + [
            f"{values[k]:.2f}".replace(".", mark) + f" {unit}" * (place == "cell")
            for (_, unit), values in series.items()
        ]
        for k, (s, e, n) in enumerate(periods)
    ][:: chance.choice([1, -1])]
    title = chance.choice([[], [["Report for the works"], []], [["Exported", "2026-12-01"]]])
    rows = [*title, *head, *rows, *chance.choice([[], [[]], [["Total"]]])]
    if chance.random() < 0.15:
        book, data = Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(data)
        return data.getvalue(), date != "%m/%d/%Y"
    csv.writer(text := io.StringIO(), delimiter=chance.choice(",;\t")).writerows(rows)
    spelled = normalize(chance.choice(["NFC", "NFD"]), text.getvalue())
    return spelled.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"])), date != "%m/%d/%Y"


def answered(data, day_first):
    try:
        return read(data)
    except MissingSettingsError as error:
        if "set day_first" not in str(error):
            raise
    return read(data, day_first=day_first)


@pytest.mark.parametrize("seed", range(40))
def test_a_price_file_gives_the_same_periods(seed):
    periods = list(two_days(chance := random.Random(seed)))
    prices = [chance.randrange(-999, 30000) / 100 for _ in periods]
    table = answered(*saved(chance, periods, STAMPS + 2 * PERIODS, {("Süd", "EUR/MWh"): prices}))
    found = [(a, b, round(1000 * price, 2)) for a, b, price in price_periods(table, "süd", None)]
    right = [
        (s.timestamp(), e.timestamp(), p) for (s, e, _), p in zip(periods, prices, strict=True)
    ]
    assert (found, stated_currency(table, None)) == (right, "EUR")


@pytest.mark.parametrize("seed", range(20))
def test_a_history_gives_the_same_samples(seed):
    periods = list(two_days(chance := random.Random(seed)))
    signals = ("Süd.level", "ft"), ("P1.flow", "m³/h")
    series = {signal: [chance.randrange(9999) / 100 for _ in periods] for signal in signals}
    table = answered(*saved(chance, periods, STAMPS, series))
    assert list(table.frame.index.as_unit("s").asi8) == [s.timestamp() for s, _, _ in periods]
    for (name, unit), values in series.items():
        assert (table.column(name).tolist(), table.unit_of(table.find(name))) == (values, unit)
