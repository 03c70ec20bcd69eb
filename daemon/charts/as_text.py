"""The words and tables of a report, for a terminal."""

from collections.abc import Iterable

from daemon.charts.page import Block, Heading, Notice, Table
from daemon.commands.common import text_table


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
