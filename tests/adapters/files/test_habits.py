"""Files and replies as markets, loggers and spreadsheets happen to write them."""

import io
import json
from datetime import datetime

import pandas as pd
import pytest
from openpyxl import Workbook

from adapters.files.prices import price_periods, prices_per_kwh, stated_currency
from tests.adapters.files.reading import read
from tests.adapters.files.test_statements import hourly
from twin.errors import InputError

MIDNIGHT = pd.Timestamp("2026-06-14", tz="Europe/Paris")


def spans(text):
    """The hours from MIDNIGHT at which each price starts and ends."""
    zero, periods = MIDNIGHT.timestamp(), price_periods(read(text), None, "per_MWh")
    return [((a - zero) / 3600, (b - zero) / 3600) for a, b, _ in periods]


@pytest.mark.parametrize(
    ("heading", "price", "currency"),
    [
        *((f"time,{unit}/kWh", 0.05, "EUR") for unit in ("ct€", "EURct", "c€", "cts €")),
        ("time,USc/kWh", 0.05, "USD"),
        ("time,Prix (centimes/kWh)", 0.05, "cents"),
        ("time,Price per kWh (cents)", 0.05, "cents"),
        ("time,Preis in ct inkl. MwSt. pro kWh", 0.05, "cents"),
        ("time,Rate in pence for each kWh", 0.05, "GBP"),
        ("Prices in cents\ntime,per kWh", 0.05, "cents"),
        ("Currency: NOK\ntime,øre/kWh", 0.05, "NOK"),
        ("time,EUR/100 kWh", 0.05, "EUR"),
        ("In EUR/kWh and rounded to whole cents\ntime,A", 5, "EUR"),
        ("time,Price CT ($/kWh)", 5, "dollars"),
        ("time,DollarsPerMegawattHour", 0.005, "dollars"),
        ("time,A$/MWh", 0.005, "AUD"),
        ("time,Fr./kWh", 5, "CHF"),
        ("time,TL/MWh", 0.005, "TRY"),
    ],
)
def test_cents_and_currencies_count_however_they_are_stated(heading, price, currency):
    table = read(hourly(heading, 5))
    assert prices_per_kwh(table, None, None).tolist() == [price]
    assert stated_currency(table, None) == currency


def test_a_currency_may_stand_in_the_footer():
    assert stated_currency(read(hourly("time,per MWh", 5) + "\nAll prices in EUR"), None) == "EUR"


def test_a_unit_that_is_set_against_the_files_own_is_warned_of(caplog):
    assert prices_per_kwh(read(hourly("time,ct/kWh", 5)), None, "per_MWh").tolist() == [0.005]
    assert "is cents_per_kWh, but unit is per_MWh" in caplog.text


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("time,A_ft,B", "3,7"),
        ("time,A [ft] mean,B", "3,7"),
        ("time,A,A unit,B,B unit", "3,ft,7,gpm"),
        ("time,A,Unit,B,Unit", "3,ft,7,gpm"),
        ("time,A,Maßeinheit", "3,ft"),
        ("time,value,value-units", "3,ft"),
        ("Unit,ft,gpm\ntime,A,B", "3,7"),
        ("Unit: ft\ntime,A,B", "3,7"),
        ("Tag,A,B\nDescription,Tank,Pump\nUnit,ft,gpm", "3,7"),
    ],
)
def test_a_level_in_feet_is_never_left_to_be_taken_for_metres(heading, row):
    table = read(hourly(heading, row))
    name = table.frame.columns[0]
    assert (name[0] in "Av", table.unit_of(name), table.frame.iloc[0, 0]) == (True, "ft", 3)


@pytest.mark.parametrize(
    ("form", "value", "unit"),
    [("0.0%", 40.3, "%"), ("#,##0.00\\ [$€-407]", 0.403, "€"), ('0.0 "ft"', 0.403, "ft")],
)
def test_a_number_in_a_workbook_is_what_its_format_shows(form, value, unit):
    book, data = Workbook(), io.BytesIO()
    book.active.append(["time", "A"])
    book.active.append([datetime.fromisoformat("2026-06-14"), 0.403])
    book.active["B2"].number_format = form
    book.save(data)
    table = read(data.getvalue())
    assert (table.column().tolist(), table.unit_of("A")) == ([value], unit)


BANDS = [(0, 6), (6, 22), (22, 24)]


@pytest.mark.parametrize(
    ("heading", "form", "right"),
    [
        ("time", "2026-06-14 {a:02}:00-{b:02}:00", [(0, 1)]),
        ("time", "2026-06-14 {a:02}:00-{b:02}:00", [(0, 1), (1, 2)]),
        ("Date,From,To", "2026-06-14,{a},{b}", BANDS),
        ("Datum,Stunde bis,Stunde von", "14.06.2026,{b},{a}", BANDS),
        ("Date,Start,End", "2026-06-14,{a}am,{b}am", [(1, 2), (2, 9)]),
        ("start,hours", "2026-06-14 {a}:00,{n}", BANDS),
        ("Period end", "2026-06-14 {a}:59:59", [(0, 1), (1, 2), (2, 3)]),
        ("Datum", "20260614{a:02}", [(0, 1), (1, 2)]),
        ("Datum", "14. Juni 2026 {a}:00", [(0, 1), (1, 2)]),
        ("Date", "14 juin 2026 {a}:00", [(0, 1), (1, 2)]),
    ],
)
def test_a_period_is_the_one_that_its_row_states(heading, form, right):
    rows = (f"{form.format(a=a, b=b, n=b - a)},50" for a, b in right)
    assert spans("\n".join([f"{heading},A", *rows])) == right


def test_an_offset_that_could_be_an_end_stays_an_offset():
    assert spans("time,A\n2026-06-13 18:00-04:00,1\n2026-06-13 19:00-04:00,2") == [(0, 1), (1, 2)]


def test_a_final_price_is_no_end():
    table = read("Date,Hour,Final price\n2026-06-14,0,12\n2026-06-14,1,14")
    assert table.column("Final price").tolist() == [12, 14]


def test_plain_numbers_may_head_the_hours_of_a_day():
    hours = ",".join(map(str, range(1, 25)))
    assert spans(f"Date,{hours}\n2026-06-14,{hours}") == [(k, k + 1) for k in range(24)]


def test_a_logger_that_ignores_summer_time_is_asked_for_its_zone():
    times = pd.date_range("2026-03-29", periods=30, freq="h")
    with pytest.raises(InputError, match=r"line 4: clocks in Europe/Paris skip this time"):
        read("time,A" + "".join(f"\n{at},{k}" for k, at in enumerate(times)))


def test_times_that_end_whole_days_are_warned_of(caplog):
    times = pd.date_range("2026-06-14 00:30", periods=48, freq="30min")
    read(text := "time,A" + "".join(f"\n{at},1" for at in times), stamps="start")
    assert not caplog.messages
    read(text)
    assert "set stamps" in caplog.text


ROWS = [["2026-06-13 22:00", 50], ["2026-06-13 23:00", 60]]
RECORDS = [{"time": at, "A": price} for at, price in ROWS]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"columns": ["time_utc", "A"], "data": ROWS}),
        json.dumps({"results": [{"series": [{"columns": ["UTC", "A"], "values": ROWS}]}]}),
        json.dumps({"homes": [{"timezone": "UTC", "prices": {"today": RECORDS}}]}),
        json.dumps({"meta": {"place": {"timezone": "UTC"}}, "data": RECORDS}),
        "".join(json.dumps({"UTC": at, "A": price}) + "\n" for at, price in ROWS),
    ],
)
def test_a_json_table_is_found_with_what_is_said_of_it(text):
    assert spans(text) == [(0, 1), (1, 2)]


def test_what_stands_beside_another_json_table_does_not_count():
    areas = {code: {"currency": code, "rows": RECORDS} for code in ("SEK", "NOK")}
    assert stated_currency(read(json.dumps(areas), json_path="NOK.rows"), None) == "NOK"


def test_json_that_speaks_of_ends_is_asked_about():
    with pytest.raises(InputError, match="set stamps"):
        read(json.dumps({"timestamp_position": "end", "data": RECORDS}))


def test_times_that_cannot_be_read_are_quoted():
    with pytest.raises(InputError, match="'13:00 14/06/2026', '5'; spell the times so"):
        read("time,A\n13:00 14/06/2026,5")
