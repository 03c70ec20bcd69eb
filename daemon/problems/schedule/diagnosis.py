"""The diagnosis of an infeasible day, in sentences."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from daemon.problems.breaches import clock_text, number_text
from twin.errors import some
from twin.formulation.evaluate import CUT_OFF_M, Outcome
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.model import MORE_TRIALS
from twin.hydraulics.trouble import trouble_in
from twin.schedule.diagnosis.cause import (
    Cause,
    CauseKind,
    Diagnosis,
    FeasibleRelaxation,
    Limit,
    LimitKind,
    UnusablePump,
)

_MOST_BARS, _MOST_LIMITS = 6, 5
_LIMITS: dict[LimitKind, str] = {
    "off window": "the off window of {place} {span}",
    "forced run": "the forced run of {place} {span}",
    "power cap": "the {bound} kW power cap of meter {place}",
    "source capacity": "the {bound} m3/h capacity of source {place}",
    "daily volume": "the daily volume of {bound} m3 from {place}",
    "minimum take": "the minimum take of {bound} m3 from {place}",
    "interlock": 'the interlock "{place}"',
    "least pump flow": "the least flow of {bound} m3/h for {place}",
    "most pump flow": "the most flow of {bound} m3/h for {place}",
    "suction pressure": "the least suction pressure of {bound} m for {place}",
    "change of output": "the limit of {bound} m3/h on a change of {place}'s output",
    "changes of output": "the limit of {bound} on changes of {place}'s output in a day",
    "changes of setting": "the limits on {place}'s changes of speed or setting",
    "starts": "the limit of {bound} on {place}'s starts in a day",
    "starts in an hour": "the limit of {bound} on {place}'s starts in an hour",
    "minimum run": "the minimum run of {bound} min for {place}",
    "minimum rest": "the minimum rest of {bound} min for {place}",
    "daily turnover": "the daily turnover of {bound}% for {place}",
    "target level": "the target of {bound} m for {place} at {at}",
    "end level": "the end level of {bound} m for {place}",
    "minimum pressure": "the minimum pressures",
    "maximum pressure": "the maximum pressures",
}
_BARS: dict[LimitKind, str] = {
    "power cap": "it {draws}, over {limit}",
    "source capacity": "it takes at least {nearest} m3/h, over {limit}",
    "least pump flow": "it moves at most {nearest} m3/h, under {limit}",
    "most pump flow": "it moves at least {nearest} m3/h, over {limit}",
    "suction pressure": "its inlet has at most {nearest} m, under {limit}",
}
_AT_BEST = "even with all that feeds it running whenever allowed"
_ANY_STATE = "whatever the pumps, valves and tank levels"
_CAUSES: dict[CauseKind, str] = {
    "minimum level": f"Tank {{place}} falls below its minimum level of {{bound}} m by {{when}}, "
    f"{_AT_BEST}.",
    "target level": f"Tank {{place}} has at most {{value}} m at {{when}}, short of its target of "
    f"{{bound}} m, {_AT_BEST}.",
    "end level": f"Tank {{place}} ends at {{value}} m at best, short of its end level of "
    f"{{bound}} m, {_AT_BEST}.",
    "maximum level": "Tank {place} overfills: it passes {bound} m by {when}, even with all that "
    "feeds it stopped whenever allowed.",
    "daily turnover": "At most {value}% of tank {place} can be drawn in a day, short of its "
    "turnover of {bound}%.",
    "minimum pressure": f"{{place}} {{has}} at {{when}}, {_ANY_STATE}; its minimum pressure is "
    "{bound} m.",
    "maximum pressure": f"{{place}} has at least {{value}} m at {{when}}, {_ANY_STATE}; its "
    "maximum pressure is {bound} m.",
    "forced run": "{place} must be on at {when}, but {fails}.",
    "too little water": "However the pumps are run, there is at least {value} m3 too little water, "
    "which shows at {place}.",
    "too much water": "However the pumps are run, there is at least {value} m3 more water than "
    "can be stored or used, which shows at {place}.",
    "limits conflict": "Some limits contradict one another.",
    "too few starts": "Tank {place} is so small that {feeders} must start at least {times} a day.",
    "too few changes": "Tank {place} is so small that {feeders} must start or stop at least "
    "{times} a day.",
    "spell too long": "Tank {place} is so small that {feeders} must switch again within "
    "{value} min.",
    "change too large": "To keep tank {place} in its band, {feeders} must start or stop, which "
    "changes the source's output by at least {value} m3/h.",
    "unbalanced": f"The model does not balance at {{when}}, even in {MORE_TRIALS} trials, and "
    "it fails under its own rules too.",
    "breaks off": "The simulation breaks off at {when}, and it fails under the own rules too.",
}
_TOO_LOW = ("minimum level", "target level", "end level", "too little water")
_ON_THE_WATER = ("end level", "target level")
_ADVICE = {
    "cannot help": "No schedule keeps every limit, so more search time cannot help.",
    "unlikely to help": "More search time is unlikely to help.",
    "may help": "Nothing proves the day impossible. A longer search (--seconds) may find a plan.",
}


@dataclass(frozen=True, kw_only=True)
class WordedBar(UnusablePump):
    text: str


@dataclass(frozen=True, kw_only=True)
class WordedCause(Cause):
    proved: bool
    text: str


@dataclass(frozen=True, kw_only=True)
class WordedCure(FeasibleRelaxation):
    text: str


@dataclass(frozen=True)
class Explanation:
    longer_search: str
    barred_pumps: Sequence[WordedBar]
    causes: Sequence[WordedCause]
    cures: Sequence[WordedCure]

    def lines(self, was_searched: bool) -> Iterator[str]:
        """Only a search is told whether a longer one could help."""
        for kind in (self.barred_pumps, self.causes, self.cures):
            yield from (each.text for each in kind)
        if was_searched:
            yield _ADVICE[self.longer_search]
        elif self.longer_search == "cannot help":
            yield "No other schedule keeps every limit either."


def explained(diagnosis: Diagnosis, own: Outcome) -> Explanation:
    """`own` is the day under the network's own rules."""
    conditions = own.problem.conditions
    given = {None, *(limit for cause in diagnosis.causes for limit in cause.given)}
    bars = [bar for bar in diagnosis.bars if bar.limit in given or not diagnosis.causes]
    return Explanation(
        diagnosis.longer_search,
        [WordedBar(**vars(bar), text=bar_text(bar, own)) for bar in bars[:_MOST_BARS]],
        [
            WordedCause(
                **vars(cause), proved=cause.is_proof, text=cause_text(cause, diagnosis, own)
            )
            for cause in diagnosis.causes
        ],
        [WordedCure(**vars(cure), text=_cure_text(cure, conditions)) for cure in diagnosis.cures],
    )


def bar_text(bar: UnusablePump, own: Outcome) -> str:
    problem, nearest = own.problem, number_text(bar.nearest)
    name = "The only pump, " + bar.pump + "," if len(problem.network.pumps) == 1 else bar.pump
    if bar.limit is None:
        return f"{name} cannot run: it moves no water, {_ANY_STATE}."
    draws, own_kw = f"draws at least {nearest} kW", float(own.run.power_kw(bar.pump).max())
    if own_kw > bar.nearest:
        draws = f"draws {number_text(own_kw)} kW (and never less than {nearest})"
    limit = _limits_text([bar.limit], problem.conditions)
    why = _BARS[bar.limit.kind].format(draws=draws, nearest=nearest, limit=limit)
    return f"{name} cannot run: {why}."


def lacks_capacity(cause: Cause) -> bool:
    """Water is short, and no limit on the plant is to blame."""
    return cause.kind in _TOO_LOW and all(limit.kind in _ON_THE_WATER for limit in cause.given)


def cause_text(cause: Cause, diagnosis: Diagnosis, own: Outcome) -> str:
    conditions, value = own.problem.conditions, number_text(cause.value)
    barred = {bar.pump for bar in diagnosis.bars if bar.limit}
    text = _CAUSES[cause.kind].format(
        place=some(cause.places),
        when=clock_text(conditions, cause.at_s),
        value=value,
        bound=number_text(cause.bound),
        feeders=" or ".join(cause.feeders),
        times="once" if cause.value == 1 else f"{value} times",
        has="is cut off from all supply" if cause.value <= CUT_OFF_M else f"has at most {value} m",
        fails="cannot run" if barred & set(cause.places) else "can move no water then",
    )
    if not cause.is_proof:
        text += f" {trouble_in(own.run, own.problem.fixed) or ''}".rstrip()
    if lacks_capacity(cause):
        text += (
            f" There is too little pump capacity for it, in {some(cause.feeders)}."
            if cause.feeders
            else " The pumps and mains have too little capacity."
        )
    is_named = cause.kind != "forced run"  # whose sentence does not give the window
    others = [limit for limit in cause.given if limit.kind != cause.kind or not is_named]
    return text + f" In the way: {_limits_text(others, conditions)}." * bool(others)


def _cure_text(cure: FeasibleRelaxation, conditions: Conditions) -> str:
    return (
        f"Without {_limits_text(cure.lifted, conditions)}, a short search found a plan that keeps "
        f"all other limits at a step of {number_text(cure.step_s / 60)} min."
    )


def _limits_text(limits: Iterable[Limit], conditions: Conditions) -> str:
    texts = []
    for limit in limits:
        start, until = (clock_text(conditions, s) for s in (limit.from_s, limit.until_s))
        span = f"from {start} to {until.removeprefix(start[:-5])}"
        words = {"place": limit.place, "bound": number_text(limit.bound, 5), "at": start}
        texts.append(_LIMITS[limit.kind].format(span=span, **words))
    if len(texts) > _MOST_LIMITS:
        texts[_MOST_LIMITS - 1 :] = [f"{len(texts) - _MOST_LIMITS + 1} more"]
    return " and ".join(filter(None, (", ".join(texts[:-1]), *texts[-1:])))
