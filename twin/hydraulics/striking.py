"""Comment out the controls of some links in a network's own file."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import count

from twin.hydraulics.inp_lines import InpLines

_OPPOSITES = {"=": "<>", "<>": "=", "<=": ">", ">=": "<", "<": ">=", ">": "<="}
_OPPOSITES |= {"IS": "NOT", "NOT": "IS", "BELOW": ">=", "ABOVE": "<="}


@dataclass
class _Rule:
    """The line numbers of each part of a rule."""

    name: int
    premises: list[int] = field(default_factory=list)
    thens: list[int] = field(default_factory=list)
    elses: list[int] = field(default_factory=list)
    closing: list[int] = field(default_factory=list)  # its priority, and whether it is disabled

    @property
    def lines(self) -> list[int]:
        return [self.name, *self.premises, *self.thens, *self.elses, *self.closing]


def strike_controls(lines: InpLines, links: Collection[str]) -> None:
    """Remove the links' controls, rule actions and speed patterns.

    Whatever a rule does to other links is kept.
    """
    for line, words in lines.rows("[CONTROLS]").items():
        if words[1] in links:
            _strike(lines, line)
    for line, words in lines.rows("[PUMPS]").items():
        for place in range(3, len(words) - 1, 2):
            if words[0] in links and words[place].upper().startswith("PATT"):
                lines.change(line, {place: "", place + 1: ""})
    names = free_rule_ids(lines, "otherwise_")
    for rule in list(_rules(lines)):
        _strike_actions(lines, rule, links, names)


def free_rule_ids(lines: InpLines, stem: str) -> Iterator[str]:
    """Yield rule ids that begin with `stem` and that the file does not use."""
    taken = {lines.rows("[RULES]")[rule.name][1] for rule in _rules(lines)}
    return (name for number in count(1) if (name := f"{stem}{number}") not in taken)


def _rules(lines: InpLines) -> Iterator[_Rule]:
    rule, part = None, list[int]()
    for line, words in lines.rows("[RULES]").items():
        word = words[0].upper()
        if word.startswith("RULE"):
            yield from [rule] if rule else []
            rule = _Rule(line)
        elif rule:
            parts = {"IF": rule.premises, "THEN": rule.thens, "ELSE": rule.elses}
            parts |= {"AND": part, "OR": part}
            part = next((each for key, each in parts.items() if word.startswith(key)), rule.closing)
            part.append(line)
    yield from [rule] if rule else []


def _strike_actions(
    lines: InpLines, rule: _Rule, links: Collection[str], names: Iterator[str]
) -> None:
    rows = lines.rows("[RULES]")
    struck = [line for line in (*rule.thens, *rule.elses) if rows[line][2] in links]
    thens, elses = ([x for x in part if x not in struck] for part in (rule.thens, rule.elses))
    if not struck:
        return
    if thens:
        for word, kept, all_ in (("THEN", thens, rule.thens), ("ELSE", elses, rule.elses)):
            if kept and kept[0] != all_[0]:
                lines.change(kept[0], {0: word})
    elif elses:
        _add_opposites(lines, rule, elses, names)
    for line in struck if thens else rule.lines:
        _strike(lines, line)


def _add_opposites(lines: InpLines, rule: _Rule, actions: list[int], names: Iterator[str]) -> None:
    """Turn a rule's ELSE into one rule for each way its premises fail, as a rule needs a THEN."""
    rows, last = lines.rows("[RULES]"), rule.lines[-1]
    ways: list[list[int]] = []
    for line in rule.premises:  # OR binds more tightly than AND
        if not rows[line][0].upper().startswith("OR"):
            ways.append([])
        ways[-1].append(line)
    for way in ways:
        lines.add_copy(rule.name, {1: next(names)}, after=last)
        for line in way:
            place = 3 if rows[line][1].upper().startswith("SYST") else 4
            said = rows[line][place].upper()
            opposite = next(other for one, other in _OPPOSITES.items() if said.startswith(one))
            lines.add_copy(line, {0: "IF" if line == way[0] else "AND", place: opposite}, last)
        for line in actions:
            lines.add_copy(line, {0: "THEN" if line == actions[0] else "AND"}, after=last)
        for line in rule.closing:
            lines.add_copy(line, {}, after=last)


def _strike(lines: InpLines, line: int) -> None:
    lines.change(line, {0: f";{lines.spelling(line, 0)}"})
