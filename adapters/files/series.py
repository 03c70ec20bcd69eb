"""The one reader of time series, for prices, demand, history and schedules in any format."""

from collections.abc import Collection
from datetime import UTC, date, tzinfo
from pathlib import Path
from typing import NamedTuple

from adapters.files.grid import MAX_FILE_MB, csv_rows, excel_rows, is_workbook
from adapters.files.json_table import is_json, json_rows
from adapters.files.layout import Layout, Source, with_flags
from adapters.files.markets import entsoe, omie
from adapters.files.sheet import to_sheets
from adapters.files.table import SeriesTable
from adapters.files.tabulate import tabulate
from twin.decoding import MEGABYTE, decode_text, read_bytes, warn_of_code_page
from twin.errors import InputError

_NAME_IT = with_flags("set `encoding` to its code page, such as cp1250, cp1251 or cp1252")


class Content(NamedTuple):
    """Bytes that are not in a file, such as a reply, with a name for them in messages."""

    name: str
    data: bytes


def read_series(
    file: Path | Content,
    layout: Layout | None = None,
    local_zone: tzinfo = UTC,
    first_day: date | None = None,
    wanted: Collection[str] | None = None,
) -> SeriesTable:
    """Read a CSV, JSON, Excel or market file as series by UTC time.

    `local_zone` is for times whose zone nothing else gives. `first_day` is for a schedule that
    gives only times of day. `wanted` are the headings that the caller may ask for; with them, a
    series that cannot be read fails only when it is asked for.
    """
    name, data = file if isinstance(file, Content) else (str(file), read_bytes(file, MAX_FILE_MB))
    source = Source(name, layout or Layout(), local_zone, first_day, wanted)
    if len(data) > MAX_FILE_MB * MEGABYTE:
        raise source.fault(f"is larger than the limit of {MAX_FILE_MB} MB")
    if is_workbook(data):
        rows, code_page = excel_rows(source, data), ""
    else:
        text, code_page = decode_text(data, name, source.layout.encoding)
        if entsoe.is_markup(text):
            return entsoe.read_xml(source, text)
        rows = json_rows(source, text) if is_json(text) else csv_rows(source, text)
    if omie.recognises(rows):
        return omie.read(source, rows)
    try:
        sheets = to_sheets(source, rows)
        table = entsoe.read_csv(sheets[0]) if entsoe.is_csv_export(sheets[0]) else tabulate(sheets)
    except InputError as error:
        if code_page and not str(error).replace(name, "").isascii():
            raise InputError(f"{error}. If that looks garbled, {_NAME_IT}") from error
        raise
    warn_of_code_page(name, " ".join(table.names), code_page, _NAME_IT)
    return table
