"""Limit how often something may happen."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Hashable

from fastapi import HTTPException

_MOST_KEYS = 10_000


class Throttle:
    """Allows at most `most` events for each key in any `span_s` seconds.

    `what` names the events in the refusal. The number of keys is bounded, since strangers choose
    them.
    """

    def __init__(
        self, most: int, span_s: float, what: str, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._most, self._span_s, self._what, self._clock = most, span_s, what, clock
        self._events: dict[Hashable, list[float]] = {}
        self._lock = threading.Lock()

    def take(self, key: Hashable = None) -> None:
        """Count one event, or raise 429 if the key has had too many."""
        with self._lock:
            now_s = self._clock()
            recent = [at_s for at_s in self._events.pop(key, ()) if now_s - at_s < self._span_s]
            self._events[key] = recent
            if len(self._events) > _MOST_KEYS:
                del self._events[next(iter(self._events))]
            if len(recent) >= self._most:
                wait_s = math.ceil(recent[0] + self._span_s - now_s)
                detail = f"too many {self._what}; try again in {wait_s} s"
                raise HTTPException(429, detail, {"retry-after": str(wait_s)})
            recent.append(now_s)

    def give_back(self, key: Hashable) -> None:
        """Take the key's latest event off its count, as for a login that succeeded."""
        with self._lock:
            del self._events.get(key, [])[-1:]
