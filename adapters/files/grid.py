"""Read a CSV file or an Excel sheet as rows of text, within the size limits."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from typing import NamedTuple

from adapters.files.layout import setting
from adapters.files.numbers import ExcelNumber
from adapters.files.stamps import looks_like_time
from twin.decoding import MEGABYTE
from twin.errors import InputError, suggestion

MAX_FILE_MB = 256
MAX_UNPACKED_MB = 1024
MAX_ROWS = 5_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 30_000_000
HEAD_ROWS = 200  # the data must start within these

_SEPARATORS = "\t;|, "  # on a tie the earlier wins: commas and spaces also occur inside cells
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_WRAPPED = re.compile(r'"[^"]*[,;](?:[^"]|"")*"')
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class TextRow(NamedTuple):
    """The cells of one row as text, with its line in the file."""

    line: int
    cells: list[str]


def is_workbook(data: bytes) -> bool:
    """Tell whether the bytes begin like an Excel workbook, old or new."""
    return data.startswith((b"PK\x03\x04", _OLD_WORKBOOK))


def csv_rows(source: str, text: str, separator: str | None) -> list[TextRow]:
    """Split CSV into trimmed cells, without empty rows. The separator is found if it is None."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    text = _unwrapped(text)
    if separator is None:
        head = text[: 4 * MEGABYTE]
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(head, candidate))
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"{source}: set {setting('separator')} to one character, tab or space")
    last = text.rstrip("\n").rpartition("\n")[2]
    if last.count('"') % 2 and last.rpartition(separator)[2].startswith('"'):
        raise InputError(f"{source}: ends inside a quote; it seems to be cut short")
    _check_size(source, rows=text.count("\n"), cells=text.count(separator))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return _kept(source, ((reader.line_num, cells) for cells in reader))
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}; is a quote open?") from error


def _unwrapped(text: str) -> str:
    """Remove the quotes that a spreadsheet adds when it took each line for one cell."""
    head = [line for line in text[:MEGABYTE].split("\n")[:3] if line]
    if len(head) < 2 or not all(_WRAPPED.fullmatch(line) for line in head):
        return text
    lines = (
        line[1:-1].replace('""', '"') if line[:1] == '"' else line for line in text.split("\n")
    )
    return "\n".join(lines)


def _fitness(head: str, separator: str) -> tuple[bool, bool, int]:
    """Whether a separator sets a time apart, splits most lines, and splits how many alike."""
    reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
    try:
        rows = [cells for cells in islice(reader, HEAD_ROWS) if any(cells)]
    except csv.Error:
        return False, False, 0
    split = [cells for cells in rows if len(cells) > 1]
    if separator == " " or not split:
        return False, 2 * len(split) > len(rows), 0
    timed = any(_holds_time(cells) for cells in split[-3:])
    alike = max(Counter(map(len, split)).values())
    return timed and 3 * len(split) > len(rows), 2 * len(split) > len(rows), alike


def _holds_time(cells: list[str]) -> bool:
    return any(looks_like_time(cell.strip()) for cell in cells[:50])


def _kept(source: str, rows: Iterable[tuple[int, list[str]]]) -> list[TextRow]:
    kept, count = [], 0
    for line, cells in rows:
        count += len(cells)
        _check_size(source, rows=line, columns=len(cells), cells=count)
        trimmed = [cell if type(cell) is ExcelNumber else cell.strip() for cell in cells]
        if any(trimmed):
            kept.append(TextRow(line, trimmed))
    return kept


def _check_size(source: str, rows: int, cells: int, columns: int = 0) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or cells > MAX_CELLS:
        raise InputError(
            f"{source}: is beyond the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells; export a shorter span or fewer tags"
        )


def excel_rows(source: str, data: bytes, wanted: str | None) -> list[TextRow]:
    """Read the sheet `wanted` of a workbook, or else its only sheet with times in it."""
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(f"{source}: is an old or a locked Excel file; save it as .xlsx or CSV")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_UNPACKED_MB * MEGABYTE:
            raise InputError(f"{source}: unpacks to more than the limit of {MAX_UNPACKED_MB} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            return _chosen_sheet(source, data, wanted)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails anywhere in openpyxl, in any way
        raise InputError(f"{source}: is not a readable Excel workbook: {error}") from error


def _chosen_sheet(source: str, data: bytes, wanted: str | None) -> list[TextRow]:
    from openpyxl import load_workbook  # slow to import, and most files are CSV

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def rows(name: str) -> Iterator[tuple[int, list[str]]]:
        book[name].reset_dimensions()  # other programs often record them wrongly
        for line, values in enumerate(book[name].values, start=1):
            yield line, [_excel_text(value) for value in values]

    names = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        if wanted not in names:
            raise InputError(f"{source}: there is no sheet {wanted!r}{suggestion(wanted, names)}")
        return _kept(source, rows(wanted))
    timed = [
        name
        for name in names
        if sum(_holds_time(cells) for _, cells in islice(rows(name), HEAD_ROWS)) > 1
    ]
    if len(timed) > 1:
        raise InputError(
            f"{source}: several sheets hold times; "
            f"set {setting('sheet')} to one of {', '.join(timed)}"
        )
    return _kept(source, rows((timed or names)[0]))


def _excel_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return ExcelNumber(int(value) if value.is_integer() else value)
    if isinstance(value, datetime):
        # Excel keeps times as fractions of a day, so 02:00 can come back as 01:59:59.999.
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)
