"""Turn an .inp file into text that is safe to hand to EPANET. Lines keep their numbers."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from unicodedata import normalize

from twin.decoding import Decoded, decode, read_bytes, warn_of_code_page
from twin.errors import InputError

LIMIT_MB = 200
MOST_LINES = 5_000_000
LONGEST_LINE = 1022  # bytes; EPANET takes the rest of a longer one for a new line
MOST_WORDS = 40  # EPANET drops the rest of a line
PROSE = ("[TITLE]", "[LABELS]", "[BACKDROP]")

_AFTER_END = r"(?is)([\r\n][ \t]*\[END\]).*"
_FILLED = re.compile(r"[^ \t\n].*")
_MAYBE_LONG = re.compile(rf"^.{{{LONGEST_LINE // 4},}}", re.MULTILINE)
_SECTION = re.compile(r"\s*(\[[A-Za-z]+\])", re.ASCII)
_NAMES_A_FILE = {"[OPTIONS]": ("HYDR", "MAP"), "[REPORT]": ("FILE",)}
_ARCHIVES = {b"PK\x03\x04": "a zip archive", b"\x1f\x8b": "a gzip archive"}


def read_inp_text(path: Path) -> str:
    """Read a network file as text, with a warning if its ids depend on a code page."""
    text, code_page = decode_inp(read_bytes(path, LIMIT_MB), str(path))
    if code_page:
        warn_of_code_page(str(path), _ids(text), code_page)
    return text


def decode_inp(data: bytes, name: str) -> Decoded:
    """Decode a network file up to its [END]. A code page is reported only if ids depend on it."""
    _refuse_other_formats(data, name)
    # What follows [END] need not be text. In UTF-16 and UTF-32 it is found only once decoded.
    text, code_page = decode(re.sub(_AFTER_END.encode(), rb"\1", data), name)
    text = re.sub(r"\0.*", "", re.sub(_AFTER_END, r"\1", text)).rstrip("\x1a")
    if text.count("\n") > MOST_LINES:
        raise InputError(f"{name}: has more than {MOST_LINES:,} lines")
    matters = code_page and not _ids(text).isascii()
    # An accent can be spelled in two ways, and keyboards type the composed one.
    return Decoded(normalize("NFC", text), code_page if matters else "")


def _ids(text: str) -> str:
    return " ".join(data for _, _, data in data_lines(text))


def data_lines(text: str) -> Iterator[tuple[int, str, str]]:
    """Yield the index, section and text of every line that holds data, without its comment."""
    section, index, counted = "", 0, 0
    for found in _FILLED.finditer(text):  # a list of the lines would cost more than the text
        index, counted = index + text.count("\n", counted, found.start()), found.end()
        if heading := _SECTION.match(line := found[0]):
            section = heading[1].upper()
        elif section and section not in PROSE and (data := line.partition(";")[0].strip(" \t")):
            yield index, section, data


def with_data(text: str, changed: Mapping[int, str]) -> str:
    """Replace the data of some lines, which are given by their indexes. "" empties a line."""
    if not changed:
        return text
    lines = text.split("\n", max(changed) + 1)
    for index, data in changed.items():
        old = lines[index].partition(";")[0].strip(" \t")
        lines[index] = data and lines[index].replace(old, data, 1)
    return "\n".join(lines)


def words_of(data: str) -> list[str]:
    """Split a data line into its words. No id in the line may hold a space."""
    return [word.strip('"') for word in re.findall(r"[^ \t]+", data)]


def harmless(text: str) -> str:
    """Remove orders to read or write other files, and comments that are too long for EPANET.

    Disabled controls go too, since EPANET 2.3 obeys those that watch a junction's pressure.
    """
    orders = {
        index: ""
        for index, section, data in data_lines(text)
        if (section == "[CONTROLS]" and words_of(data)[-1].upper() == "DISABLED")
        or data.upper().startswith(_NAMES_A_FILE.get(section, ()))
    }
    return _MAYBE_LONG.sub(
        lambda line: line[0].partition(";")[0] if _is_long(line[0]) else line[0],
        with_data(text, orders),
    )


def overlong_patterns(text: str) -> dict[int, str]:
    """The lines of [PATTERNS] that EPANET would not read to their ends, by index."""
    return {
        index: data
        for index, section, data in data_lines(text)
        if section == "[PATTERNS]" and (len(words_of(data)) > MOST_WORDS or _is_long(data))
    }


@lru_cache(maxsize=4)  # a network is opened many times
def in_short_lines(text: str) -> str:
    """Fit a text to the longest line that EPANET reads. Its lines do not keep their numbers.

    A pattern goes on in further lines. No other line has that much to say, so its rest is dropped.
    """

    def folded(data: str) -> str:
        name, *factors = words_of(data)
        return "\n".join(f"{name} {factor}" for factor in factors)

    def shortened(line: re.Match[str]) -> str:
        if not _is_long(line[0]):
            return line[0]
        kept = " ".join(words_of(line[0])[: MOST_WORDS // 2])
        return kept.encode()[:LONGEST_LINE].decode(errors="ignore")

    patterns = {index: folded(data) for index, data in overlong_patterns(text).items()}
    return _MAYBE_LONG.sub(shortened, with_data(text, patterns))


def _is_long(line: str) -> bool:
    return len(line.encode()) > LONGEST_LINE


def _refuse_other_formats(data: bytes, name: str) -> None:
    if data.startswith(b"\x06\x09<EPANET2>"):
        raise InputError(f"{name}: is EPANET's own project file; use File > Export > Network")
    for mark, kind in _ARCHIVES.items():
        if data.startswith(mark):
            raise InputError(f"{name}: is {kind}, not an .inp file")
