"""What a reader should know of a rationing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from twin.rationing.service import Service
from twin.rationing.solve import Rationing

MOST_NAMES = 8
SHORT_SHARE = 0.995  # a consumer that gets less is marked on a map
MOST_MARKS = 8
SUCTION_M = -0.5


def some_of(names: Sequence[str]) -> str:
    more = len(names) - MOST_NAMES
    return ", ".join(names[:MOST_NAMES]) + f" and {more} more" * (more > 0)


def who_is_short(service: Service) -> dict[str, str]:
    """Words for the consumers who get the least of their demand."""
    if not service.balanced:
        return {}
    least = sorted(service.shares.items(), key=lambda pair: pair[1])[:MOST_MARKS]
    return {name: f"gets {share:.0%}" for name, share in least if share < SHORT_SHARE}


def trouble_text(answer: Rationing) -> str | None:
    """The search starts from open valves, so if its best does not balance, they do not either."""
    if answer.before.balanced:
        return None
    case = "with the valves open" if answer.after.balanced else "in this shortage"
    return (
        f"EPANET cannot balance the network {case}, even with more trials, so there are no"
        f" figures for that. {answer.before.trouble}"
    )


def notes_on(service: Service) -> Iterator[str]:
    if not service.balanced:
        return
    if service.problem.network.tanks:
        yield "The shortage is taken to have outlasted the tanks: they are empty, and pumps run."
    if dry := [name for name, each in service.pressures_m.items() if each < SUCTION_M]:
        yield f"Pressure is below zero at {some_of(dry)}: mains there may drain and draw in dirt."
