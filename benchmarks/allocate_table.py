"""The four price cases of Antonowicz et al. (2026) on a network with six sources, and with fewer.

    python benchmarks/allocate_table.py NETWORK.inp --min-pressure 30 --best-known W,X,Y,Z

The first reservoir has no valve; each of the others has a PBV, in the same order. The baseline is
the paper's loop: SciPy's differential evolution, with WNTR's `run_sim` for each candidate. It runs
for --baseline-seconds a case, and its pace is then applied to the number of candidates that the
same search needs in memory. Give it enough seconds and it runs to its end.
"""

import argparse
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import wntr

from daemon.reports.text import text_table
from twin.allocation.problem import AllocationProblem
from twin.allocation.solve import Allocation, allocate
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.reading import load_network
from twin.hydraulics.wntr_model import to_wntr
from twin.optimisers.budget import Budget
from twin.optimisers.evolution import ScipyDE
from twin.optimisers.minimise import Minimum, SearchProblem, minimise
from twin.optimisers.space import Space
from twin.steps import HOUR_S, Floats

CASES = (
    (0.4, 3, 3, 3, 3, 3),
    (0.4, 3, 1.5, 3, 1.5, 1.5),
    (0.4, 1.5, 3, 1.5, 3, 3),
    (3, 0.4, 0.4, 0.4, 0.4, 0.4),
)
BUDGET = Budget(seconds=1.8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("network", type=Path)
    parser.add_argument("--min-pressure", type=float, required=True)
    parser.add_argument("--best-known", help="a cost for each case; default: the best found here")
    parser.add_argument("--seeds", type=int, default=10, help="with six sources; 3 with fewer")
    parser.add_argument("--baseline-seconds", type=float, default=8)
    args = parser.parse_args()
    network = load_network(args.network)
    known = [float(each) for each in args.best_known.split(",")] if args.best_known else None
    rows = []
    for sources in (6, 5, 4, 3):
        for case, prices in enumerate(CASES):
            problem = with_sources(network, prices, args.min_pressure, sources)
            seeds = range(args.seeds if sources == 6 else 3)
            ours = [allocate(problem, budget=BUDGET, seed=seed) for seed in seeds]
            paper = allocate(problem, "paper")
            best = min(cost_of(each) for each in (*ours, paper))
            row = comparison(ours, paper, known[case] if known and sources == 6 else best)
            timed = (
                baseline(problem, ours, paper, args.baseline_seconds) if sources == 6 else [""] * 2
            )
            rows.append([str(sources), str(case + 1), *row, *timed])
    header = ["Sources", "Case", "Best", "Worst seed", "Gap", "Slowest, s", "Paper's DE", "Solves"]
    print(text_table([*header, "Over WNTR, s", "Times faster"], rows, left=0))


def with_sources(
    network: Network, prices: tuple[float, ...], min_pressure_m: float, count: int
) -> AllocationProblem:
    """The sources beyond `count` are shut."""
    by_source = dict(zip(network.reservoirs, prices, strict=True))
    problem = AllocationProblem.of(network, by_source, min_pressure_m)
    valves = list(problem.valves.items())
    shut = {name: LinkState(False) for name, _ in valves[count - 1 :]}
    conditions = replace(problem.conditions, states=shut)
    return replace(problem, conditions=conditions, valves=dict(valves[: count - 1]))


def cost_of(answer: Allocation) -> float:
    return answer.outcome.cost if answer.outcome.feasible else np.inf


def comparison(ours: list[Allocation], paper: Allocation, best: float) -> list[str]:
    worst = max(map(cost_of, ours))
    return [
        f"{best:.2f}",
        f"{worst:.2f}",
        f"{worst / best - 1:z.4%}",
        f"{max(each.seconds for each in ours):.2f}",
        f"{paper.outcome.cost:.2f}" if paper.outcome.feasible else "infeasible",
        str(paper.evaluations),
    ]


def baseline(
    problem: AllocationProblem, ours: list[Allocation], paper: Allocation, seconds: float
) -> list[str]:
    loop = wntr_loop(problem, seconds)
    is_cut_short = loop.seconds >= seconds
    whole_s = loop.seconds * (paper.evaluations / loop.evaluations if is_cut_short else 1)
    ratio = whole_s / statistics.median(each.seconds for each in ours)
    return [f"{'~' * is_cut_short}{whole_s:.0f}", f"{ratio:.0f}"]


def wntr_loop(problem: AllocationProblem, seconds: float) -> Minimum:
    model, floors_m = to_wntr(problem.network), problem.min_pressure_m
    prices = {name: source.price_per_m3.at(0) for name, source in problem.sources.items()}
    penalty = max(prices.values()) * sum(problem.network.consumers.values()) * HOUR_S
    with tempfile.TemporaryDirectory() as folder:

        def cost(settings: Floats) -> float:
            for name, setting in zip(problem.valves, settings, strict=True):
                model.get_link(name).initial_setting = setting
            nodes = wntr.sim.EpanetSimulator(model).run_sim(f"{folder}/run").node
            taken_m3h = (-nodes["demand"].iloc[0][list(prices)] * HOUR_S).clip(lower=0)
            lacking_m = list(floors_m.values()) - nodes["pressure"].iloc[0][list(floors_m)]
            return float(taken_m3h @ list(prices.values()) + penalty * max(0, lacking_m.max()))

        ranges = [(each.min_setting, each.max_setting) for each in problem.valves.values()]
        search = SearchProblem(
            Space.of(*np.transpose(ranges)), lambda rows: np.array([cost(*rows)])
        )
        return minimise(search, ScipyDE(), Budget(seconds=seconds))


if __name__ == "__main__":
    main()
