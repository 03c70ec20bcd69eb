"""Allocate one hour on a network whose PBVs each take 0 to 50 m, and write the answer as JSON.

    python benchmarks/allocate.py NETWORK.inp --prices A,B,C,D,E,F --min-pressure M \\
        --seed S --out FILE

The prices are per m3, one for each reservoir in the file's order. It exits 1 if a limit is broken.
"""

import argparse
import sys
from pathlib import Path

from daemon.commands.common import output_file, whole_number
from daemon.commands.valve_flags import number
from daemon.reports.files import to_json, write_output
from twin.allocation.problem import AllocationProblem
from twin.allocation.solve import allocate
from twin.errors import InputError
from twin.hydraulics.reading import load_network
from twin.optimisers.budget import Budget

LONGEST_S = 1.8  # of search; the check of its answer follows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("network", type=Path)
    parser.add_argument("--prices", required=True, type=lambda s: [*map(number, s.split(","))])
    parser.add_argument("--min-pressure", required=True, type=number)
    parser.add_argument("--seed", type=whole_number, default=0)
    parser.add_argument("--out", required=True, type=output_file)
    args = parser.parse_args()
    try:
        network = load_network(args.network)
        if len(args.prices) != len(network.reservoirs):
            raise InputError(f"--prices needs a price for each of {', '.join(network.reservoirs)}")
        prices = dict(zip(network.reservoirs, args.prices, strict=True))
        problem = AllocationProblem.of(network, prices, args.min_pressure)
    except InputError as error:
        parser.error(str(error))
    answer = allocate(problem, budget=Budget(seconds=LONGEST_S), seed=args.seed)
    outcome = answer.outcome
    result = {"settings": outcome.settings, "cost": outcome.cost, "seconds": answer.seconds}
    write_output(args.out, to_json(result))
    return 0 if outcome.feasible else 1


if __name__ == "__main__":
    sys.exit(main())
