"""What a file says of its values, and what the reader asks when it says too little."""

import json

import pytest

from tests.adapters.files.reading import read
from twin.errors import InputError


def hourly(heading, *rows):
    return "\n".join([heading, *(f"2026-06-14 {k:02}:00,{row}" for k, row in enumerate(rows))])


def as_json(envelope, *values):
    rows = [{"time": f"2026-06-14 {k:02}:00", "A": value} for k, value in enumerate(values)]
    return json.dumps(envelope | {"data": rows})


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (hourly("time,A", "3.00 m", "0 m", "1.5 m"), "m"),
        (hourly("time,A (m)", "3m", "0", "1.5m"), "m"),
        (hourly("time,A", '"3,0 m³/h"', "0 m³/h", '"1,5\xa0m³/h"'), "m³/h"),
        (hourly("time,A", "3 kW", "0 kW", "1500 W"), "kW"),
        (hourly("time,A", "3%", "0%", "1.5 %"), "%"),
        (hourly("time,A", "3 °C", "0 °C", "1.5 °C"), "°C"),
        (hourly("time,A,unit", "3,m", "0,m", "150,cm"), "m"),
        (hourly("time,A (L/s)\n,l/s", 3, 0, 1.5), "L/s"),
        (hourly("time,A [ft]\nUnit,[ft]", 3, 0, 1.5), "ft"),
        (hourly("time,A\uff08cm\uff09", "\uff13", 0, 1.5), "cm"),
        (hourly("time,A\n,cm", 3, 0, 1.5), "cm"),
        (hourly("Unit:,ft\ntime,A", 3, 0, 1.5), "ft"),
        (as_json({"unit": "ft"}, 3, 0, 1.5), "ft"),
        (as_json({"data_units": {"time": "iso8601", "A": "ft"}}, 3, 0, 1.5), "ft"),
    ],
)
def test_a_unit_is_taken_from_wherever_it_stands(text, unit):
    table = read(text)
    assert (table.column("A").tolist(), table.unit_of(table.find("A"))) == ([3, 0, 1.5], unit)


@pytest.mark.parametrize(
    "text",
    [
        hourly("time,A", "3 m", "2 bar", "1 kW"),
        hourly("time,A (m)", "3 ft", "2 ft"),
        hourly("time,A (m)\n,ft", 3, 2),
        hourly("time,A,unit", "3,EUR/MWh", "2,SEK/MWh"),
    ],
)
def test_units_that_disagree_are_refused(text):
    with pytest.raises(InputError, match=r"'A.*' is given in both"):
        read(text)


def test_a_name_in_two_unicode_forms_is_one_series():
    table = read(hourly("time,area,value", "Süd,1", "Su\u0308d,2", "Nord,3"))
    assert (table.names, table.column("Süd").dropna().tolist()) == (["Süd", "Nord"], [1, 2])


def test_all_missing_settings_are_named_at_once():
    rows = ["01/02/2026 23:00;1,234;Ein;7", "01/02/2026 24:00;2,345;Aus;9"]
    text = "\n".join(["Time (CST);A;P value;Quality", *rows, "02/02/2026 01:00;3,456;1;7"])
    with pytest.raises(InputError) as refused:
        read(text)
    answers = {"day_first": True, "timezone": "UTC", "stamps": "start", "decimal": ","}
    answers |= {"good": (7, 9), "states": {"Ein": 1, "Aus": 0}}
    assert [key for key in answers if key not in str(refused.value)] == []
    assert read(text, **answers).frame.shape == (3, 2)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("Date,Nr,A\n" + "".join(f"2026-06-14,{k},{k}.5\n" for k in range(7, 14)), "duplicates"),
        (hourly("time,A", *range(5)) + "\n2026-06-14 00:00,7" * 9, "duplicates"),
        (hourly("time,value", "3 furlongs", "4 furlongs", "5"), "gaps"),
    ],
)
def test_no_advice_would_lose_most_rows(text, advice):
    with pytest.raises(InputError) as refused:
        read(text)
    assert advice not in str(refused.value)
