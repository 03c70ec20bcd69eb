"""Read a user's file within a size limit, and turn its bytes into text."""

import re
from pathlib import Path
from typing import NamedTuple

import chardet

from twin.errors import InputError, some, warn_once

MEGABYTE = 1 << 20
DEFAULT_CODE_PAGE = "Windows-1252"

_UNICODE = (
    *("utf-8", "utf-8-sig"),
    *("utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be"),
)
_USUAL_SIGNS = re.compile(r"(?:m|M|ft)[²³]|[°º€\u2019]|[£µ](?![a-z]{2})")
_QUOTED_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|#.*""")


class Decoded(NamedTuple):
    """A file's text, and the code page that had to be assumed for it ("" if none had to be)."""

    text: str
    code_page: str


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """Read a whole file. Raises InputError if it cannot be read, or is larger than the limit."""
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
    """Read a TOML or JSON file as text, with a warning if its data depend on a code page."""
    text, code_page = decode_text(read_bytes(path, limit_mb), str(path))
    if code_page:
        warn_of_code_page(str(path), _QUOTED_OR_COMMENT.sub(r"\1", text), code_page)
    return text


def unicode_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that the bytes are in, or None for ASCII and for a code page.

    Code pages are never guessed: a heading is too short to tell "m³/h" from "mł/h".
    """
    found = chardet.detect(
        data,
        max_bytes=len(data) + 1,
        compat_names=False,
        include_encodings=["ascii", *_UNICODE],
        no_match_encoding=None,
    )["encoding"]
    return found if found in _UNICODE else None


def decode(data: bytes, source: str, encoding: str | None = None) -> Decoded:
    """Decode bytes as Unicode if they are that, and else in `encoding` or Windows-1252.

    Every line end becomes a line feed, and byte-order marks are dropped.
    """
    known = unicode_encoding(data) or encoding
    try:
        # Some editors put UTF-8's mark before a code page. A byte that Windows-1252 lacks is
        # spelled out, so that two names stay different.
        text = data.removeprefix(b"\xef\xbb\xbf").decode(
            known or DEFAULT_CODE_PAGE, "strict" if known else "backslashreplace"
        )
    except LookupError as error:
        raise InputError(f"{source}: there is no text encoding {encoding!r}") from error
    except UnicodeError as error:
        raise InputError(f"{source}: is not {known} text: {error}") from error
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text.replace("\ufeff", ""), "" if known or data.isascii() else DEFAULT_CODE_PAGE)


def decode_text(data: bytes, source: str, encoding: str | None = None) -> Decoded:
    """Decode a text file as `decode` does, drop any padding at its end, and refuse binary data."""
    text, code_page = decode(data, source, encoding)
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(f"{source}: is not a text file")
    return Decoded(text, code_page)


def warn_of_code_page(
    source: str, names: str, code_page: str, remedy: str = "save it as UTF-8"
) -> None:
    """Warn once if a code page was assumed, and show the words of `names` that depend on it."""
    words = dict.fromkeys(re.findall(r"[^\0-@\[-`{-\x7f\xa0]+", names)) if code_page else ()
    if doubtful := [word for word in words if not _USUAL_SIGNS.sub("", word).isascii()]:
        warn_once(
            f"{source}: is not Unicode, and was read as {code_page}. "
            f"If {some(doubtful)} should be spelled otherwise, {remedy}."
        )
