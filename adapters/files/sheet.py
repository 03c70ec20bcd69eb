"""Arrange a file's rows as columns of data, without titles, comments and footers.

First the header and the first row of data are found. An export that gives each tag a time column of
its own is then split into blocks, and each block becomes a sheet.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, takewhile, zip_longest
from typing import NamedTuple

from adapters.files.csv_output import FORMULA_STARTS
from adapters.files.grid import HEAD_ROWS, MAX_HEADING, TextRow
from adapters.files.headings import (
    NAME,
    NOTE,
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
from adapters.files.layout import Source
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
_HOUR_HEADING = re.compile(r"(HE?|Hour)? ?\d\d?|\d\d?:\d\d( ?- ?\d\d?:\d\d)?", re.I)
SERIAL = re.compile(r"\d{5,}([.,]\d+)?")

_BOOKKEEPING = re.compile(r"\$RT_\w+\$|Number of Values:?", re.I)  # WinCC's and PI DataLink's


@dataclass(frozen=True)
class Sheet:
    """The columns of text that share one time column, with the prose around them."""

    source: Source
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]
    time_column: str
    title: str = ""
    notes: str = ""
    """The rest of the file's prose: comments and the footer."""

    def of_rows(self, rows: Sequence[int]) -> "Sheet":
        """Return the sheet with only these rows."""
        if len(rows) == len(self.lines):
            return self
        columns = {name: [cells[k] for k in rows] for name, cells in self.columns.items()}
        return replace(self, columns={**columns}, lines=[self.lines[k] for k in rows])

    def ask(self, question: str, row: int | None = None) -> None:
        """Note that a setting is missing, as this row shows."""
        self.source.ask(question, None if row is None else self.lines[row])

    def fault(self, cause: str, row: int) -> InputError:
        """Build an error that names the file and the line of this row."""
        return self.source.fault(cause, self.lines[row])


def to_sheets(source: Source, rows: list[TextRow]) -> list[Sheet]:
    """Arrange rows as one sheet, or as a sheet for each tag if each has a time column."""
    rows = [row for row in rows if not _BOOKKEEPING.fullmatch(row.cells[0])]
    if not rows:
        raise source.fault("is empty")
    rows = _with_hours_down(_with_dates(rows))
    first, position = _first_data_row(source, rows)
    title, heading = _header_of(source, rows[:first], position)
    if any(len(cell) > MAX_HEADING for cell in heading):
        raise source.fault(f"has a heading beyond the limit of {MAX_HEADING:,} characters")
    comments = [row.cells for row in rows if _is_comment(row.cells)]
    data = [row for row in rows[first:] if not _is_comment(row.cells) and row.cells != heading]
    sample = list(zip_longest(*(row.cells for row in data[:HEAD_ROWS]), fillvalue=""))
    is_shared = source.layout.time_column is not None or position >= len(sample)
    blocks = [] if is_shared else _tag_blocks(source, heading, sample, position)
    comments.append(sorted({b.heading[b.position] for b in blocks}))  # one may name the zone
    around = Sheet(source, {}, (), "", title, _text_of(comments))
    if not blocks:
        return [_sheet(around, data, Block(slice(None), heading, position))]
    sheets = []
    for block in blocks:
        parts = (TextRow(line, cells[block.cells]) for line, cells in data)
        if own := [row for row in parts if not all(map(is_gap, row.cells))]:
            sheets.append(_sheet(around, own, block))
    return sheets


def _at(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""


def _is_comment(cells: list[str]) -> bool:
    """Tell whether a row is a comment. A long table's row whose tag begins with # is not."""
    if not cells[0].startswith("#"):
        return False
    is_named = re.fullmatch(r"#[^\W\d]\S*(?<!:)", cells[0]) and any(map(is_value, cells[1:]))
    return not (is_named and any(map(split_stamp, cells[1:4])))


def _first_data_row(source: Source, rows: list[TextRow]) -> tuple[int, int]:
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
    raise source.fault(
        f"no rows with a time such as 2024-01-31 13:00 were found in the first {HEAD_ROWS} rows, "
        f"the last of which has the cells {choices(head[-1][:4])}; spell the times so, or if the "
        "cells are not split there, set `separator`"
    )


def _is_timed(cells: list[str], position: int) -> bool:
    return looks_like_time(_at(cells, position))


def _is_data_too(above: list[str], below: list[str], position: int) -> bool:
    """Tell whether the row above is data with a bad time, or with only another tag's time."""
    is_others = (other := _time_position(above)) is not None and _is_timed(below, other)
    return any(map(is_value, above)) and (is_others or _at(above, position)[:1].isdigit())


def _time_position(cells: list[str]) -> int | None:
    timed = [k for k, cell in enumerate(cells[:50]) if looks_like_time(cell)]
    if not timed or len(cells) < 2 or _is_comment(cells):
        return None
    return next((k for k in timed if split_stamp(cells[k])), timed[0])


def _is_header(cells: list[str], position: int) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and len(cells) > position and _time_position(cells) is None


def _header_of(source: Source, above: list[TextRow], position: int) -> tuple[str, list[str]]:
    """Return the title's text and the headings, with any row of units or tags joined to them."""
    rows = [row.cells for row in above if not re.fullmatch(r"[-=+|: ]+", "".join(row.cells))]
    wide = [k for k, cells in enumerate(rows) if any(cells[1:]) and len(cells) > position]
    plain = [k for k in wide if rows[k][0][:1] != "#" and not NOTE.fullmatch(rows[k][position])]
    if not (plain := plain or wide):
        return _text_of(rows), []
    below = rows[plain[-1] + 1 :]
    if len(plain) > 1 and _is_of_units(rows[plain[-1]], rows[plain[-2]], position):
        units = rows[plain.pop()]
    else:  # with one unit only, such a row is a title
        labelled = (rows[k] for k in plain[:-1] if UNIT.fullmatch(rows[k][position].rstrip(":")))
        units = next((cells for cells in labelled if sum(map(is_unit, cells)) > 1), [])
    pairs = zip_longest(rows[plain[-1]], units, fillvalue="")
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
    return _text_of(rows[: plain[-1]] + below), heading


def _is_of_units(cells: list[str], above: list[str], position: int) -> bool:
    """Tell a row of units from a header such as "time,EUR/MWh" under a title."""
    names_time = [bool(_TIME_HEADING.search(row[position])) for row in (cells, above)]
    others = cells[:position] + cells[position + 1 :]
    return names_time != [True, False] and all(_UNIT.fullmatch(c) or is_unit(c) for c in others)


def _with_unit(source: Source, name: str, unit: str) -> str:
    if is_unit(unit_in(name)) and is_unit(unit):
        if not are_one_unit(unit_in(name), unit):
            raise source.fault(in_two_units(name, unit_in(name), unit))
        return name
    return f"{name} ({unit})" if unit not in ("", unit_in(name)) and not UNIT.match(unit) else name


def _text_of(rows: list[list[str]]) -> str:
    """Join rows into text. Of very many rows, only the first and the last are kept."""
    kept = rows if len(rows) <= 2 * HEAD_ROWS else rows[:HEAD_ROWS] + rows[-HEAD_ROWS:]
    return "\n".join(" ".join(filter(None, cells))[:MAX_HEADING] for cells in kept)


class Block(NamedTuple):
    """The adjacent columns of one tag, in an export that gives each tag a time column."""

    cells: slice
    heading: list[str]
    position: int  # of the time, within the block


def _tag_blocks(
    source: Source, heading: list[str], columns: Sequence[Sequence[str]], position: int
) -> list[Block]:
    """Split the columns into a block for each tag, or into none if one time serves each row.

    `columns` hold the first rows of data, and the one at `position` holds times.
    """
    width = max(len(heading), len(columns))
    names = heading + [""] * (width - len(heading))
    filled = [[cell for cell in cells if not is_gap(cell)][:5] for cells in columns]
    filled += [[]] * (width - len(filled))
    if (
        sum(bool(NAME.fullmatch(n)) and not _are_values(filled[k]) for k, n in enumerate(names))
        == 1
    ):
        return []  # a long table
    times = [k for k in range(width) if k == position or _holds_times(names, filled, k, position)]
    others = (k for k in range(width) if k not in times and (names[k] or filled[k]))
    data = [k for k in others if not _is_timed(filled[k], 0)]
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
        raise source.fault(
            f"has times in {choices(names[k] for k in starts)}. If one of these columns applies to "
            "the whole row, set `time_column` to it. If each tag has its own time column, give "
            "those columns matching headings"
        )
    firsts = [0, *(k - lead for k in starts[1:])]
    return [
        _named(Block(slice(first, after), names[first:after], k - first))
        for k, first, after in zip(starts, firsts, [*firsts[1:], None], strict=True)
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


def _named(block: Block) -> Block:
    """Move a tag's name over its values, since over its times it could be taken for a zone."""
    heading, over_time = list(block.heading), block.heading[block.position]
    if split := _TAG_THEN_TIME.fullmatch(over_time):
        tag, time = split[1], split[2]
    else:
        has_time_word = TIME_WORDS.intersection(words_of(over_time))
        tag, time = ("", over_time) if has_time_word else (over_time, "time")
    others = [k for k in range(len(heading)) if k != block.position]
    if not any(heading[k] for k in others):
        heading[others[0]] = tag or f"column {block.cells.start + others[0] + 1}"
    elif tag:
        heading = [f"{tag} {name}" if is_value_heading(name) else name for name in heading]
    if any(heading[k].startswith(tag) for k in others):
        heading[block.position] = time
    return block._replace(heading=heading)


def _possible_headers(rows: list[TextRow]) -> Iterator[tuple[int, TextRow]]:
    undated = takewhile(lambda row: not any(map(split_stamp, row.cells[:50])), rows[:HEAD_ROWS])
    return enumerate(undated)


def _with_dates(rows: list[TextRow]) -> list[TextRow]:
    """Join adjacent columns of the year, the month and the day into one of dates."""
    wanted = [frozenset({role}) for role in ("year", "month", "day")]
    for k, (line, heading) in _possible_headers(rows):
        roles = [time_roles(cell[:MAX_HEADING]) for cell in heading[:10]]
        places = [roles.index(role) for role in wanted if role in roles]
        if len(places) == 3 and max(places) - (first := min(places)) == 2:
            dated = [*rows[:k], TextRow(line, [*heading[:first], "date", *heading[first + 3 :]])]
            for line, cells in rows[k + 1 :]:
                day = "-".join(filter(None, (_at(cells, place) for place in places)))
                dated.append(TextRow(line, [*cells[:first], day, *cells[first + 3 :]]))
            return dated
    return rows


def _with_hours_down(rows: list[TextRow]) -> list[TextRow]:
    """Turn a table with a row for each day and a column for each hour into one with a row each."""
    for k, (line, heading) in _possible_headers(rows):
        hours = [place for place, cell in enumerate(heading) if _HOUR_HEADING.fullmatch(cell)]
        numbers = [int(cell) for cell in heading if re.fullmatch("[0-9]{1,3}", cell)]
        are_tags = numbers and (len(numbers) not in (24, 25, 48, 96) or max(numbers) > len(numbers))
        below = (split_stamp(cell) for row in rows[k + 1 : k + 2] for cell in row.cells[:10])
        if len(hours) >= 23 and not are_tags and [parts[1] for parts in below if parts] == [""]:
            tall = [*rows[:k], TextRow(line, [*heading[: hours[0]], "hour", "value"])]
            for line, cells in rows[k + 1 :]:
                filled = [place for place in hours if _at(cells, place)]
                tall += (TextRow(line, [*cells[: hours[0]], heading[p], cells[p]]) for p in filled)
            return tall
    return rows


def _sheet(around: Sheet, rows: list[TextRow], block: Block) -> Sheet:
    """Fill a sheet that has only the prose `around` the data with the rows of a block."""
    source, count = around.source, len(rows)
    while count and _is_footer(_at(rows[count - 1].cells, block.position)):
        count -= 1
    if not count:
        raise source.fault("has no rows of data")
    lines, data = zip(*rows[:count], strict=True)
    width = len(block.heading) or max(map(len, data))
    if line := next((line for line, cells in rows[:count] if any(cells[width:])), None):
        raise source.fault(
            f"has more cells than the header's {width}; a number with a decimal comma needs quotes "
            "or another `separator`",
            line,
        )
    cells_by_column = list(zip_longest(*data, fillvalue=""))
    cells_by_column += [("",) * count] * (width - len(cells_by_column))
    names = _names(source, block, cells_by_column[:width])
    columns: dict[str, Sequence[str]] = {name: cells_by_column[k] for k, name in names.items()}
    time = find_name(source.name, source.layout.time_column or names[block.position], list(columns))
    notes = f"{around.notes}\n{_text_of([row.cells for row in rows[count:]])}"
    return Sheet(source, columns, lines, time, around.title, notes)


def _is_footer(stamp: str) -> bool:
    return not stamp[:1].isdigit() and not looks_like_time(stamp)


def _names(source: Source, block: Block, columns: Sequence[Sequence[str]]) -> dict[int, str]:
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
        if counts[plain[k]] > 1 and (quality_kind(plain[k]) or UNIT.fullmatch(plain[k])):
            name = f"{judged} {plain[k]}"  # each is that of the column before it
        else:
            judged = name = name or f"column {(block.cells.start or 0) + k + 1}"
        if name in seen:
            raise source.fault(f"two columns are headed {name!r}; rename one")
        names[k] = name
        seen.add(name)
    return names


def _counts_rows(cells: Sequence[str]) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))
