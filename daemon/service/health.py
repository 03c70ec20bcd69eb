"""Whether the daemon is alive, and whether it is of use."""

import time
from collections.abc import Callable

from daemon.control.guard.release import NOT_PLANNED
from daemon.control.records.status import Status


class Health:
    """Tracks the dispatches, and says whether the daemon is alive and whether it is ready.

    It uses the monotonic clock, so that a wall clock that is set back cannot hide a hang.
    """

    def __init__(self, patience_s: float, seconds: Callable[[], float] = time.monotonic) -> None:
        self.patience_s, self._seconds = patience_s, seconds
        self._last_s = seconds()
        self.status: Status | None = None
        self.dispatches = 0
        self.failure = ""
        """The type of the error with which the last dispatch failed, if it did."""

    def dispatched(self, status: Status) -> None:
        """Record that a dispatch has just succeeded, with the status that it left."""
        self._last_s, self.status = self._seconds(), status
        self.dispatches, self.failure = self.dispatches + 1, ""

    @property
    def silence_s(self) -> float:
        """The time since the last successful dispatch, or since the start if there was none."""
        return self._seconds() - self._last_s

    def why_not_alive(self) -> str:
        """Say why the daemon should be restarted, or return "" if it should not.

        Only a lack of dispatches counts. A restart would not cure a dead PLC.
        """
        silence_s = self.silence_s
        return f"no dispatch for {silence_s:.0f} s" if silence_s > self.patience_s else ""

    def why_not_ready(self) -> str:
        """Say why the daemon cannot do the job of its mode, or return "" if it can."""
        status = self.status
        if dead := self.why_not_alive():
            return dead
        if self.failure:
            return f"the last dispatch failed: {self.failure}"
        if status is None or status.stopped:
            return "stopping" if status else "starting"
        if not status.snapshot.measured:
            return "no signal can be read"
        if unusable := next((a for a in status.alarms if a.key == "journal"), None):
            return unusable.message
        if status.mode != "advisory" and (obstacle := _obstacle_to_control(status)):
            return f"it cannot command: {obstacle}"
        return "there is no valid plan" if status.plan_id is None else ""


def _obstacle_to_control(status: Status) -> str:
    """Say what prevents all control, or control of a whole PLC, or return "".

    A plan that has nothing to command is no obstacle.
    """
    if status.reason and not any(a.reason == NOT_PLANNED for a in status.assets.values()):
        return status.reason
    return next((a.message for a in status.alarms if a.key.startswith(("plc:", "untested:"))), "")
