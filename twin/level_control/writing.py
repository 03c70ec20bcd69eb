"""Write timetables into a network's own file, as EPANET's controls and rules."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date

from twin.hydraulics.controls import WEEKLY
from twin.hydraulics.inp_lines import InpLines, edited_bytes, number_text
from twin.hydraulics.network import LinkState, Network
from twin.hydraulics.striking import free_rule_ids, strike_controls
from twin.hydraulics.toolkit import Project
from twin.level_control.timetable import Timetable
from twin.steps import DAY_S, WEEK_S

HEADING = ";Fixed levels, by hydrohelm rules"

_Span = tuple[int, int]
_DIGITS = 7
_DEFINING = ("[TANKS]", "[PIPES]", "[PUMPS]", "[VALVES]")


def file_with_levels(
    data: bytes, network: Network, timetables: Sequence[Timetable], first_day: date
) -> bytes:
    """Return the file `data`, with the timetables in place of its controls on their links.

    `network` must have been read from `data`. The model's first day falls on `first_day`.
    """
    return edited_bytes(data, lambda text: _Writer(network, text, first_day).text(timetables))


class _Writer:
    def __init__(self, network: Network, written: str, first_day: date) -> None:
        self._network, self._lines = network, InpLines(network.text, written)
        self._first_s = first_day.weekday() * DAY_S + network.times.start_clock_s
        self._spellings = {
            (section == "[TANKS]", words[0]): self._lines.spelling(line, 0)
            for section in _DEFINING
            for line, words in self._lines.rows(section).items()
        }
        with Project(network.text) as project:
            self._m_per_unit = project.m_per_unit
            self._si_per_setting = {"FCV": project.m3s_per_unit}
            for kind in ("PRV", "PSV", "PBV"):
                self._si_per_setting[kind] = project.m_per_own_pressure_unit

    def text(self, timetables: Sequence[Timetable]) -> str:
        """Return the file's text with the timetables written into it."""
        lines = self._lines
        strike_controls(lines, {link for each in timetables for link in each.switch.links})
        names = {False: free_rule_ids(lines, "hydrohelm_"), True: free_rule_ids(lines, WEEKLY)}
        controls, rules = list[str](), list[str]()
        for timetable in timetables:
            for starts in (True, False):
                always_m, levels = _levels(timetable, starts)
                if math.isfinite(always_m):
                    controls += self._controls(timetable, starts, always_m)
                for level_m, spans in levels.items():
                    for days, hours in _by_hours(spans):
                        premises = self._premises(timetable, starts, level_m, days, hours)
                        rules += ["", f"RULE {next(names[len(days) < 7])}", *premises]
                        rules += self._actions(timetable, starts)
        defined = max(line for section in _DEFINING for line in lines.rows(section))
        for section, added in (("[CONTROLS]", controls), ("[RULES]", rules[1:])):
            for text in [HEADING, *added] if added else ():
                lines.add(section, text, not_before=defined)
        return lines.text()

    def _level(self, timetable: Timetable, starts: bool, level_m: float) -> tuple[str, str]:
        level = number_text(level_m / self._m_per_unit, _DIGITS)
        return self._spellings[
            True, timetable.switch.tank
        ], f"{'BELOW' if starts else 'ABOVE'} {level}"

    def _order(self, link: str, state: LinkState) -> str:
        kind = self._network.links[link].kind
        if state.setting is None or (kind, state.setting) == ("pump", 1):
            return "OPEN" if state.open else "CLOSED"
        return number_text(state.setting / self._si_per_setting.get(kind, 1), _DIGITS)

    def _controls(self, timetable: Timetable, starts: bool, level_m: float) -> Iterator[str]:
        tank, level = self._level(timetable, starts, level_m)
        for link, state in timetable.states(starts).items():
            name, order = self._spellings[False, link], self._order(link, state)
            yield f"LINK {name} {order} IF NODE {tank} {level}"

    def _premises(
        self,
        timetable: Timetable,
        starts: bool,
        level_m: float,
        days: list[int],
        hours: list[_Span],
    ) -> list[str]:
        groups = _within("CLOCKTIME", hours, DAY_S)
        if len(days) < 7:
            end_s = max(self._network.times.duration_s, WEEK_S) + DAY_S
            midnights = range(-self._first_s, end_s, DAY_S)
            spans = ((s, s + DAY_S) for k, s in enumerate(midnights) if k % 7 in days)
            groups = _within("TIME", _joined((a, b) for a, b in spans if b > 0), end_s) + groups
        if math.isfinite(level_m):
            groups.append(["TANK {} LEVEL {}".format(*self._level(timetable, starts, level_m))])
        return [
            f"{'OR' if place else 'AND' if number else 'IF'} {premise}"
            for number, group in enumerate(groups or [["SYSTEM CLOCKTIME >= 0:00"]])
            for place, premise in enumerate(group)
        ]

    def _actions(self, timetable: Timetable, starts: bool) -> Iterator[str]:
        for number, (link, state) in enumerate(timetable.states(starts).items()):
            kind, order = self._network.links[link].kind, self._order(link, state)
            what = kind.upper() if kind in ("pump", "pipe") else "VALVE"
            change = f"{'STATUS' if order.isalpha() else 'SETTING'} IS {order}"
            yield f"{'AND' if number else 'THEN'} {what} {self._spellings[False, link]} {change}"


def _levels(timetable: Timetable, starts: bool) -> tuple[float, dict[float, list[_Span]]]:
    """Return the start or stop level that applies at all times, and the spans of each other one.

    The first becomes a plain control, which EPANET obeys on the second.
    """
    spans = defaultdict(list)
    for from_s, until_s, pair in timetable.spans():
        spans[pair.start_m if starts else pair.stop_m].append((from_s, until_s))
    always_m = min(spans) if starts else max(spans)
    if always_m != (math.inf if starts else -math.inf):  # a hold that never ends needs its rule
        del spans[always_m]
    return always_m, spans


def _by_hours(spans: Sequence[_Span]) -> Iterator[tuple[list[int], list[_Span]]]:
    """Group spans of the week by the days that have the same hours."""
    days = defaultdict(list)
    for day in range(7):
        moved = ((from_s - day * DAY_S, until_s - day * DAY_S) for from_s, until_s in spans)
        hours = _joined((max(a, 0), min(b, DAY_S)) for a, b in moved if a < DAY_S and b > 0)
        days[tuple(hours)].append(day)
    return ((each, list(hours)) for hours, each in days.items() if hours)


def _joined(spans: Iterable[_Span]) -> list[_Span]:
    joined: list[_Span] = []
    for from_s, until_s in spans:
        goes_on = bool(joined) and joined[-1][1] == from_s
        joined.append((joined.pop()[0] if goes_on else from_s, until_s))
    return joined


def _within(clause: str, spans: Sequence[_Span], end_s: int) -> list[list[str]]:
    """Return premises that hold in any of the spans: one premise of every group must hold."""
    groups: list[list[str]] = [[]]
    for from_s, until_s in spans:
        groups[-1] += [f"SYSTEM {clause} >= {_time(from_s)}"] if from_s > 0 else []
        groups.append([f"SYSTEM {clause} < {_time(until_s)}"] if until_s < end_s else [])
    return [group for group in groups if group]


def _time(second: int) -> str:
    """Write a time without AM or PM, which WNTR misreads."""
    minutes, seconds = divmod(second, 60)
    return f"{minutes // 60}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)
