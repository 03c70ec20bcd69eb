"""From the bytes of an .inp file to text that EPANET reads alike. Lines keep their numbers."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from unicodedata import normalize

from twin.decoding import marked_encoding, read_bytes, tell_of_guess, unmarked_utf16
from twin.errors import InputError

LIMIT_MB = 200
LONGEST_LINE = 1022  # bytes; EPANET takes the rest of a longer one for a new line
PROSE = ("[TITLE]", "[LABELS]", "[BACKDROP]")

_END = re.compile(rb"^[ \t]*\[END\]", re.IGNORECASE | re.MULTILINE)
_SECTION = re.compile(r"\s*(\[[A-Za-z]+\])", re.ASCII)
_NAMES_A_FILE = {"[OPTIONS]": ("HYDR", "MAP"), "[REPORT]": ("FILE",)}
_ARCHIVES = {b"PK\x03\x04": "a zip archive", b"\x1f\x8b": "a gzip archive"}

# Windows-1252, with its five gaps filled as Windows does, so that any two ids stay different.
_WESTERN = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 160)}
_STRAYS = {0xDC00 + code: _WESTERN.get(code, chr(code)) for code in range(128, 256)}


def read_inp_text(path: Path) -> str:
    text, code_page = decode_inp(read_bytes(path, LIMIT_MB), str(path))
    if code_page:
        ids = " ".join(data for _, _, data in data_lines(text))
        tell_of_guess(str(path), ids, code_page, "save it as UTF-8")
    return text


def decode_inp(data: bytes, name: str) -> tuple[str, str]:
    """The text, and the code page that was assumed for its ids ("" if none had to be)."""
    _refuse_other_formats(data, name)
    data = data.removeprefix(codecs.BOM_UTF8)  # it proves nothing: legacy files get it too
    if wide := marked_encoding(data) or unmarked_utf16(data):
        data = data.decode(wide, "replace").encode()
    data = re.sub(rb"\r*\n|\r", b"\n", data)
    if end := _END.search(data):
        data = data[: end.end()]
    data = re.sub(rb"\0.*", b"", data).rstrip(b"\x1a")
    ids = "\n".join(line for _, _, line in data_lines(data.decode("latin-1"))).encode("latin-1")
    code_page = _code_page(data if ids.isascii() else ids)
    if code_page == "Windows-1252":
        text = data.decode("latin-1").translate(_WESTERN)
    else:
        text = data.decode(code_page or "utf-8", "surrogateescape").translate(_STRAYS)
    # An accent can be spelled in two ways, and keyboards type the composed one.
    return normalize("NFC", text.replace("\ufeff", "")), "" if ids.isascii() else code_page


def data_lines(text: str) -> Iterator[tuple[int, str, str]]:
    """The index, section and text of every line that holds data, without its comment."""
    section = ""
    for index, line in enumerate(text.split("\n")):
        if heading := _SECTION.match(line):
            section = heading[1].upper()
        elif section and section not in PROSE and (data := line.partition(";")[0].strip(" \t")):
            yield index, section, data


def words_of(data: str) -> list[str]:
    """Of a data line in which no id has a space."""
    return [word.strip('"') for word in re.findall(r"[^ \t]+", data)]


def harmless(text: str) -> str:
    """Without orders to read or write other files, and with no comment too long for EPANET.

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


def _code_page(data: bytes) -> str:
    unicode = data.decode("utf-8", "replace")
    if 4 * unicode.count("\ufffd") <= len(re.findall(r"[^\0-\x7f]", unicode)):
        return ""  # UTF-8, with at most a few stray bytes
    # Common Chinese characters are pairs of high bytes. So is "ÇÃ", but inside a Latin word.
    runs = re.findall(rb"[\x80-\xff]+", data)
    chinese = re.findall(rb"(?<![\x80-\xff])(?:[\xb0-\xd7][\xa1-\xfe])+(?![\x80-\xff])", data)
    latin = re.findall(rb"[A-Za-z][\xc0-\xff]{2}[A-Za-z]", data)
    if len(chinese) - len(latin) > len(runs) / 2 and _decodes(data, "gb18030"):
        return "GB18030"
    return "Windows-1252"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
