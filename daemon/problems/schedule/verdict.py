"""What the terminal and the report both say of a plan."""

from __future__ import annotations

from collections.abc import Iterator

from daemon.problems.breaches import number_text
from daemon.problems.schedule.answer import INFEASIBLE, LowerReserves, ScheduleAnswer
from daemon.reports.saving import account_lines, amount_text, no_saving_text
from daemon.reports.units import money
from daemon.site.model import Site
from twin.errors import some
from twin.formulation.margin import Margin

MOST_BREACHES = 12


def judged_text(answer: ScheduleAnswer) -> str:
    step_s = answer.step_s
    return f" at a step of {number_text(step_s / 60)} min" if step_s else ""


def allowances_text(answer: ScheduleAnswer) -> str:
    """Empty unless the plan is feasible only because its limits allow what nobody would want."""
    if not (answer.feasible and answer.allowances):
        return ""
    return f"Feasible ONLY WITHIN ALLOWANCES: {', '.join(answer.allowances)}. See the notes."


def first_breaches(answer: ScheduleAnswer) -> list[str]:
    breaches = answer.breaches
    rest = len(breaches) - MOST_BREACHES
    return [*breaches[:MOST_BREACHES], *[f"and {rest} more"] * (rest > 0)]


def diagnosis_lines(answer: ScheduleAnswer) -> list[str]:
    return list(answer.diagnosis.lines(answer.search is not None)) if answer.diagnosis else []


def why_no_saving(answer: ScheduleAnswer) -> str:
    """Empty if the saving can be shown."""
    saving = answer.saving
    if not answer.feasible:
        return no_saving_text(INFEASIBLE)
    if saving and not saving.valid:
        return no_saving_text(saving.why_invalid or "the own rules' run breaks off")
    return ""


def saving_lines(site: Site, answer: ScheduleAnswer) -> Iterator[str]:
    own, saving = answer.own_rules, answer.saving
    if own and own.breaches:
        yield f"The network's own rules break limits. The first: {own.breaches[0]}."
    if own and (reason := why_no_saving(answer)):
        yield reason
    elif saving and saving.percent is not None:
        yield f"Saving: {amount_text(site, saving)}."
        yield from account_lines(site, saving, "under the own rules")
        if alike := answer.like_for_like:
            yield (
                f"Like for like, a plan that aims to end where the own rules end costs "
                f"{money(site, alike.cost)}. It saves {amount_text(site, alike.saving)}, of which "
                f"{money(site, alike.saving.stored_value)} is for stored water."
            )
    if lower := answer.lower_reserves:
        yield _lower_reserves_text(site, lower)


def _lower_reserves_text(site: Site, lower: LowerReserves) -> str:
    levels = some([f"{tank} {level_m:g} m" for tank, level_m in lower.min_levels_m.items()])
    stated = f"With min_level_m at a tenth of each tank ({levels})"
    if "min_m" not in site.pressure.model_fields_set:
        stated += f" and pressure.min_m = {site.pressure.min_m:g}"
    kept = "The plan spends none of the storage that the network's own rules keep."
    if lower.further_saving < 0.005:
        return f"{kept} {stated}, a short search saves no more."
    return (
        f"{kept} {stated}, a short search saves {money(site, lower.further_saving)} more. State "
        "lower reserves in a site file only if fires and outages can do without that water."
    )


def is_idle(margin: Margin) -> bool:
    """Something that must not happen, and did not, has no closest approach to show."""
    never = ("time against an interlock", "spill", "undelivered water", "time empty")
    return margin.limit in never and not margin.broken and margin.value < 0.005
