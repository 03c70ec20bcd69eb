"""Columns that bear on a row's time: ends, lengths, numbered periods and halves of the day."""

import json

import pandas as pd
import pytest

from tests.adapters.files.reading import read
from twin.errors import InputError

ZONE = "Europe/Paris"
PLAIN, SHORT, LONG = "2026-07-14", "2026-03-29", "2026-10-25"


def periods(*days):
    """Each day is its date and its periods' minutes. Gives each period's start, end and number."""
    found = []
    for day, minutes in days:
        first, after = (pd.Timestamp(at, tz=ZONE) for at in pd.date_range(day, periods=2))
        edges = pd.date_range(first, after, freq=f"{minutes}min")
        found += zip(edges, edges[1:], range(1, len(edges)), strict=False)
    return found


def text_of(heading, form, rows):
    def cells(s, e, n):
        hour, quarter = divmod(n - 1, 4)
        minutes = round((e - s).total_seconds() / 60)
        numbers = {"n": n, "k": n - 1, "h": hour + 1, "q": quarter + 1, "m": minutes}
        return form.format(s=s, e=e, unix=round(e.timestamp()), **numbers)

    return "\n".join([f"{heading},A", *(f"{cells(*row)},{k}.5" for k, row in enumerate(rows))])


def assert_read(text, rows, **keys):
    right = {start.tz_convert("UTC"): k + 0.5 for k, (start, _, _) in enumerate(rows)}
    assert read(text, **keys).frame.to_dict() == {"A": right}


ENDS = ["IntervalEnd", "EndTime", "valid_to", "INTERVALENDING", "Datum bis", "Fecha fin", "Slut"]
ENDS += ["Ende des Intervalls", "effective_to", "Sluttidpunkt"]
NUMBERS = ["Period", "TradingPeriod", "SETTLEMENTPERIOD", "PERIODID", "Période", "Jakso"]


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        *((name, "{e:%F %R}") for name in ENDS),
        *((f"Date,{name}", "{s:%F},{n}") for name in NUMBERS),
        ("Date,Slot", "{s:%F},{k}"),
        ("Data do registro", "{s:%F %R}"),
        ("End Date,End Time,Start Date,Start Time", "{e:%F,%R},{s:%F,%R}"),
        ("End Date,Time", "{e:%F,%R}"),
        ("Date,Time (end)", "{s:%F},{e:%R}"),
        ("timestamp,start,end", "{e:%F %R},{s:%F %R},{e:%F %R}"),
        ("time,band,shift", "{s:%F %R},22:00-06:00,AM"),
        ("end,start", "{e:%F %R},{s:%F %R}"),
        ("dtime,period", "{e:%F %R},{s:%R} - {e:%R}"),
        ("time,period", "{e:%F %R},{n}"),
        ("time,period", "{s:%F %R},{n}"),
        ("published,Date,start", "2026-01-01 12:00,{s:%F},{s:%F %R}"),
        ("Date,To,From", "{s:%F},{e:%R},{s:%R}"),
        ("Date,Hour,Minute", "{s:%F},{s.hour},{s.minute}"),
        ("Year,Month,Day,Hour,Minute", "{s:%Y,%m,%d,%H,%M}"),
        ("Date,Time,AM/PM", "{s:%F,%I:%M:%S,%p}"),
        ("Stamp,Half", "{s:%F %I:%M,%p}"),
        ("Date,Hour,Minute,Meridiem", "{s:%F,%I,%M,%p}"),
        ("end_timestamp,duration", "{unix},{m}"),
    ],
)
def test_every_way_to_give_a_period_follows_a_change_of_resolution(heading, form):
    rows = periods(("2025-09-30", 60), ("2025-10-01", 15))
    assert_read(text_of(heading, form, rows), rows)


@pytest.mark.parametrize("day", [PLAIN, SHORT, LONG])
@pytest.mark.parametrize(
    ("heading", "form", "minutes"),
    [
        ("DeliveryDate,DeliveryHour,DeliveryInterval", "{s:%m/%d/%Y},{h},{q}", 15),
        ("Date,Hora,Periodo", "{s:%F},{h},{n}", 15),
        ("Date,Period", "{s:%F},H{h}Q{q}", 15),
        ("Date,Hour,Quarter", "{s:%F},{s.hour},Q{q}", 15),
        ("Day,Hour", "{s:%d/%m/%Y},{k:02}-{n:02}", 60),
        ("Date,HE", "{s:%F},{n:02}:00", 60),
        ("Date,Period", "{s:%F},{n}", 5),
        ("Interval end", "{e:%F %R}", 15),
        ("Interval end", "{e:%F %R}", 60),
        ("Interval end", "{e:%FT%R%z}", 60),
    ],
)
def test_periods_fill_the_days_on_which_the_clocks_change(heading, form, minutes, day):
    rows = periods((day, minutes))
    assert_read(text_of(heading, form, rows), rows)


@pytest.mark.parametrize("form", ["H{n}", "{s:%R}"])
def test_a_row_may_hold_all_hours_of_a_day(form):
    rows = periods((PLAIN, 60))
    hours = ",".join(form.format(s=s, n=n) for s, _, n in rows)
    table = read(f"Date,{hours},Mean\n{PLAIN},{','.join(map(str, range(25)))}")
    assert table.column().to_dict() == {s: n - 1 for s, _, n in rows}


def test_a_flag_tells_which_of_the_repeated_hours_a_row_is_in():
    rows = [f"2026-11-01,{hour},{flag},{hour}" for hour, flag in ["1N", "2Y", "3N"]]
    table = read("\n".join(["Date,HourEnding,DSTFlag,A", *rows]), site="America/Chicago")
    assert [at.hour for at in table.frame.index] == [5, 7, 8]
    assert table.names == ["A"]


def test_a_gap_before_an_end_does_not_lengthen_its_period():
    rows = [row for row in periods((PLAIN, 60)) if row[2] not in (6, 8, 15, 16)]
    assert_read(text_of("Period end", "{e:%F %R}", rows), rows)


def test_each_series_of_a_long_table_has_its_own_resolution():
    days = {"CH": periods((PLAIN, 60)), "DE": periods((PLAIN, 15))}
    for heading, form in (("Date,Period", "{s:%F},{n}"), ("valid_to", "{e:%F %R}")):
        lines = [text_of(f"area,{heading}", f"{area},{form}", days[area]) for area in days]
        table = read("\n".join(lines))
        for area, rows in days.items():
            assert list(table.column(area).dropna().index) == [start for start, _, _ in rows]


@pytest.mark.parametrize("count", [24, 30])
def test_a_day_that_is_cut_short_is_not_taken_for_another_resolution(count):
    rows = periods((PLAIN, 15), ("2026-07-15", 15))[: 96 + count]
    text = text_of("Date,Period", "{s:%F},{n}", rows)
    if count == 24:
        with pytest.raises(InputError, match=r"resolution.*set period_min"):
            read(text)
    assert_read(text, rows, **({"period_min": 15} if count == 24 else {}))


@pytest.mark.parametrize(
    ("heading", "form", "cause", "answer"),
    [
        ("Times mark the end of each interval\ntime", "{e:%F %R}", "stamps", {"stamps": "end"}),
        ("Fino,Dalle ore", "{e:%F %R},{s:%F %R}", "time_column", {"time_column": "Dalle ore"}),
        ("Date,Period", "{s:%F},{n}", "period_min", {"period_min": 60}),
        ("Date,Hour", "{s:%F},{n}", "stamps", {"stamps": "end"}),
    ],
)
def test_what_leaves_the_period_open_is_asked_about(heading, form, cause, answer):
    rows = periods((PLAIN, 60))[:10]
    with pytest.raises(InputError, match=f"set {cause}"):
        read(text := text_of(heading, form, rows))
    assert_read(text, rows, **answer)


def test_a_clock_of_twelve_hours_needs_its_halves():
    rows = (f"{s:%F %I:%M}:{n:02},1" for s, _, n in periods((PLAIN, 60)))
    with pytest.raises(InputError, match="AM or PM"):
        read("\n".join(["time,A", *rows]))


def test_an_export_with_the_querys_range_in_each_row_is_read_by_its_own_times():
    head = "#group,false,false,true,true,false,false,true,true\n#default,_result,,,,,,,\n"
    head += ",result,table,_start,_stop,_time,_value,_field,_measurement\n"
    row = ",,{},2026-06-14T00:00:00Z,2026-06-15T00:00:00Z,2026-06-14T0{}:00:00Z,{},{},scada\n"
    levels = "".join(row.format(0, k, 3 + k / 2, "T.level") for k in range(2))
    states = "".join(row.format(1, k, on, "P.running") for k, on in enumerate(["true", "false"]))
    frame = read(f"{head}{levels}\n{head}{states}").frame
    assert frame.to_dict("list") == {"T.level": [3, 3.5], "P.running": [1, 0]}


@pytest.mark.parametrize(
    "envelope",
    [
        {"utc_offset_seconds": 0, "timezone": "GMT", "timezone_abbreviation": "GMT"},
        {"meta": {"timeZone": "UTC", "licence": "Open, from CET"}},
        {"utc_offset_seconds": 0},
        {"Zeitzone": "Atlantic/Reykjavik"},
    ],
)
def test_a_zone_around_a_json_table_is_honoured(envelope):
    table = read(json.dumps(envelope | {"hourly": {"time": [f"{PLAIN}T12:00"], "A": [1]}}))
    assert table.frame.index[0] == pd.Timestamp(f"{PLAIN} 12:00Z")


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("utc_offset_minutes", "330"),
        ("UTC offset (h)", "5.5"),
        ("gmtoffset", "19800"),
        ("Zona horaria", "+0530"),
    ],
)
def test_a_column_of_offsets_may_count_hours_minutes_or_seconds(heading, cell):
    table = read(f"time,{heading},A\n{PLAIN} 12:00,{cell},1")
    assert table.frame.to_dict() == {"A": {pd.Timestamp(f"{PLAIN} 06:30Z"): 1}}


@pytest.mark.parametrize(
    "text",
    [
        f"time,offset,A\n{PLAIN} 12:00,-4,1",
        f"time,timezoneOffset,A\n{PLAIN} 12:00,-120,1",
        json.dumps({"timezone": "Europe/Rome", "utc_offset": 3600, "a": [[f"{PLAIN} 12:00", 1]]}),
    ],
)
def test_an_offset_in_doubt_is_asked_about(text):
    with pytest.raises(InputError, match="set timezone"):
        read(text)
