"""The guard's third question: which of the chosen switches may be made in this tick?

A supplier must be seen to run before the asset that needs it starts, and it stops after that asset.
Assets that need one another switch together. Where an interlock caps how many may run, a stop is
confirmed before the start that takes its place. Where one keeps some running, the start is
confirmed before the stop. Where both apply, the two overlap if the site allows that, and are
otherwise made in the same tick. Pump starts are staggered.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import timedelta

from daemon.control.guard.situation import Command, Situation
from daemon.site.derived.interlocks import Cap, Need, Quorum
from daemon.site.derived.limits import Limits


def in_sequence(
    chosen: Mapping[str, Command], situation: Situation, limits: Limits
) -> dict[str, Command]:
    """Return the chosen commands, with each start or stop that must wait held back."""
    tick = _Tick(chosen, situation, limits)
    tick.start()
    tick.stop()
    tick.stop_the_stranded()
    return tick.commands


class _Tick:
    def __init__(self, chosen: Mapping[str, Command], situation: Situation, limits: Limits) -> None:
        self.commands = dict(chosen)
        self._chosen, self._limits, self._states = chosen, limits, situation.states
        states = situation.states
        self._starts = [name for name in chosen if chosen[name].on and not states[name].on]
        self._stops = [name for name in chosen if states[name].on and not chosen[name].on]
        self._busy = {name for name, state in states.items() if state.maybe_on}
        self._staying = {name for name in states if self._is_on(name)} - {*self._starts}
        self._firm = {name for name in self._staying if states[name].usage.running}
        self._needs = [n for g in limits.groups if chosen.keys() & g.members for n in g.needs]
        self._unmet = [n for n in self._needs if n.is_broken({*self._staying, *self._stops})]
        self._quorums = [
            replace(quorum, least=min(quorum.least, quorum.count({*self._staying, *self._starts})))
            for group in limits.groups
            for quorum in group.quorums
        ]
        self._carrying = self._firm | {name for name in self._stops if states[name].usage.running}
        self._swaps: dict[str, frozenset[str]] = {}  # a stop, and the starts that go with it
        self._must_stagger = bool(limits.stagger_s) and _a_pump_just_started(situation, limits)

    def start(self) -> None:
        # A pump that already runs without its partner cannot wait for the stagger.
        lacking = (need for need in self._unmet if need.asset in self._staying)
        urgent = {name for need in lacking for name in need.suppliers}
        for name in sorted(self._starts, key=lambda name: name not in urgent):
            if name in self._staying:
                continue
            party, wait = self._party_of(name)
            has_pump = any(self._limits.assets[each].is_pump for each in party)
            if not wait and has_pump and self._must_stagger and name not in urgent:
                wait = "it waits for another pump to finish starting"
            if wait:
                self.commands[name] = Command(False, note=wait)
                continue
            full = (cap for cap in self._caps_against(party) if not cap.make_before_break)
            swapped = {self._giving_way(cap, party) for cap in full}
            for each in party:
                partners = (party | swapped) - {each}
                self.commands[each] = replace(self._chosen[each], along_with=partners)
            self._swaps |= dict.fromkeys(swapped, party)
            self._busy |= party
            self._staying |= party
            self._must_stagger |= has_pump and bool(self._limits.stagger_s)

    def stop(self) -> None:
        going = self._free_to_stop(set(self._stops))
        carrying = self._carrying.union(*self._swaps.values()) - self._swaps.keys()
        for name in (n for n in self._stops if n in going and n in carrying):
            if short := self._short_without(name, carrying):
                coming = (n for n in short[0].members if n not in {*self._carrying, *self._stops})
                others = " or ".join(n for n in coming if n in {*self._staying, *self._starts})
                self.commands[name] = Command(True, note=f"it waits for {others} to take over")
                going.remove(name)
            else:
                carrying.remove(name)
        going = self._free_to_stop(going)
        for name in going - {need.asset for need in self._unmet}:
            partners = {need.asset for need in self._relying_on(name)} & going
            partners |= self._swaps.get(name, set())
            self.commands[name] = replace(self._chosen[name], along_with=frozenset(partners))

    def _free_to_stop(self, going: set[str]) -> set[str]:
        """Hold back the stops of assets on which others rely, and return the rest."""
        while waiting := {n: need for n in going for need in self._holding_up(n, going)}:
            for name, need in waiting.items():
                self.commands[name] = Command(
                    True, note=f"it runs on while {need.asset} relies on it"
                )
            going = going - waiting.keys()
        return going

    def stop_the_stranded(self) -> None:
        """Stop every asset that needs a partner, if no such partner is even told to run."""
        states, assets = self._states, self._limits.assets
        running = {name for name in states if self._is_on(name)}
        ours = {n for n in self.commands if states[n].claimed and assets[n].can_be_off}
        needs = [need for need in self._needs if need.asset in ours]
        while unmet := next((need for need in needs if need.is_broken(running)), None):
            note = f"it must not run without {' or '.join(unmet.suppliers)}"
            self.commands[unmet.asset] = Command(False, note=note)
            running.remove(unmet.asset)

    def _is_on(self, name: str) -> bool:
        command = self.commands.get(name)
        return command.on if command else self._states[name].usage.running

    def _party_of(self, name: str) -> tuple[frozenset[str], str]:
        """Return the asset and the fewest that must start with it, and what they wait for."""
        group, party = self._limits.group_of(name), [name]
        for need in (need for each in party for need in group.needs if need.asset == each):
            mutual = [each for each in need.suppliers if group.are_mutual(need.asset, each)]
            if self._firm & {*need.suppliers} or {*party, *self._staying} & {*mutual}:
                continue
            if not (partner := next(filter(self._starts.__contains__, mutual), None)):
                return frozenset(party), f"it waits for {' or '.join(need.suppliers)} to run"
            party.append(partner)
        for cap in self._caps_against(party):
            if not self._giving_way(cap, party):
                others = " or ".join(each for each in cap.members if each in self._busy)
                return frozenset(party), f"it waits for {others} to stop"
        return frozenset(party), ""

    def _caps_against(self, party: Collection[str]) -> list[Cap]:
        caps = (cap for group in self._limits.groups for cap in group.caps)
        return [
            cap
            for cap in caps
            if {*party} & {*cap.members} and cap.is_broken({*self._busy, *party})
        ]

    def _giving_way(self, cap: Cap, party: Collection[str]) -> str:
        """Return the member of a full cap that cannot stop until the party replaces it, or ""."""
        busy = [name for name in cap.members if name in self._busy]
        going = [name for name in busy if name in self._stops]
        is_at_rest = {*busy} <= self._carrying and cap.room({*busy, *party}) == -1
        if not is_at_rest or not all(self._short_without(n, self._carrying) for n in going):
            return ""
        after = {*self._carrying, *party} - self._swaps.keys()
        replaced = (name for name in going if not self._short_without(name, after))
        return next((n for n in replaced if not self._holding_up(n, {*self._stops})), "")

    def _short_without(self, name: str, running: set[str]) -> list[Quorum]:
        return [q for q in self._quorums if name in q.members and q.is_broken(running - {name})]

    def _relying_on(self, name: str) -> list[Need]:
        return [
            need
            for need in self._needs
            if name in need.suppliers and need.is_broken({*self._firm, *self._busy & {need.asset}})
        ]

    def _holding_up(self, name: str, going: set[str]) -> list[Need]:
        group, states = self._limits.group_of(name), self._states
        return [
            need
            for need in self._relying_on(name)
            if not group.are_mutual(name, need.asset)
            or (states[need.asset].on and need.asset not in going)
        ]


def _a_pump_just_started(situation: Situation, limits: Limits) -> bool:
    stagger = timedelta(seconds=limits.stagger_s)
    return any(
        (state.on and not state.usage.running) or state.usage.starts_within(stagger, situation.now)
        for name, state in situation.states.items()
        if (limits.assets[name].is_pump if name in limits.assets else name in limits.other_pumps)
    )
