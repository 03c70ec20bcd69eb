"""One day of the demo town under the daemon, its local control, and the best fixed levels."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta

from adapters.simulated_plc.record import Record
from daemon.commissioning.demo.rival import searching
from daemon.commissioning.demo.show import Showing, present
from daemon.commissioning.drills.judge.harm import breaches_in
from daemon.control.planning.process import ProcessPlanner
from daemon.control.records.cycle import Finish
from daemon.reports.files import to_json
from daemon.reports.saving import account_lines, amount_text
from daemon.reports.text import text_table
from daemon.simulation.finishing import Finishing
from daemon.simulation.plant import build_plc
from daemon.simulation.rig import Rig
from daemon.site.derived.rates import rates_for
from daemon.site.examples import example_site
from daemon.site.loading import load_site
from daemon.site.model import Site
from daemon.studies.fixed_levels.answer import BROKEN
from twin.errors import PlannerError
from twin.formulation.costs.bill import bill_for
from twin.hydraulics.run import Run
from twin.savings.saving import Saving, saving_between
from twin.steps import HOUR_S

START = datetime.fromisoformat("2026-06-09T06:00+02:00")
EVALUATIONS = 30_000  # a count, not a time, so that a seed gives the same day on any machine
LEVEL_EVALUATIONS = 1200  # for the fixed levels, which are found while the day runs


@dataclass(frozen=True)
class Side:
    energy_kwh: float
    energy_cost: float
    water_cost: float
    starts: int
    breaches: list[str]


@dataclass(frozen=True)
class Rival(Side):
    account: Saving  # against local control


@dataclass(frozen=True)
class Result:
    hours: float
    hydrohelm: Side
    local_control: Side
    extra_stored_m3: float
    stored_water_value: float
    saving: float
    saving_percent: float
    account: Saving
    fixed_levels: Rival | None = None


def run(showing: Showing) -> bool:
    return play_day(load_site(example_site("demo")), showing)


def play_day(site: Site, showing: Showing) -> bool:
    hours, results = showing.hours or 24, list[Result]()
    if not showing.json:
        network = site.network
        print(
            f"{site.name}: {len(network.pumps)} pumps, {len(network.tanks)} tanks and "
            f"{len(network.reservoirs)} sources behind a simulated PLC, on OPC UA.\n"
            "The plant differs from the daemon's model in demand, roughness and pump wear.\n"
            "The very first plan on a machine takes longer: the search is being compiled.",
            flush=True,
        )

    async def show(rival: Callable[[], Site] | None) -> None:
        with ProcessPlanner(site, EVALUATIONS, workers=0) as planner:
            local = alone(site, START, round(hours * HOUR_S), showing.seed).run()
            finish = Finish(START + timedelta(hours=hours), local.final_levels_m)
            aiming = Finishing(planner, finish, site.network, local.conditions)
            async with Rig(site, START, seed=showing.seed, sockets=True, planner=aiming) as rig:

                def conclude() -> None:
                    if not rig.record.writes:
                        reason = rig.loop.status.reason
                        print(f"The daemon never took control: {reason}", file=sys.stderr)
                        return
                    result = result_of(site, rig.record, showing.seed, _found(rival))
                    results.append(result)
                    print(
                        to_json(asdict(result)) if showing.json else _text(site, result), flush=True
                    )

                await present(rig, showing, hours, conclude=conclude)

    # Fixed levels cannot aim for the end of a shorter time, so its bill would mean little.
    with (
        searching(site, START.date(), LEVEL_EVALUATIONS) if hours >= 24 else nullcontext() as rival
    ):
        asyncio.run(show(rival))
    return bool(results) and not results[0].hydrohelm.breaches


def _found(rival: Callable[[], Site] | None) -> Site | None:
    try:
        return rival() if rival else None
    except PlannerError as error:
        print(f"There are no fixed levels to compare with: {error}", file=sys.stderr)
        return None


def alone(site: Site, start: datetime, seconds: int, seed: int) -> Record:
    """The same plant under its local control."""
    plc = build_plc(site, start, seed)
    with closing(plc.plant):
        plc.advance(seconds)
    assert plc.plant.record
    return plc.plant.record


def result_of(site: Site, record: Record, seed: int, fixed: Site | None = None) -> Result:
    """Each side is billed from the plant's own record. `fixed` is the site under fixed levels."""
    ours = record.run()
    theirs = alone(site, ours.conditions.start, ours.conditions.duration_s, seed)
    local = theirs.run()
    saving = saving_between(ours, local, rates_for(site, ours.conditions))
    return Result(
        ours.conditions.duration_s / 3600,
        _side(site, record, ours),
        _side(site, theirs, local),
        saving.extra_stored_m3,
        saving.stored_value,
        saving.total,
        saving.percent or 0.0,
        saving,
        rival_of(fixed, local, seed) if fixed else None,
    )


def rival_of(fixed: Site, local: Run, seed: int) -> Rival:
    record = alone(fixed, local.conditions.start, local.conditions.duration_s, seed)
    run = record.run()
    side, saving = (
        _side(fixed, record, run),
        saving_between(run, local, rates_for(fixed, run.conditions)),
    )
    return Rival(**vars(side), account=saving.void(BROKEN if side.breaches else ""))


def _side(site: Site, record: Record, run: Run) -> Side:
    bill = bill_for(run, rates_for(site, run.conditions))
    return Side(
        sum(meter.energy_kwh for meter in bill.meters.values()),
        sum(meter.cost for meter in bill.meters.values()),
        sum(source.cost for source in bill.sources.values()),
        sum(switch.running and switch.asset in site.pumps for switch in record.switches),
        breaches_in(site, record),
    )


def _text(site: Site, result: Result) -> str:
    money, rival = site.currency, result.fixed_levels
    named = {
        "Local control": result.local_control,
        "Fixed levels": rival,
        "Hydrohelm": result.hydrohelm,
    }
    columns = {name: side for name, side in named.items() if side}
    sides, accounts = columns.values(), [*([rival.account] if rival else []), result.account]
    rows = [
        ["Energy, kWh", *(f"{side.energy_kwh:.0f}" for side in sides)],
        [f"Energy, {money}", *(f"{side.energy_cost:.2f}" for side in sides)],
        [f"Water, {money}", *(f"{side.water_cost:.2f}" for side in sides)],
        [f"Total, {money}", *(f"{side.energy_cost + side.water_cost:.2f}" for side in sides)],
        ["Pump starts", *(str(side.starts) for side in sides)],
        ["Limits broken", *(str(len(side.breaches)) for side in sides)],
        [f"Stored water, {money}", "", *(f"{each.stored_value:+z.2f}" for each in accounts)],
        ["Saved", "", *("-" if a.percent is None else f"{a.percent:z.1f}%" for a in accounts)],
    ]
    lines = [
        "",
        text_table([f"{result.hours:g} hours", *columns], rows),
        "",
        f"Saving: {amount_text(site, result.account)}.",
        *account_lines(site, result.account, "under local control"),
        *(f"Broken: {breach}" for breach in result.hydrohelm.breaches),
        *(_rival_lines(site, rival) if rival else ()),
    ]
    return "\n".join(lines)


def _rival_lines(site: Site, rival: Rival) -> Iterator[str]:
    yield "\nThe fixed levels are those of `hydrohelm rules`, and need no daemon."
    if rival.account.valid:
        yield f"They save {amount_text(site, rival.account)}."
        yield from account_lines(site, rival.account, "under local control")
    yield from (f"Broken under them: {breach}" for breach in rival.breaches)
