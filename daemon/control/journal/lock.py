"""Keep a second daemon away from a journal."""

from __future__ import annotations

import os
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Self

from daemon.control.journal.database import JournalError, code_of, connect, unusable
from daemon.site.derived.paths import JournalFiles
from twin.safe_files import PRIVATE, give_to_owner_of


class DaemonLock:
    """Locks a journal for this process, or raises JournalError if another daemon has it.

    The operating system drops the lock however its holder dies. It must stay SQLite's kind of lock:
    `flock` does not see that, so two releases could then run on one journal.
    """

    def __init__(self, journal: Path) -> None:
        self._journal, self._path = journal, JournalFiles.of(journal).lock
        self._held = self._take()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held[0].close()

    def renew(self) -> None:
        """Take the lock again if its file was deleted or replaced, which leaves it useless."""
        if not (self._path.exists() and self._path.stat().st_ino == self._held[1]):
            (old, _), self._held = self._held, self._take()
            old.close()

    def _take(self) -> tuple[sqlite3.Connection, int]:
        try:
            with suppress(FileExistsError):
                self._path.touch(PRIVATE, exist_ok=False)
                give_to_owner_of(self._path.parent, self._path)
            os.truncate(self._path, 0)  # it holds nothing, and SQLite would refuse any content
            connection = connect(self._path, patience_s=0)
            try:
                connection.execute("PRAGMA journal_mode = OFF")
                connection.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error:
                connection.close()
                raise
            return connection, self._path.stat().st_ino
        except (sqlite3.Error, OSError) as error:
            if code_of(error) == sqlite3.SQLITE_BUSY:
                words = f"{self._journal}: another daemon is using this journal"
                raise JournalError(words) from error
            raise unusable(self._path, error) from error
