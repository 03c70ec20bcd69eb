"""Find a historian's quality columns, and turn the values that they flag into gaps."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import filterfalse
from typing import NamedTuple

from adapters.files.headings import (
    ABOUT_VALUES,
    NAME,
    TIME_WORDS,
    Kind,
    choices,
    find_name,
    is_value_heading,
    quality_and_owner,
    quality_kind,
    tag_in,
    value_headings,
    without_unit,
    words_of,
)
from adapters.files.layout import NO_COLUMN
from adapters.files.numbers import STATES, is_gap, is_value, own_words
from adapters.files.sheet import Sheet
from adapters.files.values import is_text

_GOOD = re.compile(
    r"good.*|ok|valid|normal|initial ?value|final|confirmed|approved|verified|validated|measured"
    r"|gut|gültig|bon(ne)?|buen[ao]|bo[am]|buon[ao]|goed"
)
_BAD = re.compile(
    r"(bad|uncertain|error|comm|not[ _]|config|device|sensor).*|doubtful|questionable|substituted"
    r"|suspect|stale|unknown|disabled|offline|timeout|fail(ed|ure)?|fault|last known value"
    r"|out of service|schlecht|unsicher|ungültig|mauvais(e)?|mal[ao]"
)
_PLAINLY = re.compile(r"(\d+\W+)?(good|bad|uncertain)(?![a-z]).*", re.I)
_YES = frozenset({"true", "yes", "y", "t", "1", "-1", "wahr", "vrai", "ja"})
_NO = frozenset({"false", "no", "n", "f", "0", "falsch", "faux", "nein"})
_WONDERWARE_CODES = {0: True, 133: True, 1: False, 12: False, 16: False}

_SURE = ("detail", "opc", "quality")  # the other headings also suit a pump's state
_WONDERWARE_HEADING = re.compile(r"quality[ _]?detail|opc[ _]?quality|vvalue|ww[a-z]+", re.I)
_MOST_MARKS = 8
_HARMLESS = TIME_WORDS.union(
    ("min", "max", "count", "id", "annotated", "year", "month", "day", "weekday", "ms", "table")
)
_TRUTHS = ("true", "false", "yes", "no")


def code_of(mark: str) -> int | None:
    """Return a quality mark's number, if it is a whole one in decimal or hexadecimal."""
    if whole := re.fullmatch(r"([-+]?[0-9]{1,12})(?:[.,]0*)?", mark):
        return int(whole[1])
    hexadecimal = re.fullmatch(r"(?:0x|16#)([0-9a-f]{1,8})", mark, re.I)
    return int(hexadecimal[1], 16) if hexadecimal else None


def mark_key(mark: str) -> int | str:
    """Return a key that is the same for every spelling of a quality mark."""
    code = code_of(mark)
    return mark.strip().casefold() if code is None else code


def are_marks(cells: Sequence[str], by_code: bool, by_any_word: bool) -> bool:
    """Tell whether cells hold quality marks.

    "Good" and "Bad" always count. OPC's code 192 counts if `by_code`, and other words for good if
    `by_any_word`.
    """
    sample = [cell for cell in cells[:200] if cell]
    if by_any_word and 2 * sum(bool(_GOOD.fullmatch(c.casefold())) for c in sample) > len(sample):
        return True
    plain = sum(bool(_PLAINLY.fullmatch(cell)) for cell in sample)
    # A dead sensor's own column may say "Bad" throughout.
    if 2 * plain > len(sample) and not all(map(is_gap, filter(_PLAINLY.fullmatch, sample))):
        return True
    codes = [code_of(cell) for cell in sample] if by_code else []
    return None not in codes and 2 * codes.count(192) >= len(codes) > 0


def judged(marks: Collection[str], kind: Kind, wonderware: bool) -> dict[str, bool | None]:
    """Tell for each mark whether it is good, with None if that is unknown. An empty one is good."""
    if kind in ("good", "bad"):
        return {mark: _by_truth(str(mark_key(mark)), kind) for mark in marks}
    codes = {mark: code for mark in marks if (code := code_of(mark)) is not None}
    by_code = _by_code(set(codes.values()), kind, wonderware)
    return {mark: by_code.get(codes[mark]) if mark in codes else _by_word(mark) for mark in marks}


def _by_truth(mark: str, kind: Kind) -> bool | None:
    if mark in _YES or mark in _NO:
        return (mark in _YES) == (kind == "good")
    if mark == "2" and kind == "good":
        return False  # WinCC's Validity, while its runtime is off
    return _by_word(mark)


def _by_word(mark: str) -> bool | None:
    word = re.sub(r"^\d+\W+(?=[a-z])", "", mark.casefold())  # as in "192 (Good)"
    if not word or _GOOD.fullmatch(word.rstrip(")")):
        return True
    return False if is_gap(word) or _BAD.fullmatch(word.rstrip(")")) else None


def _by_code(codes: set[int], kind: Kind, wonderware: bool) -> dict[int, bool]:
    """Tell which codes are good. 0 is good in some systems only, so the others must tell which."""
    if kind == "detail":  # 44 is the first good value after a break, and 249 not a number
        return {code: code == 44 or (code & 0xFF >= 128 and code != 249) for code in codes}
    if kind == "quality" and codes <= _WONDERWARE_CODES.keys() and (wonderware or 133 in codes):
        return _WONDERWARE_CODES
    telling = {192, 216} if kind == "status" else {128, *range(192, 220)}
    if kind == "opc" or telling & set(map(_opc_byte, codes)):
        return {code: _opc_byte(code) >= 128 for code in codes if _opc_byte(code) < 220}
    # OPC UA sets one of the top two bits, and PI's status is a negative state.
    faults = {code for code in codes if abs(code) >= 1 << 29 or (kind == "status" and code < -1)}
    if codes - faults <= {0} and (faults or kind == "status"):
        return {code: code == 0 for code in codes}
    return {}


def _opc_byte(code: int) -> int:
    """From 192 it is good in OPC, and from 128 in WinCC. Ignition's faults lie above a byte."""
    return code & 0xFF if 0 <= code < 256 or 1024 <= code < 1 << 24 else 0


class _QualityColumn(NamedTuple):
    column: str
    kind: Kind
    of: list[str] | None  # None: the whole row


def screened(sheet: Sheet, others: list[str]) -> Sheet:
    """Return the sheet without its quality columns, and with every flagged value made a gap.

    `others` are the columns that are not times.
    """
    if (given := sheet.source.layout.quality_column) == NO_COLUMN:
        return sheet
    if given is None:
        judges = list(_quality_columns(sheet, others))
    else:
        name = find_name(sheet.source.name, given, others)
        judges = [_QualityColumn(name, quality_kind(name) or "quality", None)]
    columns, of_rows = dict(sheet.columns), value_headings(others)
    for judge in judges:
        if flagged := _flagged(sheet, judge, judges):
            for name in judge.of or of_rows or [n for n in others if _has_values(sheet, n)]:
                pairs = zip(columns[name], sheet.columns[judge.column], strict=True)
                columns[name] = ["bad" if c and mark in flagged else c for c, mark in pairs]
    for judge in judges:
        del columns[judge.column]
    return replace(sheet, columns=columns)


def ask_of_hidden_marks(sheet: Sheet, names: str, ignored: list[str]) -> None:
    """Ask for the setting if one of a long table's ignored columns may hold quality marks.

    Nobody sees those columns, so bad values would otherwise pass as good.
    """
    tags = sheet.columns[names]
    for name in filterfalse(ABOUT_VALUES.fullmatch, ignored):
        marks = Counter(sheet.columns[name])
        if len(marks) > _MOST_MARKS or _HARMLESS.intersection(words_of(name)):
            continue
        are_plain = not any(re.search(r"\d[-.,:/]\d", mark) for mark in marks)
        if are_plain and len(set(zip(tags, sheet.columns[name], strict=True))) > len(set(tags)):
            sheet.ask(
                f"{name!r} holds {choices(marks)}; if they say which rows are good, set "
                f"`quality_column` to it, and if not, to {NO_COLUMN!r}"
            )


def _has_values(sheet: Sheet, name: str) -> bool:
    return not (NAME.fullmatch(name) or is_text(sheet, name))


def _quality_columns(sheet: Sheet, others: list[str]) -> Iterator[_QualityColumn]:
    """Find the quality columns. Those that the caller wants are series, whatever their heading."""
    wanted = {name.casefold() for name in sheet.source.wanted or ()}
    by_tag: dict[str, list[str]] = {}
    for name in others:
        by_tag.setdefault(tag_in(name).casefold(), []).append(name)
    is_long = bool(value_headings(others))
    for name in others:
        cells = sheet.columns[name]
        if wanted & {name.casefold(), without_unit(name).casefold()}:
            continue
        kind, owner = quality_and_owner(name)
        if is_value_heading(name) and not kind:
            continue
        if kind in _SURE and not owner:
            yield _QualityColumn(name, kind or "quality", None)
            continue
        by_code = is_long or bool(kind) or owner.casefold() in by_tag
        marked = are_marks(cells, by_code, by_any_word=bool(kind))
        if not marked and (kind is None or (kind not in _SURE and _are_readings(sheet, name))):
            continue
        named = [each for each in by_tag.get(tag_in(owner).casefold(), ()) if each != name]
        if not named and owner and (marked or kind in _SURE):
            begins = re.compile(rf"{re.escape(owner)}[\W_]", re.I)
            named = [each for each in others if begins.match(each) and each != name]
        if named := [each for each in named if _has_values(sheet, each)]:
            yield _QualityColumn(name, kind or "quality", named)
        elif not (kind and owner) or (is_long and (marked or kind in _SURE)):
            if any(_has_values(sheet, each) for each in others if each != name):
                yield _QualityColumn(name, kind or "quality", None)
        elif marked or (kind in _SURE and "0" in cells and len(set(cells)) < 5):
            sheet.ask(
                f"{name!r} seems to say which values are good, but not of which column; "
                f"set `quality_column` to it for whole rows, or to {NO_COLUMN!r}"
            )


def _are_readings(sheet: Sheet, name: str) -> bool:
    """Whether a column headed like a status holds a pump's state or a measurement."""
    words = STATES.keys() - _TRUTHS | own_words(sheet.source.layout).keys()
    return any(
        cell.casefold() in words or (is_value(cell) and bool(re.search(r"[.,]\d*[1-9]", cell)))
        for cell in set(sheet.columns[name])
        if not is_gap(cell) and code_of(cell) is None
    )


def _flagged(sheet: Sheet, judge: _QualityColumn, judges: list[_QualityColumn]) -> set[str]:
    cells, given = sheet.columns[judge.column], sheet.source.layout.good
    marks = Counter(cells)
    question = (
        f"{judge.column!r} holds {choices(mark for mark, _ in marks.most_common(_MOST_MARKS))}; "
        "set `good` to the marks of a good row, or if it is no quality, "
        f"set `quality_column` to the column that is, or to {NO_COLUMN!r}"
    )
    verdicts = judged(marks, judge.kind, _is_wonderware(sheet, marks))
    unknown = [mark for mark in marks if verdicts[mark] is None]
    # Beside other columns that judge the same values, `good` answers only for one in doubt.
    if given is not None and (unknown or sum(other.of == judge.of for other in judges) == 1):
        good = {"", *(mark_key(str(mark)) for mark in given)}
        verdicts = {mark: mark_key(mark) in good for mark in marks}
    elif unknown:
        are_flags = judge.kind == "status" and None not in map(code_of, unknown)  # as WinCC's
        if not (are_flags and any(other.kind in _SURE for other in judges)):
            sheet.ask(question, cells.index(unknown[0]))
        return set()
    if judge.of is None and not any(verdicts.values()):
        raise sheet.fault(f"no row is good: {question}", 0)
    return {mark for mark, is_good in verdicts.items() if not is_good}


def _is_wonderware(sheet: Sheet, marks: Counter[str]) -> bool:
    is_usual = {"DateTime", "TagName"} <= set(sheet.columns) and marks.most_common(1)[0][0] == "0"
    return is_usual or any(map(_WONDERWARE_HEADING.fullmatch, sheet.columns))
