"""Leave plants on the start and stop levels that a dead daemon might, and see what breaks.

python benchmarks/abandoned.py SITE_OR_INP... [--plants N] [--days N]

Every asset that can be is worked by its levels. Each plant has its own errors, hour, tank levels
and mix of pairs, and is judged as a drill is, beside the same plant on its own levels all along.
"""

import argparse
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random

from daemon.commissioning.drills.judge.harm import worse_than_local
from daemon.commissioning.drills.stage import with_keys
from daemon.control.planning.envelopes import envelopes_of
from daemon.reports.text import text_table
from daemon.simulation.plant import build_plc
from daemon.site.defaults.assumed import open_site
from daemon.site.derived.level_switches import why_not_by_levels
from daemon.site.model import Site
from twin.hydraulics.level_pairs import Pair

MONDAY = datetime(2026, 6, 8, tzinfo=UTC)


def harm_to(site: Site, seed: int, days: int) -> list[str]:
    random, reaches = Random(seed), envelopes_of(site)[0]
    start = MONDAY + timedelta(hours=random.randrange(7 * 24))
    ours, local = build_plc(site, start, seed), build_plc(site, start, seed)
    for name, reach in reaches.items():
        station, wide = ours.stations[name], Pair(reach.floor_m, reach.top_m)
        assert station.levels
        pair = random.choice([reach.low, reach.low, reach.high, wide])
        station.levels = station.levels.with_level("start_level", pair.start_m)
        station.levels = station.levels.with_level("stop_level", pair.stop_m)
    for tank in {reach.tank: None for reach in reaches.values()}:
        own = [reach for reach in reaches.values() if reach.tank == tank]
        low_m, high_m = max(r.floor_m for r in own), min(r.top_m for r in own)
        ours.plant.levels_m[tank] = low_m + random.random() ** 2 * (high_m - low_m)
    for plc in (ours, local):
        with closing(plc.plant):
            plc.advance(days * 86_400)
    assert ours.plant.record
    assert local.plant.record
    return list(worse_than_local(site, ours.plant.record, local.plant.record, hand_back_s=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=Path, nargs="+")
    parser.add_argument("--plants", type=int, default=10)
    parser.add_argument("--days", type=int, default=3)
    args, rows = parser.parse_args(), []
    for path in args.sites:
        site = open_site(path)[0]
        names = [name for name in (*site.pumps, *site.valves) if not why_not_by_levels(site, name)]
        site, began_s = with_keys(site, "live", by_levels=tuple(names)), time.process_time()
        reaches, unfit = envelopes_of(site)
        took_s = time.process_time() - began_s
        print(path.stem, *reaches.items(), *unfit.items(), sep="\n  ", file=sys.stderr)
        site = with_keys(site, "live", by_levels=tuple(reaches))
        harms = [harm_to(site, seed, args.days) for seed in range(args.plants * bool(reaches))]
        print(*(f"  {each}" for found in harms for each in found), sep="\n", file=sys.stderr)
        counts = f"{len(reaches)} of {len(names)}", f"{sum(map(bool, harms))} of {len(harms)}"
        rows.append([path.stem, counts[0], f"{took_s:.1f} s", counts[1]])
    print(text_table(["site", "assets with safe pairs", "found in", "plants harmed"], rows))


if __name__ == "__main__":
    main()
