"""Remove secrets from text, however they are spelled there."""

import html
import json
import re
from base64 import b64encode
from collections.abc import Iterable
from urllib.parse import quote, quote_plus, unquote

MASK = "[secret]"

_TELLING = 6  # so many characters of a secret in a row are a part of it
_LONGEST_REPLY = 2000


def spellings(secret: str) -> set[str]:
    """Return a secret as it is, and as URLs, Python, JSON, HTML and a Basic login write it."""
    data = secret.encode(errors="replace")
    quoted = (repr(secret), ascii(secret), repr(data)[1:], json.dumps(secret))
    return {
        secret,
        *(text[1:-1] for text in quoted),
        *(quote(data), quote(data, safe=""), quote_plus(data), unquote(secret)),
        html.escape(secret),
        b64encode(data).decode(),
    } - {""}


def secrets_pattern(secrets: Iterable[str]) -> re.Pattern[str]:
    """Return a pattern that matches each whole secret in any spelling.

    Parts are not matched, since our own words may share one with a secret and must stay legible.
    """
    forms = sorted({form for each in secrets for form in spellings(each)}, key=len, reverse=True)
    return re.compile("|".join(map(re.escape, forms)) or "(?!)")


def masked_reply(text: str, secrets: Iterable[str]) -> str:
    """Make the words of a server or a library safe to show.

    They may quote a secret cut short or in another case, so every part of one is masked. Characters
    that could steer a terminal are replaced.
    """
    text, hidden = text[:_LONGEST_REPLY], set[int]()
    for form in {form.lower() for each in secrets for form in spellings(each)}:
        size = min(_TELLING, len(form))
        parts = {form[k : k + size] for k in range(len(form) - size + 1)}
        starts = (k for k in range(len(text)) if text[k : k + size].lower() in parts)
        hidden.update(k for first in starts for k in range(first, first + size))
    return "".join(
        MASK * (k - 1 not in hidden) if k in hidden else c if c.isprintable() else "?"
        for k, c in enumerate(text)
    )
