"""A schedule with all that is reported of it, and its JSON.

Unlike a hydraulic run, it is small enough to journal. The JSON is what `plan --out` writes, the
journal keeps and the HTTP API gives.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from daemon.problems.breaches import breach_text
from daemon.problems.outages import loss_text
from daemon.problems.schedule.age import Emptied, WaterAge, water_age
from daemon.problems.schedule.diagnosis import Explanation
from daemon.problems.schedule.duty_points import DutyPoints, duty_points
from daemon.problems.schedule.notes import notes_on, off_pace
from daemon.problems.schedule.pressure import PressureSummary, pressure_summary
from daemon.reports.document import as_document
from daemon.reports.licences import as_planned
from twin.billing.licence import PacedUse
from twin.billing.rates import Rates
from twin.errors import some
from twin.formulation.constraints.catalogue import rows_of
from twin.formulation.constraints.switching import start_times_s
from twin.formulation.cost_term import Usage
from twin.formulation.costs.bill import Bill, cost_rows_of
from twin.formulation.evaluate import Outcome
from twin.formulation.margin import Margin
from twin.formulation.riding_out import SupplyLoss, outages_between, supply_lost
from twin.formulation.rows import FinalValue, LevelFloor
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import Network
from twin.optimisers.budget import Budget
from twin.savings.delivery import Delivery, deliveries_of
from twin.savings.saving import Saving, saving_between, why_no_baseline
from twin.schedule.relaxation.least_cost import untaken_saving
from twin.schedule.shedding import SheddableLoad
from twin.steps import ZERO, Floats, Steps

T = TypeVar("T")

SAMPLE_S = 900
INFEASIBLE = "a plan that breaks limits may be cheap only because it does"

Events = Sequence[tuple[float, float]]
"""(second, value). A value holds until the next."""

VERSION = 1


@dataclass(frozen=True)
class Predicted:
    """The tank levels, total demand and total power that a plan predicts, every 15 minutes."""

    times_s: Sequence[int]
    levels_m: Mapping[str, Sequence[float]]
    demand_m3s: Sequence[float]
    power_kw: Sequence[float]
    mean_pressure_m: Sequence[float] | None = None  # only under pressure management


@dataclass(frozen=True)
class SearchEffort:
    """How long the search ran, how many schedules it scored, and its seed."""

    seconds: float
    evaluations: int
    epanet_runs: int
    seed: int


@dataclass(frozen=True, kw_only=True)
class RunSummary:
    """The verdict, bill, starts and end levels of one run: the plan's or the baseline's."""

    feasible: bool
    breaches: Sequence[str]
    complete: bool = True  # the bill of a run that broke off is not that of the day
    cost: float
    co2_kg: float | None = None
    bill: Bill
    starts: Mapping[str, int]
    end_levels_m: Mapping[str, float]


@dataclass(frozen=True)
class LikeForLike:
    """A second plan, made only for comparison, that aims to end at the baseline's levels."""

    cost: float
    end_levels_m: Mapping[str, float]
    saving: Saving


@dataclass(frozen=True)
class LowerReserves:
    """Lower reserves that the site could state, and what a short search saves with them."""

    min_levels_m: Mapping[str, float]
    further_saving: float


@dataclass(frozen=True)
class ReserveCost:
    """The highest reserves that design events need, and what a short search saves without them."""

    highest_m: Mapping[str, float]
    cost: float


@dataclass(frozen=True, kw_only=True)
class PlanTrajectory:
    """A plan over time, as its chart draws it: schedule, prices, bands and prediction."""

    start: datetime
    horizon_s: float
    schedule: Mapping[str, Events]
    regulated: Sequence[str] = ()
    prices_per_kwh: Mapping[str, Events] = field(default_factory=dict)
    usual_prices_per_kwh: Mapping[str, Events] = field(default_factory=dict)
    """Of a live plan, by meter on a market: the prices at which it valued the days after it."""
    prices_per_m3: Mapping[str, Events] = field(default_factory=dict)
    other_load_kw: Mapping[str, Events] = field(default_factory=dict)
    solar_kw: Mapping[str, Events] = field(default_factory=dict)
    bands_m: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    targets_m: Mapping[str, Events] = field(default_factory=dict)
    floors_m: Mapping[str, Sequence[tuple[float, float, float]]] = field(default_factory=dict)
    """By tank: (from, until, the least level in that time)."""
    predicted: Predicted | None = None
    co2_kg_per_kwh: Events | None = None
    demand_response: Sequence[Delivery] = ()
    """What it delivers in the part of each event that it covers."""
    outages: Sequence[tuple[str, float, float]] = ()
    """(What is out of service, from, until), within the horizon."""

    def repriced(self, rates: Rates) -> Rates:
        """Replace the prices in `rates` by those that the plan was made on, if any."""
        per_kwh = {name: Steps.of(each) for name, each in self.prices_per_kwh.items()}
        per_m3 = {name: Steps.of(each) for name, each in self.prices_per_m3.items()}
        usual = {name: Steps.of(each) for name, each in self.usual_prices_per_kwh.items()}
        meters = (
            replace(
                m,
                price_per_kwh=per_kwh.get(m.name, m.price_per_kwh),
                usual_per_kwh=usual.get(m.name),
            )
            for m in rates.meters
        )
        water = {name: per_m3.get(name, price) for name, price in rates.water_per_m3.items()}
        return replace(rates, meters=tuple(meters), water_per_m3=water)


@dataclass(frozen=True, kw_only=True)
class ScheduleAnswer(PlanTrajectory, RunSummary):
    """A plan with its verdict, margins, notes and comparison with the baseline.

    Fields that plans from earlier releases lack have a default.
    """

    timezone: str
    first_day: date
    step_s: int | None = None
    margins: Sequence[Margin]
    notes: Sequence[str]
    allowances: Sequence[str] = ()
    supply_lost: Sequence[SupplyLoss] | None = None
    """Who has no water in an outage, within the horizon or soon after it."""
    pumps_by_meter: Mapping[str, Sequence[str]]
    duty_points: Mapping[str, Sequence[DutyPoints]] = field(default_factory=dict)
    own_rules: RunSummary | None = None
    saving: Saving | None = None
    pressure: PressureSummary | None = None
    like_for_like: LikeForLike | None = None
    lower_reserves: LowerReserves | None = None
    design_reserves: ReserveCost | None = None
    diagnosis: Explanation | None = None
    assumptions: Sequence[str] | None = None
    search: SearchEffort | None = None
    licences: Sequence[PacedUse] | None = None
    water_age_h: Mapping[str, float] | None = None
    """The plan's oldest water, in each tank and at the worst consumer."""
    water_age: WaterAge | None = None
    sheddable: Sequence[SheddableLoad] | None = None
    water_values_per_m3: Mapping[str, float] = field(default_factory=dict)
    """Of a live plan, by tank: what a m3 at its end is worth to the days after it."""

    def worth_of(self, network: Network, end_levels_m: Mapping[str, float]) -> float:
        """Value the water in the tanks at these end levels, as this plan values it."""
        values = self.water_values_per_m3.items()
        return sum(v * float(network.tanks[n].volume_m3(end_levels_m[n])) for n, v in values)


def answer_of(outcome: Outcome, own: Outcome | None = None) -> ScheduleAnswer:
    """Summarise an evaluated schedule, and compare it with the baseline `own` if that is given."""
    problem, conditions = outcome.problem, outcome.problem.conditions
    notes, tanks = [*notes_on(outcome), *(off_pace(own) if own else ())], problem.tanks.items()
    floors = sorted(rows_of(problem, LevelFloor), key=lambda floor: floor.from_s)
    loads = [(meter.name, meter.load) for meter in problem.rates.meters]
    carbon = next((meter.carbon for meter in problem.rates.meters), None)
    answer = ScheduleAnswer(
        start=conditions.start,
        timezone=conditions.timezone,
        first_day=conditions.first_day,
        horizon_s=problem.horizon_s,
        step_s=conditions.hydraulic_step_s(problem.network),
        **vars(_side(outcome)),
        schedule={name: _events(steps) for name, steps in outcome.schedule.items()},
        regulated=sorted(conditions.regulated & outcome.schedule.keys()),
        margins=[_finite(margin) for margin in outcome.margins_from_the_start],
        notes=[note.text for note in notes],
        allowances=[note.allowance for note in notes if note.allowance],
        pumps_by_meter={meter.name: meter.pumps for meter in problem.rates.meters},
        prices_per_kwh={m.name: _events(m.price_per_kwh) for m in problem.rates.meters},
        usual_prices_per_kwh={
            m.name: _events(m.usual_per_kwh) for m in problem.rates.meters if m.usual_per_kwh
        },
        prices_per_m3={name: _events(p) for name, p in problem.rates.water_per_m3.items()},
        other_load_kw=_within({name: load.other_kw for name, load in loads}, problem.horizon_s),
        solar_kw=_within({name: load.solar_kw for name, load in loads}, problem.horizon_s),
        bands_m={name: (tank.min_level_m, tank.max_level_m) for name, tank in tanks},
        targets_m=_by_tank(
            (f.tank, (f.from_s, f.least_m)) for f in floors if f.from_s == f.until_s
        ),
        floors_m=_by_tank(
            (f.tank, (f.from_s, f.until_s, f.least_m)) for f in floors if f.from_s < f.until_s
        ),
        predicted=_predicted(outcome),
        co2_kg_per_kwh=_events(carbon.kg_per_kwh) if carbon else None,
        demand_response=_deliveries(outcome, own),
        outages=list(_outages(conditions, problem.horizon_s)),
        duty_points=duty_points(outcome),
        licences=as_planned(problem.licences, outcome.run) or None,
        own_rules=None if own is None else _side(own),
        saving=None if own is None else saving_of(outcome, own),
        pressure=None if own is None else pressure_summary(outcome, own),
        water_values_per_m3={
            row.tank: (row.price_per_m3 + row.credit_per_m3) / 2
            for row in cost_rows_of(problem, FinalValue)
        },
    )
    return _with_supply_lost(answer, outcome)


def _with_supply_lost(answer: ScheduleAnswer, outcome: Outcome) -> ScheduleAnswer:
    """Add who loses supply in an outage. The search has done what it can for everyone else."""
    problem, conditions = outcome.problem, outcome.problem.conditions
    losses = supply_lost(problem, outcome.run.final_levels_m if outcome.feasible else None)
    end, zone = conditions.start + timedelta(seconds=problem.horizon_s), ZoneInfo(answer.timezone)
    now = [loss_text(loss, zone) for loss in losses if loss.start < end]
    later = [f"After this plan, {loss_text(loss, zone)}." for loss in losses if loss.start >= end]
    rest = ["The plan keeps every other limit."] * bool(now and outcome.feasible)
    return replace(
        answer,
        feasible=answer.feasible and not now,
        breaches=[*now, *answer.breaches],
        notes=[*rest, *later, *answer.notes],
        allowances=[*["consumers lose supply soon after it"] * bool(later), *answer.allowances],
        supply_lost=losses or None,
    )


def with_estimate(answer: ScheduleAnswer, outcome: Outcome, budget: Budget) -> ScheduleAnswer:
    """Add an estimate of what more could be saved, if the answer has a saving to show."""
    if not (answer.saving and answer.saving.valid):
        return answer
    untaken = untaken_saving(outcome.problem, outcome.run, budget)
    return replace(answer, saving=replace(answer.saving, untaken=untaken))


def with_water_age(
    answer: ScheduleAnswer, outcome: Outcome, own: Outcome, seconds: float
) -> ScheduleAnswer:
    """Add the water's age under the plan and the own rules, if `seconds` are enough for that."""
    if not (found := water_age(outcome, own, seconds)):
        return answer
    if isinstance(found, Emptied):
        note = (
            "No water age is given. It takes weeks to settle, and days like this one would empty "
            f"{some(found.tanks)}. A plan whose tanks end at their starting levels can be repeated."
        )
        return replace(answer, notes=[*answer.notes, note])
    network, ages_h = outcome.run.network, found.plan.oldest_h
    tanks, taps = network.tanks, (name for name in network.consumers if name in ages_h)
    oldest = sorted(taps, key=ages_h.__getitem__)[-1:]
    return replace(answer, water_age=found, water_age_h={n: ages_h[n] for n in (*tanks, *oldest)})


def _side(outcome: Outcome) -> RunSummary:
    problem = outcome.problem
    return RunSummary(
        feasible=outcome.feasible,
        breaches=[
            breach_text(margin, problem.conditions, problem.network.units)
            for margin in outcome.breaches
        ],
        complete=outcome.run.complete,
        cost=outcome.cost,
        co2_kg=outcome.bill.co2_kg,
        bill=outcome.bill,
        starts={
            asset.id: len(start_times_s(problem, asset, outcome.schedule[asset.id]))
            for asset in problem.assets
        },
        end_levels_m=outcome.run.final_levels_m,
    )


def saving_of(outcome: Outcome, own: Outcome) -> Saving:
    """Work out a plan's saving over the baseline `own`, marked invalid if it would mislead."""
    saving = saving_between(outcome.run, own.run, own.problem.rates)
    ours, theirs = (sum(side.starts.values()) for side in (outcome, own))
    saving = replace(saving, starts=ours, baseline_starts=theirs)
    assets = [asset.id for asset in own.problem.assets]
    return saving.void(why_no_baseline(own.run, assets) if outcome.feasible else INFEASIBLE)


def _outages(conditions: Conditions, horizon_s: int) -> Iterator[tuple[str, float, float]]:
    zero_s = conditions.start.timestamp()
    for each in outages_between(conditions, 0, horizon_s):
        until_s = each.until.timestamp() - zero_s if each.until else horizon_s
        yield each.id, max(0.0, each.start.timestamp() - zero_s), min(until_s, horizon_s)


def _deliveries(outcome: Outcome, own: Outcome | None) -> list[Delivery]:
    rates, assets = outcome.problem.rates, [asset.id for asset in outcome.problem.assets]
    if not rates.has_events:
        return []
    baseline = Usage.of(own.run, rates) if own and not why_no_baseline(own.run, assets) else None
    return list(deliveries_of(Usage.of(outcome.run, rates), baseline, rates))


def _events(steps: Steps) -> Events:
    return [(second, int(value) if value.is_integer() else value) for second, value in steps]


def _within(loads_kw: Mapping[str, Steps], horizon_s: float) -> dict[str, Events]:
    """A live forecast reaches beyond the horizon."""
    given = ((name, _events(kw)) for name, kw in loads_kw.items() if kw != ZERO)
    return {name: [each for each in events if each[0] < horizon_s] for name, events in given}


def _finite(margin: Margin) -> Margin:
    value, room = np.nan_to_num([margin.value, margin.room]).tolist()
    return replace(margin, value=value, room=room)


def _predicted(outcome: Outcome) -> Predicted:
    run, network = outcome.run, outcome.run.network
    end_s = int(run.times_s[-1])
    times_s = np.union1d(np.arange(0, end_s, SAMPLE_S), [end_s])
    rows = [run.row_at(second) for second in times_s]
    demand_m3s = np.maximum(run.demands_m3s[:, : len(network.junctions)], 0).sum(axis=1)

    def listed(values: Floats, digits: int) -> list[float]:
        return list(np.nan_to_num(values).round(digits).tolist())

    return Predicted(
        times_s=times_s.tolist(),
        levels_m={
            name: listed(np.interp(times_s, run.times_s, run.level_m(name)), 3)
            for name in network.tanks
        },
        demand_m3s=listed(demand_m3s[rows], 5),
        power_kw=listed(run.powers_kw[rows].sum(axis=1), 2),
        mean_pressure_m=listed(run.mean_pressures_m[rows], 2) if outcome.problem.pressure else None,
    )


def plan_document(answer: ScheduleAnswer | None) -> dict[str, Any]:
    """Give a plan as JSON, or an empty object for a site that schedules nothing."""
    return as_document(answer, VERSION, omit_unset=True) if answer else {}


def _from_any_release(document: Any) -> Any:
    saving = document.get("saving") if isinstance(document, dict) else None
    if saving and "corrected_baseline" not in saving:
        again = Saving.of(document["own_rules"]["cost"], document["cost"], saving["stored_value"])
        percent = again.percent if saving.get("valid", True) else None
        return document | {"saving": saving | {"percent": percent}}
    return document or None


StoredAnswer = Annotated[
    ScheduleAnswer | None, BeforeValidator(_from_any_release), PlainSerializer(plan_document)
]
"""An answer that pydantic reads and writes as its document."""


def _by_tank(found: Iterable[tuple[str, T]]) -> dict[str, list[T]]:
    by_tank: dict[str, list[T]] = {}
    for tank, each in found:
        by_tank.setdefault(tank, []).append(each)
    return by_tank
