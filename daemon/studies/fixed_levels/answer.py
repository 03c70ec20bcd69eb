"""Fixed levels, with what their check showed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from daemon.problems.breaches import breach_text
from daemon.problems.schedule.notes import notes_on
from daemon.studies.fixed_levels.problem import EXAM_DAYS, Brief
from daemon.studies.fixed_levels.tables import Table, tables_of
from twin.formulation.constraints.switching import start_times_s
from twin.formulation.evaluate import Outcome
from twin.level_control.fixed_levels import FixedLevels
from twin.savings.baseline import why_no_baseline
from twin.savings.saving import Saving, saving_between, total_of

BROKEN = "rules that break limits may be cheap only because they do"


@dataclass
class Side:
    """All the days of the check, under the fixed levels or under the own rules."""

    cost: float = 0.0
    energy_kwh: float = 0.0
    energy_cost: float = 0.0
    demand_cost: float = 0.0
    water_cost: float = 0.0
    starts: dict[str, int] = field(default_factory=dict)
    breaches: list[str] = field(default_factory=list)
    complete: bool = True  # the bill of a run that broke off is not that of its days

    def add(self, week: int, outcome: Outcome) -> None:
        problem, meters = outcome.problem, outcome.bill.meters.values()
        self.cost += outcome.cost
        self.energy_kwh += sum(meter.energy_kwh for meter in meters)
        self.energy_cost += sum(meter.energy_cost for meter in meters)
        self.demand_cost += sum(meter.demand_cost for meter in meters)
        self.water_cost += sum(source.cost for source in outcome.bill.sources.values())
        for asset in problem.assets:
            starts = len(start_times_s(problem, asset, outcome.schedule[asset.id]))
            self.starts[asset.id] = self.starts.get(asset.id, 0) + starts
        self.breaches += [
            f"week {week}: {breach_text(m, problem.conditions)}" for m in outcome.breaches
        ]
        self.complete &= outcome.run.complete


@dataclass(frozen=True)
class Check:
    first_day: str
    days: int
    spread_percent: float
    step_s: int


@dataclass(frozen=True)
class SearchEffort:
    seconds: float
    evaluations: int
    seed: int


@dataclass(frozen=True, kw_only=True)
class FixedLevelsAnswer:
    feasible: bool
    tables: Sequence[Table]
    settings: Mapping[str, float]  # the one speed, or setting in SI units, at which an asset runs
    bypasses: Mapping[str, str]  # each is shut while that pump runs, and open while it does not
    left_alone: Mapping[str, str]  # assets that stay on their own rules, and why
    check: Check
    fixed_levels: Side
    own_rules: Side
    saving: Saving
    allowances: Sequence[str]  # what the limits allow, though nobody would want it
    notes: Sequence[str]
    assumptions: Sequence[str]
    search: SearchEffort
    written: str | None = None


def answer_of(
    brief: Brief,
    notes: list[str],
    found: FixedLevels,
    weeks: Iterable[tuple[Outcome, Outcome]],
    seed: int,
) -> FixedLevelsAnswer:
    ours, theirs, savings, why = Side(), Side(), [], ""
    allowances: dict[str, str] = {}
    for week, (outcome, own) in enumerate(weeks, 1):
        ours.add(week, outcome)
        theirs.add(week, own)
        savings.append(saving_between(outcome.run, own.run, own.problem.rates))
        why = why or why_no_baseline(own.run, brief.problem.links)
        for note in notes_on(outcome):
            if note.allowance:
                allowances.setdefault(note.allowance, f"In week {week}: {note.text}")
    exam = brief.problem.validation[0]
    why = why or max(each.rates.why_unknown() for each in brief.problem.validation)
    switches = [each.switch for each in found.timetables]
    step_s = exam.conditions.hydraulic_step_s(exam.network)
    return FixedLevelsAnswer(
        feasible=not ours.breaches,
        tables=list(tables_of(brief, found.timetables)),
        settings={name: x for each in found.timetables for name, x in each.settings.items()},
        bypasses={name: each.assets[0] for each in switches for name in each.bypasses},
        left_alone=brief.switching.left_alone,
        check=Check(brief.start.isoformat(), EXAM_DAYS, brief.spread_percent, step_s),
        fixed_levels=ours,
        own_rules=theirs,
        saving=total_of(savings, [1.0] * len(savings)).void(BROKEN if ours.breaches else why),
        allowances=list(allowances),
        notes=[*notes, *allowances.values()],
        assumptions=brief.site.assumptions,
        search=SearchEffort(found.seconds, found.evaluations, seed),
    )
