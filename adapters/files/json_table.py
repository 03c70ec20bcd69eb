"""Find the table inside a JSON document, and turn it into rows of text."""

import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice
from typing import Any
from unicodedata import normalize

from adapters.files.grid import MAX_HEADING, TextRow, check_size
from adapters.files.headings import CURRENCY, UNIT
from adapters.files.layout import Source
from adapters.files.numbers import ExcelNumber
from adapters.files.stamps import split_stamp
from adapters.files.table import NotPublishedError
from twin.decoding import MEGABYTE
from twin.errors import InputError, some

MAX_MB = 32
MAX_DEPTH = 16

_MOST_LOOKED_AT = 50  # of a list's members for tables, and of the statements around a table
_UNIX_TIME = re.compile(r"[1-4][0-9]{9}([0-9]{3})?(\.0+)?")  # in seconds or ms
_BEARS_ON_TABLE = re.compile(
    rf"zon[ae]|^tz|(utc|gmt).?offset|^({UNIT.pattern}|{CURRENCY.pattern})$", re.I
)
_SAYS_END = re.compile(r"(?i)(period|interval|hour)?[ _-]?end(ing|[ _-]of[ _-]\w+)?")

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


def json_rows(source: Source, text: str) -> list[TextRow]:
    """Return what is said around the table as comments, its headings, and a row for each record.

    A record's number serves as its line.
    """
    if re.match(r"\{.*\}\n\{", text):  # a record on each line
        text = "[" + text.strip().replace("}\n", "},") + "]"
    document = parsed(source.name, text)
    path, table = _chosen_table(source, document)
    names = at_path(document, f"{path.rpartition('.')[0]}.columns")
    records = [dict(_cells(source, record)) for record in _records(source, table, names)]
    if not any(records):
        raise NotPublishedError(f"{source.name}: holds no rows")
    headings = list({heading: None for record in records for heading in record})
    check_size(source, len(text), len(records), len(headings) * len(records), len(headings))
    _spell_unix_times(records, [name] if (name := source.layout.time_column) else headings)
    said = islice(dict.fromkeys(_statements(document, path)), _MOST_LOOKED_AT)
    head = [*(TextRow(0, [f"# {line}"]) for line in said), TextRow(0, headings)]
    rows = enumerate(([each.get(name, "") for name in headings] for each in records), 1)
    return head + [TextRow(line, cells) for line, cells in rows if any(cells)]


def withheld_rows(document: Any) -> int:
    """Return how many more rows a page of results counts than it holds."""
    if not isinstance(document, dict) or not document.keys() & {"limit", "next", "offset"}:
        return 0
    total = str(document.get("total") or document.get("count"))
    held = max((len(rows) for rows in document.values() if isinstance(rows, list)), default=0)
    return max(int(total) - held, 0) if held and re.fullmatch("[0-9]{1,9}", total) else 0


def _statements(value: Any, path: str, owner: str = "", depth: int = 0) -> Iterator[str]:
    """Yield lines such as "timezone: GMT" and "units.level: ft", from around the table at `path`.

    What stands beside another table is about that one.
    """
    step, _, rest = path.partition(".")
    members = value.items() if isinstance(value, dict) else [(step, at_path(value, step))]
    for key, inner in members if depth < MAX_DEPTH else ():
        name, is_of_units = _text(key[:MAX_HEADING]), owner.casefold().endswith("units")
        if isinstance(inner, str) and _SAYS_END.fullmatch(inner):
            yield f"stamps: end ({name})"
        elif isinstance(inner, str) and inner and (is_of_units or _BEARS_ON_TABLE.search(name)):
            yield f"{'units.' * is_of_units}{name}: {_text(inner[:MAX_HEADING])}"
        elif step and key == step:
            yield from _statements(inner, rest, "", depth + 1)
        elif isinstance(inner, dict) and not any(_tables(inner).values()):
            yield from _statements(inner, "", name, depth + 1)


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


def _chosen_table(source: Source, document: Any) -> tuple[str, Any]:
    tables, path = _tables(document), source.layout.json_path
    if path is None:
        filled = [place for place, table in tables.items() if table] or [*tables][:1]
        if not filled:
            raise source.fault(f"is JSON with no table in it: {_excerpt(document)}")
        if len(filled) > 1:
            raise source.fault(f"has several tables; set `json_path` to one of {some(filled)}")
        path = filled[0]
    table = tables.get(path) or at_path(document, path)
    if not _is_table(table) and table != {}:
        others = some(tables) or f"none, but this: {_excerpt(document)}"
        raise source.fault(f"has no table at {path!r}; it has {others}")
    return path, table


def _tables(value: Any, path: str = "", depth: int = 0) -> dict[str, Any]:
    """Find the tables by their paths. A list only wraps the tables in it that are longer."""
    if not isinstance(value, dict | list) or depth > MAX_DEPTH or len(path) > MAX_HEADING:
        return {}
    members = value.items() if isinstance(value, dict) else enumerate(value[:_MOST_LOOKED_AT])
    found: dict[str, Any] = {}
    for key, inner in members:
        found |= _tables(inner, f"{path}.{key}".removeprefix("."), depth + 1)
    wraps = isinstance(value, list) and any(len(table) > len(value) for table in found.values())
    return {path: value} if _is_table(value) and not wraps else found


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


def _records(source: Source, table: Record | list[Any], names: Any) -> list[Record]:
    """List a table's records. Those that are lists may have their `names` beside the table."""
    if isinstance(table, list):
        known = dict(enumerate(map(_text, names))) if isinstance(names, list) else {}
        return [
            {known.get(k, f"column {k + 1}"): cell for k, cell in enumerate(row)}
            if isinstance(row, list)
            else row
            for row in table
        ]
    if _is_by_time(table):
        return [
            {"time": at, **(row if isinstance(row, dict) else {"value": row})}
            for at, row in table.items()
        ]
    columns = _columns(table)
    if len({len(cells) for cells in columns.values()}) > 1:
        raise source.fault(f"its lists {some(columns)} differ in length")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _cells(source: Source, record: Record, prefix: str = "") -> Iterator[tuple[str, str]]:
    if prefix.count(".") > MAX_DEPTH:
        raise source.fault(f"nests deeper than {MAX_DEPTH} levels")
    if len(prefix) > MAX_HEADING:
        raise source.fault(f"has a heading beyond the limit of {MAX_HEADING:,} characters")
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(source, value, f"{prefix}{_text(key)}.")
        elif not isinstance(value, list):
            yield prefix + _text(key), value if type(value) is ExcelNumber else _text(value)


def _text(value: object) -> str:
    """Return a value as text. JSON can spell half of a character, which is replaced."""
    text = "" if value is None else str(value)
    return normalize("NFC", text.encode(errors="replace").decode()).strip()


def _excerpt(document: Any) -> str:
    plain = document.items() if isinstance(document, dict) else ()
    words = (f"{key}: {value}" for key, value in plain if not isinstance(value, dict | list))
    return _text(", ".join(words)[:200]) or "nothing"
