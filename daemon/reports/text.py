"""Render a report as plain text, for a terminal."""

from collections.abc import Iterable, Sequence

from daemon.reports.blocks import Block, Facts, Heading, Items, Notice, PageOnly, Report, Table


def as_text(report: Report) -> str:
    """Render a report as plain text, leaving out what only a page can show."""
    text = f"{report.title}\n{report.subtitle}".strip() + "\n\n"
    for part in report.blocks:
        for block in part.instead if isinstance(part, PageOnly) else [part]:
            text += _block_text(block) + ("\n" if isinstance(block, Heading) else "\n\n")
    return text.rstrip()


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


def blocks_text(blocks: Iterable[Block]) -> str:
    return as_text(Report("", "", list(blocks))).lstrip("\n")


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first `left` to the left, the rest, as numbers, to the right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if k < left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )
