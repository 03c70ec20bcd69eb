"""Interlocks as the guard checks them. This shares no logic with the planner, on purpose."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Need:
    """A rule that `asset` runs only while at least one of `suppliers` does."""

    name: str
    asset: str
    suppliers: tuple[str, ...]

    @property
    def members(self) -> tuple[str, ...]:
        """The asset and its suppliers."""
        return self.asset, *self.suppliers

    def is_broken(self, running: Collection[str]) -> bool:
        """Whether the asset is among the `running` while none of its suppliers is."""
        return self.asset in running and not any(name in running for name in self.suppliers)


@dataclass(frozen=True)
class Cap:
    """A rule that at most `most` of `members` run at once."""

    name: str
    members: tuple[str, ...]
    most: int
    make_before_break: bool = False
    """Whether one more may run during a changeover, until it is seen to run."""

    def room(self, running: Collection[str]) -> int:
        """How many more members may start. It is negative if too many are running."""
        return self.most - sum(name in running for name in self.members)

    def is_broken(self, running: Collection[str]) -> bool:
        """Whether too many members are running."""
        return self.room(running) < 0


@dataclass(frozen=True)
class Quorum:
    """A rule that at least `least` of `members` run at any time."""

    name: str
    members: tuple[str, ...]
    least: int

    def count(self, running: Collection[str]) -> int:
        """How many members are among the `running`."""
        return sum(name in running for name in self.members)

    def is_broken(self, running: Collection[str]) -> bool:
        """Whether too few members are running."""
        return self.count(running) < self.least


Rule = Need | Cap | Quorum


@dataclass(frozen=True)
class Group:
    """Assets that interlocks join, directly or through others. A lone asset is its own group."""

    members: tuple[str, ...]
    rules: tuple[Rule, ...] = ()

    @property
    def needs(self) -> list[Need]:
        """The group's rules that make one asset depend on others."""
        return [rule for rule in self.rules if isinstance(rule, Need)]

    @property
    def caps(self) -> list[Cap]:
        """The group's rules that limit how many assets run."""
        return [rule for rule in self.rules if isinstance(rule, Cap)]

    @property
    def quorums(self) -> list[Quorum]:
        """The group's rules that keep some assets running."""
        return [rule for rule in self.rules if isinstance(rule, Quorum)]

    def allows(self, given: Mapping[str, bool]) -> bool:
        """Whether every rule can hold with the `given` states, if the other members are free."""
        running = {name for name, on in given.items() if on}
        if any(cap.is_broken(running) for cap in self.caps):
            return False
        unmet = next((rule for rule in self.rules if rule.is_broken(running)), None)
        if unmet is None:
            return True
        free = [name for name in unmet.members if name not in given]
        return any(
            self.allows({**given, **dict.fromkeys(free[:tried], False), name: True})
            for tried, name in enumerate(free)
        )

    def within_reach(self, given: Mapping[str, bool]) -> Group:
        """Return the group with each quorum lowered to what the `given` states leave possible.

        Anything can be stopped, but nothing can make an asset run that has tripped or is kept off.
        """
        rules: tuple[Rule, ...]
        rules = tuple(rule for rule in self.rules if not isinstance(rule, Quorum))
        for quorum in self.quorums:
            lowered = ((*rules, replace(quorum, least=n)) for n in range(quorum.least, 0, -1))
            rules = next((r for r in lowered if replace(self, rules=r).allows(given)), rules)
        return replace(self, rules=rules)

    def in_the_way(self, given: Mapping[str, bool]) -> str:
        """Name a set of interlocks that forbids the `given` states, and has none to spare."""
        rules = self.rules
        for name in dict.fromkeys(rule.name for rule in self.rules):
            others = tuple(rule for rule in rules if rule.name != name)
            if not replace(self, rules=others).allows(given):
                rules = others
        names = list(dict.fromkeys(repr(rule.name) for rule in rules))
        return f"the interlock{'s' * (len(names) > 1)} {' and '.join(names)}"

    def relies_on(self, asset: str) -> bool:
        """Whether keeping an asset off could break a rule, if others switch regardless of it."""
        relied_on = [*(need.suppliers for need in self.needs), *(q.members for q in self.quorums)]
        return any(asset in names for names in relied_on)

    def are_mutual(self, one: str, other: str) -> bool:
        """Whether each relies on the other, so that neither can be the first to start."""
        return other in self._relied_on(one) and one in self._relied_on(other)

    def _relied_on(self, asset: str) -> list[str]:
        found = [asset]
        for each in found:
            suppliers = (name for n in self.needs if n.asset == each for name in n.suppliers)
            found += [name for name in dict.fromkeys(suppliers) if name not in found]
        return found


def groups_of(rules: Iterable[Rule]) -> tuple[Group, ...]:
    """Gather the rules that share assets into groups."""
    groups: list[Group] = []
    for rule in rules:
        joined = [group for group in groups if set(group.members) & set(rule.members)]
        members = dict.fromkeys([*(n for group in joined for n in group.members), *rule.members])
        whole = Group(tuple(members), (*(r for group in joined for r in group.rules), rule))
        groups = [*(group for group in groups if group not in joined), whole]
    return tuple(groups)
