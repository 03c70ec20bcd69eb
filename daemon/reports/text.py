"""The words and tables of a report, for a terminal."""

from collections.abc import Iterable, Sequence

from daemon.reports.blocks import Block, Heading, Notice, Table


def blocks_text(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(text_table(block.header, block.rows, block.left))
        elif isinstance(block, Heading | Notice):
            parts.append(block.text)
        elif isinstance(block, str):
            parts.append(block)
    return "\n\n".join(parts)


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
