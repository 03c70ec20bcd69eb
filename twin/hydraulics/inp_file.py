"""Turn an .inp file into text that is safe to hand to EPANET. Lines keep their numbers."""

import re
from collections.abc import Iterator
from pathlib import Path
from unicodedata import normalize

from twin.decoding import Decoded, decode, read_bytes, warn_of_code_page
from twin.errors import InputError

LIMIT_MB = 200
LONGEST_LINE = 1022  # bytes; EPANET takes the rest of a longer one for a new line
PROSE = ("[TITLE]", "[LABELS]", "[BACKDROP]")

_AFTER_END = r"(?is)([\r\n][ \t]*\[END\]).*"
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
    matters = code_page and not _ids(text).isascii()
    # An accent can be spelled in two ways, and keyboards type the composed one.
    return Decoded(normalize("NFC", text), code_page if matters else "")


def _ids(text: str) -> str:
    return " ".join(data for _, _, data in data_lines(text))


def data_lines(text: str) -> Iterator[tuple[int, str, str]]:
    """Yield the index, section and text of every line that holds data, without its comment."""
    section = ""
    for index, line in enumerate(text.split("\n")):
        if heading := _SECTION.match(line):
            section = heading[1].upper()
        elif section and section not in PROSE and (data := line.partition(";")[0].strip(" \t")):
            yield index, section, data


def words_of(data: str) -> list[str]:
    """Split a data line into its words. No id in the line may hold a space."""
    return [word.strip('"') for word in re.findall(r"[^ \t]+", data)]


def harmless(text: str) -> str:
    """Remove orders to read or write other files, and comments that are too long for EPANET.

    Disabled controls go too, since EPANET 2.3 obeys those that watch a junction's pressure.
    """
    lines = text.split("\n")
    for index, section, data in data_lines(text):
        is_disabled = section == "[CONTROLS]" and words_of(data)[-1].upper() == "DISABLED"
        if is_disabled or data.upper().startswith(_NAMES_A_FILE.get(section, ())):
            lines[index] = ""
    return "\n".join(
        line.partition(";")[0] if len(line.encode()) > LONGEST_LINE else line for line in lines
    )


def _refuse_other_formats(data: bytes, name: str) -> None:
    if data.startswith(b"\x06\x09<EPANET2>"):
        raise InputError(f"{name}: is EPANET's own project file; use File > Export > Network")
    for mark, kind in _ARCHIVES.items():
        if data.startswith(mark):
            raise InputError(f"{name}: is {kind}, not an .inp file")
