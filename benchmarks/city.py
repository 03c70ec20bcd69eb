"""How the search's time and memory grow with the number of pumps, on invented cities.

    python benchmarks/city.py [--pumps 6 60 200] [--layouts trunk cascade] [--seconds-a-pump 0.15]

Each city gets the same time for each of its pumps. The table says when the search first held a
feasible plan with 95% of the saving that it ended with. The baseline is the file's own rules.
"""

import argparse
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from daemon.problems.schedule.problem import offline_problem
from daemon.reports.text import text_table
from twin.formulation.evaluate import own_rules
from twin.optimisers.budget import Budget
from twin.schedule.planner import Planner

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.twin.schedule.cities import LAYOUTS, city

LEAST_S, NEARLY_ALL = 3.0, 0.95


def peak_of_workers_mb():
    """The sum of the workers' highest resident memory. It needs Linux."""
    total_kb = 0
    for child in psutil.Process().children():
        with suppress(OSError, IndexError):
            status = Path(f"/proc/{child.pid}/status").read_text()
            total_kb += int(status.split("VmHWM:")[1].split()[0])
    return total_kb / 1024


def row(layout, pumps, seconds, seed):
    with tempfile.TemporaryDirectory() as folder:
        own = own_rules(offline_problem(city(Path(folder), pumps // 2, layout)))
    with Planner() as planner:
        plan = planner.plan(own.problem, Budget(seconds=seconds), seed)
        memory = f"{peak_of_workers_mb():.0f}"
    saved = own.cost - plan.outcome.cost
    near_s = [
        p.seconds for p in plan.history if p.feasible and own.cost - p.cost >= NEARLY_ALL * saved
    ]
    found = [f"{saved / own.cost:.1%}", f"{near_s[0]:.1f}"] if near_s else ["infeasible", ""]
    return [layout, str(pumps), f"{seconds:.0f}", *found, memory]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pumps", type=int, nargs="+", default=[6, 60, 200])
    parser.add_argument("--layouts", choices=LAYOUTS, nargs="+", default=LAYOUTS)
    parser.add_argument("--seconds-a-pump", type=float, default=0.15)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    rows = [
        row(layout, pumps, max(LEAST_S, args.seconds_a_pump * pumps), args.seed)
        for layout in args.layouts
        for pumps in args.pumps
    ]
    print(
        text_table(["layout", "pumps", "search, s", "lower bill", "95% by, s", "workers, MB"], rows)
    )


if __name__ == "__main__":
    main()
