"""The file's controls and rules, as EPANET obeys them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from twin.hydraulics.codes import (
    LINK_KINDS,
    MISSING,
    SET_CLOSED,
    SET_OPEN,
    Count,
    RuleStatus,
)
from twin.hydraulics.inp_file import data_lines, words_of
from twin.hydraulics.toolkit import Project


@dataclass(frozen=True)
class Control:
    trigger: int
    link: int
    setting: float  # or SET_OPEN, or SET_CLOSED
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

    @property
    def order(self) -> float:
        """As a control's setting."""
        by_status: dict[int, float] = {RuleStatus.OPEN: SET_OPEN, RuleStatus.CLOSED: SET_CLOSED}
        return by_status.get(self.status, self.setting)

    @property
    def is_idle(self) -> bool:
        """EPANET accepts `STATUS IS ACTIVE`, and does nothing."""
        return self.status == RuleStatus.ACTIVE and self.setting == MISSING


@dataclass(frozen=True)
class Premise:
    joint: int
    subject: int
    index: int  # of the node or link
    clause: int
    relation: int
    status: int
    value: float


@dataclass(frozen=True)
class Rule:
    index: int
    premises: tuple[Premise, ...]
    actions: tuple[Action, ...]
    priority: float


def read_controls(project: Project) -> Iterator[Control]:
    lines: list[str] = []
    for index in project.indexes(Count.CONTROLS):
        control = Control(*project.call("getcontrol", index))
        if LINK_KINDS[project.call("getlinktype", control.link)] == "GPV":
            # EPANET gives the valve's curve for a setting, so only the text says which way it goes.
            lines = lines or [x for _, part, x in data_lines(project.text) if part == "[CONTROLS]"]
            opens = words_of(lines[index - 1])[2].upper().startswith("OPEN")
            control = replace(control, setting=SET_OPEN if opens else SET_CLOSED)
        yield control


def read_rules(project: Project) -> Iterator[Rule]:
    for rule in project.indexes(Count.RULES):
        if not project.call("getruleenabled", rule):
            continue
        count, thens, elses, priority = project.call("getrule", rule)
        premises = (Premise(*project.call("getpremise", rule, k)) for k in range(1, count + 1))
        actions = (
            Action(branch, rule, number, *project.action(branch, rule, number))
            for branch, last in (("then", thens), ("else", elses))
            for number in range(1, last + 1)
        )
        yield Rule(rule, tuple(premises), tuple(actions), priority)


def read_actions(project: Project) -> Iterator[Action]:
    return (action for rule in read_rules(project) for action in rule.actions)
