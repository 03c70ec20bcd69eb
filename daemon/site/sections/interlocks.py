"""The `[interlocks.NAME]` tables, for pumps and valves that must run together or must not."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pydantic import Field

from daemon.site.sections.section import Fault, Section
from twin.formulation import problem

if TYPE_CHECKING:
    from twin.hydraulics.network import Network


class Interlock(Section):
    """An interlock says which scheduled assets must run together, or must not.

    Plans keep it, and the guard enforces it. A valve counts as running while it is open. Give
    exactly one of `together`, `max_running` and `needs`.
    """

    assets: tuple[str, ...] = Field(min_length=1)
    """The interlock applies to these names from `[pumps]` and `[valves]`."""
    together: bool = False
    """If true, either all of the assets run or none does, as with a pump and its booster."""
    max_running: int | None = Field(None, ge=1)
    """At most this many of the assets run at once. Use it for a station's limit, or give 1 for a
    pump and its bypass."""
    needs: tuple[str, ...] = ()
    """The assets run only while at least one of these runs, as with a booster behind a station."""

    def rules(self, name: str) -> list[problem.Interlock]:
        """Convert the table to the planner's interlocks."""
        if self.together:  # each needs the next, round the ring
            pairs = zip(self.assets, (*self.assets[1:], self.assets[0]), strict=True)
            return [problem.Interlock(name, (each,), 0, (other,)) for each, other in pairs]
        return [problem.Interlock(name, self.assets, self.max_running or 0, self.needs)]

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that exactly one kind of interlock is given, and that it limits something."""
        named = [*self.assets, *self.needs]
        if twice := [each for each in dict.fromkeys(named) if named.count(each) > 1]:
            yield "", f"names {twice[0]} twice; keep one"
        if self.together + bool(self.max_running) + bool(self.needs) != 1:
            yield "", "needs exactly one of together = true, max_running and needs"
        elif self.together and len(self.assets) < 2:
            yield "assets", "needs at least two names to run together"
        elif self.max_running and self.max_running >= len(self.assets):
            yield "max_running", f"limits nothing among {len(self.assets)} assets; lower it"
