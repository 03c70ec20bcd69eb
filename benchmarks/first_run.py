"""Plan networks with no site file, as a new user would, beside their own rules.

python benchmarks/first_run.py FILE.inp... [--seconds N] [--seed S] [--judge COMMAND]

With `--judge`, each plan is run again by `COMMAND FILE.inp PLAN.json`, which prints its faults
and exits 0 if there is none.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from daemon.reports.text import text_table


def row_for(network: Path, args: argparse.Namespace) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        out, started = Path(folder, "plan.json"), time.monotonic()
        flags = ["--seconds", args.seconds, "--seed", args.seed, "--out", out]
        command = [sys.executable, "-m", "hydrohelm", "plan", network, *flags]
        subprocess.run(command, capture_output=True, check=False)
        took_s, plan = time.monotonic() - started, json.loads(out.read_text(encoding="utf-8"))
        row = {
            "network": network.stem,
            "feasible": "yes" if plan["feasible"] else "no",
            "cost": f"{plan['cost']:,.2f}",
            "own rules": f"{plan['own_rules']['cost']:,.2f}",
            "in all": f"{took_s:.0f} s",
        }
        if args.judge:
            judge = [*shlex.split(args.judge), network, out]
            said = subprocess.run(judge, capture_output=True, text=True, check=False)
            row["judge"] = (said.stdout or said.stderr).strip() if said.returncode else "sound"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", type=Path, nargs="+")
    parser.add_argument("--seconds", default="15")
    parser.add_argument("--seed", default="0")
    parser.add_argument("--judge")
    args = parser.parse_args()
    rows = []
    for network in args.networks:
        rows.append(row_for(network, args))
        print(rows[-1], file=sys.stderr, flush=True)
    print(text_table(list(rows[0]), [list(row.values()) for row in rows]))


if __name__ == "__main__":
    main()
