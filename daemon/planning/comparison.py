"""The paper's comparison: every search from the same start, at equal evaluations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from daemon.charts.page import Block, Heading, Table, html_page
from daemon.charts.plain import curves_figure
from daemon.planning.methods import paper_method, score_of, seeded, solve
from daemon.site.model import Site
from twin.errors import InputError
from twin.paper.method import search_schedule
from twin.paper.penalties import Score
from twin.schedule.plan import Plan
from twin.schedule.planner import Planner
from twin.schedule.problem import Problem
from twin.search.budget import Budget

VERSION = 1
SEARCHES = {"ga": "GA", "dds": "DDS", "de": "DE", "default": "Default"}
FOOTNOTE = (
    "Each row is the fittest schedule found that keeps every hard limit or, if none does, the "
    "least bad one. The default search scores most candidates on a table of the network and "
    "ignores the penalties; its fitness is worked out afterwards. All run on one core."
)

Row = Mapping[str, Any]


def compare(site: Site, problem: Problem, evaluations: int, seed: int) -> Iterator[Row]:
    if not problem.assets:
        raise InputError(f"{site.path}: schedules no pump or valve; add a [pumps.ID] table")
    budget = Budget(evaluations=evaluations)
    for search in SEARCHES:
        keys = site.method.model_copy(update={"search": search, "skeleton": False})
        if search == "default":
            with Planner(workers=0) as planner:
                plan = solve(
                    site.model_copy(update={"method": keys}), problem, planner, budget, seed
                )
            yield _row(search, plan, score_of(site, plan.outcome)) | {"fitness_curve": []}
        else:
            found = search_schedule(seeded(site, problem), paper_method(keys), budget, seed)
            yield _row(search, found.plan, found.score) | {"fitness_curve": found.convergence}


def _row(search: str, plan: Plan, score: Score) -> dict[str, Any]:
    costs = [(step.evaluations, step.cost) for step in plan.history if step.feasible]
    return {
        "search": search,
        "evaluations": plan.evaluations,
        "epanet_runs": plan.epanet_runs,
        "seconds": plan.seconds,
        "cost": plan.outcome.cost,
        "feasible": plan.outcome.feasible,
        "fitness": score.fitness,
        "score": asdict(score),
        "cost_curve": [*costs, (plan.evaluations, plan.outcome.cost)] if costs else [],
    }


def results_table(rows: list[Row]) -> Table:
    header = ("Search", "Evaluations", "EPANET runs", "Cost", "Fitness", "Seconds", "Limits")
    cells = [
        (
            SEARCHES[row["search"]],
            f"{row['evaluations']:,}",
            f"{row['epanet_runs']:,}",
            f"{row['cost']:,.2f}",
            f"{row['fitness']:,.2f}",
            f"{row['seconds']:.1f}",
            "kept" if row["feasible"] else "broken",
        )
        for row in rows
    ]
    return Table(header, cells)


def convergence_table(rows: list[Row], evaluations: int) -> Table:
    marks = sorted({max(1, round(share * evaluations)) for share in (0.01, 0.1, 0.25, 0.5, 1)})

    def best(row: Row, mark: int) -> str:
        reached = [fitness for count, fitness in row["fitness_curve"] if count <= mark]
        return f"{reached[-1]:,.2f}" if reached else "-"

    cells = [
        (SEARCHES[row["search"]], *(best(row, mark) for mark in marks))
        for row in rows
        if row["fitness_curve"]
    ]
    return Table(("Best fitness after", *(f"{mark:,}" for mark in marks)), cells)


def comparison_report(site: Site, rows: list[Row]) -> str:
    blocks: list[Block] = [results_table(rows), FOOTNOTE]
    for key, heading, axis in (
        ("fitness_curve", "Convergence", "Best fitness so far"),
        ("cost_curve", "Cost of the best feasible schedule", f"Cost {site.currency}"),
    ):
        curves = {
            SEARCHES[row["search"]]: ([x for x, _ in row[key]], [y for _, y in row[key]])
            for row in rows
            if row[key]
        }
        is_log = key == "fitness_curve" and all(min(y) > 0 for _, y in curves.values())
        if curves:
            figure = curves_figure(curves, "Evaluations", axis, steps=True, log_y=is_log)
            blocks += [Heading(heading), figure]
    subtitle = f"{site.method.penalty.capitalize()} penalties, {site.method.preset} preset"
    return html_page(f"{site.name}: searches compared", blocks, subtitle)
