"""The operating system's signals that the daemon obeys.

Nothing heavy is imported here, so that the daemon listens from its first moment.
"""

from __future__ import annotations

import signal
from collections.abc import Callable
from typing import Self


class Signals:
    """Notes requests to end (SIGTERM, SIGINT) and to reload (SIGHUP) during a `with` block.

    Each sets a flag, which stays set until the daemon acts on it, and calls `wake`.
    """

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
