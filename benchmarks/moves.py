"""Measure what the differential moves add to the search, beside the same search without them.

    python benchmarks/moves.py CASE.json... [--evaluations N] [--seeds N]

The share of each move is compiled into the search, so each variant runs in a process of its own,
with a compile cache of its own. The budget is in evaluations, so the result repeats.
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median

from daemon.reports.text import text_table


def costs(is_differential: bool, args: argparse.Namespace) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        from cases import site_of_case

        from daemon.problems.schedule.problem import offline_problem
        from twin.optimisers.budget import Budget
        from twin.schedule.planner import Planner
        from twin.schedule.search import evolution

        evolution.DIFFERENTIAL_SHARE *= is_differential  # local edits take their place
        cells, budget = [], Budget(evaluations=args.evaluations)
        for case in args.cases:
            problem = offline_problem(site_of_case(case, Path(folder)))
            plans = [Planner(0).plan(problem, budget, seed).outcome for seed in range(args.seeds)]
            found = sorted(plan.cost for plan in plans if plan.feasible)
            failed = f", {args.seeds - len(found)} infeasible" * (len(found) < args.seeds)
            cells.append(f"{median(found):.2f} ({found[0]:.2f} to {found[-1]:.2f}){failed}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--evaluations", type=int, default=1_000_000)
    parser.add_argument("--seeds", type=int, default=7)
    args = parser.parse_args()
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
        columns = list(pool.map(costs, (True, False), (args, args)))
    rows = list(zip((case.stem for case in args.cases), *columns, strict=True))
    print(text_table(["case", "as shipped", "without differential moves"], rows))


if __name__ == "__main__":
    main()
