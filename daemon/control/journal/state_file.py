"""A second copy of the journal's `STATE`. It also shows that there was a journal, and how new."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from daemon.control.journal import rows
from daemon.control.journal.database import decode, encode
from daemon.reports.files import give_to_owner_of, replacing
from daemon.site.derived.paths import JournalFiles


@dataclass(frozen=True)
class State:
    revision: int = 0
    """It grows with each change. A journal that has a lower one is older."""
    documents: Mapping[str, str] = field(default_factory=dict)
    """As the journal stores them."""


@dataclass(frozen=True)
class _File:
    version: Literal[1]
    crc: int
    state: State


def read_state(files: JournalFiles) -> State | None:
    """None if it is missing or damaged. The journal then writes it anew."""
    try:
        found = decode(_File, files.state.read_bytes())
    except (OSError, ValueError):
        return None
    return found.state if found.crc == rows.checksum(encode(found.state)) else None


def write_state(files: JournalFiles, state: State) -> None:
    with replacing(files.state, private=True) as draft:
        draft.write_text(encode(_File(1, rows.checksum(encode(state)), state)), "utf-8")
        if files.main.exists():
            give_to_owner_of(files.main, draft)
