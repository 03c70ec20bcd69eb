"""Find the table inside a JSON document, and turn it into rows of text."""

import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain, islice
from typing import Any

from adapters.files.grid import HEAD_ROWS, MAX_HEADING, TextRow, check_size
from adapters.files.headings import CURRENCY, UNIT
from adapters.files.layout import Layout, setting
from adapters.files.numbers import ExcelNumber
from adapters.files.stamps import split_stamp
from adapters.files.table import NotPublishedError
from twin.decoding import MEGABYTE
from twin.errors import InputError, some

MAX_MB = 32
MAX_DEPTH = 16

_UNIX_TIME = re.compile(r"[1-4][0-9]{9}([0-9]{3})?(\.0+)?")  # in seconds or ms
_BEARS_ON_TABLE = re.compile(
    rf"zon[ae]|^tz|(utc|gmt).?offset|stamps|convention|^({UNIT.pattern}|{CURRENCY.pattern})$", re.I
)

Record = dict[str, Any]


def is_json(text: str) -> bool:
    """Tell whether text begins like a JSON object, or like a list of objects or lists."""
    return bool(re.match(r'\s*+(?:(?://|```).*\s*)?(\{\s*["}]|\[\s*[\[{\]])', text))


def parsed(source: str, text: str) -> Any:
    """Parse JSON within the size limit. Numbers stay text, as they are spelled."""
    if len(text) > MAX_MB * MEGABYTE:
        raise InputError(f"{source}: is beyond the limit for JSON of {MAX_MB} MB")
    try:
        return json.loads(text, parse_float=ExcelNumber, parse_int=ExcelNumber, parse_constant=str)
    except RecursionError:
        raise InputError(f"{source}: nests deeper than {MAX_DEPTH} levels") from None
    except ValueError as error:
        raise InputError(f"{source}: is broken or cut short as JSON: {error}") from error


def at_path(document: Any, path: str) -> Any:
    """Return what a path of keys and positions such as "data.0.prices" leads to, or None."""
    for step in filter(None, path.split(".")):
        if isinstance(document, list) and re.fullmatch("[0-9]{1,9}", step):
            document = document[int(step)] if int(step) < len(document) else None
        else:
            document = document.get(step) if isinstance(document, dict) else None
    return document


def json_rows(source: str, text: str, layout: Layout) -> tuple[list[TextRow], str]:
    """Return a row of headings and a row for each record, and what is said around them as a title.

    A record's number serves as its line.
    """
    document = parsed(source, text)
    path = _only_table(source, document) if layout.json_path is None else layout.json_path
    table = dict(_tables(document, "")).get(path) or at_path(document, path)
    if not _is_table(table) and table != {}:
        others = some(dict(_tables(document, ""))) or f"none, but this: {_excerpt(document)}"
        raise InputError(f"{source}: has no table at {path!r}; it has {others}")
    records = [dict(_cells(source, record, "")) for record in _records(source, table)]
    if not any(records):
        raise NotPublishedError(f"{source}: holds no rows")
    headings = list({heading: None for record in records for heading in record})
    check_size(source, len(text), len(records), len(headings) * len(records), len(headings))
    _spell_unix_times(records, [layout.time_column] if layout.time_column else headings)
    rows = (
        TextRow(k, [each.get(name, "") for name in headings]) for k, each in enumerate(records, 1)
    )
    steps = list(filter(None, path.split(".")))
    around = (at_path(document, ".".join(steps[:k])) for k in range(len(steps) + 1))
    title = "\n".join(islice(dict.fromkeys(chain(*map(_statements, around))), HEAD_ROWS))
    return [TextRow(0, headings), *(row for row in rows if any(row.cells))], title


def withheld_rows(document: Any) -> int:
    """Return how many more rows a page of results counts than it holds."""
    if not isinstance(document, dict) or not document.keys() & {"limit", "next", "offset"}:
        return 0
    total = str(document.get("total") or document.get("count"))
    held = max((len(rows) for rows in document.values() if isinstance(rows, list)), default=0)
    return max(int(total) - held, 0) if held and re.fullmatch("[0-9]{1,9}", total) else 0


def _statements(envelope: Any, owner: str = "") -> Iterator[str]:
    """Yield lines such as "timezone: GMT" and "units.level: ft", which bear on the table."""
    for key, value in envelope.items() if isinstance(envelope, dict) else ():
        key, is_of_units = _text(key[:MAX_HEADING]), owner.casefold().endswith("units")
        if isinstance(value, dict) and not owner:
            yield from _statements(value, key)
        elif isinstance(value, str) and value and (is_of_units or _BEARS_ON_TABLE.search(key)):
            yield f"{'units.' * is_of_units}{key}: {_text(value[:MAX_HEADING])}"


def _spell_unix_times(records: list[dict[str, str]], headings: list[str]) -> None:
    """Write the first column that can be Unix time as dates, unless one has dates already."""
    if any(split_stamp(records[0].get(heading, "")) for heading in headings):
        return
    for heading in headings:
        if all(_UNIX_TIME.fullmatch(record.get(heading, "")) for record in records):
            for record in records:
                second = int(record[heading][:10])
                record[heading] = datetime.fromtimestamp(second, UTC).isoformat()
            return


def _only_table(source: str, document: Any) -> str:
    tables = dict(_tables(document, ""))
    if not tables:
        raise InputError(f"{source}: is JSON with no table in it: {_excerpt(document)}")
    filled = [path for path, table in tables.items() if table] or [*tables][:1]
    if len(filled) > 1:
        raise InputError(
            f"{source}: has several tables; set {setting('json_path')} to one of {some(filled)}"
        )
    return filled[0]


def _tables(value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    if _is_table(value):
        yield path, value
    elif isinstance(value, dict) and depth < MAX_DEPTH and len(path) <= MAX_HEADING:
        for key, inner in value.items():
            yield from _tables(inner, f"{path}.{key}".removeprefix("."), depth + 1)


def _is_table(value: Any) -> bool:
    if isinstance(value, dict):
        return len(_columns(value)) > 1 or _is_by_time(value)
    return isinstance(value, list) and all(isinstance(row, dict | list) for row in value)


def _columns(table: Record) -> dict[str, list[Any]]:
    return {
        name: cells
        for name, cells in table.items()
        if isinstance(cells, list) and not any(isinstance(cell, dict | list) for cell in cells)
    }


def _is_by_time(table: Record) -> bool:
    return bool(table) and all(_UNIX_TIME.fullmatch(k) or split_stamp(k) for k in table)


def _records(source: str, table: Record | list[Any]) -> list[Record]:
    if isinstance(table, list):
        return [
            row if isinstance(row, dict) else {f"column {k}": v for k, v in enumerate(row, 1)}
            for row in table
        ]
    if _is_by_time(table):
        return [
            {"time": at, **(row if isinstance(row, dict) else {"value": row})}
            for at, row in table.items()
        ]
    columns = _columns(table)
    if len({len(cells) for cells in columns.values()}) > 1:
        raise InputError(f"{source}: its lists {some(columns)} differ in length")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _cells(source: str, record: Record, prefix: str, depth: int = 0) -> Iterator[tuple[str, str]]:
    if depth > MAX_DEPTH:
        raise InputError(f"{source}: nests deeper than {MAX_DEPTH} levels")
    if len(prefix) > MAX_HEADING:
        raise InputError(f"{source}: has a heading beyond the limit of {MAX_HEADING:,} characters")
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(source, value, f"{prefix}{_text(key)}.", depth + 1)
        elif not isinstance(value, list):
            yield prefix + _text(key), value if type(value) is ExcelNumber else _text(value)


def _text(value: object) -> str:
    """Return a value as text. JSON can spell half of a character, which is replaced."""
    return "" if value is None else str(value).encode(errors="replace").decode().strip()


def _excerpt(document: Any) -> str:
    plain = document.items() if isinstance(document, dict) else ()
    words = (f"{key}: {value}" for key, value in plain if not isinstance(value, dict | list))
    return _text(", ".join(words)[:200]) or "nothing"
