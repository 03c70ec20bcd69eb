"""How long a site's plans and dispatches take in closed loop with its simulated plant.

    python benchmarks/closed_loop.py SITE.toml [--hours 24] [--start 2027-01-12T00:00]

The site must be in control mode. Plans come from the daemon's own planner process, with its usual
time. The plant's clock stands still meanwhile, so that a day takes less than a day.
"""

import argparse
import asyncio
import statistics
import time
from datetime import datetime
from pathlib import Path

from daemon.control.planning.process import ProcessPlanner
from daemon.reports.text import text_table
from daemon.simulation.rig import Rig
from daemon.site.loading import load_site


async def timed(work):
    started = time.perf_counter()
    await work
    return time.perf_counter() - started


async def measure(site, start, hours):
    plans_s, dispatches_s, feasible, controlled = [], [], 0, []
    with ProcessPlanner(site) as planner:
        async with Rig(site, start, planner=planner) as rig:
            while rig.clock.elapsed_s() < hours * 3600:
                dispatches_s.append(await timed(rig.loop.dispatch()))
                assets = rig.loop.status.assets.values()
                controlled.append(statistics.mean(not asset.is_local for asset in assets))
                if rig.loop.plan_is_due:
                    plans_s.append(await timed(rig.loop.replan()))
                    plan = rig.journal.plan(rig.journal.latest_plan_id() or 0)
                    feasible += bool(plan and not plan.problems)
                    print(
                        f"{rig.clock.now():%H:%M} {plans_s[-1]:.1f} s",
                        *plan.problems[:1] if plan else (),
                        flush=True,
                    )
                rig.let_time_pass()
    rows = [
        [name, str(len(each)), f"{statistics.median(each):.2f}", f"{max(each):.2f}"]
        for name, each in (("plans", plans_s), ("dispatches", dispatches_s))
    ]
    print(text_table(["", "count", "median, s", "longest, s"], rows))
    share = statistics.mean(controlled)
    print(f"{feasible} plans kept every limit. Assets were in remote for {share:.0%} of the time.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--start", type=datetime.fromisoformat, default="2027-01-12T00:00")
    args = parser.parse_args()
    site = load_site(args.site)
    asyncio.run(measure(site, args.start.replace(tzinfo=site.tzinfo), args.hours))


if __name__ == "__main__":
    main()
