"""A gateway to the simulated PLC. It passes writes on, and answers reads from its cache."""

from collections import defaultdict, deque
from collections.abc import Callable
from datetime import datetime, timedelta

from adapters.ports import Reading
from adapters.simulated_plc.logic import Plc


class Gateway:
    """Its `read` stands in for the PLC's. `age_s` says how old each signal's answers are."""

    def __init__(self, plc: Plc, age_s: Callable[[str], float]) -> None:
        self.age_s = age_s
        self._plant, self._poll = plc.plant, plc.read
        self._polls: dict[str, deque[tuple[datetime, Reading]]] = defaultdict(deque)

    def read(self, signal: str) -> Reading:
        polls, now = self._polls[signal], self._plant.now
        if not polls or polls[-1][0] < now:
            polls.append((now, self._poll(signal)))
        while len(polls) > 1 and now - polls[1][0] >= timedelta(seconds=self.age_s(signal)):
            polls.popleft()
        return polls[0][1]
