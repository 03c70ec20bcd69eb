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
from typing import Any, NamedTuple
from unicodedata import normalize
from xml.parsers import expat

from adapters.files.layout import Source
from adapters.files.numbers import ExcelNumber
from adapters.files.stamps import looks_like_time
from adapters.files.units import is_unit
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
_NOT_OF_A_UNIT = re.compile(r'\[\$|-\w*\]|\[\w+\]|[_*].|[#0.,?"\\\]]|;.*')  # in a cell's format
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class TextRow(NamedTuple):
    """The cells of one row as text, with its line in the file."""

    line: int
    cells: list[str]


def is_workbook(data: bytes) -> bool:
    """Tell whether the bytes begin like an Excel workbook, old or new."""
    return data.startswith((b"PK\x03\x04", _OLD_WORKBOOK))


def csv_rows(source: Source, text: str) -> list[TextRow]:
    """Split CSV into trimmed cells, without empty rows. The separator is found, unless set."""
    separator = source.layout.separator
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    text = _unwrapped(normalize("NFC", text))
    if separator is None:
        head = text.lstrip("\n")[: 4 * MEGABYTE]
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(head, candidate))
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise source.fault("set `separator` to one character, tab or space")
    last = text.rstrip("\n").rpartition("\n")[2]
    if last.count('"') % 2 and last.rpartition(separator)[2].startswith('"'):
        raise source.fault("ends inside a quote; it seems to be cut short")
    check_size(source, len(text), rows=text.count("\n"), cells=text.count(separator))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = (TextRow(reader.line_num, list(map(str.strip, cells))) for cells in reader)
    try:
        return _kept(source, len(text), rows)
    except csv.Error as error:
        raise source.fault(f"{error}; is a quote open?", reader.line_num) from error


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


def _kept(source: Source, size: int, rows: Iterable[TextRow]) -> list[TextRow]:
    kept: list[TextRow] = []
    count = width = 0
    for row in rows:
        count, width = count + len(row.cells), max(width, len(row.cells))
        check_size(source, size, row.line, max(count, len(kept) * width), width)
        if any(row.cells):
            kept.append(row)
    return kept


def check_size(source: Source, size: int, rows: int, cells: int, columns: int = 0) -> None:
    """Raise InputError if a table is beyond the limits, for a file of `size` bytes."""
    most_cells = min(MAX_CELLS, SMALL_TABLE + _MOST_CELLS_A_BYTE * size)
    if rows > MAX_ROWS or columns > MAX_COLUMNS or cells > most_cells:
        raise source.fault(
            f"is beyond the limit of {MAX_COLUMNS:,} columns, {MAX_ROWS:,} rows and "
            f"{most_cells:,} cells; export a shorter span or fewer tags"
        )


def excel_rows(source: Source, data: bytes) -> list[TextRow]:
    """Read the sheet of a workbook that is set, or else its only sheet with times in it."""
    if data.startswith(_OLD_WORKBOOK):
        raise source.fault("is an old or a locked Excel file; save it as .xlsx or CSV")
    try:
        _check_workbook(source, data)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            return _chosen_sheet(source, data)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails anywhere in openpyxl, in any way
        raise source.fault(f"is not a readable Excel workbook: {error}") from error


def _check_workbook(source: Source, data: bytes) -> None:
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
            raise source.fault(
                f"is beyond the limit of {MAX_COLUMNS:,} columns, or of "
                f"{_MOST_OTHER_TAGS:,} styles and other parts; save the sheet as CSV"
            )

    def end(_: str) -> None:
        nonlocal depth, row_depth
        depth, row_depth = depth - 1, 0 if depth == row_depth else row_depth

    def refuse(*_: object) -> None:
        raise source.fault("has a DOCTYPE; XML that may declare entities is not read")

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > most_mb * MEGABYTE:
            raise source.fault(f"unpacks to more than the limit of {most_mb} MB")
        for name in filterfalse(_UNREAD_PARTS.match, archive.namelist()):
            parser, depth, row_depth = expat.ParserCreate(), 0, 0
            parser.StartElementHandler, parser.EndElementHandler = start, end
            parser.StartDoctypeDeclHandler = refuse
            with archive.open(name) as part, suppress(expat.ExpatError):  # not all parts are XML
                parser.ParseFile(part)


def _chosen_sheet(source: Source, data: bytes) -> list[TextRow]:
    from openpyxl import load_workbook  # slow to import, and most files are CSV

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def rows(name: str) -> Iterator[TextRow]:
        book[name].reset_dimensions()  # other programs often record them wrongly
        for line, cells in enumerate(book[name].rows, start=1):
            yield TextRow(line, list(map(_excel_text, cells)))

    def has_times(name: str) -> bool:
        return sum(_holds_time(row.cells) for row in islice(rows(name), HEAD_ROWS)) > 1

    names, wanted = [sheet.title for sheet in book.worksheets], source.layout.sheet
    fitting = [wanted] if wanted else list(filter(has_times, names)) or names[:1]
    if len(fitting) > 1:
        raise source.fault(f"several sheets hold times; set `sheet` to one of {', '.join(fitting)}")
    if fitting[0] not in names:
        raise source.fault(f"there is no sheet {wanted!r}{suggestion(fitting[0], names)}")
    return _kept(source, len(data), rows(fitting[0]))


def _excel_text(cell: Any) -> str:
    """Spell a cell's value, and a number with the unit that its format shows."""
    if (value := cell.value) is None:
        return ""
    if type(value) in (int, float):
        unit = _NOT_OF_A_UNIT.sub("", cell.number_format).strip()
        number = round(100 * value, 12) if re.match(r"[#0.,]+ ?%", cell.number_format) else value
        return ExcelNumber(str(number).removesuffix(".0") + f" {unit}" * is_unit(unit))
    if isinstance(value, datetime):
        # Excel keeps times as fractions of a day, so 02:00 can come back as 01:59:59.999.
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return normalize("NFC", str(value)).strip()
