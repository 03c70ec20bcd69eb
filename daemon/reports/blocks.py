"""A report as a list of blocks, which `text` renders for a terminal and `page` as HTML."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from daemon.reports.theme import Figure


@dataclass(frozen=True)
class Heading:
    """The title of the blocks that follow it."""

    text: str


@dataclass(frozen=True)
class Notice:
    """A paragraph that needs the reader's attention."""

    text: str


@dataclass(frozen=True)
class Facts:
    """Headline figures, as (label, value) pairs."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """A table whose first `left` columns are aligned left, and the rest right, as numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1


@dataclass(frozen=True)
class Items:
    """A list of sentences."""

    texts: Sequence[str]

    @classmethod
    def first(cls, texts: Sequence[str], most: int) -> Items:
        """List at most `most` of the sentences, and then say how many more there are."""
        rest = len(texts) - most
        return cls([*texts[:most], *[f"and {rest} more"] * (rest > 0)])


@dataclass(frozen=True)
class Gallery:
    """Small charts, as many to a row as fit."""

    figures: Sequence[Figure]


Block = str | Heading | Notice | Facts | Table | Items
"""What both the terminal and the page show. A plain string is a paragraph."""

PageBlock = Block | Gallery | Figure
"""What a page can show."""


@dataclass(frozen=True)
class PageOnly:
    """Charts and long tables that only the HTML page shows.

    `make` is called only if a page is rendered, since some charts take many simulations. The
    terminal shows `instead` in their place.
    """

    make: Callable[[], Iterable[PageBlock]]
    instead: Sequence[Block] = ()


@dataclass(frozen=True)
class Report:
    """All that is said of one answer, in the order in which it is shown."""

    title: str
    subtitle: str
    blocks: Sequence[Block | PageOnly]
