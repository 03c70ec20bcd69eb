"""The plant's own record of what really happened. Demos and drills are judged by it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime

from adapters.simulated_plc.station import LevelControl
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.run import Run, joined


@dataclass(frozen=True)
class Switch:
    """Of an asset's output."""

    at: datetime
    asset: str
    running: bool
    commanded: bool
    """By the daemon, not by local control or a trip."""


@dataclass(frozen=True)
class Write:
    at: datetime
    signal: str
    old: float
    new: float
    running: bool = False
    """Whether the signal's asset ran at the time."""
    levels: LevelControl | None = None
    """As this write left them, if it is of a start or stop level."""


class Record:
    def __init__(self, start: Conditions) -> None:
        self.switches: list[Switch] = []
        self.writes: list[Write] = []
        self._start = start
        self._runs: list[Run] = []

    def add(self, run: Run) -> None:
        self._runs.append(run)

    def run(self) -> Run:
        """All the hydraulics so far, as one run that can be billed and judged."""
        whole = joined(self._runs)
        since = whole.conditions
        conditions = replace(
            self._start, start=since.start, duration_s=since.duration_s, levels_m=since.levels_m
        )
        return replace(whole, conditions=conditions)

    def forget(self, switches_before: datetime) -> None:
        """Start afresh, but for the recent switches, so that a long run needs no more memory."""
        self._runs, self.writes = [], []
        self.switches = [switch for switch in self.switches if switch.at >= switches_before]
