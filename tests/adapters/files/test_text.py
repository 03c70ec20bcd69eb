from datetime import UTC, datetime

import pytest

from adapters.files.csv_output import csv_text
from tests.adapters.files.reading import read
from twin.decoding import decode_text, read_text
from twin.errors import InputError
from twin.hydraulics.inp_file import read_inp_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_reads_the_same_however_notepad_saved_it(encoding):
    assert decode_text('name = "Süd"\r\n'.encode(encoding), "site.toml").text == 'name = "Süd"\n'


def test_another_code_page_can_be_named():
    assert decode_text("Łódź".encode("cp1250"), "a.csv", "cp1250") == ("Łódź", "")


def test_a_binary_file_is_refused():
    with pytest.raises(InputError, match=r"a\.png: is not a text file"):
        decode_text(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 99)), "a.png")


def test_text_that_a_spreadsheet_would_run_is_defused_and_numbers_are_not():
    row = ["=SUM(A1)", " @x", -1.5, float("nan"), None, datetime(2024, 1, 1, tzinfo=UTC)]
    assert csv_text(["+a"], [row]) == "'+a\n'=SUM(A1),' @x,-1.5,,,2024-01-01T00:00:00+00:00\n"


CODE_PAGES = [
    *(("cp1250", name) for name in ("Łódź", "Přítok", "Plzeň")),
    ("cp1251", "Вышка"),
    ("cp1252", "ESTAÇÃO"),
    ("cp1253", "Αντλία"),
    ("cp1254", "Şişli"),
    ("cp1257", "Ūdens"),
    ("gbk", "水塔"),
    ("shift_jis", "配水池"),
]


@pytest.mark.parametrize(("encoding", "name"), CODE_PAGES)
def test_a_code_page_that_was_assumed_is_made_known(tmp_path, caplog, encoding, name):
    (tmp_path / "site.toml").write_bytes(f'name = "{name}"'.encode(encoding))
    (tmp_path / "town.inp").write_bytes(f"[TANKS]\n{name} 1".encode(encoding))
    series = f"time;{name}\n2026-06-15 00:00;1".encode(encoding)
    assert read(series, encoding=encoding).names == [name]
    assert not caplog.messages
    read(series)
    read_text(tmp_path / "site.toml", 1)
    read_inp_text(tmp_path / "town.inp")
    assert ["was read as Windows-1252" in each for each in caplog.messages] == [True] * 3
    assert "set encoding (--encoding)" in caplog.messages[0]


@pytest.mark.parametrize("name", ["Süd Ärger", "Tromsø €", "ESTAÇÃO", "Q (m³/h)", "Åß"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-32-be", "cp1252"])
@pytest.mark.parametrize("rows", [0, 20_000])
def test_one_name_tells_the_encoding_wherever_it_stands(name, encoding, rows):
    text = "2026-06-15 00:00;1\n" * rows + f'name = "{name}"\n'
    assert decode_text(text.encode(encoding), "a.csv").text == text


@pytest.mark.parametrize(
    ("encoding", "cause"), [("cp0", "no text encoding 'cp0'"), ("utf-8", "is not utf-8 text")]
)
def test_a_named_encoding_that_does_not_fit_is_refused(encoding, cause):
    with pytest.raises(InputError, match=cause):
        decode_text("time;Süd".encode("cp1252"), "a.csv", encoding)


def test_western_units_and_signs_raise_no_question(caplog):
    names = ["Q (m³/h)", "T °C", "£/MWh", "µS/cm", "Nº 2", "l\u2019eau", "Nm³h"]
    assert (
        read(f"time;{';'.join(names)}\n2026-06-15 00:00{';1' * 7}".encode("cp1252")).names == names
    )
    assert not caplog.messages


def test_a_file_in_utf_8_is_not_garbled_by_the_setting_for_an_earlier_one():
    assert decode_text("Łódź".encode(), "a.csv", "cp1250") == ("Łódź", "")
