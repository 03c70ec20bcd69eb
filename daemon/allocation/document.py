"""An allocation as JSON. Settings are in the site file's units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from daemon.planning.document import breach_text
from daemon.site.assets import si_per_setting_unit
from twin.allocate.outcome import Outcome
from twin.allocate.solve import Allocation
from twin.steps import HOUR_S

VERSION = 1


def allocation_document(answers: Mapping[str, Allocation], method: str) -> dict[str, Any]:
    conditions = next(iter(answers.values())).outcome.problem.conditions
    return {
        "version": VERSION,
        "method": method,
        "start": conditions.start.isoformat(),
        "timezone": conditions.timezone,
        "scenarios": [_scenario(name, answer) for name, answer in answers.items()],
    }


def breaches_of(outcome: Outcome) -> list[str]:
    return [breach_text(margin, outcome.problem.conditions) for margin in outcome.breaches]


def source_shares(outcome: Outcome) -> dict[str, str]:
    """Words for each source's part of the first period's supply."""
    shares = outcome.taken_m3[0] / (outcome.taken_m3[0].sum() or 1)
    sources = zip(outcome.problem.every_source, shares, strict=True)
    return {name: f"{share:.0%} of supply" for name, share in sources}


def notes_on(outcome: Outcome) -> Iterator[str]:
    problem = outcome.problem
    for name in outcome.backflows:
        yield f"Water runs back into {name}, which earns nothing; its inlet needs a check valve."
    if free := [name for name in problem.every_source if name not in problem.sources]:
        yield f"No price was given for {', '.join(free)}, so that water counts as free."


def _scenario(name: str, answer: Allocation) -> dict[str, Any]:
    outcome, critical = answer.outcome, answer.outcome.critical
    totals = zip(outcome.taken_m3.sum(axis=0), outcome.costs.sum(axis=0), strict=True)
    return {
        "name": name,
        "feasible": outcome.feasible,
        "breaches": breaches_of(outcome),
        "notes": list(notes_on(outcome)),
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
        "seconds": answer.seconds,
        "evaluations": answer.evaluations,
    }


def _period(outcome: Outcome, number: int) -> dict[str, Any]:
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
