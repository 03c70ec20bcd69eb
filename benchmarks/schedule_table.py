"""Print the scheduling table: every case, beside SciPy's DE over EPANET in the same run.

python benchmarks/schedule_table.py CASES_FOLDER [--seeds N] [--only NAME ...] [--referee COMMAND]

A case gets 30 s, 60 s from 300 nodes and 300 s from 3,000. With `--referee`, each plan is scored
again by `COMMAND CASE.json PLAN.json`, which prints {"cost": ...} and exits 0 if it is feasible.
Each case is planned at its own hydraulic step, and once more at one minute.
`--needs 2A=1A` adds an interlock: the first pump runs only while the second does.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np
import psutil
from cases import site_of_case
from scipy.optimize import differential_evolution

from daemon.problems.schedule.answer import answer_of, plan_document
from daemon.problems.schedule.problem import offline_problem
from daemon.reports.files import to_json
from daemon.reports.text import text_table
from twin.formulation.evaluate import Outcome, own_rules, verify, with_baseline
from twin.formulation.problem import STEP_S, Interlock, Problem
from twin.hydraulics.simulator import Simulator
from twin.optimisers.budget import Budget
from twin.schedule.plan import Plan
from twin.schedule.planner import Planner
from twin.steps import Steps

BASELINE_S = 30
QUICK_S, WARM_S = 1, 10
SMALL_NODES, LARGE_NODES = 300, 3000


class OutOfTimeError(Exception):
    pass


def scipy_baseline(problem: Problem) -> Outcome:
    """Switch times as variables, a penalty for broken limits, one process."""
    simulator, deadline = Simulator(problem.network), time.monotonic() + BASELINE_S
    problem = with_baseline(problem, simulator)
    flips = 2 * max(asset.max_starts for asset in problem.assets)
    best: list[tuple[float, Outcome]] = []

    def fitness(x: np.ndarray) -> float:
        if best and time.monotonic() > deadline:
            raise OutOfTimeError
        schedule = {}
        for asset, (first, *shares) in zip(problem.assets, x.reshape(-1, 1 + flips), strict=True):
            cells = np.round(np.sort(shares) * problem.horizon_s / problem.grid_s)
            events = enumerate([0, *(cells * problem.grid_s)], int(first > 0.5))
            schedule[asset.id] = Steps.of((s, k % 2) for k, s in events if s < problem.horizon_s)
        outcome = verify(problem, schedule, simulator)
        value = outcome.cost + 1e5 * sum(0.01 - breach.room for breach in outcome.breaches)
        if not best or value < best[0][0]:
            best[:] = [(value, outcome)]
        return value

    size, random = len(problem.assets) * (1 + flips), np.random.default_rng(0)
    try:
        while True:
            first = random.random((40, size))
            differential_evolution(fitness, [(0, 1)] * size, init=first, rng=random, polish=False)
    except OutOfTimeError:
        return best[0][1]


@contextmanager
def peak_memory() -> Iterator[list[int]]:
    """Of this process and its workers together."""
    peak, done, me = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.5):
            family = [me, *me.children(recursive=True)]
            peak[0] = max(peak[0], sum(each.memory_info().rss for each in family))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def scored(outcome: Outcome, case: Path, referee: str | None) -> tuple[float, bool]:
    if not referee:
        return outcome.cost, outcome.feasible
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plan.json")
        path.write_text(to_json(plan_document(answer_of(outcome))), encoding="utf-8")
        rules = json.loads(case.read_text(encoding="utf-8"))
        rules["network"] = str((case.parent / rules["network"]).absolute())
        rules["hydraulic_step_s"] = outcome.problem.conditions.step_s
        case = Path(folder, "case.json")
        case.write_text(to_json(rules), encoding="utf-8")
        said = subprocess.run([*shlex.split(referee), case, path], capture_output=True, check=False)
    return json.loads(said.stdout)["cost"], said.returncode == 0


def shown(results: list[tuple[float, bool]]) -> str:
    costs, failed = [cost for cost, _ in results], sum(not ok for _, ok in results)
    spread = f" ({min(costs):.2f} to {max(costs):.2f})" * (len(costs) > 1)
    return f"{median(costs):.2f}{spread}" + f" {failed} infeasible" * bool(failed)


def row_for(case: Path, args: argparse.Namespace) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        problem = offline_problem(site_of_case(case, Path(folder)))
    if args.needs:
        pump, needed = args.needs.split("=")
        problem = replace(problem, interlocks=(Interlock(args.needs, (pump,), 0, (needed,)),))
    nodes = len(problem.network.node_ids)
    seconds = 30 if nodes < SMALL_NODES else 60 if nodes < LARGE_NODES else 300
    seeds = range(args.seeds if nodes < LARGE_NODES else 1)

    def cell(plans: list[Plan]) -> str:
        return shown([scored(plan.outcome, case, args.referee) for plan in plans])

    with Planner() as planner, peak_memory() as peak:
        plans = [planner.plan(problem, Budget(seconds), seed) for seed in seeds]
        row = {"case": case.stem, "seconds": str(seconds), "Hydrohelm": cell(plans)}
        if nodes < SMALL_NODES:
            quick = [planner.plan(problem, Budget(QUICK_S), seed) for seed in seeds]
            row["quicker"] = f"{QUICK_S} s: {cell(quick)}"
        elif nodes < LARGE_NODES:
            quick = [planner.plan(_warm(problem, plans[0]), Budget(WARM_S), s) for s in seeds]
            row["quicker"] = f"warm {WARM_S} s: {cell(quick)}"
        else:
            quick, row["quicker"] = [], ""
        fine = replace(problem, conditions=replace(problem.conditions, step_s=STEP_S))
        row["at one minute"] = cell([planner.plan(fine, Budget(seconds))])
    asked = [seconds] * len(plans) + [QUICK_S if nodes < SMALL_NODES else WARM_S] * len(quick)
    off = max(abs(plan.seconds / s - 1) for plan, s in zip(plans + quick, asked, strict=True))
    return row | {
        "SciPy DE": ""
        if args.needs
        else shown([scored(scipy_baseline(problem), case, args.referee)]),
        "own rules": f"{own_rules(problem).cost:.2f}" if problem.network.level_rules else "",
        "off time": f"{off:.1%}",
        "days/s": f"{median(plan.evaluations / plan.seconds for plan in plans):,.0f}",
        "MB": f"{peak[0] / 1e6:,.0f}",
    }


def _warm(problem: Problem, last: Plan) -> Problem:
    """A warm start from a plan that no longer fits: every switch of it is 15 minutes early."""
    stale = {name: steps.after(900) for name, steps in last.outcome.schedule.items()}
    return replace(problem, previous=stale)


def overheads(case: Path) -> str:
    with tempfile.TemporaryDirectory() as folder:
        problem = offline_problem(site_of_case(case, Path(folder)))
        script, started = Path(__file__).with_name("schedule.py"), time.monotonic()
        words = [script, case, "--seconds", "1", "--out", Path(folder, "plan.json")]
        subprocess.run([sys.executable, *words], capture_output=True, check=False)
        around_s = time.monotonic() - started - 1
    counts = []
    for workers in (1, 2):
        with Planner(workers) as planner:
            counts.append(planner.plan(problem, Budget(WARM_S)).evaluations)
    return (
        f"{case.stem}: the command spends {around_s:.1f} s outside the search; "
        f"two cores score {counts[1] / counts[0]:.2f} times as many days as one"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--referee")
    parser.add_argument("--needs", metavar="PUMP=PUMP")
    args = parser.parse_args()
    cases = [c for c in sorted(args.cases.glob("*.json")) if c.stem in (args.only or [c.stem])]
    rows = []
    for case in cases:
        rows.append(row_for(case, args))
        print(rows[-1], file=sys.stderr, flush=True)
    print(text_table(list(rows[0]), [list(row.values()) for row in rows]))
    print(overheads(cases[0]))


if __name__ == "__main__":
    main()
