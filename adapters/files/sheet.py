"""Find the header and the data among title rows, comments and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from adapters.files.csv_output import FORMULA_STARTS
from adapters.files.grid import HEAD_ROWS, Row
from adapters.files.layout import Layout
from adapters.files.numbers import is_gap, is_value
from adapters.files.stamps import looks_like_time, split_stamp
from twin.errors import InputError, suggestion

TIME_HEADING = re.compile(
    r"time|date|epoch|unix|^ts$|^_?t$|^hours?\b|^h$|zeit|datum|fecha|hora|heure|stunde", re.I
)
_UNIT = re.compile(r"[\[(].*[\])]|\S+/\S+|m|ft|bar|psi|kpa|kw|[%€$£]|°c|mm|gpm|lps|mgd|-|", re.I)


@dataclass(frozen=True)
class Sheet:
    """The data rows of a file, by column."""

    path: Path
    title: str
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]
    time_column: str

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")


def find_name(path: Path, wanted: str, names: Sequence[str]) -> str:
    """A column by its heading, in any case, with or without the unit in brackets."""
    if wanted in names:
        return wanted
    folded = wanted.strip().casefold()
    alike = [name for name in names if folded in (name.casefold(), without_unit(name).casefold())]
    if len(alike) != 1:
        raise InputError(f"{path}: there is no column {wanted!r}{suggestion(wanted, names)}")
    return alike[0]


def without_unit(heading: str) -> str:
    return re.sub(r"\s*[\[(][^\[(]*[\])]$", "", heading)


def to_sheet(path: Path, rows: list[Row], layout: Layout) -> Sheet:
    if not rows:
        raise InputError(f"{path}: is empty")
    first, position = _first_data_row(path, rows)
    title, heading = _heading(rows[:first], position)
    width = len(heading) or max(len(row.cells) for row in rows[first:])
    data = _data_rows(path, rows[first:], position, heading)
    for line, cells in data:
        if len(cells) > width and any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: has more cells than the header's {width}; "
                "a number with a decimal comma needs quotes or another separator"
            )
    cells_by_column = list(zip_longest(*(row.cells for row in data), fillvalue=""))
    cells_by_column += [("",) * len(data)] * (width - len(cells_by_column))
    names = _names(path, heading, cells_by_column[:width])
    columns = {name: cells_by_column[k] for k, name in names.items()}
    time_column = names[position]
    if layout.time_column is not None:
        time_column = find_name(path, layout.time_column, list(columns))
    return Sheet(path, title, dict(columns), [row.line for row in data], time_column)


def _first_data_row(path: Path, rows: list[Row]) -> tuple[int, int]:
    """The first row of data, and which of its cells holds the time."""
    head = rows[:HEAD_ROWS]
    timed = [(k, _time_position(row.cells)) for k, row in enumerate(head)]
    positions = Counter(position for _, position in timed if position is not None)
    if positions:
        usual = positions.most_common(1)[0][0]
        found = [k for k, position in timed if position == usual]
        # A title such as "Exported;01.01.2020" holds a time too, but a header follows it.
        headers = [k for k in range(found[0], found[-1]) if _is_header(head[k].cells, usual)]
        titled = headers and not any(
            any(map(is_value, head[k].cells)) for k in found if k < headers[0]
        )
        first = next(k for k in found if not titled or k > headers[0])
        while (
            first and any(map(is_value, head[first - 1].cells)) and _is_broken(head, first, usual)
        ):
            first -= 1
        return first, usual
    for k, row in enumerate(head[:-1]):  # times as plain numbers are known by their heading
        for position, (name, cell) in enumerate(zip(row.cells, head[k + 1].cells, strict=False)):
            if TIME_HEADING.search(name) and re.fullmatch(r"\d[\d.,]*( ?- ?\d\d?)?", cell):
                return k + 1, position
    raise InputError(
        f"{path}: no rows with a time such as 2024-01-31 13:00 were found in the first "
        f"{HEAD_ROWS} rows"
    )


def _is_broken(rows: list[Row], first: int, position: int) -> bool:
    """Whether the row above the first good one is data with a bad time, to be reported."""
    return "".join(rows[first - 1].cells[position : position + 1])[:1].isdigit()


def _time_position(cells: list[str]) -> int | None:
    timed = [k for k, cell in enumerate(cells[:50]) if looks_like_time(cell)]
    if not timed or len(cells) < 2 or cells[0].startswith("#"):
        return None
    return next((k for k in timed if split_stamp(cells[k])), timed[0])


def _is_header(cells: list[str], position: int) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and len(cells) > position and _time_position(cells) is None


def _heading(above: list[Row], position: int) -> tuple[str, list[str]]:
    """The title's text and the header's cells, with a row of units joined to the names."""
    rows = [row.cells for row in above if not re.fullmatch(r"[-=+|: ]+", "".join(row.cells))]
    wide = [k for k, cells in enumerate(rows) if any(cells[1:]) and len(cells) > position]
    plain = [k for k in wide if not rows[k][0].startswith("#")] or wide
    if not plain:
        return " ".join(" ".join(cells) for cells in rows), []
    heading = rows[plain[-1]]
    values = heading[:position] + heading[position + 1 :]
    if len(plain) > 1 and all(map(_UNIT.fullmatch, values)):
        plain.pop()
        heading = [
            f"{name} ({unit.strip('[]()')})" if unit.strip("-") else name
            for name, unit in zip_longest(rows[plain[-1]], heading, fillvalue="")
        ]
    return " ".join(" ".join(cells) for cells in rows[: plain[-1]]), heading


def _data_rows(path: Path, rows: list[Row], position: int, heading: list[str]) -> list[Row]:
    """Without comments, repeats of the header, and a footer such as "Total"."""

    def stamp(row: Row) -> str:
        return row.cells[position] if position < len(row.cells) else ""

    data = [row for row in rows if not row.cells[0].startswith("#") and row.cells != heading]
    while data and not stamp(data[-1])[:1].isdigit() and not looks_like_time(stamp(data[-1])):
        data.pop()
    if not data:
        raise InputError(f"{path}: has no rows of data")
    return data


def _names(path: Path, heading: list[str], columns: Sequence[Sequence[str]]) -> dict[int, str]:
    """A name for each column that has a heading or any content."""
    names: dict[int, str] = {}
    seen = set()
    for k, cells in enumerate(columns):
        name = " ".join(heading[k].split()) if heading else ""
        if name.startswith("'") and name[1:].startswith(FORMULA_STARTS):
            name = name[1:]  # defused when it was written
        if not name and (all(map(is_gap, cells)) or (k == 0 and _counts_rows(cells))):
            continue
        name = name or f"column {k + 1}"
        if name in seen:
            raise InputError(f"{path}: two columns are headed {name!r}; rename one")
        names[k] = name
        seen.add(name)
    return names


def _counts_rows(cells: Sequence[str]) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))
