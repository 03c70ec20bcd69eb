"""Running a rig for someone to watch."""

from __future__ import annotations

import asyncio
import signal
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TextIO

from daemon.console.launch import console_process
from daemon.control.records.cycle import Alarm
from daemon.simulation.rig import Rig
from daemon.site.derived.floors import bands_m

_ACCOUNT_EVERY_H = 3
_KEPT_SPEED = 60
_BAR = 8


@dataclass(frozen=True)
class Showing:
    seed: int = 0
    hours: float | None = None  # in place of the scenario's own
    keep: bool = False
    json: bool = False


async def present(
    rig: Rig,
    showing: Showing,
    hours: float,
    events: Mapping[float, Callable[[], object]] | None = None,
    conclude: Callable[[], object] = lambda: None,
    line: Callable[[], str] | None = None,
) -> None:
    """Run an open rig beside its console, with a line an hour. `events` are by hour.

    `conclude` prints the result, before `--keep` goes on. `line` replaces the usual line.
    """
    out = sys.stderr if showing.json else sys.stdout
    with ExitStack() as stack:
        usual = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that we tidy up
        stack.callback(signal.signal, signal.SIGTERM, usual)
        opened = console_process(rig.site, rig.journal_path, one_off_login=True, port=0)
        console = stack.enter_context(opened)
        login = (
            f"Console: {console.url}  user {console.user}  password {console.password}"
            if console
            else ""
        )
        print(login, end="\n\n", file=out, flush=True)
        watcher = _Watcher(rig, out, line)
        due = sorted((events or {}).items(), key=lambda event: event[0])
        began_s = rig.clock.elapsed_s()
        while (hour := (rig.clock.elapsed_s() - began_s) / 3600) < hours:
            while due and due[0][0] <= hour:
                due.pop(0)[1]()
            await watcher.tick()
        conclude()
        if showing.keep:
            print(f"\nGoing on at a minute a second, until Ctrl-C.\n{login}", file=out, flush=True)
        while showing.keep:
            await watcher.tick()
            await asyncio.sleep(rig.site.live.dispatch_s / _KEPT_SPEED)
            rig.record.forget(rig.plant.now)


class _Watcher:
    def __init__(self, rig: Rig, out: TextIO, line: Callable[[], str] | None) -> None:
        self._rig = rig
        self._out = out
        self._line = line or self._tanks_and_pumps
        self._bands_m = bands_m(rig.site)
        self._hour: int | None = None
        rig.loop.alarms.listeners.append(self._alarm)

    async def tick(self) -> None:
        rig = self._rig
        await rig.loop.step()
        if (hour := int(rig.clock.elapsed_s() // 3600)) != self._hour:
            self._hour = hour
            self._say(self._line())
            if (
                hour % _ACCOUNT_EVERY_H == 0
                or rig.clock.now().astimezone(rig.site.tzinfo).hour == 0
            ):
                await rig.loop.account()
        rig.let_time_pass()
        await asyncio.sleep(0)  # Ctrl-C is heard here

    def _say(self, text: str) -> None:
        local = self._rig.clock.now().astimezone(self._rig.site.tzinfo)
        print(f"{local:%H:%M}  {text}", file=self._out, flush=True)

    def _alarm(self, alarm: Alarm, raised: bool, _: object) -> None:
        self._say(f"{'ALARM' if raised else 'over'}: {alarm.message}")

    def _tanks_and_pumps(self) -> str:
        rig, parts = self._rig, []
        plan = rig.journal.plan(rig.loop.status.latest_plan_id or 0)
        for prices in plan.answer.prices_per_kwh.values() if plan and plan.answer else ():
            parts.append(f"{prices[0][1]:.2f}/kWh")
        for tank, (low_m, high_m) in self._bands_m.items():
            level_m = rig.plant.levels_m[tank]
            filled = min(max(round(_BAR * (level_m - low_m) / (high_m - low_m)), 0), _BAR)
            parts.append(f"{tank} [{'#' * filled:.<{_BAR}}] {level_m:.1f} m")
        running = [name for name, station in rig.plc.stations.items() if station.running]
        return "  ".join([*parts, " ".join(running) or "-"])
