"""The simulated PLC as a Reader and a Writer, with no socket between."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from adapters.plc.logic import Plc
from adapters.ports import Reading, WriteResult, WriteStatus


class DirectLink:
    def __init__(self, plc: Plc) -> None:
        self._plc = plc

    async def read(self, signals: Sequence[str], now: datetime) -> dict[str, Reading]:
        return {signal: self._plc.read(signal) for signal in signals}

    async def write(self, values: Mapping[str, float]) -> dict[str, WriteResult]:
        return {
            signal: WriteResult(WriteStatus.ACCEPTED)
            if self._plc.write(signal, value)
            else WriteResult(WriteStatus.REFUSED, "the PLC refused it")
            for signal, value in values.items()
        }
