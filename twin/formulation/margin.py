"""How close a plan comes to one limit."""

from __future__ import annotations

from dataclasses import dataclass

TOLERANCE_M = 0.0005


@dataclass(frozen=True)
class Margin:
    """The closest approach. `room` is negative beyond the bound."""

    limit: str
    place: str
    at_s: int
    value: float
    bound: float
    unit: str
    room: float
    broken: bool

    @classmethod
    def at_least(
        cls,
        limit: str,
        place: str,
        at_s: int,
        value: float,
        bound: float,
        unit: str,
        tolerance: float = 0.0,
    ) -> Margin:
        room = float(value - bound)
        return cls(limit, place, int(at_s), float(value), bound, unit, room, not room >= -tolerance)

    @classmethod
    def at_most(
        cls,
        limit: str,
        place: str,
        at_s: int,
        value: float,
        bound: float,
        unit: str,
        tolerance: float = 0.0,
    ) -> Margin:
        room = float(bound - value)
        return cls(limit, place, int(at_s), float(value), bound, unit, room, not room >= -tolerance)
