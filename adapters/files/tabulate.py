"""Turn the sheets of a wide or a long table into series, in order of time with each time once."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import filterfalse, pairwise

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
    is_value_heading,
    quality_kind,
    spellings,
    unit_in,
    value_headings,
)
from adapters.files.layout import NO_COLUMN, Source
from adapters.files.numbers import is_blank, is_gap
from adapters.files.quality import ask_of_hidden_marks, screened
from adapters.files.sheet import Sheet
from adapters.files.stamps import looks_like_time
from adapters.files.table import MissingSettingsError, NotPublishedError, SeriesTable
from adapters.files.time_axis import TimeAxis
from adapters.files.units import unit_named
from adapters.files.values import (
    decimal_mark,
    hides_numbers,
    in_one_unit,
    is_text,
    not_a_number,
    numbers_in,
    unit_columns,
    units_in,
)
from twin.billing.currency import currencies_in
from twin.errors import InputError, some
from twin.steps import Floats

MAX_SERIES = 10_000
MAX_SLOTS = 4 * MAX_CELLS  # series times distinct times

_MOST_SLOTS_A_VALUE = 1000
_MOST_NAMED = 8
_EVEN_SHARE = 0.8
_TITLED_UNIT = re.compile(r"(?im)^#? ?(?:units?|einheit)(?:\.(.+?))?[:= ]+(\S+(?: / \S+)?)$")
_NUMBERED = re.compile(r"tag.*|.+id", re.I)


def tabulate(sheets: Sequence[Sheet]) -> SeriesTable:
    """Read the series of a file's sheets into one table.

    Raises MissingSettingsError, with all the questions that the file raises, if anything had to be
    guessed.
    """
    source, table, broken = sheets[0].source, None, dict[str, str]()
    try:
        table = _table(source, list(map(_Part, sheets)), broken)
    except InputError:
        if not (broken or source.questions):
            raise  # otherwise it may come of a guess
    faults = list(broken.values())[:_MOST_NAMED] if source.wanted is None or not table else []
    if source.questions or faults or not table:
        raise MissingSettingsError("\n".join([*source.questions.values(), *faults]), table)
    return table


def _table(source: Source, parts: list["_Part"], broken: dict[str, str]) -> SeriesTable:
    """Read the parts' series, and note in `broken` why any of them cannot be read."""
    columns = [(part.sheet, part.sheet.columns[name]) for part in parts for name in part.numeric]
    decimal, read = source.layout.decimal or decimal_mark(columns), parts[0].axis.read
    table = SeriesTable(
        source.name,
        pd.DataFrame(),
        caption="\n".join(
            [*(word for part in parts for word in part.caption), parts[0].sheet.title]
        ),
        notes=parts[0].sheet.notes,
        zone=some(dict.fromkeys(str(zone) for part in parts for zone in part.axis.zones)),
        timing=choices(dict.fromkeys(read.used)) + ", as the ends of periods" * read.marks_ends,
    )
    frames = [frame for part in parts for frame in part.frames(decimal, table, broken)]
    if not any(frame.notna().any(axis=None) for frame in frames):
        cause = next(iter(table.unread.values()), "").replace(f"{source.name}, ", "; ", 1)
        refusal = InputError if cause else NotPublishedError
        raise refusal(f"{source.name}: has times but no values{cause}")
    return replace(table, frame=side_by_side(source, frames), unread=table.unread | broken)


def side_by_side(source: Source, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join frames on all of their times. Raises InputError if two columns share a name."""
    names = Counter(name for frame in frames for name in frame)
    if (commonest := names.most_common(1)[0])[1] > 1:
        raise source.fault(f"two columns are headed {commonest[0]!r}; rename one")
    index = frames[0].index.append([frame.index for frame in frames[1:]]).unique().sort_values()
    _check_slots(source, len(names) * len(index), sum(frame.size for frame in frames))
    return pd.concat([frame.reindex(index) for frame in frames], axis=1)


def _check_slots(source: Source, slots: int, values: int) -> None:
    if slots > min(MAX_SLOTS, SMALL_TABLE + _MOST_SLOTS_A_VALUE * values):
        raise source.fault("is beyond the limit of series times distinct times; split it")


class _Part:
    """A sheet, and what each of its columns is for."""

    def __init__(self, whole: Sheet) -> None:
        self.axis = TimeAxis(whole)
        self.sheet = sheet = screened(whole, self.axis.read.unused)
        others = [name for name in self.axis.read.unused if name in sheet.columns]
        texts = [name for name in others if is_text(sheet, name)]
        self.names = names = _name_column(sheet, self.axis.keys, others, texts)
        self.texts = [name for name in texts if name == names or not hides_numbers(sheet, name)]
        self.numeric = [name for name in others if name not in self.texts and name != names]
        shown = (value_headings(self.numeric) or self.numeric) if names else []
        cells = (sheet.columns[name] for name in self.texts)
        self.caption = shown + [each[0] for each in cells if len(set(each)) == 1]
        is_judged = sheet.source.layout.quality_column or len(sheet.columns) < len(whole.columns)
        if names and not is_judged:
            ask_of_hidden_marks(sheet, names, [n for n in others if n != names and n not in shown])

    def frames(
        self, decimal: str, table: SeriesTable, broken: dict[str, str]
    ) -> Iterator[pd.DataFrame]:
        """Yield the series of each tag, or all of a wide table. What they state goes in `table`."""
        sheet, columns = self.sheet, self.numeric
        if self.names is None:
            for name in self.texts:
                words = list(filterfalse(is_gap, dict.fromkeys(sheet.columns[name][:200])))
                table.unread[name] = str(sheet.fault(not_a_number(name, words or [""], decimal), 0))
        elif headed := value_headings(columns):
            sheet, columns = _merged(sheet, headed)
        is_alone = len(columns) == 1
        titled = {folded(name): unit for name, unit in _TITLED_UNIT.findall(sheet.title)}
        titled[""] = titled.get("", "") * (is_alone or not currencies_in(titled.get("", "")))
        units_of = unit_columns(sheet)
        for tag, rows in self._rows_by_tag(is_alone, table).items():
            own, numbers = sheet.of_rows(rows), {}
            for column in columns:
                name = column if tag is None else tag if is_alone else f"{tag}.{column}"
                unit = unit_in(name) or unit_in(column) or titled.get(folded(name), "")
                shared = units_of.get("", "") * (is_alone or is_value_heading(column))
                apart = own.columns.get(units_of.get(column, shared), ())
                try:
                    values = numbers_in(own, column, name, decimal)
                    # A long table has no row unless something was logged.
                    gaps, cells = np.flatnonzero(np.isnan(values)).tolist(), own.columns[column]
                    if bad := [k for k in gaps if tag or not is_blank(cells[k])]:
                        table.bad_at[name] = self.axis.times_of(np.array(rows), bad)
                    units = units_in(own.columns[column], apart)
                    numbers[name], unit = in_one_unit(own, name, values, units, unit)
                except InputError as error:
                    broken[name] = str(error)
                table.units[name] = unit or unit_named(name) or unit_named(column) or titled[""]
            if numbers:
                frame, ends_s = self.axis.indexed(pd.DataFrame(numbers), np.array(rows))
                money = next(filter(CURRENCY.fullmatch, own.columns), "")
                stated = " ".join(sorted(set(own.columns.get(money, ()))))
                table.currencies.update(dict.fromkeys(numbers, stated))
                table.ends_s.update(dict.fromkeys(numbers if len(ends_s) else (), ends_s))
                yield frame

    def _rows_by_tag(self, is_alone: bool, table: SeriesTable) -> dict[str | None, list[int]]:
        sheet, source = self.sheet, self.sheet.source
        if self.names is None:
            return {None: list(range(len(sheet.lines)))}
        tags: dict[str | None, list[int]] = defaultdict(list)
        for row, tag in enumerate(sheet.columns[self.names]):
            tags[tag].append(row)
        if "" in tags:
            raise sheet.fault("the name of the series is missing", tags[""][0])
        if len(tags) > MAX_SERIES:
            raise source.fault(f"is beyond the limit of {MAX_SERIES:,} series")
        # Tags that share no stamps make a vast table, so those that nobody wants stay out.
        meant = spellings(names := list(filter(None, tags)))
        kept = {tag for heading in source.wanted or () for tag in meant.get(folded(heading), ())}
        for other in filterfalse(kept.__contains__, names if kept and is_alone else ()):
            del tags[other]
            table.unread[other] = f"{source.name}: {other!r} was not among the wanted series"
        keys = self.axis.keys[np.concatenate(list(tags.values()))]
        _check_slots(source, len(tags) * len(np.unique(keys)), len(keys))
        return tags


def _merged(sheet: Sheet, columns: list[str]) -> tuple[Sheet, list[str]]:
    """Join value columns that never overlap, as Ignition's for whole numbers and fractions."""
    if len(columns) > 1 and all(name.casefold().endswith("value") for name in columns):
        rows = zip(*(sheet.columns[name] for name in columns), strict=True)
        filled = [list(filterfalse(is_gap, cells)) or [""] for cells in rows]
        if all(len(cells) == 1 for cells in filled):
            merged = {columns[0]: [cells[0] for cells in filled]}
            return replace(sheet, columns=sheet.columns | merged), columns[:1]
    return sheet, columns


def _name_column(sheet: Sheet, keys: Floats, others: list[str], texts: list[str]) -> str | None:
    """Return the column that names each row's series, or None if the table is wide.

    `others` are the columns that are not times, and `texts` are those of them that hold words.
    """
    given, columns = sheet.source.layout.name_column, sheet.columns
    if given == NO_COLUMN or len(others) < 2:
        return None
    if given is not None:
        return find_name(sheet.source.name, given, others)
    times = len(np.unique(keys))
    repeats, has_value = 1.2 * times < len(keys), bool(value_headings(others))
    named = [
        name
        for name in filter(NAME.fullmatch, others)
        if name in texts or repeats or (has_value and _numbers_tags(name, columns[name]))
    ]
    labels = named or [name for name in texts if _could_name(name, columns[name])]
    parting = [name for name in labels if len(set(zip(keys, columns[name], strict=True))) > times]
    varying = [name for name in labels if len(set(columns[name])) > 1]
    which = "it is not clear which column names the series; set `name_column` to one of"
    if not named and not (repeats and parting):
        # Tags that share no stamps look like one series with a remark in each row.
        if varying and (
            has_value or not _is_even(keys) or any(_take_turns(columns[n]) for n in varying)
        ):
            sheet.ask(
                f"{which} {choices(varying)}, or to {NO_COLUMN!r} if none does. If "
                f"{columns[varying[0]][0][:40]!r} is a state, give it a number in `states`"
            )
        return None
    first, *rest = sorted(parting or varying or named, key=lambda name: name not in texts)
    if not all(named and _part_alike(columns[first], columns[name]) for name in rest):
        sheet.ask(f"{which} {choices([first, *rest])}")
    return first


def _numbers_tags(heading: str, cells: Sequence[str]) -> bool:
    return bool(_NUMBERED.fullmatch(heading)) and len(set(cells)) < len(cells)


def _could_name(heading: str, cells: Sequence[str]) -> bool:
    is_other = ABOUT_VALUES.fullmatch(heading) or quality_kind(heading)
    return not is_other and "" not in cells and not looks_like_time(cells[0])


def _is_even(keys: Floats) -> bool:
    steps_s = np.diff(keys)
    return bool(np.mean(steps_s == np.median(steps_s)) >= _EVEN_SHARE)


def _take_turns(labels: Sequence[str]) -> bool:
    """Tell whether labels alternate, as tags do. A tariff's band or a weekday lasts."""
    return bool(np.mean([a != b for a, b in pairwise(labels)]) > 0.5)


def _part_alike(cells: Sequence[str], others: Sequence[str]) -> bool:
    """Tell whether two columns group the rows alike, as a tag's path and its number do."""
    return len(set(zip(cells, others, strict=True))) == len(set(cells)) == len(set(others))
