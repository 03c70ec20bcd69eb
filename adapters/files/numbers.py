"""Read one cell as a number, a state or a gap, as spreadsheets and historians write them."""

import math
import re
from collections.abc import Iterable
from typing import Literal

from adapters.files.layout import Layout
from adapters.files.units import is_unit
from twin.billing.currency import currencies_in

_NOTHING = (
    {"", "-", "--", "---", "\u2013", "\u2014", "?", ".", "\\n", "na", "n/a", "n.a.", "n/e", "<na>"}
    | {"nan", "null", "(null)", "none", "inf", "-inf", "infinity", "-infinity", "missing"}
    | {"invalid", "error", "bad", "#n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}
)
_PI_SYSTEM_STATES = (
    {"no data", "bad input", "bad output", "bad data", "bad quality", "bad total", "comm fail"}
    | {"i/o timeout", "shutdown", "intf shut", "scan off", "scan timeout", "calc failed"}
    | {"calc off", "pt created", "configure", "not connect", "not connected", "arc off-line"}
    | {"over range", "under range", "inp outrange", "out of serv", "equip fail", "unit down"}
    | {"no sample", "no result", "no lab data", "invalid data", "invalid float", "doubtful"}
    | {"no more values:", "resize to show all values", "tag not found"}  # DataLink's
)
GAPS = frozenset(_NOTHING | _PI_SYSTEM_STATES)
STATES = dict.fromkeys(("on", "true", "yes", "open", "running", "run"), 1.0) | dict.fromkeys(
    ("off", "false", "no", "closed", "stopped", "stop"), 0.0
)

_OF_A_MOTOR = frozenset({"running", "run", "stopped", "stop"})
_MOTOR_FAULTS = dict.fromkeys(("fault", "faulted", "trip", "tripped"), 0.0)
# PI's errors, "[-11059] No Good Data"; WinCC's uncertain, initial and manual values, "3.2 [u.]"
_FLAGGED = re.compile(r"\[-\d+\].*|\[[uim]\.?\].*\d|[-\d].*\[[ui]\.?\]|.*\d ?\[m\.\]", re.I)

# Typeset minus signs, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {k + 0xFEE0: chr(k) for k in range(0x21, 0x7F)}
_DECORATION = re.compile(r"^=?[\"']|\"$|(?<=\d)[ '\u2019\xa0\u202f](?=\d{3}(?!\d))")
_WITH_UNIT = re.compile(
    r"([-+(]?)([^\d\s(.,+-]{0,3})\s?([-+]?[\d.,]++(?:[eE][-+]?\d+)?-?)\s?(.*?)(\)?)"
)
_SPELLING: dict[str, re.Pattern[str]] = {
    ".": re.compile(r"[-+]?((\d{1,3}(,\d{2,3})*,\d{3}|\d+)(\.\d*)?|\.\d+)([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?((\d{1,3}(\.\d{3})+|\d+)(,\d*)?|,\d+)([eE][-+]?\d+)?"),
}
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_blank(cell: str) -> bool:
    """Tell whether a cell says only that nothing was logged, and not that the signal was bad."""
    return cell.casefold() in _NOTHING and cell.casefold() not in ("invalid", "error", "bad")


def is_gap(cell: str) -> bool:
    """Tell whether a cell stands for a missing or flagged value, as "" and "I/O Timeout" do."""
    return cell.casefold() in GAPS or ("[" in cell and bool(_FLAGGED.fullmatch(cell)))


def own_words(layout: Layout) -> dict[str, float]:
    """Return the numbers for the user's own words, folded. They overrule ours, and NaN is a gap."""
    words = {word.strip().casefold(): number for word, number in (layout.states or {}).items()}
    return words | {str(word).strip().casefold(): math.nan for word in layout.gaps or ()}


def words_for(cells: Iterable[str], layout: Layout) -> dict[str, float]:
    """Return the numbers for the further words that one series may hold.

    "Fault" counts as 0 only among a motor's states. A faulted motor stands still, but a faulted
    valve or gauge may be anywhere.
    """
    is_motor = not _OF_A_MOTOR.isdisjoint(map(str.casefold, cells))
    return (_MOTOR_FAULTS if is_motor else {}) | own_words(layout)


class ExcelNumber(str):
    """A cell that was a number in a workbook or in JSON, so its point is a decimal mark."""

    __slots__ = ()


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    bare = number_and_unit(cell)[0]
    return any(form.fullmatch(bare) for form in _SPELLING.values())


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number, or a state such as "on"."""
    return cell.casefold() in STATES or is_number(cell)


def evident_decimal_mark(cells: Iterable[str]) -> Literal[".", ","] | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if type(cell) is not ExcelNumber and ("." in cell or "," in cell):
            bare = number_and_unit(cell)[0]
            fitting = [mark for mark, form in _SPELLING.items() if form.fullmatch(bare)]
            if len(fitting) == 1:
                return "." if fitting == ["."] else ","
            if fitting and not _COULD_BE_THOUSANDS.fullmatch(bare):
                return "." if "." in bare else ","
    return None


def to_number(cell: str, decimal: str) -> float | None:
    """Convert a cell to a number, to NaN for a gap, and to None if it is neither."""
    decimal = "." if type(cell) is ExcelNumber else decimal
    if not _SPELLING[decimal].fullmatch(cell):
        if is_gap(cell) or cell.casefold() in STATES:
            return STATES.get(cell.casefold(), math.nan)
        if not _SPELLING[decimal].fullmatch(cell := number_and_unit(cell)[0]):
            return None
    number = float(cell.replace("," if decimal == "." else ".", "").replace(",", "."))
    return None if math.isinf(number) else number


def number_and_unit(cell: str) -> tuple[str, str]:
    """Split a cell such as "3.00 m" or "€ 41.88" into its plain number and its unit, if any."""
    bare, unit = _DECORATION.sub("", cell).strip().translate(_TO_ASCII), ""
    found = _WITH_UNIT.fullmatch(bare) if len(bare) < 60 else None
    if found and is_unit(found[2] + found[4]) and (not found[2] or currencies_in(found[2])):
        bare, unit = found[1] + found[3] + found[5], found[2] + found[4]
    if bare.startswith("(") and bare.endswith(")"):  # as accountants write a negative
        return "-" + bare[1:-1].strip(), unit
    return "-" + bare[:-1] if bare.endswith("-") else bare, unit
