"""Ration a network by sector with its sources cut back; and time the examples' searches.

    python benchmarks/ration.py NETWORK.inp --supply 0.9,0.7

Each figure of --supply is the share of the demand that the sources together can still give. The
baselines are open valves, and the genetic algorithm at as many evaluations as the default search.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from daemon.problems.rationing.problem import rationing_problem, with_valves_by
from daemon.reports.text import text_table
from daemon.site.examples import example_site
from daemon.site.loading import load_site
from twin.hydraulics.reading import load_network
from twin.optimisers.budget import Budget
from twin.rationing.problem import RationProblem, Shortage
from twin.rationing.service import Service
from twin.rationing.solve import ration, service_under
from twin.rationing.sweep import sweep

HEADER = ["Unserved", "Squared shortfall", "Demand met", "Evaluations", "Seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("network", type=Path)
    parser.add_argument("--supply", default="0.9,0.7")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    by_sector(args.network, [float(each) for each in args.supply.split(",")], args.seed)
    two_valves(args.seed)
    eleven_consumers(args.seed)


def cells(service: Service) -> list[str]:
    return [
        str(len(service.unserved)),
        f"{service.squared_shortfall:.3f}",
        f"{service.total_share:.1%}",
    ]


def by_sector(path: Path, shares: list[float], seed: int) -> None:
    network, rows = load_network(path), []
    problem = with_valves_by(RationProblem.of(network, Shortage()), "sector")
    wanted_m3s = service_under(problem).wanted_m3s
    for share in shares:
        each_m3s = share * sum(wanted_m3s.values()) / len(network.reservoirs)
        cut = replace(problem, shortage=Shortage({}, dict.fromkeys(network.reservoirs, each_m3s)))
        ours = ration(cut, seed=seed)
        genetic = ration(cut, "ga", Budget(evaluations=ours.evaluations), seed)
        rows.append([f"{share:.0%}", "open", *cells(ours.before), "", ""])
        rows += [
            [f"{share:.0%}", name, *cells(each.after), str(each.evaluations), f"{each.seconds:.1f}"]
            for name, each in (("ga", genetic), ("default", ours))
        ]
    print(f"{path.name}: {len(wanted_m3s)} consumers, {len(problem.sectors)} sectors")
    print(text_table(["Supply", "Method", *HEADER], rows, left=2), end="\n\n", flush=True)


def two_valves(seed: int) -> None:
    problem = rationing_problem(load_site(example_site("two_valves")))
    answers = {name: ration(problem, name, seed=seed) for name in ("default", "ga", "de", "grid")}
    rows = [
        [n, *cells(a.after), str(a.evaluations), f"{a.seconds:.2f}"] for n, a in answers.items()
    ]
    print(text_table(["Two valves", *HEADER], rows), end="\n\n")


def eleven_consumers(seed: int) -> None:
    problem = rationing_problem(load_site(example_site("hillside")))
    swept = sweep(problem, "Works", range(40, 71, 2), seed=seed)
    print(
        f"Eleven consumers, {len(swept.points)} pressures in {swept.seconds:.1f} s: everyone is"
        f" served from {swept.lowest_open_m} m open, and from {swept.lowest_rationed_m} m rationed"
    )


if __name__ == "__main__":
    main()
