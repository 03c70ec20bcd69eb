"""Read the Iberian market's two files: MARGINALPDBC, and the report with a column a period."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta, tzinfo
from itertools import groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo

from adapters.files.grid import TextRow
from adapters.files.layout import Layout
from adapters.files.numbers import evident_decimal_mark
from adapters.files.sheet import Sheet
from adapters.files.stamps import day_length_s, midnight, split_stamp, to_date
from adapters.files.table import NotPublishedError, SeriesTable
from adapters.files.tabulate import tabulate
from twin.errors import InputError

_MARKET_ZONE = ZoneInfo("Europe/Madrid")  # for Portugal's prices too
_QUARTER_HOURS_FROM = date(2025, 10, 1)
_IBERIAN = re.compile(r"\bOMI?E[L]?\b|spain|spanish|espa.{1,2}(a|ol)|portug", re.I)
_PRICE = re.compile(r"/\s*[Mk]Wh", re.I)


class _Country(NamedTuple):
    names: tuple[str, ...]
    label: str
    zone: str


_COUNTRIES = (
    _Country(("spain", "es"), r"spain|spanish|espa.{1,2}(a|ol)", "Europe/Madrid"),
    _Country(("portugal", "pt"), r"portug", "Europe/Lisbon"),
)


class _Day(NamedTuple):
    day: date
    lines: list[int]
    cells: dict[str, list[str]]


def recognises(rows: list[TextRow]) -> bool:
    """Tell whether the rows are one of OMIE's two files."""
    head = [row.cells for row in rows[:10]]
    is_report = any(map(_period_count, head)) and any(_IBERIAN.search(cells[0]) for cells in head)
    return bool(head) and (_is_marginal(head[0]) or is_report)


def read(source: str, rows: list[TextRow], layout: Layout, local_zone: tzinfo) -> SeriesTable:
    """Read either file, whose periods count from midnight in Madrid.

    By default the prices are those of the country whose time zone is `local_zone`.
    """
    is_marginal = _is_marginal(rows[0].cells)
    days = list((_marginal_days if is_marginal else _report_days)(source, rows))
    if not days:
        raise NotPublishedError(f"{source}: holds no prices")
    columns: dict[str, list[str]] = {name: [] for day in days for name in day.cells}
    cells = (cell for day in days for each in day.cells.values() for cell in each)
    decimal = layout.decimal or evident_decimal_mark(cells) or ("." if is_marginal else ",")
    for day in days:
        for name, column in columns.items():
            column += day.cells.get(name, [""] * len(day.lines))
    times = [stamp for day in days for stamp in _stamps(source, day)]
    lines = [line for day in days for line in day.lines]
    sheet = Sheet(source, "", {**columns, "time": times}, lines, "time")
    table = tabulate([sheet], Layout(decimal=decimal, duplicates=layout.duplicates), local_zone)
    return _with_countries(replace(table, zone=str(_MARKET_ZONE), timing="its periods"), local_zone)


def _is_marginal(cells: list[str]) -> bool:
    return cells[0].upper().startswith("MARGINALPDBC")


def _marginal_days(source: str, rows: list[TextRow]) -> Iterator[_Day]:
    """Each row has the year, month, day, period, Portugal's price and Spain's. A star ends it."""
    data = [row for row in rows if not _is_marginal(row.cells) and row.cells[0] != "*"]
    for line, cells in data:
        if len(cells) < 6 or not all(re.fullmatch("[0-9]{1,4}", cell) for cell in cells[:4]):
            raise InputError(f"{source}, line {line}: is not a date, a period and two prices")
    for numbers, group in groupby(data, lambda row: tuple(map(int, row.cells[:3]))):
        own = list(group)
        for period, row in enumerate(own, 1):
            if int(row.cells[3]) != period:
                raise InputError(f"{source}, line {row.line}: period {period} should come here")
        day = _day(source, own[0].line, "-".join(map(str, numbers)))
        if own[-1] is rows[-1] and (
            len(own[-1].cells) < 7 or (day >= _QUARTER_HOURS_FROM and len(own) <= 25)
        ):
            raise InputError(f"{source}: is cut short; its last line should be a star")
        prices = {"Spain (EUR/MWh)": 5, "Portugal (EUR/MWh)": 4}
        cells_by_name = {name: [row.cells[k] for row in own] for name, k in prices.items()}
        yield _Day(day, [row.line for row in own], cells_by_name)


def _report_days(source: str, rows: list[TextRow]) -> Iterator[_Day]:
    """A title with the day in a cell of its own, the periods' numbers, and a row a series."""
    headers = [k for k, row in enumerate(rows) if _period_count(row.cells)]
    for before, k, after in zip([0, *headers], headers, [*headers[1:], len(rows)], strict=False):
        dates = [found for row in rows[before:k] if (found := _date_in(row.cells))]
        if not dates:
            raise InputError(f"{source}, line {rows[k].line}: no title above it gives the day")
        day, numbered = _day(source, rows[k].line, dates[-1]), _period_count(rows[k].cells)
        # On a short day the header may run on past the last period.
        count = min(numbered, day_length_s(day, _MARKET_ZONE) // (3600 if numbered < 26 else 900))
        series = [r for r in rows[k + 1 : after] if any(r.cells[1:]) and not _date_in(r.cells)]
        for line, cells in series:
            if len(cells) <= count or any(cells[count + 1 :]):
                raise InputError(f"{source}, line {line}: should have {count} values for {day}")
        if series:
            cells_by_name = {row.cells[0]: row.cells[1 : count + 1] for row in series}
            yield _Day(day, [series[0].line] * count, cells_by_name)


def _period_count(cells: list[str]) -> int:
    """Of a header that numbers hours or quarter hours, as 1, H1 or H1Q1; otherwise 0."""
    labels = [cell for cell in cells[1:] if cell]
    are_numbers = [cell.lstrip("Hh0") for cell in labels] == [
        str(k + 1) for k in range(len(labels))
    ]
    are_quarters = all(re.fullmatch(r"H\d\d?[AB]?Q[1-4]", cell, re.I) for cell in labels)
    is_header = not _PRICE.search(cells[0]) and "MWh" not in cells[0] and len(labels) >= 23
    return len(labels) if is_header and (are_numbers or are_quarters) else 0


def _date_in(cells: list[str]) -> str:
    """The day of issue comes first, and mostly has words before it."""
    dates = [
        parts[0] for cell in cells[:8] if not cell.isdecimal() and (parts := split_stamp(cell))
    ]
    return dates[-1] if dates else ""


def _day(source: str, line: int, text: str) -> date:
    try:
        return to_date(text, day_first=True)
    except ValueError:
        raise InputError(f"{source}, line {line}: {text!r} is not a date") from None


def _stamps(source: str, day: _Day) -> list[str]:
    count, length_s = len(day.lines), day_length_s(day.day, _MARKET_ZONE)
    if length_s not in (count * 3600, count * 900):
        raise InputError(
            f"{source}, line {day.lines[-1]}: {day.day} has {length_s // 3600} hours or "
            f"{length_s // 900} quarter hours, but {count} periods are given"
        )
    start, step = midnight(day.day, _MARKET_ZONE), timedelta(seconds=length_s // count)
    return [f"{start + k * step:%Y-%m-%dT%H:%MZ}" for k in range(count)]


def _with_countries(table: SeriesTable, local_zone: tzinfo) -> SeriesTable:
    """The site's zone tells its country. Elsewhere either will do, if they have the same prices."""
    usual = [name for name in table.frame if _PRICE.search(name)] or list(table.frame)
    aliases: dict[str, str] = {}
    own = []
    for country in _COUNTRIES:
        if len(fitting := [name for name in usual if re.search(country.label, name, re.I)]) == 1:
            aliases |= dict.fromkeys(country.names, fitting[0])
            own += fitting * (str(local_zone) == country.zone)
    if all(table.frame[name].equals(table.frame[usual[0]]) for name in usual):
        usual = usual[:1]
    return replace(table, usual=tuple(own or usual), aliases=aliases)
