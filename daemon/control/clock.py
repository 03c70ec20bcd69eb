"""Time, so that one loop runs live, accelerated and in replay."""

import time
from datetime import UTC, datetime, timedelta
from typing import Protocol


class Clock(Protocol):
    def now(self) -> datetime:
        """The time of day in UTC. Someone may set it, either way."""

    def elapsed_s(self) -> float:
        """Seconds since an arbitrary instant. They only ever grow."""


class SystemClock:
    def now(self) -> datetime:
        return datetime.now(UTC)

    def elapsed_s(self) -> float:
        return time.monotonic()


class ScaledClock:
    """Runs `speed` times as fast as real time, from `start`."""

    def __init__(self, start: datetime, speed: float) -> None:
        self._start = start
        self._speed = speed
        self._began_s = time.monotonic()

    def now(self) -> datetime:
        return self._start + timedelta(seconds=self.elapsed_s())

    def elapsed_s(self) -> float:
        return (time.monotonic() - self._began_s) * self._speed


class SteppedClock:
    """Stands still until it is advanced, so a slow machine changes no result."""

    def __init__(self, start: datetime) -> None:
        self._now = start
        self._elapsed_s = 0.0

    def now(self) -> datetime:
        return self._now

    def elapsed_s(self) -> float:
        return self._elapsed_s

    def advance(self, seconds: float) -> None:
        self._now += timedelta(seconds=seconds)
        self._elapsed_s += seconds

    def set_forward(self, seconds: float) -> None:
        """Change the time of day while no time passes, as an administrator or NTP does."""
        self._now += timedelta(seconds=seconds)


class Deadline:
    """By both clocks: a machine that was suspended has lost no elapsed time."""

    def __init__(self, clock: Clock, seconds: float) -> None:
        self._clock = clock
        self._ends = clock.now() + timedelta(seconds=seconds), clock.elapsed_s() + seconds

    def is_ahead(self) -> bool:
        return self._clock.now() < self._ends[0] and self._clock.elapsed_s() < self._ends[1]


class StepDetector:
    """Notices that the time of day was set, by comparing it with elapsed time."""

    TOLERANCE_S = 5.0

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._offset_s = self._measure()

    def step(self) -> timedelta | None:
        before_s, self._offset_s = self._offset_s, self._measure()
        step_s = self._offset_s - before_s
        return timedelta(seconds=step_s) if abs(step_s) > self.TOLERANCE_S else None

    def _measure(self) -> float:
        return self._clock.now().timestamp() - self._clock.elapsed_s()
