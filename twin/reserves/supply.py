"""Which tanks an event draws on, and which links fill them, read from the layout alone."""

from __future__ import annotations

from collections.abc import Iterable

from twin.hydraulics.network import Link, Network
from twin.hydraulics.topology import Zones, is_one_way, served_tanks
from twin.reserves.study import Event

Group = tuple[str, ...]
"""The tanks of one pressure zone, which rise and fall together."""


class Supply:
    """The way that water takes through a network's pressure zones."""

    def __init__(self, network: Network, scheduled: Iterable[str]) -> None:
        self._network = network
        switched = {*scheduled, *(rule.link for rule in network.level_rules)}
        gates = sorted(switched - network.pumps.keys())
        self._zones = Zones.between_head_changes(network, gates)
        self._served = served_tanks(network, gates)

    def groups(self, tanks: Iterable[str]) -> list[Group]:
        """The groups to which these tanks belong, in the network's order."""
        return [self._zones.tanks(zone) for zone in sorted(self._zones.of(tanks))]

    def behind(self, node: str) -> set[str]:
        """The tanks that a node draws on first: those of its zone, or else the nearest upstream."""
        zones = self._zones

        def passes(link: Link, here: int, there: int) -> bool:
            is_upstream = not is_one_way(link) or zones[link.end] == here
            return is_upstream and here not in zones.with_storage

        return {tank for zone in zones.walk(zones[node], passes) for tank in zones.tanks(zone)}

    def struck_by(self, event: Event) -> set[str]:
        """The tanks on which an event bears: those behind its fire, and those beyond its pumps."""
        tanks = self.behind(event.fire_at) if event.fire_at else set()
        for pump in event.lost_pumps:
            served = self._served[pump]
            tanks |= self.filled_by(pump) or {*served.touches} - {*served.drains}
        return {tank for group in self.groups(tanks) for tank in group}

    def drawn_on_by(self, event: Event) -> set[str]:
        """The tanks that an event strikes, those that they feed unpumped, and all upstream."""
        zones = self._zones

        def flows(link: Link, here: int, there: int) -> bool:
            is_onward = not is_one_way(link) or zones[link.start] == here
            return is_onward and self.drained_by(link.id).isdisjoint(zones.tanks(there))

        def gravitates(link: Link, here: int, there: int) -> bool:
            return link.kind != "pump" and flows(link, here, there)

        def refills(link: Link, here: int, there: int) -> bool:
            return flows(link, there, here)

        reached = zones.of(self.struck_by(event))
        for may_cross in (gravitates, refills):
            reached = {each for zone in reached for each in zones.walk(zone, may_cross)}
        return {tank for zone in reached for tank in zones.tanks(zone)}

    def filled_by(self, link: str) -> set[str]:
        """The tanks that a pump or gate fills, by the layout or by the level that starts it."""
        rules = (rule for rule in self._network.level_rules if rule.link == link)
        starting = {rule.tank for rule in rules if rule.state.open and not rule.above}
        return starting.union(self._served[link].fills if link in self._served else ())

    def drained_by(self, link: str) -> set[str]:
        """The tanks that a pump or gate draws on."""
        return set(self._served[link].drains if link in self._served else ())
