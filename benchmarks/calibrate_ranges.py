"""Do calibration's 95% ranges hold the truth, and is a right model left alone?

    python benchmarks/calibrate_ranges.py networks/demo_town.inp networks/drives.inp --seeds 10

For each seed, a true network is drawn around the file: weaker pumps, other tanks, rougher pipes.
Plain EPANET records eight days of it, hourly, under a demand that is not the file's. Each sensor
gets noise, a slow wander and a fixed error. The file is then calibrated to that record, and also
to such a record of itself.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

from daemon.reports.text import text_table
from twin.calibration.calibrate import calibrate
from twin.calibration.history import History
from twin.calibration.unknowns import ROUGHNESS_POWER, Unknowns
from twin.estimation.screening.record import Screening
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.laws import pump_head
from twin.hydraulics.reading import load_network
from twin.hydraulics.revision import Revision, revised
from twin.steps import DAY_S

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.twin.calibration.recorded import MONDAY, NOISE, noisy, recorded

DAYS, PRESSURES = 8, 5
WANDER_MEMORY = 0.9  # from hour to hour
METERS = {"all": ("flow", "power", "pressure"), "flows": ("flow",), "none": ()}


def drawn(network, laws, random):
    def some(names, low, high):
        return {name: random.uniform(low, high) for name in names if random.random() < 0.6}

    small, large = random.uniform(-0.35, 0), random.uniform(-0.2, 0.08)
    ageing = {
        name: (small if link.diameter_m < 0.19 else large) + random.normal(0, 0.08)
        for name, link in network.links.items()
    }
    return Revision(
        some(network.pumps, 0.88, 1),
        some(list(network.pumps)[::2], 0.85, 1),
        some(network.pumps, 0.8, 1),
        some(network.tanks, 0.7, 1.4),
        {name: np.exp(ROUGHNESS_POWER[laws.formula] * each) for name, each in ageing.items()},
    )


def record(true, meters, seed, random):
    signals = [f"{tank}.level" for tank in true.tanks]
    signals += [f"{link}.running" for link in dict.fromkeys([*true.pumps, *true.ruled_states])]
    for quantity in meters:
        nodes = random.permutation(list(true.consumers))[:PRESSURES]
        signals += [f"{n}.{quantity}" for n in (nodes if quantity == "pressure" else true.pumps)]
    frame = recorded(true.text, signals, DAYS, seed=seed, demand=np.exp(random.normal(0, 0.1)))
    for signal in frame:
        quantity, shocks = signal.rsplit(".", 1)[1], random.normal(size=len(frame))
        wander = lfilter([np.sqrt(1 - WANDER_MEMORY**2)], [1, -WANDER_MEMORY], shocks)
        errors = NOISE.get(quantity, 0) / 2 * (wander + random.normal())
        frame[signal] += errors * (frame[signal] if quantity in ("flow", "power") else 1)
    return Screening(true).of(dict(noisy(frame, seed).items()), keeps_zeros=True)


def true_value(finding, true, revision, laws):
    name = finding.name
    if finding.kind == "roughness":
        links = [true.link_index[pipe] for pipe in finding.pipes]
        factors = [revision.roughness[pipe] for pipe in finding.pipes]
        return np.average(laws.roughness[links] * factors, weights=laws.length_m[links])
    if finding.kind != "pump":
        factors = revision.areas if finding.kind == "tank" else revision.efficiencies
        return finding.before * factors.get(name, 1)
    if not (curve := true.pumps[name].head_curve):
        return finding.before * revision.heads.get(name, 1) * revision.flows.get(name, 1)
    if pump_head(curve, 1e-9)[0] <= finding.lift_m:
        return 1e-9
    return brentq(lambda flow: pump_head(curve, flow)[0] - finding.lift_m, 1e-9, 20 * curve[-1][0])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("networks", type=Path, nargs="+")
    parser.add_argument("--seeds", type=int, default=6)
    args = parser.parse_args()
    results, right, period = defaultdict(list), [], Conditions(MONDAY, DAYS * DAY_S - 1)
    for number, network in enumerate(map(load_network, args.networks)):
        laws = Unknowns(network, []).laws
        for seed in range(args.seeds):
            random, meters = np.random.default_rng([number, seed]), list(METERS)[seed % len(METERS)]
            revision = drawn(network, laws, random)
            true = revised(network, revision)
            stale, same = (
                calibrate(History(network, record(each, METERS[meters], seed, random), period))
                for each in (true, network)
            )
            right.append((same.outcome, len(same.sensors) + len(stale.sensors), stale.outcome))
            for each in (finding for finding in stale.findings if finding.low is not None):
                truth = true_value(each, true, revision, laws)
                errors = [abs(x - truth) / max(x, truth) for x in (each.before, each.after)]
                results[meters, each.kind].append([each.low <= truth <= each.high, *errors])
    rows = [
        [*key, str(len(each)), *(f"{mean:.1%}" for mean in np.mean(each, axis=0))]
        for key, each in sorted(results.items())
    ]
    print(text_table(["Meters", "Value", "Count", "In range", "Error before", "After"], rows, 2))
    outcomes, blamed, of_stale = zip(*right, strict=True)
    print(f"Right models unchanged: {outcomes.count('unchanged')} of {len(outcomes)}")
    print(f"Stale models: { {each: of_stale.count(each) for each in sorted(set(of_stale))} }")
    print(f"Sensors blamed, none being at fault: {sum(blamed)}")


if __name__ == "__main__":
    main()
