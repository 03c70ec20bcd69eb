"""What a diagnosis says. Values are in the units of the site file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

LimitKind = Literal[
    "off window",
    "forced run",
    "power cap",
    "source capacity",
    "daily volume",
    "minimum take",
    "interlock",
    "least pump flow",
    "most pump flow",
    "suction pressure",
    "change of output",
    "changes of output",
    "changes of setting",
    "starts",
    "starts in an hour",
    "minimum run",
    "minimum rest",
    "daily turnover",
    "target level",
    "end level",
    "minimum pressure",
    "maximum pressure",
]

CauseKind = Literal[
    "minimum level",  # these four: the best level that the tank can have, against its bound
    "maximum level",
    "target level",
    "end level",
    "daily turnover",
    "minimum pressure",
    "maximum pressure",
    "forced run",  # of a pump that cannot run then
    "too little water",  # these two: the least m3 by which the balance is out
    "too much water",
    "limits conflict",
    "too few starts",  # these three: what a small tank needs of its pumps, against the limit
    "too few changes",
    "spell too long",
    "change too large",
    "unbalanced",
    "breaks off",
]


@dataclass(frozen=True)
class Limit:
    """One limit that the site could lift."""

    kind: LimitKind
    place: str
    bound: float = 0.0
    from_s: int = 0
    until_s: int = 0


@dataclass(frozen=True)
class UnusablePump:
    """A pump that breaks `limit` whenever it runs. With no limit, it never moves water."""

    pump: str
    limit: Limit | None
    nearest: float  # that it comes to the limit


@dataclass(frozen=True)
class Cause:
    """No schedule keeps the tanks' bands and the limits `given` without this happening."""

    kind: CauseKind
    places: tuple[str, ...]
    at_s: int = 0
    value: float = 0.0
    bound: float = 0.0
    feeders: tuple[str, ...] = ()  # the pumps that lift into those places
    given: tuple[Limit, ...] = ()

    @property
    def is_proof(self) -> bool:
        """That EPANET fails on the schedules tried does not show that it fails on all."""
        return self.kind not in ("unbalanced", "breaks off")


@dataclass(frozen=True)
class FeasibleRelaxation:
    """A search found a plan that keeps every limit but these."""

    lifted: tuple[Limit, ...]
    cost: float
    step_s: int


@dataclass(frozen=True)
class Diagnosis:
    causes: tuple[Cause, ...] = ()
    bars: tuple[UnusablePump, ...] = ()
    cures: tuple[FeasibleRelaxation, ...] = ()
    has_stalled: bool = False  # a long search gained nothing for most of its time

    @property
    def longer_search(self) -> Literal["cannot help", "unlikely to help", "may help"]:
        if any(cause.is_proof for cause in self.causes):
            return "cannot help"
        is_explained = self.causes or (self.cures and self.has_stalled)
        return "unlikely to help" if is_explained else "may help"
