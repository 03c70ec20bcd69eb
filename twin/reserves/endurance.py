"""How long the tanks hold out from given levels, if a design event goes on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from twin.hydraulics.lowest import start_level_m
from twin.hydraulics.simulator import Simulator
from twin.reserves.search import Search
from twin.reserves.study import Event, Plant
from twin.reserves.trial import HOURS, Trials
from twin.steps import HOUR_S


@dataclass(frozen=True)
class Endurance:
    """How long one tank lasts, if the event begins at the worst hour. None is beyond the trial."""

    from_floor_s: float | None
    own_start_m: float | None  # None if no level starts its supply
    from_own_start_s: float | None


def trial_length_s(event: Event) -> int:
    """How long the event is made to go on."""
    return max(2 * event.duration_s, 6 * HOUR_S)


def endurance(
    plant: Plant, event: Event, floors_m: Mapping[str, Sequence[float]]
) -> dict[str, Endurance]:
    """Time each tank from its hourly floor, and from the level at which local control refills it.

    A tank lasts until it empties, or a consumer of its zone loses a pressure that the reserve is to
    keep. Under local control the pumps have rested by the time that their start level is reached.
    """
    network, length_s = plant.network, trial_length_s(event)
    starts_m = {name: round(start_level_m(network, name), 6) for name in network.tanks}
    starts_m = {name: level_m for name, level_m in starts_m.items() if math.isfinite(level_m)}
    own_m = {name: starts_m.get(name, tank.own_m) for name, tank in plant.tanks.items()}
    hourly_m = [{name: each[hour] for name, each in floors_m.items()} for hour in HOURS]
    with Simulator(network) as simulator:
        search = Search(Trials(plant, event, simulator))
        ours = [search.tanks_last_s(h, hourly_m[h], length_s) for h in HOURS]
        theirs = [search.tanks_last_s(h, own_m, length_s, has_rested=True) for h in HOURS]

    def worst_s(hours: list[dict[str, float]], tank: str) -> float | None:
        least_s = min(each[tank] for each in hours)
        return least_s if least_s <= length_s else None

    return {
        tank: Endurance(worst_s(ours, tank), starts_m.get(tank), worst_s(theirs, tank))
        for tank in search.trials.tanks
    }
