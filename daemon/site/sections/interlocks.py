"""Pumps and valves that must run together, or must not."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pydantic import Field

from daemon.site.sections.section import Fault, Section
from twin.formulation import problem

if TYPE_CHECKING:
    from twin.hydraulics.network import Network


class Interlock(Section):
    """A tie between scheduled assets, which plans keep and the guard enforces. A valve runs while
    it is open. Give one of `together`, `max_running` and `needs`."""

    assets: tuple[str, ...] = Field(min_length=1)
    """Names from `[pumps]` and `[valves]`."""
    together: bool = False
    """They all run, or none does: a pump and its booster."""
    max_running: int | None = Field(None, ge=1)
    """At most this many run at once: a station's limit, or 1 for a pump and its bypass."""
    needs: tuple[str, ...] = ()
    """They run only while at least one of these does: a booster behind a station."""

    def rules(self, name: str) -> list[problem.Interlock]:
        if self.together:  # each needs the next, round the ring
            pairs = zip(self.assets, (*self.assets[1:], self.assets[0]), strict=True)
            return [problem.Interlock(name, (each,), 0, (other,)) for each, other in pairs]
        return [problem.Interlock(name, self.assets, self.max_running or 0, self.needs)]

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        named = [*self.assets, *self.needs]
        if twice := [each for each in dict.fromkeys(named) if named.count(each) > 1]:
            yield "", f"names {twice[0]} twice; keep one"
        if self.together + bool(self.max_running) + bool(self.needs) != 1:
            yield "", "needs exactly one of together = true, max_running and needs"
        elif self.together and len(self.assets) < 2:
            yield "assets", "needs at least two names to run together"
        elif self.max_running and self.max_running >= len(self.assets):
            yield "max_running", f"limits nothing among {len(self.assets)} assets; lower it"
