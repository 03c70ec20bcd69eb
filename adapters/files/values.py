"""Turn the cells of a series into its numbers."""

from collections.abc import Sequence
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from adapters.files.headings import NOTE, choices, is_value_heading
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
    words_for,
)
from adapters.files.sheet import Sheet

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

    Raises InputError if a mark could also separate thousands.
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
                raise sheet.fault(
                    row,
                    f"{cell!r} could have a decimal or a thousands mark; "
                    f"set {setting('decimal')} to '.' or ','",
                )
    return "."


def numbers_in(
    sheet: Sheet, column: str, rows: Sequence[int], name: str, decimal: str, layout: Layout
) -> NDArray[np.float64]:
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
        raise sheet.fault(rows[cells.index(strange[0])], not_a_number(name, strange, decimal))
    values = np.array([numbers[cell] for cell in cells], dtype=float)
    return np.where(np.isin(values, list(gap_numbers(layout))), np.nan, values)


def not_a_number(name: str, cells: Sequence[str], decimal: str) -> str:
    """Say that these cells are not numbers, and which setting would make them so."""
    first = cells[0][:40]
    cause = f"{first!r} in {name!r} is not a number"
    if is_value(cells[0]):
        return f"{cause} with {decimal!r} as its decimal mark; see {setting('decimal')}"
    others = f", nor are {choices(cells[1:6])}" * (len(cells) > 1)
    return (
        f'{cause}{others}; give it one in {setting("states")}, as in {{"{first}" = 0}}, '
        f"or list it in {setting('gaps')}"
    )
