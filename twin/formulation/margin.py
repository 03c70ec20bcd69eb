"""How close a run comes to one limit."""

from __future__ import annotations

from dataclasses import dataclass

TOLERANCE_M = 0.0005


@dataclass(frozen=True)
class Margin:
    """The closest approach of a run to a limit, as it is stored and shown.

    `limit` is the name of the constraint. `room` is its slack, which is negative beyond the bound.
    """

    limit: str
    place: str
    at_s: int
    value: float
    bound: float
    unit: str
    room: float
    broken: bool
