"""Plan one benchmark case with the ordinary planner.

python benchmarks/schedule.py CASE.json --seconds N --seed S --out PLAN.json
"""

import argparse
import sys
import tempfile
from pathlib import Path

from cases import site_of_case

from daemon.commands.common import output_file, positive_number, whole_number
from daemon.problems.schedule.answer import answer_of, plan_document
from daemon.problems.schedule.problem import offline_problem
from daemon.reports.files import to_json, write_output
from twin.optimisers.budget import Budget
from twin.schedule.planner import Planner


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--seconds", type=positive_number, default=30)
    parser.add_argument("--seed", type=whole_number, default=0)
    parser.add_argument("--out", type=output_file, required=True)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        problem = offline_problem(site_of_case(args.case, Path(folder)))
    with Planner() as planner:
        plan = planner.plan(problem, Budget(seconds=args.seconds), args.seed)
    answer = answer_of(plan.outcome)
    search = {"seconds": plan.seconds, "evaluations": plan.evaluations, "seed": args.seed}
    write_output(args.out, to_json(plan_document(answer) | {"search": search}))
    print(f"cost {plan.outcome.cost:.2f} in {plan.seconds:.1f} s", *answer.breaches, sep="\n")
    return 0 if plan.outcome.feasible else 1


if __name__ == "__main__":
    sys.exit(main())
