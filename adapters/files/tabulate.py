"""Turn the sheets of a wide or a long table into series, in order of time with each time once."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, tzinfo
from itertools import pairwise
from unicodedata import normalize

import numpy as np
import pandas as pd

from adapters.files.grid import MAX_CELLS, SMALL_TABLE
from adapters.files.headings import (
    ABOUT_VALUES,
    CURRENCY,
    NAME,
    choices,
    find_name,
    folded,
    quality_kind,
    spellings,
    unit_in,
    value_headings,
)
from adapters.files.layout import NO_COLUMN, Layout, setting
from adapters.files.numbers import is_gap
from adapters.files.quality import ask_of_hidden_marks, screened
from adapters.files.sheet import Sheet
from adapters.files.stamps import looks_like_time
from adapters.files.table import MissingSettingsError, NotPublishedError, SeriesTable
from adapters.files.time_axis import Rows, TimeAxis, read_axis
from adapters.files.values import (
    decimal_mark,
    hides_numbers,
    in_one_unit,
    is_text,
    not_a_number,
    numbers_in,
    units_in,
)
from twin.errors import InputError, some

MAX_SERIES = 10_000
MAX_SLOTS = 4 * MAX_CELLS  # series times distinct times

_MOST_SLOTS_A_VALUE = 1000
_MOST_NAMED = 8
_EVEN_SHARE = 0.8
_TITLED_UNIT = re.compile(r"(?im)^#? ?(?:units?|einheit)(?:\.(.+?))?[:= ]+(\S+(?: / \S+)?)$")
_NUMBERED = re.compile(r"tag.*|.+id", re.I)

_SUNDAY = 6
_MONTHS_WHEN_CLOCKS_GO_BACK = (4, 10, 11)


@dataclass(frozen=True)
class _Part:
    """A sheet, and what each of its columns is for."""

    sheet: Sheet
    axis: TimeAxis
    names: str | None
    numeric: list[str]
    texts: list[str]


@dataclass
class _Found:
    frames: list[pd.DataFrame] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    currencies: dict[str, str] = field(default_factory=dict)
    ends_s: dict[str, pd.Series] = field(default_factory=dict)
    broken: dict[str, str] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)


def tabulate(
    sheets: Sequence[Sheet],
    layout: Layout,
    local_zone: tzinfo,
    first_day: date | None = None,
    wanted: Collection[str] | None = None,
) -> SeriesTable:
    """Read the series of a file's sheets into one table.

    The arguments are those of `read_series`. Raises MissingSettingsError, with all the questions
    that the file raises, if anything had to be guessed.
    """
    table, found = None, _Found()
    try:
        parts = [_part(sheet, layout, local_zone, first_day, wanted or ()) for sheet in sheets]
        decimal = decimal_mark([(part.sheet, part.numeric) for part in parts], layout)
        for part in parts:
            _read(part, decimal, layout, wanted, found)
        table = _table(parts, found)
    except InputError:
        if not (found.broken or any(sheet.questions for sheet in sheets)):
            raise  # otherwise it may come of a guess
    asked = {key: words for sheet in sheets for key, words in sheet.questions.items()}
    broken = list(found.broken.values())[:_MOST_NAMED] if wanted is None or not table else []
    if asked or broken or not table:
        raise MissingSettingsError("\n".join([*asked.values(), *broken]), table)
    return table


def _table(parts: list[_Part], found: _Found) -> SeriesTable:
    first = parts[0]
    source, read = first.sheet.source, first.axis.read
    if not any(frame.notna().any(axis=None) for frame in found.frames):
        text = "".join(
            f"; {cause.removeprefix(f'{source}, ')}" for cause in [*found.texts.values()][:1]
        )
        refusal = InputError if text else NotPublishedError
        raise refusal(f"{source}: has times but no values{text}")
    return SeriesTable(
        source,
        side_by_side(source, found.frames),
        " ".join([*(word for part in parts for word in _caption(part)), first.sheet.title]),
        found.units,
        found.currencies,
        found.ends_s,
        some(dict.fromkeys(str(zone) for part in parts for zone in part.axis.zones)),
        choices(dict.fromkeys(read.used)) + ", as the ends of periods" * read.marks_ends,
        found.texts | found.broken,
    )


def side_by_side(source: str, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join frames on all of their times. Raises InputError if two columns share a name."""
    names = Counter(name for frame in frames for name in frame)
    if len(frames) == 1:
        return frames[0]
    if (commonest := names.most_common(1)[0])[1] > 1:
        raise InputError(f"{source}: two columns are headed {commonest[0]!r}; rename one")
    times = np.unique(np.concatenate([frame.index.as_unit("us").asi8 for frame in frames]))
    _check_slots(source, len(names) * len(times), sum(frame.size for frame in frames))
    index = pd.DatetimeIndex(times.astype("datetime64[us]"), tz="UTC")
    return pd.concat([frame.reindex(index) for frame in frames], axis=1)


def _check_slots(source: str, slots: int, values: int) -> None:
    if slots > min(MAX_SLOTS, SMALL_TABLE + _MOST_SLOTS_A_VALUE * values):
        raise InputError(f"{source}: is beyond the limit of series times distinct times; split it")


def _part(
    sheet: Sheet, layout: Layout, zone: tzinfo, first_day: date | None, wanted: Collection[str]
) -> _Part:
    axis = read_axis(sheet, layout, zone, first_day)
    count = len(sheet.columns)
    sheet = screened(sheet, [n for n in sheet.columns if n not in axis.read.used], layout, wanted)
    others = [name for name in sheet.columns if name not in axis.read.used]
    texts = [name for name in others if is_text(name, sheet.columns[name], layout)]
    sheet = replace(sheet, columns=sheet.columns | {n: _composed(sheet.columns[n]) for n in texts})
    names = name_column(sheet, layout, axis, others, texts)
    texts = [n for n in texts if n == names or not hides_numbers(n, sheet.columns[n])]
    numeric = [name for name in others if name not in texts and name != names]
    is_judged = layout.quality_column is not None or len(sheet.columns) < count
    if names and not is_judged:
        shown = value_headings(numeric) or numeric
        ask_of_hidden_marks(sheet, names, [n for n in others if n != names and n not in shown])
    return _Part(sheet, axis, names, numeric, texts)


def _composed(cells: Sequence[str]) -> Sequence[str]:
    """Spell an accent in one way, if the cells have it in both of Unicode's."""
    composed = {cell: normalize("NFC", cell) for cell in set(cells)}
    return cells if len(set(composed.values())) == len(composed) else [composed[c] for c in cells]


def _read(
    part: _Part, decimal: str, layout: Layout, wanted: Collection[str] | None, found: _Found
) -> None:
    sheet, columns = part.sheet, part.numeric
    if part.names is None:
        for name in part.texts:
            cells = sheet.columns[name]
            words = [cell for cell in dict.fromkeys(cells[:200]) if not is_gap(cell)] or [""]
            found.texts[name] = str(sheet.fault(0, not_a_number(name, words, decimal)))
    elif headed := value_headings(columns):
        sheet, columns = _merged(sheet, headed)
    money = sheet.cells_under(CURRENCY)
    titled = {folded(name): unit for name, unit in _TITLED_UNIT.findall(sheet.title)}
    tags = dict(_rows_by_tag(part))
    if wanted and part.names and len(columns) == 1:
        # Tags that share no stamps make a vast table, so those that nobody wants stay out.
        meant = spellings(filter(None, tags))
        kept = {tag for heading in wanted for tag in meant.get(folded(heading), ())}
        for other in [tag for tag in tags if tag and kept and tag not in kept]:
            del tags[other]
            found.texts[other] = f"{sheet.source}: {other!r} was not among the wanted series"
    keys = np.concatenate([part.axis.keys[rows] for rows in tags.values()])
    _check_slots(sheet.source, len(tags) * len(np.unique(keys)), len(keys))
    for tag, rows in tags.items():
        numbers, listed, is_alone = {}, rows.tolist(), len(columns) == 1
        for column in columns:
            name = column if tag is None else tag if is_alone else f"{tag}.{column}"
            unit = unit_in(name) or unit_in(column) or titled.get(folded(name), "")
            try:
                values = numbers_in(sheet, column, listed, name, decimal, layout)
                units = units_in(sheet, column, listed, is_alone)
                numbers[name], unit = in_one_unit(sheet, listed, name, values, units, unit)
            except InputError as error:
                found.broken[name] = str(error)
            found.units[name] = unit or titled.get("", "") * is_alone
        if numbers:
            frame, ends_s = by_time(part, pd.DataFrame(numbers), rows, layout)
            found.frames.append(frame)
            found.ends_s |= dict.fromkeys(numbers if len(ends_s) else (), ends_s)
            stated = " ".join(sorted({money[row] for row in listed})) if money else ""
            found.currencies |= dict.fromkeys(numbers, stated)


def _merged(sheet: Sheet, columns: list[str]) -> tuple[Sheet, list[str]]:
    """Join value columns that never overlap, as Ignition's for whole numbers and fractions."""
    if len(columns) > 1 and all(name.casefold().endswith("value") for name in columns):
        rows = zip(*(sheet.columns[name] for name in columns), strict=True)
        filled = [[cell for cell in cells if not is_gap(cell)] for cells in rows]
        if all(len(cells) < 2 for cells in filled):
            merged = [cells[0] if cells else "" for cells in filled]
            return replace(sheet, columns=sheet.columns | {columns[0]: merged}), columns[:1]
    return sheet, columns


def _rows_by_tag(part: _Part) -> Iterator[tuple[str | None, Rows]]:
    if part.names is None:
        yield None, np.arange(len(part.sheet.lines))
        return
    rows: dict[str, list[int]] = {}
    for row, tag in enumerate(part.sheet.columns[part.names]):
        rows.setdefault(tag, []).append(row)
    if "" in rows:
        raise part.sheet.fault(rows[""][0], "the name of the series is missing")
    if len(rows) > MAX_SERIES:
        raise InputError(f"{part.sheet.source}: is beyond the limit of {MAX_SERIES:,} series")
    for tag, own in rows.items():
        yield tag, np.array(own)


def _caption(part: _Part) -> list[str]:
    columns = part.sheet.columns
    constant = [columns[name][0] for name in part.texts if len(set(columns[name])) == 1]
    return [*((value_headings(part.numeric) or part.numeric) if part.names else ()), *constant]


def name_column(
    sheet: Sheet, layout: Layout, axis: TimeAxis, others: list[str], texts: list[str]
) -> str | None:
    """Return the column that names each row's series, or None if the table is wide.

    `others` are the columns that are not times, and `texts` are those of them that hold words.
    """
    if layout.name_column == NO_COLUMN or len(others) < 2:
        return None
    if layout.name_column is not None:
        return find_name(sheet.source, layout.name_column, others)
    times = len(np.unique(axis.keys))
    repeats, has_value = 1.2 * times < len(axis.keys), bool(value_headings(others))
    named = [
        name
        for name in filter(NAME.fullmatch, others)
        if name in texts or repeats or _numbers_tags(name, sheet.columns[name], has_value)
    ]
    labels = [name for name in texts if _could_name(name, sheet.columns[name])]
    parting = [
        name
        for name in named or labels
        if len(set(zip(axis.keys, sheet.columns[name], strict=True))) > times
    ]
    varying = [name for name in named or labels if len(set(sheet.columns[name])) > 1]
    if not named and not (repeats and parting):
        # Tags that share no stamps look like one series with a remark in each row.
        if varying and (has_value or not _is_even(axis) or _take_turns(sheet, varying)):
            _ask_which(
                sheet,
                varying,
                f", or to {NO_COLUMN!r} if none does. If {sheet.columns[varying[0]][0][:40]!r} "
                f"is a state, give it a number in {setting('states')}",
            )
        return None
    candidates = sorted(parting or varying or named, key=lambda name: name not in texts)
    first = sheet.columns[candidates[0]]
    if not all(_part_alike(first, sheet.columns[name]) for name in candidates[1:]) or (
        len(candidates) > 1 and not named
    ):
        _ask_which(sheet, candidates)
    return candidates[0]


def _numbers_tags(heading: str, cells: Sequence[str], has_value: bool) -> bool:
    return has_value and bool(_NUMBERED.fullmatch(heading)) and len(set(cells)) < len(cells)


def _could_name(heading: str, cells: Sequence[str]) -> bool:
    is_other = ABOUT_VALUES.fullmatch(heading) or quality_kind(heading)
    return not is_other and "" not in cells and not looks_like_time(cells[0])


def _is_even(axis: TimeAxis) -> bool:
    steps_s = np.diff(axis.keys)
    return bool(np.mean(steps_s == np.median(steps_s)) >= _EVEN_SHARE)


def _take_turns(sheet: Sheet, labels: list[str]) -> bool:
    """Tell whether labels alternate, as tags do. A tariff's band or a weekday lasts."""
    changes = (np.mean([a != b for a, b in pairwise(sheet.columns[name])]) for name in labels)
    return any(share > 0.5 for share in changes)


def _part_alike(cells: Sequence[str], others: Sequence[str]) -> bool:
    """Tell whether two columns group the rows alike, as a tag's path and its number do."""
    return len(set(zip(cells, others, strict=True))) == len(set(cells)) == len(set(others))


def _ask_which(sheet: Sheet, names: list[str], more: str = "") -> None:
    sheet.ask(
        "it is not clear which column names the series; "
        f"set {setting('name_column')} to one of {choices(names)}{more}"
    )


def by_time(
    part: _Part, values: pd.DataFrame, rows: Rows, layout: Layout
) -> tuple[pd.DataFrame, pd.Series]:
    """Index values, and the ends that their periods state, by UTC time with each time once.

    `values` belong to `rows`, which are one series of a long table, or all of a wide one.
    """
    sheet, axis = part.sheet, part.axis
    starts_s, ends_s = axis.periods(rows)
    exists = ~np.isnan(starts_s)
    if len(skipped := rows[~exists & values.notna().any(axis=1).to_numpy()]):
        sheet.ask(
            f"clocks in {axis.zones[0]} skip this time; set {setting('timezone')} to the file's "
            "own zone, such as UTC, or UTC+1 for one hour ahead of UTC all year",
            skipped[0],
        )
    times = np.rint(starts_s[exists] * 1e3).astype("datetime64[ms]")
    index = pd.DatetimeIndex(times, tz="UTC").as_unit("us")
    frame, rows = values[exists].set_axis(index), rows[exists]
    ends = pd.Series(ends_s[exists], index).dropna()
    if index.is_unique:
        return frame.sort_index(), ends
    if axis.is_newest_first(rows):
        frame, ends, rows = frame[::-1], ends[::-1], rows[::-1]
    grouped = frame.groupby(level=0)
    clashes = (grouped.max() > grouped.min()).any(axis=1)
    if layout.duplicates is None and (doubtful := _doubtful(axis, frame.index, rows, clashes)):
        _ask_of_repeats(sheet, rows[frame.index == doubtful], len(rows), len(clashes))
    kept = layout.duplicates or "last"
    return grouped.agg(kept), ends[~ends.index.duplicated(kept)]


def _ask_of_repeats(sheet: Sheet, clashing: Rows, rows: int, times: int) -> None:
    """Ask what tells rows of one time apart. To keep only one is offered if that loses few."""
    if sheet.questions:
        return  # a guess may have caused them
    lost = rows - times
    if lost > max(1, rows // 4):
        last = f". As it is, {rows:,} rows have only {times:,} times; export the full time of each"
    else:
        last = (
            f"; if one corrects the other, set {setting('duplicates')} to first or last, "
            f"which leaves out {lost:,} of {rows:,} rows"
        )
    sheet.ask(
        f"has the time of line {sheet.lines[clashing.min()]} with other values; if clocks went "
        f"back then, set {setting('timezone')}; if they are of two series, set "
        f"{setting('name_column')}{last}",
        clashing.max(),
    )


def _doubtful(
    axis: TimeAxis, times: pd.DatetimeIndex, rows: Rows, clashes: pd.Series
) -> pd.Timestamp | None:
    """The first clash that may be more than a value changing twice in a second."""
    if not clashes.any():
        return None
    if not axis.shows_seconds or clashes.mean() > 0.5 or 2 * len(clashes) <= len(times):
        return clashes.idxmax()
    begins_run = np.append(True, times[1:] != times[:-1])
    comes_back = times.duplicated() & begins_run
    wall = pd.to_datetime(axis.keys[rows], unit="s")
    clocks_may_change = (
        (wall.day_of_week == _SUNDAY)
        & wall.month.isin(_MONTHS_WHEN_CLOCKS_GO_BACK)
        & (wall.hour < 4)
        & (wall.second == 0)
    )
    doubtful = times[(comes_back | clocks_may_change) & times.isin(clashes.index[clashes])]
    return doubtful[0] if len(doubtful) else None
