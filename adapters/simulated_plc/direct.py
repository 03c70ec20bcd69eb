"""The simulated PLC as a Reader and a Writer, with no socket between."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime

from adapters.ports import TOO_OLD, Reading, WriteResult, WriteStatus
from adapters.simulated_plc.logic import Plc


class DirectLink:
    def __init__(self, plc: Plc) -> None:
        self._plc = plc

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        return {signal: self._plc.read(signal) for signal in signals}

    async def write(
        self, values: Mapping[str, float], is_current: Callable[[], bool] = lambda: True
    ) -> dict[str, WriteResult]:
        return {
            signal: self._write(signal, value) if is_current() else TOO_OLD
            for signal, value in values.items()
        }

    def _write(self, signal: str, value: float) -> WriteResult:
        if self._plc.write(signal, value):
            return WriteResult(WriteStatus.ACCEPTED)
        return WriteResult(WriteStatus.REFUSED, "the PLC refused it")
