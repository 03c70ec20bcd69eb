"""A scripted scenario: the same events meet the daemon's plant, and one under local control."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import partial
from typing import Generic, TypeVar

from adapters.simulated_plc.plant import Plant
from daemon.commissioning.demo.show import Showing, present
from daemon.reports.files import to_json
from daemon.simulation.plant import build_plc
from daemon.simulation.rig import Rig
from daemon.site.model import Site
from twin.hydraulics.run import Run
from twin.steps import HOUR_S


@dataclass(frozen=True)
class Result:
    hours: float
    passed: bool


R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Script(Generic[R]):
    site: Site
    start: datetime
    hours: float
    introduction: str
    events: Mapping[float, Callable[[Plant], None]]  # by hour
    line: Callable[[Rig], str]  # for each hour
    judge: Callable[[Run, Run], R]  # ours, and local control's
    text: Callable[[R], str]
    operator: Callable[[Rig], None] = lambda _: None  # looks at the desk every few minutes


OPERATOR_EVERY_H = 0.25


def play(script: Script[R], showing: Showing) -> bool:
    hours, results = showing.hours or script.hours, list[R]()
    if not showing.json:
        print(script.introduction, flush=True)

    async def show() -> None:
        async with Rig(script.site, script.start, seed=showing.seed, sockets=True) as rig:

            def happen(hour: float) -> None:
                script.events.get(hour, lambda _: None)(rig.plant)
                script.operator(rig)

            def conclude() -> None:
                ours = rig.record.run()
                local = under_local_control(script, showing.seed, ours.conditions.duration_s)
                results.append(result := script.judge(ours, local))
                print(to_json(asdict(result)) if showing.json else script.text(result), flush=True)

            looks = (k * OPERATOR_EVERY_H for k in range(int(hours / OPERATOR_EVERY_H)))
            events = {hour: partial(happen, hour) for hour in {*script.events, *looks}}
            await present(
                rig, showing, hours, events, conclude=conclude, line=partial(script.line, rig)
            )

    asyncio.run(show())
    return results[0].passed


def under_local_control(script: Script[R], seed: int, duration_s: int) -> Run:
    plc, now_s = build_plc(script.site, script.start, seed), 0
    with closing(plc.plant):
        for hour, event in sorted(script.events.items()):
            if (event_s := round(hour * HOUR_S)) < duration_s:
                plc.advance(event_s - now_s)
                event(plc.plant)
                now_s = event_s
        plc.advance(duration_s - now_s)
    assert plc.plant.record
    return plc.plant.record.run()
