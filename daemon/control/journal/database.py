"""The journal's SQLite file: its tables, its version, and the JSON form of its records."""

from __future__ import annotations

import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

from pydantic import TypeAdapter

from daemon.site.derived.paths import JournalFiles
from twin.errors import InputError
from twin.safe_files import give_to_owner_of, make_private, replacing

T = TypeVar("T")
Role = Literal["reader", "daemon", "draft"]
"""A reader follows to a file that takes the journal's place, and the daemon stays with the one
that it opened. A draft is a single file that nobody else has open."""

VERSION = 1
_APPLICATION_ID = 0x48484A4C
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS documents (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS readings (at REAL PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS plans (
    id INTEGER PRIMARY KEY AUTOINCREMENT, at REAL NOT NULL, request BLOB, plan BLOB);
CREATE TABLE IF NOT EXISTS audit (
    id INTEGER PRIMARY KEY, at REAL NOT NULL, kind TEXT, who TEXT, subject TEXT,
    old TEXT, new TEXT, reason TEXT, plan_id INTEGER, outcome TEXT);
CREATE TABLE IF NOT EXISTS heartbeats (at REAL NOT NULL, signal TEXT, value INTEGER);
CREATE TABLE IF NOT EXISTS alarms (
    id INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT, severity TEXT, message TEXT,
    raised_at REAL NOT NULL, cleared_at REAL, acknowledged_at REAL, acknowledged_by TEXT);
CREATE TABLE IF NOT EXISTS savings (day TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS prices (
    id INTEGER PRIMARY KEY AUTOINCREMENT, tariff TEXT NOT NULL, held INTEGER NOT NULL,
    at INTEGER NOT NULL, until INTEGER NOT NULL, price REAL NOT NULL,
    kind TEXT, source TEXT, learned_at REAL);
CREATE TABLE IF NOT EXISTS checksums (name TEXT PRIMARY KEY, crc INTEGER NOT NULL);
CREATE TRIGGER IF NOT EXISTS checksum_ends AFTER INSERT ON documents
    BEGIN DELETE FROM checksums WHERE name = new.name; END;
CREATE INDEX IF NOT EXISTS prices_until ON prices (tariff, held, until);
CREATE INDEX IF NOT EXISTS plans_at ON plans (at);
CREATE INDEX IF NOT EXISTS audit_at ON audit (at);
CREATE INDEX IF NOT EXISTS heartbeats_at ON heartbeats (at);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""
# Our statements are sound, so SQLite's general error means that a table is not as we made it.
_SIGNS_OF_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR
_REMEDIES = {
    sqlite3.SQLITE_FULL: "Make room on its disk",
    sqlite3.SQLITE_IOERR: "Check that its disk is sound and has room",
    sqlite3.SQLITE_BUSY: "Close the other program that is writing to it",
}
_OTHER_REMEDY = "Check that its folder exists, has room, and can be written by this user"


class JournalError(InputError):
    """The journal could not be read or written, as on a full disk."""


class DamagedError(JournalError):
    """The journal does not hold what was written to it."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(name, cause)
        self.name, self.cause = name, cause

    def __str__(self) -> str:
        return (
            f"{self.name}: the journal is damaged: {self.cause}. Start `hydrohelm run` to rebuild "
            "it from what can be read, or restore a backup"
        )


class Database:
    """One connection to the journal, which threads may share. With no path, it is in memory."""

    def __init__(self, path: Path | None, role: Role = "reader") -> None:
        self.name = str(path or ":memory:")
        self.files = JournalFiles.of(path) if path else None
        self._lock = threading.RLock()
        self.damage = ""
        """What was last found damaged in the file that is open."""
        self._follows, self._is_draft = role == "reader", role == "draft"
        self._opened: tuple[int | None, int | None] = None, None
        with self._explained():
            if self.files and not self.files.main.exists():
                with new_journal(self.files.main):
                    pass
        self._connection = self._connect()

    def reopen(self) -> None:
        """Connect to the file that now has the journal's name, and close the old one."""
        with self._lock:
            old, self._connection, self.damage = self._connection, self._connect(), ""
            old.close()

    def close(self) -> None:
        """Close the connection once no other thread is using it."""
        with self._lock:
            self._connection.close()

    @contextmanager
    def unguarded(self) -> Iterator[sqlite3.Connection]:
        """Yield the bare connection, whose SQLite errors are not turned into JournalError."""
        with self._lock:
            yield self._connection

    def displacement(self) -> str:
        """Return what has become of the open file if a new connection would not find it, or ""."""
        if self.files is None:
            return ""
        main, wal = _inodes(self.files)
        if main != self._opened[0]:
            return "it was replaced by another file" if main else "it was deleted, moved or emptied"
        return "" if wal == self._opened[1] else "its -wal file was deleted or replaced"

    def query(self, sql: str, *values: object) -> list[Any]:
        """Run one statement, and return all of its rows."""
        with self._connected() as connection:
            return connection.execute(sql, values).fetchall()

    def add(self, sql: str, *values: object) -> int:
        """Insert one row, and return its id."""
        with self._connected() as connection:
            return cast(int, connection.execute(sql, values).lastrowid)

    def insert(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        """Run one statement for each of the `rows`."""
        with self._connected() as connection:
            connection.executemany(sql, rows)

    @contextmanager
    def transaction(self, durable: bool = False) -> Iterator[None]:
        """Make the block all or nothing. A `durable` one is on the disk when it ends."""
        with self._lock:
            self.query(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self.query("BEGIN IMMEDIATE")
            try:
                yield
                self.query("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self.query("ROLLBACK")
            if self._follows and self.displacement():
                raise JournalError(f"{self.name}: the journal was being rebuilt; try again")

    def damaged(self, cause: str) -> DamagedError:
        """Remember that the file is damaged, and return the error to raise."""
        self.damage = cause
        return DamagedError(self.name, cause)

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explained():
            if self._follows and not self._connection.in_transaction and self.displacement():
                self.reopen()
            yield self._connection

    def _connect(self) -> sqlite3.Connection:
        with self._explained():
            if self.files and not _inodes(self.files)[0]:
                raise self.damaged("it is empty or gone")  # SQLite would begin it anew
            for each in self.files.all if self.files else ():
                make_private(each)
            connection = connect(self.files.main if self.files else None)
            try:
                self._prepare(connection)
            except BaseException:
                connection.close()
                raise
        self._opened = _inodes(self.files) if self.files else (None, None)
        return connection

    def _prepare(self, connection: sqlite3.Connection) -> None:
        if self._is_draft:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        [(version,)] = connection.execute("PRAGMA user_version")
        [(application,)] = connection.execute("PRAGMA application_id")
        tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
        if application != _APPLICATION_ID and tables:
            raise InputError(
                f"{self.name}: this database is not a Hydrohelm journal; move it away, or name "
                "another file in live.journal"
            )
        if version > VERSION:
            raise InputError(
                f"{self.name}: a newer Hydrohelm wrote this journal (format {version}; this one "
                f"reads {VERSION}); upgrade, or restore an older backup"
            )
        connection.execute(f"PRAGMA journal_mode = {'MEMORY' if self._is_draft else 'WAL'}")
        connection.execute("PRAGMA synchronous = NORMAL")
        # A table that an earlier release would only ignore needs no new version.
        if version < VERSION or not tables >= {"prices", "checksums"}:
            connection.executescript(_SCHEMA)
        connection.execute("SELECT 1 FROM documents LIMIT 1").fetchall()  # opens the -wal file

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except UnicodeDecodeError as error:
            raise self.damaged("it holds text that cannot be read") from error
        except (sqlite3.Error, OSError) as error:
            if code_of(error) in _SIGNS_OF_DAMAGE:
                raise self.damaged(str(error)) from error
            raise unusable(self.name, error) from error


def code_of(error: Exception) -> int:
    """Return SQLite's primary result code of an error, or 0 if it has none."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def unusable(name: object, error: sqlite3.Error | OSError) -> JournalError:
    """Return a JournalError that gives the file, the cause and a remedy."""
    cause = error.strerror if isinstance(error, OSError) else error
    remedy = _REMEDIES.get(code_of(error), _OTHER_REMEDY)
    return JournalError(f"{name}: the journal cannot be used: {cause}. {remedy}")


def connect(path: Path | None, patience_s: float = 2) -> sqlite3.Connection:
    """Connect to a file that exists already, or to memory if there is no path."""
    address = f"{path.as_uri()}?mode=rw" if path else ":memory:"
    connection = sqlite3.connect(
        address, timeout=patience_s, isolation_level=None, check_same_thread=False, uri=True
    )
    connection.text_factory = bytes.decode  # whose error, unlike the module's own, has a type
    return connection


@contextmanager
def new_journal(path: Path) -> Iterator[Path]:
    """Yield an empty journal to fill, which then replaces `path`. Only its owner can read it."""
    with replacing(path, private=True) as draft:
        if not path.exists():
            give_to_owner_of(path.parent, draft)
        with closing(connect(draft)) as connection:
            connection.executescript(_SCHEMA)
        yield draft


def _inodes(files: JournalFiles) -> tuple[int | None, int | None]:
    """Of the main file, unless it is empty, and of the -wal file."""
    return _inode(files.main, least_bytes=1), _inode(files.wal, least_bytes=0)


def _inode(path: Path, least_bytes: int) -> int | None:
    try:
        found = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return found.st_ino if found.st_size >= least_bytes else None


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def encode(record: object, kind: Any = None) -> str:
    """Return a record as JSON. Give its `kind` if its own type does not say enough."""
    return _adapter(cast(Any, kind or type(record))).dump_json(record, by_alias=True).decode()


def decode(kind: type[T], text: str | bytes) -> T:
    """Parse JSON into a record of `kind`. Raise ValueError if it does not fit."""
    return cast(T, _adapter(cast(Any, kind)).validate_json(text))


def checked(kind: type[T], value: object) -> T:
    """Validate a Python value as `kind`, and return it. Raise ValueError if it does not fit."""
    return cast(T, _adapter(cast(Any, kind)).validate_python(value))
