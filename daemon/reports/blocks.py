"""The parts of a report, which `page` turns into HTML and `text` into plain text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from daemon.reports.theme import Figure


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Notice:
    """Words that need attention."""

    text: str


@dataclass(frozen=True)
class Facts:
    """Headline figures, as (what, value)."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """The first `left` columns are words; the others are set to the right, as numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1


@dataclass(frozen=True)
class Items:
    """A list of sentences."""

    texts: Sequence[str]


@dataclass(frozen=True)
class Gallery:
    """Small figures, as many to a row as fit."""

    figures: Sequence[Figure]


Block = str | Heading | Notice | Facts | Table | Items | Gallery | Figure
"""A plain string is a paragraph."""
