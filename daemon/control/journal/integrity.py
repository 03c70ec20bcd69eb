"""Check a journal for damage, salvage what can be read from a damaged one, and back one up."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

from daemon.control.journal import rows
from daemon.control.journal.database import DamagedError, Database, connect
from daemon.control.journal.store import DAMAGE, Journal
from twin.errors import InputError
from twin.safe_files import replacing

_BATCH = 200
_LAST_ID = 2**63 - 1
# Readings, older plans and the audit are large, so they are checked as they are read.
_CHECKED_IN_FULL = "documents", "alarms", "savings", "prices"


def verify(journal: Journal) -> None:
    """Raise DamagedError unless every page is sound, and all that a start reads can be read."""
    database = journal.database
    [(verdict,)] = database.query("PRAGMA integrity_check(1)")
    if verdict != "ok":
        raise database.damaged(verdict.splitlines()[-1])
    for table, check in rows.CHECKS.items():
        if _columns(database, table) != _our_columns(table):
            raise database.damaged(f"its table of {table} is not as it was made")
        most = -1 if table in _CHECKED_IN_FULL else 1
        found = database.query(f"SELECT * FROM {table} LIMIT ?", most)
        try:
            for row in found:
                check(row)
        except rows.UNREADABLE as error:
            raise database.damaged(f"a row of its {table} cannot be read") from error
    if cause := journal.load(DAMAGE, str):
        raise database.damaged(cause)
    for name in journal.document_names():
        journal.text(name)
    latest = journal.latest_plan_id() or 0
    journal.plan(latest), journal.request(latest), journal.span_of_readings()


def copy_what_reads(old: sqlite3.Connection, new: Database) -> set[str]:
    """Fill an empty journal from a damaged one, and return the tables that lost rows."""
    lossy = set()
    with suppress(sqlite3.Error):
        old.execute("PRAGMA writable_schema = ON")  # SQLite then reads a file that was cut short
    # A document ends its checksum when it is inserted, so those come last.
    for table in sorted(rows.CHECKS, key=lambda table: table == "checksums"):
        count = len(_our_columns(table))
        insert = f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * count)})"
        for row in _rows(old, table):
            try:
                rows.CHECKS[table](row if len(row) == count else ())
            except rows.UNREADABLE:
                lossy.add(table)
            else:
                new.query(insert, *row)
    # The ids of plans and alarms that were lost must not be given again.
    with suppress(sqlite3.Error, UnicodeError):
        for name, last in old.execute("SELECT name, seq FROM sqlite_sequence").fetchall():
            new.query("DELETE FROM sqlite_sequence WHERE name = ?", name)
            new.query("INSERT INTO sqlite_sequence VALUES (?, ?)", name, last)
    return lossy


def _columns(database: Database, table: str) -> list[rows.Row]:
    return database.query(f"PRAGMA table_info({table})")


@cache
def _our_columns(table: str) -> list[rows.Row]:
    with closing(Database(None)) as fresh:
        return _columns(fresh, table)


def _rows(old: sqlite3.Connection, table: str) -> Iterator[rows.Row]:
    """Yield a table's rows by id, with an empty row for each stretch that cannot be read."""
    sql = f"SELECT rowid, * FROM {table} WHERE rowid >= ? ORDER BY rowid LIMIT ?"

    def read(first: int, count: int) -> list[rows.Row] | None:
        try:
            return old.execute(sql, (first, count)).fetchall()
        except (sqlite3.Error, UnicodeError, MemoryError):
            return None

    first = 0
    while first <= _LAST_ID:
        if found := read(first, _BATCH) or read(first, 1):
            yield from (row[1:] for row in found)
            first = max(first, found[-1][0]) + 1
            continue
        if found is not None:
            return
        yield ()
        # Stride ever further until a read succeeds, then close in on where the damage ends.
        bad, stride = first, 1
        while (good := bad + stride) <= _LAST_ID and read(good, 1) is None:
            bad, stride = good, 2 * stride
        while good <= _LAST_ID and good - bad > 1:
            middle = (bad + good) // 2
            bad, good = (middle, good) if read(middle, 1) is None else (bad, middle)
        first = good


def back_up(journal: Path, target: Path) -> None:
    """Copy a journal, which may be in use. If it is damaged, an earlier backup stays as it is."""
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
