"""Record points in InfluxDB without making the caller wait.

Points go to memory, then to a spool on disk, and from there to the server.
"""

import re
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

import httpx
from influxdb_client import Point as Line

from adapters.influx.address import InfluxDatabase
from adapters.influx.http import client_settings, explain, refusal
from adapters.ports import Point, UnreachableError
from twin.errors import InputError

_PRECISION = "ms"  # the one name that every version reads alike: 1.x takes "us" for "ns"
_STORED, _BAD_DATA, _TOO_LARGE = 204, (400, 422), 413
_PARTLY_STORED = 201  # from the hosted editions of version 3
# InfluxDB 3 answers 400 for its own troubles too, such as a full buffer, so the words must tell.
_BLAMES_A_LINE = re.compile(
    "pars|partial write|line protocol|conflict|column|field|retention", re.I
)
_TIMEOUT_S = 10.0

_VERSION = 1
_PRIVATE = 0o600
_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR

_IN_MEMORY = 200_000
_LINES_PER_REQUEST = 5000
_RETRY_S = 2.0
_LOSS_SHOWN_S = 3600.0
_LAST_CHANCE_S = 2.0


def to_line(point: Point) -> str:
    """Encode a point in line protocol, or return "" if it has no value that can be stored.

    All numbers are sent as floats, since a field has one type.
    """
    line = Line(point.measurement).time(round(1000 * point.at.timestamp()), _PRECISION)
    for label, text in point.labels.items():
        line.tag(label, text.replace("\\", "/"))  # the protocol has no safe escape for it
    for name, value in point.values.items():
        line.field(name, " ".join(value.splitlines()) if isinstance(value, str) else float(value))
    return str(line.to_line_protocol()).encode(errors="replace").decode()


class Sender:
    """Writes lines to the server, with no queue and no retry.

    InfluxDB's own client is not used for this, since it would not tell HTTP 200 from 204.
    """

    def __init__(self, database: InfluxDatabase) -> None:
        self._database = database
        timeout_s = max(database.timeout_s, _TIMEOUT_S)
        self._client = httpx.Client(**client_settings(database), timeout=timeout_s)

    def close(self) -> None:
        """Close the connections to the server."""
        self._client.close()

    def send(self, lines: list[str]) -> str:
        """Store the lines. Return why some were refused for good, or "" if none was.

        Raises UnreachableError if they should be sent again later.
        """
        database = self._database
        try:
            response = self._post("\n".join(lines).encode())
        except (httpx.HTTPError, OSError) as error:
            raise UnreachableError(f"{database.url}: {explain(database, error)}") from None
        if (status := response.status_code) == _STORED:
            return ""
        cause, words = f"{database.url}: {refusal(database, response)}", response.text
        if status == _PARTLY_STORED:
            return cause
        if response.is_success:
            raise UnreachableError(
                f"{cause}; nothing was stored, as InfluxDB answers a write with HTTP 204. Check "
                "that `url` names the server and has no /api/v2 at its end"
            )
        is_a_proxys = words.lstrip().startswith("<")  # its page may speak of a header's field
        is_bad_data = status in _BAD_DATA and not is_a_proxys and _BLAMES_A_LINE.search(words)
        if not (status == _TOO_LARGE or is_bad_data):
            raise UnreachableError(cause)
        if len(lines) == 1 or "partial write" in words:
            return cause
        # Nothing was stored. Halving finds the bad lines, which are mostly of one measurement.
        lines, half = sorted(lines, key=lambda line: re.split("[ ,]", line)[0]), len(lines) // 2
        first, second = self.send(lines[:half]), self.send(lines[half:])
        return first or second

    def _post(self, content: bytes) -> httpx.Response:
        database = self._database
        if database.version == 1:
            route, target = "write", database.in_version_1
        else:  # InfluxDB 3 has no organisations, and ignores the name
            route, target = "api/v2/write", {"org": database.org or "-", "bucket": database.name}
        return self._client.post(
            route,
            params={**target, "precision": _PRECISION},
            content=content,
            headers={"Content-Type": "text/plain; charset=utf-8"},
        )


class Spool:
    """A queue of lines on disk, oldest first, up to a size.

    Every method may raise sqlite3.Error. Use it from one thread.
    """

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
        """Close the file. The lines that wait stay in it."""
        self._db.close()

    def push(self, lines: Sequence[str]) -> int:
        """Append lines, and return how many of the oldest were dropped to make room."""
        dropped = 0
        with self._db:
            self._db.executemany("INSERT INTO lines (line) VALUES (?)", zip(lines))
            while self._used_bytes() > self._limit_bytes and (waiting := self.waiting()):
                oldest = "DELETE FROM lines WHERE id < (SELECT min(id) FROM lines) + ?"
                dropped += self._db.execute(oldest, (waiting // 50 + 1,)).rowcount
        return dropped

    def oldest(self, count: int) -> dict[int, str]:
        """Return up to `count` of the oldest lines by their ids, without removing them."""
        sql = "SELECT id, coalesce(CAST(line AS TEXT), '') FROM lines ORDER BY id LIMIT ?"
        return dict(self._db.execute(sql, (count,)))

    def forget_up_to(self, last: int) -> None:
        """Remove the lines up to and including the id `last`."""
        with self._db:
            self._db.execute("DELETE FROM lines WHERE id <= ?", (last,))

    def waiting(self) -> int:
        """Count the lines in the queue."""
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
    """Rename the spool if the error shows that it is damaged, and return its new path.

    It takes the place of the last one that was set aside.
    """
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    with suppress(OSError):
        if code in _DAMAGE or isinstance(error, UnicodeError):
            return path.replace(f"{path}.damaged")
    return None


def refuse_foreign_spool(path: Path) -> None:
    """Raise InputError if the file is another program's database, or a newer spool.

    Trouble with the disk raises nothing, since it must not stop control.
    """
    if not path.is_file():
        return
    with suppress(sqlite3.Error, UnicodeError), closing(sqlite3.connect(path)) as db:
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > _VERSION:
            raise InputError(f"{path}: this spool is of version {version}, from a newer Hydrohelm")
        tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
        if tables and "lines" not in tables:
            raise InputError(f"{path}: this file is not a spool; move it away")


class InfluxRecorder:
    """The Recorder for InfluxDB. A thread of its own spools the points and sends them."""

    def __init__(
        self, database: InfluxDatabase, spool: Path, limit_bytes: int, ahead: bool = True
    ) -> None:
        """Start the thread.

        Unless it writes `ahead`, a point in the future waits in memory until its time, or is
        replaced.
        """
        refuse_foreign_spool(spool)
        self.waiting = 0
        self.lost = 0
        self._server_trouble = self._disk_trouble = ""
        self._loss, self._loss_shown_until = "", 0.0
        self._sender = Sender(database)
        self._path, self._limit_bytes = spool, limit_bytes
        self._spool: Spool | None = None
        self._fresh: deque[Point] = deque(maxlen=_IN_MEMORY)
        self._early: dict[object, Point] | None = None if ahead else {}
        self._wake, self._stop = threading.Event(), threading.Event()
        self._retry_at = 0.0
        self._thread = threading.Thread(target=self._run, name="influx", daemon=True)
        self._thread.start()

    @property
    def trouble(self) -> str:
        """What is wrong with the server or the disk, and any recent loss; or else ""."""
        loss = self._loss if time.monotonic() < self._loss_shown_until else ""
        return "; ".join(filter(None, (self._server_trouble, self._disk_trouble, loss)))

    def record(self, points: Sequence[Point]) -> None:
        """Queue points in memory. If that is full, the oldest are dropped and counted."""
        self._dropped(max(0, len(self._fresh) + len(points) - _IN_MEMORY))
        self._fresh.extend(points)
        self._wake.set()

    def close(self) -> None:
        """Stop the thread. What the server does not take at once stays in the spool."""
        self._stop.set()
        self._wake.set()
        self._thread.join(_LAST_CHANCE_S)
        if self._fresh:  # the thread hangs on a silent server
            with suppress(sqlite3.Error), closing(Spool(self._path, self._limit_bytes)) as spool:
                spool.push(self._take_fresh())

    def _run(self) -> None:
        while True:
            stopping = self._stop.is_set()
            self._wake.clear()
            has_more = self._pass_on(self._take_fresh())
            if stopping:
                break
            if not has_more:
                self._wake.wait(_RETRY_S)
        self._sender.close()
        self._close_spool()

    def _take_fresh(self) -> list[str]:
        points = []
        with suppress(IndexError):
            while True:
                points.append(self._fresh.popleft())
        return list(filter(None, map(to_line, self._due(points))))

    def _due(self, points: list[Point]) -> list[Point]:
        if self._early is None:
            return points
        now = datetime.now(UTC)
        due = [point for point in (*self._early.values(), *points) if point.at <= now]
        early = [point for point in (*self._early.values(), *points) if point.at > now]
        self._dropped(max(0, len(early) - _IN_MEMORY))
        self._early = {(p.measurement, p.at, *p.labels.items()): p for p in early[-_IN_MEMORY:]}
        return due

    def _pass_on(self, lines: list[str], is_first_try: bool = True) -> bool:
        """Spool the lines and send one batch. Return whether more can be sent at once."""
        try:
            if self._spool and not (self._path.exists() and self._path.stat().st_size):
                self._close_spool()
                self._show_loss(f"{self._path} was deleted, with {self.waiting} waiting records")
            spool = self._spool = self._spool or Spool(self._path, self._limit_bytes)
            if lines:
                self._dropped(spool.push(lines))
                lines, self._disk_trouble = [], ""
            self.waiting = spool.waiting()
            batch = spool.oldest(_LINES_PER_REQUEST) if self._is_due() else {}
            if not batch or not self._send(list(batch.values())):
                return False
            spool.forget_up_to(max(batch))
        except (sqlite3.Error, OSError, UnicodeError) as error:
            if self._give_up_spool(error) and is_first_try:
                return self._pass_on(lines, is_first_try=False)
            if lines and not (self._is_due() and self._send(lines)):
                self._dropped(len(lines))
            return False
        self.waiting = max(0, self.waiting - len(batch))
        return True

    def _give_up_spool(self, error: Exception) -> bool:
        """Close the spool until the next pass. Return whether that begins a new one."""
        self._close_spool()
        if aside := set_aside_if_damaged(self._path, error):
            self._show_loss(f"the spool was damaged, so a new one is begun; the old is {aside}")
        else:
            self._disk_trouble = f"{self._path}: {error}; see that its disk has room"
        return aside is not None

    def _close_spool(self) -> None:
        if self._spool:
            self._spool.close()
        self._spool = None

    def _is_due(self) -> bool:
        return time.monotonic() >= self._retry_at

    def _send(self, lines: list[str]) -> bool:
        """Returns whether we are done with these lines."""
        try:
            if cause := self._sender.send(lines):
                self._show_loss(f"some records were refused: {cause}")
        except UnreachableError as error:
            self._server_trouble, self._retry_at = str(error), time.monotonic() + _RETRY_S
            return False
        self._server_trouble = ""
        return True

    def _dropped(self, count: int) -> None:
        if count:
            self.lost += count
            self._show_loss("records were dropped for lack of room")

    def _show_loss(self, cause: str) -> None:
        """Report a loss for an hour, so that the next success does not hide it."""
        self._loss, self._loss_shown_until = cause, time.monotonic() + _LOSS_SHOWN_S
