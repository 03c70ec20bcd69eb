"""The signals that the daemon obeys. Nothing heavy is imported here, so it listens at once."""

from __future__ import annotations

import signal
from collections.abc import Callable
from typing import Self


class Signals:
    """SIGTERM and SIGINT ask it to end, and SIGHUP to reload. Each waits until it is acted on."""

    def __init__(self) -> None:
        self.must_end = self.must_reload = False
        self.wake: Callable[[], object] = lambda: None

    def __enter__(self) -> Self:
        names = (name for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name))
        numbers = (getattr(signal, name) for name in names)
        self._before = {number: signal.signal(number, self._hear) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _hear(self, number: int, _: object) -> None:
        if number in (signal.SIGTERM, signal.SIGINT):
            self.must_end = True
        else:
            self.must_reload = True
        self.wake()
