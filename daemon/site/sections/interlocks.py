"""The `[interlocks.NAME]` tables, for pumps and valves that must run together or must not."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pydantic import Field

from daemon.site.sections.section import Fault, Section
from twin.formulation import problem

if TYPE_CHECKING:
    from daemon.site.sections.live import Live
    from twin.hydraulics.network import Network


class Interlock(Section):
    """An interlock says which scheduled assets must run together, or must not.

    Plans keep it, and the guard enforces it. A valve counts as running while it is open. Give
    `together`, or `needs`, or one or both of `min_running` and `max_running`.
    """

    assets: tuple[str, ...] = Field(min_length=1)
    """The interlock applies to these names from `[pumps]` and `[valves]`."""
    together: bool = False
    """If true, either all of the assets run or none does, as with a pump and its booster."""
    min_running: int | None = Field(None, ge=0)
    """At least this many of the assets run at any time. Give 1 for a pump and its bypass, so that
    both are never shut. That is the default where the network file's level controls never shut
    both, and 0 turns it off."""
    max_running: int | None = Field(None, ge=1)
    """At most this many of the assets run at once. Use it for a station's limit, or give 1 for a
    pump and its bypass."""
    make_before_break: bool = False
    """This decides a changeover where `min_running` forbids a gap and `max_running` an overlap. If
    true, the new path opens first, and the old one shuts once the new one is seen to run. If false,
    both are switched in the same dispatch."""
    needs: tuple[str, ...] = ()
    """The assets run only while at least one of these runs, as with a booster behind a station."""

    def rules(self, name: str, live: Live) -> list[problem.Interlock]:
        """Convert the table to the planner's interlocks."""
        if self.together:  # each needs the next, round the ring
            pairs = zip(self.assets, (*self.assets[1:], self.assets[0]), strict=True)
            return [problem.Interlock(name, (each,), 0, (other,)) for each, other in pairs]
        if self.needs:
            return [problem.Interlock(name, self.assets, 0, self.needs)]
        most, least = self.max_running or len(self.assets), self.min_running or 0
        overlap_s = self.make_before_break * (live.follow_s + 2 * live.dispatch_s)
        return [problem.Interlock(name, self.assets, most, least=least, overlap_s=overlap_s)]

    def faults(self, network: Network, name: str) -> Iterator[Fault]:
        """Check that exactly one kind of interlock is given, and that it limits something."""
        named = [*self.assets, *self.needs]
        if twice := [each for each in dict.fromkeys(named) if named.count(each) > 1]:
            yield "", f"names {twice[0]} twice; keep one"
        is_counted = self.min_running is not None or self.max_running is not None
        least, most = self.min_running or 0, self.max_running or len(self.assets)
        if self.together + is_counted + bool(self.needs) != 1:
            yield "", "needs exactly one of together = true, needs, and min_running or max_running"
        elif least > most:
            bound = "max_running" if self.max_running else "the number of assets"
            yield "min_running", f"is more than {bound}, which is {most}; lower it"
        elif self.make_before_break and not self.max_running:
            yield "make_before_break", "applies only with max_running; remove it"
        elif self.together and len(self.assets) < 2:
            yield "assets", "needs at least two names to run together"
        elif self.max_running and self.max_running >= len(self.assets) and not least:
            yield "max_running", f"limits nothing among {len(self.assets)} assets; lower it"
