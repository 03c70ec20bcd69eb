"""Arrange a file's rows as columns of data, without titles, comments and footers.

First the header and the first row of data are found. An export that gives each tag a time column of
its own is then split into blocks, and each block becomes a sheet.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise, zip_longest
from typing import NamedTuple

from adapters.files.csv_output import FORMULA_STARTS
from adapters.files.grid import HEAD_ROWS, MAX_HEADING, TextRow
from adapters.files.headings import (
    NAME,
    TIME_WORDS,
    UNIT,
    choices,
    find_name,
    is_value_heading,
    quality_kind,
    time_roles,
    unit_in,
    words_of,
)
from adapters.files.layout import Layout, setting
from adapters.files.numbers import is_gap, is_value
from adapters.files.stamps import looks_like_time, split_stamp
from adapters.files.units import are_one_unit, in_two_units, is_unit
from twin.errors import InputError

_TIME_HEADING = re.compile(
    r"time|stamp|date|epoch|unix|^ts$|^_?t$|^hours?\b|utc|^h$|zeit|datum|fecha|hora|heure|stunde",
    re.I,
)
_UNIT = re.compile(r"[\[(].*[\])]|\S+ ?/ ?\S+|-|")
_TAG_THEN_TIME = re.compile(
    r"(.*?)[ ._]*((?:time ?stamp|date ?time|time|zeitstempel|zeit|datum|date)"
    r"(?:\.?\d+)?(?:[ _]?utc)?\s*(?:[\[(].*)?)",
    re.I,
)
_HOUR_HEADING = re.compile(r"(HE?|Hour) ?\d\d?|\d\d?:\d\d( ?- ?\d\d?:\d\d)?", re.I)
SERIAL = re.compile(r"\d{5,}([.,]\d+)?")

_BOOKKEEPING = re.compile(r"\$RT_\w+\$|Number of Values:?", re.I)  # WinCC's and PI DataLink's


def is_comment(cells: list[str]) -> bool:
    """Tell whether a row is a comment. A long table's row whose tag begins with # is not."""
    if not cells[0].startswith("#"):
        return False
    is_named = re.fullmatch(r"#[^\W\d]\S*(?<!:)", cells[0]) and any(map(is_value, cells[1:]))
    return not (is_named and any(map(split_stamp, cells[1:4])))


def first_data_row(source: str, rows: list[TextRow]) -> tuple[int, int]:
    """Return the index of the first row of data, and of its cell that holds the time."""
    head = [row.cells for row in rows[:HEAD_ROWS]]
    timed = list(map(_time_position, head))
    if positions := Counter(position for position in timed if position is not None):
        usual = positions.most_common(1)[0][0]
        found = [k for k, at in enumerate(timed) if at is not None and _is_timed(head[k], usual)]
        # A title such as "Exported;01.01.2020" holds a time too, but a header follows it.
        headers = [k for k in range(found[0], found[-1]) if _is_header(head[k], usual)]
        titled = headers and not any(any(map(is_value, head[k])) for k in found if k < headers[0])
        first = next(k for k in found if not titled or k > headers[0])
        while first and _is_data_too(head[first - 1], head[first], usual):
            first -= 1
        return first, usual
    for k, cells in enumerate(head[:-1]):  # times as plain numbers are known by their heading
        for position, (name, cell) in enumerate(zip(cells, head[k + 1], strict=False)):
            is_time = _TIME_HEADING.search(name) or time_roles(name) == {"start"}
            if is_time and re.fullmatch(r"\d[\d.,]*( ?- ?\d\d?)?", cell):
                return k + 1, position
    raise InputError(
        f"{source}: no rows with a time such as 2024-01-31 13:00 were found in the first "
        f"{HEAD_ROWS} rows; if there are some, set {setting('separator')}"
    )


def _is_timed(cells: list[str], position: int) -> bool:
    return position < len(cells) and looks_like_time(cells[position])


def _is_data_too(above: list[str], below: list[str], position: int) -> bool:
    """Tell whether the row above is data with a bad time, or with only another tag's time."""
    other = _time_position(above)
    return any(map(is_value, above)) and (
        "".join(above[position : position + 1])[:1].isdigit()
        or (other is not None and _is_timed(below, other))
    )


def _time_position(cells: list[str]) -> int | None:
    timed = [k for k, cell in enumerate(cells[:50]) if looks_like_time(cell)]
    if not timed or len(cells) < 2 or is_comment(cells):
        return None
    return next((k for k in timed if split_stamp(cells[k])), timed[0])


def _is_header(cells: list[str], position: int) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and len(cells) > position and _time_position(cells) is None


def header_of(source: str, above: list[TextRow], position: int) -> tuple[str, list[str]]:
    """Return the title's text and the headings, with any row of units or tags joined to them."""
    rows = [row.cells for row in above if not re.fullmatch(r"[-=+|: ]+", "".join(row.cells))]
    wide = [k for k, cells in enumerate(rows) if any(cells[1:]) and len(cells) > position]
    plain = [k for k in wide if not rows[k][0].startswith("#")] or wide
    if not plain:
        return text_of(rows), []
    heading, below = rows[plain[-1]], rows[plain[-1] + 1 :]
    if len(plain) > 1 and _is_of_units(heading, rows[plain[-2]], position):
        plain.pop()
        pairs = zip_longest(rows[plain[-1]], heading, fillvalue="")
        heading = [_with_unit(source, name, unit.strip("[]()-")) for name, unit in pairs]
    unnamed = list(filter(is_value_heading, heading))
    if len(plain) > 1 and len(set(unnamed)) < len(unnamed):
        plain.pop()
        over: list[str] = rows[plain[-1]] + [""] * len(heading)
        tags: Iterable[str] = accumulate(over, lambda before, cell: cell or before)
        heading = [
            f"{tag} {name}".strip() if is_value_heading(name) else name
            for tag, name in zip(tags, heading, strict=False)
        ]
    return text_of(rows[: plain[-1]] + below), heading


def _is_of_units(cells: list[str], above: list[str], position: int) -> bool:
    """Tell a row of units from a header such as "time,EUR/MWh" under a title."""
    names_time = [bool(_TIME_HEADING.search(row[position])) for row in (cells, above)]
    others = cells[:position] + cells[position + 1 :]
    return names_time != [True, False] and all(_UNIT.fullmatch(c) or is_unit(c) for c in others)


def _with_unit(source: str, name: str, unit: str) -> str:
    if is_unit(unit_in(name)) and is_unit(unit):
        if not are_one_unit(unit_in(name), unit):
            raise InputError(f"{source}: {in_two_units(name, unit_in(name), unit)}")
        return name
    return f"{name} ({unit})" if unit not in ("", unit_in(name)) and not UNIT.match(unit) else name


def text_of(rows: list[list[str]]) -> str:
    """Join rows into text. Of very many rows, only the first and the last are kept."""
    kept = rows if len(rows) <= 2 * HEAD_ROWS else rows[:HEAD_ROWS] + rows[-HEAD_ROWS:]
    return "\n".join(" ".join(filter(None, cells))[:MAX_HEADING] for cells in kept)


class Block(NamedTuple):
    """The adjacent columns of one tag, in an export that gives each tag a time column."""

    cells: slice
    heading: list[str]
    position: int  # of the time, within the block


def tag_blocks(
    source: str, heading: list[str], columns: Sequence[Sequence[str]], position: int
) -> list[Block]:
    """Split the columns into a block for each tag, or into none if one time serves each row.

    `columns` hold the first rows of data, and the one at `position` holds times.
    """
    width = max(len(heading), len(columns))
    names = heading + [""] * (width - len(heading))
    filled = [[cell for cell in cells if not is_gap(cell)][:5] for cells in columns]
    filled += [[]] * (width - len(filled))
    if (
        sum(
            bool(NAME.fullmatch(n)) and not _are_values(c)
            for n, c in zip(names, filled, strict=True)
        )
        == 1
    ):
        return []  # a long table
    times = [k for k in range(width) if k == position or _holds_times(names, filled, k, position)]
    data = [
        k
        for k in range(width)
        if k not in times
        and (names[k] or filled[k])
        and not any(map(looks_like_time, filled[k][:1]))
    ]
    starts = times[:1]
    for k in times[1:]:
        if any(starts[-1] < each < k for each in data) and not _is_of_the_row(names, k, starts[0]):
            starts.append(k)
    lead = starts[0]
    if not _leading_columns_repeat(names, filled, starts, data):
        lead, starts = 0, starts if data and data[-1] > starts[-1] else starts[:-1]
    if len(starts) < 2:
        return []
    if not all(_are_alike(names, starts[0], k) for k in starts[1:]):
        raise InputError(
            f"{source}: has times in {choices(names[k] for k in starts)}. If one of these columns "
            f"applies to the whole row, set {setting('time_column')} to it. If each tag has its "
            "own time column, give those columns matching headings"
        )
    edges = [0, *(k - lead for k in starts[1:]), width]
    return [
        _named(Block(slice(first, after), names[first:after], k - first), first)
        for k, (first, after) in zip(starts, pairwise(edges), strict=True)
    ]


def _are_values(cells: list[str]) -> bool:
    return all(map(is_value, cells))


def _holds_times(names: list[str], filled: list[list[str]], k: int, position: int) -> bool:
    is_so_headed = bool(TIME_WORDS.intersection(words_of(names[k])))
    if not filled[k]:  # a tag with nothing to show
        return is_so_headed and filled[k + 1 : k + 2] == [[]]
    cell, model = filled[k][0], next(iter(filled[position]), "")
    if SERIAL.fullmatch(cell):
        return is_so_headed and bool(SERIAL.fullmatch(model))
    return looks_like_time(cell) and bool(split_stamp(cell)) == bool(split_stamp(model))


def _is_of_the_row(names: list[str], k: int, first: int) -> bool:
    """Tell whether a further time is the whole row's, as the end of its period is."""
    words, usual = (set(words_of(names[each])) - TIME_WORDS for each in (k, first))
    return bool(words) and words != usual and "other" not in time_roles(names[k])


def _leading_columns_repeat(
    names: list[str], filled: list[list[str]], starts: list[int], data: list[int]
) -> bool:
    """Whether each tag's name or value stands before its time."""
    lead = starts[0]
    if not lead or any(after - k <= lead for k, after in pairwise(starts)):
        return False
    if names[0] and all(names[k - lead] == names[0] for k in starts):
        return True
    return 0 in data and data[-1] < starts[-1] and _are_values(filled[0])


def _are_alike(names: list[str], first: int, other: int) -> bool:
    words = [set(words_of(names[k])) for k in (first, other)]
    return words[0] & TIME_WORDS == words[1] & TIME_WORDS


def _named(block: Block, offset: int) -> Block:
    """Move a tag's name over its values, since over its times it could be taken for a zone."""
    heading, over_time = list(block.heading), block.heading[block.position]
    if split := _TAG_THEN_TIME.fullmatch(over_time):
        tag, time = split[1], split[2]
    else:
        has_time_word = TIME_WORDS.intersection(words_of(over_time))
        tag, time = ("", over_time) if has_time_word else (over_time, "time")
    others = [k for k in range(len(heading)) if k != block.position]
    if not any(heading[k] for k in others):
        heading[others[0]] = tag or f"column {offset + others[0] + 1}"
    elif tag:
        heading = [f"{tag} {name}" if is_value_heading(name) else name for name in heading]
    if any(heading[k].startswith(tag) for k in others):
        heading[block.position] = time
    return block._replace(heading=heading)


@dataclass(frozen=True)
class Sheet:
    """The columns of text that share one time column, with the prose around them."""

    source: str
    title: str
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]
    time_column: str
    notes: str = ""
    """The rest of the file's prose: comments and the footer."""
    questions: dict[str, str] = field(default_factory=dict)
    """What the reader had to guess, by the setting that would settle it. Such a file is refused."""

    def cells_under(self, heading: re.Pattern[str]) -> Sequence[str]:
        """Return the first column with such a heading, or no cells."""
        return next((cells for name, cells in self.columns.items() if heading.fullmatch(name)), ())

    def ask(self, question: str, row: int | None = None) -> None:
        """Note that a setting is missing. Reading goes on, so that all are named at once."""
        place = self.source if row is None else f"{self.source}, line {self.lines[row]}"
        key = re.search(r"; set (\w+)", question)
        self.questions.setdefault(key[1] if key else question, f"{place}: {question}")

    def fault(self, row: int, cause: str) -> InputError:
        """Build an error that names the file and the line of this row."""
        return InputError(f"{self.source}, line {self.lines[row]}: {cause}")


def to_sheets(source: str, rows: list[TextRow], layout: Layout) -> list[Sheet]:
    """Arrange rows as one sheet, or as a sheet for each tag if each has a time column."""
    rows = [row for row in rows if not _BOOKKEEPING.fullmatch(row.cells[0])]
    if not rows:
        raise InputError(f"{source}: is empty")
    rows = _with_hours_down(_with_dates(rows))
    first, position = first_data_row(source, rows)
    title, heading = header_of(source, rows[:first], position)
    if any(len(cell) > MAX_HEADING for cell in heading):
        raise InputError(f"{source}: has a heading beyond the limit of {MAX_HEADING:,} characters")
    comments = [row.cells for row in rows if is_comment(row.cells)]
    data = [row for row in rows[first:] if not is_comment(row.cells) and row.cells != heading]
    sample = list(zip_longest(*(row.cells for row in data[:HEAD_ROWS]), fillvalue=""))
    is_shared = layout.time_column is not None or position >= len(sample)
    blocks = [] if is_shared else tag_blocks(source, heading, sample, position)
    if not blocks:
        return [
            _sheet(source, title, comments, data, Block(slice(None), heading, position), layout)
        ]
    sheets = []
    comments.append(sorted({b.heading[b.position] for b in blocks}))  # one may name the zone
    for block in blocks:
        cells = block.cells if block is not blocks[-1] else slice(block.cells.start, None)
        own = [
            TextRow(line, part) for line, all_ in data if not all(map(is_gap, part := all_[cells]))
        ]
        if own:
            sheets.append(_sheet(source, title, comments, own, block, layout))
    return sheets


def _with_dates(rows: list[TextRow]) -> list[TextRow]:
    """Join adjacent columns of the year, the month and the day into one of dates."""
    wanted = [frozenset({role}) for role in ("year", "month", "day")]
    for k, (line, heading) in enumerate(rows[:HEAD_ROWS]):
        if any(map(split_stamp, heading[:50])):
            break
        roles = [time_roles(cell[:MAX_HEADING]) for cell in heading[:10]]
        places = [roles.index(role) for role in wanted if role in roles]
        if len(places) == 3 and max(places) - (first := min(places)) == 2:
            dated = [*rows[:k], TextRow(line, [*heading[:first], "date", *heading[first + 3 :]])]
            for line, cells in rows[k + 1 :]:
                day = "-".join(filter(None, (part for p in places for part in cells[p : p + 1])))
                dated.append(TextRow(line, [*cells[:first], day, *cells[first + 3 :]]))
            return dated
    return rows


def _with_hours_down(rows: list[TextRow]) -> list[TextRow]:
    """Turn a table with a row for each day and a column for each hour into one with a row each."""
    for k, (line, heading) in enumerate(rows[:HEAD_ROWS]):
        if any(map(split_stamp, heading[:50])):
            break
        hours = [place for place, cell in enumerate(heading) if _HOUR_HEADING.fullmatch(cell)]
        below = (split_stamp(cell) for row in rows[k + 1 : k + 2] for cell in row.cells[:10])
        if len(hours) >= 23 and [parts[1] for parts in below if parts] == [""]:
            tall = [*rows[:k], TextRow(line, [*heading[: hours[0]], "hour", "value"])]
            for line, cells in rows[k + 1 :]:
                filled = [place for place in hours if "".join(cells[place : place + 1])]
                tall += (TextRow(line, [*cells[: hours[0]], heading[p], cells[p]]) for p in filled)
            return tall
    return rows


def _sheet(
    source: str,
    title: str,
    notes: list[list[str]],
    rows: list[TextRow],
    block: Block,
    layout: Layout,
) -> Sheet:
    count = len(rows)
    while count and _is_footer(rows[count - 1].cells, block.position):
        count -= 1
    if not count:
        raise InputError(f"{source}: has no rows of data")
    data, footer = rows[:count], [row.cells for row in rows[count:]]
    width = len(block.heading) or max(len(row.cells) for row in data)
    for line, cells in data:
        if len(cells) > width and any(cells[width:]):
            raise InputError(
                f"{source}, line {line}: has more cells than the header's {width}; a number with "
                f"a decimal comma needs quotes or another {setting('separator')}"
            )
    cells_by_column = list(zip_longest(*(row.cells for row in data), fillvalue=""))
    cells_by_column += [("",) * len(data)] * (width - len(cells_by_column))
    names = _names(source, block, cells_by_column[:width])
    columns: dict[str, Sequence[str]] = {name: cells_by_column[k] for k, name in names.items()}
    time_column = names[block.position]
    if layout.time_column is not None:
        time_column = find_name(source, layout.time_column, list(columns))
    lines = [row.line for row in data]
    return Sheet(source, title, columns, lines, time_column, text_of([*notes, *footer]))


def _is_footer(cells: list[str], position: int) -> bool:
    stamp = cells[position] if position < len(cells) else ""
    return not stamp[:1].isdigit() and not looks_like_time(stamp)


def _names(source: str, block: Block, columns: Sequence[Sequence[str]]) -> dict[int, str]:
    """A name for each column that has a heading or any content."""
    headings = [" ".join(cell.split()) for cell in block.heading] or [""] * len(columns)
    plain = [re.sub(r"\.\d+$", "", name) for name in headings]  # pandas numbers the repeats
    counts, names, seen, judged = Counter(plain), {}, set(), ""
    for k, (name, cells) in enumerate(zip(headings, columns, strict=True)):
        if name.startswith("'") and name[1:].startswith(FORMULA_STARTS):
            name = name[1:]  # defused when it was written
        is_spare = not name and (all(map(is_gap, cells)) or (k == 0 and _counts_rows(cells)))
        if is_spare and k != block.position:
            continue
        if counts[plain[k]] > 1 and quality_kind(plain[k]):
            name = f"{judged} {plain[k]}"  # each is that of the column before it
        else:
            judged = name = name or f"column {(block.cells.start or 0) + k + 1}"
        if name in seen:
            raise InputError(f"{source}: two columns are headed {name!r}; rename one")
        names[k] = name
        seen.add(name)
    return names


def _counts_rows(cells: Sequence[str]) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))
