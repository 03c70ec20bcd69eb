"""One day of the demo town under the daemon, beside the same day under its local control."""

from __future__ import annotations

import argparse
import asyncio
import sys
from contextlib import closing
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from adapters.plc.record import Record
from daemon.commands.common import Exit, text_table, to_json
from daemon.control.plans.planner_process import ProcessPlanner
from daemon.control.reporting.savings import Comparison
from daemon.demo.show import present
from daemon.drills.judge import breaches_in
from daemon.examples import example_site
from daemon.planning.rates import rates_for
from daemon.simulation.plant import build_plc
from daemon.simulation.rig import Rig
from daemon.site.loading import load_site
from daemon.site.model import Site
from twin.billing.bill import bill_for
from twin.hydraulics.run import Run

START = datetime.fromisoformat("2026-06-09T06:00+02:00")
EVALUATIONS = 30_000  # a count, not a time, so that a seed gives the same day on any machine


@dataclass(frozen=True)
class Side:
    energy_kwh: float
    energy_cost: float
    water_cost: float
    starts: int
    breaches: list[str]


def run(args: argparse.Namespace) -> Exit:
    site, hours, result = load_site(example_site("demo")), args.hours or 24, {}
    if not args.json:
        network = site.network
        print(
            f"{site.name}: {len(network.pumps)} pumps, {len(network.tanks)} tanks and "
            f"{len(network.reservoirs)} sources behind a simulated PLC, on OPC UA.\n"
            "The plant differs from the daemon's model in demand, roughness and pump wear.\n"
            "The very first plan on a machine takes longer: the search is being compiled.",
            flush=True,
        )

    async def show() -> None:
        with ProcessPlanner(site, EVALUATIONS, workers=0) as planner:
            async with Rig(site, START, seed=args.seed, sockets=True, planner=planner) as rig:

                def conclude() -> None:
                    if not any(write.signal.endswith(".claim") for write in rig.record.writes):
                        reason = rig.loop.status.reason
                        print(f"The daemon never took control: {reason}", file=sys.stderr)
                        return
                    result.update(result_of(site, rig.record, args.seed))
                    print(to_json(result) if args.json else _text(site, result), flush=True)

                await present(rig, args, hours, conclude=conclude)

    asyncio.run(show())
    return Exit.DONE if result and not result["hydrohelm"]["breaches"] else Exit.NO


def result_of(site: Site, record: Record, seed: int) -> dict[str, Any]:
    """Both sides are billed from the plant's own record, not from the twin."""
    ours = record.run()
    alone = build_plc(site, ours.conditions.start, seed)
    with closing(alone.plant):
        alone.advance(ours.conditions.duration_s)
    assert alone.plant.record
    local = alone.plant.record.run()
    costs = Comparison.of(ours, local, rates_for(site, ours.conditions))
    return {
        "hours": ours.conditions.duration_s / 3600,
        "hydrohelm": asdict(_side(site, record, ours)),
        "local_control": asdict(_side(site, alone.plant.record, local)),
        "extra_stored_m3": costs.extra_stored_m3,
        "stored_water_value": costs.stored_water_value,
        "saving": costs.saving,
        "saving_percent": 100 * costs.saving / costs.own_rules_cost
        if costs.own_rules_cost
        else 0.0,
    }


def _side(site: Site, record: Record, run: Run) -> Side:
    bill = bill_for(run, rates_for(site, run.conditions))
    return Side(
        sum(meter.energy_kwh for meter in bill.meters.values()),
        sum(meter.cost for meter in bill.meters.values()),
        sum(source.cost for source in bill.sources.values()),
        sum(switch.running and switch.asset in site.pumps for switch in record.switches),
        breaches_in(site, record),
    )


def _text(site: Site, result: dict[str, Any]) -> str:
    sides, money = [Side(**result[key]) for key in ("local_control", "hydrohelm")], site.currency
    rows = [
        ["Energy, kWh", *(f"{side.energy_kwh:.0f}" for side in sides)],
        [f"Energy, {money}", *(f"{side.energy_cost:.2f}" for side in sides)],
        [f"Water, {money}", *(f"{side.water_cost:.2f}" for side in sides)],
        [f"Total, {money}", *(f"{side.energy_cost + side.water_cost:.2f}" for side in sides)],
        ["Pump starts", *(str(side.starts) for side in sides)],
        ["Limits broken", *(str(len(side.breaches)) for side in sides)],
    ]
    stored_m3, saving = result["extra_stored_m3"], result["saving"]
    lines = [
        "",
        text_table([f"{result['hours']:g} hours", "Local control", "Hydrohelm"], rows),
        "",
        f"Hydrohelm ends with {abs(stored_m3):.0f} m3 {'less' if stored_m3 < 0 else 'more'} in the "
        f"tanks, worth {abs(result['stored_water_value']):.2f} {money} at the mean cost of a m3.",
        f"Counting that, it {'saved' if saving >= 0 else 'lost'} {abs(saving):.2f} {money}, "
        f"or {abs(result['saving_percent']):.1f}%.",
        *(f"Broken: {breach}" for breach in sides[1].breaches),
    ]
    return "\n".join(lines)
