"""Fixed levels for a site: found, written into a copy of its network file, and checked there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from pathlib import Path

from daemon.reports.files import write_output
from daemon.site.derived.own_files import check_outputs, network_bytes
from daemon.site.model import Site
from daemon.studies.fixed_levels.answer import FixedLevelsAnswer, answer_of
from daemon.studies.fixed_levels.notes import notes_on_brief
from daemon.studies.fixed_levels.problem import SPREAD_PERCENT, rules_brief
from twin.hydraulics.inp_file import decode_inp
from twin.hydraulics.reading import network_from_text
from twin.level_control.fixed_levels import find_levels, validate_levels
from twin.level_control.writing import file_with_levels
from twin.optimisers.budget import Budget

USUAL = Budget(seconds=120, evaluations=3000)


def rules_offline(
    site: Site,
    out: Path | None = None,
    *,
    start: date | None = None,
    spread_percent: float | None = None,
    budget: Budget | None = None,
    seed: int = 0,
    on_progress: Callable[[str], None] = lambda _: None,
) -> FixedLevelsAnswer:
    """Rules that break a limit are reported, and not written."""
    check_outputs(site, (out, "the model with the rules"))
    original = network_bytes(site)
    brief = rules_brief(site, start, SPREAD_PERCENT if spread_percent is None else spread_percent)
    problem = brief.problem
    on_progress(f"Searching for the levels of {len(problem.links)} assets.")
    found = find_levels(problem, budget or USUAL, seed)
    on_progress(f"Tried {found.evaluations:,} tables in {found.seconds:.1f} s. Checking the best.")
    first_day = problem.week.conditions.first_day
    model = file_with_levels(original, site.network, found.timetables, first_day)
    name = str(out or site.network_file)
    written = network_from_text(decode_inp(model, name)[0], name)
    weeks = validate_levels(problem, written, found, seed)
    answer = answer_of(brief, notes_on_brief(site, brief), found, weeks, seed)
    if out and answer.feasible:
        write_output(out, model)
        return replace(answer, written=str(out))
    return answer
