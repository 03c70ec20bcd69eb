"""Calibrate a site whose true network is known: likeness, time and memory, with and without noise.

    python benchmarks/calibrate.py site.toml true.inp --from 2014-02-10
    python benchmarks/calibrate.py site.toml true.inp --from 2014-02-10 --days 14 --growth 7 28 112

Likeness is judged on a day that nothing was fitted to: the true network runs it on its own
controls, and the model repeats that switching by the clock. Each calibration has a new process.
Its time is CPU time, and includes reading the history.
"""

import argparse
import multiprocessing
import resource
import time
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from daemon.reports.text import text_table
from daemon.site.loading import load_site
from daemon.studies.calibration.solve import read_history
from twin.calibration.calibrate import calibrate
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import load_network
from twin.hydraulics.revision import revised
from twin.hydraulics.simulator import Simulator

STEP_S = 300
LEVEL_NOISE_M, PRESSURE_NOISE_M, METER_NOISE = 0.02, 0.3, 0.02


def with_noise(measured, seed):
    random, signals = np.random.default_rng(seed), {}
    for signal, samples in measured.signals.items():
        spreads = {"level": LEVEL_NOISE_M, "pressure": PRESSURE_NOISE_M}
        spreads |= dict.fromkeys(("flow", "power"), METER_NOISE * samples.values)
        errors = random.normal(size=len(samples.values)) * spreads.get(signal.split(".")[-1], 0)
        signals[signal] = replace(samples, values=samples.values + errors)
    return replace(measured, signals=signals)


def likeness(true, model):
    """RMS errors of the worst tank, the worst pump and all junctions."""
    day = replace(Conditions.of_model(true), step_s=STEP_S)
    with Simulator(true) as plant, Simulator(model) as twin:
        own = plant.run(day)
        repeated = twin.run(day, {link: own.followed(link) for link in true.ruled_links})

    def sampled(run, values):
        return np.array(
            [np.interp(range(0, day.duration_s, STEP_S), run.times_s, x) for x in values]
        )

    def errors(of):
        wanted = sampled(own, of(own))
        return np.sqrt(
            np.mean([(sampled(repeated, of(repeated)) - wanted) ** 2, wanted**2], axis=2)
        )

    levels_m, _ = errors(lambda run: map(run.level_m, true.tanks))
    flows_m3s, sizes_m3s = errors(lambda run: map(run.flow_m3s, true.pumps))
    pressures_m, _ = errors(lambda run: map(run.pressure_m, true.junctions))
    return [
        f"{levels_m.max():.3f}",
        f"{100 * max(flows_m3s[sizes_m3s > 1e-6] / sizes_m3s[sizes_m3s > 1e-6]):.2f}",
        f"{np.sqrt(np.mean(pressures_m**2)):.2f}",
    ]


def one_case(args, days, seed, from_truth):
    true, began_s = load_network(args.true), time.process_time()
    history, _ = read_history(load_site(args.site), args.first, args.first + timedelta(days - 1))
    if seed:
        history = replace(history, measured=with_noise(history.measured, seed))
    if from_truth:
        history = replace(history, network=true)
    made = calibrate(history)
    took_s = time.process_time() - began_s
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [
        made.outcome,
        str(sum(each.is_changed for each in made.findings)),
        *likeness(true, revised(history.network, made.revision)),
        f"{took_s:.1f}",
        f"{peak_mb:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("site", type=Path, help="a site with a stale network and a history")
    parser.add_argument("true", type=Path, help="the network that the history came from")
    parser.add_argument("--from", dest="first", type=date.fromisoformat, required=True)
    parser.add_argument("--days", type=int, default=14)
    parser.add_argument("--seeds", type=int, default=3, help="of noise")
    parser.add_argument("--growth", type=int, nargs="*", default=[], metavar="DAYS")
    args = parser.parse_args()
    cases = [(args.days, seed, False) for seed in range(args.seeds + 1)]
    cases += [(args.days, 1, True), *((days, 1, False) for days in args.growth)]
    stale = likeness(load_network(args.true), load_site(args.site).network)
    rows = [["Not calibrated", "", "", *stale, "", ""]]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for days, seed, from_truth in cases:
            name = f"{days} days" + f", noise {seed}" * bool(seed) + ", true model" * from_truth
            rows.append([name, *pool.apply(one_case, (args, days, seed, from_truth))])
    header = ["Record", "Outcome", "Changes", "Level m", "Flow %", "Pressure m", "CPU s", "Peak MB"]
    print(text_table(header, rows, left=2))


if __name__ == "__main__":
    main()
