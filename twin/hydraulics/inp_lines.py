"""Change single words and add lines in an .inp file, and keep every other byte."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from twin.decoding import unicode_encoding
from twin.hydraulics.aliases import original_ids
from twin.hydraulics.inp_file import data_lines, words_of

DIGITS = 5

_WORD = re.compile(r'"[^"]*"|;.*|[^ \t;\0\x1a]+')
_LINE_END = re.compile(r"(\r*\n|\r)")


class InpLines:
    """The lines of an .inp file, open for editing.

    `understood` is the network's text as EPANET gets it. `written` is the same file as its author
    spelled it, and is what gets edited.
    """

    def __init__(self, understood: str, written: str) -> None:
        parts = _LINE_END.split(written)
        self._lines, self._ends = parts[::2], [*parts[1::2], ""]
        self._understood = understood.split("\n")[: len(self._lines)]
        self._added: dict[int, list[str]] = defaultdict(list)  # after these lines
        self._new_sections: dict[str, list[str]] = defaultdict(list)
        self._rows: dict[str, dict[int, list[str]]] = defaultdict(dict)
        originals = original_ids(understood)
        for index, section, data in data_lines(understood):
            self._rows[section][index] = [originals.get(word, word) for word in words_of(data)]

    def rows(self, section: str) -> Mapping[int, Sequence[str]]:
        """The words of each data line of a section, by the line's index."""
        return self._rows[section]

    def spelling(self, line: int, place: int) -> str:
        """One word of a line, exactly as the author wrote it."""
        return str(_WORD.findall(self._lines[line])[place])

    def change(self, line: int, words: Mapping[int, str]) -> None:
        """Replace words of a line, which are given by their positions."""
        self._lines[line] = _with_words(self._lines[line], words)

    def add_copy(self, line: int, words: Mapping[int, str], after: int) -> None:
        """Insert a copy of a line after another, with some words replaced and no comment."""
        self._added[after].append(_with_words(self._lines[line].partition(";")[0], words).rstrip())

    def add(self, section: str, text: str, not_before: int = 0) -> None:
        """Add a line to a section, which is begun anew if it ends before line `not_before`."""
        headings = (k for k, x in enumerate(self._understood) if x.upper().split()[:1] == [section])
        last = max([*self._rows[section], *headings], default=-1)
        (self._added[last] if last >= not_before else self._new_sections[section]).append(text)

    def text(self) -> str:
        """The file's text with all the edits made."""
        newline, parts = self._ends[0] or "\n", []
        added = {index: list(lines) for index, lines in self._added.items()}
        last = max(index for rows in self._rows.values() for index in rows)
        for section, lines in self._new_sections.items():
            added.setdefault(last, []).extend([section, *lines])
        for index, (line, end) in enumerate(zip(self._lines, self._ends, strict=True)):
            parts += [line, *(newline + more for more in added.get(index, ())), end]
        return "".join(parts)


def number_text(value: float, digits: int = DIGITS) -> str:
    """Write a number with so many significant digits, and without an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def edited_bytes(data: bytes, edit: Callable[[str], str]) -> bytes:
    """Apply `edit` to a file's text, and keep the file's encoding."""
    encoding = _lossless_encoding(data)
    whole = len(data) - len(data) % len(" ".encode(encoding))
    text = edit(data[:whole].decode(encoding, "surrogatepass"))
    return text.encode(encoding, "surrogatepass") + data[whole:]


def _lossless_encoding(data: bytes) -> str:
    """One in which the file's ASCII reads as such, and which gives the same bytes back."""
    encoding = unicode_encoding(data) or ""
    if encoding in ("utf-16", "utf-32"):  # these codecs would write this machine's byte order
        return encoding + ("-le" if data.startswith(b"\xff\xfe") else "-be")
    return encoding if encoding.endswith(("-le", "-be")) else "latin-1"


def _with_words(line: str, words: Mapping[int, str]) -> str:
    places = [found.span() for found in _WORD.finditer(line)]
    for place in sorted(words, reverse=True):
        start, end = places[place]
        line = line[:start] + words[place] + line[end:]
    return line
