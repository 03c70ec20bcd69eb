import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.adapters.files.reading import read, utc
from twin.errors import InputError

SUMMER, WINTER = "2026-06-15", "2026-01-15"


def noon_in_utc(head, day=SUMMER, cell="", more="", **keys):
    return utc(read(f"{head}\n{day} 12:00:00{cell},1{more}", **keys))[0][3:]


@pytest.mark.parametrize(
    ("heading", "right"),
    [
        *((name, "12:00") for name in ("HourUTC", "utc_timestamp", "TIMEUTC", "UTCTime", "GMT")),
        *((name, "12:00") for name in ("Time (Z)", "Zulu time", "datetime[utc]", "Minutes5UTC")),
        ("Time (UTC+05:30)", "06:30"),
        ("Time UTC\u22123", "15:00"),
        ("Time (+01:00)", "11:00"),
        ("time_America/New_York", "16:00"),
        ("Time [America/Argentina/Buenos_Aires]", "15:00"),
        ("Time (Etc/GMT-1)", "11:00"),
        ("Time (FLE Standard Time)", "09:00"),
        ("Time (GMT Standard Time)", "11:00"),
        ("Time (Paris)", "10:00"),
        ("Timestamp (EDT)", "16:00"),
        ("TimeEDT", "16:00"),
        ("Time (CST/CDT)", "17:00"),
        ("Time EPT", "16:00"),
        ("Time (GMT/BST)", "11:00"),
        ("eet_eest_timestamp", "09:00"),
        ("Time (JST)", "03:00"),
        ("MTU (EET)", "09:00"),
        *((name, "10:00") for name in ("Local time", "Time (local time)", "Time (DD/MM HH:MM)")),
        *((name, "10:00") for name in ("EVENT TIME", "Start time", "TimeString")),
        *((name, "10:00") for name in ("Zeit (TT.MM.JJJJ)", "Time (ISO 8601)", "valid_from")),
    ],
)
def test_a_zone_in_the_times_heading_is_honoured(heading, right, caplog):
    assert noon_in_utc(f"{heading},A") == right
    assert not caplog.messages


def test_another_word_in_the_times_heading_is_warned_of_unless_the_zone_is_set(caplog):
    assert noon_in_utc("Time Finland,A", timezone="Europe/Helsinki") == "09:00"
    assert not caplog.messages
    assert noon_in_utc("Time Finland,A") == "10:00"
    assert "read in Europe/Paris. If 'Finland' in their heading" in caplog.text


@pytest.mark.parametrize(
    ("cell", "right"),
    [
        (" EDT", "16:00"),
        (" EST", "17:00"),
        (" (CET)", "11:00"),
        (" MESZ", "10:00"),
        (" AEST", "02:00"),
        ("-05", "17:00"),
        (".000 -0500", "17:00"),
        (" UTC+8", "04:00"),
        (" America/Denver", "18:00"),
        ("+03:00[Europe/Athens]", "09:00"),
        (" GMT-0400 (Eastern Daylight Time)", "16:00"),
        (" Tasmania Standard Time", "02:00"),
    ],
)
def test_a_zone_in_a_cell_is_honoured(cell, right):
    assert noon_in_utc("time,A", cell=cell) == right


@pytest.mark.parametrize(
    "text",
    [
        "time,A\nMon Jun 15 12:00:00 EDT 2026,1",
        "Time zone: America/New_York\ntime,A\n2026-06-15 12:00,1",
        "All times in EDT,\ntime,A\n2026-06-15 12:00,1",
        "time,A\n# timezone = UTC-4\n2026-06-15 12:00,1",
        "time,A\n2026-06-15 12:00,1\nTimes are EST/EDT",
        "time,A\n(EDT),m\n2026-06-15 12:00,1",
        "UTC offset: -04:00\ntime,A\n2026-06-15 12:00,1",
        "utc_offset_seconds,timezone,timezone_abbreviation\n0,GMT,GMT\n\ntime,A\n2026-06-15T16:00,1",
        "time,tz_cd,A\n2026-06-15 12:00,EDT,1",
        "time,A,x\n2026-06-15 12:00,1,America/New_York",
        "time,A,UTC offset\n2026-06-15 12:00,1,-4",
        "date,Time EDT,A\n2026-06-15,12:00,1",
        "date,hour,A\n2026-06-15T00:00-04:00,12,1",
        "HourUS,HourUTC,A\n2026-06-15 12:00,2026-06-15 16:00,1",
        "time_utc,timezone,A\n2026-06-15 16:00,Asia/Tokyo,1",
    ],
)
def test_a_zone_anywhere_else_is_honoured(text):
    table = read(text)
    assert (utc(table), table.column().tolist()) == (["15 16:00"], [1])


@pytest.mark.parametrize(
    ("head", "cell", "more"),
    [
        *((f"Time ({name}),A", "", "") for name in ("CET", "EST", "CST", "IST", "XYZT", "WIB")),
        ("Time (Eastern Standard Time),A", "", ""),
        ("Time (Pacific),A", "", ""),
        ("Time (Irish time),A", "", ""),
        ("Time ET,A", "", ""),
        ("Zeit (Winterzeit),A", "", ""),
        ("(UTC+01:00) Berlin,A", "", ""),
        ("HourFI,A", "", ""),
        ("All in New York time\ntime,A", "", ""),
        ("time,A\nUTC+5,", "", ""),
        ("time,A (UTC)", "", ""),
        ("Exported 2026-06-16 08:00 UTC\ntime,A", "", ""),
        ("Time zone: plant clock\ntime,A", "", ""),
        ("time,A", " CST", ""),
        ("time,A", " - 13:00 UTC", ""),
        ("time,A", " - 13:00+05:00", ""),
        ("time,A", " Central European Summer Time", ""),
        ("time,A,wwTimeZone", "", ",Plant"),
        *((f"{name},A", "", "") for name in ("Time (Helsinki)", "time_helsinki", "Time (Finland)")),
        *((f"{title}\ntime,A", "", "") for title in ("Times in Finland", "Flow in Irish time")),
        ("Flow, Eastern Time\ntime,A", "", ""),
        ("all in new york time\ntime,A", "", ""),
        ("(UTC+01:00) Paris,A", "", ""),
    ],
)
def test_a_zone_in_doubt_is_asked_about_and_the_setting_answers(head, cell, more):
    with pytest.raises(InputError, match=r"set timezone \(--file-timezone\)"):
        noon_in_utc(head, cell=cell, more=more)
    assert noon_in_utc(head, cell=cell, more=more, timezone="UTC+8") == "04:00"


def test_there_is_no_doubt_where_all_readings_agree():
    assert noon_in_utc("Time (EST),A", WINTER) == "17:00"
    assert noon_in_utc("Time (Pacific Standard Time),A", WINTER, site="US/Pacific") == "20:00"
    assert noon_in_utc("Flow time series\nExport time: 2026-06-16\ntime,A") == "10:00"
    assert noon_in_utc("time,A", cell=" CST", site="Asia/Shanghai") == "04:00"
    assert noon_in_utc("time,A", cell=" IST", timezone="Asia/Kolkata") == "06:30"
    assert noon_in_utc("Report for WEST\ntime,PST level") == "10:00"


def test_intervals_without_spaces_are_not_offsets():
    rows = "".join(f"\n{SUMMER} 0{k}:00-0{k + 1}:00,1" for k in (2, 3, 4))
    assert utc(read("time,A" + rows)) == ["15 00:00", "15 01:00", "15 02:00"]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    zone=st.sampled_from(["America/New_York", "Europe/Athens", "Australia/Sydney", "Asia/Tokyo"]),
    start=st.sampled_from(["03-08 05:00", "04-04 14:00", "10-24 23:00", "11-01 04:00"]),
    place=st.sampled_from(["heading", "title", "letters", "name", "column"]),
    order=st.sampled_from([1, -1]),
)
def test_times_in_any_named_zone_are_read_back_over_a_clock_change(zone, start, place, order):
    times = pd.date_range(f"2026-{start}Z", periods=8, freq="30min")
    head, form = {
        "heading": (f"time ({zone}),A", "%F %R,{}"),
        "title": (f"Time zone: {zone}\ntime,A", "%F %R,{}"),
        "letters": ("time,A", "%F %R %Z,{}"),
        "name": ("time,A", f"%F %R {zone},{{}}"),
        "column": ("time,tz,A", "%F %R,%Z,{}"),
    }[place]
    rows = [at.strftime(form).format(k) for k, at in enumerate(times.tz_convert(zone))]
    assert read("\n".join([head, *rows[::order]])).column().to_dict() == dict(
        zip(times, range(8), strict=True)
    )
