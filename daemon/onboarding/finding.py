"""What a check has to say."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from typing import Literal

_MOST_NAMED = 6


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    severity: Literal["warning", "error"] = "warning"
    """An error is what keeps the site from being used at all."""


def some(names: Collection[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(islice(names, _MOST_NAMED)) + f" and {more} more" * (more > 0)
