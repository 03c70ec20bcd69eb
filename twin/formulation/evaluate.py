"""The verifier: run a schedule on the full EPANET model, check every constraint, and bill it.

Nothing else decides whether a plan is safe. The search's penalties only steer.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twin.billing.rates import Rates
from twin.formulation.constraint import Constraint, Live
from twin.formulation.constraints.backflow import own_backflow_m3
from twin.formulation.constraints.catalogue import constraints_of
from twin.formulation.constraints.clearwells import unreplaced_m3
from twin.formulation.constraints.pressures import pressure_slacks_m
from twin.formulation.constraints.pumps import dry_s, flow_ranges_m3s
from twin.formulation.constraints.quality import with_own_quality
from twin.formulation.constraints.switching import start_times_s
from twin.formulation.constraints.tanks import first_row_in_band
from twin.formulation.cost_term import Usage
from twin.formulation.costs.bill import Bill, bill_for, wear_terms
from twin.formulation.margin import Margin
from twin.formulation.problem import Baseline, Problem
from twin.formulation.rows import AT_LEAST
from twin.hydraulics.run import Run
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.topology import lowering_assets
from twin.steps import Schedule, Steps

UNDER_OWN_M = 0.2  # the own rules switch on the second, and a plan on the minute


@dataclass(frozen=True, eq=False)
class Outcome:
    """A schedule with its run on EPANET, its bill, and its margin on each constraint."""

    problem: Problem
    schedule: Schedule
    run: Run
    bill: Bill
    margins: tuple[Margin, ...]

    @property
    def cost(self) -> float:
        """The total of the bill."""
        return self.bill.total

    @property
    def breaches(self) -> tuple[Margin, ...]:
        """The margins that are broken."""
        return tuple(margin for margin in self.margins if margin.broken)

    @property
    def feasible(self) -> bool:
        """Whether it keeps every constraint."""
        return not self.breaches

    def billed_at(self, rates: Rates) -> Outcome:
        """Return it with the bill at other rates, and the margins as they are."""
        problem = replace(self.problem, rates=rates)
        return replace(self, problem=problem, bill=bill_for(self.run, rates))

    @cached_property
    def checked(self) -> list[tuple[Constraint, Margin | None]]:
        """Each constraint of the problem, with its breach if it has one."""
        found = ((c, c.margin(self.run, self.schedule)) for c in constraints_of(self.problem))
        return [(c, margin if margin and margin.broken else None) for c, margin in found]

    @property
    def regained(self) -> list[tuple[Margin, int]]:
        """The soft constraints that it starts beyond and regains: how far, and by which second."""
        soft = (c for c, breach in self.checked if c.kind.live is Live.SOFT and not breach)
        return list(filter(None, (each.recovery(self.run, self.schedule) for each in soft)))

    @property
    def margins_from_the_start(self) -> Iterator[Margin]:
        """The margins, showing how far beyond a bound it starts, although that breaks no limit."""
        for each in constraints_of(self.problem):
            margin = each.margin(self.run, self.schedule)
            early = each.recovery(self.run, self.schedule) if margin and not margin.broken else None
            if early and early[0].broken:
                yield replace(early[0], broken=False)
            elif margin:
                yield margin

    @property
    def starts(self) -> dict[str, int]:
        """How often each asset starts."""
        problem = self.problem
        return {a.id: len(start_times_s(problem, a, self.schedule[a.id])) for a in problem.assets}

    @property
    def wear_cost(self) -> float:
        """The cost terms that are on no bill."""
        terms = wear_terms(self.problem)
        usage = Usage(self.run.times_s, starts=self.starts if terms else {})
        return sum(term.cost(usage) for term in terms)

    @property
    def terminal_cost(self) -> float:
        """The cost of the state in which it ends, which is on no bill either."""
        terms, tanks = self.problem.terminal, self.problem.network.tanks
        ends_m = {term.place: self.run.level_m(term.place)[-1] for term in terms}
        final_m3 = {name: float(tanks[name].volume_m3(m)) for name, m in ends_m.items()}
        return sum(term.cost(Usage(self.run.times_s, final_m3=final_m3)) for term in terms)

    @property
    def pressure_cost(self) -> float:
        """The cost of its average zone pressure, which is on no bill either."""
        term, run = self.problem.pressure, self.run
        return term.cost(Usage(run.times_s, mean_pressures_m=run.mean_pressures_m)) if term else 0.0

    @property
    def objective(self) -> float:
        """What a plan minimises, but for the costs of its switching."""
        return self.cost + self.terminal_cost + self.pressure_cost

    @property
    def recovering(self) -> dict[str, int | None]:
        """The tanks that start outside their band, and the second at which each is back in it."""
        rows = {n: first_row_in_band(self.problem, self.run, n) for n in self.problem.tanks}
        times_s = self.run.times_s
        return {
            n: int(times_s[row]) if row < len(times_s) else None for n, row in rows.items() if row
        }


def verify(problem: Problem, schedule: Schedule, simulator: Simulator | None = None) -> Outcome:
    """Simulate a schedule and evaluate it. Assets that it leaves out follow the own rules."""
    simulator = simulator or Simulator(problem.network)
    problem = with_baseline(problem, simulator)
    run = simulator.run(problem.conditions, {**problem.fixed, **schedule})
    return evaluate(problem, schedule, run)


def evaluate(problem: Problem, schedule: Schedule, run: Run) -> Outcome:
    """Check a run against every constraint, and bill it. `problem.baseline` must be set."""
    assert problem.baseline is not None
    followed = followed_in(problem, schedule, run)
    margins = (constraint.margin(run, followed) for constraint in constraints_of(problem))
    bill = bill_for(run, problem.rates)
    return Outcome(problem, followed, run, bill, tuple(filter(None, margins)))


def followed_in(problem: Problem, schedule: Schedule, run: Run) -> Schedule:
    """Complete a schedule with what the run shows the other assets to have done."""

    def followed(link: str) -> Steps:
        if link in run.worked:
            return run.followed(link)
        return Steps.constant(run.network.links[link].initial.open)

    return {a.id: schedule[a.id] if a.id in schedule else followed(a.id) for a in problem.assets}


def own_rules(problem: Problem, simulator: Simulator | None = None) -> Outcome:
    """Evaluate the baseline: what the network does when left to the file's own controls."""
    simulator = simulator or Simulator(problem.network)
    ranged = [asset.id for asset in problem.assets if problem.pressure and len(asset.values) > 2]
    lowered = lowering_assets(problem.network, ranged) if ranged else ()  # by an earlier plan
    run = simulator.run(problem.conditions.on_own_settings(problem.network, lowered), problem.fixed)
    baseline = Baseline(
        schedule=followed_in(problem, {}, run),
        flows_m3s=flow_ranges_m3s(run),
        dry_s={pump: dry_s(run, pump) for pump in run.network.pumps},
        shortfall_m3=run.shortfall_m3,
        unreplaced_m3=unreplaced_m3(problem, run, simulator),
        backflow_m3=own_backflow_m3(problem, run, simulator),
    )
    problem = replace(problem, baseline=baseline, own_pressure_m=_floors_of_the_day(problem, run))
    return evaluate(with_own_quality(problem, run), baseline.schedule, run)


def with_baseline(problem: Problem, simulator: Simulator | None = None) -> Problem:
    """Return the problem with its baseline, which is simulated if it has none yet."""
    return problem if problem.baseline else own_rules(problem, simulator).problem


def _floors_of_the_day(problem: Problem, own: Run) -> Mapping[str, float]:
    """Lower the floors that were taken from the own rules to what those give on this day.

    That is not done where the run inherits a speed or setting from an earlier plan, since each
    plan would then lower the floors for the next.
    """
    floors_m = problem.own_pressure_m
    if any(asset.past and len(asset.values) > 2 for asset in problem.assets):
        return floors_m
    slacks_m = np.nan_to_num(pressure_slacks_m(own, floors_m, AT_LEAST).min(axis=0))
    return {
        node: floor_m + (float(slack_m) - UNDER_OWN_M if slack_m < 0 else 0)
        for (node, floor_m), slack_m in zip(floors_m.items(), slacks_m, strict=True)
    }
