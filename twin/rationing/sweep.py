"""Ration at each of a range of inlet pressures."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from twin.errors import require_known
from twin.hydraulics.network import Network
from twin.optimisers.budget import Budget
from twin.rationing.problem import RationProblem
from twin.rationing.solve import Method, Rationing, ration, service_under

PRECISION_M = 0.1
WARM = 0.15  # of a search's usual effort: each starts from its neighbour's answer


@dataclass(frozen=True, eq=False)
class Sweep:
    """The rationing at each inlet pressure, and the lowest pressures that serve everyone.

    Those are None if not even the highest pressure that was swept serves everyone.
    """

    source: str
    ground_m: float  # a pressure is the source's head above this
    points: Mapping[float, Rationing]  # by inlet pressure, falling
    lowest_open_m: float | None
    lowest_rationed_m: float | None
    seconds: float


def sweep(
    problem: RationProblem,
    source: str,
    pressures_m: Iterable[float],
    method: Method = "default",
    budget: Budget | None = None,
    seed: int = 0,
) -> Sweep:
    """Ration at each of a source's inlet pressures. Each pressure gets the whole budget."""
    began, ground_m = time.perf_counter(), inlet_ground_m(problem.network, source)
    solved: dict[float, Rationing] = {}

    def at(pressure_m: float) -> RationProblem:
        return problem.with_heads({source: ground_m + pressure_m})

    def rationed(pressure_m: float) -> Rationing:
        nearest = sorted(solved, key=lambda known: abs(known - pressure_m))[:2]
        starts = [solved[known].after.settings for known in nearest]
        effort = WARM if starts and method == "default" else 1.0
        answer = ration(at(pressure_m), method, budget, seed, starts=starts, thoroughness=effort)
        return solved.setdefault(pressure_m, answer)

    points = {each: rationed(each) for each in sorted(set(pressures_m), reverse=True)}
    lowest_open_m = _lowest(
        {each: answer.before.serves_all for each, answer in points.items()},
        lambda each: service_under(at(each)).serves_all,
    )
    lowest_rationed_m = _lowest(
        {each: answer.after.serves_all for each, answer in points.items()},
        lambda each: rationed(each).after.serves_all,
    )
    seconds = time.perf_counter() - began
    return Sweep(source, ground_m, points, lowest_open_m, lowest_rationed_m, seconds)


def inlet_ground_m(network: Network, source: str) -> float:
    """Return the elevation of the lowest node that the source feeds."""
    require_known(network.name, "reservoir", [source], network.reservoirs)
    links = [link for link in network.links.values() if source in (link.start, link.end)]
    fed = [link.end if link.start == source else link.start for link in links]
    return min(float(network.elevation_m[network.node_index[node]]) for node in fed)


def _lowest(served: Mapping[float, bool], serves: Callable[[float], bool]) -> float | None:
    """Bisect between the lowest pressure that serves everyone and the next one below it."""
    high = min((each for each, is_served in served.items() if is_served), default=None)
    if high is None:
        return None
    low = max((each for each in served if each < high), default=high)
    while high - low > 1.5 * PRECISION_M:
        middle = round((low + high) / 2, 1)
        low, high = (low, middle) if serves(middle) else (middle, high)
    return high
