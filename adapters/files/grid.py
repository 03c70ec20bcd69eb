"""Read a CSV file or an Excel sheet as rows of text, within the size limits."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime, time, timedelta
from itertools import filterfalse, islice
from typing import NamedTuple
from xml.parsers import expat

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
SMALL_TABLE = 1_000_000  # cells; a larger one must be in step with its file's size
MAX_HEADING = 1000  # characters
HEAD_ROWS = 200  # the data must start within these

_MOST_CELLS_A_BYTE = 50
_MOST_UNPACKED_A_BYTE = 100
_MOST_OTHER_TAGS = 200_000  # in a workbook, outside its rows and texts
_MOST_DEPTH = 64
_UNREAD_PARTS = re.compile(r"xl/(calcChain|pivotCache/|charts/|drawings/|media/|comments)")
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
        head = text.lstrip("\n")[: 4 * MEGABYTE]
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(head, candidate))
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"{source}: set {setting('separator')} to one character, tab or space")
    last = text.rstrip("\n").rpartition("\n")[2]
    if last.count('"') % 2 and last.rpartition(separator)[2].startswith('"'):
        raise InputError(f"{source}: ends inside a quote; it seems to be cut short")
    check_size(source, len(text), rows=text.count("\n"), cells=text.count(separator))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return _kept(source, len(text), ((reader.line_num, cells) for cells in reader))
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


def _kept(source: str, size: int, rows: Iterable[tuple[int, list[str]]]) -> list[TextRow]:
    kept: list[TextRow] = []
    count = width = 0
    for line, cells in rows:
        count, width = count + len(cells), max(width, len(cells))
        check_size(source, size, line, max(count, len(kept) * width), width)
        trimmed = [cell if type(cell) is ExcelNumber else cell.strip() for cell in cells]
        if any(trimmed):
            kept.append(TextRow(line, trimmed))
    return kept


def check_size(source: str, size: int, rows: int, cells: int, columns: int = 0) -> None:
    """Raise InputError if a table is beyond the limits, for a file of `size` bytes."""
    most_cells = min(MAX_CELLS, SMALL_TABLE + _MOST_CELLS_A_BYTE * size)
    if rows > MAX_ROWS or columns > MAX_COLUMNS or cells > most_cells:
        raise InputError(
            f"{source}: is beyond the limit of {MAX_COLUMNS:,} columns, {MAX_ROWS:,} rows and "
            f"{most_cells:,} cells; export a shorter span or fewer tags"
        )


def excel_rows(source: str, data: bytes, wanted: str | None) -> list[TextRow]:
    """Read the sheet `wanted` of a workbook, or else its only sheet with times in it."""
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(f"{source}: is an old or a locked Excel file; save it as .xlsx or CSV")
    try:
        _check_workbook(source, data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            return _chosen_sheet(source, data, wanted)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails anywhere in openpyxl, in any way
        raise InputError(f"{source}: is not a readable Excel workbook: {error}") from error


def _check_workbook(source: str, data: bytes) -> None:
    """Measure a workbook's XML as a stream, since openpyxl builds a whole row before we see it."""
    most_mb = min(MAX_UNPACKED_MB, 2 + _MOST_UNPACKED_A_BYTE * len(data) // MEGABYTE)
    outside = inside = depth = row_depth = 0

    def start(tag: str, _: object) -> None:
        nonlocal outside, inside, depth, row_depth
        depth += 1
        if row_depth:
            inside += 1
        elif tag.rpartition(":")[2] in ("row", "si"):
            row_depth, inside = depth, 0
        else:
            outside += 1
        if inside > 4 * MAX_COLUMNS or outside > _MOST_OTHER_TAGS or depth > _MOST_DEPTH:
            raise InputError(
                f"{source}: is beyond the limit of {MAX_COLUMNS:,} columns, or of "
                f"{_MOST_OTHER_TAGS:,} styles and other parts; save the sheet as CSV"
            )

    def end(_: str) -> None:
        nonlocal depth, row_depth
        depth, row_depth = depth - 1, 0 if depth == row_depth else row_depth

    def refuse(*_: object) -> None:
        raise InputError(f"{source}: has a DOCTYPE; XML that may declare entities is not read")

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > most_mb * MEGABYTE:
            raise InputError(f"{source}: unpacks to more than the limit of {most_mb} MB")
        for name in filterfalse(_UNREAD_PARTS.match, archive.namelist()):
            parser, depth, row_depth = expat.ParserCreate(), 0, 0
            parser.StartElementHandler, parser.EndElementHandler = start, end
            parser.StartDoctypeDeclHandler = refuse
            with archive.open(name) as part, suppress(expat.ExpatError):  # not all parts are XML
                parser.ParseFile(part)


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
        return _kept(source, len(data), rows(wanted))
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
    return _kept(source, len(data), rows((timed or names)[0]))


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
