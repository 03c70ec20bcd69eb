"""The `[planner]` and `[method]` tables, which say how pump schedules are searched for."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from daemon.site.sections.section import Fault, NonNegative, Positive, Section, Share, SitePath

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

_FOR_ANY_SEARCH = ("search", "encoding", "rule", "skeleton")


class Planner(Section):
    """The horizon and effort of a pump schedule."""

    seconds: Positive = 10.0
    """How long one search takes."""
    workers: int | None = Field(None, ge=1, le=256)
    """How many cores it uses; all of them if left out."""
    horizon_hours: int = Field(24, ge=1, le=168)
    """How far ahead it looks."""
    repeating_day: bool = False
    """Offline only: count starts, runs and rests round the clock, as if the day repeated."""
    switch_grid_minutes: Literal[1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60] = 1
    """Switch times are multiples of this, from the start of the plan."""
    hydraulic_step_minutes: int | None = Field(None, ge=1, le=60)
    """Replaces the network file's step. Live plans never use more than 5."""
    tank_margin: float = Field(0.03, ge=0, le=0.25)
    """Live only: the share of each tank's band that a plan keeps clear of at either edge."""
    pressure_margin_m: float = Field(2.0, ge=0, le=50)
    """Live only: pressure that a plan keeps in hand, as far as the network's own rules do."""
    steady_hours: float = Field(3.0, ge=0, le=24)
    """Live only: how far ahead a new plan keeps to the last one."""
    steady_gain: float = Field(0.003, ge=0, le=1)
    """Live only: the share of the cost that it must save to depart from it."""


class Method(Section):
    """The default search, or one of the pump-scheduling paper's."""

    search: Literal["default", "ga", "dds", "de"] = "default"
    """The default planner; or a genetic algorithm, DDS or classic DE with EPANET in the loop."""
    encoding: Literal["hourly", "switch-times"] | None = None
    """If left out, switch times for the default search and hourly for the others."""
    rule: SitePath | None = None
    """An operator's schedule (JSON or CSV) that the search starts from, repeated daily."""
    skeleton: bool = False
    """Search on a reduced model first. The plan is always verified on the full one."""
    penalty: Literal["fuzzy", "death"] = "fuzzy"
    """For ga, dds and de, like all keys below: graded penalties, or one constant."""
    preset: Literal["site", "paper"] = "site"
    """Whether the penalties begin at this site's limits or at the paper's thresholds."""
    from_own_rules: bool = True
    """Also start from what the network's own controls would do."""
    population: int = Field(10, ge=4, le=1000)
    """Of ga and de."""
    crossover: Share | None = None
    """The chance of crossover: 0.7 in ga and 0.8 in de if left out."""
    mutation: Share | None = None
    """In ga the chance for each gene (0.004 if hourly, else one gene a child); in de, F (0.6)."""
    perturbation: Positive = 0.3
    """The r of dds."""
    level_coefficient: NonNegative = 10_000
    """Of penalty 1, for each tank and hour."""
    pressure_coefficient: NonNegative = 100
    """Of penalty 2, for each L/s of demand and hour."""
    start_coefficients: list[NonNegative] = Field(
        [10_000, 10_000, 2_000, 1_000], min_length=4, max_length=4
    )
    """Of penalty 3, for the four equipment groups, largest pumps first."""
    stop_factor: NonNegative = 1.5
    """A stop counts as this many times the pump's energy cost in the hour before it."""
    end_level_coefficient: NonNegative = 10_000
    """Of penalty 4, for each tank."""

    def unused_keys(self) -> Iterator[str]:
        """Those that are set, and mean nothing to the default search."""
        if self.search == "default":
            changed = self.model_dump(exclude_defaults=True)
            yield from (key for key in changed if key not in _FOR_ANY_SEARCH)

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        if self.rule is not None and not self.rule.is_file():
            yield "rule", f"there is no file {self.rule}"
