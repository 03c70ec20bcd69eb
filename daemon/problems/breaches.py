"""A broken limit, as a sentence."""

from __future__ import annotations

from twin.formulation.evaluate import CUT_OFF_M
from twin.formulation.margin import Margin
from twin.hydraulics.conditions import Conditions

_PLAIN = "{limit} of {place} at {when}: {value} against a limit of {bound}"
_SENTENCES = {
    "time without flow": "{place} is on but moves no water for {value}, first at {when}{allowed}",
    "least pump flow": "{place} moves only {value} at {when}; it must move at least {bound}",
    "most pump flow": "{place} moves {value} at {when}; it may move at most {bound}",
    "suction pressure": "{place} has {value} of pressure at its inlet at {when}; it needs {bound}",
    "spill": "{place} overflows at {when}, and spills {value} in all{allowed}",
    "undelivered water": "consumers lack {value} for want of pressure, most at {when}{allowed}",
    "time empty": "{place} stands empty for {value} in all, as at {when}{allowed}",
    "target level": "{place} is at {value} at {when}, short of its target of {bound}",
    "time against an interlock": 'the interlock "{place}" is broken for {value}, first at {when}',
    "change of output": (
        "the output of {place} changes by {value} in the hour to {when}; it may by {bound}"
    ),
    "changes of output in 24 h": (
        "the output of {place} changes {times} in the 24 h to {when}; the limit is {bound}"
    ),
    "level for a start": (
        "{place} is to start at {when} with its tank at {value}; its levels allow up to {bound}"
    ),
    "level for a stop": (
        "{place} is to stop at {when} with its tank at {value}; its levels allow down to {bound}"
    ),
    "unbalanced solves": "EPANET cannot balance the network at {when}",
    "hours simulated": "the simulation breaks off at {when}, after {value} of {bound}",
}


def clock_text(conditions: Conditions, second: float) -> str:
    return f"{conditions.local(second):%a %H:%M}"


def breach_text(margin: Margin, conditions: Conditions) -> str:
    when = clock_text(conditions, margin.at_s)
    if margin.limit == "minimum pressure" and margin.value <= CUT_OFF_M + 1e-6:
        return f"{margin.limit} of {margin.place} at {when}: it is cut off from all supply"
    value, bound = (f"{n} {margin.unit}".rstrip() for n in _apart(margin.value, margin.bound))
    return _SENTENCES.get(margin.limit, _PLAIN).format(
        limit=margin.limit,
        place=margin.place,
        when=when,
        value=value,
        bound=bound,
        times="once" if margin.value == 1 else f"{value} times",
        allowed=f"; the limit is {bound}" if margin.bound else "",
    )


def number_text(value: float, digits: int = 3) -> str:
    """To that many significant digits, or whole, and never as a power of ten."""
    decimals = max(0, digits - len(str(int(abs(value))))) if abs(value) < 1e15 else 0
    text = f"{value:z,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def _apart(value: float, bound: float) -> tuple[str, str]:
    """With as few digits as tell the two apart."""
    texts = [(number_text(value, digits), number_text(bound, digits)) for digits in range(3, 8)]
    return next((pair for pair in texts if pair[0] != pair[1]), texts[0])
