"""The file's own controls and rules: moved to another start time, and taken off some links."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from twin.hydraulics.codes import MISSING, Clause, Count, LinkValue, Trigger
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.network import Network
from twin.hydraulics.toolkit import Project
from twin.steps import DAY_S


@dataclass(frozen=True)
class Control:
    trigger: int
    link: int
    setting: float
    node: int
    level: float  # or the time


@dataclass(frozen=True)
class Action:
    branch: str
    rule: int
    number: int
    link: int
    status: int
    setting: float


def read_controls(project: Project) -> Iterator[Control]:
    for index in project.indexes(Count.CONTROLS):
        if project.call("getcontrolenabled", index):
            yield Control(*project.call("getcontrol", index))


def read_actions(project: Project) -> Iterator[Action]:
    for rule in project.indexes(Count.RULES):
        if not project.call("getruleenabled", rule):
            continue
        _, thens, elses, _ = project.call("getrule", rule)
        for branch, count in (("then", thens), ("else", elses)):
            for number in range(1, count + 1):
                yield Action(
                    branch, rule, number, *project.call(f"get{branch}action", rule, number)
                )


class OwnControls:
    """Timers repeat after the file's duration, rounded up to whole days."""

    def __init__(self, project: Project, network: Network) -> None:
        self._project, self._network = project, network
        self._controls = list(read_controls(project))
        self._actions = list(read_actions(project))
        self._timed_premises = [
            (rule, number, premise[6])
            for rule in project.indexes(Count.RULES)
            for number in range(1, project.call("getrule", rule)[0] + 1)
            if (premise := project.call("getpremise", rule, number))[3] == Clause.TIME
        ]
        timers = [each.level for each in self._controls if each.trigger == Trigger.TIMER]
        self._cycle_s = DAY_S * math.ceil(max(1, network.times.duration_s, *timers) / DAY_S)
        self._count = 0

    def load(self, conditions: Conditions, released: Collection[str]) -> None:
        project, network = self._project, self._network
        free = {network.link_index[name] + 1 for name in released}
        model_s = conditions.model_time_s(network) % self._cycle_s
        self._count = 0
        self.drop_timers()
        known = free | {network.link_index[name] + 1 for name in conditions.states}
        for control in self._already_fired(model_s):
            if control.link not in known:
                self.add_timer(control.link, control.setting, 0)
        for control in self._controls:
            if control.link not in free:
                self._add(control, model_s, conditions.duration_s)
        self._count = project.count(Count.CONTROLS)
        for action in self._actions:
            does = (-1, MISSING) if action.link in free else (action.status, action.setting)
            project.call(
                f"set{action.branch}action", action.rule, action.number, action.link, *does
            )
        for rule, number, second in self._timed_premises:
            project.set_premise_value(rule, number, second - model_s)
        for name, pump in network.pumps.items():
            index = network.link_index[name] + 1
            pattern = 0 if index in free else pump.speed_pattern
            project.call("setlinkvalue", index, LinkValue.PATTERN, pattern)

    def add_timer(self, link: int, setting: float, second: float) -> None:
        self._project.call("addcontrol", Trigger.TIMER, link, setting, 0, second)

    def drop_timers(self) -> None:
        """Remove what was added since `load`."""
        for index in range(self._project.count(Count.CONTROLS), self._count, -1):
            self._project.call("deletecontrol", index)

    def _add(self, control: Control, model_s: int, duration_s: int) -> None:
        if control.trigger != Trigger.TIMER:
            fields = control.trigger, control.link, control.setting, control.node, control.level
            self._project.call("addcontrol", *fields)
            return
        first_s = int(control.level) - model_s
        for second in (first_s, *range(first_s + self._cycle_s, duration_s, self._cycle_s)):
            if second >= 0:
                self.add_timer(control.link, control.setting, second)

    def _already_fired(self, model_s: int) -> list[Control]:
        """The timed controls that the file's own run has passed by `model_s`, oldest first."""
        clock_s = self._network.times.start_clock_s + model_s
        ages = [
            (
                model_s - each.level
                if each.trigger == Trigger.TIMER
                else (clock_s - each.level) % DAY_S,
                each,
            )
            for each in self._controls
            if each.trigger in (Trigger.TIMER, Trigger.CLOCK)
        ]
        return [each for age, each in sorted(ages, key=lambda pair: -pair[0]) if 0 < age <= model_s]
