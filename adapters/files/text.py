"""Text files as editors and spreadsheets save them."""

from pathlib import Path

from twin.decoding import marked_encoding, read_bytes, unmarked_utf16
from twin.errors import InputError


def read_text(path: Path, limit_mb: int) -> str:
    return decode_text(read_bytes(path, limit_mb), str(path))


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """The text with "\\n" line ends. What is not Unicode is taken as Windows-1252."""
    encoding = marked_encoding(data) or encoding or unmarked_utf16(data) or _narrow_encoding(data)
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


def _narrow_encoding(data: bytes) -> str:
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeError:
            continue
        return encoding
    return "latin-1"
