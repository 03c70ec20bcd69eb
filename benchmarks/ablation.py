"""Measure what each part of the search adds, beside the same search without it.

    python benchmarks/ablation.py SITE_OR_NETWORK... [--evaluations N] [--seeds N] [--only WORD...]

A part is left out by setting its constants so that it does nothing. The budget is in evaluations,
so the result repeats. Each cell is the mean change of the cost, in per cent.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np

from daemon.problems.schedule.problem import offline_problem
from daemon.reports.text import text_table
from daemon.site.defaults.assumed import open_site
from twin.optimisers.budget import Budget
from twin.schedule.planner import Planner
from twin.schedule.search.moves import MoveShares

PARTS = {
    "nothing": {},
    "differential moves": {"evolution.SHARES": MoveShares(differential=0.0)},
    "crossover": {"evolution.SHARES": MoveShares(crossover=0.0)},
    "swaps, slides and joint edits": {
        "evolution.SHARES": MoveShares(swap=0.0, slide=0.0, together=0.0, two_edits=0.0)
    },
    "members from the relaxation": {"search.ALL_ROUNDINGS": 0},
    "annealing": {"search.HOT": 1e-9, "search.COLD": 1e-9},
    "learning the penalties": {"evolution.LEARNING_RATE": 0},
    "corrections within a round": {"evolution.FIRST_CORRECTION": 2},
    "rebuilding the surrogate": {"search.ALL_TABLES": 0},
    "refining switch times": {"refine.COARSEST_GRID_S": 0},
    "aiming a refinement again": {"refine.AIMS": 1, "refine.ROUNDING_MOVES": 0},
    "distrust while mending": {"correction.FIRST_DISTRUST": 0},
    "backing off from a missed limit": {
        "correction.BACKOFF_GAIN": 0,
        "correction.BRIM_BACKOFF_M": 0,
        "correction.LAST_CHANCE_BACKOFF_M": 0,
    },
    "mending a near miss first": {"search.NEARLY": 0},
    "caution while infeasible": {"search.MOST_CAUTION": 1},
    "polishing": {"search.FEWEST_POLISH_RUNS": np.inf},
}


@cache
def problem_of(path):
    return offline_problem(open_site(path)[0])


def costs_without(args, part):
    """By site and seed, and NaN for a plan that is not feasible."""
    with ExitStack() as stack:
        for name, value in PARTS[part].items():
            stack.enter_context(patch(f"twin.schedule.search.{name}", value))
        budget, planner = Budget(evaluations=args.evaluations), Planner(0)
        plans = [
            [planner.plan(problem_of(path), budget, seed).outcome for seed in range(args.seeds)]
            for path in args.sites
        ]
    return np.array([[p.cost if p.feasible else np.nan for p in each] for each in plans])


def row(part, costs, whole):
    changes = 100 * (costs / np.nanmean(whole, axis=1, keepdims=True) - 1)
    spread = np.nanvar(changes, axis=1, ddof=1) + np.nanvar(
        100 * whole / whole[:, :1], axis=1, ddof=1
    )
    error = np.sqrt(np.nanmean(spread) / changes.size)
    means = np.nanmean(changes, axis=1)
    overall = f"{np.nanmean(means):+z.2f} ± {error:.2f}"
    return [part, *(f"{each:+z.2f}" for each in means), overall, str(np.isnan(costs).sum())]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sites", type=Path, nargs="+")
    parser.add_argument("--evaluations", type=int, default=100_000)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--only", nargs="+", default=[""], help="words of the parts to leave out")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    parts = [p for p in PARTS if not PARTS[p] or any(word in p for word in args.only)]
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        costs = list(pool.map(partial(costs_without, args), parts))
    header = ["Left out", *(path.stem for path in args.sites), "Mean", "Infeasible"]
    print(text_table(header, [row(*each, costs[0]) for each in zip(parts, costs, strict=True)]))


if __name__ == "__main__":
    main()
