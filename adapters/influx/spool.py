"""Records that wait on disk, oldest first, up to a size."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from twin.errors import InputError

_VERSION = 1
_PRIVATE = 0o600
_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR


class Spool:
    """Every method may raise sqlite3.Error. Use it from one thread."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        with suppress(OSError):  # SQLite says what is wrong
            if not path.exists():
                path.touch(_PRIVATE)
            path.chmod(_PRIVATE)
        self._db = sqlite3.connect(path)
        self._db.text_factory = lambda data: data.decode(errors="replace")
        try:
            self._db.executescript(
                "CREATE TABLE IF NOT EXISTS lines (id INTEGER PRIMARY KEY AUTOINCREMENT, line);"
                f"PRAGMA user_version = {_VERSION}"
            )
        except sqlite3.Error:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def push(self, lines: Sequence[str]) -> int:
        """Returns how many of the oldest records had to make room."""
        dropped = 0
        with self._db:
            self._db.executemany("INSERT INTO lines (line) VALUES (?)", zip(lines))
            while self._used_bytes() > self._limit_bytes and (waiting := self.waiting()):
                oldest = "DELETE FROM lines WHERE id < (SELECT min(id) FROM lines) + ?"
                dropped += self._db.execute(oldest, (waiting // 50 + 1,)).rowcount
        return dropped

    def oldest(self, count: int) -> dict[int, str]:
        sql = "SELECT id, coalesce(CAST(line AS TEXT), '') FROM lines ORDER BY id LIMIT ?"
        return dict(self._db.execute(sql, (count,)))

    def forget_up_to(self, last: int) -> None:
        with self._db:
            self._db.execute("DELETE FROM lines WHERE id <= ?", (last,))

    def waiting(self) -> int:
        # Ids have no gaps, and this reads two pages where count(*) reads all.
        span = "SELECT (SELECT max(id) FROM lines) - (SELECT min(id) FROM lines) + 1"
        return int(self._db.execute(span).fetchone()[0] or 0)

    def _used_bytes(self) -> int:
        pages, free, size = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)


def set_aside_if_damaged(path: Path, error: Exception) -> Path | None:
    """Its new name, if it was. It takes the place of the last one that was set aside."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    with suppress(OSError):
        if code in _DAMAGE or isinstance(error, UnicodeError):
            return path.replace(f"{path}.damaged")
    return None


def refuse_foreign_spool(path: Path) -> None:
    """Trouble with the disk must not stop control, but we never write over what is not ours."""
    if not path.is_file():
        return
    with suppress(sqlite3.Error, UnicodeError), closing(sqlite3.connect(path)) as db:
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > _VERSION:
            raise InputError(f"{path}: this spool is of version {version}, from a newer Hydrohelm")
        tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
        if tables and "lines" not in tables:
            raise InputError(f"{path}: this file is not a spool; move it away")
