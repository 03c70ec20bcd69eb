"""Turn the cells of a series into its numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, islice

import numpy as np

from adapters.files.headings import NOTE, UNIT, choices, is_value_heading
from adapters.files.layout import Layout, setting
from adapters.files.numbers import (
    ExcelNumber,
    evident_decimal_mark,
    gap_numbers,
    is_gap,
    is_number,
    is_value,
    own_words,
    to_number,
    unit_beside,
    words_for,
)
from adapters.files.sheet import Sheet
from adapters.files.units import in_two_units, is_unit, sizes_in
from twin.steps import Floats

_SAMPLE = 200


def is_text(heading: str, cells: Sequence[str], layout: Layout) -> bool:
    """Tell whether a column holds words, such as a currency, a tag's name or a comment."""
    sample = _sample(cells)
    words = words_for(sample, layout)
    known = sum(cell.casefold() in words or is_value(cell) for cell in sample)
    return 2 * known < len(sample) and not is_value_heading(heading)


def hides_numbers(heading: str, cells: Sequence[str]) -> bool:
    """Tell whether a column of words has so many numbers that it may be a series with gaps."""
    sample = _sample(cells)
    return 10 * sum(map(is_number, sample)) >= len(sample) and not NOTE.fullmatch(heading)


def _sample(cells: Sequence[str]) -> list[str]:
    return list(islice((cell for cell in cells if not is_gap(cell)), _SAMPLE))


def decimal_mark(sheets: Sequence[tuple[Sheet, list[str]]], layout: Layout) -> str:
    """Find the decimal mark of a whole file from these columns of each sheet.

    Asks for the setting if a mark could also separate thousands.
    """
    columns = [(sheet, sheet.columns[name]) for sheet, names in sheets for name in names]
    if mark := layout.decimal or evident_decimal_mark(chain(*(cells for _, cells in columns))):
        return mark
    for sheet, cells in columns:
        hundreds = any(len(cell) == 3 and cell.isdecimal() for cell in cells)
        for row, cell in enumerate(cells):
            # 1.234 beside 987 may be over a thousand; among its like it is a decimal.
            doubtful = "," in cell or ("." in cell and hundreds)
            if doubtful and type(cell) is not ExcelNumber and is_value(cell):
                sheet.ask(
                    f"{cell!r} could have a decimal or a thousands mark; "
                    f"set {setting('decimal')} to '.' or ','",
                    row,
                )
                return "."
    return "."


def numbers_in(
    sheet: Sheet, column: str, rows: Sequence[int], name: str, decimal: str, layout: Layout
) -> Floats:
    """Convert the series `name`, which has these rows of a column, to numbers. NaN is a gap."""
    whole = sheet.columns[column]
    cells = whole if len(rows) == len(whole) else [whole[row] for row in rows]
    distinct = dict.fromkeys(cells)
    numbers, strange, own = {}, [], own_words(layout)
    for cell in distinct:
        try:
            numbers[cell] = own.get(cell.casefold()) if own else None
            if numbers[cell] is None:
                numbers[cell] = to_number(cell, decimal)
        except ValueError:
            strange.append(cell)
    words = words_for(distinct, layout) if strange else {}
    numbers |= {cell: words.get(cell.casefold()) for cell in strange}
    if strange := [cell for cell in strange if numbers[cell] is None]:
        are_few = 2 * sum(numbers[cell] is None for cell in cells) <= len(cells)
        cause = not_a_number(name, strange, decimal, are_few)
        raise sheet.fault(rows[cells.index(strange[0])], cause)
    values = np.array([numbers[cell] for cell in cells], dtype=float)
    return np.where(np.isin(values, list(gap_numbers(layout))), np.nan, values)


def units_in(sheet: Sheet, column: str, rows: Sequence[int], has_own_rows: bool) -> list[str]:
    """Return the unit that stands in each of these rows, or nothing if none has one.

    It is beside the number or, if the series `has_own_rows`, in a column of units.
    """
    cells = sheet.columns[column]
    beside = {c: unit_beside(c) for c in {cells[row] for row in rows} if c.strip("0123456789.,-")}
    apart = sheet.cells_under(UNIT) if has_own_rows else ()
    if not (apart or any(beside.values())):
        return []
    return [apart[r] if apart and not is_gap(apart[r]) else beside.get(cells[r], "") for r in rows]


def in_one_unit(
    sheet: Sheet, rows: Sequence[int], name: str, values: Floats, units: list[str], headed: str
) -> tuple[Floats, str]:
    """Convert values to the commonest of their `units`, which must agree with the heading's."""
    stated = Counter(unit for unit, x in zip(units, values, strict=False) if unit and x == x)
    if not stated:
        return values, headed
    unit = headed if is_unit(headed) else stated.most_common(1)[0][0]
    sizes = sizes_in(unit, stated)
    if 1 not in sizes.values():  # the heading says one thing, and every row another
        sizes = {}
    if other := next((each for each in stated if each not in sizes and is_unit(each)), None):
        raise sheet.fault(rows[units.index(other)], in_two_units(name, unit, other))
    return values * np.array([sizes.get(each, 1.0) for each in units]), unit


def not_a_number(name: str, cells: Sequence[str], decimal: str, are_few: bool = False) -> str:
    """Say that these cells are not numbers, and what would make them so.

    They may be called gaps only if they `are_few`.
    """
    first = cells[0][:40]
    cause = f"{first!r} in {name!r} is not a number"
    if is_value(cells[0]):
        return f"{cause} with {decimal!r} as its decimal mark; see {setting('decimal')}"
    if found := re.fullmatch(r"[-+]?[\d.,]+\s*([^\W\d].*)", first):
        return f"{cause}, as {found[1]!r} is no known unit; export the numbers without it"
    others = f", nor are {choices(cells[1:6])}" * (len(cells) > 1)
    advice = f'give it one in {setting("states")}, as in {{"{first}" = 0}}'
    return f"{cause}{others}; {advice}" + f", or list it in {setting('gaps')}" * are_few
