"""Turn the cells of a series into its numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, islice, zip_longest

import numpy as np

from adapters.files.headings import NOTE, OWNED_UNIT, choices, is_value_heading
from adapters.files.numbers import (
    ExcelNumber,
    evident_decimal_mark,
    is_gap,
    is_number,
    is_value,
    number_and_unit,
    to_number,
    words_for,
)
from adapters.files.sheet import Sheet
from adapters.files.units import in_two_units, is_unit, sizes_in, unit_named
from twin.steps import Floats

_SAMPLE = 200
_PLAIN = re.compile(r"(?:[-.0-9]{0,99}+(?:\n|$))*+")


def is_text(sheet: Sheet, heading: str) -> bool:
    """Tell whether a column holds words, such as a currency, a tag's name or a comment."""
    sample = _sample(sheet.columns[heading])
    words = words_for(sample, sheet.source.layout)
    known = sum(cell.casefold() in words or is_value(cell) for cell in sample)
    return 2 * known < len(sample) and not is_value_heading(heading)


def hides_numbers(sheet: Sheet, heading: str) -> bool:
    """Tell whether a column of words has so many numbers that it may be a series with gaps."""
    sample = _sample(sheet.columns[heading])
    return 10 * sum(map(is_number, sample)) >= len(sample) and not NOTE.fullmatch(heading)


def _sample(cells: Sequence[str]) -> list[str]:
    return list(islice((cell for cell in cells if not is_gap(cell)), _SAMPLE))


def decimal_mark(columns: Sequence[tuple[Sheet, Sequence[str]]]) -> str:
    """Find a file's decimal mark from its columns, and ask if it could also separate thousands."""
    if mark := evident_decimal_mark(chain(*(cells for _, cells in columns))):
        return mark
    for sheet, cells in columns:
        hundreds = any(len(cell) == 3 and cell.isdecimal() for cell in cells)
        for row, cell in enumerate(cells):
            # 1.234 beside 987 may be over a thousand; among its like it is a decimal.
            doubtful = "," in cell or ("." in cell and hundreds)
            if doubtful and type(cell) is not ExcelNumber and is_value(cell):
                doubt = f"{cell!r} could have a decimal or a thousands mark"
                sheet.ask(f"{doubt}; set `decimal` to '.' or ','", row)
                return "."
    return "."


def numbers_in(sheet: Sheet, column: str, name: str, decimal: str) -> Floats:
    """Convert a column, which holds the series `name`, to numbers. NaN is a gap."""
    cells, layout = sheet.columns[column], sheet.source.layout
    if decimal == "." and not (layout.states or layout.gaps) and _PLAIN.fullmatch("\n".join(cells)):
        with suppress(ValueError):  # most columns are read at once
            return np.array([cell or "nan" for cell in cells], dtype=float)
    numbers = {cell: to_number(cell, decimal) for cell in dict.fromkeys(cells)}
    if words := words_for(numbers, layout):
        numbers = {cell: words.get(cell.casefold(), number) for cell, number in numbers.items()}
    if strange := [cell for cell, number in numbers.items() if number is None]:
        are_few = 2 * sum(numbers[cell] is None for cell in cells) <= len(cells)
        raise sheet.fault(not_a_number(name, strange, decimal, are_few), cells.index(strange[0]))
    values = np.array([numbers[cell] for cell in cells], dtype=float)
    gaps = filter(is_number, (str(gap).replace(",", ".") for gap in layout.gaps or ()))
    return np.where(np.isin(values, np.array([to_number(g, ".") for g in gaps])), np.nan, values)


def unit_columns(sheet: Sheet) -> dict[str, str]:
    """Find the columns of units, by the heading that each is of, or "" for the row's."""
    found = {}
    for name, cells in reversed(sheet.columns.items()):
        if (headed := OWNED_UNIT.fullmatch(name)) and (not headed[1] or headed[1] in sheet.columns):
            found[headed[1]] = name
        elif all(map(is_unit, filter(None, cells))) and any(
            unit_named(f"_{c}") for c in set(cells)
        ):
            found.setdefault("", name)
    return found


def units_in(cells: Sequence[str], apart: Sequence[str]) -> list[str]:
    """Return each row's unit, from a column `apart` or beside its number, if any row has one."""
    if not apart and not re.search(r"[^-\d.,]", "".join(cells)):
        return []
    beside = {cell: number_and_unit(cell)[1] for cell in set(cells)}
    pairs = zip_longest(cells, apart, fillvalue="")
    return [beside[cell] if is_gap(unit) else unit for cell, unit in pairs]


def in_one_unit(
    sheet: Sheet, name: str, values: Floats, units: list[str], headed: str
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
        raise sheet.fault(in_two_units(name, unit, other), units.index(other))
    return values * np.array([sizes.get(each, 1.0) for each in units]), unit


def not_a_number(name: str, cells: Sequence[str], decimal: str, are_few: bool = False) -> str:
    """Say that these cells are not numbers, and what would make them so.

    They may be called gaps only if they `are_few`.
    """
    first = cells[0][:40]
    cause = f"{first!r} in {name!r} is not a number"
    if is_value(cells[0]):
        return f"{cause} with {decimal!r} as its decimal mark; see `decimal`"
    if found := re.fullmatch(r"[-+]?[\d.,]+\s*([^\W\d].*)", first):
        return f"{cause}, as {found[1]!r} is no known unit; export the numbers without it"
    others = f", nor are {choices(cells[1:6])}" * (len(cells) > 1)
    advice = f'give it one in `states`, as in {{"{first}" = 0}}'
    return f"{cause}{others}; {advice}" + ", or list it in `gaps`" * are_few
