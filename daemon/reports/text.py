"""Render a report as plain text, for a terminal."""

import re
from collections.abc import Iterable, Sequence

from daemon.reports.blocks import Block, Facts, Heading, Items, Notice, PageOnly, Report, Table

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")  # all but the line feed


def as_text(report: Report) -> str:
    """Render a report as plain text, leaving out what only a page can show."""
    text = f"{report.title}\n{report.subtitle}".strip() + "\n\n"
    for part in report.blocks:
        for block in part.instead if isinstance(part, PageOnly) else [part]:
            text += _block_text(block) + ("\n" if isinstance(block, Heading) else "\n\n")
    return _harmless(text.rstrip())


def _block_text(block: Block) -> str:
    match block:
        case Heading(text) | Notice(text) | str(text):
            return text
        case Items(texts):
            return "\n".join(f"  {text}" for text in texts)
        case Facts(pairs):
            return text_table(pairs[0], pairs[1:], left=2)
        case Table(header, rows, left):
            return text_table(header, rows, left)


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Lay out a table, with the first `left` columns aligned left and the rest right."""
    from tabulate import tabulate  # too slow to import for `--help`

    cells = [[_harmless(cell) for cell in row] for row in (header, *rows)]
    sides = ["left" if column < left else "right" for column in range(len(header))]
    as_written = {"disable_numparse": True, "preserve_whitespace": True}
    return str(tabulate(cells, tablefmt="plain", colalign=sides, **as_written))


def _harmless(text: str) -> str:
    """Replace control characters, since names come from files and must not steer the terminal."""
    return _CONTROL.sub("?", text)
