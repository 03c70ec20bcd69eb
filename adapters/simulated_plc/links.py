"""Ways to reach the simulated PLC without a socket: directly, or through a caching gateway."""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta

from adapters.ports import TOO_OLD, Reading, WriteResult, WriteStatus
from adapters.simulated_plc.logic import Plc


class DirectLink:
    """The simulated PLC as a Reader and a Writer, with no socket between."""

    def __init__(self, plc: Plc) -> None:
        self._plc = plc

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        """Read the signals through the PLC's sensors."""
        return {signal: self._plc.read(signal) for signal in signals}

    async def write(
        self, values: Mapping[str, float], is_current: Callable[[], bool] = lambda: True
    ) -> dict[str, WriteResult]:
        """Write the values in turn, checking before each that the decision is still current."""
        return {
            signal: self._write(signal, value) if is_current() else TOO_OLD
            for signal, value in values.items()
        }

    def _write(self, signal: str, value: float) -> WriteResult:
        if self._plc.write(signal, value):
            return WriteResult(WriteStatus.ACCEPTED)
        return WriteResult(WriteStatus.REFUSED, "the PLC refused it")


class Gateway:
    """A gateway that answers reads from a cache. Its `read` stands in for the PLC's.

    `age_s` says how old each signal's answers are. Writes reach the PLC at once.
    """

    def __init__(self, plc: Plc, age_s: Callable[[str], float]) -> None:
        self.age_s = age_s
        self._plant, self._poll = plc.plant, plc.read
        self._polls: dict[str, deque[tuple[datetime, Reading]]] = defaultdict(deque)

    def read(self, signal: str) -> Reading:
        """Return the newest cached reading that is `age_s` old, or else the oldest."""
        polls, now = self._polls[signal], self._plant.now
        if not polls or polls[-1][0] < now:
            polls.append((now, self._poll(signal)))
        while len(polls) > 1 and now - polls[1][0] >= timedelta(seconds=self.age_s(signal)):
            polls.popleft()
        return polls[0][1]
