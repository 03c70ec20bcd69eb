"""An allocation as JSON. Settings are in the site file's units."""

from __future__ import annotations

from typing import Any

from daemon.problems.allocation.answer import AllocationAnswer
from daemon.problems.allocation.notes import breaches_of, notes_on
from daemon.site.sections.assets import si_per_setting_unit
from twin.allocation.outcome import AllocationOutcome
from twin.allocation.solve import Allocation
from twin.steps import HOUR_S

VERSION = 1


def allocation_document(answer: AllocationAnswer) -> dict[str, Any]:
    problem = answer.problem
    return {
        "version": VERSION,
        "method": answer.method,
        "start": problem.conditions.start.isoformat(),
        "timezone": problem.conditions.timezone,
        "inserted": {
            name: {
                "source": source,
                "kind": problem.network.links[name].kind,
                "check_valve": True,
                "min_setting": problem.valves[name].min_setting,
                "max_setting": problem.valves[name].max_setting,
            }
            for source, name in problem.inserted.items()
        },
        "scenarios": [_scenario(name, each) for name, each in answer.scenarios.items()],
    }


def _scenario(name: str, answer: Allocation) -> dict[str, Any]:
    outcome, figures = answer.outcome, _figures(answer.outcome)
    return {
        "name": name,
        "feasible": outcome.feasible,
        "balanced": outcome.balanced,
        "breaches": breaches_of(outcome),
        "notes": list(notes_on(outcome)),
        **(figures if outcome.balanced else dict.fromkeys(figures)),
        "seconds": answer.seconds,
        "evaluations": answer.evaluations,
    }


def _figures(outcome: AllocationOutcome) -> dict[str, Any]:
    critical = outcome.critical
    totals = zip(outcome.taken_m3.sum(axis=0), outcome.costs.sum(axis=0), strict=True)
    return {
        "cost": outcome.cost,
        "sources": {
            source: {"volume_m3": float(volume_m3), "cost": float(cost)}
            for source, (volume_m3, cost) in zip(outcome.problem.every_source, totals, strict=True)
        },
        "critical": critical
        and {
            "node": critical.place,
            "at_s": critical.at_s,
            "pressure_m": critical.value,
            "min_m": critical.bound,
        },
        "periods": [_period(outcome, number) for number in range(len(outcome.lengths_s))],
    }


def _period(outcome: AllocationOutcome, number: int) -> dict[str, Any]:
    problem = outcome.problem
    start_s, length_s = problem.period_starts_s[number], int(outcome.lengths_s[number])
    return {
        "start_s": start_s,
        "length_s": length_s,
        "settings": {
            name: steps.at(start_s) / si_per_setting_unit(problem.network.links[name].kind)
            for name, steps in outcome.schedule.items()
        },
        "sources": {
            name: {
                "price_per_m3": source.price_per_m3.at(start_s),
                "inflow_m3h": float(outcome.taken_m3[number, k] / length_s * HOUR_S),
                "cost": float(outcome.costs[number, k]),
            }
            for k, (name, source) in enumerate(problem.every_source.items())
        },
    }
