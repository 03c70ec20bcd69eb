"""The daemon through many simulated days of random faults, over OPC UA.

    python benchmarks/soak.py [SITE ...] [--days 30] [--seed 0]

The faults are the drills', restarts among them. Half of them strike while a second, lasting one
holds: a draw, a dead gauge, a pump at local, or a planner that is down. Each day is judged as a
drill is, beside the same plant with the same mishaps under local control alone.

After days apart, the two meet a mishap with different water in their tanks. So a third plant, also
under local control, is put into our state as each fault begins. What only the second keeps is shown
as STORAGE: local control would have lost it too from where we stood, but it stood elsewhere.

The daemon shares its process with both plants and the server, so the memory, threads and files
shown are an upper bound. The first day is the baseline for the rest.
"""

import argparse
import asyncio
import gc
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack, closing
from datetime import datetime, timedelta
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from random import Random

import psutil

from adapters.ports import Quality, Reading
from adapters.simulated_plc.logic import Plc
from daemon.commissioning.drills.misfit import FailedPlanner
from daemon.commissioning.drills.plant import switch
from daemon.commissioning.drills.running import (
    DRILLS,
    broken_invariants,
    open_runner,
    play,
    worse_than,
)
from daemon.commissioning.drills.stage import DrillFailedError, NotApplicableError, Stage, with_keys
from daemon.simulation.plant import build_plc
from daemon.site.derived.tags import listed_signals
from daemon.site.examples import example_site
from daemon.site.loading import load_site
from twin.hydraulics.network import LinkState

START = datetime.fromisoformat("2026-10-10T06:00Z")  # summer time ends in the third week
SITES = ("demo", "boosted", "drives")
FAULTS = [drill for drill in DRILLS.values() if not (drill.start or drill.prepare)]


class WithThirdPlant(Stage):
    def __init__(self, stage: Stage, third: Plc) -> None:
        vars(self).update(vars(stage))
        self._third = third

    @property
    def third(self) -> Plc:
        self._third.advance((self.rig.plant.now - self._third.plant.now).total_seconds())
        return self._third

    def inject(self, disturbance) -> None:
        super().inject(disturbance)
        disturbance(third := self.third)
        third.advance(0)

    def align_third(self) -> None:
        ours, theirs = self.rig.plant, self.third.plant
        theirs.levels_m = dict(ours.levels_m)
        for name in self.stations:
            if (state := ours.state(name)).open != theirs.state(name).open:
                theirs.set_state(name, LinkState(state.open, theirs.state(name).setting))


def a_draw(stage: Stage, random: Random) -> None:
    consumers = stage.rig.plant.network.consumers
    node, m3s = random.choice(list(consumers)), random.uniform(0.05, 0.2) * sum(consumers.values())
    stage.inject_until_repair(
        lambda plc: plc.plant.bursts_m3s.update({node: m3s}),
        lambda plc: plc.plant.bursts_m3s.pop(node, None),
    )


def a_dead_gauge(stage: Stage, random: Random) -> None:
    gauges = [s for s in listed_signals(stage.rig.site) if s.endswith((".pressure", ".flow"))]
    stage.break_sensor(random.choice(gauges), lambda value: Reading(value, Quality.BAD))


def a_pump_at_local(stage: Stage, random: Random) -> None:
    switch(stage, random.choice(list(stage.stations)), "remote", False)


def no_planner(stage: Stage, _: Random) -> None:
    stage.change(stage.rig.loop, "planner", FailedPlanner())


async def a_crash(stage: Stage, random: Random) -> None:
    await stage.rig.kill()
    await stage.rig.run(random.choice([0, 0.2, 2]))
    await stage.rig.start()


async def overlapping(stage: Stage, drill, random: Random) -> None:
    """What the drill expects no longer applies. The promises still do."""
    async with stage.repairs:
        random.choice([a_draw, a_dead_gauge, a_pump_at_local, no_planner])(stage, random)
        lasting, stage.repairs = stage.repairs, AsyncExitStack()
        try:
            async with stage.repairs:
                await drill.fault(stage)
        except DrillFailedError:
            pass
        finally:
            stage.repairs = lasting
        await stage.rig.run(random.uniform(0, 0.5))
        if random.random() < 0.5:
            await a_crash(stage, random)
        await stage.rig.run(random.uniform(0, 0.5))


def subject(finding: str) -> str:
    return finding.partition("; under local control")[0]


def resources(stage: Stage) -> str:
    gc.collect()
    us, journal_mb = psutil.Process(), stage.rig.journal_path.stat().st_size / 1e6
    memory_mb = us.memory_info().rss / 1e6
    return f"{memory_mb:6.0f} {us.num_threads():7} {us.num_fds():5} {journal_mb:10.1f}"


async def soak(stage: WithThirdPlant, days: int, random: Random) -> int:
    rig, played, deck, overlaps, failures = stage.rig, Counter(), [], 0, 0
    name, restarts, by_storage = rig.site.path.stem, 0, 0
    for day in range(1, days + 1):
        names, unmet = [], []
        while (left_h := 24 * day - rig.clock.elapsed_s() / 3600) > 0:
            await rig.run(min(left_h, calm_h := random.uniform(2, 12)))
            if calm_h >= left_h:
                continue
            deck = deck or random.sample(FAULTS, len(FAULTS))
            drill, before = deck.pop(), rig.loop
            stage.align_third()
            try:
                if random.random() < 0.5:
                    await overlapping(stage, drill, random)
                    overlaps += 1
                else:
                    unmet += [f"{drill.name}: {each}" for each in await play(stage, drill)]
                names.append(drill.name)
            except NotApplicableError:  # such as with no pump free to start just now
                pass
            restarts += rig.loop is not before
        await rig.loop.account()
        either_way = {subject(each) for each in worse_than(stage, stage.third)}
        stored = [
            each for each in worse_than(stage, stage.alone) if subject(each) not in either_way
        ]
        broken = [each for each in broken_invariants(stage) if each not in stored]
        unmet += [f"STORAGE {each}" for each in stored]
        by_storage += bool(stored)
        for record in (rig.record, stage.alone.plant.record, stage.third.plant.record):
            record.forget(rig.plant.now - timedelta(hours=25))
        played.update(names)
        failures += len(broken)
        lines = [f"{name:8} {day:3} {len(broken):6} {resources(stage)}  {' '.join(names)}"]
        lines += [f"    {each}" for each in (*(f"BROKEN {each}" for each in broken), *unmet)]
        print(*lines, sep="\n", flush=True)
    savings = rig.journal.savings()
    share = sum(each.controlled_share for each in savings) / len(savings)
    print(
        f"{name}: {played.total()} faults of {len(played)} kinds, {overlaps} overlapping, "
        f"{restarts} with a restart; {rig.journal.latest_plan_id()} plans; under command "
        f"{share:.0%} of the time; {failures} promises broken; {by_storage} days with STORAGE",
        flush=True,
    )
    return failures


def soak_site(args: argparse.Namespace, path: Path) -> int:
    site = load_site(path)
    life_min = max(site.live.plan_life_min, 2 * args.replan_min)
    timing = {"dispatch_s": args.dispatch_s, "replan_min": args.replan_min}
    site = with_keys(site, "live", plan_life_min=life_min, **timing)

    async def run() -> int:
        async with open_runner(site) as runner, runner.stage(START, fullness=0.7) as stage:
            with closing((third := build_plc(stage.rig.site, START)).plant):
                random = Random(f"{args.seed} {path.stem}")
                return await soak(WithThirdPlant(stage, third), args.days, random)

    return asyncio.run(run())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", type=Path, default=[*map(example_site, SITES)])
    parser.add_argument("--days", type=int, default=30, help="on each site")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dispatch-s", type=float, default=120)
    parser.add_argument("--replan-min", type=float, default=120)
    args = parser.parse_args()
    print("Site     Day Broken     MB Threads Files Journal MB  Faults")
    with ProcessPoolExecutor(len(args.sites), get_context("spawn")) as pool:
        return int(sum(pool.map(partial(soak_site, args), args.sites)) > 0)


if __name__ == "__main__":
    sys.exit(main())
