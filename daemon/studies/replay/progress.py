"""How far a replay has come, on standard error."""

from __future__ import annotations

import sys
import time

PROGRESS_EVERY_S = 5


class ProgressLines:
    def __init__(self) -> None:
        self._shown: tuple[float, int] | None = None

    def __call__(self, hours: int, total: int) -> None:
        now_s = time.monotonic()
        if self._shown is None:
            line = f"Replaying {total} hours" + f"; {hours} are kept from before" * bool(hours)
        elif hours > self._shown[1] and (
            hours == total or now_s > self._shown[0] + PROGRESS_EVERY_S
        ):
            line = f"{hours / total:4.0%}  {hours} of {total} hours"
        else:
            return
        self._shown = now_s, hours
        print(line, file=sys.stderr, flush=True)
