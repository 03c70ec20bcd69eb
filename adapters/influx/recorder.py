"""Points go to memory, then to the spool, then to the server. The caller waits for no I/O."""

import sqlite3
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

from adapters.influx.address import Database
from adapters.influx.sender import Sender, to_line
from adapters.influx.spool import Spool, refuse_foreign_spool, set_aside_if_damaged
from adapters.ports import Point, UnreachableError

_IN_MEMORY = 200_000
_LINES_PER_REQUEST = 5000
_RETRY_S = 2.0
_LOSS_SHOWN_S = 3600.0
_LAST_CHANCE_S = 2.0


class InfluxRecorder:
    def __init__(
        self, database: Database, spool: Path, limit_bytes: int, ahead: bool = True
    ) -> None:
        """Unless it writes `ahead`, a point waits in memory until its time, or is replaced."""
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
        loss = self._loss if time.monotonic() < self._loss_shown_until else ""
        return "; ".join(filter(None, (self._server_trouble, self._disk_trouble, loss)))

    def record(self, points: Sequence[Point]) -> None:
        self._dropped(max(0, len(self._fresh) + len(points) - _IN_MEMORY))
        self._fresh.extend(points)
        self._wake.set()

    def close(self) -> None:
        """What the server does not take at once stays in the spool for the next start."""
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
        """Returns whether more can be sent at once."""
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
        """The next pass opens it again. Returns whether that will be a new one."""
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
        """For a while, or the next success would hide it before anyone has looked."""
        self._loss, self._loss_shown_until = cause, time.monotonic() + _LOSS_SHOWN_S
