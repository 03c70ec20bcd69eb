"""The one reader of time series, for prices, demand, history and schedules in any format."""

from collections.abc import Collection
from dataclasses import replace
from datetime import UTC, date, tzinfo
from pathlib import Path
from typing import NamedTuple

from adapters.files.grid import MAX_FILE_MB, csv_rows, excel_rows, is_workbook
from adapters.files.json_table import is_json, json_rows
from adapters.files.layout import Layout, setting
from adapters.files.markets import entsoe, omie
from adapters.files.sheet import to_sheets
from adapters.files.table import SeriesTable
from adapters.files.tabulate import tabulate
from twin.decoding import MEGABYTE, decode_text, read_bytes, warn_of_code_page
from twin.errors import InputError

_NAME_IT = f"set {setting('encoding')} to its code page, such as cp1250, cp1251 or cp1252"


class Content(NamedTuple):
    """Bytes that are not in a file, such as a reply, with a name for them in messages."""

    name: str
    data: bytes


def read_series(
    source: Path | Content,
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
    layout = layout or Layout()
    name, data = (
        source if isinstance(source, Content) else (str(source), read_bytes(source, MAX_FILE_MB))
    )
    if len(data) > MAX_FILE_MB * MEGABYTE:
        raise InputError(f"{name}: is larger than the limit of {MAX_FILE_MB} MB")
    title = ""
    if is_workbook(data):
        rows, code_page = excel_rows(name, data, layout.sheet), ""
    else:
        text, code_page = decode_text(data, name, layout.encoding)
        if entsoe.is_markup(text):
            return entsoe.read_xml(name, text, layout)
        if is_json(text):
            rows, title = json_rows(name, text, layout)
        else:
            rows = csv_rows(name, text, layout.separator)
    if omie.recognises(rows):
        return omie.read(name, rows, layout, local_zone)
    try:
        sheets = [replace(s, title=s.title or title) for s in to_sheets(name, rows, layout)]
        if entsoe.is_csv_export(sheets[0]):
            return entsoe.read_csv(sheets[0], layout, local_zone)
        table = tabulate(sheets, layout, local_zone, first_day, wanted)
    except InputError as error:
        if code_page and not str(error).replace(name, "").isascii():
            raise InputError(f"{error}. If that looks garbled, {_NAME_IT}") from error
        raise
    warn_of_code_page(name, " ".join(table.names), code_page, _NAME_IT)
    return table
