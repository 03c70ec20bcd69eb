"""What a reader should know of an allocation."""

from __future__ import annotations

from collections.abc import Iterator

from daemon.problems.breaches import breach_text, clock_text
from twin.allocation.model import TRICKLE_M3S
from twin.allocation.outcome import AllocationOutcome
from twin.steps import HOUR_S


def breaches_of(outcome: AllocationOutcome) -> list[str]:
    if not outcome.balanced:
        when = clock_text(outcome.problem.conditions, outcome.breaches[0].at_s)
        words = f"EPANET cannot balance the network at {when}, even with more trials."
        return [f"{words} {outcome.trouble}".removesuffix(".")]
    return [breach_text(margin, outcome.problem.conditions) for margin in outcome.breaches]


def source_shares(outcome: AllocationOutcome) -> dict[str, str]:
    """Words for each source's part of the first period's supply."""
    shares = outcome.taken_m3[0] / (outcome.taken_m3[0].sum() or 1)
    sources = zip(outcome.problem.every_source, shares, strict=True)
    return {name: f"{share:.0%} of supply" for name, share in sources}


def notes_on(outcome: AllocationOutcome) -> Iterator[str]:
    problem = outcome.problem
    if problem.inserted:
        places = ", ".join(f"{valve} at {source}" for source, valve in problem.inserted.items())
        yield (
            f"Inserted into the twin, each a PBV behind a check valve: {places}. The network file"
            " has no such valves, and the daemon sets none of them."
        )
    if not outcome.balanced:
        return
    if (lacking_m3s := outcome.run.shortfalls_m3s.max()) > TRICKLE_M3S:
        yield (
            f"Consumers lack up to {lacking_m3s * HOUR_S:.3g} m³/h for want of pressure, which"
            " lowers the bill. Raise the minimum pressure to the file's REQUIRED PRESSURE."
        )
    for name in outcome.backflows:
        yield f"Water runs back into {name}, which earns nothing; its inlet needs a check valve."
    if free := [name for name in problem.every_source if name not in problem.sources]:
        yield f"No price was given for {', '.join(free)}, so that water counts as free."
