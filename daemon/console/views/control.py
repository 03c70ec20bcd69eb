"""Who is in control. That the PLCs are is said only on evidence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal

from daemon.console.views.shapes import AssetNow, LevelsNow
from daemon.console.views.words import Words
from daemon.control.records.plc_tests import PlcTests, has_passed
from daemon.control.records.status import AssetStatus, Status
from twin.errors import some
from twin.hydraulics.level_pairs import Pair


def headline(status: Status, alive: bool, words: Words, tests: PlcTests) -> str:
    assets = status.assets
    ours = [name for name, asset in assets.items() if asset.controlled and alive]
    unsure = [name for name, asset in assets.items() if not (asset.is_local or name in ours)]
    if not alive:
        how = "stopped" if status.stopped else "has been silent since"
        first = f"The daemon {how} {words.stamp(status.snapshot.at)}."
        first += " It had left everything to the PLCs." * (not unsure)
    elif status.mode == "advisory":
        first = "Advice only: Hydrohelm commands nothing."
    elif status.reason:
        who = "Hydrohelm commands nothing" if unsure else "The PLCs are in control"
        first = f"{who}: {status.reason}."
    else:
        which = (
            "every asset" if len(ours) == len(assets) else f"{len(ours)} of {len(assets)} assets"
        )
        first = f"Hydrohelm controls {which}, following plan {status.plan_id}."
    return " ".join([first, *_doubts(status, unsure, alive, words, tests)])


def _doubts(
    status: Status, unsure: list[str], alive: bool, words: Words, tests: PlcTests
) -> Iterator[str]:
    by_levels = [name for name in unsure if status.assets[name].holding]
    lent = [name for name in unsure if name not in by_levels]
    tested = [name for name in lent if has_passed(words.site, tests, name)]
    if by_levels:
        yield f"The levels of {some(by_levels)} may still be those that it wrote."
    if tested and not alive:
        yield f"The watchdog should have freed {some(tested)}, as it did when it was tested."
    if untested := [name for name in lent if name not in tested]:
        yield f"Nothing shows that local control has {some(untested)}: look in SCADA."


def assets_now(status: Status, alive: bool, words: Words) -> Iterator[AssetNow]:
    for name, asset in status.assets.items():
        if name not in words.assets:
            continue
        most = words.assets[name].max_starts_per_day
        controller: Literal["hydrohelm", "local", "unknown"] = (
            "local" if asset.is_local else "unknown"
        )
        yield AssetNow(
            id=name,
            controller="hydrohelm" if asset.controlled and alive else controller,
            note="" if asset.reason == status.reason else asset.reason,
            running=asset.running,
            setting=asset.setting,
            text="no data"
            if asset.running is None
            else words.state(name, asset.running, asset.setting),
            starts_24h=asset.starts_24h,
            max_starts=int(most) if math.isfinite(most) else None,
            levels=_levels(name, asset, alive and status.mode == "advisory", words),
        )


def _levels(name: str, asset: AssetStatus, is_advising: bool, words: Words) -> LevelsNow | None:
    def unless_read(pair: Pair | None) -> Pair | None:
        return None if pair and read and pair.is_near(read, 0.005) else pair

    holding, live = asset.holding, words.site.live
    read = holding.pair if holding else asset.levels
    pairs = {
        "levels": read,
        "its own": unless_read(holding.own if holding else None),
        "advised": unless_read(asset.planned_levels if is_advising else None),
    }
    if not any(pairs.values()):
        return None
    read_m, own_m, advised_m = (pair and (pair.start_m, pair.stop_m) for pair in pairs.values())
    is_beyond_reach = not (name in live.by_levels and live.may_command(name))
    return LevelsNow(
        read_m=read_m,
        own_m=own_m,
        advised_m=advised_m,
        left_alone=bool(holding and (holding.is_yielded or is_beyond_reach)),
        text="; ".join(f"{what} {words.pair(pair)}" for what, pair in pairs.items() if pair),
    )
