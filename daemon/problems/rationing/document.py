"""Rationing as JSON. Settings are in the site file's units."""

from __future__ import annotations

from typing import Any

from daemon.problems.rationing.answer import RationingAnswer
from daemon.problems.rationing.notes import notes_on, trouble_text
from daemon.site.sections.assets import si_per_setting_unit
from twin.rationing.problem import RationProblem
from twin.rationing.service import Service, Throttling
from twin.rationing.solve import Rationing
from twin.rationing.sweep import Sweep
from twin.steps import HOUR_S

VERSION = 1


def rationing_document(answer: RationingAnswer) -> dict[str, Any]:
    if isinstance(answer.found, Sweep):
        return _sweep(answer.found, answer.method)
    return _heading(answer.found.after.problem, answer.method) | _answer(answer.found)


def _sweep(sweep: Sweep, method: str) -> dict[str, Any]:
    return _heading(next(iter(sweep.points.values())).after.problem, method) | {
        "source": sweep.source,
        "lowest_pressure_m": {"before": sweep.lowest_open_m, "after": sweep.lowest_rationed_m},
        "seconds": sweep.seconds,
        "points": [
            {"inlet_pressure_m": pressure_m, **_answer(answer)}
            for pressure_m, answer in sweep.points.items()
        ],
    }


def valve_document(valve: Throttling) -> dict[str, Any]:
    return {
        "kind": valve.kind,
        "opening": valve.opening,
        "setting": valve.setting / si_per_setting_unit(valve.kind),
        "flow_m3h": valve.flow_m3s * HOUR_S,
        "head_loss_m": valve.head_loss_m,
        "kv_m3h": valve.kv_m3h,
    }


def _heading(problem: RationProblem, method: str) -> dict[str, Any]:
    conditions = problem.conditions
    at = conditions.start.isoformat()
    return {"version": VERSION, "method": method, "at": at, "timezone": conditions.timezone}


def _answer(answer: Rationing) -> dict[str, Any]:
    after, shortage = answer.after, answer.after.problem.shortage
    return {
        "feasible": after.serves_all,
        "heads_m": dict(shortage.heads_m),
        "capacities_m3h": {name: each * HOUR_S for name, each in shortage.capacities_m3s.items()},
        "valves": {n: valve_document(valve) for n, valve in after.valves.items() if after.balanced},
        "demand_m3h": {name: each * HOUR_S for name, each in after.wanted_m3s.items()},
        "before": _service(answer.before),
        "after": _service(after),
        "notes": [*filter(None, [trouble_text(answer)]), *notes_on(after)],
        "seconds": answer.seconds,
        "evaluations": answer.evaluations,
    }


def _service(service: Service) -> dict[str, Any]:
    figures = {
        "squared_shortfall": service.squared_shortfall,
        "total_share": service.total_share,
        "unserved": service.unserved,
        "delivered_m3h": {name: each * HOUR_S for name, each in service.delivered_m3s.items()},
    }
    return {"balanced": service.balanced} | (
        figures if service.balanced else dict.fromkeys(figures)
    )
