"""A copy of a journal that is in use."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from pathlib import Path

from daemon.control.journal.database import DamagedError, connect
from daemon.control.journal.salvage import verify
from daemon.control.journal.store import Journal
from daemon.reports.files import replacing
from twin.errors import InputError


def back_up(journal: Path, target: Path) -> None:
    """A journal that is damaged leaves an earlier backup as it is."""
    if not journal.exists():
        raise InputError(f"{journal}: there is no journal; `hydrohelm run` keeps one")
    if target.exists() and not target.is_file():
        raise InputError(f"{target}: a backup must be an ordinary file")
    try:
        with Journal(journal) as source, replacing(target, private=True) as draft:
            with source.database.unguarded() as original, closing(connect(draft)) as copy:
                copy.execute("PRAGMA journal_mode = OFF")
                copy.execute("PRAGMA locking_mode = EXCLUSIVE")  # a network drive has no -shm
                original.backup(copy)  # in one step, so that it is of one instant
            _check(draft, journal)
    except (sqlite3.Error, OSError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{target}: {journal} could not be copied there: {cause}") from error


def _check(copy: Path, journal: Path) -> None:
    try:
        with Journal(copy, role="draft") as opened:
            verify(opened)
    except DamagedError as error:
        raise DamagedError(str(journal), error.cause) from error
