"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from twin.errors import InputError

MEGABYTE = 1 << 20

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_mb: int) -> bytes:
    limit = limit_mb * MEGABYTE
    try:
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                data = file.read(limit + 1)  # a pipe has no size to ask for
            if len(data) <= limit:
                return data
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    raise InputError(f"{path}: is larger than the limit of {limit_mb} MB")


def read_text(path: Path, limit_mb: int) -> str:
    return decode_text(read_bytes(path, limit_mb), str(path))


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """The text with "\\n" line ends. What is not Unicode is taken as Windows-1252."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise InputError(f"{source}: there is no text encoding {encoding!r}") from error
    except UnicodeError as error:
        raise InputError(f"{source}: is not {encoding} text: {error}") from error
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{source}: is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_encoding(data: bytes) -> str:
    head = data.rstrip(b"\0")[:1024]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4:
        return "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeError:
            continue
        return encoding
    return "latin-1"
