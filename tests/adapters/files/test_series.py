import zipfile
from datetime import date, datetime, time

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from adapters.files import grid
from adapters.files.prices import prices_per_kwh
from adapters.files.series import read_series
from tests.adapters.files.reading import PARIS, read, utc
from twin.errors import InputError

NOON = pd.Timestamp("2024-01-13 12:00Z")
HOUR = pd.Timedelta(hours=1)


@pytest.mark.parametrize(
    "text",
    [
        "time,A\n2024-01-13 13:00,1234.5\n2024-01-13 14:00,-2\n",
        "Zeit;A\r\n13.01.2024 13:00;1.234,5\r\n13.01.2024 14:00;-2\r\n;\r\n",
        'sep=,\ntime,A\n1/13/2024 1:00 PM,"1,234.50"\n1/13/2024 2:00 PM,(2)\n',
        "time\tA\n2024-01-13T13:00:00Z\t\u22122\n2024-01-13T07:00:00-05:00\t1 234,5",
        "Report,\nExported,2024-02-01\n\nDate,Hours,A\n13-01-2024,13 - 14,1234.5\n"
        "13-01-2024,14 - 15,-2\nTotal,,1232.5",
        "MTU,A,Currency\n13.01.2024 13:00 - 13.01.2024 14:00,1234.5,EUR\n"
        "13.01.2024 14:00 - 13.01.2024 15:00,-2,EUR",
        "A|time (UTC)\n1234.5|13 Jan 2024 12:00\n-2|13 Jan 2024 13:00",
        pytest.param("\n" * 300 + "time,A\n2024-01-13 13:00,1234.5\n2024-01-13 14:00,-2", id="low"),
        "timestamp,A\n1705147200000,1234.5\n1705150800000,-2",
        "HourUTC,A\n45304.5,1234.5\n45304.541666667,-2",
        "date,A\n45304.541666667,1234.5\n45304.583333333,-2",
        "time,A\n13/01/24 13,1234.5\n# a note\ntime,A\n13/01/24 14,-2",
        ",time,A\n0,202401131300,1234.5\n1,202401131400,-2",
        "Date,Time (UTC),A\n2024-01-13,12:00,1234.5\n2024-01-13,13:00,-2",
        "Date,Hour ending,A\n2024-01-13,14,1234.5\n2024-01-13,15,-2",
        "time,tag,value,quality\n2024-01-13 13:00,A,1234.5,Good\n2024-01-13 14:00,A,-2,Good",
    ],
)
def test_every_spelling_of_a_series_reads_the_same(text):
    assert read(text).frame.to_dict() == {"A": {NOON: 1234.5, NOON + HOUR: -2}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_usual_encodings_are_recognised(encoding):
    table = read("time;Tromsø €\n2024-01-13 13:00;1,5".encode(encoding))
    assert table.frame.to_dict() == {"Tromsø €": {NOON: 1.5}}


def test_gaps_stay_gaps_and_states_become_numbers():
    cells = ["on", "", "#N/A", "I/O Timeout", "Closed"]
    rows = "".join(f"2024-01-13 0{k}:00,{cell}\n" for k, cell in enumerate(cells))
    assert read("time,P1\n" + rows).column().fillna(-1).tolist() == [1, -1, -1, -1, 0]


def test_a_daily_column_of_running_hours_is_not_taken_for_the_time():
    assert read("Date,Hours run\n2024-01-13,5").column("Hours run").tolist() == [5]


def test_a_row_of_units_joins_the_names():
    table = read("time,Level,Flow\n,m,L/s\n2024-01-13 13:00,1,2")
    assert list(table.frame) == ["Level (m)", "Flow (L/s)"]
    assert table.column("flow").tolist() == [2]


def test_a_long_table_is_widened_and_bad_quality_is_a_gap():
    table = read(
        "Tag,Time,Value,Quality\n10,2024-01-13 13:00,1,Good\n335,2024-01-13 13:00,2,Good\n"
        "10,2024-01-13 14:00,3,Bad\n335,2024-01-13 14:00,4,Good"
    )
    assert table.frame.fillna(-1).to_dict("list") == {"10": [1, -1], "335": [2, 4]}


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_hour_is_told_apart_by_the_order_of_rows(order):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = [f"2024-10-27 {clock},{k}" for k, clock in enumerate(clocks)]
    table = read("time,A\n" + "\n".join(rows[::order]))
    assert utc(table) == ["26 23:30", "27 00:00", "27 00:30", "27 01:00", "27 01:30", "27 02:00"]
    assert table.column().tolist() == [0, 1, 2, 3, 4, 5]


def test_an_empty_row_for_the_missing_hour_is_dropped():
    table = read("time,A\n2024-03-31 01:00,1\n2024-03-31 02:00,\n2024-03-31 03:00,2")
    assert utc(table) == ["31 00:00", "31 01:00"]


@pytest.mark.parametrize(("day", "hours"), [("2024-10-26", 24), ("2024-10-27", 25)])
def test_hours_numbered_from_one_start_at_midnight(day, hours):
    table = read("date,hour,A\n" + "".join(f"{day},{k + 1},{k}\n" for k in range(hours)))
    midnight = pd.Timestamp(day, tz=PARIS)
    assert list(table.frame.index) == [midnight + k * HOUR for k in range(hours)]


def test_a_schedule_without_dates_runs_on_past_midnight():
    table = read("time,P1\n22:00,1\n23:30,0\n04:00,1", first_day=date(2024, 1, 13))
    assert utc(table) == ["13 21:00", "13 22:30", "14 03:00"]


@pytest.mark.parametrize(
    ("text", "setting", "answer", "first"),
    [
        ("t,A\n01/02/2024 01:00,1", "day_first", False, ("2024-01-02 00:00Z", 1)),
        ("t;A\n2024-01-13 13:00;1,234", "decimal", ".", (NOON, 1234)),
        ("t,A\n2024-03-31 02:00,1", "timezone", "UTC", ("2024-03-31 02:00Z", 1)),
        ("t,A\n2024-01-13 23:00,1\n2024-01-13 24:00,2", "stamps", "end", ("2024-01-13 21:00Z", 1)),
        ("t,x,y,A\n2024-01-13 13:00,a,c,1\n2024-01-13 13:00,b,d,2", "name_column", "x", (NOON, 1)),
    ],
)
def test_what_is_ambiguous_names_the_setting_that_settles_it(text, setting, answer, first):
    with pytest.raises(InputError, match=f"set {setting}"):
        read(text)
    frame = read(text, **{setting: answer}).frame
    assert (frame.index[0], frame.iloc[0, 0]) == (pd.Timestamp(first[0]), first[1])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("2024-01-13 13:00,1\n2024-01-13 14:00,1.2.3", "line 3: '1.2.3' in 'A' is not a number"),
        ("2024-02-30 13:00,1", "line 2: '2024-02-30' is not a date"),
        ("2024-01-13 25:00,1\n2024-01-13 14:00,1", "line 2: '2024-01-13 25:00' is not a time"),
        ("2024-01-13 13:00,1,5", "line 2: has more cells"),
        ("2024-01-13 13:00,1\n2024-01-13 13:00,2", "line 3: has the time of line 2"),
        ("24/01/05,1\n24/01/06,1\n24/01/07,1", "seems to start with the year"),
        ("2024-01-13 13:00,", "has times but no values"),
        ("2024-01-13 13:00,ein", "no values; line 2: 'ein' in 'A' is not a number; .* states"),
        ("13:00,1", "has no date"),
        ('"2024-01-13 13:00","50.2', "cut short"),
        ("", "no rows with a time"),
    ],
)
def test_a_broken_file_is_refused_with_place_and_cause(rows, cause):
    with pytest.raises(InputError, match=cause):
        read("time,A\n" + rows)


@pytest.mark.parametrize(
    ("head", "price"),
    [
        ("time,Price [EUR/MWh]", 0.05),
        ("time,price_per_kwh", 50),
        ("time,Preis (ct/kWh)", 0.5),
        ("Prices in EUR/MWh,\ntime,FR", 0.05),
    ],
)
def test_a_price_takes_the_unit_that_the_file_states(head, price):
    assert prices_per_kwh(read(f"{head}\n2024-01-13 13:00,50"), None, None).tolist() == [price]


def test_neither_a_prices_column_nor_its_unit_is_guessed():
    table = read("time,FR,NL\n2024-01-13 13:00,50,60")
    with pytest.raises(InputError, match="set column to one of 'FR', 'NL'"):
        prices_per_kwh(table, None, "per_MWh")
    with pytest.raises(InputError, match="set unit"):
        prices_per_kwh(table, "NL", None)
    assert prices_per_kwh(table, "NL", "per_MWh").tolist() == [0.06]


@pytest.mark.parametrize(
    "text",
    [
        "time,area,A\n2024-01-13 13:00 - 2024-01-13 14:00,BZN|NL,1.5",
        'time,note,A\n2024-01-13 13:00,"a;b\tc",1.5',
        '"time,""A"""\n"2024-01-13 13:00,""1.5"""',
    ],
)
def test_a_separator_inside_a_cell_does_not_split_it(text):
    assert read(text).column().to_dict() == {NOON: 1.5}


def test_a_name_is_found_however_its_accents_are_stored():
    assert read("time,Su\u0308d\n2024-01-13 13:00,1").column("SÜD").tolist() == [1]


def test_any_other_separator_can_be_named():
    with pytest.raises(InputError, match="set separator"):
        read("time~A\n2024-01-13 13:00~1,5")
    assert read("time~A\n2024-01-13 13:00~1,5", separator="~").column().to_dict() == {NOON: 1.5}
    with pytest.raises(InputError, match="to one character"):
        read("time,A", separator="comma")


@pytest.mark.parametrize(
    ("day", "count", "minutes"),
    [
        ("2024-03-31", 23, 60),
        ("2024-01-13", 48, 30),
        ("2024-03-31", 92, 15),
        ("2024-10-27", 100, 15),
    ],
)
def test_numbered_periods_fill_their_day(day, count, minutes):
    table = read("date,period,A\n" + "".join(f"{day},{k + 1},{k}\n" for k in range(count)))
    midnight = pd.Timestamp(day, tz=PARIS)
    assert list(table.frame.index) == [midnight + k * HOUR * minutes / 60 for k in range(count)]


def test_a_25th_hour_on_an_ordinary_day_shows_another_zone():
    with pytest.raises(InputError, match=r"25 periods.*set timezone"):
        read("date,hour,A\n" + "".join(f"2024-11-03,{k + 1},{k}\n" for k in range(25)))


def test_excel_is_read_from_the_sheet_that_holds_a_series(tmp_path):
    book = Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Levels")
    sheet.append(["Date", "Time", 10])
    sheet.append([date(2024, 1, 13), time(13), 1.234])
    sheet.append([datetime.fromisoformat("2024-01-13"), time(14), 987])
    book.save(tmp_path / "a.xlsx")
    table = read_series(tmp_path / "a.xlsx", local_zone=PARIS)
    assert table.frame.to_dict() == {"10": {NOON: 1.234, NOON + HOUR: 987}}
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="set sheet"):
        read_series(tmp_path / "a.xlsx")


def test_files_beyond_the_limits_are_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(300 << 20)
    with pytest.raises(InputError, match="limit of 256 MB"):
        read_series(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="10,000 columns"):
        read("time" + ",A" * 10_000 + "\n2024-01-13 13:00,1")
    with pytest.raises(InputError, match="1,000 characters"):
        read("time," + "A" * 1001 + "\n2024-01-13 13:00,1")
    monkeypatch.setattr(grid, "MAX_UNPACKED_MB", 1)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2 << 20))
    with pytest.raises(InputError, match="unpacks to more"):
        read_series(tmp_path / "packed.xlsx")


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    values=st.lists(st.floats(-1e6, 1e6), min_size=4, max_size=30),
    start=st.sampled_from(["2024-03-30 20:00Z", "2024-10-26 22:00Z", "2024-12-31 20:00Z"]),
    marks=st.sampled_from([",.", ";,", "\t.", "|,"]),
    spelling=st.sampled_from(["%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%S%z"]),
    order=st.sampled_from([1, -1]),
)
def test_a_series_written_in_local_time_is_read_back(values, start, marks, spelling, order):
    series = pd.Series(values, pd.date_range(start, periods=len(values), freq="h"), name="A")
    local = series.tz_convert(PARIS)[::order]
    text = local.to_csv(sep=marks[0], decimal=marks[1], date_format=spelling, float_format="%.4f")
    assert read(text).column().to_dict() == pytest.approx(series.to_dict(), abs=1e-4)


PIECES = ["2024-01-13", "13/01/24", " 13:00", "24", "1,5", "1.5", "time", "tag", "é", "9" * 20]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.sampled_from([*PIECES, *',,,;\n\n\n"#-+ ']), max_size=25))
def test_any_text_is_read_or_refused_with_a_message(pieces):
    try:
        outcome = read(
            "time,A\n" + "".join(pieces), first_day=date(2024, 1, 1)
        ).frame.index.is_unique
    except InputError as error:
        outcome = "data.csv" in str(error)
    assert outcome
