"""A small file is refused before it takes much memory."""

import io
import json
import random
import tracemalloc
import zipfile

import pytest
from openpyxl import Workbook

from tests.adapters.files.reading import read
from twin.errors import InputError

SHEET, STYLES = "xl/worksheets/sheet1.xml", "xl/styles.xml"
NOISE = f"<!--{random.Random(1).randbytes(50_000).hex()}-->"


def workbook(part, before, inserted):
    book, plain, packed = Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(["time", "A"])
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, text.replace(before, inserted + before, 1) if name == part else text)
    return packed.getvalue()


def in_sheet(rows):
    return workbook(SHEET, "</sheetData>", rows)


BOMBS = {
    "wide row": lambda: in_sheet(f"{NOISE}<row>{'<c/>' * 300_000}</row>"),
    "deep row": lambda: in_sheet(f"{NOISE}<row>{'<c>' * 200_000}{'</c>' * 200_000}</row>"),
    "long text": lambda: in_sheet(f"<row><c t='str'><v>{'a' * 40_000_000}</v></c></row>"),
    "far cells": lambda: in_sheet("<row><c r='NTP1'><v>1</v></c></row>" * 600),
    "styles": lambda: workbook(STYLES, "</cellXfs>", NOISE + "<xf/>" * 210_000),
    "short rows": lambda: (
        "time" + "".join(f",c{k}" for k in range(5000)) + "\n2026-06-14 00:00,1" * 1000
    ),
    "long key": lambda: json.dumps([{"k" * 20_000: dict.fromkeys(map(str, range(3000)), 1)}]),
    "tags that share no times": lambda: "\n".join(
        ["tag,time,value", *(f"t{k},{1781481600 + k},1" for k in range(3000))]
    ),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_small_file_that_would_swell_is_refused_in_little_memory(kind):
    content = BOMBS[kind]()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 25 << 20
    finally:
        tracemalloc.stop()
