"""Leave plants on the start and stop levels that a dead daemon might, and see what breaks.

python benchmarks/abandoned.py SITE_OR_INP... [--plants N] [--days N] [--first-seed N] [--control]

Every asset that can be is worked by its levels. Each plant has its own errors, hour, tank levels
and mix of pairs, and is judged as a drill is, beside the same plant on its own levels all along.

Where the own levels break limits too, a mere shift in the pumps' hours makes some plants worse. So
the table also has the hours beyond any limit, and the plants that broke a limit which the own
levels kept on every plant. --control shows the effect of such a shift alone: the same plants start
from the same tank levels, and keep their own start and stop levels.
"""

import argparse
import sys
import time
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random

from adapters.simulated_plc.record import PlantRecord
from daemon.commissioning.drills.judge.harm import harms, worse_than_local
from daemon.commissioning.drills.stage import with_keys
from daemon.control.planning.envelopes import envelopes_of
from daemon.reports.text import text_table
from daemon.simulation.plant import build_plc
from daemon.site.defaults.assumed import open_site
from daemon.site.derived.bypasses import why_not_by_levels, with_bypasses
from daemon.site.model import Site
from twin.hydraulics.level_pairs import Pair
from twin.level_control.abandonment import ByAsset

MONDAY = datetime(2026, 6, 8, tzinfo=UTC)


@dataclass(frozen=True)
class Left:
    """What became of one plant, beside the same plant on its own levels."""

    worse: list[str]
    hours: dict[str, float]  # beyond each limit
    own_hours: dict[str, float]


def hours_beyond(site: Site, record: PlantRecord) -> dict[str, float]:
    run = record.run()
    return {what: run.lengths_s @ rows / 3600 for what, rows in harms(site, run) if rows.any()}


def abandon(site: Site, reaches: ByAsset, seed: int, days: int, is_control: bool) -> Left:
    random = Random(seed)
    start = MONDAY + timedelta(hours=random.randrange(7 * 24))
    ours, local = build_plc(site, start, seed), build_plc(site, start, seed)
    for name, reach in reaches.items():
        station, wide = ours.stations[name], Pair(reach.floor_m, reach.top_m)
        assert station.levels
        pair = random.choice([reach.low, reach.low, reach.high, wide])
        station.levels = station.levels if is_control else replace(station.levels, pair=pair)
    for tank in {reach.tank: None for reach in reaches.values()}:
        own = [reach for reach in reaches.values() if reach.tank == tank]
        low_m, high_m = max(r.floor_m for r in own), max(r.top_m for r in own)
        ours.plant.levels_m[tank] = low_m + random.random() ** 2 * (high_m - low_m)
    for plc in (ours, local):
        with closing(plc.plant):
            plc.advance(days * 86_400)
    assert ours.plant.record
    assert local.plant.record
    records = ours.plant.record, local.plant.record
    worse = list(worse_than_local(site, *records, hand_back_s=0))
    print(*(f"  plant {seed}: {each}\n" for each in worse), sep="", end="", file=sys.stderr)
    return Left(worse, *(hours_beyond(site, each) for each in records))


def summary(plants: list[Left]) -> list[str]:
    usual = {what for plant in plants for what in plant.own_hours}
    hours = (
        sum(sum(each.values()) for each in side)
        for side in ([p.hours for p in plants], [p.own_hours for p in plants])
    )
    return [
        f"{sum(bool(plant.worse) for plant in plants)} of {len(plants)}",
        str(sum(bool(plant.hours.keys() - usual) for plant in plants)),
        *(f"{each:.1f}" for each in hours),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=Path, nargs="+")
    parser.add_argument("--plants", type=int, default=10)
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--control", action="store_true")
    args, rows = parser.parse_args(), []
    for path in args.sites:
        site = open_site(path)[0]
        names = [name for name in (*site.pumps, *site.valves) if not why_not_by_levels(site, name)]
        site = with_bypasses(with_keys(site, "live", by_levels=tuple(names)))
        began_s, names = time.process_time(), list(site.live.by_levels)
        reaches, unfit = envelopes_of(site)
        took_s = time.process_time() - began_s
        print(path.stem, *reaches.items(), *unfit.items(), sep="\n  ", file=sys.stderr)
        site = with_keys(site, "live", by_levels=tuple(reaches))
        seeds = range(args.first_seed, args.first_seed + args.plants * bool(reaches))
        plants = [abandon(site, reaches, seed, args.days, args.control) for seed in seeds]
        rows.append(
            [path.stem, f"{len(reaches)} of {len(names)}", f"{took_s:.1f} s", *summary(plants)]
        )
    header = "site|safe pairs|found in|plants worse|broke a new limit|hours beyond|on own levels"
    print(text_table(header.split("|"), rows))


if __name__ == "__main__":
    main()
