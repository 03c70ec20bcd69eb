from itertools import zip_longest

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.adapters.files.reading import read, samples
from twin.errors import InputError

WITH_A_GAP = {"00:00": 3.1, "00:15": 3.2, "00:45": 3.4}


def at(minute):
    return f"2026-06-15 {minute // 60:02}:{minute % 60:02}:00"


def read_utc(*lines, **keys):
    return samples(read("\n".join(lines), site="UTC", **keys))


def marked(headings, fine, bad, names="Tag,Time", **keys):
    cells = [f"3.1,{fine}", f"3.2,{fine}", f"0,{bad}", f"3.4,{fine}"]
    rows = [f"LT,{at(15 * k)},{each}" for k, each in enumerate(cells)]
    return read_utc(f"{names},Value,{headings}", *rows, **keys)["LT"]


@pytest.mark.parametrize(
    "columns",
    [
        ("Status", "Good", "Bad"),
        ("Status", "", "I/O Timeout"),
        ("status", "0", "-246"),
        (
            "UnitsAbbreviation,Good,Questionable,Substituted",
            "m,True,False,False",
            "m,False,False,False",
        ),
        ("IsGood,IsQuestionable,Annotated", "1,0,1", "1,1,0"),
        ("Good,Substituted", "TRUE,FALSE", "TRUE,TRUE"),
        ("Quality,QualityDetail", "0,192", "1,24"),
        ("Quality,QualityDetail", "133,150", "0,64"),
        ("vValue,Quality,OPCQuality", "x,0,192", "x,16,64"),
        ("Quality", "0", "1", "TagName,DateTime"),
        ("Quality", "216", "24"),
        ("Quality", "192.0", "0"),
        ("quality", "Good_Provisional", "Uncertain_LastKnownValue"),
        ("quality", "203", "516"),
        ("qualityCode", "192", "-2147483132"),
        ("StatusCode", "0x00000000", "0x80310000"),
        ("Quality,Flags", "0x80,8392704", "0x4C,8392705"),
        ("Validity", "1", "0"),
        ("Qualität", "Gut", "Unsicher"),
        ("Value Status", "OK", "Suspect"),
        ("Tag Quality", "192 (Good)", "8 (Bad)"),
        ("Errors", "", "Sensor fault"),
        ("Stale", "False", "True"),
        ("Q", "Good", "Bad"),
        ("Güte", "192", "0"),
    ],
    ids=str,
)
def test_a_flagged_row_is_a_gap_and_the_others_are_values(columns):
    assert marked(*columns) == WITH_A_GAP


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Quality", 0, 1),
        ("Quality", 1, 0),
        ("Status", 0, 128),
        ("Data Status", "V", "I"),
        ("Flag", "", "E"),
        ("Quality", "Good", "Manual"),
    ],
)
def test_marks_that_could_mean_either_are_asked_about(heading, good, bad):
    with pytest.raises(InputError, match=r"set good \(--good\).*set quality_column"):
        marked(heading, good, bad)
    assert marked(heading, good, bad, good=(good,)) == WITH_A_GAP
    assert len(marked(heading, good, bad, quality_column="none")) == 4


def test_a_quality_column_under_any_heading_can_be_named():
    with pytest.raises(InputError, match=r"'Tilstand' holds '7', '9'.*set quality_column"):
        marked("Tilstand", 7, 9)
    assert marked("Tilstand", 7, 9, quality_column="tilstand", good=(7,)) == WITH_A_GAP


@pytest.mark.parametrize(
    ("head", "good", "bad"),
    [
        ("A,A Quality,B,B Quality", "Good", "Bad"),
        ("A,Quality,B,Quality", 192, 0),
        ("A,Status,B,Status.1", "Good", "Bad"),
        ("A.Value,A.Status,B.Value,B.Status", 192, 24),
        ("A level,A quality,B level,B quality", "Good", "Bad"),
        ("A level,A status,B level,B status", "OK", "Fail"),
        ("A,Quality_A,B,Quality_B", 192, 0),
        ("A,A_Q,B,B_Q", 192, 0),
    ],
)
def test_in_a_wide_table_each_quality_judges_its_own_column(head, good, bad):
    rows = [f"1,{good},2,{good}", f"0,{bad},3,{good}", f"4,{good},0,{bad}"]
    found = read_utc(f"time,{head}", *(f"{at(k)},{row}" for k, row in enumerate(rows)))
    assert list(found.values()) == [{"00:00": 1, "00:02": 4}, {"00:00": 2, "00:01": 3}]


def test_a_quality_of_no_known_column_is_asked_about():
    with pytest.raises(InputError, match=r"not of which column; set quality_column"):
        read_utc("time,A,B,Sensor quality", f"{at(0)},1,2,0", f"{at(1)},1,2,1")


def test_a_pumps_status_is_a_series():
    assert len(read_utc("time,P1 flow,P1 status,Water quality", f"{at(0)},20,1,7")) == 3
    assert read_utc("time,Flow,Status", f"{at(0)},20,Running")["Status"] == {"00:00": 1}
    assert read_utc("time,Status", f"{at(0)},1")["Status"] == {"00:00": 1}
    assert len(read_utc("time,Flow,Status", f"{at(0)},20,1", wanted=["status"])) == 2


@pytest.mark.parametrize(
    "word", ["Intf Shut", "Pt Created", "Over Range", "[-11059] No Good Data", "3.3 [u.]"]
)
def test_a_historians_own_words_are_gaps(word):
    rows = (f"LT,{at(15 * k)},{cell}" for k, cell in enumerate([3.1, 3.2, word, 3.4]))
    assert read_utc("Tag,Timestamp,Value", *rows) == {"LT": WITH_A_GAP}


def test_only_a_motors_fault_is_known_to_mean_stopped():
    rows = ["Tag,Time,Value", f"P1,{at(0)},Running", f"P1,{at(1)},Fault", f"LT,{at(0)},3"]
    assert read_utc(*rows)["P1"] == {"00:00": 1, "00:01": 0}
    with pytest.raises(InputError, match=r"line 5: 'Fault' in 'LT'.*states.*gaps"):
        read_utc(*rows, f"LT,{at(1)},Fault")


@pytest.mark.parametrize("head", ["time,tag,value", "time,note,P1"])
def test_a_site_can_give_its_own_words(head):
    rows = [head, *(f"{at(k)},P1,{cell}" for k, cell in enumerate(["Ein", "AUS", "Stör", "-99.0"]))]
    with pytest.raises(InputError, match=r"'Ein' .* in states \(--states\)"):
        read_utc(*rows)
    found = read_utc(*rows, states={"ein": 1, "Aus": 0}, gaps=("Stör", -99))
    assert found == {"P1": {"00:00": 1, "00:01": 0}}


def test_a_series_that_cannot_be_read_fails_only_whoever_wants_it():
    table = read(
        f"tag,time,value,unit\nLT,{at(0)},3,ft\nMode,{at(0)},Auto,\nCl,{at(9)},1,",
        wanted=["lt", "Mode"],
    )
    assert (list(table.frame), sorted(table.names)) == (["LT"], ["Cl", "LT", "Mode"])
    assert (table.column("LT").tolist(), table.unit_of("LT")) == ([3], "ft")
    with pytest.raises(InputError, match="'Auto' in 'Mode' is not a number"):
        table.column("mode")


LEVEL, PUMP = {"00:00": 3.5, "00:15": 4}, {"00:07": 0, "03:07": 1, "06:07": 0}


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("LT Time,LT ValueY,West End Time,West End ValueY", "{t},{v}"),
        ("Timestamp,LT,Timestamp,West End", "{t},{v}"),
        ("LT,,,West End,,\nNumber of Values:,2,,Number of Values:,3,", "{t},{v},"),
        (",LT,,West End", "{t},{v}"),
        ("LT,,,West End,,\nTime,Value,Quality,Time,Value,Quality", "{t},{v},Good"),
        ("LT Time,Value,West End Time,Value", "{t},{v}"),
        ("LT,LT time,West End,West End time", "{v},{t}"),
        ("Date,Time,LT,Date,Time,West End", "{date},{clock},{v}"),
        ("Tag,Time,Value,Tag,Time,Value", "{tag},{t},{v}"),
    ],
)
def test_each_tag_may_have_a_time_column(head, form):
    def cells(tag, series):
        rows = [
            form.format(tag=tag, t=f"15.06.2026 {clock}:00", date="15.06.2026", clock=clock, v=v)
            for clock, v in series.items()
        ]
        return rows + ["," * form.count(",")] * (3 - len(rows))

    rows = map(",".join, zip(cells("LT", LEVEL), cells("West End", PUMP), strict=True))
    table = read("\n".join([head, *rows]), site="UTC")
    found = samples(table)
    assert found == {table.find("LT"): LEVEL, table.find("West End"): PUMP}


def test_other_times_in_a_row_do_not_start_a_tag():
    row = f"{at(0)},1,{at(60)},2"
    assert read_utc("time,A,updated_at,B", row) == {"A": {"00:00": 1}, "B": {"00:00": 2}}
    with pytest.raises(InputError, match="set time_column"):
        read_utc("date,A,A peak time,B", row)
    assert read_utc("date,A,A peak time,B", row, time_column="date")["B"] == {"00:00": 2}


@pytest.mark.parametrize("heading", ["path", "Data Source", "VarName", "tagid", "Messstelle"])
def test_tags_that_share_no_stamps_are_not_merged(heading):
    first, second = ("17", "23") if heading == "tagid" else ("[default]Hill/Level", "#Run")
    rows = [f"{heading},value,timestamp"]
    for k in range(2):
        rows += [f"{first},3.5,{at(k)}.120", f"{second},{k},{at(k)}.480"]
    keys = {}
    if heading == "Messstelle":
        with pytest.raises(InputError, match="set name_column"):
            read_utc(*rows)
        keys = {"name_column": heading}
    assert read_utc(*rows, **keys) == {
        first: {"00:00": 3.5, "00:01": 3.5},
        second: {"00:00": 0, "00:01": 1},
    }


def test_a_label_beside_one_even_series_is_left_alone():
    rows = (f"{at(k)},{band},{k}" for k, band in enumerate(["low", "low", "high", "high"]))
    assert list(read_utc("time,band,price", *rows)) == ["price"]
    rows = (f"{at(k)},{tag},{k}" for k, tag in enumerate(["LT", "P1", "LT", "P1"]))
    with pytest.raises(InputError, match="set name_column"):
        read_utc("Zeit,Ort,Stand", *rows)


def test_a_wincc_panels_log():
    assert read_utc(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        '"LT";"15.06.2026 00:00:00";3,5;1;46188000000',
        '"$RT_OFF$";"15.06.2026 00:05:00";0;2;46188003472,2222',
        '"LT";"15.06.2026 00:10:00";0;0;46188006944,4444',
        '"LT";"15.06.2026 00:15:00";4;1;46188010416,6667',
        '"$RT_COUNT$";5;;;;',
    ) == {"LT": LEVEL}


def test_ignitions_own_table():
    assert read_utc(
        "tagid,intvalue,floatvalue,stringvalue,datevalue,dataintegrity,t_stamp",
        "1,NULL,3.5,NULL,NULL,192,1781481600120",
        "2,1,NULL,NULL,NULL,192,1781481600480",
        "1,NULL,0,NULL,NULL,500,1781481660120",
    ) == {"1": {"00:00": 3.5}, "2": {"00:00": 1}}


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_rows_in_one_second_the_later_counts(order):
    rows = [f"P1,{at(k)},{state}" for k, state in [(0, 0), (15, 0), (15, 1), (30, 1)]][::order]
    assert read_utc("Tag,Time,Value", *rows)["P1"] == {"00:00": 0, "00:15": 1, "00:30": 1}
    assert read_utc("Tag,Time,Value", *rows, duplicates="first")["P1"]["00:15"] == 0


@pytest.mark.parametrize(
    ("day", "hours"),
    [("2026-10-25", "012234"), ("2026-06-15", "012134"), ("2026-06-15", "001122")],
)
def test_repeats_that_may_be_a_clock_change_or_two_series_are_asked_about(day, hours):
    rows = ["time,A", *(f"{day} 0{hour}:00:00,{k}" for k, hour in enumerate(hours))]
    with pytest.raises(InputError, match=r"set timezone.*set name_column") as refused:
        read_utc(*rows)
    assert ("set duplicates" in str(refused.value)) == (len(set(hours)) == 5)
    assert len(read_utc(*rows, duplicates="last")["A"]) == len(set(hours))


def test_a_repeated_hour_that_was_sorted_by_the_clock_is_told_apart():
    clocks = ["02:00", "02:00", "02:30", "02:30"]
    table = read("time,A\n" + "".join(f"2026-10-25 {c}:00,{k}\n" for k, c in enumerate(clocks)))
    assert samples(table)["A"] == {"00:00": 0, "00:30": 2, "01:00": 1, "01:30": 3}


READINGS = st.dictionaries(
    st.integers(0, 86_399), st.tuples(st.integers(-999, 999), st.booleans()), min_size=1, max_size=6
)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    tags=st.lists(READINGS, min_size=2, max_size=3),
    marks=st.sampled_from([("Status", "Good", "Bad"), ("Quality", 192, 8), ("Validity", 1, 0)]),
    side_by_side=st.booleans(),
)
def test_any_record_is_read_back_without_its_flagged_values(tags, marks, side_by_side):
    start = pd.Timestamp("2026-06-15 00:00Z")
    tags = [{-1: (5, True)} | dict(sorted(each.items())) for each in tags]
    blocks = [
        [
            f"{start + pd.Timedelta(seconds=second):%F %T};{value};{marks[2 - good]}"
            for second, (value, good) in each.items()
        ]
        for each in tags
    ]
    if side_by_side:
        rows = [";".join(f"T{k} Time;T{k} ValueY;{marks[0]}" for k in range(len(tags)))]
        rows += map(";".join, zip_longest(*blocks, fillvalue=";;"))
    else:
        rows = [f"Tag;Time;Value;{marks[0]}"]
        rows += [f"T{k};{row}" for k, block in enumerate(blocks) for row in block]
    table = read("\n".join(rows), site="UTC")
    for k, each in enumerate(tags):
        found = table.column(f"T{k}").dropna()
        assert dict(zip((found.index - start).total_seconds(), found, strict=True)) == {
            second: value for second, (value, good) in each.items() if good
        }


HEADINGS = [
    "Time",
    "Tag",
    "Value",
    "Quality",
    "Status",
    "A",
    "A Time",
    "A Status",
    "tz",
    "Hour",
    "",
]
CELLS = [at(0), at(1), "2026-06-15", "13:00", "1781481600", "1", "24", "192", "1,5", "Good", "Bad"]


@settings(derandomize=True, max_examples=120, deadline=None)
@given(
    st.lists(st.sampled_from(HEADINGS), max_size=6),
    st.lists(st.lists(st.sampled_from([*CELLS, "", "#a", "EST"]), max_size=6), max_size=4),
)
def test_any_table_is_read_or_refused_with_a_message(heading, rows):
    try:
        index = read("\n".join(map(";".join, [heading, *rows]))).frame.index
        outcome = index.is_unique and index.is_monotonic_increasing
    except InputError as error:
        outcome = "data.csv" in str(error)
    assert outcome
