"""What can be proved, without a search, to stand in the way of every plan."""

from collections.abc import Iterator
from dataclasses import replace

from daemon.commissioning.onboarding.finding import Finding
from daemon.problems.schedule.diagnosis import bar_text, cause_text, lacks_capacity
from daemon.problems.schedule.problem import offline_problem
from daemon.site.derived.floors import least_reserve_m
from daemon.site.model import Site
from daemon.site.sections.water import Tank
from twin.formulation.evaluate import Outcome, evaluate
from twin.schedule.diagnosis.proofs import prove


def plan_findings(site: Site, own: Outcome) -> Iterator[Finding]:
    """`own` is the day under the network file's own rules."""
    if not own.problem.assets:
        return
    diagnosis = prove(own)
    for bar in diagnosis.bars:
        yield Finding("pump-cannot-run", bar_text(bar, own))
    proved = [cause for cause in diagnosis.causes if cause.is_proof]
    for cause in proved:
        text = cause_text(cause, diagnosis, own)
        code = "tank-not-kept" if lacks_capacity(cause) else "no-feasible-plan"
        yield Finding(code, f"No plan can keep every limit. {text}")
    if site.assumptions and not proved:
        yield from _usual_tanks(site, own)


def _usual_tanks(site: Site, own: Outcome) -> Iterator[Finding]:
    """Without a site file the tanks' limits were relaxed so as to be met, so try the usual ones."""
    shapes = site.network.tanks
    usual = {n: Tank(may_fill=True, min_level_m=least_reserve_m(shapes[n])) for n in site.tanks}
    tanks = offline_problem(site.model_copy(update={"tanks": usual})).tanks
    own = evaluate(replace(own.problem, tanks=tanks), own.schedule, own.run)
    diagnosis = prove(own)
    for cause in filter(lacks_capacity, diagnosis.causes):
        yield Finding("tank-not-kept", cause_text(cause, diagnosis, own))
